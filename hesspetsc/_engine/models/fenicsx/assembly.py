"""Assembly of forms into PETSc matrices, and into vectors without ghosts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.profiling import logged


def parts_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Split a vector, tensor or mixed space into subspaces, in the order of its components.

    A symmetric tensor's subspaces off the diagonal come twice.
    """
    order = np.arange(space.num_sub_spaces)
    if space.ufl_element().is_symmetric:
        places = np.zeros(space.value_shape, int)
        places[np.tril_indices_from(places)] = order
        order = np.maximum(places, places.T).ravel()
    return [part for index in order for part in parts_of(space.sub(index))] or [space]


class Unknowns:
    """The degrees of freedom of a function space, less those of its Dirichlet conditions.

    This rank owns the first `count` entries of a Function's array, and the rest are ghosts. `free`
    says which of the owned ones have no condition. Construction is collective.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] = ()) -> None:
        self.space, self.comm, self._bcs = space, space.mesh.comm, bcs
        self.index_map, self.block_size = space.dofmap.index_map, space.dofmap.index_map_bs
        self.count = self.index_map.size_local * self.block_size
        self.sizes = (self.count, self.index_map.size_global * self.block_size)
        self.free = np.ones(self.count, bool)
        for bc in bcs:
            dofs = bc.dof_indices()[0]
            self.free[dofs[dofs < self.count]] = False
        self.has_fixed = self.comm.allreduce(not self.free.all(), op=MPI.LOR)
        self._work = la.vector(self.index_map, self.block_size)

    def fields(self) -> tuple[np.ndarray, ...]:
        """Return the owned entries of each of the space's parts."""
        entries = (np.unique(part.dofmap.list) for part in parts_of(self.space))
        return tuple(each[each < self.count] for each in entries)

    def view(self, array: np.ndarray) -> PETSc.Vec:
        """Return a vector that shares the memory of an array's owned entries. Collective."""
        owned = array[: self.count]
        return PETSc.Vec().createWithArray(owned, self.sizes, self.block_size, self.comm)

    def global_numbers(self, dofs: np.ndarray) -> np.ndarray:
        """Return where some entries of a Function's array, owned or not, are in the vector."""
        blocks, offsets = np.divmod(dofs, self.block_size)
        numbers = self.index_map.local_to_global(blocks.ravel()).reshape(dofs.shape)
        return self.block_size * numbers + offsets

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        """Set a Function's owned entries, and update its ghosts. Collective."""
        function.x.array[: self.count] = values
        function.x.scatter_forward()

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet values at the owned entries, and zero at the free ones."""
        self._work.array[:] = 0
        for bc in self._bcs:
            bc.set(self._work.array)
        return self._work.array[: self.count].copy()

    def assembler(self, form: ufl.Form | None) -> Callable[[], np.ndarray]:
        """Return a collective function that assembles a linear form, or None for zero.

        It compiles the form on first use, and gives the owned entries, with zero at the fixed ones.
        """
        compile_once = functools.cache(lambda: fem.form(form))

        def assemble() -> np.ndarray:
            self._work.array[:] = 0
            if (compiled := compile_once()) is not None:
                with logged("HessResidual"):
                    fem.assemble_vector(self._work.array, compiled)
                    self._work.scatter_reverse(la.InsertMode.add)
            return np.where(self.free, self._work.array[: self.count], 0.0)

        return assemble


def assembled(form: ufl.Form | fem.Form) -> PETSc.Mat:
    """Return a new matrix of a bilinear form, with no Dirichlet conditions. Collective."""
    mat = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    mat.assemble()
    return mat


class MatrixForm:
    """A bilinear form, or None for zero, compiled on first use. All methods are collective.

    Its matrices are zero in fixed rows and columns.
    """

    def __init__(self, name: str, form: ufl.Form | None, rows: Unknowns, columns: Unknowns) -> None:
        self.form, self._name, self._rows, self._columns = form, name, rows, columns

    @functools.cached_property
    def _compiled(self) -> fem.Form:
        zero = ufl.ZeroBaseForm(
            (ufl.TestFunction(self._rows.space), ufl.TrialFunction(self._columns.space))
        )
        return fem.form(zero if self.form is None else self.form)

    @functools.cached_property
    def _sparsity(self) -> PETSc.Mat:
        """A matrix to duplicate, which is much quicker than finding the sparsity again."""
        return assembled(self._compiled)

    def new_matrix(self) -> PETSc.Mat:
        """Return a new matrix of zeros, with this form's sparsity."""
        return self._sparsity.duplicate()

    def assemble(self) -> PETSc.Mat:
        """Return a new matrix at the present values."""
        return self.fill(self.new_matrix())

    def fill(self, mat: PETSc.Mat) -> PETSc.Mat:
        """Overwrite a `new_matrix`, or raise NotConverged if it is not finite."""
        rows, columns = self._rows, self._columns
        with logged("HessAssemble"):
            mat.zeroEntries()
            # DOLFINx's own `bcs` would also clear the columns of a control in the state's space.
            dolfinx.fem.petsc.assemble_matrix(mat, self._compiled)
            mat.assemble()
            if rows.has_fixed or columns.has_fixed:
                left, right = (each.view(each.free * 1.0) for each in (rows, columns))
                mat.diagonalScale(left, right)
                left.destroy(), right.destroy()
        if not np.isfinite(mat.norm(PETSc.NormType.FROBENIUS)):
            raise NotConverged(
                f"{self._name} holds NaN or infinity. An overflow, a division by zero, or the "
                "derivative of a root or a power at zero is the usual cause."
            )
        return mat


def matrix_sum(terms: Sequence[PETSc.Mat]) -> PETSc.Mat | None:
    """Add the other matrices to the first, and destroy them. Return it, or None. Collective."""
    for term in terms[1:]:
        terms[0].axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        term.destroy()
    return terms[0] if terms else None
