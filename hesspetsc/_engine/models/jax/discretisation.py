"""A residual on a grid, with its derivatives as stencils."""

from __future__ import annotations

import functools

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax import declarations, model
from hesspetsc._engine.models.jax.assembly import Assembler
from hesspetsc._engine.models.jax.model import Fields, Point
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.probing import jacobian_stencil
from hesspetsc._engine.models.jax.stencil import Stencil
from hesspetsc._engine.runtime.libraries import PETSc


class Discretisation:
    """A residual of so many `components`, differentiated by JAX. All is collective.

    A model that knows a faster derivative, a good first guess or a SOSA replaces those methods.
    Cells that are not `coupled` have only their diagonal block in K. Arrays come with their halos.
    """

    def __init__(
        self,
        patch: Patch,
        equations: model.Equations,
        components: int,
        convex: bool,
        coupled: np.ndarray | None = None,
    ) -> None:
        self.patch, self.equations, self.components = patch, equations, components
        self.convex, self._coupled = convex, coupled
        # Each component may have a unit of its own, so the forward solve judges each alone.
        self.fields = tuple(slice(first, None, components) for first in range(components))

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.patch, self.components, self._coupled)

    def new_matrix(self) -> PETSc.Mat:
        """Return an empty matrix for K."""
        return self._assembler.create(self.convex)

    def fill(self, matrix: PETSc.Mat, state_jacobian: Stencil) -> None:
        """Assemble K into `matrix`, and check a caller's claim of convexity."""
        self._assembler.fill(matrix, state_jacobian)
        if self.convex and not self.equations.known_local:
            declarations.require_convex(self.patch, matrix)

    def first_guess(
        self, state: np.ndarray, control: np.ndarray, fields: Fields
    ) -> np.ndarray | None:
        """Return a better start for the first solve than `state`. Both are flat, with no halo."""
        return None

    def state_jacobian(self, state: np.ndarray, control: np.ndarray, fields: Fields) -> Stencil:
        """Return K = dG/du."""
        arguments = (self.equations, self.patch.width, state, control, fields)
        what = "The residual's derivative by the state"
        return jacobian_stencil(self.patch, model.residual, *arguments, what=what)

    def jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        """Return K and G_q = dG/dq, for this kind of Hessian."""
        if kind == "sosa":
            raise InputError("A JaxProblem has no SOSA. Use ad or gauss-newton.")
        arguments = (self.equations, self.patch.width, point.control, point.state, point.fields)
        what = "The residual's derivative by the control"
        by_control = jacobian_stencil(self.patch, model.residual_of_control, *arguments, what=what)
        return self.state_jacobian(point.state, point.control, point.fields), by_control

    def curvature(self, kind: str, point: Point, joint: np.ndarray, adjoint: np.ndarray) -> Stencil:
        """Return the second derivatives of <adjoint, G>, by the state and the control jointly."""
        equations = self.equations
        arguments = (equations, equations.curvature_reach, joint, adjoint.copy(), point.fields)
        what = "The residual's second derivative"
        return jacobian_stencil(self.patch, model.constraint_gradient, *arguments, what=what)
