"""The trust-region phase: steps with the AD Hessian, preconditioned by its KKT factorisation."""

from __future__ import annotations

from collections import deque
from contextlib import suppress

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.subspace import Step, Subspace
from hesspetsc._engine.optimise.whitened import WhitenedHessian
from hesspetsc._engine.optimise.whitened_factor import WhitenedFactor
from hesspetsc._engine.priors.lanczos import norm
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import Destroyable

# An old factorisation is replaced if a step needs a third as many solves as a new one costs. That
# third is about the root of the number of controls over this divisor.
_SOLVES_DIVISOR, _FEWEST_SOLVES = 20, 5
_SOLVES_A_CORRECTION = 6
_INVERSE_ITERATIONS = 12
# A new model starts with the directions of about this many steps: in a block, products are cheap.
_RECYCLED_STEPS = 3
_CORRECTIONS = 3
_TRIALS = 25
# In units of the prior's precision. Too much costs a few solves, and too little a factorisation.
_FIRST_DAMPING, _DAMPING_GROWTH, _MOST_FACTORS = 4.0, 4.0, 24
# Ratios of actual to predicted reduction that accept a step, and that widen the trust region.
_FAIR, _GOOD = 0.1, 0.6
_REDUCTION_ACCURACY = 1e-4
_WORTH_A_STEP = 0.01
# Under this squared Newton decrement, the gradient says nothing of how long a step should be.
_STATIONARY = 1e-4
_NOISE_STREAM = 2**37


