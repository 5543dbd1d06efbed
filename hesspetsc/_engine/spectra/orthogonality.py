"""How far from orthonormal the first k vectors of a basis are, for every k."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.blocks import Block

_GRAM_ROWS = 32


def departures_from_identity(
    inner: Callable[[Block, Block], np.ndarray], vectors: Block, order: np.ndarray
) -> np.ndarray:
    """Return the 1-norm of G - I for each leading square G of the Gram matrix.

    The matrix is formed a band at a time, since it is large for thousands of vectors.
    """
    norms, sums = np.empty(len(order)), np.zeros(len(order))
    for start in range(0, len(order), _GRAM_ROWS):
        known = order[: start + _GRAM_ROWS]
        band = inner(vectors[: known.max() + 1], vectors[known[start:]])[known].T
        band = np.abs(band - np.eye(len(band), len(known), start))
        sums[start : len(known)] = band[:, :start].sum(axis=1)
        running = sums[: len(known)] + band.cumsum(axis=0)
        norms[start : len(known)] = np.tril(running, start).max(axis=1)
        sums[: len(known)] = running[-1]
    return norms
