"""A small dense symmetric eigenproblem, whose eigenvectors are formed only where needed."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.linalg import lapack


class DenseEigenproblem:
    """Reads the lower triangle. `values` ascend, in half the time of a full decomposition.

    With `only_ends` it is faster again, and gives vectors only by `vectors_in_a_row`.
    """

    def __init__(self, matrix: np.ndarray, only_ends: bool = False) -> None:
        reflectors, diagonal, beside, self._scales, _ = lapack.dsytrd(
            matrix, lower=1, lwork=32 * len(matrix)
        )
        self._reflectors = np.asfortranarray(reflectors[1:, :-1])
        self._bands = diagonal, beside
        if only_ends:
            self.values = scipy.linalg.eigvalsh_tridiagonal(*self._bands, lapack_driver="sterf")
        else:
            self.values, self._axes = scipy.linalg.eigh_tridiagonal(*self._bands)

    def _reflect(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        if len(columns) > 1 and columns.size:
            work = 64 * columns.shape[1] + 65 * 64
            columns[1:] = lapack.dormqr(
                "L", transpose, self._reflectors, self._scales, columns[1:], work
            )[0]
        return columns

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """The eigenvectors that an index array chooses, as columns."""
        return self._reflect(self._axes[:, chosen], "N")

    def vectors_in_a_row(self, chosen: np.ndarray) -> np.ndarray:
        """The same for a mask that is true on one run of values, by inverse iteration."""
        places = np.flatnonzero(chosen)
        if len(places) > len(chosen) // 16:
            axes = scipy.linalg.eigh_tridiagonal(*self._bands)[1][:, places]
        else:
            how = {"select": "i", "select_range": places[[0, -1]], "lapack_driver": "stebz"}
            axes = scipy.linalg.eigh_tridiagonal(*self._bands, **how)[1]
        return self._reflect(axes, "N")

    def parts(self, columns: np.ndarray) -> np.ndarray:
        """Each eigenvector's inner products with these columns."""
        return self._axes.T @ self._reflect(columns.copy(), "T")
