"""The top of a nested dissection: the separators (borders) between the ranks' subdomains.

Ranks join in pairs, then in fours, and so on. An unknown's level is that of the first such set
which holds all the lower ranks that it is coupled to, and 0 if there are none. Each rank eliminates
its own of level 0, and the first rank of each set those of the set's level, as a dense matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from hesspetsc._engine.linalg.cholesky.factor import empty_front, workspace
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.runtime.libraries import MPI

_TAG = 13  # PETSc hands out its tags from the top of the range.
# A key is an unknown's level and then its number, so keys ascend in the order of elimination.
_LEVEL = 2**40


@dataclass(frozen=True, eq=False)
class Rows:
    """A rank's CSR rows: its own unknowns first, then the ghosts that are eliminated after them.

    `border` lists the blocks that this rank does not eliminate, and `keys` their unknowns' keys.
    """

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    border: np.ndarray
    keys: np.ndarray


def local_rows(
    comm: MPI.Comm, starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, block_size: int
) -> Rows:
    """Renumber this rank's CSR rows in place, and find its separator unknowns. Collective."""
    edges = np.cumsum([0, *comm.allgather(len(starts) - 1)])
    first, count = int(edges[comm.rank]), len(starts) - 1
    outside = np.flatnonzero((columns < first) | (columns >= first + count))
    mine = (first + np.searchsorted(starts, outside, "right") - 1) // block_size
    theirs = columns[outside].astype(np.int64) // block_size
    owners = np.searchsorted(edges, theirs * block_size, "right") - 1
    # Both ends report a coupling, in case only one has it in its pattern.
    levels = np.frexp(owners ^ comm.rank)[1].astype(np.int64)
    known = np.unique(
        np.concatenate(comm.allgather(np.unique(levels * _LEVEL + np.maximum(mine, theirs))))
    )
    blocks, last = np.unique(known[::-1] % _LEVEL, return_index=True)
    table = np.append(known[::-1][last], 0)

    def keys_of(numbers: np.ndarray) -> np.ndarray:
        found = table[np.searchsorted(blocks, numbers)]
        return np.where(found % _LEVEL == numbers, found, numbers)

    later = keys_of(theirs) > keys_of(mine)
    ghosts = np.unique(theirs[later])
    own = blocks[(blocks * block_size >= first) & (blocks * block_size < first + count)]
    keys = keys_of(np.concatenate([own, ghosts]))
    border = np.append(own - first // block_size, count // block_size + np.arange(len(ghosts)))
    places = count + block_size * np.searchsorted(ghosts, theirs) + columns[outside] % block_size
    columns -= first
    # The owner of an earlier unknown has this entry too. Here it adds nothing to the diagonal.
    columns[outside] = np.where(later, places, mine * block_size - first)
    entries[outside[~later]] = 0.0
    order = np.argsort(keys)
    numbers = keys[order] % _LEVEL * block_size + keys[order] // _LEVEL * _LEVEL
    return Rows(
        np.append(starts, np.full(len(ghosts) * block_size, starts[-1])),
        columns,
        entries,
        border[order],
        np.add.outer(numbers, np.arange(block_size)).ravel(),
    )


@dataclass(frozen=True, eq=False)
class _Join:
    """One merge of two ranks' fronts: the indices of each in their union, and its factor."""

    partner: int | None
    mine: np.ndarray
    theirs: np.ndarray
    diagonal: np.ndarray
    below: np.ndarray
    signs: np.ndarray


class Borders:
    """Factorises the sum of the ranks' Schur complements (lower triangles). Collective.

    `negative` counts this rank's negative pivots. `is_singular` says that any rank met a zero one.
    """

    def __init__(
        self, comm: MPI.Comm, keys: np.ndarray, remainder: np.ndarray, stored: str
    ) -> None:
        self._comm, self._kernels, self.is_singular = comm, kernels(stored), False
        self._joins: list[_Join] = []
        self._leader = comm.rank & (comm.rank - 1) if comm.rank else None
        level = 1
        while 2 ** (level - 1) < comm.size and comm.rank % 2**level == 0:
            keys, remainder = self._join(level, keys, remainder)
            level += 1
        self._left_over = len(keys)
        if self._leader is not None:
            comm.send(keys, self._leader, _TAG)
            comm.Send(np.asfortranarray(remainder), self._leader, _TAG)
        self.is_singular = comm.allreduce(self.is_singular, op=MPI.LOR)
        self.negative = sum(int((join.signs < 0).sum()) for join in self._joins)

    def _join(
        self, level: int, keys: np.ndarray, remainder: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Merge with a partner's front, eliminate this level, and return the Schur complement."""
        partner: int | None = self._comm.rank + 2 ** (level - 1)
        others, received = keys[:0], np.empty((0, 0))
        if partner is not None and partner < self._comm.size:
            others = self._comm.recv(None, partner, _TAG)
            received = np.empty((len(others),) * 2, order="F")
            self._comm.Recv(received, partner, _TAG)
        else:
            partner = None
        union = np.union1d(keys, others)
        mine, theirs = np.searchsorted(union, keys), np.searchsorted(union, others)
        size, front = len(union), empty_front(len(union))
        for places, part in ((mine, remainder), (theirs, received)):
            for column, place in enumerate(places):
                front[places[column:], place] += part[column:, column]
        count = int(np.searchsorted(union, (level + 1) * _LEVEL))
        signs = np.ones((count, 1))
        dense = size, len(front), count, front.T, signs
        self.is_singular |= bool(self._kernels.eliminate(*dense, *workspace(size)))
        diagonal, below = (
            np.array(front[rows, :count], order="F") for rows in np.s_[:count, count:size]
        )
        self._joins.append(_Join(partner, mine, theirs, diagonal, below, signs))
        return union[count:], front[count:size, count:size]

    def solve(self, given: np.ndarray) -> np.ndarray:
        """Solve for the sum of the ranks' right-hand sides, each an array (unknowns, vectors)."""
        comm, halfway = self._comm, []
        for join in self._joins:
            count = len(join.diagonal)
            total = np.zeros((count + len(join.below), given.shape[1]))
            total[join.mine] = given
            if join.partner is not None:
                received = np.empty((len(join.theirs), given.shape[1]))
                comm.Recv(received, join.partner, _TAG)
                total[join.theirs] += received
            halfway.append(_triangular(join.diagonal, total[:count], transpose=False))
            given = total[count:] - join.below @ halfway[-1]
        found = np.empty(given.shape)
        if self._leader is not None:
            comm.Send(np.ascontiguousarray(given), self._leader, _TAG)
            comm.Recv(found, self._leader, _TAG)
        for join in reversed(self._joins):
            given = join.signs * halfway.pop() - join.below.T @ found
            own = _triangular(join.diagonal, given, transpose=True)
            total = np.vstack([own, found])
            if join.partner is not None:
                comm.Send(np.ascontiguousarray(total[join.theirs]), join.partner, _TAG)
            found = total[join.mine]
        return found

    def log_determinant(self) -> float:
        """Return this rank's part of log |det|."""
        return 2 * sum(float(np.log(join.diagonal.diagonal()).sum()) for join in self._joins)

    def inverse(self) -> np.ndarray:
        """Return the inverse on this rank's border, by the recurrences of `inverse_kernels`."""
        known = np.empty((self._left_over,) * 2)
        if self._leader is not None:
            self._comm.Recv(known, self._leader, _TAG)
        for join in reversed(self._joins):
            count, coupled = len(join.diagonal), -known @ join.below
            middle = np.diagflat(join.signs) - join.below.T @ coupled
            rows = _triangular(join.diagonal, np.hstack([middle, coupled.T]), transpose=True)
            corner = _triangular(join.diagonal, rows[:, :count].T, transpose=True)
            whole = np.block([[corner, rows[:, count:]], [rows[:, count:].T, known]])
            if join.partner is not None:
                self._comm.Send(whole[np.ix_(join.theirs, join.theirs)], join.partner, _TAG)
            known = whole[np.ix_(join.mine, join.mine)]
        return known


def _triangular(lower: np.ndarray, given: np.ndarray, transpose: bool) -> np.ndarray:
    if not given.size:
        return given
    if given.shape[1] <= 2:  # dtrsm would spend its time on copying the triangle.
        return np.transpose([blas.dtrsv(lower, each, lower=1, trans=transpose) for each in given.T])
    return blas.dtrsm(1.0, lower, given, lower=1, trans_a=transpose)
