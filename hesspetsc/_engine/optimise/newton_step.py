"""Newton's equation in whitened variables, by block CG in its Lanczos form."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.priors.lanczos import norm
from hesspetsc._engine.runtime.libraries import MPI

MOST_VECTORS = 800
_BASIS_BYTES = 2**30
# The prior alone gives a curvature of 1. Less than this is not trusted.
_LEAST_CURVATURE = 0.25


def newton_step(
    comm: MPI.Comm,
    multiply: BlockMap,
    starts: Block,
    tolerance: float,
    enough: float,
    most: int = MOST_VECTORS,
) -> tuple[np.ndarray, float]:
    """Return H^-1 g, and its predicted reduction of the cost, g . H^-1 g / 2. Collective.

    g is the first of `starts`, whose Krylov spaces are searched together. It stops when the
    predicted reduction levels off or passes `enough`, or after `most` products. The residual is a
    poor guide, as a few stiff directions dominate it. The basis is kept orthogonal, without which
    CG finds those directions again and again. Eigenvalues count by their absolute value, so the
    step is downhill.
    """
    sizes = np.sqrt(summed(comm, (starts**2).sum(axis=1)))
    if sizes[0] == 0:
        return starts[0].copy(), 0.0
    affordable = _BASIS_BYTES // (8 * comm.allreduce(starts.shape[1], op=MPI.MAX))
    basis = np.empty((max(min(most, MOST_VECTORS, affordable), 60), starts.shape[1]))
    projection = np.zeros((len(basis), len(basis)))
    block = orthonormal(comm, starts.copy(), 1e-6 * sizes)
    earlier, count, reductions = 0, 0, [0.0]
    while len(block) and count + len(block) <= len(basis):
        newest = slice(count, count + len(block))
        basis[newest], count = block, newest.stop
        image = np.array(multiply(block))
        for span in (slice(earlier, count), slice(0, count)):
            parts = summed(comm, image @ basis[span].T)
            image -= parts @ basis[span]
            projection[newest, span] += parts
        curvatures, axes = np.linalg.eigh(projection[:count, :count])
        weights = axes @ (sizes[0] * axes[0] / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        weights, largest = comm.bcast((weights, np.abs(curvatures).max()))
        reductions.append(sizes[0] * weights[0] / 2)
        if reductions[-1] >= enough or _has_settled(reductions, tolerance):
            break
        block, earlier = orthonormal(comm, image, [1e-13 * largest] * len(image)), newest.start
    return weights @ basis[:count], reductions[-1]


def orthonormal(comm: MPI.Comm, block: Block, floors: Iterable[float], known: int = 0) -> Block:
    """Gram-Schmidt, in place, of all but the first `known` vectors, which are orthonormal.

    A vector of which no more than its floor is left is dropped.
    """
    for vector, floor in zip(block[known:], floors, strict=True):
        for _ in range(2):
            vector = vector - summed(comm, block[:known] @ vector) @ block[:known]
        if (size := norm(comm, vector)) > floor:
            block[known], known = vector / size, known + 1
    return block[:known]


def _has_settled(reductions: list[float], tolerance: float) -> bool:
    """Return whether the predicted reduction has levelled off.

    A small one decides the inversion's convergence, so it is watched for more iterations.
    """
    window = max(15 if reductions[-1] < 10 * tolerance else 4, len(reductions) // 4)
    gain = abs(reductions[-1] - reductions[-window - 1 :][0])
    return gain <= min(tolerance, 0.1) * reductions[-1]
