"""Principal angles between distributed subspaces, accurate at both 0 and pi/2."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import scipy.linalg

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, InnerProduct, basis_block, summed
from hesspetsc._engine.linalg.factorisation import has_kernels
from hesspetsc._engine.linalg.matrices import usable_matrix
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc, mpi_comm
from hesspetsc._engine.spectra.angle_updates import updated_angles
from hesspetsc._engine.spectra.pencil import Pencil, subtract

# A squared cosine gives a sine to 1e-12 only above this.
_SMALL_SINE = 0.02
# Under this rank, fresh SVDs take too little time to be worth compiling the kernels for.
_FEWEST_UPDATED = 128
_ROOT_PER_RANGE = 3.3


def _householder_factor(tall: np.ndarray) -> np.ndarray:
    """Return R of a local matrix's QR factorisation."""
    # The recursive QR, which runs at the speed of matrix products.
    reflected = scipy.linalg.lapack.dgeqrt(min(64, *tall.shape), tall)[0]
    return np.triu(reflected[: tall.shape[1]])


def _gram_root(inner: InnerProduct, turned: Block) -> np.ndarray:
    """Return a square R whose R^T R is a block's Gram matrix, whatever its rank. Collective.

    A Gram matrix holds only half the digits of small singular values. So the block must have been
    turned to that matrix's axes, where they are the lengths of separate vectors.
    """
    graded = inner(turned, turned)

    def root() -> np.ndarray:
        lengths = np.sqrt(np.maximum(graded.diagonal(), 1e-300))
        squares, directions = np.linalg.eigh(graded / np.outer(lengths, lengths))
        return (directions * np.sqrt(np.maximum(squares, 0.0))).T * lengths

    return on_root(inner.comm, root)


def _inverse_factor(comm: MPI.Comm, gram: np.ndarray) -> np.ndarray:
    """Return the inverse of a Gram matrix's lower Cholesky factor. Collective."""
    return on_root(comm, lambda: scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0])


def _nearly_orthonormal(inner: InnerProduct, block: Block) -> tuple[Block, np.ndarray]:
    """Return a well-conditioned block and the triangle that orthonormalises it. Collective.

    For every k, its first k vectors span the same space as those of the given block.
    """
    for _ in range(3):
        gram = inner(block, block)
        if not np.isfinite(gram).all():
            raise InputError("A basis holds NaN or infinity.")
        if np.abs(gram - np.eye(len(block))).max() * len(block) < 0.5:
            return block, _inverse_factor(inner.comm, gram)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))[:, np.newaxis]
        block, gram = block / lengths, gram / lengths / lengths.T
        axes = on_root(inner.comm, partial(np.linalg.eigh, gram))[1].T
        root = _gram_root(inner, axes @ block) @ axes
        factor = on_root(inner.comm, partial(_householder_factor, root))
        if (np.abs(factor.diagonal()) <= 1e-13).any():
            break
        block = on_root(inner.comm, partial(np.linalg.inv, factor)).T @ block
    raise InputError("The columns of a basis are linearly dependent.")


def _coordinates(inner: InnerProduct, a: Block, b: Block) -> np.ndarray:
    """Return M = A^T B stacked on a triangular root of (B - A M)^T (B - A M). Collective.

    A and B are the two bases, orthonormalised first. In the first k columns, the singular values of
    the first j rows are the cosines of the angles between A's first j and B's first k vectors, and
    those of the other rows are the sines.
    """
    (a, correction_a), (b, correction_b) = (_nearly_orthonormal(inner, each) for each in (a, b))
    overlap = correction_a @ inner(a, b) @ correction_b.T
    squares, axes = on_root(inner.comm, lambda: np.linalg.eigh(overlap.T @ overlap))
    small = squares > 1 - _SMALL_SINE**2  # These sines come from the vectors themselves.
    outside = np.sqrt(1 - squares[~small, np.newaxis]) * axes[:, ~small].T
    if small.any():
        near = axes[:, small].T
        beyond = (near @ correction_b) @ b
        subtract(beyond, correction_a.T @ (overlap @ near.T), a)
        outside = np.vstack([outside, _gram_root(inner, beyond) @ near])
    return np.vstack([overlap, _householder_factor(outside)])


def _singular_values(matrix: np.ndarray) -> np.ndarray:
    return np.minimum(np.linalg.svd(matrix, compute_uv=False), 1.0)


