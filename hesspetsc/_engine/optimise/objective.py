"""An inversion's cost, gradient and Hessian in whitened variables."""

from __future__ import annotations

import functools
import math
import numbers
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian.linearisation import KINDS, Problem
from hesspetsc._engine.hessian.shell import gradient, hessian
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_block, block_multiplier
from hesspetsc._engine.optimise.bounds import BoundedModel, Bounds
from hesspetsc._engine.optimise.subspace import Step, Tolerance, newton_step
from hesspetsc._engine.priors.arguments import control_of, entries
from hesspetsc._engine.priors.mass import norm
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import MPI, PETSc

_PRODUCTS_A_STEP = 50
_NOT_FINITE = "Look for NaN in the data, or a logarithm, root or division that the control upsets"
_FIRST_DEVIATIONS = 3.0
# Over a step, a cost that departs from its tangent by less than this share counts as straight.
_STRAIGHT = 0.3
# A reduction under this share of the cost is too near to rounding to learn from.
_LEAST_REDUCTION = 1e-6


@dataclass(eq=False)
class Iterate:
    """This rank's part of z and of its control, the cost, and the whitened gradient if known."""

    white: np.ndarray
    control: np.ndarray
    cost: float
    gradient: np.ndarray | None = None

    @property
    def rounding(self) -> float:
        """The reduction that is lost in the cost's rounding, so that no line search can find it."""
        return 1e-14 * abs(self.cost)

    @property
    def typical_length(self) -> float:
        """A whitened length for a step that no gradient guides: 1 for most log-likelihoods."""
        return math.sqrt(max(min(abs(self.cost), 1.0), 1e-6 * abs(self.cost))) or 1.0


