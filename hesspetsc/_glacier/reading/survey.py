"""The report of `inspect`, which continues past the errors at which `load_case` would stop."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._glacier import observations
from hesspetsc._glacier.case import FIELD_UNITS, FORCING, Case, series_of
from hesspetsc._glacier.geometry import Geometry, find_geometry
from hesspetsc._glacier.loading import CaseRequest
from hesspetsc._glacier.reading.candidates import Candidate
from hesspetsc._glacier.reading.case_files import describe, read_case
from hesspetsc._glacier.reading.decoding import text_attribute
from hesspetsc._glacier.reading.file_set import FileSet, open_files
from hesspetsc._glacier.reading.forcing import (
    given_series,
    mean_map,
    read_series,
    split_reading,
    warn_of_implausible_forcing,
)
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.resampling import resample, target_grid
from hesspetsc._glacier.reading.series import Series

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
        given, for_forcing = (
            CaseRequest(given.sources, ReadingOptions(**own)),
            ReadingOptions(**theirs),
        )
    found.case = given if isinstance(given, Case) else given.built_in_or_inverted()
    if found.case is not None:
        ice, name = found.case.thickness > 0, found.case.name
        found.lines += [
            describe(role, name, each, ice, found.case.physics)
            for role, each in found.case.fields().items()
        ]
    elif isinstance(given, CaseRequest):
        with open_files(given.paths(), given.options) as files:
            with found.noting_refusal():
                found.case = read_case(files, found.lines.append)
            if found.case is None:
                _preview_fields(found, files)
            unused = files.assignment.unused
            found.lines += [
                "Not used:" + " nothing" * (not unused),
                *map(_describe_variable, unused),
            ]
    if found.case is not None:
        _summarise_case(found, found.case)
        _survey_forcing(found, found.case, forcing, for_forcing)
    return found


def _survey_forcing(found: Survey, case: Case, paths: list[Path], options: ReadingOptions) -> None:
    """Add a line and a map for each forcing, of the case or of --forcing, as `project` reads it."""
    maps = {
        role: (role, each)
        for role, each in case.fields().items()
        if role in FORCING and np.isfinite(each).any()
    }
    with ExitStack() as held:
        series: dict[str, Series] = {}
        with found.noting_refusal():
            series |= {role: each.reopened(held) for role, each in series_of(case).items()}
        with found.noting_refusal():
            series |= given_series(case, paths, options, FORCING_ROLES, held) if paths else {}
        found.lines += ["Forcing, as its mean over all records:"] * bool(series)
        for role, each in series.items():
            first, last = each.span or (0.0, 1.0)
            with found.noting_refusal():
                mean = mean_map(case, each, each.shares(first, last - first))[0]
                like = role.removesuffix("_anomaly")
                line = describe(like, each.summary(), mean, case.thickness > 0, case.physics)
                found.lines.append(line.replace(f"{like:<11}", f"{role:<11}", 1))
                maps[role] = like, mean
    for role, (like, values) in maps.items():
        on_ice = np.where(case.thickness > 0, values, np.nan)
        found.forcing[role] = case.x, case.y, on_ice, FIELD_UNITS[like]
    means: dict[str, Any] = {role: maps[role][1] for role in FORCING if role in maps}
    warn_of_implausible_forcing(replace(case, **means))


def _describe_variable(candidate: Candidate) -> str:
    variable = candidate.variable
    units = text_attribute(variable.attrs, "units") or "no units"
    title = text_attribute(variable.attrs, "long_name")
    shape = " x ".join(map(str, variable.shape))
    return f"  {candidate} [{units}], {shape}" + f": {title[:80]}" * bool(title)


def _preview_fields(found: Survey, files: FileSet) -> None:
    """Read each field on its own grid, so that one error does not hide the next."""
    assignment = files.assignment
    found.refusals = list(dict.fromkeys([*found.refusals, *map(str, assignment.refusals)]))
    if assignment.refusals:
        assignment.warn_of_unused()
    for role, candidate in assignment.roles.items():
        line = f"  {role:<11}{_describe_variable(candidate)[1:]}"
        if role in FORCING:
            with found.noting_refusal():
                line = f"  {role:<11} {read_series(files, role).summary()}"
            found.lines.append(line)
            continue
        with found.noting_refusal():
            variable = files.field(role)
            y, x = grid = target_grid(variable.grid, files.options.bounds, None)
            if (thinning := max(y.count, x.count) / _PREVIEW_CELLS) > 1:
                spacing = min(thinning * max(y.step, x.step), *(a.step * a.count / 3 for a in grid))
                y, x = grid = target_grid(variable.grid, files.options.bounds, spacing)
            values = resample(variable.read, variable.grid, grid)
            found.previews[role] = x.values, y.values, values, variable.units or "no units"
            values = variable.converted(values, files.physics)
            if role in FIELD_UNITS and role != "mask":
                line = describe(
                    role,
                    f"{candidate} [{variable.units or 'no units'}]",
                    values,
                    False,
                    files.physics,
                )
        found.lines.append(line)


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
