"""Assembling a case from gridded files: geometry, observations, forcing and edges."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._glacier import case as cases
from hesspetsc._glacier.capacity import require_memory_for_case
from hesspetsc._glacier.case import FORCING, THINNING, Case, Cover, subdomain_of, warn_of_cells
from hesspetsc._glacier.gaps import edge_velocity
from hesspetsc._glacier.physics.constants import IMPLAUSIBLE_SPEED
from hesspetsc._glacier.reading import crs, resampling
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.forcing import window_grid
from hesspetsc._glacier.reading.geometry_fields import GeometryFields, source_grid
from hesspetsc._glacier.reading.names import GEOMETRY, ROLES
from hesspetsc._glacier.reading.options import EDGE
from hesspetsc._glacier.reading.parallel import NeedsSerialRead, Report
from hesspetsc._glacier.reading.resampling import Grid, Reader, part_of, resample
from hesspetsc._glacier.reading.roles import PARTNERS, FileSet
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.unused import warn_of_unused
from hesspetsc._glacier.reading.variables import File
from hesspetsc._glacier.subdomain import subdomain_for

# Only some commands use these roles, so one that cannot be read must not stop the others.
_OPTIONAL = (*THINNING, *FORCING)
_OBSERVED = ("vx", "vy", "speed")
# No bed under Earth's ice lies outside these elevations, in m.
_LOWEST_BED, _HIGHEST_BED = -6000.0, 8900.0
# A wall does no harm to ice whose observed speed is below this, in m/yr.
_STILL = 1.0


def read_case(files: FileSet, report: Report, comm: Any = None) -> Case:
    """Read the case in a set of files, or with a `comm` this rank's subdomain (collective)."""
    options, edge = files.options, files.options.edge or EDGE
    files.require_case()
    fields = {role: files.field(role) for role in files.found if role not in _OPTIONAL}
    warn_of_unused(files)
    y, x = grid = resampling.target_grid(source_grid(fields), options.bounds, options.spacing)
    require_memory_for_case((y.count, x.count), comm)
    observed = next((fields[role].grid for role in _OBSERVED if role in fields), None)
    case = cases.new_case(
        subdomain_for(x.values, y.values, comm),
        thickness=np.nan,
        bed=np.nan,
        name=files.files[0].path.stem,
        physics=files.physics,
        projection=crs.first_projection(fields.values(), grid, options.ignore_projection),
        sources=tuple(each.path.resolve() for each in files.files),
        observation_area=observed and observed[0].step * observed[1].step,
    )
    if not options.ignore_projection:
        crs.require_projection(case, fields.values())
        crs.require_true_scale(case)
    local_grid = part_of(grid, *subdomain_of(case).window)
    geometry = GeometryFields(fields, local_grid, files.physics)
    case = geometry.read(case, edge)
    case = _with_flow_fields(case, fields, geometry, local_grid, options.keep_zeros)
    for role, field in fields.items():  # A case keeps no base, but any height is evidently in m.
        field.require_evident_units(case, case.fields().get(role, case.thickness))
    _check_values(case)
    if "vx" in fields and not options.ignore_projection:
        case = crs.turned_to_grid(case, fields["vx"], report)
    if files.law:
        report(f"The friction's units are those of {files.physics.sliding} sliding (--sliding).")
    origins = dict.fromkeys(case.fields(), "derived") | {k: str(v) for k, v in fields.items()}
    lines = {k: describe(case, k, origin, case.fields().get(k)) for k, origin in origins.items()}
    has_times = {each.variable.file for each in fields.values() if each.count > 1}
    for role in (each for each in _OPTIONAL if each in files.found):
        case, lines[role] = _with_optional_field(case, files, role, has_times, geometry)
    for role in (each for each in ROLES if each in lines):
        report(lines[role])
    case = _prescribe_edge_velocity(case, source_grid(fields), grid, edge, report)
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
        partner = fields.get(PARTNERS.get(field.role, ""))
        read_all = geometry.on_ice_only(field) if field.role == "rate_factor" else field.read

        def read(rows: slice, columns: slice) -> np.ndarray:
            values = read_all(rows, columns)
            if field.role.endswith("_fixed") and (mask := fields.get("fixed_mask")):
                prescribed = resample(mask.read, mask.grid, part_of(field.grid, rows, columns))
                values[~(prescribed > 0.5)] = np.nan
            if field.role in _OBSERVED and drop_zeros and (zero := values == 0).any():
                if partner is not None and resampling.same_cells(partner.grid, field.grid):
                    zero &= partner.read(rows, columns) == 0
                values[zero] = np.nan
                roles_with_zeros.update([field.role] if zero.any() else [])
            return values

        return read

    ice, values = case.thickness > 0, {}
    weighed = next((role for role in _OBSERVED if role in fields and "weight" not in fields), None)
    for role in (each for each in fields if each not in (*GEOMETRY, "mask", "fixed_mask")):
        read, own = reader(fields[role]), fields[role].grid
        is_averaged = 1.01 * own[0].step * own[1].step < grid[0].step * grid[1].step
        if is_averaged and role.endswith("_error"):  # Average the variances.
            values[role] = np.sqrt(resample(lambda *at, read=read: read(*at) ** 2, own, grid))
        elif is_averaged and role == weighed:  # A mean of fewer observations weighs less.
            (values[role],), (share,) = resampling.resample_with_coverage(read, own, grid)
            if subdomain.count(ice & (known := np.isfinite(values[role])) & (share < 1 - 1e-9)):
                values["weight"] = np.where(known, share, 1.0)
        else:
            values[role] = resample(read, own, grid)
    gaps = {k: subdomain.count(ice & np.isnan(values[k])) for k in _OBSERVED if k in values}
    with_zeros = [role for role in gaps if any(subdomain.gather(role in roles_with_zeros))]
    if most := max((gaps[role] for role in with_zeros), default=0):
        warn(
            f"Exact zeros in {', '.join(fields[role].variable.name for role in with_zeros)} look "
            f"like gaps, and are taken as such: no observation is left in {counted(most, 'cell')} "
            "of ice. --keep-zeros takes them as still ice."
        )
    return dataclasses.replace(case, **values)  # type: ignore[arg-type]


