"""An eigensolve's checkpoint file: pairs are saved as they converge, and resumed on any ranks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.spectra.multiplicity import has_missed_pair
from hesspetsc._engine.spectra.search import Search, are_eigenpairs
from hesspetsc._engine.spectra.spectrum_files import StoredSpectrum, mass_variables, write_spectrum
from hesspetsc._engine.storage.files import Group, Variable, read_vectors
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc._engine.storage.vector_layout import SpreadVectors, VectorLayout


@dataclass(eq=False, kw_only=True)
class Checkpoint:
    """The file that an eigensolve saves its eigenpairs to. Methods are collective.

    `stored` is the spectrum to resume from, if any. `variables` and `attributes` are written
    beside the pairs, and `units` are the eigenvalues'.
    """

    path: Path
    kind: str
    stored: StoredSpectrum | None
    layout: VectorLayout
    clock: SaveClock
    attributes: Mapping[str, Any]
    variables: Mapping[str, Variable] = field(default_factory=dict)
    units: str = "1"
    saved: int = 0
    _known: int = 0  # The search's pairs at the last save, of which the leading ones were saved.
    _standing: tuple[bool, bool] = (False, False)  # Whether the file is converged, and certified.

    def restore(self, search: Search) -> None:
        """Give the search the stored pairs, once its own matrix has confirmed them."""
        stored = self.stored
        if stored is None:
            return
        if stored.shape != self.layout.shape:
            raise self._of_another_matrix(
                f"its vectors have shape {stored.shape}, not {self.layout.shape}"
            )
        require_resumable(stored, search.tolerance, search.pencil.options_prefix)
        block = search.room_for(len(stored.eigenvalues))
        read_vectors(self.path, "eigenvectors", self.layout, block)
        search.add(stored.eigenvalues, block, stored.eigen_residual)
        self.saved = self._known = len(search.values)
        self._standing = bool(stored.attributes["converged"]), stored.is_certified
        search.pencil.renew_random(self.saved)
        if not are_eigenpairs(search, stored.eigen_residual):
            raise self._of_another_matrix("fresh products do not confirm its pairs")
        if stored.may_not_lead and has_missed_pair(search, self.saved, min(abs(search.values))):
            raise not_leading(self.path)

    def _of_another_matrix(self, why: str) -> InputError:
        return InputError(f"{self.path} belongs to another matrix: {why}. Choose another file.")

    def save(self, search: Search, converged: bool = False) -> None:
        """Write the search's leading pairs and their residuals."""
        comm, order, residuals = search.pencil.comm, search.leading(), search.residuals()
        earlier = {} if self.stored is None else self.stored.attributes
        with self.clock.saving():
            attributes = {
                **provenance(comm, converged),
                **self.attributes,
                **search.attributes(converged),
                "hvp_count_total": search.products + earlier.get("hvp_count_total", 0),
            }
            variables = {**self.variables, **mass_variables(search.pencil.B, self.layout)}
            by_mode = {
                "eigenvalues": search.values[order],
                "eigen_residual": residuals,
                "orthogonality_residual": search.orthogonality_residuals(),
            }
            vectors = SpreadVectors(self.layout, search.vectors, order, search.signs())
            beside = Group(attributes, variables)
            write_spectrum(self.path, self.kind, beside, vectors, by_mode, self.units)
        self.saved, self._known = len(order), len(search.values)
        self._standing = converged, converged and search.is_certified

    def has_more(self, search: Search, converged: bool = False) -> bool:
        """Return whether a save would add pairs, convergence or a certificate, and lose no pair."""
        order = search.leading()
        is_surer = (converged, converged and search.is_certified) > self._standing
        return len(order) >= self.saved and (is_surer or bool(np.any(order >= self._known)))


def not_leading(path: Path) -> InputError:
    """Return the error for a file whose pairs are not the leading ones."""
    return InputError(
        f"{path} cannot be resumed: its pairs are not the leading ones, but were chosen by an "
        "option such as -eps_target. Choose another file."
    )


def require_resumable(stored: StoredSpectrum, tolerance: float, prefix: str = "") -> None:
    """Raise InputError unless the stored pairs are leading ones, and accurate enough."""
    if not stored.attributes.get("leading", True):
        raise not_leading(stored.path)
    before = stored.attributes["eps_tol"]
    if tolerance < before and len(stored.eigenvalues):
        option = f"-{prefix}eps_tol {before:g}"
        raise InputError(
            f"{stored.path} cannot be resumed: its pairs have {option}, and this run asks for "
            f"{tolerance:g}. Give {option}, or choose another file."
        )
