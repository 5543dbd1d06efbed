"""Principal angles between distributed subspaces, accurate at both 0 and pi/2."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress

import numpy as np
import scipy.linalg

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, basis_block, summed
from hesspetsc._engine.linalg.factorisation import has_kernels
from hesspetsc._engine.runtime.libraries import MPI, SLEPc, mpi_comm
from hesspetsc._engine.spectra.angle_updates import updated_angles

# A squared cosine gives a sine to 1e-12 only above this.
_SMALL_SINE = 0.02
# Under this rank, fresh SVDs take too little time to be worth compiling the kernels for.
_FEWEST_UPDATED = 128


def _householder_factor(tall: np.ndarray) -> np.ndarray:
    """Return R of a local matrix's QR factorisation."""
    if not len(tall):
        return tall
    # The recursive QR, which runs at the speed of matrix products.
    reflected = scipy.linalg.lapack.dgeqrt(min(64, *tall.shape), tall)[0]
    return np.triu(reflected[: tall.shape[1]])


def _triangular_factor(comm: MPI.Comm, block: Block) -> np.ndarray:
    """Return R of a block's QR factorisation by TSQR, whatever its rank. Collective."""
    factor = comm.allreduce(
        _householder_factor(block.T), op=lambda a, b: _householder_factor(np.vstack([a, b]))
    )
    return np.vstack([factor, np.zeros((len(block) - len(factor), len(block)))])


def _nearly_orthonormal(comm: MPI.Comm, block: Block) -> tuple[Block, np.ndarray]:
    """Return a well-conditioned block and the triangle that orthonormalises it. Collective.

    For every k, its first k vectors span the same space as those of the given block.
    """
    for _ in range(3):
        gram = summed(comm, block @ block.T)
        if not np.isfinite(gram).all():
            raise InputError("A basis holds NaN or infinity.")
        if np.abs(gram - np.eye(len(block))).max() * len(block) < 0.5:
            return block, np.linalg.inv(np.linalg.cholesky(gram).T).T
        factor = _triangular_factor(comm, block)
        if (np.abs(factor.diagonal()) <= 1e-13 * np.sqrt(gram.diagonal())).any():
            break
        block = np.linalg.inv(factor).T @ block
    raise InputError("The columns of a basis are linearly dependent.")


def _coordinates(comm: MPI.Comm, a: Block, b: Block) -> np.ndarray:
    """Return M = A^T B stacked on a triangular root of (B - A M)^T (B - A M). Collective.

    A and B are orthonormalised first. In the first k columns, the singular values of the first j
    rows are the cosines of the angles between A's first j and B's first k vectors, and those of the
    other rows are the sines.
    """
    if comm.allreduce(int(a.shape[1] != b.shape[1])):
        raise InputError("The two bases must have vectors of one size and one layout on ranks.")
    (a, correction_a), (b, correction_b) = (
        _nearly_orthonormal(comm, a),
        _nearly_orthonormal(comm, b),
    )
    overlap = correction_a @ summed(comm, a @ b.T) @ correction_b.T
    # One rank's answer, since the ranks must agree to the last bit.
    squares, axes = comm.bcast(np.linalg.eigh(overlap.T @ overlap) if comm.rank == 0 else None)
    small = squares > 1 - _SMALL_SINE**2  # These sines come from the vectors themselves.
    outside = np.sqrt(1 - squares[~small, np.newaxis]) * axes[:, ~small].T
    if small.any():
        near = axes[:, small].T
        beyond = (near @ correction_b) @ b - (near @ overlap.T @ correction_a) @ a
        outside = np.vstack([outside, _triangular_factor(comm, beyond) @ near])
    return np.vstack([overlap, _householder_factor(outside)])


def _singular_values(matrix: np.ndarray) -> np.ndarray:
    return np.minimum(np.linalg.svd(matrix, compute_uv=False), 1.0)


def _angles_by_svd(cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Return the principal angles, the small ones from sines and the large from cosines."""
    large, small = np.arccos(_singular_values(cosines)), np.arcsin(_singular_values(sines))[::-1]
    return np.sort(np.where(small < np.pi / 4, small, large))


def _blocks(a: SLEPc.BV, b: SLEPc.BV) -> tuple[Block, Block]:
    if not all(isinstance(basis, SLEPc.BV) for basis in (a, b)):
        raise InputError("Principal angles take two SLEPc.BV, such as spectrum.eigenvectors.")
    return basis_block(a), basis_block(b)


def principal_angles(a: SLEPc.BV, b: SLEPc.BV) -> np.ndarray:
    """Compute the Euclidean principal angles between the spans of two bases. Collective.

    Args:
        a: A basis, which need not be orthonormal.
        b: Another, with the same layout on the ranks.

    Returns:
        The angles in radians, ascending: as many as the smaller basis has columns.

    Raises:
        InputError: If the layouts differ, or a basis is not a BV of finite, independent columns.
    """
    smaller, larger = sorted(_blocks(a, b), key=len)
    return _angles_by_svd(*np.split(_coordinates(mpi_comm(a), larger, smaller), [len(larger)]))


def principal_angles_by_rank(a: SLEPc.BV, b: SLEPc.BV) -> np.ndarray:
    """Compute the principal angles between the first k columns of two bases, for all k. Collective.

    Args:
        a: A basis, which need not be orthonormal.
        b: Another, with the same layout on the ranks.

    Returns:
        A square array whose row k - 1 holds those k angles in radians, ascending, and then NaN.

    Raises:
        InputError: If the layouts differ, or a basis is not a BV of finite, independent columns.
    """
    blocks = _blocks(a, b)
    return angle_triangle(mpi_comm(a), *blocks)


def angle_triangle(comm: MPI.Comm, a: Block, b: Block) -> np.ndarray:
    """Return `principal_angles_by_rank` of two blocks, sharing out its rows. Collective."""
    count = min(len(a), len(b))
    coordinates = _coordinates(comm, a[:count], b[:count])
    table, updated = np.zeros((count, count)), _FEWEST_UPDATED
    # Ranges of k that take equal times. A longer one has fewer fresh starts, and dearer updates.
    ranges = comm.size * math.ceil(math.sqrt(count) / 5 / comm.size)
    edges = np.cbrt(np.linspace(updated**3, max(count + 1, updated) ** 3, ranges + 1))
    shares = [range(*ends) for ends in itertools.pairwise(edges.round().astype(int))]
    few = range(1 + comm.rank, min(count + 1, updated), comm.size)
    for ranks in filter(None, (few, *shares[comm.rank :: comm.size])):
        for angles in _angles_at(coordinates[: count + ranks[-1]], ranks):
            table[len(angles) - 1, : len(angles)] = angles
    return np.where(np.tri(count, dtype=bool), summed(comm, table), np.nan)


def _angles_at(coordinates: np.ndarray, ranks: range) -> list[np.ndarray]:
    """Return the angles at these subspace ranks: by updates where they can serve, or by SVDs."""
    if ranks.start >= _FEWEST_UPDATED and has_kernels():
        with suppress(FloatingPointError), np.errstate(all="ignore"):
            return list(updated_angles(coordinates, ranks))
    return [_angles_by_svd(coordinates[:k, :k], coordinates[k:, :k]) for k in ranks]
