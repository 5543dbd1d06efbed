"""Principal angles between distributed subspaces, accurate at both 0 and pi/2."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hesspetsc._errors import InputError
from hesspetsc._linalg.blocks import Block, basis_block, summed
from hesspetsc._runtime.libraries import MPI, SLEPc, mpi_comm

# A squared cosine gives an angle to 1e-13, except this close to 0 or pi/2.
_NEAR_END = 1e-2


def _householder_factor(tall: np.ndarray) -> np.ndarray:
    if not len(tall):
        return tall
    # The recursive QR, which runs at the speed of matrix products.
    reflected = scipy.linalg.lapack.dgeqrt(min(64, *tall.shape), tall)[0]
    return np.triu(reflected[: tall.shape[1]])


def _triangular_factor(comm: MPI.Comm, block: Block) -> np.ndarray:
    """Collective. R of the block's QR factorisation, whatever its rank, by a tree (TSQR)."""
    factor = comm.allreduce(
        _householder_factor(block.T), op=lambda a, b: _householder_factor(np.vstack([a, b]))
    )
    return np.vstack([factor, np.zeros((len(block) - len(factor), len(block)))])


def _orthonormal(comm: MPI.Comm, block: Block) -> Block:
    """Collective. An orthonormal block whose first k vectors span the same as the block's."""
    for _ in range(3):
        gram = summed(comm, block @ block.T)
        if not np.isfinite(gram).all():
            raise InputError("A basis holds NaN or infinity.")
        error = np.abs(gram - np.eye(len(block))).max()
        if error < 1e-13:
            break
        if error * len(block) < 0.5:
            factor = np.linalg.cholesky(gram).T
        else:
            factor = _triangular_factor(comm, block)
        if (np.abs(factor.diagonal()) <= 1e-13 * np.sqrt(gram.diagonal())).any():
            raise InputError("The columns of a basis are linearly dependent.")
        block = np.linalg.inv(factor).T @ block
    return block


def _angles(comm: MPI.Comm, a: Block, b: Block, shapes: list[tuple[int, int]]) -> list[np.ndarray]:
    """Collective. For each (j, k), j >= k, the angles between a's first j and b's first k."""
    if comm.allreduce(int(a.shape[1] != b.shape[1])):
        raise InputError("The two bases must have vectors of one size and one layout on ranks.")
    a, b = _orthonormal(comm, a), _orthonormal(comm, b)
    overlap = summed(comm, a @ b.T)
    outside = _triangular_factor(comm, b - overlap.T @ a)
    return [
        _from_cosines_and_sines(overlap[:j, :k], np.vstack([overlap[j:, :k], outside[:k, :k]]))
        for j, k in shapes
    ]


def _from_cosines_and_sines(cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """The angles, from matrices that have those singular values and the same right vectors.

    One symmetric eigenproblem takes half the time of their two SVDs. It loses the angles at
    either end, which small SVDs on its vectors there restore.
    """
    squares, axes = np.linalg.eigh(cosines.T @ cosines)
    angles = np.arccos(np.sqrt(squares.clip(0.0, 1.0)))
    for end, matrix, inverse in (
        (squares < _NEAR_END**2, cosines, np.arccos),
        (squares > 1 - _NEAR_END**2, sines, np.arcsin),
    ):
        if end.any():
            angles[end] = inverse(np.linalg.svd(matrix @ axes[:, end], compute_uv=False))
    return np.sort(angles)


def _blocks(a: SLEPc.BV, b: SLEPc.BV) -> tuple[Block, Block]:
    if not all(isinstance(basis, SLEPc.BV) and basis for basis in (a, b)):
        raise InputError("Principal angles take two SLEPc.BV, such as spectrum.eigenvectors.")
    return basis_block(a), basis_block(b)


def principal_angles(a: SLEPc.BV, b: SLEPc.BV) -> np.ndarray:
    """Collective. The Euclidean angles between the spans of two bases, in radians, ascending.

    There are as many as the smaller basis has columns. Neither need be orthonormal.
    """
    smaller, larger = sorted(_blocks(a, b), key=len)
    return _angles(mpi_comm(a), larger, smaller, [(len(larger), len(smaller))])[0]


def principal_angles_by_rank(a: SLEPc.BV, b: SLEPc.BV) -> np.ndarray:
    """Collective. Row k - 1 holds the angles between the first k columns of each, then NaN."""
    return angle_triangle(mpi_comm(a), *_blocks(a, b))


def angle_triangle(comm: MPI.Comm, a: Block, b: Block) -> np.ndarray:
    """Collective. The same for blocks. The processes share out the ranks k."""
    count = min(len(a), len(b))
    mine = range(1 + comm.rank, count + 1, comm.size)
    table = np.zeros((count, count))
    for angles in _angles(comm, a[:count], b[:count], [(k, k) for k in mine]):
        table[len(angles) - 1, : len(angles)] = angles
    return np.where(np.tri(count, dtype=bool), summed(comm, table), np.nan)
