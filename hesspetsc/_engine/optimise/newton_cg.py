"""The trust-region Newton-CG loop.

It starts with no radius, and shortens a step by backtracking. That suits a Hessian that only
approximates the cost's, whose error a ball in the prior's norm would not bound. CG is
preconditioned by the prior, and by the KKT factorisation once that is cheaper.

Gauss-Newton leaves out the residuals' curvature, so where they stay large it converges slowly, and
cannot tell a plateau from a minimum. When it slows down, the loop therefore takes the AD Hessian
and a finite radius. The inertia of the KKT factorisation then proves the minimum. With no
factorisation, or with bounds, the AD Hessian's steps backtrack too, and Lanczos looks for a saddle.
"""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.optimise import second_order
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.progress import Progress
from hesspetsc._engine.optimise.subspace import MOST_VECTORS, Step, Subspace
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.priors.mass import norm
from hesspetsc._engine.runtime.libraries import PETSc

# The AD Hessian takes over once a step lowers the cost by less than this share of it. With no
# trust region it must be nearer to the minimum.
_SLOW_REDUCTION, _SLOW_WITHOUT_FACTOR = 0.02, 1e-4
# A factorisation of n controls costs about as much as sqrt(n) Hessian products, or this many.
_FEWEST_PRODUCTS = 100
# An old factorisation is replaced if a step needs a third as many solves as a new one costs. That
# third is about the root of the number of controls over this divisor.
_SOLVES_DIVISOR, _FEWEST_SOLVES = 20, 5
_INVERSE_ITERATIONS = 12
# A new model starts with the directions of about this many steps: in a block, products are cheap.
_RECYCLED_STEPS = 3
_TRIALS = 25
# In units of the prior's precision. Too much costs a few solves, and too little a factorisation.
_FIRST_DAMPING = 4.0
# Ratios of actual to predicted reduction that accept a step, and that widen the trust region.
_FAIR, _GOOD = 0.1, 0.6
# The ratio that backtracking wants. Where Gauss-Newton has half the true curvature, a lower one
# would accept full steps that swing to and fro.
_ARMIJO = 0.4
_MOST_HALVINGS = 70
_REDUCTION_ACCURACY = 1e-4
_WORTH_A_STEP = 0.01
# Under this squared Newton decrement, the gradient says nothing of how long a step should be.
_STATIONARY = 1e-4


