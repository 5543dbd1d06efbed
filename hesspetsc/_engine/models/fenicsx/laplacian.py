"""The control's mass matrix, and the finite-element operator of its Matern prior.

In a discontinuous field, cells meet at joints, which are vertices or nodes. Each joint has a few
values l of its own, and each cell there an energy |A l - B q|^2, where q is the field in that cell.
The Laplacian has the least total energy over l. Joints do not share values, so it is sparse. Cells
need not know their neighbours, so the mesh needs no ghost cells.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.fenicsx.assembly import Unknowns, assembled, matrix_sum, parts_of
from hesspetsc._engine.models.fenicsx.cells import CellMaps, natural_order
from hesspetsc._engine.runtime.libraries import PETSc

# A jump is this much stiffer than a cell, so the Laplacian errs by about the reciprocal.
_PENALTY = 500.0


class Contacts(NamedTuple):
    """The energies of cells at joints. Each array has a row for each contact of the two."""

    joints: np.ndarray  # The joint's global number.
    names: np.ndarray  # A number for each entry of l, by which the joint's cells all know it.
    dofs: np.ndarray  # The global numbers of q.
    of_l: np.ndarray  # A.
    of_q: np.ndarray  # B.


def _entities(mesh: Mesh, dimension: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the local and the global numbers of each cell's vertices or facets. Collective."""
    topology, count = mesh.topology, len(basix.topology(mesh.basix_cell())[dimension])
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    local = topology.connectivity(topology.dim, dimension).array.reshape(-1, count)[cells]
    return local, topology.index_map(dimension).local_to_global(local.ravel()).reshape(local.shape)


def _fluxes(mesh: Mesh, maps: CellMaps, dofs: np.ndarray, robin: float) -> list[Contacts]:
    """Return the contacts of the symmetric multipoint flux scheme, for a field of degree 0.

    l is the field on the facets at a vertex. With q it gives a gradient in each cell's corner, and
    the energy is the integral of its square. On rectangles this is the five-point Laplacian.
    """
    cells, count = maps.cells, len(maps.vertices)
    vertices = _entities(mesh, 0, cells)[1]
    local, facets = _entities(mesh, mesh.topology.dim - 1, cells)
    is_exterior = np.isin(local, exterior_facet_indices(mesh.topology))
    slopes = maps.linear.tabulate(1, maps.centre[np.newaxis])[1:, 0, :, 0].T
    contacts = []
    for corner, place in enumerate(maps.vertices):
        sides = [index for index, facet in enumerate(maps.facets) if corner in facet]
        # The gradient of the corner's hat function is a sum over its facets, by Gauss's theorem.
        # Each term is the gradient that l - q = 1 on that facet gives the corner.
        normals = maps.normals[sides].T
        by_sides = count * normals * np.linalg.solve(normals, slopes[corner])
        _, determinants, inverses = maps.jacobians(cells, (place + maps.centre) / 2)
        volumes = np.abs(determinants)[:, np.newaxis] * basix.cell.volume(maps.shape) / count
        gradients = inverses.swapaxes(1, 2) @ by_sides
        areas = volumes * np.linalg.norm(gradients, axis=1)
        inner = np.sqrt(volumes)[..., np.newaxis] * gradients
        # The Robin condition adds a multiple of l^2 on each exterior facet.
        outer = np.sqrt(robin * areas * is_exterior[:, sides])[..., np.newaxis] * np.eye(len(sides))
        of_l, of_q = np.hstack([inner, outer]), np.hstack([inner, 0 * outer]).sum(2, keepdims=True)
        contacts.append(Contacts(vertices[:, corner], facets[:, sides], dofs, of_l, of_q))
    return contacts


def _penalties(space: fem.FunctionSpace, maps: CellMaps, dofs: np.ndarray) -> list[Contacts]:
    """Return contacts that hold a field of degree 1 or more near a continuous one at its nodes."""
    element, cells = space.element.basix_element, maps.cells
    continuous = fem.functionspace(space.mesh, ("Lagrange", element.degree))
    nodes = Unknowns(continuous).global_numbers(continuous.dofmap.list[cells])
    # Rounded, so that a node's trace holds only the unknown at that node, if there is one.
    traces = element.tabulate(0, continuous.element.interpolation_points)[0, ..., 0].round(13)
    _, determinants, inverses = maps.jacobians(cells, maps.centre)
    volumes = np.abs(determinants) * basix.cell.volume(maps.shape)
    roots = np.sqrt(_PENALTY * volumes * (inverses**2).sum(axis=(1, 2))).reshape(-1, 1, 1)
    names = np.zeros((len(cells), 1), int)
    return [
        Contacts(joints, names, dofs, roots, roots * trace)
        for joints, trace in zip(nodes.T, traces, strict=True)
    ]


