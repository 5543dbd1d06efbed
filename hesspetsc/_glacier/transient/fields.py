"""The fields that mass transport reads beside those of the SSA, made once from a case."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._glacier.case import Case, about_cells, subdomain_of
from hesspetsc._glacier.gaps import nearest
from hesspetsc._glacier.geometry import Geometry, neighbours
from hesspetsc._glacier.physics.ssa_fields import fronts_and_walls, own_friction
from hesspetsc._glacier.reading.crs import true_area_ratio

ON_FACES = ("own_share", "across_share", "opposite_share", "inflow_thickness")


def friction_everywhere(case: Case, geometry: Geometry, physics_version: int) -> np.ndarray:
    """The friction coefficient of all the ice, for floating ice that runs aground.

    Where the case gives none, it is the nearest sliding cell's.
    """
    own = own_friction(case, geometry)
    if case.friction_when_afloat:
        return own
    if physics_version > 1:
        sliding = (geometry.grounded > 0) & ~geometry.fixed.all(axis=-1)
        near = nearest(case, own, sliding, geometry.ice & (geometry.grounded == 0))
    else:
        beside_shelf = [neighbours(geometry.floating, axis, case.periodic_x) for axis in (0, 1)]
        line, subdomain = (own > 0) & np.any(beside_shelf, axis=(0, 1)), subdomain_of(case)
        near = subdomain.total(own * line) / max(subdomain.count(line), 1)
    given = np.nan_to_num(case.fields().get("friction", 0.0), posinf=0.0)
    return geometry.ice * np.where(geometry.grounded > 0, own, np.where(given > 0, given, near))


def true_area_ratios(case: Case, geometry: Geometry) -> np.ndarray | None:
    """Each cell's area of ground over its area on the map, or None if that is not known."""
    ratios = true_area_ratio(case.projection, *np.meshgrid(case.x, case.y))
    if ratios is None:
        return None
    if message := about_cells(
        case,
        geometry.ice & np.isnan(ratios),
        "The map projection does not reach {cell} of ice",
        "So sea level counts the area on the map. Check the units of x and y.",
    ):
        warn(message)
        return None
    return np.where(geometry.ice, ratios, 1.0)


def _open_fronts(case: Case, geometry: Geometry, axis: int) -> np.ndarray:
    """The fronts (2, y, x), ahead and behind, but those against rock above year 0's surface.

    A face through which a prescribed velocity brings ice in is an inlet, and no wall.
    """
    velocity, beds = geometry.fixed_velocity[..., axis], neighbours(case.bed, axis, case.periodic_x)
    is_open = ~(np.stack(beds) > geometry.surface) | [velocity < 0, velocity > 0]
    return fronts_and_walls(case, geometry.ice, axis)[0] * is_open


def land_margin(case: Case, geometry: Geometry) -> np.ndarray:
    """The cells whose ice is free to flow out onto land that is lower than its surface."""
    land = np.array([neighbours(case.bed > 0, axis, case.periodic_x) for axis in (0, 1)])
    free = [_open_fronts(case, geometry, axis) * ~geometry.fixed[..., axis] for axis in (0, 1)]
    return (land * free).any(axis=(0, 1))


def face_fields(case: Case, geometry: Geometry) -> dict[str, np.ndarray]:
    """The weights (y, x, side) that interpolate the velocity to each face, and the inflow there.

    They weigh the cell itself, the neighbour across the face, and the one opposite. At a calving
    front the velocity is extrapolated, as it is for the front's force. A prescribed velocity holds
    out to the ice's edge, and brings in ice of the initial thickness. No ice crosses a face against
    higher rock.
    """
    parts = []
    for axis, step in enumerate(case.spacing):
        fronts, walls = fronts_and_walls(case, geometry.ice, axis)
        shared = geometry.ice - fronts - walls
        fronts = _open_fronts(case, geometry, axis)
        held = (fronts + walls) * geometry.fixed[..., axis]
        free = fronts * ~geometry.fixed[..., axis]
        outward = np.array([1.0, -1.0])[:, np.newaxis, np.newaxis] / step
        own = shared / 2 + held + free * (1 + shared[::-1] / 2 + walls[::-1])
        shares = outward * np.array([own, shared / 2, -free * shared[::-1] / 2])
        parts.append([*shares, held * geometry.thickness])
    return dict(zip(ON_FACES, np.moveaxis(np.concatenate(parts, axis=1), 1, -1), strict=True))
