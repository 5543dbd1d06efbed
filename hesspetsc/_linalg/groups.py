"""Groups of ranks that each hold a whole matrix and take their own vectors of a block."""

from __future__ import annotations

import numpy as np

from hesspetsc._linalg.blocks import Block, BlockMap
from hesspetsc._runtime.libraries import MPI, PETSc, mpi_comm
from hesspetsc._runtime.profiling import logged

Span = tuple[int, int]
_TAG = 12  # PETSc hands out its tags from the top of the range.


def _overlap(mine: Span, theirs: Span) -> slice:
    """The rows that two ranges share, counted from the start of the first."""
    start = max(mine[0], theirs[0])
    return slice(start - mine[0], max(min(mine[1], theirs[1]), start) - mine[0])


class Groups:
    """Collective. `matrix` is the copy of the given one that this rank's group holds."""

    def __init__(self, mat: PETSc.Mat, count: int) -> None:
        self.matrix = mat.getRedundantMatrix(count)
        self._comm = mpi_comm(mat)
        self._count = count
        spread, held = mat.getOwnershipRange(), self.matrix.getOwnershipRange()
        everyone = self._comm.allgather((spread, held, mpi_comm(self.matrix).rank == 0))
        # PETSc makes groups of consecutive ranks, so each first rank starts a new one.
        self._group_of = np.cumsum([leads for _, _, leads in everyone]) - 1
        self._rows_held_by = [_overlap(spread, theirs) for _, theirs, _ in everyone]
        self._rows_spread_to = [_overlap(held, theirs) for theirs, _, _ in everyone]

    def apply(self, action: BlockMap, block: Block) -> Block:
        """Collective. Each group does `action` to its share of the vectors, whole."""
        block = np.ascontiguousarray(block)
        edges = -(-np.arange(self._count + 1) * len(block) // self._count)
        spread_parts = [
            (slice(edges[group], edges[group + 1]), rows)
            for group, rows in zip(self._group_of, self._rows_held_by, strict=True)
        ]
        held_parts = [(slice(None), rows) for rows in self._rows_spread_to]
        width = np.diff(edges)[self._group_of[self._comm.rank]]
        share = np.empty((width, self.matrix.getLocalSize()[0]))
        self._exchange([block[at] for at in spread_parts], [share[at] for at in held_parts])
        if width:
            share = action(share)
        result = np.empty(block.shape)
        self._exchange([share[at] for at in held_parts], [result[at] for at in spread_parts])
        return result

    def _exchange(self, outgoing: list[np.ndarray], incoming: list[np.ndarray]) -> None:
        """A message for each vector's piece, which is contiguous and so needs no packing."""
        with logged("HessExchange"):
            me = self._comm.rank
            requests = [
                start(piece, rank, _TAG)
                for start, parts in ((self._comm.Irecv, incoming), (self._comm.Isend, outgoing))
                for rank, part in enumerate(parts)
                if rank != me and part.size
                for piece in part
            ]
            incoming[me][...] = outgoing[me]
            MPI.Request.Waitall(requests)
