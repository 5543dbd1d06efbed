"""An inversion's history, and the tests that end it.

A log-likelihood has a natural tolerance: a reduction of 1/2 is a step of one posterior standard
deviation. A misfit with no noise level has none, so the default tolerance is also relative.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.subspace import Tolerance
from hesspetsc._engine.options import Default
from hesspetsc._engine.priors.mass import norm
from hesspetsc._engine.runtime.libraries import PETSc


@dataclass(frozen=True, eq=False)
class Inversion:
    """The history of an inversion, with an entry for the start and for each step.

    Attributes:
        cost: J plus the prior's cost.
        gradient_norm: In the prior's covariance, without the components at binding bounds.
        solves: The number of linear solves with K so far.
        seconds: The time so far.
        minimum_checked: Whether the last point is proven to be a minimum: the inertia of the KKT
            factorisation showed that the cost's AD Hessian is positive definite there. Without a
            factorisation, the default method looks for negative curvature by Lanczos, which is no
            proof. Other methods do not look.
    """

    cost: np.ndarray
    gradient_norm: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    minimum_checked: bool = False


class Progress:
    """The iterates so far, and the tests of convergence and of stopping. All is collective.

    `tolerance` is that of the last iterate: the one `given`, or else one that suits its cost.
    `is_configured` says that TAO may have the caller's monitors or test, which may run the model.
    """

    def __init__(
        self,
        objective: Objective,
        tao: PETSc.TAO,
        given: float | None,
        monitor: Callable[[Inversion], object] | None,
        is_configured: bool,
    ) -> None:
        self._given, self._is_configured, self._next_check = given, is_configured, 0
        self.tolerance, self._may_loosen = Tolerance(), given is None
        self._objective, self._tao, self._monitor = objective, tao, monitor
        self._started = time.perf_counter()
        self._rows: list[tuple[float, float, int, float]] = []
        self.steps, self.last_reduction = -1, np.inf
        self.stopped = self.converged = False

    @property
    def history(self) -> Inversion:
        """The iterates so far."""
        if not self._rows:  # TAO gave up before its first test.
            self._append(self._objective.accepted.white)
        cost, gradient_norm, solves, seconds = map(np.array, zip(*self._rows, strict=True))
        return Inversion(cost, gradient_norm, solves, seconds)

    def _append(self, white: np.ndarray) -> None:
        self.cost, self.gradient_norm = self._objective.accept(white)
        if self._rows:
            self.last_reduction = self._rows[-1][0] - self.cost
        self.steps, seconds = len(self._rows), time.perf_counter() - self._started
        self._rows.append((self.cost, self.gradient_norm, self._objective.solves, seconds))
        point = self._objective.accepted
        if self._given is not None:
            share = min(self._given, self.tolerance.share)
            self.tolerance = Tolerance(max(self._given, point.rounding), share)
        elif self._may_loosen:
            # The curvature is about the prior's or more, so the share of the prior's cost leaves
            # an error of 1% in the departure from the mean. The others serve where that is zero.
            prior_cost = norm(self._objective.prior.comm, point.white) ** 2 / 2
            gain = self._rows[0][0] - self.cost
            relative = max(1e-4 * prior_cost, 1e-8 * abs(self.cost), 1e-16 * gain)
            self.tolerance = Tolerance(max(min(relative, Default.TOLERANCE), point.rounding))

    def loosen(self) -> bool:
        """After a failed step, allow once for noise in the model. Return whether that was done."""
        if not self._may_loosen or self._objective.trouble:
            return False
        self._objective.return_to_accepted()
        noise = max(min(1e-2 * abs(self.cost), Default.TOLERANCE), 1e-10 * abs(self.cost), 1e-12)
        self.tolerance = Tolerance(max(self.tolerance.reduction, noise))
        self._may_loosen = False
        return True

    def record(self, white: np.ndarray) -> None:
        """Accept an iterate, add it to the history, and call the monitor."""
        self._append(white)
        if self._monitor is not None or self._is_configured:
            self._objective.release_model()
        wants_stop = self._monitor is not None and bool(self._monitor(self.history))
        self.stopped = bool(self._objective.prior.comm.allreduce(int(wants_stop)))

    def meets_tao_criteria(self) -> bool:
        """Return whether a -tao_g*tol, -tao_fmin or the caller's own test is met."""
        tao = self._tao
        gatol, grtol, gttol = tao.getTolerances()
        small = max(gatol, grtol * abs(self.cost), gttol * self._rows[0][1])
        if self.cost <= PETSc.Options(tao.getOptionsPrefix()).getReal("tao_fmin", -np.inf):
            return True
        is_flat = self.gradient_norm == gatol == 0
        if is_flat and tao.getConvergedReason() == PETSc.TAO.Reason.CONVERGED_GATOL:
            tao.setConvergedReason(PETSc.TAO.Reason.CONTINUE_ITERATING)  # It may be a saddle.
        return tao.getConvergedReason() > 0 or (small > 0 and self.gradient_norm <= small)

    def predicts_little_reduction(self, predicted: float | None = None) -> bool:
        """Return whether a Newton step would lower the cost by less than the tolerance.

        `predicted` is the last step's predicted reduction, if that can be believed.
        """
        least = self.tolerance.reduction
        if self.gradient_norm <= np.sqrt(2 * least):
            return True
        if predicted is not None:
            return predicted < least
        # The check below costs as much as a Newton step, so it waits until the cost levels off.
        if self.last_reduction >= least or self.steps < self._next_check or self.stopped:
            return False
        self._next_check = self.steps + 1 + self.steps // 10
        return self._objective.predicts_less_than(self.tolerance)

    def reason_to_stop(self) -> int:
        """Return TAO's reason to end before convergence, or zero if there is none."""
        if self.stopped:
            return PETSc.TAO.Reason.DIVERGED_USER
        if self.steps >= self._tao.getMaximumIterations():
            return PETSc.TAO.Reason.DIVERGED_MAXITS
        most = PETSc.Options(self._tao.getOptionsPrefix()).getInt("tao_max_funcs", -1)
        if 0 < most < self._objective.evaluations:
            return PETSc.TAO.Reason.DIVERGED_MAXFCN
        return self._tao.getConvergedReason()

    def test_tao_iterate(self, white: np.ndarray) -> None:
        """The convergence test of TAO's own solvers: record the iterate, and set TAO's reason."""
        self.record(white)
        is_done = self.meets_tao_criteria() or self.predicts_little_reduction()
        reason = PETSc.TAO.Reason.CONVERGED_USER if is_done else self.reason_to_stop()
        self._tao.setConvergedReason(reason)
        self.converged = is_done
