"""Finding the ice on which the SSA can be solved, where it floats, and what holds it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._glacier.case import Case, Cover, refuse_cells, stacked, subdomain_of, warn_of_cells
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.physics.constants import Physics

_FILL = "Fill them, or crop them out with --bounds."


@dataclass(frozen=True, eq=False)
class Geometry:
    """The checked ice of a case, as arrays of its shape without gaps.

    `grounded` is a fraction of each cell. `fixed` marks the Dirichlet velocity components, ice-free
    cells included; it and `fixed_velocity` are (y, x, 2). `rock` marks the faces (axis, side, y, x)
    that are walls, where the normal velocity is fixed and no front pulls.
    """

    ice: np.ndarray
    floating: np.ndarray
    grounded: np.ndarray
    thickness: np.ndarray
    bed: np.ndarray
    surface: np.ndarray
    draft: np.ndarray
    friction: np.ndarray
    rate_factor: np.ndarray
    fixed: np.ndarray
    fixed_velocity: np.ndarray
    rock: np.ndarray

    @property
    def cover(self) -> np.ndarray:
        """The `Cover` code of each cell: ice-free, grounded or floating."""
        return np.where(self.floating, Cover.FLOATING, self.ice * Cover.GROUNDED)


def neighbours(values: np.ndarray, axis: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the next and the previous cell's values along x (0) or y (1); 0 beyond an edge."""
    ahead, behind = np.roll(values, -1, 1 - axis), np.roll(values, 1, 1 - axis)
    if not (periodic and axis == 0):
        np.moveaxis(ahead, 1 - axis, 0)[-1] = 0
        np.moveaxis(behind, 1 - axis, 0)[0] = 0
    return ahead, behind


def has_ice(case: Case) -> np.ndarray:
    """Return the cells with ice of at least the minimum thickness, which the mask allows."""
    return (case.thickness >= case.physics.min_thickness) & (case.mask is None or case.mask > 0)


def floats(physics: Physics, thickness: np.ndarray, bed: np.ndarray, mask: Any) -> np.ndarray:
    """Return where ice would float: as the mask says, if it does, and else by flotation."""
    is_light = thickness * physics.ice_density / physics.water_density < -bed
    return (mask != Cover.GROUNDED) & (is_light | (mask == Cover.FLOATING))


def find_geometry(case: Case) -> Geometry:
    """Check a case, and drop the ice that would make the SSA singular. Collective."""
    physics = case.physics
    ice = _find_ice(case)
    thickness, bed = np.where(ice, case.thickness, 0.0), np.where(ice, case.bed, 0.0)
    floating_draft = thickness * physics.ice_density / physics.water_density
    floating = ice & floats(physics, thickness, bed, case.mask)
    base = np.where(floating, -floating_draft, bed)
    surface = base + thickness
    _warn_of_contradictions(case, ice, surface)
    if case.surface is not None:
        surface = np.where(ice & np.isfinite(case.surface), case.surface, surface)

    given = stacked(case, "vx_fixed", "vy_fixed")
    fixed = np.isfinite(given) & ice[..., np.newaxis]
    grounded = _find_grounded(case, ice, floating)
    basal_contact = 1.0 * ice if case.friction_when_afloat else grounded
    friction = basal_contact * _find_friction(case, (basal_contact > 0) & ~fixed.all(axis=-1))
    ice = _drop_unanchored_ice(case, ice, anchored=(friction > 0) | fixed.any(axis=-1))
    rock = _faces_against_rock(case, ice, surface) & case.completed
    fixed = fixed & ice[..., np.newaxis] | np.moveaxis(rock.any(axis=1), 0, -1)
    geometry = Geometry(
        ice=ice,
        floating=floating & ice,
        grounded=grounded * ice,
        thickness=thickness * ice,
        bed=bed * ice,
        surface=surface * ice,
        draft=np.clip(-base, 0.0, floating_draft) * ice,
        friction=friction * ice,
        rate_factor=_find_rate_factor(case, ice),
        fixed=fixed | ~ice[..., np.newaxis],
        fixed_velocity=np.where(fixed, np.nan_to_num(given, posinf=0.0, neginf=0.0), 0.0),
        rock=rock,
    )
    return _with_thickness_factor(case, geometry)