class TrustRegionPhase(Destroyable):
    """Trust-region steps from the objective's accepted point. All is collective.

    Call `start`, and then `has_converged` and `step` in turn. Gauss-Newton leaves out the
    residuals' curvature, so where they stay large it converges slowly, and cannot tell a plateau
    from a minimum. The inertia of the KKT factorisation can.
    """

    def __init__(self, objective: Objective, prior: Prior, options_prefix: str) -> None:
        self._objective, self._prior, self._comm = objective, prior, objective.prior.comm
        self._factor = WhitenedFactor(objective.cell_area, options_prefix, for_solves=True)
        controls = self._comm.allreduce(int(objective.prior.active.sum()))
        self._most_solves = max(int(np.sqrt(controls) / _SOLVES_DIVISOR), _FEWEST_SOLVES)
        self._curvature = WhitenedHessian(objective.prior)
        # The Hessian at the accepted point, and whether the factorisation is of that point.
        self._hessian: PETSc.Mat | None = None
        self._is_factor_new = False
        # The Hessian that the factorisation was made from. It may have been destroyed since.
        self._factored: PETSc.Mat | None = None
        self._factor_damping = self._damping = self._radius = 0.0
        # Whether a factorisation at this point needed more damping, or had negative eigenvalues.
        self._is_indefinite = self._is_saddle = False
        self._needs_model = self.is_final_step = False
        self._directions: deque[np.ndarray] = deque(maxlen=_RECYCLED_STEPS * self._most_solves)

    def start(self, seems_done: bool) -> bool:
        """Factor the AD Hessian, undamped if `seems_done`. Return whether that was possible."""
        try:
            self._update_model()
            self._refactor(0.0 if seems_done else _FIRST_DAMPING)
        except Exception as error:  # A caller's problem need only know Gauss-Newton's.
            if not isinstance(error, NoFactor):
                warn(
                    f"The AD Hessian failed ({error!r}), so all steps are Gauss-Newton's. To ask "
                    "for that, name it as the Hessian."
                )
            self.destroy()
            return False
        newton = self._solve(self._model.gradient[np.newaxis])
        self._radius = norm(self._comm, newton)
        # Beside a saddle, steps as short as Newton's would gain less than the cost's rounding.
        if self._comm.allreduce(float(newton[0] @ self._model.gradient)) < _STATIONARY:
            self._radius = 1.0
        return True

    def _update_model(self) -> None:
        """Start a new quadratic model, with the AD Hessian at the accepted point."""
        self._require_hessian()
        self._model = Subspace(self._comm, self._multiply, self._objective.gradient())
        self._model.add(*self._directions)
        self._needs_model = self._is_factor_new = self._is_indefinite = self._is_saddle = False

    def _require_hessian(self) -> None:
        """Make the AD Hessian at the accepted point, unless it is still held."""
        if self._hessian is None:
            self._objective.return_to_accepted()
            self._hessian = self._objective.take_hessian("ad")
            self._curvature.move_to(self._hessian, self._objective.cell_area, 1.0)

    def _drop_hessian(self) -> None:
        if self._hessian is not None:
            self._hessian.destroy()
            self._hessian = None

    def _try(self, change: np.ndarray) -> float:
        """Return the cost after a trial step from the accepted point."""
        if not self._objective.keeps_linearisations:
            self._drop_hessian()
        return self._objective.move_to(self._objective.accepted.white + change)

    def _leave_point(self) -> None:
        """Make the latest point's Hessian, whose gradient serves to accept that point."""
        self._drop_hessian()
        self._objective.linearise("ad")
        self._needs_model = True

    def _multiply(self, block: Block) -> Block:
        """Multiply by the whitened Hessian, and count the solves."""
        self._objective.other_solves += 2 * len(block)
        return self._curvature.multiply_block(block)

    def _solve(self, block: Block) -> Block:
        """Precondition by the factorisation. It only proposes directions, so is not refined."""
        self._directions.extend(found := self._factor.solve(block, np.inf))
        return found

    def _refactor(self, damping: float) -> None:
        """Factor at the accepted point, raising the damping until it is positive definite."""
        if self._factored is not self._hessian:
            self._factor.move_to(self._hessian, self._prior)
            self._factored, self._is_factor_new = self._hessian, True
        has_failed = False
        for _ in range(_MOST_FACTORS):
            try:
                negative = self._factor.factor(damping)
                self._is_saddle |= negative > 0
            except NoFactor as error:
                if has_failed or not error.singular:  # Twice is no chance singularity.
                    raise
                has_failed, negative = True, 1
            if not negative:
                self._factor_damping = damping
                return
            self._is_indefinite = True
            damping = max(_DAMPING_GROWTH * damping, np.sqrt(negative))
        raise NoFactor("No damping makes the Hessian positive definite.")

    def _solve_subproblem(self, least: float = 0.0) -> Step:
        """Return the model's best step in the trust region, renewing a stale factorisation.

        For a reduction under `least` it is kept, since the check of a minimum will replace it.
        """
        step, settled = self._model.improve(self._solve, self._radius, self._most_solves)
        if settled or self._is_factor_new or step.predicted_reduction < least:
            return step
        # A factorisation with the wrong inertia is wasted, so the damping errs on the high side.
        self._refactor(1.5 * max(step.damping, self._damping / 2))
        return self._solve_subproblem()

    def has_converged(self, least: float, may_step: bool) -> bool:
        """Return whether the accepted point is a minimum. If it is not, prepare the next step.

        It is one if the Hessian there is positive definite, and a full Newton step would lower the
        cost by less than `least`. If `may_step`, one such small step is still taken. It comes
        before the check, since even a small step can change the Hessian's inertia.
        """
        if self._needs_model:
            self._update_model()
        had_final_step, self.is_final_step = self.is_final_step, False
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
                self._step, _ = self._model.improve(
                    self._solve, self._radius, self._most_solves, small
                )
                self.is_final_step = True
                return False
            if not is_undamped or self._factored is not self._hessian:
                self._refactor(0.0)
        if self._factor_damping == 0:
            gradient = self._model.gradient
            newton = self._factor.solve(gradient[np.newaxis], _REDUCTION_ACCURACY)[0]
            if self._comm.allreduce(float(newton @ gradient)) / 2 < least:
                return True
        else:
            self._add_negative_curvature()
        self._step = self._solve_subproblem()
        return False

    def is_saddle(self) -> bool:
        """Return whether the inertia shows negative curvature at the accepted point."""
        if not self._is_saddle:
            if self._needs_model:
                self._update_model()
            self._require_hessian()
            with suppress(NoFactor):
                self._refactor(0.0)
        return self._is_saddle

    def _add_negative_curvature(self) -> None:
        """Find negative curvature, which the gradient may not show, by inverse iteration."""
        prior = self._objective.prior
        way = prior.active * gaussian_noise(prior.rows, [_NOISE_STREAM])
        for _ in range(_INVERSE_ITERATIONS):
            way = self._solve(way / norm(self._comm, way))
            self._model.add(way[0])

    def step(self) -> bool:
        """Take the prepared step, shrinking the radius as needed. Return whether one succeeded."""
        start, step = self._objective.accepted, self._step
        if self.is_final_step:  # Its gain may be lost in rounding, so no shorter one is tried.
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
            step = self._model.improve(self._solve, self._radius, self._most_solves)[0]
        return False

    def _corrected(self, step: Step, cost: float) -> float:
        """Apply second-order corrections to a step that gave `cost`, and return the new cost.

        They are Gauss-Newton steps back to the floor of a curved valley.
        """
        objective = self._objective
        start = objective.accepted
        white = start.white + step.change
        for _ in range(_CORRECTIONS):
            excess = cost - (start.cost - _GOOD * step.predicted_reduction)
            if not 0 < excess < np.inf:
                break
            gradient = objective.gradient() + step.damping * (white - start.white)
            objective.update_curvature()
            model = Subspace(
                self._comm,
                lambda block: objective.curvature.multiply_block(block) + step.damping * block,
                gradient,
            )
            model.add(*self._directions)
            back, _ = model.improve(
                self._solve, step.length / 2, _SOLVES_A_CORRECTION, 4 * step.predicted_reduction
            )
            lower = objective.move_to(white + back.change)
            if not lower < cost:
                return objective.move_to(white) if cost < start.cost else cost
            white, cost, gain = white + back.change, lower, cost - lower
            if gain < excess / 2:
                break
        return cost

    def destroy(self) -> None:
        self._factor.destroy()
        self._drop_hessian()
