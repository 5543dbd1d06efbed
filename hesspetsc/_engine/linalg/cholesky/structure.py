"""The symbolic factorisation (ordering and supernodes), shared by matrices of one pattern."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from hesspetsc._engine.linalg.compiled import PANEL
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.runtime import cache

# The forward solve and the Hessians have one pattern, a prior another, and the KKT matrix a third.
_PATTERNS_KEPT = 3
_kept: dict[str, Structure] = {}


def structure_of(
    starts: np.ndarray, columns: np.ndarray, block_size: int, border: np.ndarray
) -> Structure:
    """Return the symbolic factorisation of a CSR pattern, reusing a recent one if it matches."""
    digest = hashlib.sha256(starts.data)
    digest.update(columns.data)
    digest.update(border.data)
    key = cache.key_of([digest.digest(), block_size])
    structure = _kept.pop(key, None) or Structure(starts, columns, block_size, border, key)
    _kept[key] = structure
    for oldest in list(_kept)[:-_PATTERNS_KEPT]:
        del _kept[oldest]
    return structure


def _graph(starts: np.ndarray, columns: np.ndarray, block_size: int) -> Any:
    """Return the symmetrised adjacency graph of the matrix's blocks."""
    from scipy import sparse

    size = (len(starts) - 1) // block_size
    parts = np.ones(len(columns), bool), columns // block_size, starts[::block_size].copy()
    graph = sparse.csr_matrix(parts, (size, size))
    graph.sum_duplicates()
    return (graph + graph.T) > sparse.identity(size, bool, "csr")


def _dissection(graph: Any, border: np.ndarray) -> np.ndarray:
    """Return the ordering: isolated nodes, METIS's nested dissection, and then the border."""
    import pymetis

    inner = np.ones(graph.shape[0], bool)
    inner[border] = False
    coupled = inner & (graph @ inner)
    alone, joined = np.flatnonzero(inner & ~coupled), np.flatnonzero(coupled)
    if not len(joined):
        return np.concatenate([alone, border])
    part = graph[joined][:, joined]
    arrays = (each.astype(pymetis.zero_copy_dtype()) for each in (part.indptr, part.indices))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))
    return np.concatenate([alone, joined[np.asarray(order)], border])


def _ordering(graph: Any, border: np.ndarray, key: str) -> np.ndarray:
    """Return the ordering, cached between runs since it costs a factorisation or two."""
    if (content := cache.read(key)) is None:
        cache.write(key, content := _dissection(graph, border).astype(np.int32).tobytes())
    return np.frombuffer(content, np.int32).copy()


def _tree(graph: Any, order: np.ndarray) -> tuple[tuple[int, np.ndarray, np.ndarray], np.ndarray]:
    """Return the reordered graph, and its elimination tree, in which a root's parent is n."""
    ordered, size = graph[order][:, order], len(order)
    arrays = size, ordered.indptr.astype(np.int32), ordered.indices.astype(np.int32)
    parent, work = np.empty((2, size), np.int64)
    kernels().elimination_tree(*arrays, parent, work)
    return arrays, parent


def _offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the concatenation of the ranges with these starts and lengths."""
    offsets = _offsets(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


class Structure:
    """A symbolic factorisation. Unknowns take slots in elimination order, in whole panels.

    Supernode s has the slots from `first[s]`, and `rows` from `row_starts[s]` lists them and then
    the slots below them. `unknown_in` is -1 for a slot that only fills up a panel. The blocks of
    the `border` are not eliminated: they make the last supernode, in the order given.
    """

    def __init__(
        self, starts: np.ndarray, columns: np.ndarray, block_size: int, border: np.ndarray, key: str
    ) -> None:
        compiled, graph = kernels(), _graph(starts, columns, block_size)
        order, size = _ordering(graph, border, key), graph.shape[0]
        inner = size - len(border)
        place, below, first_node, work = np.zeros((4, size), np.int64)
        parent = np.minimum(_tree(graph, order)[1], inner)
        compiled.postorder(inner, parent, place, np.zeros(inner + 1, np.int64))
        order[place[:inner]] = order[:inner].copy()
        ordered, parent = _tree(graph, order)
        compiled.count_below(*ordered, parent, below, work)
        self.eliminated = compiled.find_supernodes(
            size, inner, block_size, parent, below, first_node, work
        )
        first_node = np.append(first_node[: self.eliminated], np.unique([inner, size]))
        self.count = count = len(first_node) - 1
        owner = np.repeat(np.arange(count + 1), np.append(np.diff(first_node), 1))
        self.parent, below = owner[parent[first_node[1:] - 1]], below[first_node[1:] - 1]
        filled, nodes = _offsets(below), np.empty(below.sum(), np.int64)
        compiled.list_rows(*ordered, owner, self.parent, np.full(count, -1), filled, nodes)

        unknowns = np.diff(first_node) * block_size
        widths, below = unknowns + -unknowns % PANEL, below * block_size
        self.first, self.row_starts = _offsets(widths), _offsets(widths + below)
        slots = _runs(self.first[:-1], unknowns).reshape(size, block_size)
        self.slot_of = np.empty(slots.size, np.int32)
        self.slot_of.reshape(slots.shape)[order] = slots
        self.unknown_in = np.full(self.first[-1], -1, np.int32)
        self.unknown_in[self.slot_of] = np.arange(slots.size)
        self.rows = np.empty(self.row_starts[-1], np.int32)
        self.panel_tops = _runs(self.row_starts[:-1], widths)
        self.rows[self.panel_tops] = np.arange(self.first[-1])
        self.rows[_runs(self.row_starts[:-1] + widths, below)] = slots[nodes].ravel()
        self.border_start = int(self.first[self.eliminated])
        self.panel_tops = self.panel_tops[: self.border_start : PANEL].copy()
        self.panel_ends = np.repeat(self.row_starts[1:], widths // PANEL)[: len(self.panel_tops)]
        self.entries = PANEL * int((self.panel_ends - self.panel_tops).sum())
        self.tallest = int((widths + below).max(initial=0))
        updates, waiting = below * (below + 1) // 2, np.zeros(count + 1, np.int64)
        self.stack_size = compiled.stack_size(count, self.parent, updates, waiting)
