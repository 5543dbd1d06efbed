"""Finding ice that has come afloat with nothing to hold it, on which the SSA is singular.

The ice keeps its first extent, so its connected regions never change, and one comes loose as a
whole. Regions do not act on each other, so the rest of the ice does not notice when one calves.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.physics.ssa_fields import fronts_and_walls

# A cell holds its region while more than this fraction of it is grounded. Were it zero, the speed
# would grow without bound as the last friction fades, and the time steps would never get there.
_LEAST_GROUNDED = 0.1
# Two cells keep a region from turning. It also needs one that holds it along x, and one along y.
_NEEDED_ANCHORS = np.array([[2], [1], [1]])


def _number_regions(patch: Patch, ice: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the face-connected regions of ice from 1, alike on all ranks, with 0 for no ice.

    Returns each owned cell's number, and the largest. Each region takes the highest cell number in
    it, which the halos pass on between subdomains and across a periodic boundary.
    """
    labels, count = ndimage.label(ice)
    numbers, changed = ice * (patch.cell_numbers(0) + 1.0), True
    cross = ndimage.generate_binary_structure(2, 1)
    while patch.comm.allreduce(int(changed)):
        nearby = ndimage.maximum_filter(patch.with_halo(numbers, 1), footprint=cross)[1:-1, 1:-1]
        highest = np.zeros(count + 1)
        np.maximum.at(highest, labels[ice], nearby[ice])
        numbers, changed = highest[labels], (highest[labels] != numbers).any()
    distinct = np.unique(np.concatenate([[0.0], *patch.comm.allgather(np.unique(numbers))]))
    return np.searchsorted(distinct, numbers), len(distinct) - 1


class Regions:
    """The connected regions of the ice. All is collective, and arrays cover the owned cells.

    `friction` is the coefficient that each cell has when it is grounded.
    """

    def __init__(self, patch: Patch, case: Case, geometry: Geometry, friction: np.ndarray) -> None:
        inner = subdomain_of(case).inner
        self._comm, self._ice, grounded = patch.comm, geometry.ice[inner], geometry.grounded[inner]
        self._numbers, self._count = _number_regions(patch, self._ice)
        self._has_friction = friction > 0
        self._least_grounded = np.minimum(_LEAST_GROUNDED, np.where(grounded > 0, grounded / 2, 1))
        fixed = np.moveaxis(geometry.fixed[inner], -1, 0)
        walls = [fronts_and_walls(case, geometry.ice, axis)[1].any(axis=0) for axis in (0, 1)]
        self._always_held = np.array([fixed.any(axis=0), *(fixed | [w[inner] for w in walls])])
        self._always_held |= self._has_friction & case.friction_when_afloat
        # No region is loose at the start.
        self._needed = np.minimum(_NEEDED_ANCHORS, self._anchors(grounded))

    def _counts(self, cells: np.ndarray) -> np.ndarray:
        """The number of these cells in each region."""
        own = np.bincount(self._numbers[cells & self._ice], minlength=self._count + 1)
        return summed(self._comm, own.astype(float))

    def _anchors(self, grounded: np.ndarray) -> np.ndarray:
        """The number of cells that hold each region at all, along x, and along y."""
        aground = self._has_friction & (grounded > self._least_grounded)
        return np.array([self._counts(each | aground) for each in self._always_held])

    def loose(self, grounded: np.ndarray) -> np.ndarray:
        """The cells of the regions that nothing holds, given each cell's grounded fraction."""
        return (self._anchors(grounded) < self._needed).any(axis=0)[self._numbers]

    def remaining(self, thickness: np.ndarray) -> np.ndarray:
        """The cells of the regions that have not calved, and so have some thickness left."""
        return (self._counts(thickness > 0) > 0)[self._numbers]
