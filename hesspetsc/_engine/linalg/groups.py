"""Groups of ranks that share out the vectors of a block, so that each works alone on its own."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block, BlockMap
from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.profiling import logged

Span = tuple[int, int]
_TAG = 12  # PETSc hands out its tags from the top of the range.


def _overlap(mine: Span, theirs: Span) -> slice:
    """Return the rows that two ranges share, counted from the start of the first."""
    start = max(mine[0], theirs[0])
    return slice(start - mine[0], max(min(mine[1], theirs[1]), start) - mine[0])


class Groups:
    """Moves a block between its layout on all ranks and its layout on groups. Collective.

    `spread` is this rank's ownership range among all ranks, and `held` that within its group.
    Groups are of consecutive ranks, as PETSc makes them, and `leads` is true on each one's first.
    """

    def __init__(self, comm: MPI.Comm, spread: Span, held: Span, leads: bool) -> None:
        self._comm, self._held_rows = comm, held[1] - held[0]
        everyone = comm.allgather((spread, held, leads))
        self._group_of = np.cumsum([first for _, _, first in everyone]) - 1
        # Whether every rank gets a part of each vector from the one rank that worked on it.
        self._all_hear = all(first and end > start for (start, end), _, first in everyone)
        self._rows_held_by = [_overlap(spread, theirs) for _, theirs, _ in everyone]
        self._rows_spread_to = [_overlap(held, theirs) for theirs, _, _ in everyone]

    def apply(self, action: BlockMap, block: Block) -> Block:
        """Apply `action` to each group's vectors. Collective; NotConverged reaches every rank."""
        block, count = np.ascontiguousarray(block), self._group_of[-1] + 1
        edges = -(-np.arange(count + 1) * len(block) // count)
        spread_parts = [
            (slice(edges[group], edges[group + 1]), rows)
            for group, rows in zip(self._group_of, self._rows_held_by, strict=True)
        ]
        held_parts = [(slice(None), rows) for rows in self._rows_spread_to]
        share = np.empty((np.diff(edges)[self._group_of[self._comm.rank]], self._held_rows))
        self._exchange([block[at] for at in spread_parts], [share[at] for at in held_parts])
        # Not on_every_rank(action): another error may leave the rest of a group inside a solve.
        failures: list[NotConverged] = []
        try:
            share = np.ascontiguousarray(action(share)) if len(share) else share
        except NotConverged as error:  # The group must still take part in the exchange.
            failures.append(error)
        if failures or not is_finite(MPI.COMM_SELF, share):
            # NaN throughout tells all who get a part of it, which saves a collective.
            share = np.full(share.shape, np.nan)
        result = np.empty(block.shape)
        self._exchange([share[at] for at in held_parts], [result[at] for at in spread_parts])

        def raise_failure() -> None:
            if failures:
                raise failures.pop()

        if not self._all_hear or np.isnan(result[:, 0]).any():
            on_every_rank(self._comm, raise_failure)
        return result

    def is_finite(self, result: Block) -> bool:
        """Return whether a result of `apply` is finite on every rank. Collective."""
        return is_finite(MPI.COMM_SELF if self._all_hear else self._comm, result)

    def _exchange(self, outgoing: list[np.ndarray], incoming: list[np.ndarray]) -> None:
        """Send and receive one message for each vector's subdomain, which needs no packing."""
        with logged("HessExchange"):
            me = self._comm.rank
            requests = [
                start(subdomain, rank, _TAG)
                for start, parts in ((self._comm.Irecv, incoming), (self._comm.Isend, outgoing))
                for rank, part in enumerate(parts)
                if rank != me and part.size
                for subdomain in part
            ]
            incoming[me][...] = outgoing[me]
            MPI.Request.Waitall(requests)
