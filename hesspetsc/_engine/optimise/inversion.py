"""The MAP estimate: TAO's steps, and then a trust-region phase."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.solver import reason_name
from hesspetsc._engine.optimise.bounds import Bounds
from hesspetsc._engine.optimise.factored_newton import FactoredNewton
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.optimiser import Optimiser
from hesspetsc._engine.optimise.step_limit import GrowingLimit, StepLimit
from hesspetsc._engine.optimise.trust_region import TrustRegionPhase
from hesspetsc._engine.options import Default, check_options
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.prior import Prior, require_prior
from hesspetsc._engine.priors.whitened_prior import WhitenedPrior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.profiling import logged

if TYPE_CHECKING:
    from hesspetsc._engine.optimise.bounds import Bound

# A reduction under this share of the cost is lost in its rounding, so no line search can find it.
_ROUNDING = 1e-14
# The trust-region phase starts once a step lowers the cost by less than this share of it.
_SLOW_REDUCTION = 0.02


@dataclass(frozen=True, eq=False)
class Inversion:
    """The history of an inversion, with an entry for the start and for each step.

    Attributes:
        cost: J plus the prior's cost.
        gradient_norm: In the prior's covariance, without the components at binding bounds.
        solves: The number of linear solves with K so far.
        seconds: The time so far.
        minimum_checked: Whether the last point is proven to be a minimum: the inertia of the KKT
            factorisation showed that the cost's AD Hessian is positive definite there. If not, an
            inversion that converged may have ended at a saddle.
    """

    cost: np.ndarray
    gradient_norm: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    minimum_checked: bool = False


class _Progress:
    """The history of both phases, and the requests to stop that come from the caller.

    `is_configured` says that TAO may have the caller's monitors or test, which may run the model.
    """

    def __init__(
        self,
        objective: Objective,
        tao: PETSc.TAO,
        monitor: Callable[[Inversion], object] | None,
        is_configured: bool,
    ) -> None:
        self._is_configured = is_configured
        self._objective, self._tao, self._monitor = objective, tao, monitor
        self._started = time.perf_counter()
        self._rows: list[tuple[float, float, int, float]] = []
        self.steps, self.last_reduction, self.stopped = -1, np.inf, False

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

    def record(self, white: np.ndarray) -> None:
        """Accept an iterate, add it to the history, and call the monitor."""
        self._append(white)
        if self._monitor is not None or self._is_configured:
            self._objective.release_model()
        wants_stop = self._monitor is not None and bool(self._monitor(self.history))
        self.stopped = bool(self._objective.prior.comm.allreduce(int(wants_stop)))

    def meets_tao_criteria(self) -> bool:
        """Return whether -tao_gatol, -tao_grtol, -tao_gttol or the caller's own test is met."""
        tao = self._tao
        gatol, grtol, gttol = tao.getTolerances()
        small = max(gatol, grtol * abs(self.cost), gttol * self._rows[0][1])
        if (
            self.gradient_norm == gatol == 0
            and tao.getConvergedReason() == PETSc.TAO.Reason.CONVERGED_GATOL
        ):
            tao.setConvergedReason(PETSc.TAO.Reason.CONTINUE_ITERATING)  # It may be a saddle.
        return tao.getConvergedReason() > 0 or (small > 0 and self.gradient_norm <= small)

    @property
    def at_iteration_limit(self) -> bool:
        """Whether the steps of both phases have reached -tao_max_it."""
        return self.steps >= self._tao.getMaximumIterations()


