"""The nonzeros of a model's derivatives, for assembling the KKT matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.hessian.linearisation import Action
from hesspetsc._engine.linalg.blocks import BlockMap, summed
from hesspetsc._engine.linalg.matrices import as_aij, is_plain_aij
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm

_TAG = 14  # PETSc hands out its tags from the top of the range.


class NoFactor(NotConverged):
    """The KKT factorisation is unavailable or has failed. The message says why, as a sentence."""

    def __init__(self, message: str, singular: bool = False) -> None:
        super().__init__(message)
        self.singular = singular


class Entries(NamedTuple):
    """This rank's rows of a matrix in coordinate (COO) form, with local rows and global columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> Entries:
        """Return the entries that a Boolean mask selects."""
        return Entries(*(each[chosen] for each in self))

    def largest(self, count: int) -> np.ndarray:
        """Return the largest absolute value in each of `count` rows."""
        sizes = np.zeros(count)
        np.maximum.at(sizes, self.rows, np.abs(self.values))
        return sizes


def diagonal_entries(first: int, values: np.ndarray) -> Entries:
    """Return the entries of a diagonal matrix whose first local row has global index `first`."""
    return Entries(np.arange(len(values)), first + np.arange(len(values)), values)


def entries_of(name: str, action: Action, transpose: bool = False) -> Entries:
    """Return the nonzeros of a stencil or an assembled matrix, or of its transpose. Collective."""
    if hasattr(action, "entries"):
        found = Entries(*(action.transposed() if transpose else action).entries())  # type: ignore[union-attr]
    elif isinstance(action, PETSc.Mat) and is_plain_aij(plain := as_aij(action)):
        mat = plain.transpose(PETSc.Mat()) if transpose else plain
        starts, columns, values = mat.getValuesCSR()
        found = Entries(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values)
        for each in (mat, plain):
            if each is not action:
                each.destroy()
    else:
        raise NoFactor(f"{name} gives only its products, and a factor needs its entries.")
    return found.where(found.values != 0)


class Gather:
    """Fetches a distributed array's values at global indices. A rank owns `count`. Collective."""

    def __init__(self, comm: MPI.Comm, count: int, indices: np.ndarray) -> None:
        starts = np.cumsum(summed(comm, count * (np.arange(-1, comm.size) == comm.rank))).astype(
            int
        )
        self._comm, first = comm, starts[comm.rank]
        elsewhere = (indices < first) | (indices >= first + count)
        wanted, repeats = np.unique(indices[elsewhere].astype(int), return_inverse=True)
        asking = np.split(wanted, np.searchsorted(wanted, starts[1:-1]))
        self._counts, asked = np.array([len(each) for each in asking]), np.empty(comm.size, int)
        comm.Alltoall(self._counts, asked)
        self._sent = [each - first for each in self._exchange(asking, asked)]
        self._indices = indices - first
        self._indices[elsewhere] = count + repeats

    def _exchange(self, outgoing: list[np.ndarray], counts: np.ndarray) -> list[np.ndarray]:
        """Send each rank its array, and receive so many entries from each, if there are any."""
        outgoing = [np.ascontiguousarray(each) for each in outgoing]
        incoming = [np.empty((*outgoing[0].shape[:-1], n), outgoing[0].dtype) for n in counts]
        ways = (self._comm.Irecv, incoming), (self._comm.Isend, outgoing)
        MPI.Request.Waitall(
            [
                start(a, rank, _TAG)
                for start, parts in ways
                for rank, a in enumerate(parts)
                if a.size
            ]
        )
        return incoming

    def __call__(self, own: np.ndarray) -> np.ndarray:
        """Return the requested values, given this rank's part of the array along the last axis."""
        received = self._exchange([own[..., each] for each in self._sent], self._counts)
        return np.concatenate([own, *received], axis=-1).take(self._indices, axis=-1)


def whole_block_multiplier(mat: PETSc.Mat) -> BlockMap:
    """Return an AIJ matrix's product that sends a neighbour one message for a whole block."""
    (rows, columns, values), (height, width) = entries_of("A", mat), mat.getLocalSize()
    needed, places = np.unique(columns, return_inverse=True)
    own = scipy.sparse.csr_matrix((values, (rows, places)), (height, len(needed)))
    gather = Gather(mpi_comm(mat), width, needed)
    return lambda block: np.ascontiguousarray((own @ gather(block).T).T)


def values_at(comm: MPI.Comm, own: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return a distributed array's values at global indices, by a Gather used once. Collective."""
    return Gather(comm, own.shape[-1], indices)(own)
