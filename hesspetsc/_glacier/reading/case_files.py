"""Assembling a case from gridded files: geometry, observations, forcing and edges."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._glacier.capacity import require_memory_for_case
from hesspetsc._glacier.case import (
    FIELD_UNITS,
    FORCING,
    THINNING,
    Case,
    Cover,
    field_units,
    new_case,
    series_of,
    subdomain_of,
    warn_of_cells,
)
from hesspetsc._glacier.physics.constants import IMPLAUSIBLE_SPEED, Physics
from hesspetsc._glacier.reading.conventions import conversion, description, remarks, stated_loss
from hesspetsc._glacier.reading.crs import (
    require_projection_of,
    shared_projection,
    warn_of_distortion,
)
from hesspetsc._glacier.reading.decoding import text_attribute
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.file_set import FileSet
from hesspetsc._glacier.reading.forcing import (
    whole_grid,
    window_grid,
    with_forcing,
    with_optional_field,
)
from hesspetsc._glacier.reading.geometry_fields import GeometryFields, reference_field
from hesspetsc._glacier.reading.names import GEOMETRY, ROLES
from hesspetsc._glacier.reading.options import EDGE
from hesspetsc._glacier.reading.parallel import Report
from hesspetsc._glacier.reading.resampling import (
    Grid,
    Reader,
    part_of,
    resample,
    resample_with_coverage,
    same_cells,
    target_grid,
)
from hesspetsc._glacier.reading.roles import tie_error
from hesspetsc._glacier.subdomain import Subdomain, subdomain_for, whole_of

_OBSERVED = ("vx", "vy", "speed")
# No bed under Earth's ice lies outside these elevations, in m.
_LOWEST_BED, _HIGHEST_BED = -6000.0, 8900.0
# A wall does no harm to ice whose observed speed is below this, in m/yr.
_STILL = 1.0


def read_case(files: FileSet, report: Report, comm: Any = None) -> Case:
    """Read the case in a set of files, or with a `comm` this rank's subdomain (collective)."""
    options, edge = files.options, files.options.edge or EDGE
    if files.assignment.refusals:
        raise files.assignment.refusals[0]
    files.assignment.warn_of_unused()
    fields = {
        role: files.field(role) for role in files.assignment.roles if role not in FORCING + THINNING
    }
    reference = reference_field(fields)
    y, x = grid = target_grid(reference.grid, options.bounds, options.spacing)
    projection = shared_projection(fields.values(), grid, compare=not options.ignore_projection)
    if projection is not None and projection.crs is not None:
        warn_of_distortion(projection, fields.get("vx"), grid)
    require_memory_for_case((y.count, x.count), comm)
    unread, subdomain = np.array(np.nan), subdomain_for(x.values, y.values, comm)
    local_grid = part_of(grid, *subdomain.window)
    geometry = GeometryFields(fields, local_grid, subdomain, files.physics, edge)
    case = geometry.read(
        new_case(
            subdomain,
            thickness=unread,
            bed=unread,
            name=files.paths[0].stem,
            physics=files.physics,
            projection={} if projection is None else projection.mapping,
            sources=tuple(path.resolve() for path in files.paths),
            observation_area=_observation_area(fields),
        )
    )
    case = _with_flow_fields(case, fields, geometry, local_grid, options.keep_zeros)
    _warn_of_implausible_values(case)
    case = _with_thinning(with_forcing(case, files, report), files, report)
    _report_fields(case, files, fields, report)
    case = _prescribe_edge_velocity(case, reference.grid, grid, edge, report)
    if (friction := options.friction) is None:
        return case
    report(f"  {'friction':<11} {friction:g} under all grounded ice (--friction), not from a file")
    return dataclasses.replace(case, friction=friction)  # type: ignore[arg-type]


