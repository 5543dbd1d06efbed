"""Checks of a caller's matrix by random probes, and its conversion to AIJ for factorisation."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, BlockMap, multiply_once, summed
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm, python_errors
from hesspetsc._engine.runtime.lifetime import kept
from hesspetsc._engine.runtime.profiling import logged

_CALLBACKS = ("python", "shell", "mffd")
# PETSc converts these by a product for each column, into a matrix that may be full.
_IMPLICIT = ("normal", "normalh", "composite", "lrc", "schurcomplement", "submatrix")
_MOST_IMPLICIT_ROWS = 2000


def usable_matrix(name: str, given: PETSc.Mat) -> PETSc.Mat:
    """Return our own reference to a caller's matrix, which must be assembled or a shell."""
    mat = kept(name, given, PETSc.Mat)
    if mat.getType() is None or not (mat.isAssembled() or mat.getType() in _CALLBACKS):
        raise InputError(f"{name} is not assembled. Set its entries, and call its assemble().")
    return mat


def probes(layout: PETSc.Mat | PETSc.Vec, count: int) -> Block:
    """Return `count` seeded Gaussian vectors with the row layout of `layout`."""
    first, end = layout.getOwnershipRange()
    return np.random.default_rng([1, first]).standard_normal((count, end - first))


def norms(comm: MPI.Comm, block: Block) -> np.ndarray:
    """Return the 2-norm of each vector of a block. Collective."""
    return np.sqrt(summed(comm, np.einsum("ij,ij->i", block, block)))


@logged("HessCheck")
def is_finite(comm: MPI.Comm, block: Block) -> bool:
    """Return whether a block is free of NaN and infinity on every rank. Collective."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(summed(comm, np.array([block.sum()]))[0]))


def _transpose_error(comm: MPI.Comm, x: Block, ax: Block, y: Block, by: Block) -> float:
    size = max(norms(comm, ax).max(), norms(comm, by).max())
    return float(np.abs(summed(comm, y @ ax.T - by @ x.T)).max() / (size or 1.0))


def transpose_error(
    comm: MPI.Comm, forward: BlockMap, backward: BlockMap, x: Block, y: Block
) -> float:
    """Estimate how far one map is from the other's transpose, relative to its size. Collective."""
    return _transpose_error(comm, x, forward(x), y, backward(y))


def asymmetry(comm: MPI.Comm, apply: BlockMap, layout: PETSc.Mat | PETSc.Vec) -> float:
    """Return |y.Ax - x.Ay| / max(|Ax|, |Ay|) for two seeded random vectors. Collective.

    `apply` is called once, on a block of both. The result is NaN if a product is not finite.
    """
    pair = gaussian_noise(natural_rows(layout), (1, 2))
    images = apply(pair)
    return _transpose_error(comm, pair[:1], images[:1], pair[1:], images[1:])


@logged("HessCheck")
def is_symmetric(mat: PETSc.Mat) -> bool:
    """Return whether a random probe finds the matrix symmetric to rounding. Collective."""
    pair = probes(mat, 2)
    images = multiply_once(mat, pair)
    return not _transpose_error(mpi_comm(mat), pair[:1], images[:1], pair[1:], images[1:]) > 1e-10


def is_plain_aij(mat: PETSc.Mat) -> bool:
    """Return whether the matrix is SEQAIJ on one rank, or MPIAIJ on several."""
    return mat.getType() == ("seqaij" if mpi_comm(mat).size == 1 else "mpiaij")


def as_aij(mat: PETSc.Mat) -> PETSc.Mat:
    """Return an AIJ copy of a matrix, or the matrix if it is AIJ or has none. Collective."""
    kind, comm = mat.getType(), mpi_comm(mat)
    too_large = kind in _IMPLICIT and mat.getSize()[0] > _MOST_IMPLICIT_ROWS
    if is_plain_aij(mat) or kind in _CALLBACKS or too_large:
        return mat
    try:
        with python_errors():
            copy = mat.convert("aij", PETSc.Mat())
            if comm.size == 1 and copy.getType() == "mpiaij":
                copy = copy.getDiagonalBlock().copy()
    except PETSc.Error:
        return mat
    if not is_plain_aij(copy) or comm.allreduce(int(copy.getSizes() != mat.getSizes())):
        return mat
    wanted, found = (multiply_once(each, probes(mat, 1)) for each in (mat, copy))
    return copy if norms(comm, found - wanted) <= 1e-12 * norms(comm, wanted) else mat
