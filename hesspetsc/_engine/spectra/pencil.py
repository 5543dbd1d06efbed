"""The eigenproblem A x = lambda B x, as operations on blocks."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from scipy.linalg import blas

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg.blocks import (
    Block,
    BlockMap,
    aligned_zeros,
    block_multiplier,
    python_context,
    summed,
)
from hesspetsc._engine.linalg.compiled import CACHED_ROWS, LANES
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.linalg.factorisation import has_kernels
from hesspetsc._engine.linalg.matrices import asymmetry, is_finite, norms, usable_matrix
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm

_CURVATURE_STEPS = 50
_TOLERABLE_ASYMMETRY = 1e-6
_STREAMS_A_RUN = 2**16
# With a narrow block, OpenBLAS spends half its time copying a large basis. Our kernels do not.
_WIDEST_BLOCK, _FEWEST_ENTRIES = 32, 10**6


def _suits_kernels(block: Block, basis: Block) -> bool:
    is_narrow = len(block) in range(LANES, _WIDEST_BLOCK + 1, LANES)
    is_large = len(basis) >= 6 and basis.size >= _FEWEST_ENTRIES and basis.flags.c_contiguous
    return is_narrow and is_large and has_kernels()


def _places_in_sixes(count: int) -> np.ndarray:
    """Return where each basis vector comes in the kernels' sixes, of which the last overlaps."""
    places = np.arange(count)
    places[count - count % 6 :] += -count % 6
    return places


def overlaps(block: Block, basis: Block) -> np.ndarray:
    """Return block @ basis.T, the local inner products of two blocks."""
    if not _suits_kernels(block, basis):
        return block @ basis.T
    work = aligned_zeros((len(block), CACHED_ROWS))
    sums = aligned_zeros((len(basis) + -len(basis) % 6, len(block)))
    kernel = getattr(kernels(), f"overlaps_{math.gcd(len(block), 2 * LANES)}")
    kernel(*basis.shape, basis, len(block), np.ascontiguousarray(block), work, sums)
    return sums[_places_in_sixes(len(basis))].T