class NewtonCG:
    """Minimises an objective from its accepted point. All is collective.

    With `may_switch`, the AD Hessian takes over from the objective's own. `minimum_checked` says
    that its inertia proved the minimum.
    """

    def __init__(
        self, objective: Objective, progress: Progress, may_switch: bool, options_prefix: str
    ) -> None:
        self._objective, self._comm = objective, objective.prior.comm
        self._progress, self._prefix, self._kind = progress, options_prefix, objective.kind
        self._may_factor = (
            objective.kind == "gauss-newton" and objective.is_exact and objective.bounds is None
        )
        self.checks_curvature = self._knows_ad = may_switch and objective.is_exact
        self._has_region = self._has_left_saddle = self.minimum_checked = False
        root = np.sqrt(self._comm.allreduce(int(objective.prior.active.sum())))
        self._most_products = max(int(root), _FEWEST_PRODUCTS)
        self._most_solves = max(int(root / _SOLVES_DIVISOR), _FEWEST_SOLVES)
        self._factor: WhitenedFactor | None = None
        # The Hessian at the accepted point, and whether the factorisation is of that point.
        self._hessian: PETSc.Mat | None = None
        self._is_factor_new = False
        # The Hessian that the factorisation was made from. It may have been destroyed since.
        self._factored: PETSc.Mat | None = None
        self._factor_damping, self._damping, self._radius = 0.0, 0.0, np.inf
        # Whether a factorisation at this point needed more damping, or had negative eigenvalues.
        self._is_indefinite = self._is_saddle = self._is_stuck = False
        self._needs_model, self._is_final_step = True, False
        self._step = self._no_step()
        self._directions: deque[np.ndarray] = deque(maxlen=_RECYCLED_STEPS * self._most_solves)

    def run(self, record: Callable[[], None]) -> int:
        """Take steps, and return TAO's reason for stopping. `record` is called at each iterate."""
        progress, reasons = self._progress, PETSc.TAO.Reason
        record()
        while True:
            try:
                if progress.meets_tao_criteria() or self._has_converged():
                    return reasons.CONVERGED_USER
                if reason := progress.reason_to_stop():
                    return reason
                has_moved = self._take_step()
            except NoFactor:
                self.release()
                self._may_factor = self._has_region = False
                self._kind, self._step = self._objective.kind, self._no_step()
                continue
            if has_moved:
                record()
            elif not (self._is_final_step or progress.loosen()):
                return reasons.DIVERGED_TR_REDUCTION

    def _no_step(self) -> Step:
        """Return what stands for the last step, where none says how near the minimum is."""
        return Step(np.zeros_like(self._objective.accepted.white), np.inf)

    def _has_converged(self) -> bool:
        """Test the accepted point, and switch to the AD Hessian if it is time to."""
        progress = self._progress
        if not self._has_region:
            predicted = self._step.predicted_reduction if self._objective.is_exact else None
            seems_done = progress.predicts_little_reduction(predicted)
            if not self.checks_curvature or progress.stopped:
                return seems_done and not self.checks_curvature
            slow = _SLOW_REDUCTION if self._may_factor else _SLOW_WITHOUT_FACTOR
            is_time = seems_done or progress.last_reduction < slow * abs(progress.cost)
            if not (is_time and self._knows_ad and self._kind != "ad"):
                return seems_done and self._finds_no_way_down()
            self._switch_to_ad(seems_done)
            return self._has_converged()
        self.minimum_checked = not progress.stopped and self._is_minimum(
            progress.tolerance.reduction, may_step=not progress.reason_to_stop()
        )
        return self.minimum_checked

    def _switch_to_ad(self, seems_done: bool) -> None:
        """Take the AD Hessian, and factor it if that may be done: undamped if `seems_done`."""
        self.release()
        try:
            self._kind = "ad"
            self._require_hessian()
        except Exception as error:  # A caller's problem need only know Gauss-Newton's.
            warn(f"The AD Hessian failed ({error!r}), so all steps are Gauss-Newton's.")
            self._kind, self._knows_ad = self._objective.kind, False
            return
        self._step, self._is_final_step = self._no_step(), False
        if self._may_factor:
            self._update_model(will_factor=True)
            self._refactor(0.0 if seems_done else _FIRST_DAMPING)
            newton = self._solve(self._model.gradient[np.newaxis])
            self._has_region, self._radius = True, norm(self._comm, newton)
            # Beside a saddle, steps as short as Newton's would gain less than the cost's rounding.
            length = self._objective.accepted.typical_length
            decrement = self._comm.allreduce(float(newton[0] @ self._model.gradient))
            if decrement < _STATIONARY * length**2:
                self._radius = length

    def _finds_no_way_down(self) -> bool:
        """Look for negative curvature by Lanczos. If there is any, try to step along it."""
        objective, multiply = self._objective, self._multiply
        self._require_hessian()
        if not self._knows_ad:
            multiply = functools.partial(second_order.gradient_differences, objective)
        found = second_order.negative_curvature(objective, multiply, self._most_products)
        self._drop_hessian()
        self._has_left_saddle = found is not None and second_order.step_down(objective, *found)
        # If the model ran at every trial and none was lower, the curvature was rounding.
        self._is_saddle = self._is_stuck = found is not None and bool(objective.trouble)
        return not (self._has_left_saddle or self._is_saddle)

    def _take_step(self) -> bool:
        """Move the latest point to the next iterate, and return whether there is one."""
        if self._has_left_saddle or self._is_stuck:
            has_moved, self._step = self._has_left_saddle, self._no_step()
            self._has_left_saddle = self._is_stuck = self._is_final_step = False
            return has_moved
        return self._step_in_region() if self._has_region else self._step_by_backtracking()

    def _update_model(self, will_factor: bool = False) -> None:
        """Start a new quadratic model at the accepted point."""
        self._require_hessian()
        gradient = self._objective.gradient()
        solve = self._solve if will_factor or self._factor else None
        self._model = Subspace(
            self._comm, self._multiply, gradient, solve, self._progress.tolerance
        )
        # Two vectors cost little more than one, and give a second group of ranks its work.
        self._model.add(*(self._directions if solve else (gradient, self._step.change)))
        self._needs_model = self._is_factor_new = self._is_indefinite = self._is_saddle = False

    def _require_hessian(self) -> None:
        """Make the Hessian at the accepted point, unless it is still held."""
        if self._hessian is None:
            self._objective.return_to_accepted()
            self._hessian = self._objective.take_hessian(self._kind)

    def _drop_hessian(self) -> None:
        if self._hessian is not None:
            self._hessian.destroy()
            self._hessian = None

    def _multiply(self, block: Block) -> Block:
        """Multiply by the whitened Hessian at the accepted point."""
        return self._objective.product(self._hessian, self._objective.scale, block)

    def _solve(self, block: Block) -> Block:
        """Precondition by the factorisation. It only proposes directions, so is not refined."""
        assert self._factor is not None
        self._directions.extend(found := self._factor.white_solve(block, np.inf))
        return found

    def _refactor(self, damping: float) -> None:
        """Factor at the accepted point, raising the damping until it is positive definite."""
        prior, area = self._objective.prior, self._objective.cell_area
        if self._factor is None:
            self._factor = WhitenedFactor(self._hessian, prior, area, self._prefix)
        elif self._factored is not self._hessian:
            self._factor.move_to(self._hessian, prior.precision(), area)
        self._is_factor_new |= self._factored is not self._hessian
        self._factored = self._hessian
        self._factor_damping, has_negative = self._factor.factor_definite(damping)
        self._is_indefinite |= self._factor_damping > damping
        self._is_saddle |= has_negative

    def _solve_subproblem(self, least: float = 0.0) -> Step:
        """Return the model's best step in the trust region, renewing a stale factorisation.

        For a reduction under `least` it is kept, since the check of a minimum will replace it.
        """
        most = self._most_solves if self._factor else self._most_products
        may_renew = not self._is_factor_new and self._may_factor
        step, settled = self._model.improve(
            self._radius, most if self._factor or may_renew else MOST_VECTORS
        )
        if settled or not may_renew or step.predicted_reduction < least:
            return step
        if self._factor is None:
            self._update_model(will_factor=True)
        # A factorisation with the wrong inertia is wasted, so the damping errs on the high side.
        self._refactor(1.5 * max(step.damping, self._damping / 2))
        return self._solve_subproblem()

    def _is_minimum(self, least: float, may_step: bool) -> bool:
        """Return whether the accepted point is a minimum. If it is not, prepare the next step.

        It is one if the Hessian there is positive definite, and a full Newton step would lower the
        cost by less than `least`. If `may_step`, one such small step is still taken. It comes
        before the check, since even a small step can change the Hessian's inertia.
        """
        if self._needs_model:
            self._update_model()
        had_final_step, self._is_final_step = self._is_final_step, False
        if had_final_step and not self._is_factor_new:  # The check needs it, and it saves solves.
            self._refactor(0.0)
        self._step = self._solve_subproblem(least)
        if self._step.predicted_reduction >= least:
            return False
        if not self._is_indefinite:
            is_undamped = self._is_factor_new and self._factor_damping == 0
            if (
                not is_undamped
                and self._step.damping > 0
                and self._model.minimum(10 * self._radius).predicted_reduction >= least
            ):
                return False
            small = _WORTH_A_STEP * least
            if may_step and not had_final_step and self._step.predicted_reduction > small:
                self._step, _ = self._model.improve(self._radius, self._most_solves, small)
                self._is_final_step = True
                return False
            if not is_undamped or self._factored is not self._hessian:
                self._refactor(0.0)
        if self._factor is not None and self._factor_damping == 0:
            gradient = self._model.gradient
            newton = self._factor.white_solve(gradient[np.newaxis], _REDUCTION_ACCURACY)[0]
            if self._comm.allreduce(float(newton @ gradient)) / 2 < least:
                return True
        else:
            self._add_negative_curvature()
        self._step = self._solve_subproblem()
        return False

    def is_saddle(self) -> bool:
        """Return whether negative curvature shows at the accepted point."""
        if self._has_region and not self._is_saddle:
            if self._needs_model:
                self._update_model()
            self._require_hessian()
            with suppress(NoFactor):
                self._refactor(0.0)
        return self._is_saddle

    def _add_negative_curvature(self) -> None:
        """Find negative curvature, which the gradient may not show, by inverse iteration."""
        way = second_order.random_direction(self._objective)
        for _ in range(_INVERSE_ITERATIONS):
            way = self._solve(way / norm(self._comm, way))
            self._model.add(way[0])

    def _full_step(self) -> Step:
        """Return Newton's step, with no radius. Without a factor, the prior preconditions it."""
        objective = self._objective
        if objective.bounds is not None:
            self._require_hessian()
            gradient, tolerance = objective.gradient(), self._progress.tolerance
            return objective.newton_step(self._multiply, gradient, tolerance, np.inf)
        self._update_model()
        step = self._solve_subproblem()
        del self._model  # Its basis may be large, and backtracking does not need it.
        return step

    def _step_by_backtracking(self) -> bool:
        """Halve Newton's step until it lowers the cost enough. Return whether one did."""
        self._step = step = self._full_step()
        self._drop_hessian()  # Before the model takes as much memory.
        start, least = self._objective.accepted, self._progress.tolerance.reduction
        # The gain of such a step may be lost in rounding, and the test of convergence then follows.
        self._is_final_step = self.checks_curvature and step.predicted_reduction < least
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            wanted = _ARMIJO * share * step.predicted_reduction
            if start.cost - self._objective.move_to(start.white + share * step.change) >= wanted:
                return step.predicted_reduction > 0
            if wanted < start.rounding:
                break
        return False

    def _try(self, change: np.ndarray) -> float:
        """Return the cost after a trial step from the accepted point."""
        if not self._objective.keeps_linearisations:
            self._drop_hessian()
        return self._objective.move_to(self._objective.accepted.white + change)

    def _leave_point(self) -> None:
        """Make the latest point's Hessian, whose gradient serves to accept that point."""
        self._drop_hessian()
        self._objective.linearise(self._kind)
        self._needs_model = True

    def _step_in_region(self) -> bool:
        """Take the prepared step, shrinking the radius as needed. Return whether one succeeded."""
        start, step = self._objective.accepted, self._step
        if self._is_final_step:  # Its gain may be lost in rounding, so no shorter one is tried.
            if self._corrected(step, self._try(step.change)) < start.cost:
                self._leave_point()
                return True
            self._require_hessian()
            return False
        for _ in range(_TRIALS):
            if not step.predicted_reduction > 0:
                break
            first = self._try(step.change)
            ratio = (start.cost - self._corrected(step, first)) / step.predicted_reduction
            if ratio < _GOOD / 2:
                self._radius = step.length / 2
            elif ratio > _GOOD:
                growth = 2.0 if start.cost - first > _GOOD * step.predicted_reduction else 1.5
                self._radius = max(self._radius, growth * step.length)
            if ratio > _FAIR:
                self._damping = step.damping
                self._leave_point()
                return True
            self._require_hessian()
            step = self._model.improve(self._radius, self._most_solves)[0]
        return False

    def _corrected(self, step: Step, cost: float) -> float:
        """Return the cost after second-order corrections to a step that gave `cost`."""
        objective, directions = self._objective, self._directions
        wanted = objective.accepted.cost - _GOOD * step.predicted_reduction
        return second_order.corrected(objective, step, cost, wanted, self._solve, directions)

    def release(self) -> None:
        """Free the factorisation and the Hessian."""
        if self._factor is not None:
            self._factor.destroy()
        self._factor = self._factored = None
        self._drop_hessian()
