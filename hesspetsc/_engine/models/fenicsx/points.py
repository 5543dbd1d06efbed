"""The state's values at points, and the misfit of observations there."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import ArrayLike

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._engine.models.fenicsx.assembly import Unknowns, parts_of
from hesspetsc._engine.models.fenicsx.cells import CellMaps
from hesspetsc._engine.runtime.libraries import MPI, PETSc


def _shared_array(comm: MPI.Comm, name: str, given: ArrayLike) -> np.ndarray:
    """Return a copy of an argument that must be the same real array on all ranks. Collective."""
    try:
        array = np.ma.filled(np.ma.asarray(given).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        array = None
    if comm.allreduce(int(array is None)) or array is None:
        raise InputError(f"{name} must be an array of real numbers.")
    if comm.allreduce(int(not np.array_equal(array, comm.bcast(array), equal_nan=True))):
        raise InputError(f"{name} differs between ranks. Give every rank all the observations.")
    return array


def _coordinates(unknowns: Unknowns, points: ArrayLike) -> np.ndarray:
    """Return the points as an array (point, 3), having checked them. Collective."""
    given = _shared_array(unknowns.comm, "points", points)
    dimension = unknowns.space.mesh.geometry.dim
    if given.ndim == 1 == dimension:
        given = given[:, np.newaxis]
    if given.ndim != 2 or given.shape[1] not in (dimension, 3) or not len(given):
        raise InputError(
            f"points has shape {given.shape}. It needs a row of {counted(dimension, 'coordinate')} "
            "for each point, and at least one point."
        )
    if not np.isfinite(given).all():
        raise InputError("points has NaN or infinity.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _basis_values(
    space: fem.FunctionSpace, maps: CellMaps, cells: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Return the basis functions at a place in each cell, as (component, cell, dof). Collective."""
    if space.ufl_element().is_quadrature:
        raise InputError(
            "The state has a part in a quadrature element, which has no values at other points."
        )
    element, topology = space.element, space.mesh.topology
    if element.needs_dof_transformations:
        topology.create_entity_permutations()
    if not len(cells):
        return np.zeros((space.value_size, 0, element.space_dimension))
    values = element.basix_element.tabulate(0, places)[0]
    if element.needs_dof_transformations:
        orientations = topology.get_cell_permutation_info()[cells]
        element.T_apply(values.reshape(-1), orientations, values.shape[2])
    values = element.basix_element.push_forward(values, *maps.jacobians(cells, places))
    return values.transpose(2, 0, 1)


class PointValues:
    """The matrix B that takes the state to its components at some points. All is collective.

    `shape` is (points, components). Each rank has the rows of the points in its own cells, whose
    indices are `mine`.
    """

    def __init__(self, unknowns: Unknowns, points: ArrayLike) -> None:
        self._comm, maps = unknowns.comm, CellMaps(unknowns.space.mesh)
        points = _coordinates(unknowns, points)
        self.mine, cells, places = maps.locate(points)
        values, columns = [], []
        for part in parts_of(unknowns.space):
            for component in _basis_values(part, maps, cells, places):
                values.append(component)
                columns.append(unknowns.global_numbers(part.dofmap.list[cells]))
        self.shape, count = (len(points), len(values)), len(cells) * len(values)
        lengths = np.tile([each.shape[1] for each in values], len(cells))
        local = scipy.sparse.csr_matrix(
            (np.hstack(values).ravel(), np.hstack(columns).ravel(), np.r_[0, lengths.cumsum()]),
            (count, unknowns.sizes[1]),
        )
        local.eliminate_zeros(), local.sort_indices()
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        sizes = (count, PETSc.DECIDE), unknowns.sizes
        self.matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        self.matrix.assemble()

    def of(self, state: PETSc.Vec) -> np.ndarray:
        """Return a state's values, (point, component), on every rank."""
        image, values = self.matrix @ state, np.zeros(self.shape)
        values[self.mine] = image.array_r.reshape(-1, self.shape[1])
        image.destroy()
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values


class PointMisfit:
    """The term |(B u - values) / std|^2 / 2 of J, with a constant `curvature`. Collective."""

    def __init__(
        self, unknowns: Unknowns, points: ArrayLike, values: ArrayLike, std: ArrayLike
    ) -> None:
        at = PointValues(unknowns, points)
        values = _shared_array(unknowns.comm, "values", values)
        std = _shared_array(unknowns.comm, "std", std)
        count, components = at.shape
        values, std = (
            np.c_[each] if each.ndim == 1 == components else each for each in (values, std)
        )
        if values.shape != at.shape:
            raise InputError(
                f"values has shape {values.shape}, for {counted(count, 'point')} and a state of "
                f"{counted(components, 'component')}. Give a row for each point."
            )
        if std.shape not in ((), (components,), (1, components), (count, 1), at.shape):
            raise InputError(
                f"std has shape {std.shape}. Give one number, one for each component, or an array "
                "of the shape of values."
            )
        if not (std > 0).all():
            raise InputError("std must be positive. Make it infinite where nothing is observed.")
        observed = np.broadcast_to(np.isfinite(std), at.shape)
        if not np.isfinite(values[observed]).all():
            raise InputError("values has NaN or infinity. Make std infinite at such gaps.")
        weights = np.broadcast_to(1 / std, at.shape)[at.mine].ravel()
        self._matrix, self._data = at.matrix, at.matrix.createVecLeft()
        self._data.array[:] = weights
        self._matrix.diagonalScale(self._data)
        self._data.array[:] = weights * np.where(observed, values, 0.0)[at.mine].ravel()
        self._free, free = unknowns.free, unknowns.view(unknowns.free * 1.0)
        self.curvature = self._matrix.transposeMatMult(self._matrix)
        self.curvature.diagonalScale(free, free)

    def value_and_gradient(self, state: PETSc.Vec) -> tuple[float, np.ndarray]:
        """Return the term, and the owned entries of its derivative by the free unknowns."""
        gradient, misfit = self._matrix.createVecs()
        self._matrix.mult(state, misfit)
        misfit.axpy(-1.0, self._data)
        self._matrix.multTranspose(misfit, gradient)
        found = misfit.dot(misfit) / 2, gradient.array_r * self._free
        gradient.destroy(), misfit.destroy()
        return found