def _with_optional_field(
    case: Case, files: FileSet, role: str, has_times: set[File], geometry: GeometryFields
) -> tuple[Case, str]:
    """Return the case with one of the _OPTIONAL fields, and the line that reports it. Collective.

    One that cannot be read is NaN, unless --var names it. --time is meant for the files that have
    other fields with times, or else for all.
    """
    options, reason = files.options, ""
    try:
        fields = files.fields(role)
        crs.require_projection(case, [] if options.ignore_projection else fields)
        for each in fields if options.spacing and role != "thermal_forcing" else ():
            each.geometry = geometry
        is_for_others = role in FORCING and has_times and fields[0].variable.file not in has_times
        values = _map_or_series(fields, None if is_for_others else options.time, window_grid(case))
    except NeedsSerialRead:
        raise
    except InputError as error:
        reason = str(error)
    try:
        if reason := next(filter(None, subdomain_of(case).gather(reason)), ""):
            raise InputError(reason)
        if isinstance(values, np.ndarray):
            fields[0].require_plausible(case, values)
    except InputError as error:
        if role in files.chosen:
            raise
        line = describe(case, role, f"cannot be used: {error}", None)
        return dataclasses.replace(case, **{role: np.nan}), line  # type: ignore[arg-type]
    members: dict[str, Any] = {role: values}
    area = fields[0].grid[0].step * fields[0].grid[1].step
    if role == "dhdt" and area > 1.01 * max(np.prod(case.spacing), case.observation_area or 0):
        members["dhdt_area"] = area  # Interpolation adds no observations.
    case = dataclasses.replace(case, **members)
    origin = values.summary() if isinstance(values, Series) else str(fields[0])
    return case, describe(case, role, origin, case.fields().get(role))


