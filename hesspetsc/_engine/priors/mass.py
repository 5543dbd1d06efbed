"""Square roots of a mass matrix: by Lanczos and a Chebyshev series, or from its factor."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy  # Its submodules load on first use.

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, BlockMap, block_multiplier, dense_view
from hesspetsc._engine.linalg.matrices import is_plain_aij
from hesspetsc._engine.priors.arguments import first_row
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm, python_errors

_WORST_CONDITION = 1e6
_LANCZOS_STEPS = [2**power for power in range(5, 14)]
_ACCURACY = 1e-10
# From this many vectors on, one product with a dense matrix is cheaper than one with each.
_WIDE_BLOCK = 8


def norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the Frobenius norm of a distributed array. Collective."""
    return float(np.sqrt(comm.allreduce(float(np.vdot(values, values)))))


def ritz_ranges(
    comm: MPI.Comm, multiply: BlockMap, start: Block, steps: list[int]
) -> Iterator[tuple[float, float]]:
    """Yield the lowest and highest Ritz value after each of these numbers of steps. Collective.

    Both lie within the spectrum. No basis is kept, since its loss of orthogonality only repeats
    Ritz values. It ends early if the Krylov space is exhausted.
    """
    current, previous = start / norm(comm, start), np.zeros_like(start)
    diagonal, off_diagonal = [], [0.0]
    for step in range(1, steps[-1] + 1):
        following = multiply(current) - off_diagonal[-1] * previous
        diagonal.append(comm.allreduce(float(np.vdot(following, current))))
        following -= diagonal[-1] * current
        off_diagonal.append(norm(comm, following))
        ended = off_diagonal[-1] <= 1e-13 * (abs(diagonal[-1]) + off_diagonal[-2])
        if ended or step in steps:
            values = scipy.linalg.eigvalsh_tridiagonal(
                np.array(diagonal), np.array(off_diagonal[1:-1])
            )
            yield comm.bcast((float(values[0]), float(values[-1])))
        if ended:
            return
        previous, current = current, following / off_diagonal[-1]


def diagonal_matrix(comm: MPI.Comm, values: np.ndarray) -> PETSc.Mat:
    """Return a new matrix with these local values on its diagonal. Collective."""
    mat = PETSc.Mat().createAIJ(((len(values), None),) * 2, nnz=(1, 0), comm=comm)
    diagonal = mat.createVecRight()
    diagonal.array[:] = values
    mat.setDiagonal(diagonal)
    mat.assemble()
    diagonal.destroy()
    return mat


def chebyshev_series(
    multiply: BlockMap, middle: float, radius: float, coefficients: np.ndarray, block: Block
) -> Block:
    """Multiply by the sum of `coefficients`[k] T_k((A - middle) / radius), given A's product."""
    total, current, previous = coefficients[0] * block, block, None
    for coefficient in coefficients[1:]:
        mapped = (multiply(current) - middle * current) / radius
        previous, current = current, mapped if previous is None else 2 * mapped - previous
        total += coefficient * current
    return total