def _with_flow_fields(
    case: Case, fields: Mapping[str, Field], geometry: GeometryFields, grid: Grid, keep_zeros: bool
) -> Case:
    """Return the case with its friction, rate factor, and observed and prescribed velocities."""
    # A weight already says which observations are gaps.
    drop_zeros = not keep_zeros and "weight" not in fields
    subdomain, roles_with_zeros = subdomain_of(case), set()

    def reader(field: Field) -> Reader:
        """Return a reader of the field that gives NaN wherever its values do not apply."""
        partner = fields.get({"vx": "vy", "vy": "vx"}.get(field.role, ""))
        read_all = geometry.on_ice_only(field) if field.role == "rate_factor" else field.read

        def read(rows: slice, columns: slice) -> np.ndarray:
            values = read_all(rows, columns)
            if field.role.endswith("_fixed") and (mask := fields.get("fixed_mask")):
                prescribed = resample(mask.read, mask.grid, part_of(field.grid, rows, columns))
                values[~(prescribed > 0.5)] = np.nan
            if field.role in _OBSERVED and drop_zeros and (zero := values == 0).any():
                if partner is not None and same_cells(partner.grid, field.grid):
                    zero &= partner.read(rows, columns) == 0
                values[zero] = np.nan
                roles_with_zeros.update([field.role] if zero.any() else [])
            return values

        return read

    first_observed = next((role for role in _OBSERVED if role in fields), None)
    coverage: dict[str, np.ndarray] = {}

    def resampled(field: Field) -> np.ndarray:
        read, averaged = reader(field), _is_finer(field.grid, grid)
        if averaged and field.role.endswith("_error"):  # Average the variances.
            return np.sqrt(resample(lambda *at: read(*at) ** 2, field.grid, grid))
        if averaged and field.role == first_observed and "weight" not in fields:
            means, coverage[field.role] = resample_with_coverage(read, field.grid, grid)
            return means
        return resample(read, field.grid, grid)

    values = {
        role: field.converted(resampled(field), case.physics, subdomain)
        for role, field in fields.items()
        if role not in (*GEOMETRY, "mask", "fixed_mask")
    }
    _warn_of_missing_observations(case, fields, values, roles_with_zeros)
    for role, share in coverage.items():  # A mean of fewer observations weighs less.
        observed = np.isfinite(values[role])
        if subdomain.count((case.thickness > 0) & observed & (share < 1 - 1e-9)):
            values["weight"] = np.where(observed, share, 1.0)
    return dataclasses.replace(case, **values)  # type: ignore[arg-type]


def _is_finer(source: Grid, target: Grid) -> bool:
    return 1.01 * source[0].step * source[1].step < target[0].step * target[1].step


def _warn_of_missing_observations(
    case: Case, fields: Mapping[str, Field], values: Mapping[str, np.ndarray], with_zeros: set[str]
) -> None:
    """Warn of zeros that were taken as gaps, and of a velocity that misses the ice. Collective."""
    ice, subdomain = case.thickness > 0, subdomain_of(case)
    on_any_rank = set().union(*subdomain.gather(with_zeros))
    roles = [role for role in _OBSERVED if role in on_any_rank]
    if gaps := max((subdomain.count(ice & np.isnan(values[role])) for role in roles), default=0):
        warn(
            f"Exact zeros in {', '.join(fields[role].candidate.name for role in roles)} look "
            f"like gaps, and are taken as such: no observation is left in "
            f"{counted(gaps, 'cell')} of ice. --keep-zeros takes them as still ice."
        )
    for role in (each for each in _OBSERVED if each in values):
        if subdomain.count(ice) and not subdomain.count(ice & np.isfinite(values[role])):
            warn(f"{fields[role].candidate} has no value on the ice. Check its axes and its gaps.")


def _with_thinning(case: Case, files: FileSet, report: Report) -> Case:
    """Return the case with the dhdt, dhdt_error and thickness_error of its files. Collective."""
    for role in (each for each in THINNING if each in files.assignment.roles):
        read = functools.partial(_read_thinning, case, files, role)
        case = with_optional_field(case, files, role, read, report)
    return case


