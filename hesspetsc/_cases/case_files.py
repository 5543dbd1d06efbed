"""A case from NetCDF and HDF5 files."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hesspetsc._cases import masks
from hesspetsc._cases.fields import Field
from hesspetsc._cases.projection import shared_projection
from hesspetsc._cases.resampling import Grid, resample, target_grid
from hesspetsc._cases.roles import ROLES, assign_roles
from hesspetsc._cases.sources import open_sources
from hesspetsc._errors import InputError, counted, warn
from hesspetsc._ice.case import FIELD_UNITS, Case, Cover
from hesspetsc._ice.physics import Physics
from hesspetsc._runtime.capacity import require_room_for_case

Report = Callable[[str], object]
_OBSERVED = ("vx", "vy", "speed")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The arguments of `load_case` that concern files."""

    variables: Mapping[str, str]
    units: Mapping[str, str]
    bounds: Sequence[float] | None
    spacing: float | None
    time: int | None
    keep_zeros: bool
    ignore_projection: bool


def read_case(paths: list[Path], choices: Choices, physics: Physics, report: Report) -> Case:
    if unknown := set(choices.units) - {"x", "y", *ROLES}:
        raise InputError(f"--units has no role {unknown.pop()!r}. Use x, y, {', '.join(ROLES)}.")
    with ExitStack() as stack:
        sources = [source for path in paths for source in open_sources(path, stack)]
        roles = assign_roles(sources, choices.variables)
        projection = shared_projection(roles.values(), compare=not choices.ignore_projection)
        fields = {
            role: Field(role, candidate, sources, choices.units, choices.time)
            for role, candidate in roles.items()
        }
        y, x = grid = target_grid(fields["thickness"].grid, choices.bounds, choices.spacing)
        require_room_for_case((y.count, x.count))
        values = _read_fields(fields, grid, choices, physics)
        case = Case(
            x=x.values,
            y=y.values,
            name=paths[0].stem,
            physics=physics,
            projection=projection,
            sources=tuple(path.resolve() for path in paths),
            observation_area=_observation_area(fields),
            **values,  # type: ignore[arg-type]
        )
        if "mask" in fields:
            case = dataclasses.replace(case, mask=_read_mask(fields["mask"], grid, case))
    for role, field in fields.items():
        report(_describe(field, getattr(case, role), case.thickness > 0))
    return _close_cuts(case, fields["thickness"].grid, grid, report)


def _read_fields(
    fields: Mapping[str, Field], grid: Grid, choices: Choices, physics: Physics
) -> dict[str, np.ndarray]:
    thickness = fields["thickness"]
    # A weight already says which observations are gaps.
    drop_zeros = not choices.keep_zeros and "weight" not in fields
    with_zeros: dict[str, None] = {}

    def read(field: Field) -> np.ndarray:
        partner = fields.get({"vx": "vy", "vy": "vx"}.get(field.role, ""))

        def window(rows: slice, columns: slice) -> np.ndarray:
            values = field.read(rows, columns)
            if field.role in ("surface", "rate_factor") and field.grid == thickness.grid:
                values[~(thickness.read(rows, columns) > 0)] = np.nan  # Keep the sea out of means.
            if field.role in _OBSERVED and drop_zeros and (zero := values == 0).any():
                if partner is not None and partner.grid == field.grid:
                    zero &= partner.read(rows, columns) == 0
                values[zero] = np.nan
                with_zeros.update(dict.fromkeys([field.role] if zero.any() else []))
            return values

        return resample(window, field.grid, grid)

    values = {
        role: field.converted(
            _read_thickness(field, grid) if field is thickness else read(field), physics
        )
        for role, field in fields.items()
        if role != "mask"
    }
    ice = values["thickness"] > 0
    if gaps := max((int((ice & np.isnan(values[role])).sum()) for role in with_zeros), default=0):
        warn(
            f"Exact zeros in {', '.join(fields[role].candidate.name for role in with_zeros)} look "
            f"like gaps, and are taken as such: no observation is left in "
            f"{counted(gaps, 'cell')} of ice. --keep-zeros takes them as still ice."
        )
    return values