class _Minimiser:
    """An inversion's two phases: TAO's steps, and then those of `trust_region`, if there is one.

    `is_exact` says that the Hessian and the gradient give true predicted reductions.
    """

    def __init__(
        self,
        objective: Objective,
        optimiser: Optimiser,
        trust_region: TrustRegionPhase | None,
        progress: _Progress,
        tolerance: float,
        is_exact: bool,
    ) -> None:
        self._objective, self._optimiser, self._trust_region = objective, optimiser, trust_region
        self._progress, self._tolerance, self._is_exact = progress, tolerance, is_exact
        self._next_check = 0
        self.converged = self.minimum_checked = self.is_saddle = self.handed_over = False

    def run(self, method: str, configure: Callable[[PETSc.TAO], object] | None) -> None:
        """Run TAO, and then the trust-region phase. TAO's converged reason says how they ended."""
        tao, progress = self._optimiser.tao, self._progress
        try:
            self._optimiser.run(method, configure, self._test_tao_iterate)
            if self.handed_over and self._trust_region is not None:
                if tao.getConvergedReason() > 0:  # It served only to end TAO's phase.
                    tao.setConvergedReason(PETSc.TAO.Reason.CONTINUE_ITERATING)
                reason = self._run_trust_region(self._trust_region)
                tao.setConvergedReason(reason)
                self.converged = reason == PETSc.TAO.Reason.CONVERGED_USER
        except NoFactor as error:
            self._objective.trouble = f'{error} `hessian="gauss-newton"` needs no factorisation'
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_USER)
        if self.handed_over and self._trust_region is not None:
            if not (self.converged or progress.stopped or progress.at_iteration_limit):
                self.is_saddle = self._trust_region.is_saddle()
            self._trust_region.destroy()  # Its Hessian must not outlive the model's next run.

    def _test_tao_iterate(self, white: np.ndarray) -> None:
        """TAO's convergence test: record the iterate, and decide whether TAO's phase ends."""
        tao, progress = self._optimiser.tao, self._progress
        progress.record(white)
        if progress.meets_tao_criteria():
            self.converged = True
        elif self._trust_region is None or not self._optimiser.uses_newton:
            self.converged = self._predicts_little_reduction()
        elif not progress.stopped:
            seems_done = self._predicts_little_reduction()
            if seems_done or progress.last_reduction < _SLOW_REDUCTION * abs(progress.cost):
                self._optimiser.newton.release_factor()
                # TAO cannot be resumed, so it ends only once the KKT factorisation has succeeded.
                self.handed_over = self._trust_region.start(seems_done)
                if not self.handed_over:
                    self._trust_region, self.converged = None, seems_done
        if self.converged or (self.handed_over and not tao.getConvergedReason()):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
        elif progress.stopped:
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_USER)
        elif progress.at_iteration_limit:
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_MAXITS)

    def _predicts_little_reduction(self) -> bool:
        """Return whether a Newton step would lower the cost by less than the tolerance."""
        progress, tolerance = self._progress, self._tolerance
        if progress.gradient_norm <= np.sqrt(2 * tolerance):
            return True
        if self._is_exact and self._optimiser.uses_newton:
            return self._optimiser.newton.predicted_reduction < tolerance
        # The check below costs as much as a Newton step, so it waits until the cost levels off.
        is_early = progress.last_reduction >= tolerance or progress.steps < self._next_check
        if is_early or progress.stopped:
            return False
        self._next_check = progress.steps + 1 + progress.steps // 10
        return self._objective.predicts_less_than(tolerance)

    def _run_trust_region(self, region: TrustRegionPhase) -> int:
        """Take trust-region steps from TAO's last iterate, and return the reason for stopping."""
        tao, progress = self._optimiser.tao, self._progress
        while True:
            may_step = not (progress.at_iteration_limit or tao.getConvergedReason())
            if region.has_converged(_attainable(self._tolerance, progress.cost), may_step):
                self.minimum_checked = True
                return PETSc.TAO.Reason.CONVERGED_USER
            if progress.at_iteration_limit:
                return PETSc.TAO.Reason.DIVERGED_MAXITS
            if callers_reason := tao.getConvergedReason():
                return callers_reason
            if not region.step():
                if region.is_final_step:
                    continue
                return PETSc.TAO.Reason.DIVERGED_TR_REDUCTION
            self._record_step()
            if progress.meets_tao_criteria():
                return PETSc.TAO.Reason.CONVERGED_USER
            if progress.stopped:
                return PETSc.TAO.Reason.DIVERGED_USER

    def _record_step(self) -> None:
        """Show a trust-region step to TAO's monitors, and add it to the history."""
        self._optimiser.report_step()
        self._progress.record(self._objective.latest.white)


def _attainable(tolerance: float, cost: float) -> float:
    """Return the tolerance, raised to the cost's rounding error if that is larger."""
    return max(tolerance, _ROUNDING * abs(cost))


