"""JaxProblem: any model whose residual and functional are JAX functions of one subdomain."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, require_choice, require_positive
from hesspetsc._engine.hessian.linearisation import KINDS, Curvature, Linearisation
from hesspetsc._engine.models.jax import declarations, model
from hesspetsc._engine.models.jax.assembly import Assembler
from hesspetsc._engine.models.jax.fields import owned_fields, replacement_fields
from hesspetsc._engine.models.jax.finite import USUAL_CAUSES, require_finite
from hesspetsc._engine.models.jax.forward import ForwardModel, ForwardSolver
from hesspetsc._engine.models.jax.kernels import constant
from hesspetsc._engine.models.jax.model import Point
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.probing import jacobian_stencil
from hesspetsc._engine.models.jax.stencil import Stencil
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.profiling import logged


class JaxProblem(Destroyable):
    """A model G(u, q) = 0 and a functional J(u, q) on a DMDA, differentiated by JAX.

    Both functions are called as `f(state, control, fields)` on this rank's subdomain. Their arrays
    are (x, component), (y, x, component) or (z, y, x, component), with a halo of the DMDA's stencil
    width, which is zero beyond a boundary that is not periodic. They return values for the owned
    cells, each computed from the cells within that width. All methods are collective.

    Args:
        da: The grid. Its degrees of freedom are the state's components.
        residual: The function that gives G.
        functional: The function whose values are summed, and multiplied by `cell_area`, to give J.
        fields: Data for both functions by name, as whole-grid arrays or vectors of the DMDA.
        controls: The number of components of the control in each cell.
        squared: Whether J sums the squares of the functional's values, as a least-squares misfit
            does. The Gauss-Newton Hessian then linearises those values.
        convex: Whether G is the gradient of a convex energy, so that K = dG/du is symmetric
            positive definite.
        cell_area: The area of a cell. Gradients and Hessians are those of J / `cell_area`.
        options_prefix: The prefix of the PETSc options of the problem's solvers.

    Attributes:
        state: The vector u, initially zero. It is the initial guess of the next solve.
        control: The vector q, initially zero. Write into it to move the problem.
        newton_steps: The total number of steps of the forward solves that converged.
        keeps_linearisations: True, since a later call spoils no Hessian.

    Raises:
        InputError: The grid, a function or a field is unusable.
    """

    keeps_linearisations = True

    def __init__(
        self,
        da: PETSc.DMDA,
        residual: model.PatchFunction,
        functional: model.PatchFunction,
        *,
        fields: Mapping[str, np.ndarray | PETSc.Vec] | None = None,
        controls: int = 1,
        squared: bool = False,
        convex: bool = False,
        cell_area: float = 1.0,
        options_prefix: str | None = None,
    ) -> None:
        require_positive("cell_area", cell_area)
        require_positive("controls", controls)
        declarations.require_function("residual", residual)
        declarations.require_function("functional", functional)
        self.patch = patch = Patch(da)
        declarations.require_supported_boundaries(da)
        self._equations = model.Equations(residual, patch.width, 2 * patch.width)
        self._functional = model.Functional(functional, squared, patch.width, 2 * patch.width)
        self._convex = convex
        self._coupled: np.ndarray | None = None
        self.cell_area = cell_area
        self.options_prefix = options_prefix or ""
        self.state = patch.vec(np.zeros((*patch.shape, da.getDof())))
        self.control = patch.vec(np.zeros((*patch.shape, controls)))
        self.newton_steps = 0
        self._fields: model.Fields = {}
        self._solved_at: tuple[np.ndarray, np.ndarray] | None = None
        self._forward = ForwardSolver(patch, convex, self.options_prefix)
        self._probed: set[model.Equations | model.Functional] = set()
        self._set_fields(fields or {})

    def _require_usable(self) -> None:
        """Refuse a destroyed problem, state or control, on which PETSc would crash."""
        self.require_alive()
        for name, vec in (("state", self.state), ("control", self.control)):
            if not vec.handle:
                raise InputError(
                    f"The problem's {name} has been destroyed. It belongs to the problem, so "
                    "destroy only copies of it."
                )

    def set_fields(self, /, **fields: np.ndarray | PETSc.Vec) -> None:
        """Replace some fields, without recompiling.

        The next solve starts from the current state. Earlier Hessians stay as they are.

        Args:
            **fields: Whole-grid arrays or vectors, with the names and shapes of existing fields.

        Raises:
            InputError: A name is unknown, or a shape differs.
        """
        self._require_usable()
        self._keep_fields(replacement_fields(self.patch, self._fields, fields))
        self._solved_at = None
        self._probed.clear()

    def _set_fields(self, fields: Mapping[str, np.ndarray | PETSc.Vec]) -> None:
        """Add or replace fields that do not affect the solution, which stays valid."""
        self._keep_fields(owned_fields(self.patch, fields))

    def _keep_fields(self, owned: Mapping[str, np.ndarray]) -> None:
        """Store haloed fields in a new mapping, since earlier linearisations keep the old one."""
        haloed = {name: constant(self.patch.with_halo(values)) for name, values in owned.items()}
        self._fields = {**self._fields, **haloed}

    def to_vec(self, values: np.ndarray) -> PETSc.Vec:
        """Distribute a whole-grid array.

        Args:
            values: An array such as (y, x) or (y, x, component), the same on every rank.

        Returns:
            A new global vector on the problem's grid.

        Raises:
            InputError: The array does not have the grid's shape, or does not hold real numbers.
        """
        self._require_usable()
        (owned,) = owned_fields(self.patch, {"The array": values}).values()
        return self.patch.vec(owned.reshape(*self.patch.shape, -1))

    def to_array(self, vec: PETSc.Vec) -> np.ndarray:
        """Gather a vector on every rank.

        Args:
            vec: A vector on the problem's grid, such as a state, a control or a gradient.

        Returns:
            A whole-grid array, such as (y, x, component).

        Raises:
            InputError: The vector is not on the problem's grid.
        """
        self._require_usable()
        (owned,) = owned_fields(self.patch, {"The vector": vec}).values()
        planes = np.moveaxis(owned.reshape(*self.patch.shape, -1), -1, 0)
        return np.moveaxis(self.patch.collect(planes, everywhere=True), 0, -1)  # type: ignore[arg-type]

    def _haloed(self, vec: PETSc.Vec) -> np.ndarray:
        return self.patch.with_halo(self.patch.owned(vec))

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.patch, self.state.getBlockSize(), self._coupled)

    def _new_matrix(self) -> PETSc.Mat:
        return self._assembler.create(self._convex)

    def _fill_matrix(self, matrix: PETSc.Mat, state_jacobian: Stencil) -> PETSc.Mat:
        """Assemble K into `matrix`, and check a caller's claim of convexity."""
        self._forward.latest.watch(matrix)
        self._assembler.fill(matrix, state_jacobian)
        if self._convex and not self._equations.known_local:
            declarations.require_convex(self.patch, matrix)
        return matrix

    def _state_jacobian(self, state: np.ndarray, control: np.ndarray) -> Stencil:
        """Return K = dG/du as a stencil, at a state and a control with halos."""
        arguments = (self._equations, self.patch.width, state, control, self._fields)
        what = "The residual's derivative by the state"
        return jacobian_stencil(self.patch, model.residual, *arguments, what=what)

    def _probe_once(
        self, function: model.Equations | model.Functional, evaluate: Callable[..., np.ndarray]
    ) -> None:
        """Refuse a function whose values would change with the number of ranks, even on one."""
        if not function.known_local and function not in self._probed:
            arguments = self._haloed(self.state), self._haloed(self.control), self._fields
            values_of = functools.partial(evaluate, function)
            declarations.require_local(self.patch, function.name, values_of, *arguments)
            self._probed.add(function)

    def solve(self) -> PETSc.Vec:
        """Solve G(u, q) = 0 by Newton's method from the current state, unless it is up to date.

        Returns:
            The problem's own `state`, not a copy.

        Raises:
            NotConverged: Newton's method failed, or met a value that is not finite. `state` is
                unchanged, and the exception's `partial` is the last iterate.
            InputError: The residual has the wrong shape or reads beyond the stencil width, or K is
                not symmetric though `convex` is set.
        """
        self._require_usable()
        present = self.state.array_r, self.control.array_r
        stale = self._solved_at is None or not all(map(np.array_equal, self._solved_at, present))
        if self.patch.comm.allreduce(int(stale)):
            with fail_together(self.patch.comm), logged("Forward"):
                self._probe_once(self._equations, model.evaluate_residual)
                for name, vec in (("control", self.control), ("state", self.state)):
                    owned = [self.patch.owned(vec)]
                    require_finite(self.patch, f"The {name}", owned, "Give it finite values.")
                self.newton_steps += self._forward.solve(self._forward_model(), self.state)
            self._solved_at = self.state.array_r.copy(), self.control.array_r.copy()
        return self.state

    def _forward_model(self) -> ForwardModel:
        """Return the equations at the present control and fields."""
        patch, control = self.patch, self._haloed(self.control)

        def haloed(state: np.ndarray) -> np.ndarray:
            return patch.with_halo(state.reshape(*patch.shape, -1))

        def residual(state: np.ndarray) -> np.ndarray:
            arguments = self._equations, haloed(state), control, self._fields
            with logged("HessResidual"):
                return model.evaluate_residual(*arguments).ravel()

        def fill_jacobian(matrix: PETSc.Mat, state: np.ndarray) -> None:
            self._forward.latest.factor = None  # Making the stencil takes much memory too.
            self._fill_matrix(matrix, self._state_jacobian(haloed(state), control))

        return ForwardModel(residual, self._new_matrix, fill_jacobian, self._first_guess)

    def _first_guess(self) -> np.ndarray | None:
        """Return a better start than `state` for the first solve, if the model has one."""
        return None

    def _point(self) -> Point:
        """Solve the model, and return the linearisation point."""
        self.solve()
        self._probe_once(self._functional, model.evaluate_terms)
        haloed = self._haloed(self.state), self._haloed(self.control)
        return Point(*haloed, self._fields, self._functional)

    def _value_and_gradients(self, point: Point) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        """Return J, and this patch's contribution to the partial derivatives of J / cell_area."""
        arguments = point.functional, point.state, point.control, point.fields
        local, gradients = model.value_and_gradients(*arguments)
        value = self.cell_area * self.patch.comm.allreduce(float(local))
        if not np.isfinite(value):
            require_finite(self.patch, "The functional", [model.evaluate_terms(*arguments)])
            raise NotConverged(f"The functional's sum overflows. {USUAL_CAUSES}")
        return value, gradients

    def value(self) -> float:
        """Evaluate the functional at the current control, solving the model if necessary.

        Returns:
            J, on every rank.

        Raises:
            NotConverged: The forward solve failed, or J is not finite.
            InputError: A function has the wrong shape, or reads beyond the stencil width.
        """
        self._require_usable()
        with fail_together(self.patch.comm):
            return self._value_and_gradients(self._point())[0]

    def linearise(self, kind: str = "ad") -> Linearisation:
        """Differentiate the model at the current control. `hessian` and `gradient` call this.

        Args:
            kind: "ad" or "gauss-newton". An `IceProblem` also takes "sosa".

        Returns:
            The derivatives of G and of J / `cell_area`, which later changes do not alter.

        Raises:
            NotConverged: The forward solve failed, or a derivative is not finite.
            InputError: The problem has no such kind, or a function is unusable.
        """
        require_choice("kind", kind, KINDS)
        self._require_usable()
        patch = self.patch
        with fail_together(patch.comm):
            point = self._point()
            self._forward.latest.factor = None  # Making the stencils takes much memory too.
            state_jacobian, control_jacobian = self._jacobians(kind, point)
            by_state, by_control = map(patch.add_halo, self._value_and_gradients(point)[1])
            require_finite(patch, "The functional's derivative", [by_state, by_control])
            return Linearisation(
                state_jacobian=self._fill_matrix(self._new_matrix(), state_jacobian),
                control_jacobian=control_jacobian,
                state_gradient=patch.vec(by_state),
                control_gradient=patch.vec(by_control),
                curvature=functools.partial(self._curvature, kind, point),
                positive_definite=self._convex,
            )

    def _jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        """Return K = dG/du and G_q = dG/dq as stencils."""
        if kind == "sosa":
            raise InputError("SOSA is an approximation of the ice model. Use ad or gauss-newton.")
        arguments = (self._equations, self.patch.width, point.control, point.state, point.fields)
        what = "The residual's derivative by the control"
        by_control = jacobian_stencil(self.patch, model.residual_of_control, *arguments, what=what)
        return self._state_jacobian(point.state, point.control), by_control

    def _curvature(self, kind: str, point: Point, adjoint: PETSc.Vec) -> Curvature:
        """Return the Lagrangian's second derivatives. Gauss-Newton drops those of <adjoint, G>."""
        functional = point.functional
        joint = np.concatenate([point.state, point.control], axis=-1)
        linear_misfit = kind == "gauss-newton" and functional.squared
        total = jacobian_stencil(
            self.patch,
            model.gauss_newton_gradient if linear_misfit else model.functional_gradient,
            functional,
            functional.curvature_reach,
            joint,
            point.state,
            point.fields,
            what="The functional's second derivative",
        )
        if kind != "gauss-newton" and adjoint.norm() != 0:
            total += self._constraint_curvature(kind, point, joint, self.patch.owned(adjoint))
        state = range(point.state.shape[-1])
        control = range(len(state), joint.shape[-1])
        return Curvature(
            state_state=total.part(state, state),
            state_control=total.part(state, control),
            control_control=total.part(control, control),
        )

    def _constraint_curvature(
        self, kind: str, point: Point, joint: np.ndarray, adjoint: np.ndarray
    ) -> Stencil:
        """Return the second derivatives of <adjoint, G>, by the state and the control jointly."""
        equations = self._equations
        arguments = (equations, equations.curvature_reach, joint, adjoint.copy(), point.fields)
        what = "The residual's second derivative"
        return jacobian_stencil(self.patch, model.constraint_gradient, *arguments, what=what)

    def destroy(self) -> None:
        """Free the problem's vectors and grids. Its Hessians stay valid."""
        self._forward.latest.factor = None
        self.state.destroy()
        self.control.destroy()
        self.patch.destroy()