def _read_thinning(case: Case, files: FileSet, role: str) -> np.ndarray:
    """Read one of the roles of THINNING onto the case's window, in m and yr."""
    if len(matches := files.assignment.optional[role]) > 1:
        raise tie_error(role, matches)
    field = files.field(role)
    if not files.options.ignore_projection:
        require_projection_of(case.projection, [field], whole_grid(case))
    sign = _thickening_sign(field) if role == "dhdt" else 1
    field.units = field.units.lstrip("+-")
    values = resample(field.read, field.grid, window_grid(case))
    if not field.units:
        example = FIELD_UNITS[role].replace(" yr-1", "/yr")
        raise InputError(
            f"{field.candidate} has no units. Give them, as in --units {role}={example}."
        )
    if role == "thickness_error":
        return field.converted(values, files.physics)
    to_ice = conversion(field.candidate, role, f"+{field.units}", files.physics.ice_density)
    if to_ice.is_total:
        raise InputError(
            f"{field.candidate} has units {field.units!r}, which are not those of a rate. Divide "
            f"it by its period, or give --units {role}=m/yr if it is one."
        )
    return sign * to_ice.factor * values


def _thickening_sign(field: Field) -> int:
    """Return -1 for a rate that counts thinning as positive. A sign before the units settles it."""
    if field.units.startswith(("+", "-")):
        return -1 if field.units[0] == "-" else 1
    if (loss := stated_loss(field.candidate)) is not None:
        return -1 if loss else 1
    positive = text_attribute(field.candidate.variable.attrs, "positive").lower()
    statements = f"positive {positive}; {remarks(field.candidate)}"
    if way := re.search(r"positive[ :=(]+(up|down)(wards?)?\b", statements):
        return -1 if way[1] == "down" else 1
    words = description(field.candidate)
    if re.search("thinning|lowering", words) and not re.search("thickening|change", words):
        raise InputError(
            f"{field.candidate} is a rate of thinning, and does not say which sign that has. Give "
            "--units dhdt=+m/yr if thinning is negative there, or dhdt=-m/yr if it is positive."
        )
    return 1


def _prescribe_edge_velocity(
    case: Case, file_grid: Grid, grid: Grid, edge: str, report: Report
) -> Case:
    """Return the case with the observed velocity as a Dirichlet condition on its edges.

    That holds where --bounds cuts ice, and at the file's own edge if `edge` is "observed". The rest
    is a free-slip wall. Collective.
    """
    subdomain, is_cut = subdomain_of(case), []
    for old, new in zip(file_grid, grid, strict=True):
        margin = max(new.step, old.step) * 0.999
        is_cut += [new.edges[0] - old.edges[0] > margin, old.edges[1] - new.edges[1] > margin]
    sides = subdomain.rim()
    cut, rim = sides[np.array(is_cut)].any(axis=0), sides.any(axis=0)
    vx, vy, speed, vx_fixed, vy_fixed = (
        case.fields().get(name, np.full(case.shape, np.nan))
        for name in ("vx", "vy", "speed", "vx_fixed", "vy_fixed")
    )
    free = rim & (case.thickness >= case.physics.min_thickness)
    free &= np.isnan(vx_fixed) & np.isnan(vy_fixed)
    if case.mask is not None:
        free &= case.mask > Cover.ICE_FREE
    trusted = np.ones(case.shape, bool) if case.weight is None else case.weight > 0
    observed = trusted & np.isfinite(vx) & np.isfinite(vy)
    speed = np.where(observed, np.hypot(vx, vy), np.where(trusted, speed, np.nan))
    prescribed = free & observed & (cut | (edge == "observed"))
    walled = free & ~prescribed & ~(speed < _STILL)
    if count := subdomain.count(walled & cut):
        warn(
            f"--bounds cuts through {counted(count, 'cell')} of ice with no observed vx and vy: "
            "the edge is a free-slip wall there. Add a velocity file, or move the bounds."
        )
    if edge == "observed" and (count := subdomain.count(walled & ~cut)):
        warn(
            f"Ice reaches the file's edge in {counted(count, 'cell')} with no observed vx and vy: "
            "the edge is a free-slip wall there, which stops any flow across it. Add a velocity "
            "file, or give --edge wall if that is meant."
        )
    elif count := subdomain.count(walled & ~cut & np.isfinite(speed)):
        warn(
            f"With --edge wall, {counted(count, 'cell')} of ice at the file's edge, observed to "
            "move, cannot flow across it."
        )
    for cells, where in ((cut, "--bounds cuts through ice"), (~cut, "Ice reaches the file's edge")):
        if count := subdomain.count(prescribed & cells):
            report(f"{where}: prescribed the observed velocity in {counted(count, 'cell')}.")
    if not subdomain.count(prescribed):
        return case
    return dataclasses.replace(
        case,
        vx_fixed=np.where(prescribed, vx, vx_fixed),
        vy_fixed=np.where(prescribed, vy, vy_fixed),
    )


