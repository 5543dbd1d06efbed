"""The fields that the SSA's kernels read, made once from a case."""

from __future__ import annotations

import numpy as np

from hesspetsc._glacier.case import Case
from hesspetsc._glacier.controls import Control
from hesspetsc._glacier.geometry import Geometry, log_factor, neighbours
from hesspetsc._glacier.physics.sliding import drag_per_speed
from hesspetsc._glacier.physics.thickness_control import FLOTATION_MARGIN, grounded_bed


def fronts_and_walls(case: Case, ice: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each cell's faces ahead and behind (2, y, x) are calving fronts, and are walls."""
    inside = np.stack(neighbours(np.ones_like(ice), axis, case.periodic_x))
    icy = np.stack(neighbours(ice, axis, case.periodic_x))
    return (ice & inside & ~icy).astype(float), (ice & ~inside).astype(float)


def _side_shares(fronts: np.ndarray) -> np.ndarray:
    """The share of a cell's width (2, y, x) that the difference across each face stands for.

    It is a half, except that a side that faces a calving front hands its half to the other side.
    """
    return (1 - fronts + fronts[::-1]) / 2


def _front_shares(case: Case, geometry: Geometry, axis: int) -> np.ndarray:
    """A cell's shares (y, x, 3) of the front force of itself and of the cells ahead and behind.

    The force acts on the velocity extrapolated to the face, 3/2 of the cell's less 1/2 of its
    inner neighbour's, which makes a uniformly spreading slab exact.
    """
    fronts, walls = fronts_and_walls(case, geometry.ice, axis)
    outward = fronts * ~geometry.rock[axis] * np.array([1.0, -1.0])[:, np.newaxis, np.newaxis]
    inner_ice = 1 - fronts[::-1] - walls[::-1]
    own = (outward * (1 + inner_ice / 2 + walls[::-1])).sum(axis=0)
    from_ahead = neighbours(outward[0] * inner_ice[0], axis, case.periodic_x)[0]
    from_behind = neighbours(outward[1] * inner_ice[1], axis, case.periodic_x)[1]
    return np.stack([own, -from_ahead / 2, -from_behind / 2], axis=-1) / case.spacing[axis]


def _bed_as_masked(case: Case, geometry: Geometry, widest: float) -> np.ndarray:
    """The bed under the ice, moved where needed so that flotation agrees with the mask."""
    physics, thickness, bed = case.physics, geometry.thickness, geometry.bed
    higher = grounded_bed(thickness, bed, physics, widest)
    if case.grounded_fraction is not None:
        return bed if case.log_thickness is None else np.where(geometry.floating, bed, higher)
    lower = np.minimum(bed, -physics.density_ratio * (thickness + FLOTATION_MARGIN))
    return np.where(geometry.floating, lower, higher)


def bed_fields(case: Case, geometry: Geometry, widest: float) -> dict[str, np.ndarray]:
    """The bed, with the `widest` margin of `grounded_bed`, and the anomalies that go with it.

    The anomalies are what sets a file's surface and draft apart from those that its thickness and
    bed imply, such as firn. They stay as they are while the thickness changes.
    """
    bed = _bed_as_masked(case, geometry, widest)
    return {
        "bed": bed,
        "surface_anomaly": geometry.surface - case.physics.surface(geometry.thickness, bed),
        "draft_anomaly": geometry.draft - case.physics.draft(geometry.thickness, bed),
    }


def own_friction(case: Case, geometry: Geometry) -> np.ndarray:
    """The case's friction coefficient per unit of grounded area, and zero where there is none."""
    if case.friction_when_afloat:
        return geometry.friction
    return geometry.friction / np.where(geometry.grounded > 0, geometry.grounded, 1.0)


def control_exponents(case: Case, geometry: Geometry, controls: tuple[Control, ...]) -> np.ndarray:
    """The exponent of each of these controls in each cell, (y, x, control)."""
    exponents = (each.exponent(geometry, case.physics) for each in controls)
    return np.stack([np.broadcast_to(each, case.shape) for each in exponents], axis=-1)


def material_fields(case: Case, geometry: Geometry, friction: np.ndarray) -> dict[str, np.ndarray]:
    """The ice's hardness and the sliding law's coefficient, with the case's own `log_` factors."""
    physics = case.physics
    if physics.friction_speed is not None:
        friction = friction / drag_per_speed(physics.friction_speed**2, physics)
    found = {"hardness": geometry.rate_factor ** (-1 / physics.glen_exponent), "friction": friction}
    return {name: np.exp(log_factor(case, geometry, name)) * each for name, each in found.items()}


def ssa_fields(
    case: Case, geometry: Geometry, controls: tuple[Control, ...]
) -> dict[str, np.ndarray]:
    """All the fields of the SSA, without halos."""
    shares = [_side_shares(fronts_and_walls(case, geometry.ice, axis)[0]) for axis in (0, 1)]
    periodic_drop = np.zeros(case.shape)  # Of the surface, across the face ahead in x.
    periodic_drop[:, -1] = case.surface_drop * case.periodic_x
    return {
        "ice": geometry.ice,
        "inside": np.ones(case.shape),
        "side_shares": np.moveaxis(np.concatenate(shares), 0, -1),
        "front_shares": np.stack([_front_shares(case, geometry, k) for k in (0, 1)], axis=-2),
        "thickness": geometry.thickness,
        **bed_fields(case, geometry, FLOTATION_MARGIN),
        "true_bed": geometry.bed,
        "grounded": geometry.grounded,
        "periodic_drop": periodic_drop,
        **material_fields(case, geometry, own_friction(case, geometry)),
        "control_exponents": control_exponents(case, geometry, controls),
        "free": ~geometry.fixed,
        "fixed_velocity": geometry.fixed_velocity,
    }
