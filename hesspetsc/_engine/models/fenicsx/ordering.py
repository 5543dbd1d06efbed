"""An order of a function space's unknowns that does not depend on the ranks.

DOLFINx's own order does, and so does its `original_cell_index` once a mesh is refined. So the
unknowns are sorted by the z, y and x of their nodes, then by the cells around a node, which tell
the sides of a jump or a crack apart, and then by component.
"""

from __future__ import annotations

import zlib

import numpy as np
from dolfinx import fem, la

from hesspetsc._engine.linalg.noise import RowOrder
from hesspetsc._engine.models.fenicsx.assembly import Unknowns, parts_of
from hesspetsc._engine.models.fenicsx.cells import UPWARD, CellMaps
from hesspetsc._engine.runtime.libraries import MPI

# The mesh's width in the units that positions are rounded to. It is no round number, so that the
# nodes of a regular mesh do not lie halfway between two units.
_WIDTH = np.pi * 1e10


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
