"""The cost's second-order expansion at the problem's control, and the minimum that it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian import shell
from hesspetsc._engine.hessian.kkt_matrix import Precision
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_block, block_multiplier, summed
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.bounds import touches_remembered_bounds
from hesspetsc._engine.optimise.subspace import Subspace
from hesspetsc._engine.optimise.whitened import Shell
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc

# A point is near the minimum within one posterior standard deviation. A cost that is no
# log-likelihood may be far smaller than that reduction, so there is a relative limit too.
_NEAR_REDUCTION, _NEAR_SHARE = 0.5, 0.01
# The largest relative change of the Hessian's products, over a step, in a cost that is quadratic.
_QUADRATIC = 1e-3
_MOST_PRODUCTS, _ACCURACY = 50, 1e-6
_NO_RADIUS = 1e100
_PROBE_STREAM = 2**40 + 5


class Expansion:
    """The cost, its whitened gradient and the misfit's Hessian at one control. All is collective.

    `mean` is this rank's part of the MAP estimate, and `least_cost` the cost there if the problem
    has a value. If `seek_minimum` does not reach them, `objection` says so in a message for the
    user. The caller destroys `hessian`.
    """

    def __init__(
        self, problem: Problem, prior: Prior, kind: str, scale: float, groups: int, products: int
    ) -> None:
        self.problem, self.prior, self._comm = problem, prior, prior.whitened.comm
        self._kind, self._scale, self._groups, self._products = kind, scale, groups, products
        self.control = self.mean = problem.control.array_r.copy()
        self._expand_at(self.control, None)
        self.least_cost, self.objection = self._cost, ""

    def _expand_at(self, control: np.ndarray, result: PETSc.Mat | None) -> None:
        problem, prior = self.problem, self.prior.whitened
        problem.control.array[:], self._cost = control, None
        if hasattr(problem, "value"):
            with fail_together(self._comm):
                self._cost = problem.value() + self.prior.cost(problem.control)
        exact = shell.gradient(problem) if self._kind == "sosa" else None
        # The Hessian is made last, since any call of a caller's model may refill its matrices.
        self.hessian = shell.hessian(
            problem,
            self._kind,
            groups=self._groups,
            expected_products=self._products,
            result=result,
        )
        self.hessian.scale(self._scale)
        slope = problem.cell_area * as_block(exact or self.hessian.gradient)
        white = prior.active * prior.white_of(control)
        self._gradient = prior.colour_transposed(slope)[0] + white
        self._prior_cost = self._comm.allreduce(float(np.vdot(white, white))) / 2

    def refill(self) -> None:
        """Make the Hessian ours again, if the model may have refilled its matrices since."""
        if not getattr(self.problem, "keeps_linearisations", False):
            self._expand_at(self.control, self.hessian)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """A context in which the model may run anywhere. It and the Hessian end as they began."""
        problem, state = self.problem, getattr(self.problem, "state", None)
        control = control_of(problem).array_r.copy()
        solution = state.array_r.copy() if isinstance(state, PETSc.Vec) else None
        try:
            yield
        finally:
            problem.control.array[:] = control
            if solution is not None and state:  # From another guess it could find another root.
                state.array[:] = solution
            try:
                with suppress(NotConverged), fail_together(self._comm):
                    problem.value()
                self.refill()
            finally:
                problem.control.array[:] = control

    def curvature(self, block: Block) -> Block:
        """Multiply by the misfit's whitened Hessian."""
        image = self.prior.whitened.whitened_product(block_multiplier(self.hessian), block)
        return self.problem.cell_area * image

    def multiply(self, block: Block) -> Block:
        """Multiply by the whole cost's whitened Hessian."""
        return self.curvature(block) + block

    def _newton_step(
        self, gradient: np.ndarray, cost: float | None, covariance: BlockMap, near: float
    ) -> float:
        """Move on from a `mean` of this gradient and cost, and return the predicted reduction."""
        model = Subspace(self._comm, self.multiply, gradient, covariance)
        step = model.improve(_NO_RADIUS, _MOST_PRODUCTS, _ACCURACY * near)[0]
        self.mean = self.mean + self.prior.whitened.colour(step.change[np.newaxis])[0]
        self.least_cost = None if cost is None else cost - step.predicted_reduction
        return step.predicted_reduction

    def seek_minimum(self, covariance: BlockMap) -> None:
        """Find the MAP estimate by a Newton step, which the whitened `covariance` preconditions.

        From far away that is right only if the cost is quadratic, so the model is then run at the
        step's end, and here again.
        """
        near = min(_NEAR_REDUCTION, _NEAR_SHARE * max(self._prior_cost, abs(self._cost or 0.0)))
        reduction = self._newton_step(self._gradient, self._cost, covariance, near)
        is_inside = not touches_remembered_bounds(self.problem.control, self.mean)
        if not (is_inside and (reduction <= near or self._is_quadratic(covariance, near))):
            self.objection = (
                "The control is not the MAP estimate: a Newton step would lower the cost by "
                f"{reduction:.3g}, so the Hessian here is not the posterior's. Run `invert` until "
                "it converges, with this prior."
            )

    def _is_quadratic(self, covariance: BlockMap, near: float) -> bool:
        """Return whether the Hessian at `mean` is ours, and a step from there ends the search."""
        prior = self.prior.whitened
        noise = prior.active * gaussian_noise(prior.rows, [_PROBE_STREAM])
        # The first probe shows the directions that the data inform, and the second the others.
        probes = np.vstack([noise, covariance(noise)])
        images = self.multiply(probes)
        try:
            self._expand_at(self.mean, self.hessian)
            gradient, cost, changes = self._gradient, self._cost, self.multiply(probes) - images
        except (NotConverged, InputError):
            return False
        finally:
            self._expand_at(self.control, self.hessian)
        both = np.array([changes * covariance(changes), probes * images])
        change, size = summed(self._comm, both.sum(axis=-1))
        reduction = self._newton_step(gradient, cost, covariance, near)
        return bool((change <= _QUADRATIC**2 * size).all()) and reduction <= _NEAR_REDUCTION


class CurvatureShell(Shell):
    """The misfit's whitened Hessian, with what the eigensolvers ask of a Hessian's context."""

    checks_its_products = True  # H does.

    def __init__(self, expansion: Expansion) -> None:
        super().__init__(expansion.curvature)
        self._expansion, inner = expansion, expansion.hessian.getPythonContext()
        self.group_count, self.match_tolerance = inner.group_count, inner.match_tolerance

    def whitening(self) -> tuple[PETSc.Mat, float, Precision]:
        """Return H, its scale and the prior's precision, from which the KKT matrix is made."""
        at = self._expansion
        return at.hessian, at.problem.cell_area, at.prior.whitened.precision()
