"""The KKT matrix in the package's own factor, whose solves and inverse are faster than MUMPS's."""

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
from hesspetsc._engine.runtime.profiling import logged

# This turns a state's and its adjoint's [[0, k], [k, 0]] into the pivots k and -k.
_REFLECTION = np.array([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)
# A factor F has the inertia of A if I - F^-1 A has a norm under 1. If it has not, a Gaussian vector
# comes back with an error under this bound with a probability under this bound, and two with 1e-4.
_LARGEST_ERROR = 1e-2
# One rank eliminates each separator, and the KKT matrix's are four times as large as K's.
_SEPARATOR_RATIO = 4


def can_do_without_pivoting(comm: MPI.Comm, unknowns: int, options_prefix: str) -> bool:
    """Return whether an UnpivotedFactor may be tried on a KKT matrix. Collective."""
    share = memory_per_rank(comm) / _SEPARATOR_RATIO
    can = can_use_own_factor(unknowns, comm.size, share, options_prefix)
    return comm.allreduce(can, op=MPI.LAND)


class UnpivotedFactor(DistributedFactor):
    """L S L^T of a symmetric matrix whose unknowns come in pairs, and are not pivoted. Collective.

    The local `rows` store every diagonal entry. The first `reflected` may have zeros there.

    A pivot may be tiny, so it tries a solve, and may raise NoFactor. That covers all unknowns: a
    pivot of the wrong sign among the states need not show in the controls.
    """

    @logged("HessFactor")
    def __init__(self, comm: MPI.Comm, rows: scipy.sparse.csr_matrix, reflected: int) -> None:
        self._reflected, blocks = reflected, rows.tobsr((2, 2))
        is_reflected = np.arange(rows.shape[0] // 2) < reflected // 2
        in_rows = blocks.data[: blocks.indptr[reflected // 2]]
        in_rows[...] = np.tensordot(in_rows, _REFLECTION, (1, 0)).swapaxes(1, 2)
        chosen = values_at(comm, is_reflected, blocks.indices)
        blocks.data[chosen] = np.tensordot(blocks.data[chosen], _REFLECTION, 1)
        blocks.sort_indices()
        mixed = blocks.tocsr()
        csr = mixed.indptr, mixed.indices, mixed.data
        try:
            super().__init__(comm, csr, block_size=2, most_bytes=memory_for_factor(comm))
        except (NotConverged, MemoryError) as error:
            raise NoFactor(str(error)) from None
        wanted = np.random.default_rng(comm.rank).standard_normal((2, rows.shape[0]))
        products = rows.data * values_at(comm, wanted, rows.indices)
        errors = norms(comm, self.solve(np.add.reduceat(products, rows.indptr[:-1], 1)) - wanted)
        if not errors.max() <= _LARGEST_ERROR:
            raise NoFactor("The KKT matrix needs pivoting.")

    def negative_pivots(self) -> int:
        return self.negative

    @logged("HessInverse")
    def selected_inverse(self, wanted: np.ndarray) -> np.ndarray:
        """Return the inverse's diagonal at the rows of a mask, which must not be reflected ones."""
        return self.inverse_diagonal()[wanted]

    @logged("HessSolve")
    def solve(self, block: Block) -> Block:
        return self._reflect(super().solve(self._reflect(block.copy())))

    def _reflect(self, block: Block) -> Block:
        """Apply the reflection in place. It is its own inverse."""
        pairs = block[:, : self._reflected]
        pairs[...] = (pairs.reshape(-1, 2) @ _REFLECTION).reshape(pairs.shape)
        return block
