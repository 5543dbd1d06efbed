"""The density of a matrix's eigenvalues, by stochastic Lanczos quadrature."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

import numpy as np
import scipy.linalg

from hesspetsc._engine.linalg.blocks import Block, block_width, summed
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.options import COUNT, WHOLE
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.spectra.pencil import Pencil

# A direction that is this small beside the others is mostly rounding.
_NEGLIGIBLE = 1e-6
_BREAKDOWN = 1e-10


def spectral_density(
    mat: PETSc.Mat, *, steps: int = 64, probes: int = 32, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate how a matrix's eigenvalues are distributed, by Lanczos quadrature. Collective.

    `weights @ f(nodes)` estimates the sum of f over all eigenvalues, so `nodes @ weights` is the
    trace. A few large eigenvalues would make that noisy, so as in Hutch++ their subspace is summed
    exactly, and only the rest by random probes. It takes up to 2 `probes` (`steps` + 1) products.

    Args:
        mat: A symmetric matrix, assembled or a shell.
        steps: The number of Lanczos steps from each vector. More resolve finer detail.
        probes: The number of random vectors, and the dimension of that subspace.
        seed: The same seed gives the same density on any number of ranks.

    Returns:
        The nodes, in no order, and their weights, which sum to the matrix's size.

    Raises:
        InputError: An argument is invalid, or `mat` is not symmetric or not finite.
    """
    COUNT("steps", steps)
    COUNT("probes", probes)
    WHOLE("seed", seed)
    with ExitStack() as held:
        held.callback((pencil := Pencil(mat, None)).destroy)
        pencil.require_symmetric()
        starts, steps = _start_vectors(pencil, probes, seed), min(steps, pencil.size)
        width = block_width(pencil.comm, pencil.size * steps)
        parts = [starts[first : first + width] for first in range(0, len(starts), width)]
        nodes, weights = np.hstack([_quadrature(pencil, part, steps) for part in parts])
    return nodes, weights


def _start_vectors(pencil: Pencil, probes: int, seed: int) -> Block:
    """Return vectors whose outer products sum to the identity, on average."""
    basis = pencil.multiply(gaussian_noise(pencil.rows, range(probes), seed))
    values, rotation = on_root(pencil.comm, partial(np.linalg.eigh, pencil.inner(basis, basis)))
    kept = values > _NEGLIGIBLE**2 * values[-1]
    basis = (rotation[:, kept] / np.sqrt(values[kept])).T @ basis
    for _ in range(2):  # Newton-Schulz steps restore the orthogonality that rounding took.
        basis = 1.5 * basis - 0.5 * pencil.inner(basis, basis) @ basis
    if len(basis) == pencil.size:
        return basis
    signs = np.sign(gaussian_noise(pencil.rows, range(probes, 2 * probes), seed))
    pencil.project_out(signs, basis)
    lengths = norms(pencil.comm, signs)
    signs = signs[lengths > 0] * np.sqrt(pencil.size - len(basis)) / np.linalg.norm(lengths)
    return np.vstack([basis, signs])


def _quadrature(pencil: Pencil, starts: Block, steps: int) -> np.ndarray:
    """Return the nodes and weights of Gauss's rule for each vector, from Lanczos runs in step.

    Each run keeps its basis orthogonal, or rounding would make its nodes depend on the ranks.
    """
    comm, lengths = pencil.comm, norms(pencil.comm, starts)
    basis = np.zeros((len(starts), steps, starts.shape[1]))
    diagonal, off_diagonal = np.zeros((2, len(starts), steps))
    live, counts, block = np.arange(len(starts)), np.zeros(len(starts), int), starts
    for step in range(steps):
        basis[live, step] = block / norms(comm, block)[:, np.newaxis]
        images, known = np.zeros_like(starts), basis[:, : step + 1]
        images[live], counts[live] = pencil.multiply(basis[live, step]), step + 1
        for _ in range(2):
            parts = summed(comm, known @ images[..., np.newaxis])
            images -= (parts.swapaxes(1, 2) @ known)[:, 0]
            diagonal[:, step] += parts[:, step, 0]
        off_diagonal[:, step] = norms(comm, images)
        live = np.flatnonzero(off_diagonal[:, step] > _BREAKDOWN * pencil.scale)
        if not len(block := images[live]):
            break

    def rule(run: int) -> np.ndarray:
        bands = diagonal[run, : counts[run]], off_diagonal[run, : counts[run] - 1]
        nodes, vectors = scipy.linalg.eigh_tridiagonal(*bands)
        return np.array([nodes, (lengths[run] * vectors[0]) ** 2])

    return on_root(comm, lambda: np.hstack([rule(run) for run in range(len(starts))]))
