"""The driver of the forward solve: BFGS on the latest factor of K, or else Newton's method."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import as_vec, summed
from hesspetsc._engine.linalg.cholesky.factor import NOT_DEFINITE
from hesspetsc._engine.linalg.cholesky.preconditioner import LatestFactor
from hesspetsc._engine.linalg.factorisation import make_own_factor
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.models.forward.equations import (
    STEP_TOLERANCE,
    WORST_ROUNDING,
    Corrections,
    ForwardEquations,
    Solve,
)
from hesspetsc._engine.models.forward.newton import Newton
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.options import given_options

_MOST_REFINEMENTS = 6
# A field counts as of one sign if it undershoots zero by less than this share of its size.
_UNDERSHOOT = 0.05
# BFGS converges linearly, so it goes on to steps as small as the error that Newton's method leaves.
_STEP_TOLERANCE = STEP_TOLERANCE / 100
# A short step says nothing where the old factor is too stiff, so the residual must be small too.
_RESIDUAL_TOLERANCE = 1e-9
# Unless each step is about half the last, a new factor is cheaper. The first few may be longer.
_SLOWEST_RATE, _GRACE = 0.55, 3
_MOST_STEPS = 40


class ForwardSolver:
    """Solves a sequence of nearby equations, for states laid out as `layout`. All is collective.

    A solve has converged when each field's Newton correction is small beside that field. The
    residual at `cold_state`, the first initial guess, says when that is worth testing, so that a
    warm start is treated as a cold one is. `steps` counts the steps of the solves that converged.
    """

    def __init__(self, layout: PETSc.Vec, options_prefix: str) -> None:
        self._layout, self._comm, self._prefix = layout, mpi_comm(layout), options_prefix
        self.latest, self.steps = LatestFactor(), 0
        self.cold_state: np.ndarray | None = None

    def solve(self, equations: ForwardEquations, start: np.ndarray) -> np.ndarray:
        """Return the solution, or raise NotConverged with the last iterate as its `partial`."""
        if equations.solve_linear is not None:
            return self._solve_linear(equations, start, equations.solve_linear)
        if self.cold_state is None and not self._is_tuned():
            try:
                if (guess := equations.first_guess()) is not None:
                    self.cold_state = start
                    self._factorise(equations, guess)
                    return self._solve_from(equations, guess)
            except NotConverged:
                self.latest.factor = None
        return self._keeping_signs(equations, start, self._solve_from(equations, start))

    def _keeping_signs(
        self, equations: ForwardEquations, start: np.ndarray, root: np.ndarray
    ) -> np.ndarray:
        """Return this root, or another that better keeps the sign of each field that had one.

        Newton's method can jump a pole, as that of c / (K + c), to a negative concentration.
        """

        def extents(state: np.ndarray) -> np.ndarray:
            """Return how far each field goes above zero, and below."""
            parts = (state[field] for field in equations.fields)
            own = [(part.max(initial=0.0), -part.min(initial=0.0)) for part in parts]
            return np.max(self._comm.allgather(own), axis=0)

        before, after = extents(start), extents(root)
        sizes = before.max(axis=1, keepdims=True)
        crossed = (before < _UNDERSHOOT * sizes) & (after > 2 * before + WORST_ROUNDING * sizes)
        if not crossed.any():
            return root
        guess = root.copy()
        for index, is_below in np.argwhere(crossed):
            field, limit = equations.fields[index], np.maximum if is_below else np.minimum
            guess[field] = np.where(root[field] == start[field], root[field], limit(root[field], 0))
        with suppress(NotConverged):
            other = self._solve_from(equations, guess)
            if (extents(other)[crossed] < after[crossed] / 2).all():
                return other
        return root

    def _is_tuned(self) -> bool:
        """Return whether PETSc options concern the forward solve, which SNES then does alone."""
        return bool(given_options(self._prefix, "snes_", "ksp_", "pc_"))

    def _factorise(self, equations: ForwardEquations, state: np.ndarray) -> None:
        """Make K at this state the latest factor, if the package's own Cholesky is its solver."""
        matrix = equations.new_matrix()
        try:
            equations.fill_jacobian(matrix, state)
            make_own_factor(matrix, self._prefix)
        finally:
            matrix.destroy()

    def _solve_from(self, equations: ForwardEquations, guess: np.ndarray) -> np.ndarray:
        """Return the solution, by BFGS for as long as that goes fast, and then by Newton."""
        force, steps, converged = self._finite_residual(equations, guess), 0, False
        scale, state = self._force_scale(equations, guess, force), guess
        corrections, latest = Corrections(self._comm, equations, guess), self.latest

        def precondition(force: np.ndarray) -> np.ndarray:
            assert latest.factor is not None
            return latest.factor.solve(force[np.newaxis])[0]

        if latest.factor is not None and not self._is_tuned():
            state, steps, converged = _solve_by_bfgs(corrections, guess, force, precondition, scale)
        if not converged:
            iterate = as_vec(state, self._layout)
            try:
                with Newton(corrections, iterate, scale, self._prefix) as newton:
                    steps, state = steps + newton.solve(), iterate.array_r.copy()
            except NotConverged as error:
                error.partial, latest.factor = iterate, None
                if str(error) == NOT_DEFINITE:
                    error.args = (
                        f"The forward solve failed: {error} Look for an extreme control.",
                    )
                raise
            iterate.destroy()
        self.steps += steps
        return state

    def _solve_linear(
        self, equations: ForwardEquations, state: np.ndarray, solve: Solve
    ) -> np.ndarray:
        """Return the solution of linear equations, by one step and iterative refinement."""
        corrections = Corrections(self._comm, equations, state)
        for count in range(_MOST_REFINEMENTS):
            step = solve(self._finite_residual(equations, state))
            state = state - step
            if corrections.is_negligible(step, state, solve):
                self.steps += min(count, 1)
                return state
        raise NotConverged(
            "The forward solve does not settle under iterative refinement. The residual's Jacobian "
            "may be nearly singular."
        )

    def _finite_residual(self, equations: ForwardEquations, state: np.ndarray) -> np.ndarray:
        force = equations.residual(state)
        if not np.isfinite(norms(self._comm, np.array([force, state]))).all():
            equations.require_finite(force)
            raise NotConverged(
                "The residual or the state holds NaN or infinity, or its norm overflows. Check the "
                "control, the model's data and the state's initial guess."
            )
        return force

    def _force_scale(
        self, equations: ForwardEquations, guess: np.ndarray, force: np.ndarray
    ) -> float:
        """Return the residual's norm at the cold state. `force` is the residual at `guess`."""
        warm = norms(self._comm, force[np.newaxis])[0]
        if self.cold_state is None:
            self.cold_state = guess
            return warm
        cold = norms(self._comm, equations.residual(self.cold_state)[np.newaxis])[0]
        return (cold or np.finfo(float).eps * warm) if np.isfinite(cold) else warm


def _solve_by_bfgs(
    corrections: Corrections, state: np.ndarray, force: np.ndarray, solve: Solve, scale: float
) -> tuple[np.ndarray, int, bool]:
    """Lower a convex energy, whose gradient is the residual, for as long as that goes fast.

    Collective. `force` is the residual at `state`, and `scale` its norm at a cold start. It returns
    this rank's part of the last iterate, the number of steps, and whether they converged.
    """
    comm, residual = corrections.comm, corrections.equations.residual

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