def _map_or_series(fields: list[Field], time: int | None, grid: Grid) -> np.ndarray | Series:
    """Read a field that is a map, or that --time makes one. Return other forcing as a series."""
    field, *others = fields
    is_map = not others and len(field.depths) == 1 and not field.conversion.is_total
    if field.role in FORCING and (not is_map or (field.count > 1 and time is None)):
        return Series(fields)
    if field.at_time(time).count > 1 and field.role in FORCING:
        warn(
            f"{field.variable} has {field.count} records, and --time {time} holds one as "
            f"{field.role} for ever. Give the file to --forcing, and `project` follows them all."
        )
    return field.read_onto(grid)[0]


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
    vx, vy = np.moveaxis(edge_velocity(case)[0], -1, 0)
    speed, vx_fixed, vy_fixed = (
        case.fields().get(name, np.full(case.shape, np.nan))
        for name in ("speed", "vx_fixed", "vy_fixed")
    )
    free = rim & (case.thickness >= case.physics.min_thickness)
    free &= np.isnan(vx_fixed) & np.isnan(vy_fixed)
    if case.mask is not None:
        free &= case.mask > Cover.ICE_FREE
    trusted = np.ones(case.shape, bool) if case.weight is None else case.weight > 0
    observed = np.isfinite(vx)
    speed = np.where(observed, np.hypot(vx, vy), np.where(trusted, speed, np.nan))
    is_open = cut | (edge == "observed")
    prescribed = free & observed & is_open
    walled = free & ~prescribed & ~(speed < _STILL)
    if count := subdomain.count(walled & is_open):
        warn(
            f"Ice reaches the grid's edge in {counted(count, 'cell')} with no observed vx and vy "
            "nearby: the edge is a free-slip wall there, which stops any flow across it. Add a "
            "velocity file, move any --bounds that cut the ice, or give --edge wall if so meant."
        )
    if count := subdomain.count(walled & ~is_open & np.isfinite(speed)):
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


def _check_values(case: Case) -> None:
    """Refuse a flow that no glacier has. Only warn of such a bed, which may be an idealised one."""
    ice, remedy = case.thickness > 0, "If that marks a gap, declare it as the _FillValue."
    beyond = ice & ((case.bed < _LOWEST_BED) | (case.bed > _HIGHEST_BED))
    warn_of_cells(case, beyond, "bed is beyond any under Earth's ice in {cell}", remedy)
    flow = {role: case.fields().get(role, np.nan) for role in _OBSERVED}
    for role, values in flow.items():
        what = f"{role} is over {IMPLAUSIBLE_SPEED / 1e3:g} km/yr in {{cell}} of ice"
        too_fast = ice & (np.abs(values) > IMPLAUSIBLE_SPEED)
        cases.refuse_cells(case, too_fast, what, "Check its units, or give it a valid_range.")
    speed, length = flow["speed"], np.hypot(flow["vx"], flow["vy"])
    differs = ice & (np.abs(speed - length) > np.maximum(speed, length) / 3 + 20)
    # A few cells may differ: a mean velocity is shorter than the mean speed.
    if subdomain_of(case).count(differs) > subdomain_of(case).count(ice) / 10:
        remedy = "Check their units. --var speed=none takes the components alone."
        cases.refuse_cells(case, differs, "speed is not that of vx and vy in {cell}", remedy)


def describe(case: Case, role: str, origin: str, values: np.ndarray | None) -> str:
    """Return a line on a field: its role, origin, range and gaps on the ice. Collective."""
    line, subdomain = f"  {role:<11} {origin}", subdomain_of(case)
    if values is None:
        return line
    if role == "mask":
        return f"{line}: {counted(subdomain.count(values > Cover.ICE_FREE), 'cell')} of ice"
    least, greatest = subdomain.span(values)
    if least > greatest:
        return f"{line}: nothing but gaps"
    units = f" {cases.field_units(role, case.physics)}".removesuffix(" 1")
    missing = subdomain.count((case.thickness > 0) & ~np.isfinite(values))
    gaps = f", gaps in {counted(missing, 'cell')} of ice" * (missing > 0 and "fixed" not in role)
    return f"{line}: {least:.5g} to {greatest:.5g}{units}{gaps}"
