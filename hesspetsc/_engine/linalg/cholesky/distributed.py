"""The factor of a distributed matrix. Each rank factorises its own rows, and keeps that part."""

from __future__ import annotations

import math

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.linalg.cholesky.borders import Borders, local_rows
from hesspetsc._engine.linalg.cholesky.factor import NOT_DEFINITE, Cholesky
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.memory import return_freed_memory


class DistributedFactor:
    """L S L^T of a symmetric matrix, from this rank's CSR rows, which it overwrites. Collective.

    It raises NotConverged at a zero pivot, and MemoryError if a rank needs over `most_bytes`.
    `stored` is the factor's dtype. `negative` is the number of negative eigenvalues, and `entries`
    the size of this rank's part.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        csr: tuple[np.ndarray, ...],
        block_size: int,
        stored: str = "float64",
        most_bytes: float = math.inf,
    ) -> None:
        starts, columns, entries = csr
        rows = local_rows(comm, starts, columns, entries, block_size)
        return_freed_memory(len(rows.starts))
        matrix = rows.starts, rows.columns, rows.entries, block_size, rows.border
        self._own = on_every_rank(comm, lambda: Cholesky(*matrix, stored, most_bytes))
        self._comm = comm
        self._own.keep_first(len(starts) - 1)
        self._borders = Borders(comm, rows.keys, vars(self._own).pop("remainder"), stored)
        if self._borders.is_singular:
            raise NotConverged(NOT_DEFINITE)
        self.negative = comm.allreduce(self._own.negative + self._borders.negative)
        self.entries = self._own.structure.entries

    def solve(self, block: Block) -> Block:
        return self._own.solve(block, self._borders.solve)

    def log_determinant(self) -> float:
        """Return log |det| of the matrix."""
        return self._comm.allreduce(self._own.log_determinant() + self._borders.log_determinant())

    def inverse_diagonal(self) -> np.ndarray:
        """Return this rank's part of the inverse's diagonal, by selected inversion."""
        return self._own.inverse_diagonal(self._borders.inverse())
