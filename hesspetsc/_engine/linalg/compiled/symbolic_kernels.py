"""The structure of a factor, from a symmetric graph that is numbered in the order of elimination.

Kernels are compiled by `native`. They allocate nothing, and their arrays are bare pointers.
"""

from __future__ import annotations

from hesspetsc._engine.linalg.compiled import PANEL
from hesspetsc._engine.linalg.compiled.native import Indices, Longs

# What a supernode costs beside its entries, counted in entries.
_OVERHEAD = 24


def elimination_tree(
    size: int, starts: Indices, neighbours: Indices, parent: Longs, ancestor: Longs
) -> int:
    for node in range(size):
        parent[node] = ancestor[node] = size
        for entry in range(starts[node], starts[node + 1]):
            below = neighbours[entry] + 0
            while below < node:
                above = ancestor[below]
                ancestor[below] = node
                if above == size:
                    parent[below] = node
                below = above
    return 0


def postorder(size: int, parent: Longs, place: Longs, work: Longs) -> int:
    """Write each node's postorder index to `place`. `work` has size + 1 zeros."""
    for node in range(size):
        work[node] += 1
        work[parent[node]] += work[node]
    for node in range(size - 1, -1, -1):
        # A node that has been placed keeps, in `work`, the end of what its children may take.
        place[node] = work[parent[node]] - 1
        work[parent[node]] -= work[node]
        work[node] = place[node]
    return 0


def count_below(
    size: int, starts: Indices, neighbours: Indices, parent: Longs, below: Longs, seen: Longs
) -> int:
    """Count the entries under the diagonal in each column of the factor."""
    for row in range(size):
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            column = neighbours[entry] + 0
            while column < row and seen[column] != row:
                seen[column] = row
                below[column] += 1
                column = parent[column]
    return 0


def find_supernodes(
    size: int,
    eliminated: int,
    unknowns: int,
    parent: Longs,
    below: Longs,
    first: Longs,
    entries: Longs,
) -> int:
    """Join a run of nodes to the children before it, while that adds few zeros to their panels.

    A node has this many `unknowns`. Returns the number of supernodes, each from its `first` node,
    that the nodes to be `eliminated` make.
    """
    count = 0
    for node in range(eliminated):
        start, rows = node, below[node] * unknowns
        needed = unknowns * rows + unknowns * (unknowns + 1) // 2
        while count and (parent[start - 1] <= node or parent[start - 1] == parent[node] == size):
            own = (node + 1 - start) * unknowns
            earlier = (start - first[count - 1]) * unknowns
            # The width before any padding: later nodes may yet fill the last panel.
            joined = (own + earlier) * rows + (own + earlier) * (own + earlier + 1) // 2
            padding = -earlier % PANEL * (below[start - 1] * unknowns + earlier)
            if joined > 1.03 * (needed + entries[count - 1]) + padding + _OVERHEAD:
                break
            count -= 1
            start, needed = first[count], needed + entries[count]
        first[count], entries[count] = start, needed
        count += 1
    return count


def list_rows(
    size: int,
    starts: Indices,
    neighbours: Indices,
    owner: Longs,
    parent: Longs,
    seen: Longs,
    filled: Longs,
    rows: Longs,
) -> int:
    """List the nodes below each supernode, ascending, from its offset in `filled` on."""
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            supernode = owner[neighbours[entry]]
            while supernode < owner[row] and seen[supernode] != row:
                seen[supernode] = row
                rows[filled[supernode]] = row
                filled[supernode] += 1
                supernode = parent[supernode]
    return 0


def stack_size(count: int, parent: Longs, sizes: Longs, waiting: Longs) -> int:
    """Return the peak size of the stack of update matrices. `waiting` has count + 1 zeros."""
    now = most = 0
    for supernode in range(count):
        now += sizes[supernode] - waiting[supernode]
        waiting[parent[supernode]] += sizes[supernode]
        if now > most:
            most = now
    return most


KERNELS = (elimination_tree, postorder, count_below, find_supernodes, list_rows, stack_size)
