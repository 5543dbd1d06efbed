"""Newton's method by SNES, with a line search for convex energies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.factorisation import own_factor, package_options, set_solver_defaults
from hesspetsc._engine.linalg.solver import reason_name
from hesspetsc._engine.models.forward.equations import STEP_TOLERANCE, ForwardEquations
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.options import default_options, is_set, refused_options

_RESIDUAL_TOLERANCE = 1e-12
_ZERO = 1e-300  # SNES needs a residual strictly below its tolerance.
# While a step cuts the residual to this fraction, the same Jacobian serves for the next.
_REUSE_BELOW = 4e-3
_STALLED_ABOVE = 1e-3
_ROUNDING = 1e-13


def _minimising_step_length(slope: Callable[[float], float], initial: float) -> float:
    """Return a step length at which a convex energy's slope along the step is about zero.

    Slopes come from the residual. The energy itself would drown in rounding near the solution.
    """
    low, high = (0.0, initial), None
    length = 1.0
    for _ in range(30):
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


class Newton(Destroyable):
    """A SNES that solves for the vector `state`, in place. All is collective."""

    def __init__(self, equations: ForwardEquations, state: PETSc.Vec, options_prefix: str) -> None:
        self._equations, self._state, self._prefix = equations, state, options_prefix
        self._snes, self._matrix = PETSc.SNES().create(state.getComm()), equations.new_matrix()
        self._force, self._trial, self._work = (state.duplicate() for _ in range(3))
        # The residual's norm at each step, and whether K is near enough for one correction.
        self._norms: list[float] = []
        self._has_recent_jacobian = False

    def solve(self, scale: float) -> int:
        """Lower the residual far below its norm `scale`, and return the number of steps."""
        snes, prefix = self._snes, self._prefix
        self._set_up(scale)
        with self._solving():
            snes.solve(None, self._state)
        if snes.getConvergedReason() < 0 or self._has_stalled(scale):
            raise NotConverged(
                f"The forward solve stopped with {reason_name(snes)} after "
                f"{snes.getIterationNumber()} Newton steps, at a residual of "
                f"{snes.getFunctionNorm():.1e}. Watch it with -{prefix}snes_monitor, raise "
                f"-{prefix}snes_max_it, or check that the model has a solution."
            )
        return snes.getIterationNumber()

    def solve_linearised(self, force: np.ndarray) -> np.ndarray:
        """Return the correction for this residual at `state`, and move `state` by it.

        The first correction after `solve` costs no new factorisation.
        """
        ksp, self._force.array[:] = self._snes.getKSP(), force
        if self._force.norm() == 0:
            return force
        with self._solving():
            if not self._has_recent_jacobian:
                self._update_jacobian(self._state)
                ksp.setOperators(self._matrix)
            ksp.solve(self._force, self._work)
        if ksp.getConvergedReason() < 0:
            raise NotConverged(
                f"The forward solve's linear solver stopped with {reason_name(ksp)}. Check that "
                f"the residual's Jacobian is not singular, and the options -{self._prefix}ksp_*."
            )
        self._has_recent_jacobian = False
        self._state.axpy(-1.0, self._work)
        return self._work.array_r.copy()

    def _set_up(self, scale: float) -> None:
        snes, prefix, convex = self._snes, self._prefix, self._equations.convex
        snes.setOptionsPrefix(prefix or None)
        snes.setFunction(lambda _, state, force: self._residual(state, force), self._force)
        snes.setJacobian(self._lag_or_update_jacobian, self._matrix)
        small = _ZERO if is_set(prefix, "snes_rtol") else max(_RESIDUAL_TOLERANCE * scale, _ZERO)
        snes.setTolerances(0.0, small, STEP_TOLERANCE, max_it=100)
        set_solver_defaults(snes.getKSP(), self._matrix, convex)
        # petsc4py 3.18 has no line-search objects.
        defaults = low_memory.tuning(snes.getKSP()) | {"snes_divergence_tolerance": 1e30}
        if PETSc.Sys.getVersion() < (3, 24):  # Its limit on a step's length is absolute.
            defaults["snes_linesearch_maxstep"] = 1e300
        if convex and not is_set(prefix, "snes_linesearch_type"):
            defaults["snes_linesearch_type"] = "basic"
            snes.setLineSearchPreCheck(self._search_line)
        with refused_options(prefix, "snes_", "ksp_", "pc_"), default_options(prefix, defaults):
            snes.setFromOptions()

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """Set the options that a factorisation reads, and keep the ranks together on an error."""
        tuning = package_options(self._state.getSize()) | low_memory.tuning(self._snes.getKSP())
        with (
            fail_together(mpi_comm(self._state)),
            refused_options(self._prefix, "snes_", "ksp_", "pc_"),
            default_options(self._prefix, tuning),
        ):
            yield

    def _residual(self, state: PETSc.Vec, force: PETSc.Vec) -> None:
        force.array[:] = self._equations.residual(state.array_r)

    def _search_line(self, state: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Scale a step to the energy's minimum along it."""

        def slope(length: float) -> float:
            self._trial.waxpy(-length, step, state)
            self._residual(self._trial, self._work)
            return -self._work.dot(step)

        if step.norm() > STEP_TOLERANCE * state.norm():
            step.scale(_minimising_step_length(slope, -self._force.dot(step)))
        return True

    def _lag_or_update_jacobian(self, _snes: PETSc.SNES, state: PETSc.Vec, *_: PETSc.Mat) -> None:
        """Reassemble the Jacobian, or lag it and its factorisation while convergence is fast."""
        (norms := self._norms).append(self._force.norm())
        if len(norms) < 2 or not self._equations.convex or norms[-1] > _REUSE_BELOW * norms[-2]:
            self._update_jacobian(state)
        self._has_recent_jacobian = True

    def _update_jacobian(self, state: PETSc.Vec) -> None:
        if (outdated := own_factor(self._snes.getKSP())) is not None:
            outdated.release()  # Making the Jacobian takes much memory too.
        self._equations.fill_jacobian(self._matrix, state.array_r)

    def _has_stalled(self, scale: float) -> bool:
        """Return whether a short step left a large residual, as a faulty linear solver's does."""
        residual = self._snes.getFunctionNorm()
        return (
            reason_name(self._snes) == "CONVERGED_SNORM_RELATIVE"
            and not is_set(self._prefix, "snes_stol")
            and residual > _STALLED_ABOVE * max(scale, *self._norms)
            and residual
            > _ROUNDING * self._matrix.norm(PETSc.NormType.INFINITY) * self._state.norm()
        )

    def destroy(self) -> None:
        for each in (self._snes, self._matrix, self._force, self._trial, self._work):
            each.destroy()
