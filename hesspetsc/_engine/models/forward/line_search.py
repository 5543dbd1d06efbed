"""The length of a Newton step, by rules that the scaling of the equations does not change."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.models.forward.corrections import (
    STEP_TOLERANCE,
    WORST_ROUNDING,
    Corrections,
    Solve,
)
from hesspetsc._engine.models.forward.equations import ForwardEquations
from hesspetsc._engine.runtime.libraries import MPI

_MOST_TRIALS = 30


class LineSearch:
    """Finds the share of a correction `step` to subtract from `state`. All is collective."""

    def __init__(
        self, comm: MPI.Comm, equations: ForwardEquations, corrections: Corrections
    ) -> None:
        self._comm, self._equations, self._corrections = comm, equations, corrections

    def by_energy(self, state: np.ndarray, step: np.ndarray, force: np.ndarray) -> float:
        """Return the length to the minimum of a convex energy, whose gradient here is `force`."""
        corrections, moving = self._corrections, np.zeros_like(step)
        # A large field that has converged adds only its rounding errors to the slope.
        is_moving = corrections.norms(step) > STEP_TOLERANCE * corrections.sizes(state)
        for index in np.flatnonzero(is_moving):
            field = self._equations.fields[index]
            moving[field] = step[field]

        def slope(length: float) -> float:
            return -self._comm.allreduce(self._equations.residual(state - length * step) @ moving)

        initial = -self._comm.allreduce(force @ moving)
        return _minimising_length(slope, initial) if initial < 0 else 1.0

    def by_monotonicity(self, state: np.ndarray, step: np.ndarray, solve: Solve) -> float:
        """Return a length after which the correction by the same K is shorter, or else zero.

        This is Deuflhard's natural monotonicity test, with each field relative to its size.
        """
        corrections = self._corrections
        sizes = np.maximum(corrections.sizes(state), corrections.sizes(state - step))
        if len(sizes) > 1:
            sizes += corrections.rounding(state, solve, step) / STEP_TOLERANCE

        def size(vector: np.ndarray) -> float:
            return float(np.linalg.norm(corrections.norms(vector)[sizes > 0] / sizes[sizes > 0]))

        first, length = size(step), 1.0
        if first <= WORST_ROUNDING:
            return length
        for _ in range(_MOST_TRIALS):
            force, best = self._equations.residual(state - length * step), 0.0
            if is_finite(self._comm, force * force):
                following = solve(force)
                if size(following) <= (1 - length / 4) * first:
                    return length
                # The best length if the departure from the linear model grows as its square.
                best = length**2 * first / (2 * size(following - (1 - length) * step))
            length = min(length / 2, max(length / 10, best))
        return 0.0


def _minimising_length(slope: Callable[[float], float], initial: float) -> float:
    """Return a step length at which a convex energy's slope along the step is about zero.

    Slopes come from the residual. The energy itself would drown in rounding near the solution.
    """
    low, high = (0.0, initial), None
    length = 1.0
    for _ in range(_MOST_TRIALS):
        value = slope(length)
        if abs(value) <= 0.1 * abs(initial):
            return length
        if value < 0:
            low = (length, value)
        else:
            high = (length, value)
        if high is None:
            length *= 2
        elif high[0] - low[0] < 0.02 * high[0]:
            break
        else:
            secant = low[1] / (low[1] - high[1]) if np.isfinite(high[1]) else 0.0
            length = low[0] + (high[0] - low[0]) * min(max(secant, 0.1), 0.9)
    return low[0] or length
