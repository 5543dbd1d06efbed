"""The state that the eigensolvers share: the goal, the limits, and the pairs found so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block, basis_block, new_basis, summed
from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import kept
from hesspetsc._engine.runtime.memory import return_freed_memory
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.orthogonality import departures_from_identity
from hesspetsc._engine.spectra.pencil import Pencil
from hesspetsc._engine.spectra.residuals import relative_residuals
from hesspetsc._engine.spectra.spectrum import ROUNDING, Record, Spectrum
from hesspetsc._engine.spectra.spectrum_files import layout_of
from hesspetsc._engine.storage.saving import SaveClock

DEFAULT_TOLERANCE = 1e-8
# Pairs kept beyond those wanted: they widen the gap, which shortens the multiplicity check.
EXTRA_PAIRS = 32
# How many random sums `are_eigenpairs` tests, and the factor that it allows on their errors.
_RANDOM_SUMS, _SLACK = 2, 10.0


@dataclass(frozen=True)
class Watcher:
    """The callbacks that monitor a search.

    `progress(converged, products)` is called after each product. `stop` ends the search by
    returning true on any rank.
    """

    progress: Callable[[int, int], object] = lambda converged, products: None
    stop: Callable[[], object] = lambda: False


class Saver(Protocol):
    clock: SaveClock
    saved: int

    def save(self, search: Search) -> None:
        """Save the pairs. Collective; called as pairs converge, once due on any rank."""


class Search:
    """An eigensolve's goal and its converged pairs. Methods that touch vectors are collective."""

    def __init__(
        self, pencil: Pencil, wanted: int, threshold: float | None, watcher: Watcher
    ) -> None:
        self.pencil, self.wanted, self.watcher = pencil, wanted, watcher
        self.threshold = threshold or 0.0
        self.options = PETSc.Options(pencil.options_prefix or None)
        self.tolerance = self.options.getReal("eps_tol", DEFAULT_TOLERANCE)
        self.saver: Saver | None = None
        self.wants_leading = True  # SLEPc's options can ask for other pairs.
        self.is_certified = False
        self.products = 0
        self.converging = 0  # Pairs that a solver knows to have converged, but has not added.
        self.stop_requested = self.save_requested = False
        # For a time, products leave out the first pairs, and round as a matrix of size `noise`.
        self.deflated, self.noise = 0, 0.0
        self.values = np.empty(0)
        self._residuals = np.empty(0)
        return_freed_memory(len(pencil.rows))
        self._vectors = np.empty((wanted + EXTRA_PAIRS, len(pencil.rows)))

    @property
    def vectors(self) -> Block:
        return self._vectors[: len(self.values)]

    @property
    def largest(self) -> float:
        """The largest magnitude among the eigenvalues found, which sets the rounding errors."""
        return float(np.abs(self.values[self.deflated :]).max(initial=self.noise))

    @property
    def missing(self) -> int:
        """The number of pairs that are still needed."""
        if (np.abs(self.values) < self.threshold).any():
            return 0
        return max(self.wanted - len(self.values), 0)

    def multiply(self, block: Block, without: Block | None = None) -> Block:
        """Return A x, deflated of the vectors `without`, and count the products."""
        without = self.vectors[: self.deflated] if without is None else without
        product = self.pencil.multiply_deflated(block, without)
        self.note_progress(len(block))
        return product

    def note_progress(self, products: int) -> None:
        """Report progress, and agree among the ranks on whether to stop or to save."""
        self.products += products
        self.watcher.progress(min(len(self.values) + self.converging, self.wanted), self.products)
        save_is_due = self.saver is not None and self.saver.clock.is_due()
        requests = np.array([bool(self.watcher.stop()), save_is_due], dtype=float)
        self.stop_requested, self.save_requested = summed(self.pencil.comm, requests) > 0

    def room_for(self, count: int, filled: int = 0) -> Block:
        """Return where the next vectors will lie. `add` need not copy those written there.

        The first `filled` of them keep their contents.
        """
        end = len(self.values) + count
        if end > len(self._vectors):
            earlier = self._vectors[: len(self.values) + filled]
            self._vectors = np.empty((end + EXTRA_PAIRS, earlier.shape[1]))
            self._vectors[: len(earlier)] = earlier
        return self._vectors[len(self.values) : end]

    def add(self, values: np.ndarray, vectors: Block, residuals: np.ndarray | None = None) -> None:
        """Append converged pairs, and save them if a save is due."""
        self.room_for(len(values))[...] = vectors
        self.values = np.append(self.values, values)
        unknown = np.full(len(values), np.nan)
        self._residuals = np.append(self._residuals, unknown if residuals is None else residuals)
        self.converging = 0
        if self.saver and self.save_requested and len(values) and self.missing:
            self.saver.save(self)

    def forget(self, after: int = 0) -> None:
        """Discard the pairs, but for the first `after`."""
        self.values, self._residuals = self.values[:after], self._residuals[:after]

    def leading(self) -> np.ndarray:
        """Return the indices of the pairs that belong in the result, by falling magnitude."""
        order = np.argsort(-np.abs(self.values), kind="stable")[: self.wanted]
        return order[np.abs(self.values[order]) >= self.threshold]

    def residuals(self) -> np.ndarray:
        """Return the leading pairs' residuals from fresh products, each computed only once."""
        order = self.leading()
        unknown = order[np.isnan(self._residuals[order])]
        with logged("Residuals"):
            self._residuals[unknown] = relative_residuals(
                self.pencil, self.values, self.vectors, unknown
            )
        return self._residuals[order]

    def orthogonality_residuals(self) -> np.ndarray:
        with logged("Residuals"):
            return departures_from_identity(self.pencil.inner, self.vectors, self.leading())

    def signs(self) -> np.ndarray:
        """Return the sign for each eigenvector that aligns it with a fixed random vector.

        The sign of the largest entry would be ambiguous on a symmetric domain.
        """
        reference = gaussian_noise(self.pencil.rows, [0])[0]
        return np.where(summed(self.pencil.comm, self.vectors @ reference) < 0, -1.0, 1.0)

    def attributes(self, converged: bool) -> dict[str, Any]:
        """Return what a file records of the search."""
        return {
            "converged": converged,
            "modes": self.wanted,
            "min_eigenvalue": self.threshold or None,
            "leading": self.wants_leading,
            "certified": converged and self.is_certified,
            "eps_tol": self.tolerance,
            "hvp_count": self.products,
        }

    def spectrum(self, converged: bool = True) -> Spectrum:
        """Return a copy of the leading pairs, with their signs fixed."""
        order = self.leading()
        if not len(order):
            return Spectrum(np.empty(0), None, self.products)
        signs, basis = self.signs(), new_basis(self.pencil.template, len(order))
        for column, place in zip(basis_block(basis), order, strict=True):
            np.multiply(self.vectors[place], signs[place], out=column)
        mat, mass = self.pencil.mat, self.pencil.B and kept("B", self.pencil.B, PETSc.Mat)
        record = Record(layout_of(mat), self._residuals[order], mass, self.attributes(converged))
        return Spectrum(self.values[order], basis, self.products, record)

    def out_of_iterations(self) -> NotConverged:
        """Return the error for having reached -eps_max_it."""
        prefix = self.pencil.options_prefix
        return NotConverged(
            f"the iteration limit was reached. Raise -{prefix}eps_max_it or -{prefix}eps_ncv"
        )

    def raise_if_stopped(self) -> None:
        if self.stop_requested:
            raise NotConverged("the run was told to stop")


@logged("HessCheck")
def are_eigenpairs(search: Search, residuals: np.ndarray | float = 0.0, floor: float = 0.0) -> bool:
    """Return whether two products confirm the pairs as orthonormal eigenpairs. Collective.

    Random sums of the pairs are tested, each pair weighted by the error that it may have: the
    tolerance, or the relative residual that was measured when it was found, and `floor` on top.
    """
    pencil, first = search.pencil, search.deflated
    values, vectors = search.values[first:], search.vectors[first:]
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
