"""The eigenvalue and orthogonality residuals of Surawy-Stepney and Cornford."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.sparse_terms import Gather
from hesspetsc._engine.linalg.blocks import Block, InnerProduct, basis_block, block_width, summed
from hesspetsc._engine.linalg.matrices import usable_matrix
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.memory import return_freed_memory
from hesspetsc._engine.spectra.orthogonality import departures_from_identity
from hesspetsc._engine.spectra.pencil import Pencil
from hesspetsc._engine.spectra.spectrum import ROUNDING, Spectrum

_WIDEST_BLOCK = 48


def relative_residuals(
    pencil: Pencil, values: np.ndarray, vectors: Block, indices: np.ndarray
) -> np.ndarray:
    """Return the relative 1-norm residuals of the pairs at these indices. Collective."""
    norms = np.empty((2, len(indices)))
    # A save needs them while the solver's basis is at its largest, and a product holds four blocks.
    width = min(block_width(pencil.comm, 4 * pencil.size), _WIDEST_BLOCK)
    return_freed_memory(len(pencil.rows))
    for start in range(0, len(indices), width):
        batch = slice(start, start + width)
        block = vectors[indices[batch]]
        weighted = pencil.multiply_b(block)
        pairs = zip(values[indices[batch]], pencil.multiply(block), weighted, strict=True)
        for place, (value, image, vector) in enumerate(pairs, start):  # Each stays in the cache.
            norms[:, place] = np.abs(image - value * vector).sum(), np.abs(vector).sum()
    errors, lengths = summed(pencil.comm, norms)
    sizes, largest = np.abs(values[indices]), np.abs(values).max(initial=0.0)
    return errors / (np.where(sizes > ROUNDING * largest, sizes, largest or 1.0) * lengths)


def eigen_residuals(mat: PETSc.Mat, spectrum: Spectrum, B: PETSc.Mat | None = None) -> np.ndarray:
    """Compute each eigenpair's relative residual from fresh products. Collective.

    Args:
        mat: The matrix A.
        spectrum: The pairs to check.
        B: The matrix B of a generalised problem. The default is the identity.

    Returns:
        |A x - lambda B x|_1 / |lambda B x|_1 for each pair. Where an eigenvalue is zero to
        rounding, the largest one takes its place in the denominator.

    Raises:
        InputError: If the spectrum is destroyed or does not fit `mat`, or a product is not finite.
    """
    pencil = Pencil(mat, B)
    with fail_together(pencil.comm):
        vectors = vectors_of(spectrum, pencil)
        indices = np.arange(len(vectors))
        residuals = relative_residuals(pencil, np.asarray(spectrum.eigenvalues), vectors, indices)
    pencil.destroy()
    return residuals


def vectors_of(spectrum: Spectrum, pencil: Pencil | None = None) -> Block:
    """Return a caller's eigenvectors, checked against their values and the pencil. Collective."""
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"A Spectrum is needed, not a {type(spectrum).__name__}.")
    spectrum.require_alive()
    if spectrum.eigenvectors is None:
        return np.empty((0, 0))
    vectors = basis_block(spectrum.eigenvectors)
    if len(vectors) != len(spectrum.eigenvalues):
        raise InputError("The spectrum's basis must have one active column for each eigenvalue.")
    record = spectrum.record
    if pencil and record and record.is_loaded and record.layout.size == pencil.size:
        return Gather(pencil.comm, vectors.shape[1], pencil.rows)(vectors)
    if pencil is not None and pencil.comm.allreduce(int(vectors.shape[1] != len(pencil.rows))):
        raise InputError("The eigenvectors must have the matrix's size and its layout on ranks.")
    return vectors


def orthogonality_residuals(spectrum: Spectrum, B: PETSc.Mat | None = None) -> np.ndarray:
    """Measure how far the eigenvectors are from orthonormal. Collective.

    Args:
        spectrum: The pairs to check.
        B: The matrix of the inner product. The default is the identity.

    Returns:
        For each k, the matrix 1-norm of S^T B S - I, where S is the first k eigenvectors.

    Raises:
        InputError: If the spectrum is destroyed or does not fit `B`.
    """
    weight = None if B is None else Pencil(usable_matrix("B", B), None)
    if not len(vectors := vectors_of(spectrum, weight)):
        return np.empty(0)
    comm = mpi_comm(spectrum.eigenvectors)
    inner = InnerProduct(comm) if weight is None else InnerProduct(comm, weight.multiply)
    residuals = departures_from_identity(inner, vectors, np.arange(len(vectors)))
    if weight is not None:
        weight.destroy()
    return residuals
