"""The report of `inspect`, which continues past the errors at which `load_case` would stop."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._glacier import observations
from hesspetsc._glacier.case import FORCING, Case, field_units, series_of
from hesspetsc._glacier.geometry import Geometry, find_geometry
from hesspetsc._glacier.loading import CaseRequest
from hesspetsc._glacier.reading.case_files import describe, read_case
from hesspetsc._glacier.reading.forcing import given_series, mean_map, split_reading
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.resampling import resample, target_grid
from hesspetsc._glacier.reading.roles import FileSet
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.unused import warn_of_unused
from hesspetsc._glacier.reading.variables import FileVariable, local_paths

# The most cells along a side of a field that is shown on its own grid.
_PREVIEW_CELLS = 600
Preview = tuple[np.ndarray, np.ndarray, np.ndarray, str]


@dataclass(eq=False)
class Survey:
    """What `inspect` found: the `lines` of its report, and the errors in `refusals`.

    Without a `case`, `previews` has (x, y, values, units) for each role that can be read. With one,
    `forcing` has the same for each forcing, as its mean over all its records.
    """

    lines: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    case: Case | None = None
    geometry: Geometry | None = None
    previews: dict[str, Preview] = field(default_factory=dict)
    forcing: dict[str, Preview] = field(default_factory=dict)

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Record an InputError and continue."""
        try:
            yield
        except InputError as refusal:
            if str(refusal) not in self.refusals:
                self.refusals.append(str(refusal))


def survey(given: Case | CaseRequest, forcing: list[Path]) -> Survey:
    """Describe a case or its files. Only a bad option or a file that will not open raises."""
    found, for_forcing = Survey(["Read:"]), ReadingOptions()
    if forcing and isinstance(given, CaseRequest):
        own, theirs = split_reading(given.sources, forcing, vars(given.options))
        given = CaseRequest(given.sources, ReadingOptions(**own))
        for_forcing = ReadingOptions(**theirs)
    case = found.case = given if isinstance(given, Case) else given.built_in_or_inverted()
    with ExitStack() as held:
        if case is not None:
            found.lines += [describe(case, k, case.name, each) for k, each in case.fields().items()]
        elif isinstance(given, CaseRequest):
            _survey_files(found, FileSet(local_paths(given.sources), given.options, held))
        if found.case is not None:
            _summarise_case(found, found.case)
            series: dict[str, Series] = {}
            with found.noting_refusal():
                series |= {k: each.reopened(held) for k, each in series_of(found.case).items()}
            with found.noting_refusal():
                if forcing:
                    series |= given_series(found.case, forcing, for_forcing, FORCING_ROLES, held)
            _survey_forcing(found, found.case, series)
            if found.case.dhdt is not None and found.case.smb is None:
                found.lines.append("`invert` will ask for a surface mass balance, to fit dhdt.")
    return found


def _survey_files(found: Survey, files: FileSet) -> None:
    """Read the case, or else each field by itself, so that one error does not hide the next."""
    with found.noting_refusal():
        found.case = read_case(files, found.lines.append)
    if found.case is None:
        warn_of_unused(files)
        for role, variables in files.found.items():
            found.lines += [f"  {role:<11} {_summary(each)}" for each in variables[:1]]
            with found.noting_refusal():
                found.lines[-1] = _preview(found, files, role)
    found.lines += ["Not used:" + " nothing" * (not files.unused)]
    found.lines += [f"  {_summary(each)}" for each in files.unused]


def _summary(variable: FileVariable) -> str:
    units, title = variable.text("units") or "no units", variable.text("long_name")
    shape = " x ".join(map(str, variable.stored.shape))
    return f"{variable} [{units}], {shape}" + f": {title[:80]}" * bool(title)


def _preview(found: Survey, files: FileSet, role: str) -> str:
    """Read a role on its own grid, coarsened if that is large, and return its line."""
    if role in FORCING:
        return f"  {role:<11} {Series(files.fields(role)).summary()}"
    field = files.field(role)
    y, x = grid = target_grid(field.grid, files.options.bounds, None)
    if (coarsening := max(y.count, x.count) / _PREVIEW_CELLS) > 1:
        spacing = min(coarsening * max(y.step, x.step), *(a.step * a.count / 3 for a in grid))
        y, x = grid = target_grid(field.grid, files.options.bounds, spacing)
    values = resample(field.read, field.grid, grid)
    found.previews[role] = x.values, y.values, values, field_units(role, files.physics)
    no_ice = np.zeros(values.shape)
    alone = Case(x=x.values, y=y.values, thickness=no_ice, bed=no_ice, physics=files.physics)
    field.require_evident_units(alone, values)
    return describe(alone, role, str(field), None if role == "mask" else values)


def _survey_forcing(found: Survey, case: Case, series: dict[str, Series]) -> None:
    """Add a line for each series, and a map of each forcing, as `project` reads it."""
    found.lines += ["Forcing, as its mean over all records:"] * bool(series)
    maps = {
        k: each for k, each in case.fields().items() if k in FORCING and np.isfinite(each).any()
    }
    for role, each in series.items():
        first, last = each.span or (0.0, 1.0)
        with found.noting_refusal():
            maps[role] = mean_map(case, each, each.shares(first, last - first))[0]
            found.lines.append(describe(case, role, each.summary(), maps[role]))
            each.fields[0].require_plausible(case, maps[role])
    for role, values in maps.items():
        on_ice = np.where(case.thickness > 0, values, np.nan)
        found.forcing[role] = case.x, case.y, on_ice, field_units(role, case.physics)


def _summarise_case(found: Survey, case: Case) -> None:
    """Add lines on the case's grid, projection, ice and observations."""
    (rows, columns), (dx, dy) = case.shape, case.spacing
    names = (case.projection.get(key) for key in ("projected_crs_name", "grid_mapping_name"))
    projection = next((n for n in names if n not in (None, "unknown", "undefined")), "not stated")
    found.lines += [
        f"Grid: {columns} x {rows} cells of {dx:.6g} x {dy:.6g} m; x from {case.x[0]:.7g} to "
        f"{case.x[-1]:.7g}, y from {case.y[0]:.7g} to {case.y[-1]:.7g}",
        f"Projection: {projection}",
    ]
    with found.noting_refusal():
        found.geometry = find_geometry(case)
    if (geometry := found.geometry) is None:
        return
    found.lines.append(
        f"Ice: {counted((geometry.ice & ~geometry.floating).sum(), 'cell')} grounded, "
        f"{geometry.floating.sum():,} floating, "
        f"{(geometry.ice & geometry.fixed.any(axis=-1)).sum():,} with a prescribed velocity"
    )
    if not observations.has_observations(case):
        found.lines.append("Observations: none, so a misfit is against the model's own solution")
        return
    with found.noting_refusal():
        observation = observations.flow_observation(case)
        roots = observations.root_weights(case, geometry.ice, observation.observed(case))
        found.lines.append(
            f"Observations: in {counted(roots[..., 0].astype(bool).sum(), 'cell')} of ice"
        )
        observations.likelihood_weights(case, roots, observation.errors(case, None))
