"""Filling the gaps in a map from the nearest cells that have a value."""

from __future__ import annotations

import dataclasses

import numpy as np

from hesspetsc._glacier.case import Case, stacked, subdomain_of

# An observed velocity stands for the edge up to this far away in m, or so many cells if more.
_REACH, _REACH_IN_CELLS = 10e3, 3


def nearest(
    case: Case, values: np.ndarray, known: np.ndarray, gaps: np.ndarray, reach: float = np.inf
) -> np.ndarray:
    """Give each gap the nearest known cell's value, or NaN if none is within reach. Collective.

    `values` is (y, x), or has an axis of components too.
    """
    subdomain = subdomain_of(case)
    if not (subdomain.count(gaps) and subdomain.count(known)):
        return values
    from scipy import ndimage, spatial  # Slow to import.

    def places(numbers: np.ndarray) -> np.ndarray:
        return np.stack(np.divmod(numbers, len(subdomain.x)), axis=-1) * case.spacing[::-1]

    # Only a cell on the border of the known ones can be the nearest, so ranks share few values.
    inner = subdomain.inner
    border = (known & ~ndimage.binary_erosion(known, border_value=1))[inner]
    parts = subdomain.gather((subdomain.numbers()[inner][border], values[inner][border]))
    numbers, found = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(numbers)  # A tie is then settled alike on any number of ranks.
    distance, index = spatial.KDTree(places(numbers[order])).query(
        places(subdomain.numbers()[gaps])
    )
    filled, found = values.copy(), found[order[index]]
    found[distance > reach] = np.nan
    filled[gaps] = found
    return filled


def edge_velocity(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The observed velocity (y, x, 2) with its gaps on the grid's edge filled, and those cells."""
    velocity = stacked(case, "vx", "vy")
    trusted = np.isfinite(velocity).all(axis=-1) & (case.weight is None or case.weight > 0)
    velocity[~trusted] = np.nan
    ice = case.thickness > 0
    gaps = subdomain_of(case).rim().any(axis=0) & ice & ~trusted
    reach = max(_REACH, _REACH_IN_CELLS * max(case.spacing))
    return nearest(case, velocity, trusted & ice, gaps, reach), gaps


def not_completed(case: Case) -> Case:
    """The case with no wall at rock and no gap filled, as in results of version 1.0. Collective."""
    velocity, gaps = edge_velocity(case)
    filled = gaps & (stacked(case, "vx_fixed", "vy_fixed") == velocity).all(axis=-1)
    changes: dict = {"completed": False}
    for name in ("vx_fixed", "vy_fixed") if subdomain_of(case).count(filled) else ():
        left = np.where(filled, np.nan, getattr(case, name))
        changes[name] = left if subdomain_of(case).count(np.isfinite(left)) else None
    return dataclasses.replace(case, **changes)
