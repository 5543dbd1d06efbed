"""The most probable control, by TAO."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._adjoint.linearisation import Problem
from hesspetsc._errors import NotConverged, counted
from hesspetsc._inference.newton_step import NewtonSolver
from hesspetsc._inference.objective import Objective
from hesspetsc._inference.prior import Prior
from hesspetsc._linalg.solver import reason_name
from hesspetsc._options import Default, check_options
from hesspetsc._runtime.collective import fail_together
from hesspetsc._runtime.libraries import PETSc, mpi_comm
from hesspetsc._runtime.options import default_options, is_set
from hesspetsc._runtime.profiling import logged

_ITERATION_LIMITS = {"newton": 100, "lbfgs": 1000}
# petsc4py 3.18 reaches neither the line search nor the methods' own settings from Python.
_DEFAULTS = {
    # It backs off from a step that has an infinite cost.
    "tao_ls_type": "armijo",
    # Where Gauss-Newton has half the true curvature, full steps would swing to and fro.
    "tao_ls_armijo_sigma": 0.2,
    "tao_nls_init_type": "constant",
    "tao_nls_pc_type": "none",
    "tao_ntr_init_type": "constant",
    "tao_ntr_pc_type": "none",
    "tao_ntl_init_type": "constant",
    "tao_ntl_pc_type": "none",
    "tao_lmvm_mat_lmvm_hist_size": 30,
    "tao_lmvm_mat_lmvm_scale_type": "scalar",
}


@dataclass(frozen=True, eq=False)
class Inversion:
    """The history of an inversion, with an entry for the start and for each step.

    `gradient_norm` is in the prior's covariance. `solves` counts the linear solves with K so
    far, and `seconds` the time.
    """

    cost: np.ndarray
    gradient_norm: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray


class _Progress:
    """TAO's convergence test, which sees every iterate, and so keeps the history too."""

    def __init__(
        self, objective: Objective, tolerance: float, monitor: Callable[[Inversion], object] | None
    ) -> None:
        self._objective, self._tolerance, self._monitor = objective, tolerance, monitor
        self._started = time.perf_counter()
        self._rows: list[tuple[float, float, int, float]] = []
        self._next_check = 0
        self.stopped = False
        self.exact_solver: NewtonSolver | None = None

    @property
    def history(self) -> Inversion:
        return Inversion(*map(np.array, zip(*self._rows, strict=True)))

    def is_converged(self) -> bool:
        return self._objective.promises_less_than(self._tolerance)

    def __call__(self, tao: PETSc.TAO) -> None:
        objective = self._objective
        cost, gradient_norm = objective.accept(tao.getSolution())
        step = len(self._rows)
        fall = self._rows[-1][0] - cost if step else np.inf
        self._rows.append(
            (cost, gradient_norm, objective.solves, time.perf_counter() - self._started)
        )
        wish = self._monitor is not None and bool(self._monitor(self.history))
        self.stopped = bool(mpi_comm(tao).allreduce(int(wish)))
        if self.exact_solver is not None:
            levelled = self.exact_solver.promise < self._tolerance
        elif levelled := fall < self._tolerance and step >= self._next_check and not self.stopped:
            # This check costs as much as a Newton step, so it waits until the cost levels off.
            self._next_check, levelled = step + 1 + step // 10, self.is_converged()
        gatol, grtol, gttol = tao.getTolerances()
        small = max(
            gatol, grtol * abs(cost), gttol * self._rows[0][1], np.sqrt(2 * self._tolerance)
        )
        if gradient_norm <= small or levelled:
            tao.setConvergedReason(tao.Reason.CONVERGED_USER)
        elif self.stopped:
            tao.setConvergedReason(tao.Reason.DIVERGED_USER)
        elif step >= tao.getMaximumIterations():
            tao.setConvergedReason(tao.Reason.DIVERGED_MAXITS)


def invert(
    problem: Problem,
    prior: Prior,
    *,
    hessian: str = Default.INVERSION_HESSIAN,
    method: str = Default.METHOD,
    gradient: str = Default.GRADIENT,
    hessian_scale: float = Default.HESSIAN_SCALE,
    tolerance: float = Default.TOLERANCE,
    max_step: float | None = Default.MAX_STEP,
    groups: int = 1,
    monitor: Callable[[Inversion], object] | None = None,
    options_prefix: str | None = None,
) -> Inversion:
    """Collective. Move `problem.control` from where it is to the minimum of J + |R m|^2 / 2.

    It has converged when a Newton step on the exact gradient promises less than `tolerance`. No
    entry changes by more than `max_step` in a step. `groups` is that of `hessian`. `monitor` gets
    the history after each step, and stops the run by returning true on any rank. The solver
    answers to `-<prefix>tao_*`. On NotConverged the control is the best one reached, and
    `partial` the history.
    """
    check_options({"hessian": hessian, "method": method, "gradient": gradient})
    check_options({"hessian_scale": hessian_scale, "tolerance": tolerance, "max_step": max_step})
    prior._require_layout(problem.control)
    prefix = getattr(problem, "options_prefix", "") if options_prefix is None else options_prefix
    with fail_together(mpi_comm(problem.control)), logged("Inference"):
        objective = Objective(problem, prior, hessian, gradient, hessian_scale, max_step, groups)
        progress = _Progress(objective, tolerance, monitor)
        tao = PETSc.TAO().create(problem.control.getComm())
        try:
            tao.setOptionsPrefix(prefix or None)
            tao.setType("nls" if method == "newton" else "lmvm")
            tao.setTolerances(0.0, 0.0, 0.0)
            tao.setMaximumIterations(_ITERATION_LIMITS[method])
            with default_options(prefix, _DEFAULTS):
                tao.setFromOptions()
                objective.attach(tao)
                tao.setConvergenceTest(progress)  # Now, since a change of type resets it.
                if tao.getType() == "nls" and not is_set(prefix, "tao_nls_ksp_type"):
                    solver = NewtonSolver(tolerance)
                    tao.getKSP().setType("python")
                    tao.getKSP().setPythonContext(solver)
                    if "sosa" not in (hessian, gradient) and hessian_scale == 1:
                        progress.exact_solver = solver
                tao.solve()
            objective.return_to_accepted()
            reason = reason_name(tao)
            stalled = tao.getConvergedReason() <= 0
            if stalled and (progress.stopped or not progress.is_converged()):
                raise NotConverged(_explain(reason, progress, prefix), progress.history)
            return progress.history
        finally:
            tao.destroy()
            objective.destroy()


def _explain(reason: str, progress: _Progress, prefix: str) -> str:
    history = progress.history
    cause = f"no step lowers the cost ({reason}). Try --hessian gauss-newton with --gradient ad"
    if progress.stopped:
        cause = "the run was told to stop"
    elif reason == "DIVERGED_MAXITS":
        cause = f"the iteration limit was reached. Raise -{prefix}tao_max_it"
    return (
        f"The inversion stopped at a cost of {history.cost[-1]:.6g}, after "
        f"{counted(len(history.cost) - 1, 'step')} in this run: {cause}."
    )
