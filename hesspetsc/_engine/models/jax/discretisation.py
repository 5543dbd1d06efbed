"""A residual on a grid, with its derivatives as stencils, and K as a PETSc matrix."""

from __future__ import annotations

import functools
import math

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.models.forward.equations import rows_against_convexity
from hesspetsc._engine.models.jax import model
from hesspetsc._engine.models.jax.model import Fields, Point
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.stencil import Stencil, box_offsets, jacobian_stencil, shifted
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.profiling import logged

_ASYMMETRY = 1e-9


class Discretisation:
    """A residual of so many `components`, differentiated by JAX. All is collective.

    A model that knows a faster derivative, a good first guess or a SOSA replaces those methods.
    Cells that are not `coupled` have only their diagonal block in K. Arrays come with their halos.
    """

    def __init__(
        self,
        patch: Patch,
        equations: model.LocalFunction,
        components: int,
        convex: bool,
        coupled: np.ndarray | None = None,
    ) -> None:
        self.patch, self.equations, self.components = patch, equations, components
        self.convex, self._coupled = convex, coupled
        self._offsets = box_offsets(patch.width, patch.dimension)
        # Each component may have a unit of its own, so the forward solve judges each alone.
        self.fields = tuple(slice(first, None, components) for first in range(components))

    @functools.cached_property
    def _sparsity(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of each owned cell, and those of its stencil, or -1, which PETSc skips."""
        patch, centre = self.patch, len(self._offsets) // 2
        numbers = patch.cell_numbers(patch.width).astype(PETSc.IntType)
        rows = patch.cell_numbers(0).astype(PETSc.IntType).reshape(-1, 1)
        if self._coupled is not None:
            numbers = np.where(patch.with_halo(self._coupled) > 0, numbers, -1)
        columns = np.stack([shifted(numbers, patch.width, at).ravel() for at in self._offsets], 1)
        columns[columns[:, centre] < 0] = -1
        columns[:, centre] = rows[:, 0]
        return rows, columns

    def new_matrix(self) -> PETSc.Mat:
        """Return an empty matrix that is preallocated for K."""
        (rows, columns), size, cells = self._sparsity, self.components, self.patch.cells
        here = (columns >= rows[0]) & (columns <= rows[-1])
        elsewhere, others = (columns >= 0) & ~here, math.prod(self.patch.grid_shape) - cells
        counts = tuple(
            np.repeat(size * np.minimum(where.sum(axis=1), most), size).astype(PETSc.IntType)
            for where, most in ((here, cells), (elsewhere, others))
        )
        mat = PETSc.Mat().createAIJ(((size * cells, None),) * 2, size, counts, comm=self.patch.comm)
        mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        if self.convex:
            mat.setOption(PETSc.Mat.Option.SPD, True)
            mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return mat

    def fill(self, matrix: PETSc.Mat, state_jacobian: Stencil) -> None:
        """Assemble K into a `new_matrix`, and check a caller's claim of convexity."""
        size, cells = self.components, self.patch.cells
        with logged("HessAssemble"):
            values = np.zeros((size, len(self._offsets), size, cells))
            for term, plane in state_jacobian.coefficients.items():
                values[term.row, self._offsets.index(term.offset), term.column] = plane.ravel()
            if matrix.isAssembled():
                matrix.zeroEntries()
            values = np.ascontiguousarray(values.reshape(-1, cells).T)
            # Added, because on a narrow periodic grid two offsets reach the same cell.
            matrix.setValuesBlockedRCV(*self._sparsity, values, PETSc.InsertMode.ADD_VALUES)
            matrix.assemble()
        if not self.convex or self.equations.known_local:
            return
        skew, not_positive = rows_against_convexity(matrix, _ASYMMETRY)
        if place := self.patch.locate(skew):
            raise InputError(
                f"convex=True says that K = dG/du is symmetric, but it is not {place}. Advection, "
                "or rows that fix a boundary value, usually cause this. Leave convex out."
            )
        # Only this point may be at fault, so a line search can still step back from it.
        if place := self.patch.locate(not_positive):
            raise NotConverged(
                f"convex=True says that K = dG/du is positive definite, but its diagonal is not "
                f"positive {place}. Change the residual's sign, or leave convex out."
            )

    def first_guess(
        self, state: np.ndarray, control: np.ndarray, fields: Fields
    ) -> np.ndarray | None:
        """Return a better start for the first solve than `state`. Both are flat, with no halo."""
        return None

    def state_jacobian(self, state: np.ndarray, control: np.ndarray, fields: Fields) -> Stencil:
        """Return K = dG/du."""
        arguments = (self.equations, self.patch.width, state, control, fields)
        what = "The residual's derivative by the state"
        return jacobian_stencil(self.patch, model.values, *arguments, what=what)

    def jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        """Return K and G_q = dG/dq, for this kind of Hessian."""
        if kind == "sosa":
            raise InputError("A JaxProblem has no SOSA. Use ad or gauss-newton.")
        arguments = (self.equations, self.patch.width, point.control, point.state, point.fields)
        what = "The residual's derivative by the control"
        by_control = jacobian_stencil(self.patch, model.values_of_control, *arguments, what=what)
        return self.state_jacobian(*point), by_control

    def curvature(self, kind: str, point: Point, joint: np.ndarray, adjoint: np.ndarray) -> Stencil:
        """Return the second derivatives of <adjoint, G>, by the state and the control jointly."""
        equations = self.equations
        arguments = (equations, equations.curvature_reach, joint, adjoint.copy(), point.fields)
        what = "The residual's second derivative"
        return jacobian_stencil(self.patch, model.adjoint_gradient, *arguments, what=what)
