"""The state that solves a residual form, its Jacobian K, and the forms' other derivatives."""

from __future__ import annotations

import functools
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from hesspetsc._engine.errors import InputError, NotConverged, warn
from hesspetsc._engine.hessian.linearisation import Curvature
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.models.fenicsx.assembly import MatrixForm, Unknowns, matrix_sum
from hesspetsc._engine.models.fenicsx.forms import Inputs, derivative, substituted
from hesspetsc._engine.models.forward.driver import ForwardSolver
from hesspetsc._engine.models.forward.equations import ForwardEquations, rows_against_convexity
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

_ASYMMETRY, _PICARD_MISMATCH = 1e-12, 1e-2


def _may_be_definite(mat: PETSc.Mat) -> bool:
    """Return whether the matrix is symmetric, with a positive diagonal. Collective."""
    return not mpi_comm(mat).allreduce(int(np.any(rows_against_convexity(mat, _ASYMMETRY))))


class Jacobian(MatrixForm):
    """A matrix K and its solver: Cholesky if K proves positive definite. All is collective."""

    _solver: LinearSolver

    def __init__(self, name: str, form: ufl.Form, unknowns: Unknowns, options_prefix: str) -> None:
        super().__init__(name, form, unknowns, unknowns)
        self._prefix, self._inputs = options_prefix, Inputs(unknowns.comm, [form])
        self._factored_at: list[np.ndarray] | None = None
        # A K that was symmetric but indefinite is likely to be so again.
        self._tries_cholesky = True

    def fill(self, mat: PETSc.Mat) -> PETSc.Mat:
        """Also give the fixed rows a diagonal entry of the others' size, whatever the units."""
        super().fill(mat)
        if self._rows.has_fixed:
            diagonal = mat.getDiagonal()
            size = diagonal.norm(PETSc.NormType.NORM_1) / diagonal.getSize() or 1.0
            diagonal.array[:] = np.where(self._rows.free, 0.0, size)
            # A fixed entry that is in no integral has no place on the diagonal yet.
            mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            mat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()
        return mat

    def factor(self) -> LinearSolver:
        """Return the solver of K at the present values, and set `is_definite`."""
        if self._inputs.equal(self._factored_at):
            return self._solver
        self.release()
        matrix, self.is_definite = self.assemble(), False
        if tried := self._tries_cholesky and _may_be_definite(matrix):
            with suppress(NotConverged):
                self._solver, self.is_definite = LinearSolver(matrix, self._prefix, True), True
        if not self.is_definite:
            try:
                self._solver = LinearSolver(matrix, self._prefix, False)
            except NotConverged as error:
                hint = "A missing Dirichlet condition makes the residual's Jacobian singular."
                raise NotConverged(f"{error} {hint}") from None
            self._tries_cholesky &= not tried
        matrix.destroy()  # The solver has its own reference.
        self._factored_at = self._inputs.snapshot()
        return self._solver

    def release(self) -> None:
        """Drop the solver and its matrix. A Hessian that uses them has its own references."""
        if self._factored_at is not None:
            self._factored_at = None
            self._solver.destroy()


