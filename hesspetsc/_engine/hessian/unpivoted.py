"""The KKT matrix in the package's own factor, whose single solves are faster than MUMPS's."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.hessian.mumps import memory_for_factor
from hesspetsc._engine.hessian.sparse_terms import NoFactor, values_at
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.linalg.cholesky.distributed import DistributedFactor
from hesspetsc._engine.linalg.factorisation import can_use_own_factor
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._engine.runtime.profiling import timed

# This is its own inverse, and turns a pair's [[0, k], [k, 0]] into the pivots k and -k.
_REFLECTION = np.array([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)
# A factor F has the inertia of A if I - F^-1 A has a norm under 1. If it has not, a Gaussian vector
# comes back with an error under this bound with a probability under this bound.
_LARGEST_ERROR = 1e-4
# One rank eliminates each separator, and the KKT matrix's are four times as large as K's.
_MOST_RANKS, _SEPARATOR_RATIO = 8, 4


def can_do_without_pivoting(comm: MPI.Comm, unknowns: int, options_prefix: str) -> bool:
    """Return whether an UnpivotedFactor may be tried on a KKT matrix. Collective."""
    share = memory_per_rank(comm) / _SEPARATOR_RATIO
    can = comm.size <= _MOST_RANKS and can_use_own_factor(
        unknowns, comm.size, share, options_prefix
    )
    return comm.allreduce(can, op=MPI.LAND)


class UnpivotedFactor:
    """L S L^T of a symmetric matrix whose unknowns come in strongly coupled pairs. Collective.

    Without pivoting a pivot may be tiny, so `factor` tries a solve, and may raise NoFactor. That
    covers all unknowns: a pivot of the wrong sign among the states need not show in the controls.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._factor: DistributedFactor | None = None

    @timed("HessFactor")
    def factor(self, rows: scipy.sparse.csr_matrix) -> None:
        """Factorise the matrix with these local rows, which store every diagonal entry."""
        self.destroy()  # Two factors at once would double the peak of memory.
        comm, pairs = self._comm, rows.tobsr((2, 2))
        pairs.data = (pairs.data.reshape(-1, 4) @ np.kron(_REFLECTION, _REFLECTION)).reshape(
            -1, 2, 2
        )
        pairs.sort_indices()
        mixed = pairs.tocsr()
        csr = mixed.indptr, mixed.indices, mixed.data
        try:
            self._factor = DistributedFactor(comm, csr, 2, most_bytes=memory_for_factor(comm))
        except (NotConverged, MemoryError) as error:
            raise NoFactor(str(error)) from None
        wanted = np.random.default_rng(comm.rank).standard_normal(rows.shape[0])
        given = np.add.reduceat(rows.data * values_at(comm, wanted, rows.indices), rows.indptr[:-1])
        if not norms(comm, self.solve(given[np.newaxis]) - wanted) <= _LARGEST_ERROR:
            raise NoFactor("The KKT matrix needs pivoting.")

    def negative_pivots(self) -> int:
        """Return the number of negative eigenvalues."""
        assert self._factor is not None
        return self._factor.negative

    @timed("HessSolve")
    def solve(self, block: Block) -> Block:
        assert self._factor is not None
        return _reflected(self._factor.solve(_reflected(block)))

    def destroy(self) -> None:
        """Free the factor. `factor` may be called again."""
        self._factor = None


def _reflected(block: Block) -> Block:
    return (block.reshape(-1, 2) @ _REFLECTION).reshape(block.shape)
