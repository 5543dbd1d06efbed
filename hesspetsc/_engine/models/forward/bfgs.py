"""A forward solve that makes no Jacobian: BFGS, preconditioned by an earlier one's factor."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.models.forward.corrections import STEP_TOLERANCE, Corrections, Solve
from hesspetsc._engine.runtime.libraries import MPI

# It converges linearly, so it goes on to steps as small as the error that Newton's method leaves.
_STEP_TOLERANCE = STEP_TOLERANCE / 100
# A short step says nothing where the old factor is too stiff, so the residual must be small too.
_RESIDUAL_TOLERANCE = 1e-9
# Unless each step is about half the last, a new factor is cheaper. The first few may be longer.
_SLOWEST_RATE, _GRACE = 0.55, 3
_MOST_STEPS = 40


def solve_by_bfgs(
    comm: MPI.Comm,
    state: np.ndarray,
    force: np.ndarray,
    residual: Callable[[np.ndarray], np.ndarray],
    solve: Solve,
    corrections: Corrections,
    scale: float,
) -> tuple[np.ndarray, int, bool]:
    """Lower a convex energy, whose gradient is the residual, for as long as that goes fast.

    Collective. `force` is the residual at `state`, and `scale` its norm at a cold start. It returns
    this rank's part of the last iterate, the number of steps, and whether they converged.
    """

    def dots(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return summed(comm, np.array([a @ b for a, b in pairs]))

    def inverse_jacobian(vector: np.ndarray) -> np.ndarray:
        """The two-loop recursion of L-BFGS."""
        weights = []
        for step, change, curvature in reversed(secants):
            weights.append(dots((step, vector))[0] / curvature)
            vector = vector - weights[-1] * change
        vector = solve(vector)
        for (step, change, curvature), weight in zip(secants, reversed(weights), strict=True):
            vector += (weight - dots((change, vector))[0] / curvature) * step
        return vector

    secants: list[tuple[np.ndarray, np.ndarray, float]] = []
    first = 0.0
    for count in range(_MOST_STEPS):
        step = -inverse_jacobian(force)
        length, imbalance = np.sqrt(dots((step, step), (force, force)))
        is_balanced = imbalance <= _RESIDUAL_TOLERANCE * scale
        if is_balanced and corrections.is_negligible(step, state, solve, _STEP_TOLERANCE):
            return state + step, count + 1, True
        first = first or length
        if not length <= first * _SLOWEST_RATE ** (count - _GRACE):
            break
        following = residual(state + step)
        before, after = dots((force, step), (following, step))
        if not before < after < np.inf:
            break
        if after > -before / 2:  # Well past the line's minimum: go back to it, by the secant.
            step *= before / (before - after)
            following = residual(state + step)
            before, after = dots((force, step), (following, step))
            if not before < after <= -before / 2:
                break
        secants.append((step, following - force, after - before))
        state, force = state + step, following
    return state, len(secants), False
