"""Where things are in a mesh, alike on any ranks: a point's cell, and the order of the unknowns.

DOLFINx's own order depends on the ranks, and so does its `original_cell_index` once a mesh is
refined. So the unknowns are sorted by the z, y and x of their nodes, then by the cells around a
node, which tell the sides of a jump or a crack apart, and then by component.
"""

from __future__ import annotations

import zlib

import basix
import numpy as np
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._engine.linalg.noise import RowOrder
from hesspetsc._engine.models.fenicsx.assembly import Unknowns, parts_of
from hesspetsc._engine.runtime.libraries import MPI

# In widths of a cell: how far outside the mesh a point may be, and what is mere rounding.
_REACH, _ROUNDING = 1e-6, 1e-12
_NEWTON_STEPS = 40
# A direction along which the centres of neighbouring cells are unlikely to be level.
UPWARD = np.array([1.0, np.e, np.pi])
# The mesh's width in the units that positions are rounded to. It is no round number, so that the
# nodes of a regular mesh do not lie halfway between two units.
_WIDTH = np.pi * 1e10


class CellMaps:
    """The maps x(X) of the cells that this rank owns, straight or curved.

    A place X is a point of the reference cell. Positions x are measured from their cell's first
    vertex, so that rounding is relative to the cell, whatever the mesh's units and origin.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.shape, dimension = mesh, mesh.basix_cell(), mesh.topology.dim
        self._first, stop = mesh.topology.index_map(dimension).local_range
        self.cells = np.arange(stop - self._first, dtype=np.int32)
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][self.cells]]
        self._origins, self._nodes = nodes[:, 0], nodes - nodes[:, :1]
        self._widths = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        self.linear = basix.create_element(basix.ElementFamily.P, self.shape, 1)
        self.vertices = basix.geometry(self.shape)
        self.centre = self.vertices.mean(axis=0)
        # The reference cell is where normals . (X - centre) <= 1, with a normal for each facet.
        self.facets = basix.topology(self.shape)[dimension - 1]
        normals = basix.cell.facet_normals(self.shape)
        offsets = self.vertices[[facet[0] for facet in self.facets]] - self.centre
        self.normals = normals / (normals * offsets).sum(axis=1, keepdims=True)

    def _mapped(self, cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x, (cell, 3), and dx/dX, (cell, 3, X), at one place, or at one in each cell."""
        table = self._element.tabulate(1, np.atleast_2d(places))[..., 0]
        values = table.transpose(1, 0, 2) @ self._nodes[cells]
        return values[:, 0], values[:, 1:].swapaxes(1, 2)

    def jacobians(
        self, cells: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return dx/dX, its determinant and its inverse, at one place, or at one in each cell."""
        jacobians = self._mapped(cells, places)[1][:, : self._mesh.geometry.dim]
        is_square = jacobians.shape[1] == jacobians.shape[2]
        determinants = (
            np.linalg.det(jacobians)
            if is_square
            else np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians) ** 0.5
        )
        return np.ascontiguousarray(jacobians), determinants, np.linalg.pinv(jacobians)

    def _bulges(self) -> np.ndarray:
        """Return a bound on how far each cell reaches beyond the straight cell on its vertices."""
        degree = self._element.degree
        lattice = basix.create_lattice(self.shape, degree, basix.LatticeType.equispaced, True)
        weights = self._element.tabulate(0, lattice)[0, ..., 0]
        weights[:, : len(self.vertices)] -= self.linear.tabulate(0, lattice)[0, ..., 0]
        # Between the lattice's points, a polynomial of low degree grows by less than this factor.
        return degree**2 * np.abs(weights @ self._nodes).max(axis=(1, 2))

    def _candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a point's index and a cell whose bounding box holds the point."""
        indices, cells = [np.zeros(0, int)], [np.zeros(0, int)]
        # A tree pads all its boxes alike, so cells whose margins differ widely get their own.
        octaves = np.frexp(self._bulges() + _REACH * self._widths)[1]
        for octave in np.unique(octaves):
            tree = geometry.bb_tree(
                self._mesh,
                len(self.centre),
                padding=2.0**octave,
                entities=self.cells[octaves == octave],
            )
            found = geometry.compute_collisions_points(tree, points)
            indices.append(np.repeat(np.arange(len(points)), np.diff(found.offsets)))
            cells.append(found.array.copy())
        return np.concatenate(indices), np.concatenate(cells)

    def _inverted(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x(X) = point in each cell by Newton's method, with X kept in the reference cell.

        Returns the places, and how far they are from their points, in widths of the cell.
        """
        targets = points - self._origins[cells]
        places, moving = np.tile(self.centre, (len(cells), 1)), np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            positions, jacobians = self._mapped(cells[moving], places[moving])
            # The normal equations serve a surface too. The shift is for a degenerate corner.
            metrics = jacobians.swapaxes(1, 2) @ jacobians
            metrics += 1e-15 * metrics.max(axis=(1, 2), keepdims=True) * np.eye(len(self.centre))
            misses = (targets[moving] - positions)[..., np.newaxis]
            steps = np.linalg.solve(metrics, jacobians.swapaxes(1, 2) @ misses)[..., 0]
            offsets = places[moving] + steps - self.centre
            excess = (offsets @ self.normals.T).max(axis=1, keepdims=True, initial=1.0)
            before, places[moving] = places[moving], self.centre + offsets / excess
            moving = moving[np.abs(places[moving] - before).max(axis=1) > _ROUNDING]
            if not len(moving):
                break
        gaps = np.linalg.norm(self._mapped(cells, places)[0] - targets, axis=1)
        return places, gaps / self._widths[cells]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices of the points that this rank takes, their cells and their places.

        All ranks give the same points. Of several cells that hold a point, the lowest along a fixed
        direction takes it, so the choice is the same on any ranks. Collective.
        """
        indices, cells = self._candidates(points)
        places, gaps = self._inverted(cells, points[indices])
        best = np.flatnonzero(gaps <= _REACH)
        heights = (self._origins[cells] + self._mapped(cells, self.centre)[0]) @ UPWARD
        for score in (np.maximum(gaps, _ROUNDING), heights, self._first + cells):
            least = np.full(len(points), np.inf)
            np.minimum.at(least, indices[best], score[best])
            self._mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
            best = best[score[best] == least[indices[best]]]
        if len(outside := np.flatnonzero(np.isinf(least))):
            raise InputError(
                f"The mesh does not contain {counted(len(outside), 'point')}, the first being "
                f"number {outside[0]}, at {points[outside[0]].tolist()}. Check their units, or "
                "leave them out."
            )
        return indices[best], cells[best], places[best]


def _sort_keys(unknowns: Unknowns, maps: CellMaps) -> np.ndarray:
    """Return (component, label of the cells around, x, y, z) of each owned unknown. Collective."""
    mesh, comm, nodes = unknowns.space.mesh, unknowns.comm, unknowns.space.mesh.geometry.x
    nodes = nodes - np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    nodes *= _WIDTH / comm.allreduce(nodes.max(initial=0.0), op=MPI.MAX)
    corners = nodes[mesh.geometry.dofmaps[0][:, : len(maps.vertices)]]

    def positions(cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """With rounded weights and sorted terms, a node's cells all give it the same bits."""
        weights = maps.linear.tabulate(0, places)[0].round(13)
        return np.sort(weights * corners[cells], axis=1).sum(axis=1).round()

    labels = (positions(maps.cells, maps.centre[np.newaxis]) * UPWARD).round().sum(axis=1)
    around = la.vector(unknowns.index_map, unknowns.block_size)
    keys = np.zeros((len(around.array), 5))
    for index, part in enumerate(parts_of(unknowns.space)):
        dofs, first = np.unique(part.dofmap.list, return_index=True)
        cells, local = np.divmod(first, part.dofmap.list.shape[1])
        keys[dofs, 0] = index
        keys[dofs, 2:] = positions(cells, part.element.interpolation_points[local])
        np.add.at(around.array, part.dofmap.list[maps.cells], labels[:, np.newaxis])
    around.scatter_reverse(la.InsertMode.add)
    keys[:, 1] = around.array
    return keys[: unknowns.count]


def natural_order(space: fem.FunctionSpace) -> RowOrder:
    """Return that order if the unknowns are values at points, or else DOLFINx's own. Collective."""
    unknowns, maps, mesh = Unknowns(space), CellMaps(space.mesh), space.mesh
    comm, own = mesh.comm, unknowns.global_numbers(np.arange(unknowns.count))
    if space.ufl_element().is_real:
        return RowOrder(own)
    if all(part.element.interpolation_ident for part in parts_of(space)):
        shares: list[np.ndarray | None] = [None] * comm.size
        if keys := comm.gather(_sort_keys(unknowns, maps)):
            order = np.lexsort((whole := np.concatenate(keys)).T)
            if np.diff(whole[order], axis=0).any(axis=1).all():
                shares[:] = np.split(np.argsort(order), np.cumsum([*map(len, keys[:-1])]))
        if (rows := comm.scatter(shares)) is not None:
            return RowOrder(rows)
    # The sign of a flux or a moment follows the numbers of the vertices, so no order would do.
    mesh.topology.create_entity_permutations()
    arrays = mesh.geometry.dofmaps[0], mesh.topology.get_cell_permutation_info(), space.dofmap.list
    checksums = comm.allgather([zlib.crc32(each.tobytes()) for each in arrays])
    return RowOrder(own, f"DOLFINx's, {zlib.crc32(np.array(checksums).tobytes()):08x}")
