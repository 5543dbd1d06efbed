"""JaxProblem: any model whose residual and functional are JAX functions of one subdomain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError, require_positive
from hesspetsc._engine.models.jax import model
from hesspetsc._engine.models.jax.discretisation import Discretisation
from hesspetsc._engine.models.jax.grid_problem import GridProblem
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.priors.lattice import COORDINATE_GRID
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm


def _patch_of(da: PETSc.DMDA) -> Patch:
    """Check a caller's DMDA, and return this rank's patch of it. Collective."""
    if not isinstance(da, PETSc.DMDA) or not da or da.getType() != "da":
        raise InputError("The grid must be a PETSc.DMDA that has not been destroyed.")
    counts = [stop - start for start, stop in da.getRanges()]
    if mpi_comm(da).allreduce(int(not counts or not all(counts))):
        raise InputError("The DMDA must be set up, with a cell or more on every rank.")
    kinds = PETSc.DM.BoundaryType
    names = {value: name for name, value in vars(kinds).items() if name.isupper()}
    for axis, kind in zip("xyz", da.getBoundaryType(), strict=False):
        if kind not in (kinds.NONE, kinds.GHOSTED, kinds.PERIODIC):
            raise InputError(
                f"The DMDA's boundary type along {axis} is {names.get(kind, kind)}, and a "
                "JaxProblem takes NONE, GHOSTED or PERIODIC. Use GHOSTED, and write the edge's "
                "condition into the residual: a field of ones is zero in the halo beyond it."
            )
    widths = tuple(np.array(each, int) for each in reversed(da.getOwnershipRanges()))
    periodic = tuple(kind == kinds.PERIODIC for kind in reversed(da.getBoundaryType()))
    return Patch(Decomposition(widths, mpi_comm(da)), periodic, da.getStencilWidth())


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
        residual = model.fresh_function("residual", residual)
        functional = model.fresh_function("functional", functional)
        patch = _patch_of(da)
        equations = model.LocalFunction("residual", residual, patch.width, 2 * patch.width)
        discretisation = Discretisation(patch, equations, da.getDof(), convex)
        super().__init__(discretisation, controls, cell_area, options_prefix)
        self.control.compose(COORDINATE_GRID, da)
        self.functional = replace(
            equations, name="functional", function=functional, squared=squared
        )
        self.add_fields(self._owned_fields(fields or {}))

    def _owned_fields(self, fields: Mapping[str, np.ndarray | PETSc.Vec]) -> dict[str, np.ndarray]:
        """Return each field on the owned cells, in the same order on every rank."""
        patch, comm = self.patch, self.patch.comm
        owned = on_every_rank(
            comm, lambda: {k: patch.owned_part(k, fields[k]) for k in sorted(fields)}
        )
        shapes = {name: values.shape[patch.dimension :] for name, values in owned.items()}
        if comm.allreduce(int(shapes != comm.bcast(shapes))):
            raise InputError("Every rank must pass the same fields, with the same components.")
        return owned

    def set_fields(self, /, **fields: np.ndarray | PETSc.Vec) -> None:
        """Replace some fields, without recompiling.

        The next solve starts from the current state. Earlier Hessians stay as they are.

        Args:
            **fields: Whole-grid arrays or vectors, with the names and shapes of existing fields.

        Raises:
            InputError: A name is unknown, or a shape differs.
        """
        self._require_usable()
        patch, present, owned = self.patch, self.fields, self._owned_fields(fields)
        for name, values in owned.items():
            if name not in present:
                raise InputError(
                    f"The problem has no field {name!r}; it has {', '.join(present) or 'none'}. "
                    "Name every field in `fields` when you make it."
                )
            wanted, given = (each.shape[patch.dimension :] for each in (present[name], values))
            # A vector cannot say whether one component has an axis, or how several are arranged.
            flat = isinstance(fields[name], PETSc.Vec) or {given, wanted} == {(), (1,)}
            if given != wanted and not (flat and np.prod(given) == np.prod(wanted)):
                raise InputError(
                    f"{name} has shape {patch.grid_shape + given}, and must keep the shape "
                    f"{patch.grid_shape + wanted} that the problem was made with."
                )
            owned[name] = values.reshape(patch.shape + wanted)
        self.add_fields(owned)
        self.forget_solution()
        self._probed.clear()
