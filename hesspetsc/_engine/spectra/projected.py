"""Block Lanczos's projected eigenproblem: by LAPACK on one rank, or by ScaLAPACK on all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from hesspetsc._engine.linalg.blocks import Block, summed
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc

# Returns this rank's rows of a given number of leading eigenvectors. Collective.
Axes = Callable[[int], Block]
# On one rank, ScaLAPACK's QR iteration is several times slower than LAPACK's divide and conquer.
_FEWEST_RANKS, _SMALLEST_ORDER = 16, 2000


def is_shared(ranks: int, order: int) -> bool:
    """Return whether a projected problem's work and memory are shared among the ranks."""
    is_large = ranks >= _FEWEST_RANKS and order >= _SMALLEST_ORDER
    return is_large and SLEPc.Sys.hasExternalPackage("scalapack")


def solve_projected(
    comm: MPI.Comm, lower: scipy.sparse.csr_matrix, coupling: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Axes]:
    """Decompose the symmetric matrix that has this lower triangle. Collective.

    Returns the eigenvalues by falling magnitude, |coupling^T y| for their vectors y, and those.
    """
    if is_shared(comm.size, len(coupling)):
        return _by_scalapack(comm, lower, coupling)
    problem = _Tridiagonalised()
    values, errors = on_root(comm, lambda: problem.solve(lower.toarray("F"), coupling))

    def axes(count: int) -> Block:
        return np.empty((count, 0)) if comm.rank else problem.vectors(count).T

    return values, errors, axes


def _by_scalapack(
    comm: MPI.Comm, lower: scipy.sparse.csr_matrix, coupling: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Axes]:
    order = len(coupling)
    own = slice(order * comm.rank // comm.size, order * (comm.rank + 1) // comm.size)
    rows = (lower + scipy.sparse.tril(lower, -1).T).tocsr()[own].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    eps = SLEPc.EPS().create(comm)
    eps.setOperators(mat)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setType("scalapack")
    eps.solve()
    values, vectors, vector = np.empty(order), np.empty(rows.shape[::-1]), mat.createVecRight()
    for index in range(order):
        values[index] = eps.getEigenpair(index, vector).real
        vectors[index] = vector.array_r
    for each in (eps, mat, vector):
        each.destroy()
    errors = np.linalg.norm(summed(comm, vectors @ coupling[own]), axis=1)
    values, errors = comm.bcast((values, errors))
    return values, errors, lambda count: vectors[:count]


class _Tridiagonalised:
    """A dense eigenproblem whose eigenvectors are formed only where needed, to halve the time."""

    def solve(self, matrix: np.ndarray, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reflectors, diagonal, beside, self._scales, _ = lapack.dsytrd(
            matrix, lower=1, lwork=32 * len(matrix), overwrite_a=True
        )
        # The reflectors start one row down. This view of them needs no copy.
        shifted = reflectors.ravel("F")[1 : 1 + matrix.size - len(matrix)]
        self._reflectors = shifted.reshape((len(matrix), -1), order="F")
        values, self._axes = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        self._order = np.argsort(-np.abs(values), kind="stable")
        parts = self._axes.T @ self._reflect(coupling.copy(), "T")
        return values[self._order], np.linalg.norm(parts, axis=1)[self._order]

    def _reflect(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        """Apply the Householder reflectors ("N") or their transpose ("T") in place."""
        if len(columns) > 1 and columns.size:
            work = 64 * columns.shape[1] + 65 * 64
            columns[1:] = lapack.dormqr(
                "L", transpose, self._reflectors, self._scales, columns[1:], work
            )[0]
        return columns

    def vectors(self, count: int) -> np.ndarray:
        """Return the first eigenvectors of the last `solve`, as columns."""
        return self._reflect(self._axes[:, self._order[:count]], "N")
