"""Assembling a case from gridded files: geometry, observations, forcing and edges."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._glacier import case as cases
from hesspetsc._glacier.capacity import require_memory_for_case
from hesspetsc._glacier.case import FORCING, THINNING, Case, Cover, stacked, subdomain_of
from hesspetsc._glacier.gaps import edge_velocity, nearest
from hesspetsc._glacier.geometry import floats, has_ice
from hesspetsc._glacier.physics.constants import IMPLAUSIBLE_SPEED
from hesspetsc._glacier.reading import crs, resampling
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.forcing import fields_for
from hesspetsc._glacier.reading.geometry_fields import GeometryFields, source_grid
from hesspetsc._glacier.reading.names import GEOMETRY, ROLES
from hesspetsc._glacier.reading.options import EDGE
from hesspetsc._glacier.reading.parallel import NeedsSerialRead, Report
from hesspetsc._glacier.reading.resampling import Grid, cell_area, resample, same_cells, window_grid
from hesspetsc._glacier.reading.roles import PARTNERS, FileSet
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.unused import warn_of_unused
from hesspetsc._glacier.subdomain import subdomain_for

# Only some commands use these roles, so one that cannot be read must not stop the others.
_OPTIONAL = (*THINNING, *FORCING)
_OBSERVED = ("vx", "vy", "speed")
# No bed under Earth's ice lies outside these elevations, in m.
_LOWEST_BED, _HIGHEST_BED = -6000.0, 8900.0
# A wall does no harm to ice whose observed speed is below this, in m/yr.
_STILL = 1.0
# It dams a stream if the ice has over this share of the greatest speed, and of the glacier's flux.
_STREAMING = 0.05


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
        observation_area=observed and cell_area(observed),
    )
    if not options.ignore_projection:
        crs.require_projection(case, fields.values())
        crs.require_true_scale(case)
    geometry = GeometryFields(fields, case)
    case = geometry.read(edge)
    if options.spacing:
        case = dataclasses.replace(case, source_cover=geometry.source_cover())
    case = _with_flow_fields(case, fields, options.keep_zeros)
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
        # --time is meant for the files that have other fields with times, or else for all.
        is_timed = not has_times or has_times & {each.file for each in files.found[role][:1]}
        time = options.time if is_timed or role not in FORCING else None
        case, lines[role] = _with_optional_field(case, files, role, time)
    for role in (each for each in ROLES if each in lines):
        report(lines[role])
    case = _prescribe_edge_velocity(case, source_grid(fields), edge, report)
    if (friction := options.friction) is None:
        return case
    report(f"  {'friction':<11} {friction:g} under all grounded ice (--friction), not from a file")
    return dataclasses.replace(case, friction=friction)  # type: ignore[arg-type]


def _with_flow_fields(case: Case, fields: Mapping[str, Field], keep_zeros: bool) -> Case:
    """Return the case with its friction, rate factor, and observed and prescribed velocities."""
    subdomain, grid, roles_with_zeros = subdomain_of(case), window_grid(case), set()

    def read(field: Field, power: int, rows: slice, columns: slice) -> np.ndarray:
        """Read a power of a field, with NaN wherever another field says that it has no value."""
        values, cells = field.read(rows, columns), resampling.part_of(field.grid, rows, columns)
        if field.role.endswith("_fixed"):
            if mask := fields.get("fixed_mask"):
                values[~(resample(mask.read, mask.grid, cells) > 0.5)] = np.nan
        elif weight := fields.get("weight"):  # It says which observations are gaps.
            if field.role.startswith(_OBSERVED) and field.cover:
                values[~(resample(weight.read, weight.grid, cells) > 0)] = np.nan
        elif field.role in _OBSERVED and not keep_zeros and (zero := values == 0).any():
            partner = fields.get(PARTNERS.get(field.role, ""))
            if partner is not None and same_cells(partner.grid, field.grid):
                zero &= partner.read(rows, columns) == 0
            values[zero] = np.nan
            roles_with_zeros.update([field.role] if zero.any() else [])
        return values**power

    ice, values = case.thickness > 0, {}
    # A new cell with few values is no gap where the model needs one, or a weight counts them.
    kept: dict = {"friction": ice & ~floats(case.physics, case.thickness, case.bed, case.mask)}
    if case.source_cover:
        kept |= {role: "weight" in fields for role in fields if role.startswith(_OBSERVED)}
        kept |= dict.fromkeys(("vx_fixed", "vy_fixed"), subdomain.rim().any(axis=0))
    weighed = next((role for role in _OBSERVED if role in fields and "weight" not in fields), None)
    for role in (each for each in fields if each not in (*GEOMETRY, "mask", "fixed_mask")):
        field = fields[role]
        field.cover, is_averaged = case.source_cover, 1.01 * cell_area(field.grid) < cell_area(grid)
        power = 2 if is_averaged and role.endswith("_error") else 1  # Average the variances.
        least = np.where(kept.get(role, False), resampling.ANY, 0.5)
        (mean,), (share,) = field.mean_onto(grid, partial(read, field, power), least)
        values[role], known = mean ** (1 / power), np.isfinite(mean)
        if is_averaged and role == weighed and subdomain.count(ice & known & (share < 1 - 1e-9)):
            values["weight"] = np.where(known, share, 1.0)  # A mean of fewer values weighs less.
        if role == "rate_factor" and same_cells(field.grid, source_grid(fields)):
            values[role][~ice] = np.nan  # Stored results have it so, and must resume.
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
    case: Case, files: FileSet, role: str, time: int | None
) -> tuple[Case, str]:
    """Return the case with one of the _OPTIONAL fields, and the line that reports it. Collective.

    One that cannot be read is NaN, unless --var names it.
    """
    reason = ""
    try:
        fields = fields_for(case, files, role)
        values = _map_or_series(fields, time, window_grid(case))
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
    area = cell_area(fields[0].grid)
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


def _prescribe_edge_velocity(case: Case, file_grid: Grid, edge: str, report: Report) -> Case:
    """Return the case with the observed velocity as a Dirichlet condition on its edges.

    That holds where --bounds cuts ice, and at the file's own edge if `edge` is "observed". The rest
    is a free-slip wall. Collective.
    """
    subdomain, is_cut = subdomain_of(case), []
    for old, new in zip(file_grid, resampling.whole_grid(case), strict=True):
        margin = max(new.step, old.step) * 0.999
        is_cut += [new.edges[0] - old.edges[0] > margin, old.edges[1] - new.edges[1] > margin]
    sides, fixed = subdomain.rim(), stacked(case, "vx_fixed", "vy_fixed")
    cut = sides[np.array(is_cut)].any(axis=0)
    free = sides.any(axis=0) & has_ice(case) & np.isnan(fixed).all(axis=-1)
    velocity, is_open = edge_velocity(case)[0], cut | (edge == "observed")
    prescribed = free & is_open & np.isfinite(velocity[..., 0])
    speed = np.linalg.norm(np.where(np.isnan(velocity), fixed, velocity), axis=-1)
    _check_walls(case, free & ~prescribed, speed, edge == "wall")
    for cells, where in ((cut, "--bounds cuts through ice"), (~cut, "Ice reaches the file's edge")):
        if count := subdomain.count(prescribed & cells):
            report(f"{where}: prescribed the observed velocity in {counted(count, 'cell')}.")
    if not subdomain.count(prescribed):
        return case
    fixed[prescribed] = velocity[prescribed]
    return dataclasses.replace(case, vx_fixed=fixed[..., 0], vy_fixed=fixed[..., 1])


def _check_walls(case: Case, walled: np.ndarray, speed: np.ndarray, is_meant: bool) -> None:
    """Refuse a wall across a stream unless it is meant, and warn of others in moving ice.

    `speed` is that of the observed or prescribed velocity. The nearest stands for a gap in it.
    """
    subdomain, trusted = subdomain_of(case), case.weight is None or case.weight > 0
    speed = np.where(np.isnan(speed) & trusted, stacked(case, "speed")[..., 0], speed)
    known = has_ice(case) & np.isfinite(speed)
    if not is_meant and subdomain.count(known):
        near = nearest(case, speed, known, walled & ~known)
        fast = max(_STREAMING * subdomain.span(np.where(known, speed, np.nan))[1], _STILL)
        dammed, flux = walled & (near > fast), case.thickness * near
        # The glacier's flux is taken as that through one row of a square with its observed cells.
        whole = subdomain.total(np.where(known, flux, 0.0)) / np.sqrt(subdomain.count(known))
        cases.refuse_cells(
            case,
            dammed & (subdomain.total(np.where(dammed, flux, 0.0)) > _STREAMING * whole),
            f"The nearest observed speed is over {fast:,.0f} m/yr, and there is no vx and vy close "
            "enough to prescribe, in {cell} of ice at the grid's edge",
            "A wall there would dam the flow. Add a velocity file, move --bounds to where the ice "
            "is slow or observed, or give --edge wall if a wall is meant.",
        )
    if count := subdomain.count(walled & ((speed >= _STILL) if is_meant else ~(speed < _STILL))):
        remedy = "" if is_meant else " Add a velocity file, or give --edge wall if that is meant."
        warn(
            f"Ice reaches the grid's edge in {counted(count, 'cell')} with no velocity prescribed: "
            f"the edge is a free-slip wall there, which stops any flow across it.{remedy}"
        )


def _check_values(case: Case) -> None:
    """Refuse a flow that no glacier has. Only warn of such a bed, which may be an idealised one."""
    ice, remedy = case.thickness > 0, "If that marks a gap, declare it as the _FillValue."
    beyond = ice & ((case.bed < _LOWEST_BED) | (case.bed > _HIGHEST_BED))
    cases.warn_of_cells(case, beyond, "bed is beyond any under Earth's ice in {cell}", remedy)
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
