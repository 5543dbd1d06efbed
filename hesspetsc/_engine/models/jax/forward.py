"""A JaxProblem's forward solve: BFGS on the latest factor of K, or else Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.hessian.newton import solve_newton
from hesspetsc._engine.hessian.quasi_newton import solve_quasi_newton
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.linalg.cholesky.factor import NOT_DEFINITE
from hesspetsc._engine.linalg.cholesky.preconditioner import LatestFactor
from hesspetsc._engine.linalg.factorisation import make_own_factor
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.models.jax.finite import USUAL_CAUSES, require_finite
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.options import given_options


@dataclass(frozen=True)
class ForwardModel:
    """The equations G(u) = 0 at one control. A state is this rank's part, as a flat array.

    `fill_jacobian` writes K into a matrix from `new_matrix`. `first_guess` may improve on the
    state that the very first solve starts from, or return None.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    new_matrix: Callable[[], PETSc.Mat]
    fill_jacobian: Callable[[PETSc.Mat, np.ndarray], object]
    first_guess: Callable[[], np.ndarray | None]


class ForwardSolver:
    """Solves a sequence of nearby models. All is collective.

    `cold_state` is the first initial guess. The residual there scales each solve's tolerance, so a
    warm start is held to the accuracy of a cold one, however the data's size has changed.
    """

    def __init__(self, patch: Patch, convex: bool, options_prefix: str) -> None:
        self._patch, self._convex, self._prefix = patch, convex, options_prefix
        self.latest = LatestFactor()
        self.cold_state: np.ndarray | None = None

    def solve(self, model: ForwardModel, state: PETSc.Vec) -> int:
        """Solve from `state`, which changes only on success. Return the number of steps."""
        start = state.array_r.copy()
        if self.cold_state is None and not self._is_tuned():
            try:
                if (guess := model.first_guess()) is not None:
                    self.cold_state = start
                    self._factorise(model, guess)
                    return self._solve_from(model, guess, state)
            except NotConverged:
                self.latest.factor = None
        return self._solve_from(model, start, state)

    def _is_tuned(self) -> bool:
        """Return whether PETSc options concern the forward solve, which SNES then does alone."""
        return bool(given_options(self._prefix, "snes_", "ksp_", "pc_"))

    def _factorise(self, model: ForwardModel, state: np.ndarray) -> None:
        """Make K at this state the latest factor, if the package's own Cholesky is its solver."""
        matrix = model.new_matrix()
        try:
            model.fill_jacobian(matrix, state)
            make_own_factor(matrix, self._prefix)
        finally:
            matrix.destroy()

    def _solve_from(self, model: ForwardModel, guess: np.ndarray, state: PETSc.Vec) -> int:
        """Write the solution into `state`, and return the number of steps."""
        force, steps, converged = model.residual(guess), 0, False
        scale = self._force_scale(model, guess, force)
        if self.latest.factor is not None and not self._is_tuned():
            guess, steps, converged = solve_quasi_newton(
                self._patch.comm, guess, force, model.residual, self.latest.factor.solve, scale
            )
        if not converged:
            iterate = as_vec(guess, state)
            steps += self._solve_newton(model, iterate, scale)
            guess = iterate.array_r.copy()
            iterate.destroy()
        state.array[:] = guess
        return steps

    def _solve_newton(self, model: ForwardModel, iterate: PETSc.Vec, scale: float) -> int:
        """Solve for `iterate` in place by Newton's method, and return the number of steps."""
        matrix = model.new_matrix()

        def residual(state: PETSc.Vec, force: PETSc.Vec) -> None:
            force.array[:] = model.residual(state.array_r)

        def jacobian(state: PETSc.Vec) -> None:
            model.fill_jacobian(matrix, state.array_r)

        try:
            return solve_newton(
                iterate, residual, jacobian, matrix, self._convex, scale, self._prefix
            )
        except NotConverged as error:
            error.partial, self.latest.factor = iterate, None
            if str(error) == NOT_DEFINITE:
                error.args = (f"The forward solve failed: {error} Look for an extreme control.",)
            raise
        finally:
            matrix.destroy()

    def _force_scale(self, model: ForwardModel, guess: np.ndarray, force: np.ndarray) -> float:
        """Return the residual's norm at the cold state. `force` is the residual at `guess`."""
        patch = self._patch
        require_finite(patch, "The residual", [force.reshape(*patch.shape, -1)])
        warm = norms(patch.comm, force[np.newaxis])[0]
        if not np.isfinite(warm):
            raise NotConverged(f"The residual's norm overflows. {USUAL_CAUSES}")
        if self.cold_state is None:
            self.cold_state = guess
            return warm
        cold = norms(patch.comm, model.residual(self.cold_state)[np.newaxis])[0]
        return (cold or np.finfo(float).eps * warm) if np.isfinite(cold) else warm