def _read_thickness(field: Field, grid: Grid) -> np.ndarray:
    """The mean over a cell's ice where that covers half of it, so that a front stays a cliff."""

    def over_ice(rows: slice, columns: slice) -> np.ndarray:
        values = field.read(rows, columns)
        return np.where(values > 0, values, np.nan)

    def least(rows: slice, columns: slice) -> np.ndarray:
        values = field.read(rows, columns)
        return np.where(np.isinf(values), values, np.minimum(values, 0.0))

    if all(np.isclose(old.step, new.step) for old, new in zip(field.grid, grid, strict=True)):
        return resample(field.read, field.grid, grid)
    ice = resample(over_ice, field.grid, grid)
    return np.where(np.isnan(ice), resample(least, field.grid, grid), ice)


def _read_mask(field: Field, grid: Grid, case: Case) -> np.ndarray:
    label = str(field.candidate)
    codes = masks.labelled_codes(label, field.attributes)

    def window(rows: slice, columns: slice) -> np.ndarray:
        return masks.categorise(field.read(rows, columns), codes)

    categories = resample(window, field.grid, grid, masks.CATEGORIES)
    cover = masks.cover(label, categories, codes is not None, case)
    denied = (cover == Cover.ICE_FREE) & (case.thickness >= case.physics.min_thickness)
    if denied.any():
        warn(
            f"Dropped {counted(denied.sum(), 'cell')} with a thickness where {label} says there is "
            "no ice. --var mask=none keeps them."
        )
    return cover


def _observation_area(fields: Mapping[str, Field]) -> float | None:
    grids = [fields[role].grid for role in _OBSERVED if role in fields]
    return grids[0][0].step * grids[0][1].step if grids else None


def _describe(field: Field, values: np.ndarray, ice: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    if field.role == "mask":
        span = f"{counted((known > Cover.ICE_FREE).sum(), 'cell')} of ice"
    elif not len(known):
        span = "nothing but gaps"
    else:
        units = "" if FIELD_UNITS[field.role] == "1" else f" {FIELD_UNITS[field.role]}"
        missing = int((ice & ~np.isfinite(values)).sum())
        gaps = f", gaps in {counted(missing, 'cell')} of ice" * (
            missing > 0 and "fixed" not in field.role
        )
        span = f"{known.min():.5g} to {known.max():.5g}{units}{gaps}"
    return f"  {field.role:<11} {field.candidate} [{field.units or 'no units'}]: {span}"


def _close_cuts(case: Case, whole: Grid, grid: Grid, report: Report) -> Case:
    """Where the crop's edge runs through ice, prescribe the observed velocity."""
    cut = np.zeros(case.shape, bool)
    for sides, old, new in zip((cut, cut.T), whole, grid, strict=True):
        margin = max(new.step, old.step) * 0.999
        sides[0] |= new.edges[0] - old.edges[0] > margin
        sides[-1] |= old.edges[1] - new.edges[1] > margin
    cut &= case.thickness >= case.physics.min_thickness
    if case.mask is not None:
        cut &= case.mask > Cover.ICE_FREE
    gaps = np.full(case.shape, np.nan)
    vx, vy, vx_fixed, vy_fixed = (
        gaps if values is None else values
        for values in (case.vx, case.vy, case.vx_fixed, case.vy_fixed)
    )
    cut &= np.isnan(vx_fixed) & np.isnan(vy_fixed)
    observed = cut & np.isfinite(vx) & np.isfinite(vy)
    if walls := int((cut & ~observed).sum()):
        warn(
            f"--bounds cuts through {counted(walls, 'cell')} of ice with no observed vx and vy: "
            "the edge is a free-slip wall there. Add a velocity file, or move the bounds."
        )
    if not observed.any():
        return case
    report(
        f"--bounds cuts through ice: prescribed the observed velocity in "
        f"{counted(observed.sum(), 'cell')}."
    )
    return dataclasses.replace(
        case, vx_fixed=np.where(observed, vx, vx_fixed), vy_fixed=np.where(observed, vy, vy_fixed)
    )