class FormModel:
    """Keeps the state at the solution of G(u, q) = 0, and differentiates L = J + <adjoint, G>.

    `forms` are G, J and the Picard form. The others are the state's and the control's. All methods
    are collective.
    """

    def __init__(
        self,
        forms: tuple[ufl.Form, ufl.Form | None, ufl.Form | None],
        functions: tuple[fem.Function, fem.Function],
        unknowns: tuple[Unknowns, Unknowns],
        options_prefix: str,
    ) -> None:
        residual, self._functional, self._picard = forms
        (state, control), (states, controls) = functions, unknowns
        by_state = derivative(residual, state)
        if by_state is None:
            raise InputError(
                "The residual does not depend on `state`. Give the Function that is in the form."
            )
        self._state, self._control, self._states, self._controls = *functions, *unknowns
        self._residual, self._prefix, self._fields = residual, options_prefix, states.fields()
        self._assemble_residual = states.assembler(residual)
        self.jacobian = Jacobian("The residual's Jacobian", by_state, states, options_prefix)
        name = "The residual's derivative by the control"
        self.control_jacobian = MatrixForm(name, derivative(residual, control), states, controls)
        self.state_gradient = states.assembler(derivative(self._functional, state))
        self.control_gradient = controls.assembler(derivative(self._functional, control))
        self._parts: dict[str, list[MatrixForm]] = {}  # The second derivatives, made on first use.
        self._adjoint, self._boundary_change = (fem.Function(states.space) for _ in range(2))
        test = by_state.arguments()[0]
        self._lifting = states.assembler(substituted(by_state, test, self._boundary_change))
        self._is_linear = state not in by_state.coefficients()
        self._may_be_convex = not self._is_linear
        self._inputs = Inputs(states.comm, [residual])
        self._solved_at: list[np.ndarray] | None = None
        self.solver = ForwardSolver(states.view(state.x.array), options_prefix)

    def solve(self) -> None:
        """Solve, with the inputs' ghosts up to date. A failure leaves the state as it was."""
        unknowns, state = self._states, self._state
        ghosted, fixed = state.x.array.copy(), unknowns.boundary_values()
        before = ghosted[: unknowns.count]
        start = np.where(unknowns.free, before, fixed)
        has_new_bcs = unknowns.comm.allreduce(int(not np.array_equal(start, before)))
        if self._inputs.equal(self._solved_at) and not has_new_bcs:
            return
        self._solved_at = None
        try:
            solution = None
            if has_new_bcs and not self._is_linear:
                # On the boundary alone, the change could invert a layer of cells. So K spreads it
                # over the domain, unless K is singular at this first guess.
                with suppress(NotConverged):
                    unknowns.write(self._boundary_change, start - before)
                    solution = self._solution(start - self._solve_linearised(self._lifting()))
            if solution is None:
                solution = self._solution(fixed if self._is_linear else start)
            unknowns.write(state, np.where(unknowns.free, solution, fixed))
        except BaseException as error:
            if isinstance(error, NotConverged):
                error.partial = unknowns.view(state.x.array.copy())
            state.x.array[:] = ghosted
            raise
        self._solved_at = self._inputs.snapshot()

    def _solve_linearised(self, force: np.ndarray) -> np.ndarray:
        """Solve with K at the present state."""
        return self.jacobian.factor().solve(force[np.newaxis])[0] * self._states.free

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
        unknowns, jacobian = self._states, self.jacobian

        def residual(values: np.ndarray) -> np.ndarray:
            unknowns.write(self._state, values)
            return self._assemble_residual()

        def fill_jacobian(matrix: PETSc.Mat, values: np.ndarray) -> None:
            unknowns.write(self._state, values)
            jacobian.fill(matrix)
            if convex and not _may_be_definite(matrix):
                raise NotConverged("The Jacobian is not symmetric positive definite.")

        return ForwardEquations(
            residual=residual,
            new_matrix=jacobian.new_matrix,
            fill_jacobian=fill_jacobian,
            convex=convex,
            fields=self._fields,
            solve_linear=self._solve_linearised if self._is_linear else None,
        )

    @functools.cached_property
    def sosa_jacobian(self) -> Jacobian:
        """The Picard form. It warns if the residual less that form applied to u depends on u."""
        if self._picard is None:
            raise InputError(
                "kind=\"sosa\" needs the FormProblem's `picard`: the residual's bilinear form, "
                "with its coefficients lagged at the state."
            )
        states, u = self._states, self._state
        lagged = substituted(self._picard, ufl.TestFunction(states.space), u)
        forms = self._assemble_residual, states.assembler(lagged)
        inputs = Inputs(states.comm, [lagged])
        with inputs.restored(inputs.snapshot()):
            before = np.array([form() for form in forms])
            states.write(u, u.x.array[: states.count] * np.where(states.free, 0.9, 1.0))
            changes = np.array([form() for form in forms]) - before
        size, mismatch = norms(states.comm, np.array([changes[0], changes[0] - changes[1]]))
        if mismatch > _PICARD_MISMATCH * size:
            warn(
                "The residual is not `picard` applied to the state, plus a load: they differ by "
                f"{mismatch / size:.0%}. SOSA holds the rest fixed. Check its terms and signs."
            )
        return Jacobian("The Picard form", self._picard, states, self._prefix)

    def _second_derivatives(self, part: str) -> list[MatrixForm]:
        """Return the uu, uq and qq derivatives of "J", or of <adjoint, G> for "ad" or "sosa"."""
        if part not in self._parts:
            u, q, states, controls = self._state, self._control, self._states, self._controls
            scalar = self._functional if part == "J" else substituted(self._residual, self._adjoint)
            if part == "sosa":  # Its model is linear in u, with K the Picard form.
                by_u = substituted(self._picard, self._adjoint, ufl.TestFunction(states.space))
                by_u_twice = None
            else:
                by_u = derivative(scalar, u)
                by_u_twice = derivative(by_u, u)
            name = f"A second derivative of the {'functional' if part == 'J' else 'residual'}"
            self._parts[part] = [
                MatrixForm(name, by_u_twice, states, states),
                MatrixForm(name, derivative(by_u, q), states, controls),
                MatrixForm(name, derivative(scalar, q, q), controls, controls),
            ]
        return self._parts[part]

    def curvature(self, kind: str, adjoint: PETSc.Vec, of_points: list[PETSc.Mat]) -> Curvature:
        """Assemble the second derivatives at the present values, and add `of_points` to L_uu.

        J's and G's are assembled apart, since DOLFINx allows a form only one set of mesh tags.
        """
        parts = [self._second_derivatives("J")]
        if kind != "gauss-newton" and adjoint.norm() != 0:
            self._states.write(self._adjoint, adjoint.array_r * self._states.free)
            parts.append(self._second_derivatives(kind))
        uu, uq, qq = (
            [each.assemble() for each in forms if each.form is not None]
            for forms in zip(*parts, strict=True)
        )
        return Curvature(
            state_state=matrix_sum(uu + of_points),
            state_control=matrix_sum(uq),
            control_control=matrix_sum(qq),
        )
