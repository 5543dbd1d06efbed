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
from hesspetsc._glacier.results.maps import MAP, axis_variables, solution_variables
from hesspetsc._glacier.transient.projection import Projection

if TYPE_CHECKING:
    from hesspetsc._glacier.transient.time_stepping import Trajectory

_DRIFT = "without_melt"
_TIME = ("time",)


class ProjectionFile:
    """A projection's result file. It is due to be saved every so many `seconds`.

    All is collective. The `keep_` methods write nothing: they hold variables for each later `save`.
    """

    def __init__(
        self, path: Path, projection: Projection, settings: dict[str, Any], seconds: float | None
    ) -> None:
        self._path, self._projection, self._settings = path, projection, settings
        self._ice, self._patch = projection.ice, projection.ice.patch
        self._kept, self._clock = solution_variables(self._ice.flow), SaveClock(seconds)
        self._saved: object = None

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
        """How far a run's adjoint has come."""
        if run.sweep is None:
            return Group({}, {})
        maps = run.settled(run.sweep).reshape(-1, *self._patch.shape)
        variables = counting_axis("part", len(maps)) | {"sweep": self._maps(maps, "1", "part")}
        return Group({"sweep_step": run.sweep.step}, variables)

    def _progress(self) -> object:
        runs = self._projection.runs
        return [(len(run.step_ends), run.sweep and run.sweep.step) for run in runs]

    def _of_run(self, run: Trajectory) -> Group:
        """A run's variables up to the last output time that all runs have, and its latest state."""
        ice, count = self._ice, self._projection.reached
        thickness = [each.thickness for each in run.records[:count]]
        above = map(ice.above_flotation, thickness)
        series: dict[str, tuple[Any, str]] = {
            "time": (run.times, "yr"),
            "sea_level": (run.sea_levels(), "mm"),
            "volume_above_flotation": ([*map(ice.volume, above)], "m3"),
            "volume": ([*map(ice.volume, thickness)], "m3"),
            "mass": ([*map(ice.mass, thickness)], "Gt"),
            **{k: (each, "m3" if k in VOLUME_GAINS else "Gt") for k, each in run.gains().items()},
            "discharge": ([each.discharge for each in run.records], "Gt yr-1"),
        }
        # The run that is ahead has at most reached the next output time, so that is its latest.
        variables = {
            **axis_variables(ice.part),
            **{k: Variable(_TIME, each[:count], units) for k, (each, units) in series.items()},
            "thickness": self._maps(thickness, "m"),
            "grounded_fraction": self._maps([ice.grounded(each) for each in thickness], "1"),
            **counting_axis("step", len(run.step_ends), first=0),
            "step_end": Variable(("step",), np.array(run.step_ends), "yr"),
            "latest_thickness": Variable(MAP, self._patch.collect(run.latest.thickness), "m"),
        }
        volumes, masses = np.split(run.latest.gains, [len(VOLUME_GAINS)])
        latest = {"latest_gains": volumes, "latest_mass_gains": masses}
        return Group({**latest, "latest_discharge": run.latest.discharge}, variables)

    def save_if_due(self) -> None:
        if self._patch.comm.allreduce(int(self._clock.is_due())):
            self.save(converged=False)

    def save(self, converged: bool) -> None:
        """Write the result, unless it is unfinished and the file has come as far."""
        projection, comm = self._projection, self._patch.comm
        if not converged and self._progress() == self._saved:
            return
        with self._clock.saving():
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

    def restore(self) -> None:
        """Set each run to its stored state, to resume it."""
        for run, group in zip(self._projection.runs, ("/", f"/{_DRIFT}/"), strict=False):
            self._restore(run, group)
        self._saved = self._progress()

    def _restore(self, run: Trajectory, group: str) -> None:
        from hesspetsc._glacier.transient.time_stepping import State, Sweep

        def read() -> dict[str, Any]:
            with open_result(self._path, "project") as file:
                series = {k: file[group + k][()] for k in (*GAINS, "discharge", "step_end")}
                return series | read_attributes(file[group])

        def maps(name: str) -> np.ndarray:
            return own_map(self._patch.comm, self._path, group + name, self._patch.window)

        stored = on_root(self._patch.comm, read)
        gains = np.transpose([stored[name] for name in GAINS])
        records = map(State, run.times.tolist(), maps("thickness"), gains, stored["discharge"])
        run.records, run.step_ends = list(records), stored["step_end"].tolist()
        gains = np.append(stored["latest_gains"], stored["latest_mass_gains"])
        latest = maps("latest_thickness"), gains, stored["latest_discharge"]
        run.latest = State(run.step_ends[-1], *latest)
        if not run.is_finished and run.latest.time == run.times[len(run.records)]:
            run.records.append(run.latest)
        if run.is_finished and "sweep_step" in stored:
            shape = -1, 1 + len(PARAMETERS), *self._patch.shape
            run.sweep = Sweep(stored["sweep_step"], maps("sweep").reshape(shape))