def subtract(block: Block, parts: np.ndarray, basis: Block) -> None:
    """Take parts.T @ basis from a block, in place."""
    if not (basis.size and block.size):
        return
    if not (block.flags.c_contiguous and block.flags.writeable):
        block -= parts.T @ basis
    elif _suits_kernels(block, basis):
        factors = np.zeros((-(-len(basis) // 6), len(block), 6))
        six, place = np.divmod(_places_in_sixes(len(basis)), 6)
        factors[six, :, place] = -parts
        rest = kernels().add_multiples(*basis.shape, basis, len(block), block, factors)
        block[:, rest:] -= parts.T @ basis[:, rest:]
    else:
        blas.dgemm(-1.0, basis.T, parts, 1.0, block.T, overwrite_c=True)  # With no copy.


class Pencil:
    """The matrix pencil (A, B), where B may be the identity. All methods are collective."""

    def __init__(self, mat: PETSc.Mat, B: PETSc.Mat | None, options_prefix: str = "") -> None:
        mat, B = usable_matrix("mat", mat), None if B is None else usable_matrix("B", B)
        self.comm = mpi_comm(mat)
        self.size, columns = mat.getSize()
        if self.size != columns:
            raise InputError(f"The matrix is {self.size} by {columns}; it must be square.")
        if B is not None and MPI.Comm.Compare(self.comm, mpi_comm(B)) > MPI.CONGRUENT:
            raise InputError("B must be on the matrix's communicator.")
        if B is not None and self.comm.allreduce(int(B.getSizes() != mat.getSizes())):
            raise InputError("B must have the matrix's size, and its rows on the same ranks.")
        self.mat, self.B, self.options_prefix = mat, B, options_prefix
        self.template = mat.createVecRight()
        self.rows = natural_rows(mat)
        self._multiply = block_multiplier(mat)
        self._checks_itself = getattr(python_context(mat), "checks_its_products", False)
        self._multiply_b = None if B is None else block_multiplier(B)
        self._b_solver: LinearSolver | None = None
        self.scale = 0.0  # A typical eigenvalue's size, once the matrices have been probed.
        self._streams = itertools.count(1)

    def multiply(self, block: Block) -> Block:
        """Return A x, or raise InputError if it is not finite."""
        return self._product("the matrix", self._multiply, block)

    def multiply_deflated(self, block: Block, known: Block) -> Block:
        """Return A x, with some B-orthonormal eigenvectors projected out on both sides.

        Deflated on one side only, A would be unsymmetric by their residuals, and Lanczos would
        find spurious eigenvalues of that size.
        """
        if not len(known):
            return self.multiply(block)
        self.project_out(block := block.copy(), known)
        product = self.multiply(block)
        while True:  # A pass that takes most of a vector leaves rounding errors along the pairs.
            before = norms(self.comm, product)
            product = product - self.multiply_b(summed(self.comm, product @ known.T) @ known)
            if not (norms(self.comm, product) < before / 100).any():
                return product

    def multiply_b(self, block: Block) -> Block:
        """Return B x."""
        return block if self._multiply_b is None else self._product("B", self._multiply_b, block)

    def _product(self, name: str, multiply: BlockMap, block: Block) -> Block:
        with fail_together(self.comm):
            product = multiply(block)
        if (name != "the matrix" or not self._checks_itself) and not is_finite(self.comm, product):
            raise InputError(
                f"A product with {name} gave NaN or infinity. Check its entries, or its callback "
                "for a division by zero."
            )
        return product

    def solve_b(self, block: Block) -> Block:
        """Return B^-1 x. The first call sets up the solver."""
        if self.B is None:
            return block
        with fail_together(self.comm):
            if self._b_solver is None:
                try:
                    self._b_solver = LinearSolver(self.B, self.options_prefix + "st_")
                except NotConverged as error:
                    raise InputError(f"B must be positive definite. {error}") from None
            return self._b_solver.solve(block)

    def inner(self, left: Block, right: Block) -> np.ndarray:
        """Return the matrix of B inner products of two blocks."""
        return summed(self.comm, overlaps(self.multiply_b(right), left)).T

    def project_out(self, block: Block, basis: Block) -> np.ndarray:
        """B-orthogonalise a block against an orthonormal basis in place; return coefficients."""
        parts = self.inner(basis, block)
        subtract(block, parts, basis)
        return parts

    def random(self, count: int) -> Block:
        """Return new Gaussian vectors, which are the same on any number of ranks."""
        return gaussian_noise(self.rows, itertools.islice(self._streams, count))

    def renew_random(self, known_pairs: int) -> None:
        """Leave the random vectors that an earlier run used to find this many pairs.

        Those have no part, beyond the pairs, along the copies of an eigenvalue that it missed.
        """
        self._streams = itertools.count(known_pairs * _STREAMS_A_RUN + 1)

    def require_symmetric(self, tolerance: float = 0.0) -> None:
        """Check that A and B are symmetric and B positive definite, and set `scale`.

        A solver with a loose `tolerance` may be given products that are as inexact.
        """
        sizes = []

        def measured(apply: BlockMap, block: Block) -> Block:
            image = apply(block)
            sizes.append(norms(self.comm, image).max())
            return image

        for name, apply in (("B", self.multiply_b), ("The matrix", self.multiply)):
            error = asymmetry(self.comm, functools.partial(measured, apply), self.mat)
            if not error <= max(_TOLERABLE_ASYMMETRY, 100 * tolerance):
                raise InputError(
                    f"{name} is not symmetric: it differs from its transpose by about "
                    f"{error:.0e} of its size. Symmetrise it or, if its products "
                    "come from iterative solves, tighten their tolerance."
                )
        start = self.random(2)[:1]  # The probe used these two streams; solvers get later ones.
        if self.B is not None:
            self._require_positive_curvature(start)
            self.solve_b(start)  # A Cholesky factorisation proves what CG can only suggest.
        self.scale = float(sizes[1] / sizes[0])

    def _require_positive_curvature(self, residual: Block) -> None:
        """Run some CG steps on B, and raise InputError at a direction of negative curvature."""
        direction, square = residual, norms(self.comm, residual)[0] ** 2
        enough = 1e-16 * square
        for _ in range(_CURVATURE_STEPS):
            image = self.multiply_b(direction)
            curvature = summed(self.comm, image @ direction.T).item()
            if not curvature > 0:
                raise InputError("B is not positive definite.")
            residual = residual - square / curvature * image
            earlier, square = square, norms(self.comm, residual)[0] ** 2
            if not enough < square < 1e100 * enough:
                return
            direction = residual + square / earlier * direction

    def destroy(self) -> None:
        for each in (self.template, self._multiply, self._multiply_b, self._b_solver):
            if each is not None:
                each.destroy()