def _stacked(blocks: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Stack dense blocks, whose columns have these numbers. Returns the distinct numbers too."""
    distinct, columns = np.unique(numbers, return_inverse=True)
    count, height, width = blocks.shape
    columns = np.repeat(columns.reshape(count, width), height, axis=0)
    csr = blocks.ravel(), columns.ravel(), width * np.arange(count * height + 1)
    return distinct, scipy.sparse.csr_array(csr, (count * height, len(distinct)))


def _inverse(matrix: scipy.sparse.csr_array, joints: np.ndarray) -> scipy.sparse.csr_array:
    """Invert a matrix that has a block on its diagonal for each run of equal `joints`."""
    _, starts, sizes = np.unique(joints, return_index=True, return_counts=True)
    inverse = scipy.sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = starts[sizes == size, np.newaxis] + np.arange(size)
        rows, columns = np.repeat(members, size), np.tile(members, size).ravel()
        blocks = np.linalg.inv(matrix[rows, columns].reshape(-1, size, size))
        inverse += scipy.sparse.csr_array((blocks.ravel(), (rows, columns)), matrix.shape)
    return inverse


def _least_energy(contacts: Contacts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate l from all the contacts of some joints. Returns rows, columns and values."""
    span = contacts.names.max(initial=0) + 1
    keys, a = _stacked(contacts.of_l, span * contacts.joints[:, np.newaxis] + contacts.names)
    numbers, b = _stacked(contacts.of_q, contacts.dofs)
    l_q = a.T @ b
    matrix = (b.T @ b - l_q.T @ _inverse((a.T @ a).tocsr(), keys // span) @ l_q).tocoo()
    return numbers[matrix.row], numbers[matrix.col], matrix.data


def _jump_matrix(unknowns: Unknowns, space: fem.FunctionSpace, robin: float) -> PETSc.Mat:
    """Return what one discontinuous component's Laplacian adds to its cells' integrals. Collective.

    For degree 0 that is all of it, with the boundary condition dq/dn + robin q = 0.
    """
    comm, maps = unknowns.comm, CellMaps(space.mesh)
    dofs = unknowns.global_numbers(space.dofmap.list[maps.cells])
    is_constant = dofs.shape[1] == 1
    parts = _fluxes(space.mesh, maps, dofs, robin) if is_constant else _penalties(space, maps, dofs)
    mine = Contacts(*map(np.concatenate, zip(*parts, strict=True)))
    # All the contacts of a joint must meet on one rank, and any will do.
    takers = mine.joints % comm.size
    parts = comm.alltoall([[each[takers == rank] for each in mine] for rank in range(comm.size)])
    rows, columns, values = _least_energy(Contacts(*map(np.concatenate, zip(*parts, strict=True))))
    mat = PETSc.Mat().create(comm)
    mat.setSizes((unknowns.sizes,) * 2, unknowns.block_size)
    mat.setType(PETSc.Mat.Type.AIJ)
    mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    mat.setValuesCOO(values)
    return mat


def _has_laplacian(part: fem.FunctionSpace) -> bool:
    """Return whether a space holds one field, continuous or in discontinuous Lagrange elements."""
    element = part.ufl_element()
    if element.reference_value_shape or element.has_custom_quadrature or element.is_real:
        return False
    is_lagrange = element.element_family == basix.ElementFamily.P
    return is_lagrange if element.discontinuous else element.sobolev_space == ufl.H1


class ControlElements:
    """A control's function space, as the `Space` of its Matern fields. All is collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._mesh, self.comm = space, space.mesh, space.mesh.comm
        self._trial, self._test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.dimension, self.count = space.mesh.topology.dim, math.prod(self._test.ufl_shape)
        self.order, self._unknowns = natural_order(space), Unknowns(space)

    @functools.cached_property
    def components(self) -> np.ndarray:
        found = np.zeros(self._unknowns.count, int)
        for index, entries in enumerate(self._unknowns.fields()):
            found[entries] = index
        return found

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return self.mass_matrix().getDiagonal().array_r.copy()

    def variance(self, kappa: float) -> float:
        power = 2 - self.dimension / 2
        return math.gamma(power) / (4 * np.pi) ** (self.dimension / 2) / kappa ** (2 * power)

    def mass_matrix(self) -> PETSc.Mat:
        """Return a new mass matrix."""
        return self.order.attach(assembled(ufl.inner(self._trial, self._test) * ufl.dx))

    def helmholtz_matrix(
        self, kappas: np.ndarray, robins: np.ndarray, scales: np.ndarray
    ) -> PETSc.Mat:
        """Return scale (kappa^2 - Laplacian) for each component, with dq/dn + robin q = 0."""
        parts = parts_of(self._space)
        sizes = [each.element.space_dimension for each in parts]
        if sum(sizes) != self._space.element.space_dimension or not all(map(_has_laplacian, parts)):
            raise InputError(
                "matern_prior needs a control whose components are independent fields of "
                "continuous or discontinuous Lagrange elements. For another, assemble the "
                "matrices yourself, and give them to Prior(root, mass=M)."
            )
        terms, jumps = [], []
        components = np.ndindex(self._test.ufl_shape)
        for index, part, *numbers in zip(components, parts, kappas, robins, scales, strict=True):
            # As Constants, so that another prior compiles nothing.
            kappa, robin, scale = (fem.Constant(self._mesh, float(each)) for each in numbers)
            q, v, element = self._trial[index], self._test[index], part.ufl_element()
            terms.append(scale * kappa**2 * q * v * ufl.dx)
            if element.embedded_superdegree > 0:
                terms.append(scale * ufl.inner(ufl.grad(q), ufl.grad(v)) * ufl.dx)
                terms.append(scale * robin * q * v * ufl.ds)
            if element.discontinuous:
                jumps.append(_jump_matrix(self._unknowns, part, float(robin)))
                jumps[-1].scale(float(scale))
        return self.order.attach(matrix_sum([assembled(sum(terms[1:], terms[0])), *jumps]))
