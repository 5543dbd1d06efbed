"""Reading stored spectra, with the eigenvectors divided among the ranks."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.storage.files import open_result, read_attributes


@dataclass(frozen=True, eq=False)
class StoredSpectrum:
    """A stored spectrum without its eigenvectors, each of `shape`. A checkpoint has no x or y."""

    path: Path
    attributes: dict[str, Any]
    eigenvalues: np.ndarray
    eigen_residual: np.ndarray
    orthogonality_residual: np.ndarray
    shape: tuple[int, ...]
    x: Any = None
    y: Any = None

    @property
    def is_certified(self) -> bool:
        return bool(self.attributes.get("certified"))

    @property
    def may_not_lead(self) -> bool:
        """Whether the file is complete, but does not record that its pairs are the leading ones."""
        known = "leading" in self.attributes or not len(self.eigenvalues)
        return bool(self.attributes["converged"]) and not known


def read_spectrum(path: Path, kind: str = "spectrum") -> StoredSpectrum:
    """Read everything of a spectrum or a checkpoint but its eigenvectors."""
    with open_result(path, kind) as file:
        names = ("eigenvalues", "eigen_residual", "orthogonality_residual", "x", "y")
        arrays = {name: file[name][()] for name in names if name in file}
        return StoredSpectrum(
            path, read_attributes(file), shape=file["eigenvectors"].shape[1:], **arrays
        )


def require_comparable(a: StoredSpectrum, b: StoredSpectrum) -> None:
    """Refuse two spectra if one is empty, or if their grids or controls differ."""
    for stored in (a, b):
        if not len(stored.eigenvalues):
            raise InputError(f"{stored.path} holds no eigenpairs. Continue it with `resume`.")
    cell = min(a.x[1] - a.x[0], a.y[1] - a.y[0])
    if a.shape != b.shape or max(np.abs(a.x - b.x).max(), np.abs(a.y - b.y).max()) > cell / 100:
        raise InputError(
            f"{a.path} and {b.path} differ in their grid or their controls: their vectors have "
            f"shapes {a.shape} and {b.shape}, from x = {a.x[0]:g} and {b.x[0]:g} m. Compute both "
            "on one grid."
        )


def share_of_vectors(stored: StoredSpectrum, count: int, rank: int, ranks: int) -> np.ndarray:
    """Read one rank's band of grid rows of the first `count` eigenvectors, each flattened."""
    first, last = (len(stored.y) * share // ranks for share in (rank, rank + 1))
    with open_result(stored.path) as file:
        band = file["eigenvectors"][:count, ..., first:last, :]
    return band.reshape(count, band.size // count)
