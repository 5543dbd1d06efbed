"""Pairs that the rounding errors of far larger ones hide, as a penalty on the boundary does.

Where the rounding errors of a product lie along the large pairs, the matrix deflated of those is
accurate at its own scale. In a dense matrix of low rank they lie everywhere, and nothing is gained.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.spectra.search import Search

# Under this fraction of the largest eigenvalue, rounding can reach the leading digits of a pair.
_SMALL = 1e-9
# Deflation must divide the rounding errors by this, and leave a matrix this far above them.
_MARGIN = 100
_EPSILON = float(np.finfo(float).eps)


def find_hidden_pairs(search: Search, find: Callable[[], None]) -> None:
    """Let `find` replace the small pairs, if the deflated matrix tells them better. Collective."""
    pencil, scale = search.pencil, search.pencil.scale
    try:
        while True:
            sizes, small = np.abs(search.values), _SMALL * search.largest
            large = np.argsort(-sizes, kind="stable")[: (sizes >= small).sum()]
            if len(large) >= search.wanted or search.threshold >= small:
                return
            values, vectors = search.values[large], search.vectors[large]
            tolerable = _EPSILON * search.largest / _MARGIN
            if not _size_and_error(search, vectors)[1] < tolerable:
                return
            _refine(search, values[search.deflated :], vectors[search.deflated :])
            size, error = _size_and_error(search, vectors)
            if not error < min(tolerable, size / _MARGIN):
                return
            search.saver = None  # A save would replace a file by one with fewer pairs.
            search.forget()
            search.add(values, vectors)
            search.deflated = len(values)
            pencil.scale = search.noise = error / _EPSILON
            find()
    finally:
        search.deflated, search.noise, pencil.scale = 0, 0.0, scale


def _size_and_error(search: Search, vectors: Block) -> np.ndarray:
    """Return the deflated matrix's typical size, and its rounding error by a test of linearity."""
    pencil = search.pencil
    block = np.array([[1, 0], [0, 1], [0.6, 0.8]]) @ pencil.random(2)
    images = pencil.solve_b(search.multiply(block, vectors))
    parts = np.stack([block[2], images[2], np.array([0.6, 0.8, -1]) @ images])
    lengths = np.sqrt(pencil.inner(parts, parts).diagonal())
    return lengths[1:] / lengths[0]


def _refine(search: Search, values: np.ndarray, vectors: Block) -> None:
    """Take a step of subspace iteration, since a vector's squared error counts times its value."""
    if len(values):
        pencil = search.pencil
        block = pencil.solve_b(search.multiply(vectors)) / values[:, np.newaxis]
        gram = pencil.inner(block, block)
        vectors[...] = on_root(pencil.comm, lambda: np.linalg.inv(np.linalg.cholesky(gram))) @ block