class MassRoot:
    """Collective. S with S S^T = M, as D^(1/2) (D^(-1/2) M D^(-1/2))^(1/2), D being M's diagonal.

    The matrix in brackets is well conditioned however the mesh is graded, so a short Chebyshev
    series gives its root to rounding. Unlike a Cholesky factor, that is the same on any ranks.
    """

    def __init__(self, mass: PETSc.Mat, probes: Block) -> None:
        self._mass, self._by_columns, comm = mass, block_multiplier(mass), mpi_comm(mass)
        diagonal = np.ones(mass.getLocalSize()[0])
        with suppress(PETSc.Error), python_errors():  # A shell matrix may have no diagonal.
            diagonal = mass.getDiagonal().array_r.copy()
        if where := first_row(mass, ~(diagonal > 0)):
            raise InputError(
                f"mass is not positive definite: its diagonal is zero or negative, {where}. Look "
                "for a node that is in no element, or an element that is inside out."
            )
        self._scale = np.sqrt(diagonal)
        for low, high in ritz_ranges(comm, self._scaled, probes[:1], _LANCZOS_STEPS):
            if not low * _WORST_CONDITION > high > 0:
                break
            is_diagonal = high < (1 + 1e-14) * low
            self._fit(*((low, low) if is_diagonal else (0.9 * low, 1.02 * high)))
            with np.errstate(all="ignore"):  # A series blows up outside its interval.
                half = self._series(self._root, probes[1:])
                errors = (
                    self._series(self._root, half) - self._scaled(probes[1:]),
                    self._series(self._inverse_root, half) - probes[1:],
                )
                if norm(comm, np.array(errors)) <= _ACCURACY * norm(comm, probes[1:]):
                    return
        raise InputError(
            "mass is not positive definite, or too near to singular: scaled by its diagonal, it "
            f"has eigenvalues from {low:.3g} or less to {high:.3g}. It must be a mass matrix, "
            f"with a condition number under {_WORST_CONDITION:.0e}."
        )

    def _scaled(self, block: Block) -> Block:
        """Multiply by D^(-1/2) M D^(-1/2)."""
        mass, block = self._mass, np.ascontiguousarray(block / self._scale)
        if len(block) < _WIDE_BLOCK or not is_plain_aij(mass):
            return self._by_columns(block) / self._scale
        with dense_view(block, mass.getSize()[0], mass.getComm()) as dense:
            product = mass.matMult(dense)
            image = product.getDenseArray().T / self._scale if block.size else block
            product.destroy()
        return image

    def _fit(self, low: float, high: float) -> None:
        """Find the Chebyshev series of x^(1/2) and x^(-1/2) on this interval, to rounding."""
        self._middle, self._radius = (high + low) / 2, (high - low) / 2
        terms = int(17 * np.sqrt(high / low)) if high > low else 1
        nodes = self._middle + self._radius * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
        series = scipy.fft.dct([nodes**0.5, nodes**-0.5]) / terms
        series[:, 0] /= 2
        self._root, self._inverse_root = series

    def _series(self, coefficients: np.ndarray, block: Block) -> Block:
        """Multiply by a Chebyshev series in the scaled mass matrix."""
        return chebyshev_series(self._scaled, self._middle, self._radius, coefficients, block)

    def multiply(self, block: Block, transpose: bool = False) -> Block:
        """Multiply by S, or by its transpose."""
        if transpose:
            return self._series(self._root, self._scale * block)
        return self._scale * self._series(self._root, block)

    def solve(self, block: Block, transpose: bool = False) -> Block:
        """Multiply by the inverse of S, or of its transpose."""
        if transpose:
            return self._series(self._inverse_root, block) / self._scale
        return self._series(self._inverse_root, block / self._scale)


class TriangularRoot:
    """S with S S^T = M, as the sparse Cholesky factor of an AIJ matrix on one rank.

    In one or two dimensions it has a tenth of the entries that MassRoot's series reads.
    """

    def __init__(self, mass: PETSc.Mat) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = sparse.csc_matrix(mass.getValuesCSR()[::-1], mass.getSize())
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        assert np.array_equal(lu.perm_r, lu.perm_c), "A positive definite matrix needs no pivoting."
        self._solve = lu.solve
        self._root = (lu.L @ sparse.diags(np.sqrt(lu.U.diagonal()))).tocsr()[lu.perm_r]

    def multiply(self, block: Block, transpose: bool = False) -> Block:
        """Multiply by S, or by its transpose."""
        return np.ascontiguousarray(((self._root.T if transpose else self._root) @ block.T).T)

    def solve(self, block: Block, transpose: bool = False) -> Block:
        """Multiply by the inverse of S, which is S^T M^-1, or by the transpose of that."""
        if transpose:
            return np.ascontiguousarray(self._solve(self.multiply(block).T).T)
        return self.multiply(self._solve(block.T).T, transpose=True)
