"""The trust-region subproblem: the cost's quadratic model, minimised on a growing subspace."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.options import Default
from hesspetsc._engine.runtime.libraries import MPI

MOST_VECTORS, _FEWEST_VECTORS, _BASIS_BYTES = 800, 60, 2**30
# With a preconditioner, an iteration must add this share to the predicted reduction to be wanted.
_SETTLED = 0.02
# The prior alone gives a curvature of 1. With no trust region, less than this is not believed.
_LEAST_CURVATURE = 0.25
# A direction is dropped if no more than this share of it lies outside the subspace.
_INDEPENDENT = 1e-10
# A Ritz value must be below this to count as negative, and not as rounding.
_NEGATIVE = -1e-6


@dataclass(frozen=True)
class Tolerance:
    """The `reduction` that is not worth a step, and the `share` of a step's that CG may miss."""

    reduction: float = Default.TOLERANCE
    share: float = 0.1


@dataclass(frozen=True, eq=False)
class Step:
    """A step in the whitened variables, where (H + damping I) change is about -gradient."""

    change: np.ndarray
    predicted_reduction: float
    length: float = np.inf
    damping: float = 0.0


class Subspace:
    """The quadratic model with this whitened `gradient` and Hessian `multiply`. All is collective.

    This is CG with its basis kept orthogonal, without which it finds the few stiff directions again
    and again. With a preconditioner the basis grows by the preconditioned residual. With none it
    grows by block Lanczos from the directions last added, which should include the gradient, until
    the predicted reduction levels off to the share of `tolerance`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        multiply: BlockMap,
        gradient: np.ndarray,
        precondition: BlockMap | None = None,
        tolerance: Tolerance | None = None,
    ) -> None:
        self._comm, self._multiply, self.gradient = comm, multiply, gradient
        self._precondition, self._tolerance = precondition, tolerance or Tolerance()
        self._storage = self._basis = self._images = np.empty((0, len(gradient)))
        self._projection, self._slopes = np.empty((0, 0)), np.empty(0)

    def add(self, *directions: np.ndarray) -> int:
        """Add directions to the basis, and return how many were independent of it."""
        new = self._orthonormal(np.array(directions)) if directions else self._basis[:0]
        if not len(new):
            return 0
        known, count = len(self._basis), len(self._basis) + len(new)
        if count > len(self._storage):
            self._storage = np.empty((2 * count, len(self.gradient)))
            self._storage[:known] = self._basis
        self._storage[known:count] = new
        self._basis, images = self._storage[:count], self._multiply(new)
        # Only the residual needs the earlier images, and Lanczos does without it.
        self._images = np.vstack([self._images, images]) if self._precondition else images
        self._slopes = np.append(self._slopes, summed(self._comm, new @ self.gradient))
        self._projection = np.pad(self._projection, (0, len(new)))
        self._projection[known:] = rows = summed(self._comm, images @ self._basis.T)
        self._projection[:known, known:] = rows[:, :known].T
        return len(new)

    def _orthonormal(self, block: Block) -> Block:
        """Orthonormalise a block against the basis, in a second pass too if much cancels."""
        comm, basis, sizes = self._comm, self._basis, norms(self._comm, block)
        block = block[sizes > 0] / sizes[sizes > 0, np.newaxis]
        for _ in range(2):
            block -= summed(comm, block @ basis.T) @ basis
            kept, smallest = 0, 1.0
            for vector in block:
                for _ in range(2 if kept else 0):
                    vector = vector - summed(comm, block[:kept] @ vector) @ block[:kept]
                if (size := norms(comm, vector[np.newaxis])[0]) > _INDEPENDENT:
                    block[kept], kept, smallest = vector / size, kept + 1, min(smallest, size)
            block = block[:kept]
            if smallest > 0.5:
                break
        return block

    def _weights(self, radius: float) -> tuple[np.ndarray, float, float]:
        """Return the best step's coordinates in the basis, its damping and predicted reduction."""
        if not len(self._basis):
            return self._slopes, 0.0, 0.0
        hessian = (self._projection + self._projection.T) / 2
        weights, damping = trust_region_minimum(hessian, self._slopes, radius)
        reduction = float(weights @ (damping * weights - self._slopes)) / 2
        return self._comm.bcast((weights, damping, reduction))

    def minimum(self, radius: float) -> Step:
        """Return the step to the model's minimum in the subspace, within `radius`."""
        weights, damping, reduction = self._weights(radius)
        return Step(weights @ self._basis, reduction, float(np.linalg.norm(weights)), damping)

    def improve(
        self, radius: float, most: int, scale: float = np.inf, enough: float = np.inf
    ) -> tuple[Step, bool]:
        """Add about `most` directions at most. Return the step, and whether it has settled.

        It has when its predicted reduction passes `enough`, or grows little. With a preconditioner
        that is relative to the lesser of itself and `scale`.
        """
        if self._precondition is None:
            most = min(most, self._vectors_that_fit())
        weights, damping, reduction = self._weights(radius)
        reductions, end, settled = [0.0, reduction], len(self._basis) + most, reduction >= enough
        while not settled and len(self._basis) < end:
            directions, remaining = self._next_directions(weights, damping)
            is_exhausted = not self.add(*directions)
            weights, damping, reduction = self._weights(radius)
            reductions.append(reduction)
            settled = (
                is_exhausted
                or reduction >= enough
                or self._has_levelled_off(reductions, remaining, scale)
            )
        return self.minimum(radius), settled

    def _vectors_that_fit(self) -> int:
        rows = self._comm.allreduce(len(self.gradient), op=MPI.MAX)
        return max(_BASIS_BYTES // (8 * rows), _FEWEST_VECTORS)

    def lowest_pair(self, start: np.ndarray, most: int) -> tuple[float, np.ndarray]:
        """Return the first negative Ritz pair within `most` steps of Lanczos, or else zeros."""
        directions, most = start[np.newaxis], min(most, self._vectors_that_fit())
        while len(self._basis) < most and self.add(*directions):
            values, vectors = np.linalg.eigh((self._projection + self._projection.T) / 2)
            lowest, weights = self._comm.bcast((float(values[0]), vectors[:, 0]))
            if lowest < _NEGATIVE:
                return lowest, weights @ self._basis
            directions = self._next_directions(weights, 0.0)[0]
        return 0.0, np.zeros_like(start)

    def _next_directions(self, weights: np.ndarray, damping: float) -> tuple[Block, float]:
        """Return the directions to add, and an estimate of the reduction that is still missing."""
        if self._precondition is None:
            # In exact arithmetic, a Lanczos block's image lies in three blocks only.
            newest = len(self._images)
            recent = self._projection[len(self._basis) - newest :, -3 * newest :]
            return self._images - recent @ self._basis[-3 * newest :], np.inf
        residual = self.gradient + weights @ self._images + damping * weights @ self._basis
        direction = self._precondition(residual[np.newaxis])
        return direction, self._comm.allreduce(float(direction[0] @ residual)) / 2

    def _has_levelled_off(self, reductions: list[float], remaining: float, scale: float) -> bool:
        """Return whether more iterations would add little to the last of these reductions."""
        latest = reductions[-1]
        if self._precondition is not None:
            return max(remaining, latest - reductions[-2]) <= _SETTLED * min(latest, scale)
        # Stiff directions dominate the plain residual, so it is no guide. A small reduction decides
        # the inversion's convergence, so it is watched for more iterations.
        window = max(15 if latest < 10 * self._tolerance.reduction else 4, len(reductions) // 4)
        gain = abs(latest - reductions[-window - 1 :][0])
        return gain <= self._tolerance.share * latest


def newton_step(
    comm: MPI.Comm, multiply: BlockMap, gradient: np.ndarray, tolerance: Tolerance, enough: float
) -> Step:
    """Return the full Newton step, or one whose predicted reduction is `enough`. Collective."""
    model = Subspace(comm, multiply, gradient, tolerance=tolerance)
    model.add(gradient)
    return model.improve(np.inf, MOST_VECTORS, enough=enough)[0]


def trust_region_minimum(
    hessian: np.ndarray, gradient: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """Return the x with |x| <= radius that minimises g . x + x . H x / 2, and its damping.

    With an infinite radius, eigenvalues count by their absolute value, so that x is downhill.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    if radius == np.inf:
        return -axes @ (slopes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)), 0.0
    if curvatures[0] > 0 and np.linalg.norm(slopes / curvatures) <= radius:
        return -axes @ (slopes / curvatures), 0.0
    least = max(-curvatures[0], 0.0)
    # With no gradient along the lowest axis, as on a saddle, either way down will do.
    slopes[0] = np.copysign(max(abs(slopes[0]), 1e-12 * radius * max(least, 1.0)), slopes[0])
    low, high = 1e-100, np.linalg.norm(slopes) / radius
    for _ in range(60):
        middle = np.sqrt(low * high)
        is_long = np.linalg.norm(slopes / (curvatures + least + middle)) > radius
        low, high = (middle, high) if is_long else (low, middle)
    return -axes @ (slopes / (curvatures + least + high)), float(least + high)