def _warn_of_implausible_values(case: Case) -> None:
    ice, remedy = case.thickness > 0, "If that marks a gap, declare it as the _FillValue."
    beyond = ice & ((case.bed < _LOWEST_BED) | (case.bed > _HIGHEST_BED))
    warn_of_cells(case, beyond, "bed is beyond any under Earth's ice in {cell}", remedy)
    for role in _OBSERVED:
        if (values := getattr(case, role)) is not None:
            what = f"{role} is over {IMPLAUSIBLE_SPEED / 1e3:g} km/yr in {{cell}} of ice"
            warn_of_cells(case, ice & (np.abs(values) > IMPLAUSIBLE_SPEED), what, remedy)


def _observation_area(fields: Mapping[str, Field]) -> float | None:
    """Return the area of one cell of the observed velocity's own grid, in m2."""
    grids = [fields[role].grid for role in _OBSERVED if role in fields]
    return grids[0][0].step * grids[0][1].step if grids else None


def _report_fields(case: Case, files: FileSet, fields: Mapping[str, Field], report: Report) -> None:
    """Report a line for each role that was read or derived. Collective."""
    origins = {role: str(candidate) for role, candidate in files.assignment.roles.items()}
    ice = case.thickness > 0
    for role in ROLES:
        if (values := case.fields().get(role)) is not None:
            if role in FORCING + THINNING and not subdomain_of(case).count(np.isfinite(values)):
                continue  # Its reader has said why it cannot be used.
            origin = origins.get(role, "derived")
            if role in fields:
                origin += f" [{fields[role].units or 'no units'}]"
            report(describe(role, origin, values, ice, case.physics, subdomain_of(case)))
        elif role in series_of(case):
            report(f"  {role:<11} {series_of(case)[role].summary()}")
        elif role in origins:
            report(f"  {role:<11} {origins[role]}")


def describe(
    role: str,
    origin: str,
    values: np.ndarray,
    ice: np.ndarray | bool,
    physics: Physics,
    subdomain: Subdomain | None = None,
) -> str:
    """Return one line on a field: its role, its origin, its range and its gaps on the ice."""
    subdomain = subdomain or whole_of(values)
    least, greatest = subdomain.span(values)
    if role == "mask":
        span = f"{counted(subdomain.count(values > Cover.ICE_FREE), 'cell')} of ice"
    elif least > greatest:
        span = "nothing but gaps"
    else:
        units = f" {field_units(role, physics)}".removesuffix(" 1")
        missing = subdomain.count(ice & ~np.isfinite(values))
        gaps = f", gaps in {counted(missing, 'cell')} of ice" * (
            missing > 0 and "fixed" not in role
        )
        span = f"{least:.5g} to {greatest:.5g}{units}{gaps}"
    return f"  {role:<11} {origin}: {span}"
