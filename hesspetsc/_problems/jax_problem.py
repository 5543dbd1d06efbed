"""Any model that is written as JAX functions of one patch."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hesspetsc._adjoint.linearisation import KINDS, Curvature, Linearisation
from hesspetsc._adjoint.newton import Residual, solve_newton
from hesspetsc._errors import InputError, NotConverged, require_choice, require_positive
from hesspetsc._grid.assembly import Assembler
from hesspetsc._grid.kernels import constant
from hesspetsc._grid.patch import Patch
from hesspetsc._grid.probing import jacobian_stencil
from hesspetsc._grid.stencil import Stencil
from hesspetsc._problems import model
from hesspetsc._runtime.collective import fail_together
from hesspetsc._runtime.libraries import PETSc
from hesspetsc._runtime.lifetime import Destroyable
from hesspetsc._runtime.profiling import logged


@dataclass(frozen=True, eq=False)
class Point:
    """A copy of what a linearisation depends on, with halos."""

    state: np.ndarray
    control: np.ndarray
    fields: model.Fields
    functional: model.Functional


class JaxProblem(Destroyable):
    """A model G(u, q) = 0 and a functional J on a two-dimensional DMDA. All is collective.

    `residual(state, control, fields)` and `functional(...)` get arrays (y, x, component) with a
    halo of the DMDA's stencil width, which is zero beyond an edge that is not periodic. They
    return values for the owned cells. J is `cell_area` times the sum of the functional's values
    or, with `squared`, of their squares. `fields` are whole-grid arrays or vectors of the DMDA.
    `convex` says that G is the gradient of a convex energy, so that K is positive definite.
    """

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
        self.patch = patch = Patch(da)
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
        self._solved_control: np.ndarray | None = None
        self._force_scale = 0.0
        with fail_together(patch.comm):
            self._set_fields(fields or {})

    def _set_fields(self, fields: Mapping[str, np.ndarray | PETSc.Vec]) -> None:
        """Makes a new mapping, since earlier linearisations keep the old one."""
        haloed = {
            name: constant(self.patch.with_halo(self._owned(name, values)))
            for name, values in fields.items()
        }
        self._fields = {**self._fields, **haloed}

    def _owned(self, name: str, values: np.ndarray | PETSc.Vec) -> np.ndarray:
        patch = self.patch
        if isinstance(values, PETSc.Vec):
            if values.getSize() % np.prod(patch.grid_shape):
                raise InputError(f"{name} is not a vector on the problem's grid.")
            owned = patch.owned(values)
            return owned[..., 0] if owned.shape[-1] == 1 else owned
        if np.shape(values)[:2] != patch.grid_shape:
            raise InputError(f"{name} has shape {np.shape(values)}; (y, x) is {patch.grid_shape}.")
        return np.asarray(values)[patch.window]

    def to_vec(self, values: np.ndarray) -> PETSc.Vec:
        """A distributed vector from a whole-grid array, (y, x) or (y, x, component)."""
        return self.patch.vec(np.atleast_3d(self._owned("The array", values)))

    def to_array(self, vec: PETSc.Vec) -> np.ndarray:
        """A state or a control as a whole-grid array (y, x, component), on every rank."""
        planes = np.moveaxis(self.patch.owned(vec), -1, 0)
        return np.moveaxis(self.patch.collect(planes, everywhere=True), 0, -1)  # type: ignore[arg-type]

    def _haloed(self, vec: PETSc.Vec) -> np.ndarray:
        return self.patch.with_halo(self.patch.owned(vec))

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.patch, self.state.getBlockSize(), self._coupled)

    def _new_matrix(self) -> PETSc.Mat:
        return self._assembler.create(self._convex)

    def _state_jacobian(self, state: np.ndarray, control: np.ndarray) -> Stencil:
        patch = self.patch
        return jacobian_stencil(
            patch, model.residual, self._equations, patch.width, state, control, self._fields
        )

    def solve(self) -> PETSc.Vec:
        """Bring `state` up to date with `control`, starting from its present value.

        On NotConverged, `state` is as it was, and the exception's `partial` is the last iterate.
        """
        solved = self._solved_control
        stale = solved is None or not np.array_equal(solved, self.control.array_r)
        if self.patch.comm.allreduce(int(stale)):
            with fail_together(self.patch.comm), logged("Forward"):
                self._solve()
            self._solved_control = self.control.array_r.copy()
        return self.state

    def _solve(self) -> None:
        control = self._haloed(self.control)
        iterate, matrix = self.state.copy(), self._new_matrix()

        def residual(state: PETSc.Vec, force: PETSc.Vec) -> None:
            haloed = self._haloed(state)
            with logged("HessResidual"):
                values = model.evaluate_residual(self._equations, haloed, control, self._fields)
            force.array[:] = values.ravel()

        def jacobian(state: PETSc.Vec) -> None:
            self._assembler.fill(matrix, self._state_jacobian(self._haloed(state), control))

        try:
            if not self._force_scale:
                self._force_scale = self._cold_residual(residual)
            self.newton_steps += solve_newton(
                iterate,
                residual,
                jacobian,
                matrix,
                self._convex,
                self._force_scale,
                self.options_prefix,
            )
        except NotConverged as error:
            error.partial = iterate
            raise
        finally:
            matrix.destroy()
        iterate.copy(self.state)
        iterate.destroy()

    def _cold_residual(self, residual: Residual) -> float:
        force = self.state.duplicate()
        residual(self.state, force)
        size = force.norm()
        force.destroy()
        return size if np.isfinite(size) else 0.0

    def _point(self) -> Point:
        self.solve()
        haloed = self._haloed(self.state), self._haloed(self.control)
        return Point(*haloed, self._fields, self._functional)

    def _value_and_gradients(self, point: Point) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        return model.value_and_gradients(point.functional, point.state, point.control, point.fields)

    def value(self) -> float:
        """J at the present control."""
        with fail_together(self.patch.comm):
            local, _ = self._value_and_gradients(self._point())
            return self.cell_area * self.patch.comm.allreduce(float(local))

    def linearise(self, kind: str = "ad") -> Linearisation:
        """What `hessian` and `gradient` take from the problem, at the present control."""
        require_choice("kind", kind, KINDS)
        patch = self.patch
        with fail_together(patch.comm):
            point = self._point()
            state_jacobian, control_jacobian = self._jacobians(kind, point)
            by_state, by_control = self._value_and_gradients(point)[1]
        return Linearisation(
            state_jacobian=self._assembler.fill(self._new_matrix(), state_jacobian),
            control_jacobian=control_jacobian,
            state_gradient=patch.vec(patch.add_halo(by_state)),
            control_gradient=patch.vec(patch.add_halo(by_control)),
            curvature=functools.partial(self._curvature, kind, point),
            positive_definite=self._convex,
        )

    def _jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        """K and G_q."""
        if kind == "sosa":
            raise InputError("SOSA is an approximation of the ice model. Use ad or gauss-newton.")
        arguments = (self._equations, self.patch.width, point.control, point.state, point.fields)
        by_control = jacobian_stencil(self.patch, model.residual_of_control, *arguments)
        return self._state_jacobian(point.state, point.control), by_control

    def _curvature(self, kind: str, point: Point, adjoint: PETSc.Vec) -> Curvature:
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
        """The second derivatives of <adjoint, G>, over the state's and the control's components."""
        equations = self._equations
        arguments = (equations, equations.curvature_reach, joint, adjoint.copy(), point.fields)
        return jacobian_stencil(self.patch, model.constraint_gradient, *arguments)

    def destroy(self) -> None:
        """Free the problem's vectors and grids. Its Hessians stay valid."""
        self.state.destroy()
        self.control.destroy()
        self.patch.destroy()
