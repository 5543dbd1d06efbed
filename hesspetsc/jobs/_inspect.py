"""The `inspect` command: what is read from a case's files, and every warning about it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, InputWarning, counted, warn
from hesspetsc._engine.options import PathName, declared
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.plots import save_figures
from hesspetsc._engine.storage.safe_files import replacing
from hesspetsc._glacier import observations
from hesspetsc._glacier.case import FORCING, Case, field_units, series_of
from hesspetsc._glacier.geometry import Geometry, find_geometry
from hesspetsc._glacier.loading import built_in_or_inverted
from hesspetsc._glacier.options import InspectOptions
from hesspetsc._glacier.reading.case_files import describe, read_case
from hesspetsc._glacier.reading.forcing import forcing_paths, given_series, mean_map, split_reading
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.resampling import resample, target_grid
from hesspetsc._glacier.reading.roles import FileSet
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.unused import warn_of_unused
from hesspetsc._glacier.reading.variables import listed, local_paths
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job

_TEXT, _FIGURE = "inspection.txt", "case"
# The most cells along a side of a field that is shown on its own grid.
_PREVIEW_CELLS = 600


@job(InspectOptions)
def inspect(run: Run, options: InspectOptions) -> Path:
    """Write a report and a figure of a case, without solving anything. Collective.

    Whatever another command would refuse is an `InputWarning` here, so this also takes the paths
    of files from which `load_case` can make no case.

    Returns:
        The folder that holds `inspection.txt` and the figure.

    Raises:
        InputError: An option is invalid, or a file cannot be opened.
    """
    refusal = "case must be a Case, a path, or a list of paths."
    given = options.case if isinstance(options.case, Case) else listed(options.case, refusal)
    reading, known = dict(options.reading or {}), declared(ReadingOptions)
    if reading and isinstance(given, Case):
        raise InputError("reading is for files, and a Case has been read already.")
    if unknown := set(reading) - set(known):
        raise InputError(f"reading has no {unknown.pop()!r}. It takes {', '.join(known)}.")
    forcing = forcing_paths(options.forcing)

    def write(folder: Path) -> list[Path]:
        with warnings.catch_warnings(record=True) as caught, ExitStack() as held:
            warnings.simplefilter("always", InputWarning)
            survey = _Survey(given, reading, forcing, held)
        doubts = list(dict.fromkeys(str(w.message) for w in caught if w.category is InputWarning))
        return [survey.report(run, doubts, folder), *(survey.draw(folder) if run.plots else [])]

    owner = given if isinstance(given, Case) else [Path(each) for each in given]
    members = (_TEXT, *[f"{_FIGURE}.png"] * bool(run.plots))
    with claimed_output(run, owner, members=members, inputs=forcing) as folder:
        run.announce(*on_root(run.comm, lambda: write(folder)))
    return folder


class _Survey:
    """What is found of a case or its files. Only a bad option or a file that will not open raises.

    The `maps` are (x, y, values, units) of each forcing, as its mean over all its records. If the
    files make no `case`, they are of each role that can be read.
    """

    def __init__(
        self, given: Case | Sequence[PathName], reading: dict, forcing: list[Path], held: ExitStack
    ) -> None:
        self.lines, self.refusals = ["Read:"], list[str]()
        self.maps: dict[str, Any] = {}
        self.geometry: Geometry | None = None
        for_forcing: dict[str, Any] = {}
        if forcing and not isinstance(given, Case):
            reading, for_forcing = split_reading(given, forcing, reading)
        options = ReadingOptions(**reading)
        self.case = given if isinstance(given, Case) else built_in_or_inverted(given, options)
        if (case := self.case) is not None:
            self.lines += [describe(case, k, case.name, each) for k, each in case.fields().items()]
        elif not isinstance(given, Case):
            self._read(FileSet(local_paths(given), options, held))
        if self.case is not None:
            self._summarise(self.case)
            self._read_forcing(self.case, forcing, ReadingOptions(**for_forcing), held)

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        """Record an InputError and continue."""
        try:
            yield
        except InputError as refusal:
            self.refusals.append(f"This would be refused: {refusal}")

    def _read(self, files: FileSet) -> None:
        """Read the case, or else each field by itself, so that one error does not hide the next."""
        with self._noting_refusal():
            self.case = read_case(files, self.lines.append)
        if self.case is None:
            warn_of_unused(files)
            for role, variables in files.found.items():
                self.lines += [f"  {role:<11} {each.summary()}" for each in variables[:1]]
                with self._noting_refusal():
                    self.lines[-1] = self._preview(files, role)
        self.lines += ["Not used:" + " nothing" * (not files.unused)]
        self.lines += [f"  {each.summary()}" for each in files.unused]

    def _preview(self, files: FileSet, role: str) -> str:
        """Read a role on its own grid, coarsened if that is large, and return its line."""
        if role in FORCING:
            return f"  {role:<11} {Series(files.fields(role)).summary()}"
        field = files.field(role)
        y, x = grid = target_grid(field.grid, files.options.bounds, None)
        if (coarsening := max(y.count, x.count) / _PREVIEW_CELLS) > 1:
            spacing = min(coarsening * max(y.step, x.step), *(a.step * a.count / 3 for a in grid))
            y, x = grid = target_grid(field.grid, files.options.bounds, spacing)
        values = resample(field.read, field.grid, grid)
        self.maps[role] = x.values, y.values, values, field_units(role, files.physics)
        no_ice = np.zeros(values.shape)
        alone = Case(x=x.values, y=y.values, thickness=no_ice, bed=no_ice, physics=files.physics)
        field.require_evident_units(alone, values)
        return describe(alone, role, str(field), None if role == "mask" else values)

    def _summarise(self, case: Case) -> None:
        """Add lines on the case's grid, projection, ice and observations."""
        (rows, columns), (dx, dy) = case.shape, case.spacing
        names = (case.projection.get(key) for key in ("projected_crs_name", "grid_mapping_name"))
        name = next((n for n in names if n not in (None, "unknown", "undefined")), "not stated")
        self.lines += [
            f"Grid: {columns} x {rows} cells of {dx:.6g} x {dy:.6g} m; x from {case.x[0]:.7g} to "
            f"{case.x[-1]:.7g}, y from {case.y[0]:.7g} to {case.y[-1]:.7g}",
            f"Projection: {name}",
        ]
        with self._noting_refusal():
            geometry = self.geometry = find_geometry(case)
            self.lines.append(
                f"Ice: {counted((geometry.ice & ~geometry.floating).sum(), 'cell')} grounded, "
                f"{geometry.floating.sum():,} floating, "
                f"{(geometry.ice & geometry.fixed.any(axis=-1)).sum():,} with a prescribed velocity"
            )
            if not observations.has_observations(case):
                self.lines += ["Observations: none, so a misfit is against the model's solution"]
                return
            kind = observations.flow_observation(case)
            roots = observations.root_weights(case, geometry.ice, kind.observed(case))
            self.lines.append(f"Observations: in {counted(np.count_nonzero(roots), 'cell')} of ice")
            observations.likelihood_weights(case, roots, kind.errors(case, None))

    def _read_forcing(
        self, case: Case, paths: list[Path], options: ReadingOptions, held: ExitStack
    ) -> None:
        """Add a line for each series, and a map of each forcing, as `project` reads it."""
        series: dict[str, Series] = {}
        with self._noting_refusal():
            series |= {role: each.reopened(held) for role, each in series_of(case).items()}
        with self._noting_refusal():
            series |= given_series(case, paths, options, FORCING_ROLES, held) if paths else {}
        self.lines += ["Forcing, as its mean over all records:"] * bool(series)
        maps = {k: v for k, v in case.fields().items() if k in FORCING and np.isfinite(v).any()}
        for role, each in series.items():
            first, last = each.span or (0.0, 1.0)
            with self._noting_refusal():
                maps[role] = mean_map(case, each, each.shares(first, last - first))[0]
                self.lines.append(describe(case, role, each.summary(), maps[role]))
                each.fields[0].require_plausible(case, maps[role])
        for role, values in maps.items():
            on_ice = np.where(case.thickness > 0, values, np.nan)
            self.maps[role] = case.x, case.y, on_ice, field_units(role, case.physics)
        if case.dhdt is not None and case.smb is None:
            self.lines.append("`invert` will ask for a surface mass balance, to fit dhdt.")

    def report(self, run: Run, doubts: list[str], folder: Path) -> Path:
        """Print and save the report, with the `doubts` that were warned of."""
        refusals = list(dict.fromkeys(self.refusals))
        reasons = counted(len(refusals), "reason")
        verdict = f"{counted(len(doubts), 'doubt')}, and {reasons} to refuse it."
        for line in self.lines:
            run.say(line)
        for doubt in doubts + refusals:
            warn(doubt)
        run.say(verdict)
        text = "\n".join([*self.lines, *doubts, *refusals, verdict, ""])
        with replacing(folder / _TEXT) as stream:
            stream.write(text.encode(errors="backslashreplace"))
        return folder / _TEXT

    def draw(self, folder: Path) -> list[Path]:
        from hesspetsc._glacier.plots.inspection import case_figure, fields_figure  # Slow to load.

        if self.case is not None:
            draw = partial(case_figure, self.case, self.geometry, self.case.name, self.maps)
        elif self.maps:
            draw = partial(fields_figure, self.maps, "The fields that could be read")
        else:
            (folder / f"{_FIGURE}.png").unlink(missing_ok=True)  # An earlier run's would mislead.
            return []
        return save_figures({_FIGURE: draw}, folder)
