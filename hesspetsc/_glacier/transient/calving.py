"""Finding ice that has come afloat with nothing to hold it, on which the SSA is singular.

The ice keeps its first extent, so its connected regions never change, and one comes loose as a
whole. Regions do not act on each other, so the rest of the ice does not notice when one calves.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.physics.ssa_fields import fronts_and_walls

# A cell holds its region while more than this fraction of it is grounded. Were it zero, the speed
# would grow without bound as the last friction fades, and the time steps would never get there.
_LEAST_GROUNDED = 0.1
# Two cells keep a region from turning. It also needs one that holds it along x, and one along y.
_NEEDED_ANCHORS = np.array([[2], [1], [1]])


class Regions:
    """The connected regions of the ice. All is collective, and arrays cover the owned cells.

    `friction` is the coefficient that each cell has when it is grounded.
    """

    def __init__(self, case: Case, geometry: Geometry, friction: np.ndarray) -> None:
        subdomain = subdomain_of(case)
        numbers, self._count = subdomain.regions(geometry.ice)
        if case.periodic_x:  # Regions that meet across the boundary are one.
            ends = np.concatenate(subdomain.gather(numbers[:, [0, -1]]))
            meetings = coo_matrix((ends.all(axis=1), ends.T), (self._count + 1,) * 2)
            meetings.eliminate_zeros()
            numbers = csgraph.connected_components(meetings)[1][numbers]
        inner, self._comm = subdomain.inner, subdomain.comm or MPI.COMM_SELF
        self._numbers, grounded = numbers[inner], geometry.grounded[inner]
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
        own = np.bincount(self._numbers[cells & (self._numbers > 0)], minlength=self._count + 1)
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
