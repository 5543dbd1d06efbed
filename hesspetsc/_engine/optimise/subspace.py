"""The cost's quadratic model on a few directions, and its minimum within a trust region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.linalg.blocks import BlockMap, summed
from hesspetsc._engine.optimise.newton_step import orthonormal
from hesspetsc._engine.priors.lanczos import norm
from hesspetsc._engine.runtime.libraries import MPI

# An improvement that would add less than this share to the predicted reduction is not sought.
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Step:
    """A trust-region step: (H + damping I) change = -gradient + residual."""

    change: np.ndarray
    residual: np.ndarray
    length: float
    damping: float
    predicted_reduction: float


class Subspace:
    """The cost's quadratic model on a growing orthonormal basis. All is collective.

    `gradient` and `multiply` are the gradient and the Hessian in whitened variables.
    """

    def __init__(self, comm: MPI.Comm, multiply: BlockMap, gradient: np.ndarray) -> None:
        self._comm, self._multiply, self.gradient = comm, multiply, gradient
        self._basis = self._images = np.empty((0, len(gradient)))
        self._projection, self._slopes = np.empty((0, 0)), np.empty(0)

    def add(self, *directions: np.ndarray) -> bool:
        """Add directions to the basis, and return whether any was independent of it."""
        known, floors = len(self._basis), [1e-10 * norm(self._comm, each) for each in directions]
        self._basis = orthonormal(self._comm, np.vstack([self._basis, *directions]), floors, known)
        new = self._basis[known:]
        if len(new):
            self._images = np.vstack([self._images, images := self._multiply(new)])
            self._slopes = np.append(self._slopes, summed(self._comm, new @ self.gradient))
            self._projection = np.pad(self._projection, (0, len(new)))
            self._projection[known:] = rows = summed(self._comm, images @ self._basis.T)
            self._projection[:known, known:] = rows[:, :known].T
        return len(new) > 0

    def minimum(self, radius: float) -> Step:
        """Return the step to the model's minimum in the subspace, within `radius`."""
        if not len(self._basis):
            return Step(0 * self.gradient, self.gradient, 0.0, 0.0, 0.0)
        projection, slopes = self._projection, self._slopes
        weights, damping = self._comm.bcast(
            trust_region_minimum((projection + projection.T) / 2, slopes, radius)
        )
        change = weights @ self._basis
        residual = self.gradient + weights @ self._images + damping * change
        reduction = self._comm.bcast(-weights @ (slopes + projection @ weights / 2))
        return Step(change, residual, norm(self._comm, change), damping, float(reduction))

    def improve(
        self, precondition: BlockMap, radius: float, most: int, scale: float = np.inf
    ) -> tuple[Step, bool]:
        """Add up to `most` preconditioned residuals. Return the step, and whether it settled.

        It has when its predicted reduction grows little, relative to the lesser of that and
        `scale`.
        """
        step = self.minimum(radius)
        for _ in range(most):
            direction = precondition(step.residual[np.newaxis])[0]
            left = self._comm.allreduce(float(direction @ step.residual)) / 2
            if not self.add(direction):
                return step, True
            before, step = step.predicted_reduction, self.minimum(radius)
            if max(left, step.predicted_reduction - before) <= _SETTLED * min(
                step.predicted_reduction, scale
            ):
                return step, True
        return step, False


def trust_region_minimum(
    hessian: np.ndarray, gradient: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """Return the x with |x| <= radius that minimises g . x + x . H x / 2, and its damping."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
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
