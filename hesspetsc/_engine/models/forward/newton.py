"""Newton's method by SNES, with the package's line searches and test of convergence.

The scaling of the equations changes none of them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.factorisation import own_factor, package_options, set_solver_defaults
from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.linalg.solver import is_singular_to_rounding, reason_name
from hesspetsc._engine.models.forward.equations import (
    STEP_TOLERANCE,
    WORST_ROUNDING,
    Corrections,
)
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.options import (
    default_options,
    given_options,
    is_set,
    refused_options,
)

_RESIDUAL_TOLERANCE = 1e-12
_ZERO = 1e-300  # SNES needs a residual strictly below its tolerance.
# While a step cuts the residual to this fraction, the same Jacobian serves for the next.
_REUSE_BELOW = 4e-3
_STALLED_ABOVE = 1e-3
_ROUNDING = 1e-13
_SINGULAR = (
    "The forward solve met a singular Jacobian. Pin any constant that the equations leave free, as "
    "an enclosed flow's pressure is, or else start from another state."
)
_MOST_TRIALS = 30


class Newton(Destroyable):
    """A SNES that solves for the vector `state`, in place. All is collective.

    `scale` is the residual's norm at a cold start. Options that set SNES's tolerances leave the
    stopping to it.
    """

    def __init__(
        self, corrections: Corrections, state: PETSc.Vec, scale: float, prefix: str
    ) -> None:
        self._corrections, self._equations = corrections, corrections.equations
        self._comm, self._state, self._prefix = corrections.comm, state, prefix
        self._snes = PETSc.SNES().create(state.getComm())
        self._matrix = self._equations.new_matrix()
        self._force, self._rhs, self._work = (state.duplicate() for _ in range(3))
        self._scale, self._norms = scale, list[float]()
        # The number of steps taken when K was last made, and when it last served for a step.
        self._made_at = self._used_at = -2
        self._last_correction: np.ndarray | None = None

    def solve(self) -> int:
        """Solve, and return the number of steps."""
        snes, prefix = self._snes, self._prefix
        self._set_up()
        has_own_test = not given_options(prefix, "snes_rtol", "snes_atol", "snes_stol")
        if has_own_test:
            snes.setConvergenceTest(self._test_convergence)
        tuning = package_options(self._state.getSize()) | low_memory.tuning(snes.getKSP())
        refusing = refused_options(prefix, "snes_", "ksp_", "pc_")
        with fail_together(self._comm), refusing, default_options(prefix, tuning):
            snes.solve(None, self._state)
            if snes.getConvergedReason() < 0 or self._has_stalled():
                raise self._failure(f"stopped with {reason_name(snes)}")
            if reason_name(snes) != "CONVERGED_FNORM_ABS" and self._is_singular():
                raise NotConverged(_SINGULAR)
            # Some types of SNES, such as ksponly, run no test.
            if has_own_test and self._last_correction is None and not self._is_solved():
                raise self._failure("is left unsolved by this type of SNES")
        if self._last_correction is not None:
            self._state.array[:] -= self._last_correction
        return snes.getIterationNumber()

    def _is_singular(self) -> bool:
        """Return whether a pivot of K is mere rounding, whose huge corrections pass any test."""
        ksp = self._snes.getKSP()
        if self._made_at < 0 or ksp.getType() != "preonly" or not self._matrix.isAssembled():
            return False
        return ksp.getConvergedReason() < 0 or is_singular_to_rounding(
            self._matrix, lambda block: self._solve_linearised(block[0])[np.newaxis]
        )

    def _failure(self, what: str) -> NotConverged:
        snes, prefix = self._snes, self._prefix
        if self._is_singular():
            return NotConverged(_SINGULAR)
        return NotConverged(
            f"The forward solve {what} after {snes.getIterationNumber()} Newton steps, at a "
            f"residual of {snes.getFunctionNorm():.1e}. Watch it with -{prefix}snes_monitor, raise "
            f"-{prefix}snes_max_it, or check that the model has a solution."
        )

    def _test_convergence(
        self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]
    ) -> int:
        """Return SNES's reason to stop. A small residual or step prompts the true test."""
        (size, step, residual), reasons = norms, PETSc.SNES.ConvergedReason
        is_balanced = residual <= _RESIDUAL_TOLERANCE * self._scale
        if (is_balanced or (steps and step <= WORST_ROUNDING * size)) and self._is_solved():
            return reasons.CONVERGED_FNORM_ABS if is_balanced else reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if steps >= snes.getTolerances()[3] else 0

    def _is_solved(self) -> bool:
        """Return whether the next correction is negligible, and keep it if so."""
        state = self._state.array_r
        step = self._equations.residual(state)
        if self._comm.allreduce(int(step.any())):
            if self._used_at < self._snes.getIterationNumber() - 1:  # The last step's K will do.
                self._update_jacobian(self._state)
                self._snes.getKSP().setOperators(self._matrix)
            step = self._solve_linearised(step)
        if self._corrections.is_negligible(step, state, self._solve_linearised):
            self._last_correction = step
        return self._last_correction is not None

    def _solve_linearised(self, force: np.ndarray) -> np.ndarray:
        """Return the correction for a residual, by the latest K."""
        ksp, self._rhs.array[:] = self._snes.getKSP(), force
        ksp.solve(self._rhs, self._work)
        if ksp.getConvergedReason() < 0:
            raise NotConverged(
                f"The forward solve's linear solver stopped with {reason_name(ksp)}. Check that "
                f"the residual's Jacobian is not singular, and the options -{self._prefix}ksp_*."
            )
        return self._work.array_r.copy()

    def _set_up(self) -> None:
        snes, prefix = self._snes, self._prefix
        snes.setOptionsPrefix(prefix or None)
        snes.setFunction(self._residual, self._force)
        snes.setJacobian(self._lag_or_update_jacobian, self._matrix)
        small = 0.0 if is_set(prefix, "snes_rtol") else _RESIDUAL_TOLERANCE * self._scale
        snes.setTolerances(0.0, max(small, _ZERO), STEP_TOLERANCE, max_it=100)
        set_solver_defaults(snes.getKSP(), self._matrix, self._equations.convex)
        # petsc4py 3.18 has no line-search objects.
        defaults = low_memory.tuning(snes.getKSP()) | {"snes_divergence_tolerance": 1e30}
        if PETSc.Sys.getVersion() < (3, 24):  # Its limit on a step's length is absolute.
            defaults["snes_linesearch_maxstep"] = 1e300
        is_newton = PETSc.Options(prefix).getString("snes_type", "newtonls") == "newtonls"
        if is_newton and not is_set(prefix, "snes_linesearch_type"):
            defaults["snes_linesearch_type"] = "basic"
            snes.setLineSearchPreCheck(self._search_line)
        with refused_options(prefix, "snes_", "ksp_", "pc_"), default_options(prefix, defaults):
            snes.setFromOptions()

    def _residual(self, _snes: PETSc.SNES, state: PETSc.Vec, force: PETSc.Vec) -> None:
        force.array[:] = self._equations.residual(state.array_r)

    def _search_line(self, state: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Scale a step to the length that the line search finds."""
        search = self._length_by_energy if self._equations.convex else self._length_by_monotonicity
        if not (length := search(state.array_r, step.array_r)):
            raise self._failure("finds no step towards a solution")
        step.scale(length)
        return True

    def _length_by_energy(self, state: np.ndarray, step: np.ndarray) -> float:
        """Return the length to the minimum of a convex energy, whose gradient is the residual."""
        corrections, moving = self._corrections, np.zeros_like(step)
        # A large field that has converged adds only its rounding errors to the slope.
        is_moving = corrections.norms(step) > STEP_TOLERANCE * corrections.sizes(state)
        for index in np.flatnonzero(is_moving):
            field = self._equations.fields[index]
            moving[field] = step[field]

        def slope(length: float) -> float:
            return -self._comm.allreduce(self._equations.residual(state - length * step) @ moving)

        initial = -self._comm.allreduce(self._force.array_r @ moving)
        return _minimising_length(slope, initial) if initial < 0 else 1.0

    def _length_by_monotonicity(self, state: np.ndarray, step: np.ndarray) -> float:
        """Return a length after which the correction by the same K is shorter, or else zero.

        This is Deuflhard's natural monotonicity test, with each field relative to its size.
        """
        corrections, solve = self._corrections, self._solve_linearised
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

    def _lag_or_update_jacobian(self, snes: PETSc.SNES, state: PETSc.Vec, *_: PETSc.Mat) -> None:
        """Reassemble the Jacobian, or lag it and its factorisation while convergence is fast."""
        (norms := self._norms).append(self._force.norm())
        is_fast = len(norms) > 1 and norms[-1] < _REUSE_BELOW * norms[-2]
        self._used_at = snes.getIterationNumber()
        if self._made_at != self._used_at and not (self._equations.convex and is_fast):
            self._update_jacobian(state)

    def _update_jacobian(self, state: PETSc.Vec) -> None:
        if (outdated := own_factor(self._snes.getKSP())) is not None:
            outdated.release()  # Making the Jacobian takes much memory too.
        self._equations.fill_jacobian(self._matrix, state.array_r)
        self._made_at = self._snes.getIterationNumber()

    def _has_stalled(self) -> bool:
        """Return whether a short step left a large residual, as a faulty linear solver's does."""
        residual = self._snes.getFunctionNorm()
        return (
            reason_name(self._snes) == "CONVERGED_SNORM_RELATIVE"
            and not is_set(self._prefix, "snes_stol")
            and residual > _STALLED_ABOVE * max([self._scale, *self._norms])
            and residual
            > _ROUNDING * self._matrix.norm(PETSc.NormType.INFINITY) * self._state.norm()
        )

    def destroy(self) -> None:
        for each in (self._snes, self._matrix, self._force, self._rhs, self._work):
            each.destroy()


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
