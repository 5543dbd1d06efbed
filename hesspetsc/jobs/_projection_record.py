"""A projection's file: saved as it goes, and taken up again on any ranks."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import (
    Group,
    Variable,
    counting_axis,
    open_result,
    own_map,
    read_attributes,
    write_result,
)
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc._glacier.controls import PARAMETERS
from hesspetsc._glacier.physics.mass_budget import GAINS, VOLUME_GAINS
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS, axis_variables, solution_variables
from hesspetsc._glacier.transient.projection import Projection

if TYPE_CHECKING:
    from hesspetsc._glacier.transient.time_stepping import Trajectory

# The attribute with the masses among the latest state's gains. Earlier versions did not write it.
LATEST_MASSES = "latest_mass_gains"
_DRIFT = "without_melt"
_TIME = ("time",)


class ProjectionFile:
    """A projection's result file. Methods are collective.

    The `keep_` methods write nothing: they hold variables for every later `save`.
    """

    def __init__(
        self, path: Path, projection: Projection, settings: dict[str, Any], clock: SaveClock
    ) -> None:
        self._path, self._projection, self._settings, self.clock = path, projection, settings, clock
        self._ice, self._patch = projection.ice, projection.ice.patch
        self._kept: dict[str, Variable] = {}
        self._saved: object = None

    def keep_start(self, thickening: np.ndarray, melt: np.ndarray) -> None:
        self._kept |= solution_variables(self._ice.flow)
        self.keep_map("initial_drift", thickening, VELOCITY_UNITS)
        self.keep_map("initial_melt", melt, VELOCITY_UNITS)

    def keep_sensitivities(self, slopes: np.ndarray) -> None:
        for index, name in enumerate(PARAMETERS):
            self.keep_map(f"sensitivity_log_{name}", slopes[..., index], "mm")

    def keep_map(self, name: str, values: np.ndarray, units: str) -> None:
        self._kept[name] = Variable(MAP, self._patch.collect(values), units)

    def keep_series(self, **series: np.ndarray) -> None:
        for name, values in series.items():
            self._kept[name] = Variable(_TIME, values, "1" if name.endswith("_share") else "mm")

    def keep_samples(self, nonlinear: np.ndarray, linear: np.ndarray) -> None:
        self._kept |= counting_axis("check", len(linear))
        for name, values in (("nonlinear", nonlinear), ("linear", linear)):
            self._kept[f"sea_level_{name}"] = Variable(("check", *_TIME), values, "mm")

    def _maps(self, maps: Iterable[np.ndarray], units: str, axis: str = "time") -> Variable:
        slabs = (self._patch.collect(each[np.newaxis]) for each in maps)
        return Variable((axis, *MAP), slabs, units)

    def _of_sweep(self, run: Trajectory) -> Group:
        """How far a run's adjoint has come: for each time its map, and then those of its slopes."""
        if run.sweep is None:
            return Group({}, {})
        sweep = run.without_totals(run.sweep)
        both = np.concatenate([sweep.adjoints[:, np.newaxis], np.moveaxis(sweep.slopes, -1, 1)], 1)
        maps = both.reshape(-1, *both.shape[2:])
        variables = counting_axis("part", len(maps)) | {"sweep": self._maps(maps, "1", "part")}
        return Group({"sweep_step": sweep.step, "sweep_every_time": sweep.every_time}, variables)

    def _progress(self) -> object:
        runs = self._projection.runs
        return [(len(run.step_ends), run.sweep and run.sweep.step) for run in runs]

    def _of_run(self, run: Trajectory) -> Group:
        """A run's variables up to the last output time that all runs have, and its latest state."""
        ice, count = self._ice, self._projection.reached
        records = run.records[:count]
        # The run that is ahead has at most reached the next output time, so that is its latest.
        variables = {
            **axis_variables(ice.part),
            "time": Variable(_TIME, run.times[:count], "yr"),
            "sea_level": Variable(_TIME, run.sea_levels()[:count], "mm"),
            "volume_above_flotation": Variable(_TIME, run.volumes_above_flotation()[:count], "m3"),
            "volume": Variable(_TIME, [ice.volume(each.thickness) for each in records], "m3"),
            "mass": Variable(_TIME, [ice.mass(each.thickness) for each in records], "Gt"),
            **{
                name: Variable(_TIME, each[:count], "m3" if name in VOLUME_GAINS else "Gt")
                for name, each in run.gains().items()
            },
            "discharge": Variable(_TIME, [each.discharge for each in records], "Gt yr-1"),
            "thickness": self._maps((each.thickness for each in records), "m"),
            "grounded_fraction": self._maps(
                [ice.grounded(each.thickness) for each in records], "1"
            ),
            **counting_axis("step", len(run.step_ends), first=0),
            "step_end": Variable(("step",), np.array(run.step_ends), "yr"),
            "latest_thickness": Variable(MAP, self._patch.collect(run.latest.thickness), "m"),
        }
        volumes, masses = np.split(run.latest.gains, [len(VOLUME_GAINS)])
        latest = {"latest_gains": volumes, LATEST_MASSES: masses}
        return Group({**latest, "latest_discharge": run.latest.discharge}, variables)

    def save(self, converged: bool) -> None:
        """Write the result, unless it is unfinished and the file has come as far."""
        projection, comm = self._projection, self._patch.comm
        if not converged and self._progress() == self._saved:
            return
        with self.clock.saving():
            main, *others = (
                self._of_run(run) if converged else self._of_run(run) | self._of_sweep(run)
                for run in projection.runs
            )
            variables = {**main.variables, **self._kept}
            if others:
                variables["sea_level"] = Variable(_TIME, projection.sea_levels(), "mm")
                variables["sea_level_drift"] = others[0].variables["sea_level"]
            attributes = {**provenance(comm, converged), **self._settings, **main.attributes}
            attributes["true_area"] = self._ice.has_true_area
            content = Group(attributes, variables, {_DRIFT: others[0]} if others else {})
            write_result(comm, self._path, "project", content)
        self._saved = self._progress()

    def _groups(self) -> tuple[str, ...]:
        """The group of each of the projection's runs."""
        return ("/", f"/{_DRIFT}/")[: len(self._projection.runs)]

    def step_ends(self) -> list[list[float]]:
        """Year 0 and the end of each stored step, for each run."""

        def read() -> list[list[float]]:
            with open_result(self._path, "project") as file:
                return [file[group + "step_end"][()].tolist() for group in self._groups()]

        return on_root(self._patch.comm, read)

    def restore(self) -> None:
        """Set each run to its stored state, to resume it."""
        runs = self._projection.runs
        for run, group, ends in zip(runs, self._groups(), self.step_ends(), strict=True):
            run.step_ends = ends
            self._restore(run, group)
        self._saved = self._progress()

    def _restore(self, run: Trajectory, group: str) -> None:
        from hesspetsc._glacier.transient.time_stepping import State, Sweep

        def read() -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
            with open_result(self._path, "project") as file:
                gains = np.transpose([file[group + name][()] for name in GAINS])
                return gains, file[group + "discharge"][()], read_attributes(file[group])

        gains, discharges, stored = on_root(self._patch.comm, read)
        thickness, latest = (
            own_map(self._patch.comm, self._path, group + name, self._ice.subdomain.owned)
            for name in ("thickness", "latest_thickness")
        )
        run.records = [
            State(*each)
            for each in zip(run.times.tolist(), thickness, gains, discharges, strict=False)
        ]
        latest_gains = np.concatenate([stored["latest_gains"], stored[LATEST_MASSES]])
        run.latest = State(run.step_ends[-1], latest, latest_gains, stored["latest_discharge"])
        if not run.is_finished and run.latest.time == run.times[len(run.records)]:
            run.records.append(run.latest)
        if run.is_finished and "sweep_step" in stored:
            maps = own_map(self._patch.comm, self._path, group + "sweep", self._ice.subdomain.owned)
            maps = maps.reshape(-1, 1 + len(PARAMETERS), *maps.shape[1:])
            slopes = np.moveaxis(maps[:, 1:], 1, -1)
            run.sweep = Sweep(stored["sweep_every_time"], stored["sweep_step"], maps[:, 0], slopes)