def _angles_by_svd(cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Return the principal angles, the small ones from sines and the large from cosines."""
    large, small = np.arccos(_singular_values(cosines)), np.arcsin(_singular_values(sines))[::-1]
    return np.sort(np.where(small < np.pi / 4, small, large))


@contextmanager
def _checked(
    a: SLEPc.BV, b: SLEPc.BV, B: PETSc.Mat | None
) -> Iterator[tuple[InnerProduct, list[Block]]]:
    """Check a caller's arguments, and yield the inner product and the two blocks. Collective."""
    if not all(isinstance(basis, SLEPc.BV) for basis in (a, b)):
        raise InputError("Principal angles take two SLEPc.BV, such as spectrum.eigenvectors.")
    blocks, comm = [basis_block(a), basis_block(b)], mpi_comm(a)
    if comm.allreduce(int(blocks[0].shape[1] != blocks[1].shape[1])):
        raise InputError("The two bases must have vectors of one size and one layout on ranks.")
    if B is None:
        yield InnerProduct(comm), blocks
        return
    pencil = Pencil(usable_matrix("B", B), B)
    try:
        is_apart = MPI.Comm.Compare(comm, pencil.comm) > MPI.CONGRUENT
        if comm.allreduce(int(is_apart or len(pencil.rows) != blocks[0].shape[1])):
            raise InputError("B must have the size of the bases' vectors, and their layout.")
        pencil.require_symmetric()
        yield InnerProduct(comm, pencil.multiply_b), blocks
    finally:
        pencil.destroy()


def principal_angles(a: SLEPc.BV, b: SLEPc.BV, B: PETSc.Mat | None = None) -> np.ndarray:
    """Compute the principal angles between the spans of two bases. Collective.

    Args:
        a: A basis, which need not be orthonormal.
        b: Another, with the same layout on the ranks.
        B: The symmetric positive definite matrix of the inner product. The default is the identity,
            as for `eigenpairs`. With a mass matrix the angles are those between functions in L2,
            which do not depend on how the mesh is graded.

    Returns:
        The angles in radians, ascending: as many as the smaller basis has columns.

    Raises:
        InputError: If the layouts differ, a basis is not a BV of finite, independent columns, or
            `B` is not symmetric and positive definite.
    """
    with _checked(a, b, B) as (inner, blocks):
        smaller, larger = sorted(blocks, key=len)
        parts = np.split(_coordinates(inner, larger, smaller), [len(larger)])
        return on_root(inner.comm, lambda: _angles_by_svd(*parts))


def principal_angles_by_rank(a: SLEPc.BV, b: SLEPc.BV, B: PETSc.Mat | None = None) -> np.ndarray:
    """Compute the principal angles between the first k columns of two bases, for all k. Collective.

    Args:
        a: A basis, which need not be orthonormal.
        b: Another, with the same layout on the ranks.
        B: The matrix of the inner product, as for `principal_angles`.

    Returns:
        A square array whose row k - 1 holds those k angles in radians, ascending, and then NaN.

    Raises:
        InputError: As for `principal_angles`.
    """
    with _checked(a, b, B) as (inner, blocks):
        return angle_triangle(inner, *blocks)


def angle_triangle(inner: InnerProduct, a: Block, b: Block) -> np.ndarray:
    """Return `principal_angles_by_rank` of two blocks, sharing out its rows. Collective."""
    comm, count = inner.comm, min(len(a), len(b))
    coordinates = _coordinates(inner, a[:count], b[:count])
    table, updated = np.zeros((count, count)), _FEWEST_UPDATED
    # Longer ranges of k have fewer fresh starts, and dearer updates.
    ranges = comm.size * math.ceil(math.sqrt(count) / _ROOT_PER_RANGE / comm.size)
    edges = np.linspace(updated, max(count + 1, updated), ranges + 1).round().astype(int)
    dearest_first = [range(*ends) for ends in itertools.pairwise(edges)][::-1]
    turn = 2 * comm.size  # They are dealt to the ranks forwards and then backwards, to even out.
    own = dearest_first[comm.rank :: turn] + dearest_first[turn - 1 - comm.rank :: turn]
    few = range(1 + comm.rank, min(count + 1, updated), comm.size)
    for ranks in filter(None, (few, *own)):
        for angles in _angles_at(coordinates[: count + ranks[-1]], ranks):
            table[len(angles) - 1, : len(angles)] = angles
    return np.where(np.tri(count, dtype=bool), summed(comm, table), np.nan)


def _angles_at(coordinates: np.ndarray, ranks: range) -> list[np.ndarray]:
    """Return the angles at these subspace ranks: by updates where they can serve, or by SVDs."""
    if ranks.start >= _FEWEST_UPDATED and has_kernels():
        with suppress(FloatingPointError), np.errstate(all="ignore"):
            return list(updated_angles(coordinates, ranks))
    return [_angles_by_svd(coordinates[:k, :k], coordinates[k:, :k]) for k in ranks]