class Objective:
    """The cost J + |z|^2 / 2 in the whitened variables z. All is collective.

    The problem's control follows `latest`, the last point evaluated. `accepted` is the current
    iterate. `kinds` names the Hessian, by default the `safest_kind`, and the gradient. `trouble`
    says why the model failed at a trial point, if it has since the last step. No entry changes
    by more than `max_step` in a step. "auto" is a few prior standard deviations, and grows.

    A model may refill its matrices at any call, so no Hessian outlives the next call, unless the
    problem `keeps_linearisations`.
    """

    def __init__(
        self,
        problem: Problem,
        prior: WhitenedPrior,
        kinds: tuple[str | None, str],
        scale: float,
        max_step: float | str | None,
        bounds: Bounds | None,
        groups: int,
    ) -> None:
        self._problem, self.prior, self.bounds = problem, prior, bounds
        has_gauss_newton = "gauss-newton" in getattr(problem, "hessian_kinds", KINDS)
        self.safest_kind = "gauss-newton" if has_gauss_newton else "ad"
        self.kind, self._gradient_kind, self.scale = kinds[0] or self.safest_kind, kinds[1], scale
        # Whether the quadratic model is right enough for its predicted reductions to be believed.
        self.is_exact = "sosa" not in kinds and scale == 1
        self._groups, self._comm = groups, prior.comm
        self._limit_grows = max_step == "auto"
        self._limit = _FIRST_DEVIATIONS if self._limit_grows else float(max_step or np.inf)
        self.uses_hessian, self.trouble = False, ""
        self.keeps_linearisations = getattr(problem, "keeps_linearisations", False)
        self.max_iterations = getattr(problem, "max_iterations", None)
        self._first_newton_step = getattr(problem, "newton_steps", 0)
        self.evaluations, self._solves, self.cell_area = 0, 0, problem.cell_area
        self._hessian: tuple[str, PETSc.Mat] | None = None
        control = entries("The problem's control", control_of(problem), prior.root)
        control = np.where(prior.active > 0, control, prior.mean)
        if bounds is not None:
            control = np.clip(control, bounds.lower, bounds.upper)
        white = prior.white_of(control)
        self.latest = self.accepted = Iterate(white, control, self._cost(white, control))
        if not np.isfinite(self.latest.cost):
            raise InputError(f"The cost is {self.latest.cost} at the first guess. {_NOT_FINITE}.")

    @property
    def solves(self) -> int:
        """The number of linear solves with the state's Jacobian so far."""
        return self._solves + getattr(self._problem, "newton_steps", 0) - self._first_newton_step

    def _cost(self, white: np.ndarray, control: np.ndarray) -> float:
        """Run the model at this control, and check that all ranks get the same value."""
        self.evaluations += 1
        # A failure that only some ranks have must not pass for a step that is too long.
        with fail_together(self._comm):
            control_of(self._problem).array[:] = control
            value = self._problem.value()
            if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
                raise InputError(f"The problem's value() must return a number, not {value!r}.")
        values = np.array(self._comm.allgather(float(value)))
        if not np.isfinite(values).all():
            return float(values[~np.isfinite(values)][0])
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            raise InputError(
                f"The problem's value() differs between ranks, from {values.min():.6g} to "
                f"{values.max():.6g}. It must return the sum over all ranks, on each."
            )
        return float(values[0]) + self._comm.allreduce(float(white @ white)) / 2

    def _measured(self, white: np.ndarray, control: np.ndarray) -> tuple[float, float]:
        """Return a step's size in the limit's units, and its reduction to first order."""
        start, unit = self.accepted, self.prior.std_estimate if self._limit_grows else 1.0
        size = np.abs((control - start.control) / unit).max(initial=0.0)
        linear = 0.0 if start.gradient is None else float(start.gradient @ (start.white - white))
        size = self._comm.allreduce(np.inf if np.isnan(size) else size, op=MPI.MAX)
        return size, self._comm.allreduce(linear)

    def move_to(self, white: np.ndarray) -> float:
        """Return the cost at `white`, or infinity if the step is not allowed or the solve fails."""
        if not self._comm.allreduce(int(not np.array_equal(white, self.latest.white))):
            return self.latest.cost
        if not np.isfinite(norm(self._comm, white)):
            return np.inf
        control = self.prior.mean + self.prior.colour(white[np.newaxis])[0]
        control = control if self.bounds is None else self.bounds.snapped(control)
        if control is None:
            return np.inf
        size, linear = self._measured(white, control)
        is_slight = self._limit_grows and 0 < linear < _LEAST_REDUCTION * abs(self.accepted.cost)
        if size == np.inf or (size > self._limit and not is_slight):
            return np.inf
        return self._evaluate(white.copy(), control)

    def _evaluate(self, white: np.ndarray, control: np.ndarray) -> float:
        """Make this the latest point, and return its cost: infinity if the model fails."""
        self.latest = point = Iterate(white, control, np.inf)
        self.drop_hessian()
        try:
            cost = self._cost(white, control)
        except NotConverged as error:
            self.trouble = f"The model failed at a trial step: {str(error).rstrip('.')}"
            return np.inf
        if np.isfinite(cost):
            point.cost = cost
        else:
            self.trouble = f"The cost was {cost}, not finite, at a trial step. {_NOT_FINITE}"
        return point.cost

    def drop_hessian(self) -> None:
        if self._hessian is not None:
            self._hessian[1].destroy()
            self._hessian = None

    def release_model(self) -> None:
        """Prepare for the caller's own code, which may run the model."""
        if not self.keeps_linearisations:
            self.drop_hessian()

    def _gives_gradient(self, kind: str) -> bool:
        """Return whether this kind of Hessian comes with the kind of gradient that is wanted."""
        return (kind == "sosa") == (self._gradient_kind == "sosa")

    def linearise(self, kind: str) -> PETSc.Mat:
        """Return the misfit's Hessian at the latest point, which is cached until that moves."""
        if self._hessian is None or self._hessian[0] != kind:
            self.drop_hessian()
            problem, groups = self._problem, self._groups
            mat = hessian(problem, kind, groups=groups, expected_products=_PRODUCTS_A_STEP)
            self._hessian = kind, mat
            self._solves += 1
            if self._gives_gradient(kind):
                self.latest.gradient = self._whitened(mat.gradient)
        return self._hessian[1]

    def take_hessian(self, kind: str) -> PETSc.Mat:
        """Return the misfit's Hessian at the latest point. The caller destroys it."""
        mat, self._hessian = self.linearise(kind), None
        return mat

    def _whitened(self, misfit_gradient: PETSc.Vec) -> np.ndarray:
        """Return the cost's Euclidean gradient by z, from the misfit's L2 gradient."""
        entries("The gradient", misfit_gradient, self.prior.root)
        euclidean = self._problem.cell_area * as_block(misfit_gradient)
        return self.prior.colour_transposed(euclidean)[0] + self.latest.white

    def gradient(self) -> np.ndarray:
        """Return the whitened gradient at the latest point."""
        point = self.latest
        if point.gradient is None and self.uses_hessian and self._gives_gradient(self.kind):
            self.linearise(self.kind)
        if point.gradient is None:
            self.release_model()
            vec = gradient(self._problem, self._gradient_kind)
            self._solves += 1
            point.gradient = self._whitened(vec)
            vec.destroy()
        return point.gradient

    def product(self, mat: PETSc.Mat, scale: float, block: Block) -> Block:
        """Multiply by the cost's whitened Hessian, taking `scale` times `mat` for the misfit's."""
        self._solves += 2 * len(block)
        image = self.prior.whitened_product(block_multiplier(mat), block)
        return scale * self.cell_area * image + block

    def multiply(self, block: Block) -> Block:
        """Multiply by the cost's whitened Hessian at the latest point."""
        return self.product(self.linearise(self.kind), self.scale, block)

    def accept(self, white: np.ndarray) -> tuple[float, float]:
        """Make this the iterate. Return its cost, and the norm of its projected gradient."""
        if self.move_to(white) == np.inf:
            self.return_to_accepted()
        elif (point := self.latest) is not (last := self.accepted):
            size, linear = self._measured(white, point.control)
            bend = abs(1 - (last.cost - point.cost) / linear) if linear > 0 else np.inf
            if self._limit_grows and bend < _STRAIGHT:
                # A parabola that is fitted to this step returns to the same cost there.
                self._limit = max(self._limit, size / max(bend, 1e-12))
            self.accepted, self.trouble = point, ""
        white_gradient = self.gradient()
        if self.bounds is not None:
            white_gradient = self.bounds.projected_gradient(self.latest.control, white_gradient)
        return self.latest.cost, norm(self._comm, white_gradient)

    def return_to_accepted(self) -> None:
        """Run the model at the accepted point again, if a trial has moved it away."""
        if self.latest is not self.accepted:
            self._evaluate(self.accepted.white, self.accepted.control)
            self.accepted = self.latest

    def restore_control(self) -> None:
        """Leave the best control in the problem, without running the model. Not collective."""
        if control := self._problem.control:
            control.array[:] = self.accepted.control

    def newton_step(
        self, multiply: BlockMap, white_gradient: np.ndarray, tolerance: Tolerance, enough: float
    ) -> Step:
        """Call `newton_step` at the latest point, or its bounded form if there are bounds."""
        if self.bounds is None:
            return newton_step(self._comm, multiply, white_gradient, tolerance, enough)
        model = BoundedModel(self.bounds, self.latest.control, white_gradient, multiply)
        return model.newton_step(tolerance, enough)

    def predicts_less_than(self, tolerance: Tolerance) -> bool:
        """Return whether a step by the `safest_kind` predicts a reduction under `tolerance`."""
        mat = self.linearise(self.safest_kind)
        multiply, slope = functools.partial(self.product, mat, 1.0), self._whitened(mat.gradient)
        step = self.newton_step(multiply, slope, tolerance, tolerance.reduction)
        return step.predicted_reduction < tolerance.reduction
