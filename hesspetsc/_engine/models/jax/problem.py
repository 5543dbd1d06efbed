"""JaxProblem: any model whose residual and functional are JAX functions of one subdomain."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hesspetsc._engine.errors import require_positive
from hesspetsc._engine.models.jax import declarations, model
from hesspetsc._engine.models.jax.discretisation import Discretisation
from hesspetsc._engine.models.jax.fields import owned_fields, replacement_fields
from hesspetsc._engine.models.jax.grid_problem import GridProblem
from hesspetsc._engine.priors.lattice import COORDINATE_GRID
from hesspetsc._engine.runtime.libraries import PETSc


class JaxProblem(GridProblem):
    """A model G(u, q) = 0 and a functional J(u, q) on a DMDA, differentiated by JAX.

    Both functions are called as `f(state, control, fields)` on this rank's subdomain. Their arrays
    are (x, component), (y, x, component) or (z, y, x, component), with a halo of the DMDA's stencil
    width, which is zero beyond a boundary that is not periodic. They return values for the owned
    cells, each computed from the cells within that width. All methods are collective.

    Args:
        da: The grid. Its degrees of freedom are the state's components, and its coordinates, if it
            has any, measure the length of a `matern_prior`.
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
        residual = declarations.fresh_function("residual", residual)
        functional = declarations.fresh_function("functional", functional)
        patch = declarations.patch_of(da)
        equations = model.Equations(residual, patch.width, 2 * patch.width)
        discretisation = Discretisation(patch, equations, da.getDof(), convex)
        super().__init__(discretisation, controls, cell_area, options_prefix)
        self.control.compose(COORDINATE_GRID, da)
        self.functional = model.Functional(functional, squared, patch.width, 2 * patch.width)
        self.add_fields(owned_fields(patch, fields or {}))

    def set_fields(self, /, **fields: np.ndarray | PETSc.Vec) -> None:
        """Replace some fields, without recompiling.

        The next solve starts from the current state. Earlier Hessians stay as they are.

        Args:
            **fields: Whole-grid arrays or vectors, with the names and shapes of existing fields.

        Raises:
            InputError: A name is unknown, or a shape differs.
        """
        self._require_usable()
        self.add_fields(replacement_fields(self.patch, self.fields, fields))
        self.forget_solution()
        self._probed.clear()