def log_factor(case: Case, geometry: Geometry, coefficient: str) -> np.ndarray | float:
    """The logarithm of the factor that the case's own `log_` fields put on a coefficient."""
    return sum(
        control.exponent(geometry, case.physics) * np.nan_to_num(case.fields()[control.field])
        for control in CONTROLS.values()
        if control.coefficient == coefficient and control.field in case.fields()
    )


def _with_thickness_factor(case: Case, geometry: Geometry) -> Geometry:
    """Apply the case's `log_thickness`. The surface and the mask stay, so the bed moves."""
    if not np.any(added := geometry.thickness * np.expm1(log_factor(case, geometry, "thickness"))):
        return geometry
    thickness, bed = geometry.thickness + added, geometry.bed - added
    draft = np.where(geometry.floating, geometry.draft, case.physics.draft(thickness, bed))
    return replace(geometry, thickness=thickness, bed=bed, draft=draft)


def _faces_against_rock(case: Case, ice: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return the faces (axis, side, y, x) where ice meets bare ground above its surface."""
    bare, beds = (
        np.array([neighbours(each, axis, case.periodic_x) for axis in (0, 1)])
        for each in (~ice, case.bed)
    )
    return ice & bare & (beds > surface)


def _find_ice(case: Case) -> np.ndarray:
    """Return the cells with ice of at least the minimum thickness, checking thickness and bed."""
    allowed = np.ones(case.shape, bool) if case.mask is None else case.mask > Cover.ICE_FREE
    present = allowed & (case.thickness > 0)
    refuse_cells(
        case,
        allowed & (case.thickness < -case.physics.min_thickness),
        "thickness is negative in {cell}",
        "If that value marks gaps, declare it as the _FillValue.",
    )
    # A thickness of -1 marks a gap, and one nearer to zero is rounding.
    gaps, subdomain = ~np.isfinite(case.thickness) | (case.thickness < -0.5), subdomain_of(case)
    if case.mask is not None:
        refuse_cells(
            case, gaps & allowed, "thickness has {missing value} where mask says ice", _FILL
        )
    elif missing := subdomain.count(gaps):
        # An enclosed gap reaches neither the grid's edge nor a cell known to be ice-free.
        enclosed = subdomain.joined_counts(~present, ~gaps | subdomain.rim().any(axis=0)) == 0
        refuse_cells(
            case,
            (gaps & ~present & enclosed) | np.isinf(case.thickness),
            "thickness has {missing value} in the midst of ice",
            "Fill them (with 0 where there is no ice), give a mask, or use --bounds.",
        )
        warn(
            f"thickness is missing in {counted(missing, 'cell')} outside the ice: taken as "
            "ice-free."
        )
    if not subdomain.count(ice := has_ice(case)):
        raise InputError(
            f"There is no ice of {case.physics.min_thickness:g} m or more. Check thickness and "
            "its units, mask, and --bounds."
        )
    if thin := subdomain.count(present & ~ice):
        warn(
            f"Dropped {counted(thin, 'cell')} of ice thinner than {case.physics.min_thickness:g} m "
            "(--min-thickness)."
        )
    refuse_cells(case, ice & ~np.isfinite(case.bed), "bed has {missing value} under ice", _FILL)
    return ice


def _find_grounded(case: Case, ice: np.ndarray, floating: np.ndarray) -> np.ndarray:
    """Return the grounded fraction of each cell."""
    if (fraction := case.grounded_fraction) is None:
        return 1.0 * (ice & ~floating)
    wrong = ice & ~((fraction >= 0) & (fraction <= 1))
    refuse_cells(
        case, wrong, "grounded_fraction is not from 0 to 1 in {cell}", "Correct or omit it."
    )
    return np.where(ice, fraction, 0.0)


def _find_friction(case: Case, sliding: np.ndarray) -> np.ndarray:
    """Return the friction coefficient, checked where the ice is `sliding` and 0 elsewhere."""
    if case.friction is None:
        what = "The case has no friction, and {cell} of grounded ice"
        remedy = "Give a uniform one, such as --friction 2000, or a field: --var friction=NAME."
        refuse_cells(case, sliding & (not case.friction_when_afloat), what, remedy)
        return np.zeros(case.shape)
    refuse_cells(
        case,
        sliding & ~((case.friction >= 0) & np.isfinite(case.friction)),
        "friction is missing or negative in {cell} of grounded ice",
        "Fill them, or replace the field with a uniform --friction.",
    )
    return np.where(sliding, case.friction, 0.0)


def _find_rate_factor(case: Case, ice: np.ndarray) -> np.ndarray:
    """Return Glen's A in each cell. A uniform one in the physics overrides the case's field."""
    uniform = case.physics.uniform_rate_factor
    if case.rate_factor is None or case.physics.rate_factor is not None:
        return np.broadcast_to(uniform, case.shape)
    refuse_cells(
        case,
        ice & ~((case.rate_factor > 0) & np.isfinite(case.rate_factor)),
        "rate_factor is missing or not positive in {cell} of ice",
        "Fill them, or replace the field with a uniform --rate-factor.",
    )
    return np.where(ice, case.rate_factor, uniform)


def _drop_unanchored_ice(case: Case, ice: np.ndarray, anchored: np.ndarray) -> np.ndarray:
    """Drop each connected region with under two anchored cells: it could move as a rigid body."""
    subdomain = subdomain_of(case)
    kept = ice & (subdomain.joined_counts(ice, anchored) >= 2)
    if not subdomain.count(kept):
        raise InputError(
            "Nothing holds the ice: no connected region has two cells with friction or a "
            "prescribed velocity. Include grounded ice in --bounds, give a --friction above 0, "
            "or prescribe vx_fixed and vy_fixed."
        )
    if unanchored := subdomain.count(ice & ~kept):
        warn(
            f"Dropped {unanchored:,} of the ice's cells, which are not joined through faces to two "
            "cells with friction or a prescribed velocity."
        )
    return kept


def height_tolerance(thickness: np.ndarray | float) -> np.ndarray | float:
    """Return how far firn and other densities can set two heights apart, in m."""
    return 20.0 + thickness / 100


def _warn_of_contradictions(case: Case, ice: np.ndarray, surface: np.ndarray) -> None:
    """Warn where the mask or the surface disagrees with the other fields. Collective.

    `surface` is the one that follows from the bed, the thickness and flotation.
    """
    physics, margin, subdomain = case.physics, height_tolerance(case.thickness), subdomain_of(case)
    if case.mask is not None:
        above_flotation = case.thickness + case.bed * physics.water_density / physics.ice_density
        remedy = "The mask is followed. --var mask=none lets thickness and flotation decide."
        for state, wrong, what in (
            (Cover.FLOATING, above_flotation > margin, "floating in {cell} too thick to float"),
            (Cover.GROUNDED, above_flotation < -margin, "grounded in {cell} thin enough to float"),
        ):
            warn_of_cells(case, ice & (case.mask == state) & wrong, f"mask says {what}", remedy)
        warn_of_cells(
            case,
            (case.mask > Cover.ICE_FREE) & (case.thickness == 0),
            "mask says ice in {cell} with no thickness",
            "They are taken as ice-free.",
        )
    if case.surface is not None:
        mismatch = np.where(ice, np.nan_to_num(np.abs(case.surface - surface)), 0.0)
        warn_of_cells(
            case,
            (mismatch > margin) | (ice & (case.surface < case.bed)),
            f"surface is up to {subdomain.span(mismatch)[1]:,.0f} m from what bed, thickness and "
            "flotation give, in {cell} of ice",
            "--var surface=none derives it instead.",
        )
