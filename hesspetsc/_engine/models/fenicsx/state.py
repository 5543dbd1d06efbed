"""The state that solves a residual form, and the factorisation of its Jacobian K."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.models.fenicsx.assembly import MatrixForm, Unknowns, VectorForm, parts_of
from hesspetsc._engine.models.fenicsx.forms import Inputs, derivative, substituted
from hesspetsc._engine.models.forward.driver import ForwardSolver
from hesspetsc._engine.models.forward.equations import ForwardEquations
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.profiling import timed

_ASYMMETRY = 1e-12


@timed("HessCheck")
def may_be_definite(mat: PETSc.Mat) -> bool:
    """Return whether the diagonal is positive, and the matrix symmetric. Collective.

    Each entry is measured against its own diagonal entries, since fields can differ in units.
    """
    scale = mat.getDiagonal()
    may = scale.min()[1] > 0
    if may:
        scale.array[:] = scale.array_r**-0.5
        difference = mat.transpose(PETSc.Mat())
        difference.axpy(-1.0, mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        difference.diagonalScale(scale, scale)
        may = difference.norm(PETSc.NormType.INFINITY) <= _ASYMMETRY
        difference.destroy()
    scale.destroy()
    return bool(may)


class Jacobian:
    """A matrix K and its solver: Cholesky if K proves positive definite. All is collective."""

    def __init__(self, form: MatrixForm, unknowns: Unknowns, options_prefix: str) -> None:
        self.form, self._prefix = form, options_prefix
        self._inputs = Inputs(unknowns.comm, [form.form])
        self._factored_at: list[np.ndarray] | None = None
        self._held: list[PETSc.Mat | LinearSolver] = []
        # A K that was symmetric but indefinite is likely to be so again.
        self._tries_cholesky = True

    def factor(self) -> None:
        """Set `matrix`, `solver` and `is_definite`, unless they are those of the present values."""
        if self._inputs.equal(self._factored_at):
            return
        self.release()
        self.matrix = self.form.assemble()
        self._held.append(self.matrix)
        self.is_definite = tried = self._tries_cholesky and may_be_definite(self.matrix)
        if tried:
            try:
                self.solver = LinearSolver(self.matrix, self._prefix, True)
            except NotConverged:
                self.is_definite = False
        if not self.is_definite:
            try:
                self.solver = LinearSolver(self.matrix, self._prefix, False)
            except NotConverged as error:
                hint = "A missing Dirichlet condition makes the residual's Jacobian singular."
                raise NotConverged(f"{error} {hint}") from None
            self._tries_cholesky &= not tried
        self._held.append(self.solver)
        self._factored_at = self._inputs.snapshot()

    def release(self) -> None:
        """Drop the matrix and the solver. A Hessian that uses them has its own references."""
        self._factored_at = None
        while self._held:
            self._held.pop().destroy()


class FormState:
    """Keeps the Function `state` at the solution of G(u, q) = 0. All methods are collective."""

    def __init__(
        self, residual: ufl.Form, state: fem.Function, unknowns: Unknowns, options_prefix: str
    ) -> None:
        by_state = derivative(residual, state)
        if by_state is None:
            raise InputError(
                "The residual does not depend on `state`. Give the Function that is in the form."
            )
        self._state, self._unknowns = state, unknowns
        self._residual = VectorForm(residual, unknowns)
        form = MatrixForm("The residual's Jacobian", by_state, unknowns, unknowns, is_jacobian=True)
        self.jacobian = Jacobian(form, unknowns, options_prefix)
        fields = (np.unique(part.dofmap.list) for part in parts_of(unknowns.space))
        self._fields = tuple(entries[entries < unknowns.count] for entries in fields)
        self._boundary_change = fem.Function(unknowns.space)
        test = by_state.arguments()[0]
        self._lifting = VectorForm(substituted(by_state, test, self._boundary_change), unknowns)
        self._is_linear = state not in by_state.coefficients()
        self._inputs = Inputs(unknowns.comm, [residual])
        self._solved_at: list[np.ndarray] | None = None
        self.solver = ForwardSolver(unknowns.view(state.x.array), options_prefix)
        self._may_be_convex = not self._is_linear

    def solve(self) -> None:
        """Solve, unless the state is up to date. A failure leaves the state as it was."""
        unknowns, state = self._unknowns, self._state
        self._inputs.update_ghosts()
        ghosted, fixed = state.x.array.copy(), unknowns.boundary_values()
        before = ghosted[: unknowns.count]
        start = np.where(unknowns.free, before, fixed)
        has_new_bcs = unknowns.comm.allreduce(int(not np.array_equal(start, before)))
        if self._inputs.equal(self._solved_at) and not has_new_bcs:
            return
        self._solved_at = None
        try:
            if self._is_linear:
                solution = self._solution(fixed)
            else:
                solution = self._nonlinear_solution(before, start, bool(has_new_bcs))
            unknowns.write(state, np.where(unknowns.free, solution, fixed))
        except BaseException as error:
            if isinstance(error, NotConverged):
                error.partial = unknowns.view(state.x.array.copy())
            state.x.array[:] = ghosted
            raise
        self._solved_at = self._inputs.snapshot()

    def _nonlinear_solution(
        self, before: np.ndarray, start: np.ndarray, has_new_bcs: bool
    ) -> np.ndarray:
        """Solve from `start`, which is the state `before` with the present Dirichlet values.

        A change in those is first spread over the domain by K. On the boundary alone it could
        invert a layer of cells. That needs a regular K, which a first guess may not have.
        """
        if has_new_bcs:
            with suppress(NotConverged):
                self._unknowns.write(self._state, before)
                self._unknowns.write(self._boundary_change, start - before)
                return self._solution(start - self._solve_linearised(self._lifting.assemble()))
        return self._solution(start)

    def _solve_linearised(self, force: np.ndarray) -> np.ndarray:
        """Solve with K at the present state."""
        self.jacobian.factor()
        return self.jacobian.solver.solve(force[np.newaxis])[0] * self._unknowns.free

    def _solution(self, start: np.ndarray) -> np.ndarray:
        """Solve by Cholesky and a line search on the energy if K allows, or else in general."""
        if not self._is_linear:
            self.jacobian.release()
        if self._may_be_convex:
            with suppress(NotConverged):
                return self.solver.solve(self._equations(convex=True), start)
        solution = self.solver.solve(self._equations(convex=False), start)
        self._may_be_convex = False
        return solution

    def _equations(self, convex: bool) -> ForwardEquations:
        unknowns, jacobian = self._unknowns, self.jacobian

        def residual(values: np.ndarray) -> np.ndarray:
            unknowns.write(self._state, values)
            return self._residual.assemble()

        def fill_jacobian(matrix: PETSc.Mat, values: np.ndarray) -> None:
            unknowns.write(self._state, values)
            jacobian.form.fill(matrix)
            if convex and not may_be_definite(matrix):
                raise NotConverged("The Jacobian is not symmetric positive definite.")

        def require_finite(force: np.ndarray) -> None:
            if not is_finite(unknowns.comm, force):
                raise NotConverged(
                    "The residual holds NaN or infinity. Check the control, the coefficients, the "
                    "Dirichlet values and the state's initial guess."
                )

        return ForwardEquations(
            residual=residual,
            new_matrix=jacobian.form.unused_matrix,
            fill_jacobian=fill_jacobian,
            convex=convex,
            require_finite=require_finite,
            fields=self._fields,
            solve_linear=self._solve_linearised if self._is_linear else None,
        )