def invert(
    problem: Problem,
    prior: Prior,
    *,
    hessian: str | None = None,
    method: str = Default.METHOD,
    gradient: str = Default.GRADIENT,
    hessian_scale: float = Default.HESSIAN_SCALE,
    tolerance: float = Default.TOLERANCE,
    max_step: float | Literal["auto"] | None = "auto",
    bounds: tuple[Bound, Bound] | None = None,
    groups: int = 1,
    monitor: Callable[[Inversion], object] | None = None,
    configure: Callable[[PETSc.TAO], object] | None = None,
    options_prefix: str | None = None,
) -> Inversion:
    """Move `problem.control` to the MAP estimate, the minimum of J + `prior.cost`. Collective.

    It starts from the present control. After any error the control is the best one reached.

    Args:
        problem: The model and its misfit J.
        prior: The prior on its control.
        hessian: The Hessian for every step. By default Gauss-Newton, and then the AD Hessian in a
            trust-region phase, if its KKT matrix can be factored.
        method: "newton" or "lbfgs".
        gradient: "ad" or "sosa".
        hessian_scale: A factor on the misfit's Hessian.
        tolerance: It has converged when a Newton step on the exact gradient would lower the cost by
            less than this.
        max_step: The most that any entry changes in a step, or None for no limit. By default 1.5
            for an IceProblem. For others it is three prior standard deviations, and grows where the
            cost proves nearly linear.
        bounds: (lower, upper), each a Vec, a number or None. The model is never run outside them.
        groups: As for `hesspetsc.hessian`.
        monitor: Gets the history after each step, and stops the run by returning true on any rank.
        configure: Gets the TAO after it has read its options.
        options_prefix: TAO reads `-<prefix>tao_*`. By default the problem's prefix.

    Returns:
        The history. Its `minimum_checked` says whether the last point is proven to be a minimum.
        That takes the trust-region phase, and so the default Hessian, method and gradient, and no
        bounds.

    Raises:
        InputError: An argument or option is invalid, or the first guess has no finite cost.
        NotConverged: The run ended before it converged. Its `partial` is the history.
    """
    require_prior(prior)
    whitened = prior.whitened
    # An error on some ranks must end the job before they reach a collective `destroy`.
    with whitened.in_use(), logged("Inference"), ExitStack() as held, fail_together(whitened.comm):
        check_options({"hessian": hessian, "method": method, "gradient": gradient})
        check_options({"hessian_scale": hessian_scale, "tolerance": tolerance, "groups": groups})
        check_options({"monitor": monitor, "configure": configure})
        control_of(problem)
        if options_prefix is None:
            options_prefix = getattr(problem, "options_prefix", None) or ""
        limit = _step_limit(problem, whitened, max_step)
        box = None if bounds is None else Bounds(bounds, whitened)
        kinds = (hessian or Default.INVERSION_HESSIAN, gradient)
        objective = Objective(problem, whitened, kinds, hessian_scale, limit, box, groups)
        held.callback(objective.destroy)
        is_exact, factored = "sosa" not in kinds and hessian_scale == 1, None
        if kinds[0] == "gauss-newton" and is_exact and box is None:
            factored = held.enter_context(FactoredNewton(objective, prior, options_prefix))
        optimiser = held.enter_context(Optimiser(objective, tolerance, factored, options_prefix))
        trust_region = None
        if hessian is None and is_exact and box is None:
            trust_region = held.enter_context(TrustRegionPhase(objective, prior, options_prefix))
        progress = _Progress(objective, optimiser.tao, monitor, configure is not None)
        minimiser = _Minimiser(objective, optimiser, trust_region, progress, tolerance, is_exact)
        try:
            minimiser.run(method, configure)
        except BaseException:
            objective.restore_control()
            raise
        objective.return_to_accepted()
        least = _attainable(tolerance, objective.accepted.cost)
        history, reason = progress.history, reason_name(optimiser.tao)
        if minimiser.converged:
            return replace(history, minimum_checked=minimiser.minimum_checked)
        cause = _failure_cause(reason, progress, objective, options_prefix)
        is_cut_short = progress.stopped or (minimiser.handed_over and reason == "DIVERGED_MAXITS")
        if minimiser.is_saddle:
            cause = f"the Hessian has negative curvature there, and {cause}"
        elif not is_cut_short and objective.predicts_less_than(least):
            if minimiser.handed_over:
                warn(f"Only Gauss-Newton confirms this minimum. With the AD Hessian, {cause}.")
            return history
        raise NotConverged(
            f"The inversion stopped at a cost of {history.cost[-1]:.6g}, after "
            f"{counted(len(history.cost) - 1, 'step')} in this run: {cause}.",
            history,
        )


def _step_limit(problem: Problem, prior: WhitenedPrior, max_step: float | str | None) -> StepLimit:
    """Return the limit on a step's size that `max_step` asks for."""
    if isinstance(max_step, str) and max_step == "auto":
        stated = getattr(problem, "max_step", None)
        return GrowingLimit(prior) if stated is None else StepLimit(prior, stated)
    check_options({"max_step": max_step})
    return StepLimit(prior, float(max_step or np.inf))


def _failure_cause(reason: str, progress: _Progress, objective: Objective, prefix: str) -> str:
    """Say why an inversion ended unconverged, and what to do about it."""
    if progress.stopped:
        return "the run was told to stop"
    if reason == "DIVERGED_MAXITS":
        return f"the iteration limit was reached. Raise -{prefix}tao_max_it"
    advice = objective.trouble or 'Try `hessian="gauss-newton"` with `gradient="ad"`'
    return f"no step lowers the cost ({reason}). {advice}"
