"""The check that pairs, from a file, a caller or a solver, belong to the matrix at hand."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.runtime.profiling import timed
from hesspetsc._engine.spectra.search import Search
from hesspetsc._engine.spectra.spectrum import ROUNDING

_RANDOM_SUMS = 2
_SLACK = 10.0


@timed("HessCheck")
def are_eigenpairs(search: Search, residuals: np.ndarray | float = 0.0, floor: float = 0.0) -> bool:
    """Return whether two products confirm the pairs as orthonormal eigenpairs. Collective.

    Random sums of the pairs are tested, each pair weighted by the error that it may have: the
    tolerance, or the relative residual that was measured when it was found, and `floor` on top.
    """
    pencil, values, vectors = search.pencil, search.values, search.vectors
    if not len(values):
        return True
    if not np.isfinite(values).all():
        return False
    accuracy = np.maximum(search.tolerance, residuals)
    allowed = accuracy * np.abs(values) + (
        floor + ROUNDING * max(search.largest, pencil.scale) or 1.0
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RANDOM_SUMS, len(values)))
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.vstack([signs, signs / allowed, signs / allowed * values]) @ vectors
    if not is_finite(pencil.comm, sums):
        return False
    plain, weighted, images = np.vsplit(sums, 3)
    overlaps = pencil.inner(plain, vectors) - signs
    errors = pencil.solve_b(search.multiply(weighted)) - images
    squares = pencil.inner(errors, errors).diagonal()
    return bool(np.abs(overlaps).max() < 1e-4 and np.abs(squares).max() < _SLACK**2 * len(values))
