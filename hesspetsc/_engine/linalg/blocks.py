"""Blocks: this rank's rows of several distributed vectors, as an array (vectors, local rows).

That is PETSc's column-major dense layout, so a block passes to PETSc without a copy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc, python_errors
from hesspetsc._engine.runtime.lifetime import guarded, kept

Block = np.ndarray
BlockMap = Callable[[Block], Block]
_ALIGNMENT = 64
_BLOCK_BYTES = 2**27


def block_width(comm: MPI.Comm, size: int, groups: int = 1) -> int:
    """Return how many vectors of global length `size` fit in a block of 128 MB a rank.

    The width is a multiple of the SIMD width `LANES`, and at least `LANES` for each group of ranks.
    """
    return LANES * max(_BLOCK_BYTES * comm.size // (8 * size * LANES), groups)


def summed(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Return the sum of an array over the ranks. Collective; `local` may be overwritten."""
    total = np.require(local, np.float64, "C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


@dataclass(frozen=True)
class InnerProduct:
    """x . B y on these ranks, where `weigh` multiplies by B. The default is Euclidean."""

    comm: MPI.Comm
    weigh: BlockMap = np.asarray

    def __call__(self, left: Block, right: Block) -> np.ndarray:
        """Return the matrix of inner products of two blocks. Collective."""
        return summed(self.comm, left @ self.weigh(right).T)


def as_block(vec: PETSc.Vec) -> Block:
    """Return a read-only view of a vector as a block of one row."""
    return vec.array_r[np.newaxis]


def as_vec(row: np.ndarray, like: PETSc.Vec) -> PETSc.Vec:
    """Return a new vector, laid out as `like`, with a copy of these local values."""
    vec = like.duplicate()
    vec.array[:] = row.ravel()
    return vec


def basis_block(basis: SLEPc.BV) -> Block:
    """Return a BV's active columns: a view that lives as long as it, or a copy for BVVECS."""
    first, last = kept("A basis of eigenvectors", basis, SLEPc.BV).getActiveColumns()
    (rows, _), _ = basis.getSizes()
    if basis.getType() == SLEPc.BV.Type.VECS:
        return copy_columns(basis, range(first, last))
    mat = basis.getMat()
    block = mat.getDenseArray().T if rows else np.empty((last - first, 0))
    basis.restoreMat(mat)
    return block


def copy_columns(basis: SLEPc.BV, columns: Sequence[int]) -> Block:
    (rows, _), _ = basis.getSizes()
    block = np.empty((len(columns), rows))
    for row, index in zip(block, columns, strict=True):
        column = basis.getColumn(index)
        row[:] = column.array_r
        basis.restoreColumn(index, column)
    return block


def new_basis(like: PETSc.Vec, columns: int) -> SLEPc.BV:
    """Return a new BV whose columns are laid out as `like`. Collective."""
    basis = guarded(SLEPc.BV)().create(like.getComm())
    basis.setSizesFromVec(like, columns)
    basis.setType(SLEPc.BV.Type.MAT)
    return basis


@contextmanager
def dense_view(block: Block, rows: int, comm: PETSc.Comm) -> Iterator[PETSc.Mat]:
    """Yield a dense Mat with `rows` global rows that shares the block's memory. Collective."""
    sizes = ((block.shape[1], rows), (PETSc.DECIDE, len(block)))
    dense = PETSc.Mat().createDense(sizes, array=block.reshape(-1), comm=comm)
    try:
        yield dense
    finally:
        dense.destroy()


def mat_solve(factor: PETSc.Mat, block: Block) -> Block:
    """Solve for a block by MatMatSolve, since petsc4py 3.18 has no KSP.matSolve. Collective."""
    result, rows, comm = np.empty(block.shape), factor.getSize()[0], factor.getComm()
    with (
        dense_view(np.require(block, requirements=("C", "W")), rows, comm) as rhs,
        dense_view(result, rows, comm) as solution,
        python_errors(),
    ):
        factor.matSolve(rhs, solution)
    return result


def map_columns(
    action: Callable[[PETSc.Vec, PETSc.Vec], object],
    source: PETSc.Vec,
    target: PETSc.Vec,
    block: Block,
) -> Block:
    """Call `action(source, target)` on each vector of a block; return the results. Collective."""
    result = np.empty((len(block), target.getLocalSize()))
    for given, wanted in zip(block, result, strict=True):
        source.array[:] = given
        with python_errors():
            action(source, target)
        wanted[:] = target.array_r
    return result


def python_context(mat: PETSc.Mat) -> object:
    """Return the context of a Python shell matrix, or None for any other matrix."""
    return mat.getPythonContext() if mat.getType() == PETSc.Mat.Type.PYTHON else None


class BlockMultiplier:
    """Multiplies blocks by a matrix or its transpose. Calls are collective.

    A symmetric shell with `multiply_block` takes a block at once. Other matrices take a vector at
    a time, through two work vectors that are made on the first call and kept until `destroy`.
    """

    def __init__(self, mat: PETSc.Mat, transpose: bool = False) -> None:
        self._mat, self._transpose = mat, transpose
        self._multiply_block = getattr(python_context(mat), "multiply_block", None)
        self._work: tuple[PETSc.Vec, ...] = ()

    def __call__(self, block: Block) -> Block:
        if self._multiply_block is not None:
            return self._multiply_block(block)
        self._work = self._work or self._mat.createVecs()
        source, target = reversed(self._work) if self._transpose else self._work
        multiply = self._mat.multTranspose if self._transpose else self._mat.mult
        target.zeroEntries()  # A shell must not see the product of an earlier call.
        try:
            return map_columns(multiply, source, target, block)
        except BaseException:  # PETSc leaves the input of a failed product locked.
            self.destroy()
            raise

    def destroy(self) -> None:
        """Free the work vectors. If only dropped, they wait for `collect_dropped_objects`."""
        for vec in self._work:
            vec.destroy()
        self._work = ()


def block_multiplier(mat: PETSc.Mat, transpose: bool = False) -> BlockMultiplier:
    """Return the product of a matrix with blocks. Make it once and keep it: it holds vectors."""
    return BlockMultiplier(mat, transpose)


def multiply_once(mat: PETSc.Mat, block: Block) -> Block:
    """Multiply one block by a matrix, and leave no work vectors behind. Collective."""
    multiply = BlockMultiplier(mat)
    product = multiply(block)
    multiply.destroy()
    return product


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros that start on a cache line, so that JAX can read them without a copy."""
    size = int(np.prod(shape))
    raw = np.zeros(size + _ALIGNMENT // 8)
    start = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[start : start + size].reshape(shape)
