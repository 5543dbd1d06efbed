"""An inversion's cost, gradient and Hessian in whitened variables, as TAO's callbacks."""

from __future__ import annotations

import numpy as np

from hesspetsc._adjoint.linearisation import Problem
from hesspetsc._adjoint.shell import gradient, hessian
from hesspetsc._errors import NotConverged
from hesspetsc._inference.newton_step import newton_step
from hesspetsc._inference.prior import Prior
from hesspetsc._inference.whitened import WhitenedHessian
from hesspetsc._linalg.blocks import as_block, as_vec
from hesspetsc._runtime.libraries import MPI, PETSc, mpi_comm

_PRODUCTS_A_STEP = 50


class Objective:
    """Collective. The problem's control follows the last point that was evaluated."""

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        kind: str,
        gradient_kind: str,
        scale: float,
        max_step: float | None,
        groups: int,
    ) -> None:
        self._problem, self._prior = problem, prior
        self._kind, self._gradient_kind, self._scale = kind, gradient_kind, scale
        self._max_step, self._groups = max_step or np.inf, groups
        self._comm = mpi_comm(problem.control)
        self._white = as_vec(prior._whiten(as_block(problem.control)), problem.control)
        self._gradient = self._white.duplicate()
        self._first_newton_step = getattr(problem, "newton_steps", 0)
        self._adjoint_solves = 0
        self._curvature = WhitenedHessian(prior)
        self._matrix = self._curvature.as_matrix()
        # The point that the problem is at, and what is known there.
        self._point = self._white.array_r.copy()
        self._cost = problem.value() + self._white.dot(self._white) / 2
        self._slope: np.ndarray | None = None
        self._hessian: tuple[str, PETSc.Mat] | None = None
        self._accepted = self._point, problem.control.array_r.copy()
        self._uses_hessian = False

    @property
    def solves(self) -> int:
        forward = getattr(self._problem, "newton_steps", 0) - self._first_newton_step
        return forward + self._adjoint_solves + 2 * self._curvature.products

    def attach(self, tao: PETSc.TAO) -> None:
        self._uses_hessian = tao.getType() != "lmvm"
        tao.setSolution(self._white)
        tao.setObjective(lambda _, z: self._move_to(z.array_r))
        tao.setGradient(self._fill_gradient, self._gradient)
        tao.setHessian(self._fill_hessian, self._matrix)

    def _move_to(self, white: np.ndarray) -> float:
        """The cost. It is infinite after too long a step or a failed solve, which shortens it."""
        if not self._comm.allreduce(int(not np.array_equal(white, self._point))):
            return self._cost
        control = self._prior._colour(white[np.newaxis])[0]
        change = np.nan_to_num(np.abs(control - self._accepted[1]).max(initial=0.0), nan=np.inf)
        if self._comm.allreduce(change, op=MPI.MAX) > self._max_step:
            return np.inf
        return self._evaluate(white.copy(), control)

    def _evaluate(self, white: np.ndarray, control: np.ndarray) -> float:
        self._problem.control.array[:] = control
        self._point, self._slope = white, None
        self._drop_hessian()
        try:
            self._cost = self._problem.value() + self._comm.allreduce(float(white @ white)) / 2
        except NotConverged:
            self._cost = np.inf
        self._cost = np.inf if np.isnan(self._cost) else self._cost
        return self._cost

    def _drop_hessian(self) -> None:
        if self._hessian is not None:
            self._hessian[1].destroy()
            self._hessian = None

    def _hessian_of(self, kind: str) -> PETSc.Mat:
        if self._hessian is None or self._hessian[0] != kind:
            self._drop_hessian()
            self._hessian = (
                kind,
                hessian(
                    self._problem, kind, groups=self._groups, expected_products=_PRODUCTS_A_STEP
                ),
            )
            self._adjoint_solves += 1
        return self._hessian[1]

    def _whitened(self, misfit_gradient: PETSc.Vec) -> np.ndarray:
        """TAO is Euclidean, and the problem's gradient is that of the L2 inner product."""
        euclidean = self._problem.cell_area * as_block(misfit_gradient)
        return self._prior._colour(euclidean)[0] + self._point

    def _present_slope(self) -> np.ndarray:
        if self._slope is None:
            if self._uses_hessian and (self._kind == "sosa") == (self._gradient_kind == "sosa"):
                self._slope = self._whitened(self._hessian_of(self._kind).gradient)
            else:
                vec = gradient(self._problem, self._gradient_kind)
                self._adjoint_solves += 1
                self._slope = self._whitened(vec)
                vec.destroy()
        return self._slope

    def _fill_gradient(self, _tao: PETSc.TAO, white: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._present_slope() if self._move_to(white.array_r) < np.inf else 0.0

    def _fill_hessian(self, _tao: PETSc.TAO, white: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._move_to(white.array_r)
        scale = self._scale * self._problem.cell_area
        self._curvature.move_to(self._hessian_of(self._kind), scale, 1.0)
        self._matrix.assemble()

    def accept(self, white: PETSc.Vec) -> tuple[float, float]:
        """Take this as the iterate. Returns its cost and its gradient's norm."""
        if self._move_to(white.array_r) < np.inf:
            self._accepted = self._point, self._problem.control.array_r.copy()
        else:
            self.return_to_accepted()
        slope = self._present_slope()
        return self._cost, float(np.sqrt(self._comm.allreduce(float(slope @ slope))))

    def return_to_accepted(self) -> None:
        if self._point is not self._accepted[0]:
            self._evaluate(*self._accepted)

    def promises_less_than(self, tolerance: float) -> bool:
        """Whether a Gauss-Newton step on the exact gradient does."""
        mat = self._hessian_of("gauss-newton")
        self._curvature.move_to(mat, self._problem.cell_area, 1.0)
        multiply, slope = self._curvature.multiply_block, self._whitened(mat.gradient)
        return (
            newton_step(self._comm, multiply, slope[np.newaxis], tolerance, tolerance)[1]
            < tolerance
        )

    def destroy(self) -> None:
        self._drop_hessian()
        for each in (self._matrix, self._white, self._gradient):
            each.destroy()
