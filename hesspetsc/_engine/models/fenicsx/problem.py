"""FormProblem: any model whose residual and functional are UFL forms."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from hesspetsc._engine.errors import InputError, NotConverged, require_choice
from hesspetsc._engine.hessian.linearisation import KINDS, Curvature, Linearisation
from hesspetsc._engine.hessian.sparse_terms import Gather
from hesspetsc._engine.linalg.blocks import as_block, basis_block
from hesspetsc._engine.linalg.noise import attached_order
from hesspetsc._engine.models.fenicsx.assembly import Unknowns
from hesspetsc._engine.models.fenicsx.forms import (
    Inputs,
    checked_bcs,
    require_form,
    require_functions,
    with_fixed_quadrature,
)
from hesspetsc._engine.models.fenicsx.laplacian import ControlElements
from hesspetsc._engine.models.fenicsx.points import PointMisfit, PointValues
from hesspetsc._engine.models.fenicsx.state import FormModel
from hesspetsc._engine.priors.arguments import has_layout
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, SLEPc
from hesspetsc._engine.runtime.lifetime import Destroyable, collect_dropped_objects, kept
from hesspetsc._engine.runtime.options import given_options
from hesspetsc._engine.runtime.profiling import logged

# The name under which the state's vector, and so each copy of it, carries a mark.
_STATE_MARK = "hesspetsc_state"


class FormProblem(Destroyable):
    """A model G(u, q) = 0 and a functional J(u, q) in UFL, on a mesh of DOLFINx.

    The forms' Functions and Constants, and the Dirichlet values, may be changed at any time.
    Derivatives are with respect to the control's coefficients, so eigenvalues in the L2 inner
    product need `B=mass_matrix()`. All methods are collective.

    Args:
        residual: G, a form that is linear in a test function of the state's space.
        functional: J, a form with no test function, or None if `observe` gives all of J.
        state: The Function u in the forms. It is the initial guess, and receives the solution.
        control: The Function q in the forms.
        bcs: The state's Dirichlet conditions.
        picard: The residual's bilinear form, with its coefficients lagged at `state`. It takes the
            place of K in the Hessian and the gradient of kind "sosa".
        options_prefix: The prefix of the PETSc options of the problem's solvers.

    Attributes:
        hessian_kinds: The kinds of Hessian that it has. "sosa" needs `picard`.

    Raises:
        InputError: A form, a Function or a condition is unusable.
    """

    cell_area = 1.0
    keeps_linearisations = has_automatic_derivatives = True

    def __init__(
        self,
        residual: ufl.Form,
        functional: ufl.Form | None,
        state: fem.Function,
        control: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        picard: ufl.Form | None = None,
        *,
        options_prefix: str | None = None,
    ) -> None:
        require_functions(state, control)
        require_form("residual", residual, 1, state, control)
        if functional is not None:
            require_form("functional", functional, 0, state, control)
            functional = with_fixed_quadrature(functional)
        if picard is not None:
            require_form("picard", picard, 2, state, control)
            picard = with_fixed_quadrature(picard, like=residual)
        residual = with_fixed_quadrature(residual)
        if not any(control in form.coefficients() for form in (residual, functional) if form):
            raise InputError(
                "Neither form depends on `control`. Give the Function that is in the forms."
            )
        self.options_prefix = prefix = options_prefix or ""
        self._mesh, self._functional = state.function_space.mesh, functional
        self._comm, self._nodes = self._mesh.comm, self._mesh.geometry.x.copy()
        states = Unknowns(state.function_space, checked_bcs(bcs, state, control))
        self._states, self._controls = states, Unknowns(control.function_space)
        forms = residual, functional, picard
        self._model = FormModel(forms, (state, control), (states, self._controls), prefix)
        self._inputs, self._forward = Inputs(self._comm, forms), self._model.solver
        self._misfit: PointMisfit | None = None
        self._state = states.view(state.x.array)
        self._state.compose(_STATE_MARK, PETSc.IS().createStride(0, comm=PETSc.COMM_SELF))
        # What `matern_prior` works with. It is no part of the public interface.
        self.control_elements = ControlElements(control.function_space)
        self._order = self.control_elements.order
        self._control = self._order.attach(self._controls.view(control.x.array))
        self.hessian_kinds = tuple(kind for kind in KINDS if kind != "sosa" or picard is not None)

    def _shared(self, name: str, vec: PETSc.Vec) -> PETSc.Vec:
        """Return a vector that shares a Function's memory, without PETSc's cached norms."""
        self.require_alive()
        kept(f"The problem's own {name}", vec, PETSc.Vec).destroy()
        vec.stateIncrease()
        return vec

    @property
    def control(self) -> PETSc.Vec:
        """The control Function's owned entries. Write into either to move the problem."""
        return self._shared("control", self._control)

    @control.setter
    def control(self, vec: PETSc.Vec) -> None:
        with self._in_use():
            if not has_layout(kept("control", vec, PETSc.Vec), self._comm, self._controls.sizes):
                raise InputError("A new control must have the size and layout of the problem's.")
            self.control.array[:] = vec.array_r

    @property
    def state(self) -> PETSc.Vec:
        """The state Function's owned entries."""
        return self._shared("state", self._state)

    @property
    def newton_steps(self) -> int:
        """The total number of Newton steps of the forward solves."""
        return self._forward.steps

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """Guard a public call: the mesh must be unchanged, and ranks fail together."""
        self.require_alive()
        with fail_together(self._comm):
            if self._comm.allreduce(int(not np.array_equal(self._nodes, self._mesh.geometry.x))):
                raise InputError("The mesh has moved since the FormProblem was made. Make another.")
            yield

    def observe(self, points: ArrayLike, values: ArrayLike, std: ArrayLike) -> None:
        """Add the sum of ((u(point) - value) / std)^2 / 2 to J, in place of any earlier one.

        Every rank gives the same arguments.

        Args:
            points: A row of coordinates for each point.
            values: A value for each point, or a row if the state has several components.
            std: The standard deviation of the errors: one number, one for each component, or one
                for each value. Where it is infinite, nothing is observed.

        Raises:
            InputError: A point is outside the mesh, or an argument has a wrong shape or value.
        """
        with self._in_use():
            self._misfit = PointMisfit(self._states, points, values, std)

    def state_at(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the solution at points, solving the model if necessary.

        Args:
            points: A row of coordinates for each point, the same on every rank.

        Returns:
            On every rank, an array of the shape that `observe` takes as `values`.

        Raises:
            InputError: A point is outside the mesh.
            NotConverged: The forward solve failed.
        """
        with self._in_use():
            at = PointValues(self._states, points)
            values = at.of(self.solve())
            at.matrix.destroy()
        return values[:, 0] if at.shape[1] == 1 else values

    def solve(self) -> PETSc.Vec:
        """Solve G(u, q) = 0 into the state Function, unless that is up to date.

        Returns:
            The problem's own `state`, not a copy.

        Raises:
            NotConverged: Newton's method failed, K is singular, or a value is not finite. The state
                is unchanged, and the exception's `partial` is the last iterate.
        """
        with self._in_use(), logged("Forward"):
            self._inputs.update_ghosts()
            self._model.solve()
        return self.state

    @functools.cached_property
    def _compiled_functional(self) -> fem.Form:
        return fem.form(self._functional)

    def _misfit_terms(self) -> tuple[float, np.ndarray | float]:
        """Solve the model, and return the observations' term of J and its gradient."""
        if self._functional is None and self._misfit is None:
            raise InputError("The problem has no functional. Give it one, or call `observe`.")
        state = self.solve()
        return (0.0, 0.0) if self._misfit is None else self._misfit.value_and_gradient(state)

    def value(self) -> float:
        """Evaluate the functional at the current control, solving the model if necessary.

        Returns:
            J, on every rank.

        Raises:
            NotConverged: The forward solve failed, or J is not finite.
            InputError: There is neither a functional nor an observation.
        """
        with self._in_use():
            value = self._misfit_terms()[0]
            if self._functional is not None:
                value += self._comm.allreduce(fem.assemble_scalar(self._compiled_functional))
            if not np.isfinite(value):
                raise NotConverged(f"The functional is {value}. Check its Functions for NaN.")
        return float(value)

    def linearise(self, kind: str = "ad") -> Linearisation:
        """Differentiate the model at the current control. `hessian` and `gradient` call this.

        Args:
            kind: "ad"; "gauss-newton", which keeps only J's own second derivatives; or "sosa".

        Returns:
            The derivatives of G and of J, which later changes do not alter.

        Raises:
            NotConverged: The forward solve failed, or a derivative is not finite.
            InputError: The kind is "sosa", and the problem has no Picard form.
        """
        require_choice("kind", kind, KINDS)
        with self._in_use():
            model, of_points = self._model, self._misfit_terms()[1]
            jacobian = model.sosa_jacobian if kind == "sosa" else model.jacobian
            ksp, values, misfit = jacobian.factor().ksp, self._inputs.snapshot(), self._misfit

            def curvature(adjoint: PETSc.Vec) -> Curvature:
                with self._in_use(), self._inputs.restored(values):
                    shared = [copy.copy(misfit.curvature)] if misfit else []
                    return self._model.curvature(kind, adjoint, shared)

            # A Hessian shares K's factorisation, unless options or groups may want another solver.
            may_differ = (
                self._comm.size > 1
                or given_options(self.options_prefix, "ksp_", "pc_", "mat_")
                or any("hessian_" in name for name in given_options("", ""))
            )
            return Linearisation(
                state_jacobian=ksp.getOperators()[0] if may_differ else copy.copy(ksp),
                control_jacobian=model.control_jacobian.assemble(),
                state_gradient=self._states.view(model.state_gradient() + of_points),
                control_gradient=self._order.attach(self._controls.view(model.control_gradient())),
                curvature=curvature,
                positive_definite=jacobian.is_definite,
            )

    def mass_matrix(self) -> PETSc.Mat:
        """Assemble the control's mass matrix, which gives its L2 inner product.

        Returns:
            A new matrix, to serve as `B` in `eigenpairs`, or as a `Prior`'s `mass`.
        """
        with self._in_use():
            return self.control_elements.mass_matrix()

    def to_function(
        self, vec: PETSc.Vec | SLEPc.BV, name: str | None = None
    ) -> fem.Function | list[fem.Function]:
        """Copy a vector into a new Function, with its ghosts up to date.

        Args:
            vec: A vector laid out as the control, such as a sample or the standard deviations; the
                state or a copy of it; or a basis of eigenvectors.
            name: The Function's name in files. Those of a basis are numbered from 0.

        Returns:
            A Function, or a list with one for each column of a basis.

        Raises:
            InputError: The vector has neither the control's layout nor the state's.
        """
        with self._in_use():
            is_basis = isinstance(vec, SLEPc.BV)
            block = basis_block(vec) if is_basis else as_block(kept("vec", vec, PETSc.Vec))
            spaces = [self._controls, self._states]
            if vec.query(_STATE_MARK) is not None:  # The two may have the same layout.
                spaces.reverse()
            unknowns = next(
                (each for each in spaces if has_layout(vec, self._comm, each.sizes)), None
            )
            if is_basis and (stored := attached_order(vec)):  # Its rows are in a file's order.
                unknowns, size = self._controls, vec.getSizes()[0][1]
                if size != unknowns.sizes[1] or stored.numbering != self._order.numbering:
                    raise InputError(
                        "The stored vectors are of another mesh, or of elements whose unknowns "
                        "depend on the ranks. Load them with the mesh and the ranks that made them."
                    )
                block = Gather(self._comm, block.shape[1], self._order.rows)(block)
            if unknowns is None:
                raise InputError(
                    f"The vector is laid out neither as the control ({self._controls.sizes[1]} "
                    f"entries) nor as the state ({self._states.sizes[1]})."
                )
            functions = []
            for index, values in enumerate(block):
                label = f"{name or 'eigenvector'}_{index}" if is_basis else name
                functions.append(fem.Function(unknowns.space, name=label))
                unknowns.write(functions[-1], values)
        return functions if is_basis else functions[0]

    def destroy(self) -> None:
        """Free the problem's matrices and factorisations. Its Hessians and Functions stay valid."""
        del self._model, self._misfit
        self._state.destroy()
        self._control.destroy()
        collect_dropped_objects(self._comm)
