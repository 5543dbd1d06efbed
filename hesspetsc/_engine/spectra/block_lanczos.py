"""Block Lanczos with full reorthogonalisation, thick restart and locking."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg.blocks import Block, python_context
from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.memory import discard_contents, memory_per_rank, return_freed_memory
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.search import Search
from hesspetsc._engine.spectra.spectrum import ROUNDING

# Returns the coordinates in the basis of a given number of leading Ritz vectors. Collective.
RitzCoordinates = Callable[[int], np.ndarray]

# Normalising a block magnifies rounding errors; past this loss of size it is projected again.
_TOLERABLE_LOSS = 0.03
# A new vector whose overlap with the basis is under this needs no pass over the basis.
_TOLERABLE_OVERLAP = 1e-12
_SKETCH_VECTORS = 4
_ROTATION_ROWS = 4096
_ROTATION_VECTORS = 128
_NEGLIGIBLE = _TOLERABLE_OVERLAP / 10
_DEFAULT_RESTARTS = 1000
_BASIS_BYTES = 2**30
# After this many restarts in a row with no new pair, the basis is doubled, up to so many columns.
_STALLED_RESTARTS = 4
_MOST_GROWN_COLUMNS = 2048


def lanczos_width(wanted: int, groups: int = 1) -> int:
    """Return the default block size. Wider is cheaper to orthogonalise, and converges later."""
    return max(8 if wanted < 64 else 16 if wanted < 1000 else 32, LANES * groups)


def basis_size(wanted: int, width: int, local_rows: int) -> int:
    """Return the default ncv: enough to avoid restarts, while that takes under 1 GB a rank."""
    unrestarted = min(3 * wanted + 8 * width, _BASIS_BYTES // (8 * max(local_rows, 1)))
    return max(unrestarted, 3 * wanted // 2 + 4 * width)


class _DenseEigenproblem:
    """The eigenvalues of a symmetric matrix, by tridiagonalising its lower triangle.

    They take half the time of a full decomposition. Eigenvectors are formed only where needed.
    """

    def solve(self, matrix: np.ndarray, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues by falling magnitude, and |coupling^T y| for their vectors y."""
        reflectors, diagonal, beside, self._scales, _ = lapack.dsytrd(
            matrix, lower=1, lwork=32 * len(matrix)
        )
        self._reflectors = np.asfortranarray(reflectors[1:, :-1])
        values, self._axes = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        self._order = np.argsort(-np.abs(values), kind="stable")
        parts = self._axes.T @ self._reflect(coupling.copy(), "T")
        return values[self._order], np.linalg.norm(parts, axis=1)[self._order]

    def _reflect(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        """Apply the Householder reflectors ("N") or their transpose ("T") in place."""
        if len(columns) > 1 and columns.size:
            work = 64 * columns.shape[1] + 65 * 64
            columns[1:] = lapack.dormqr(
                "L", transpose, self._reflectors, self._scales, columns[1:], work
            )[0]
        return columns

    def vectors(self, count: int) -> np.ndarray:
        """Return the first eigenvectors of the last `solve`, as columns."""
        return self._reflect(self._axes[:, self._order[:count]], "N")


def _normaliser(gram: np.ndarray, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix that orthonormalises a block, and the share of each square that was left.

    `gram` is the block's Gram matrix, and `removed` the squared norms that a projection took away.
    """
    if gram.diagonal().min() < 0:
        raise InputError("B is not positive definite.")
    lengths = np.sqrt(gram.diagonal() + removed)
    lengths[lengths == 0] = 1.0
    squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return (axes / np.sqrt(np.maximum(squares, 1e-15)) / lengths[:, np.newaxis]).T, squares


class _Lanczos:
    """Keeps B^-1 A V = V T + (next block) coupling, V being the first `size` basis vectors."""

    def __init__(self, search: Search, wanted: int) -> None:
        self.search, self.pencil = search, search.pencil
        groups = getattr(python_context(self.pencil.mat), "group_count", 1)
        width = search.options.getInt("eps_block_size", lanczos_width(wanted, groups))
        if width < 1:
            raise InputError(f"-eps_block_size must be at least 1, not {width}.")
        mean_rows = self.pencil.size // self.pencil.comm.size
        columns = search.options.getInt("eps_ncv", basis_size(wanted, width, mean_rows))
        remaining = self.pencil.size - len(search.values)
        self.capacity = min(max(columns, 3), remaining)
        if self.capacity < remaining:
            width = min(width, max((self.capacity - wanted) // 2, self.capacity // 8, 1))
        self.width = min(width, remaining)
        # Not a BV, which zeroes every column at once: these take memory only as they are filled.
        self.basis = np.empty((self.capacity + self.width, len(self.pencil.rows)))
        self.projection = np.zeros((self.capacity, self.capacity))
        self.size = self.coupled_from = 0
        self.has_grown = False
        self.coupling = np.empty((self.width, 0))
        self.basis[: self.width] = self._orthonormalise(self.pencil.random(self.width))[0]
        self._generator = np.random.default_rng(0)
        self._sketch = self._random_sums(search.vectors)

    def _random_sums(self, vectors: Block) -> Block:
        """Return a random sketch of the vectors, which estimates overlaps with them all."""
        return self._generator.standard_normal((_SKETCH_VECTORS, len(vectors))) @ vectors

    @property
    def is_full(self) -> bool:
        return self.width == 0 or self.size + self.width > self.capacity

    def grow(self) -> None:
        """Double the basis, as far as memory allows, unless the user has set its size.

        A restart inside a tight cluster discards the directions that tell its members apart, so
        pairs there converge only once the basis can keep most of the cluster.
        """
        if self.search.options.hasName("eps_ncv"):
            return
        pencil = self.pencil
        memory = min(_BASIS_BYTES, memory_per_rank(pencil.comm) / 8)
        most = min(int(memory * pencil.comm.size / (8 * pencil.size)), _MOST_GROWN_COLUMNS)
        added = min(2 * self.capacity, most, pencil.size - len(self.search.values)) - self.capacity
        if added > 0:
            self.basis = np.pad(self.basis, ((0, added), (0, 0)))
            self.projection = np.pad(self.projection, (0, added))
            self.capacity, self.has_grown = self.capacity + added, True

    def step(self) -> None:
        """Take one Lanczos step: add the next block to the basis, and compute the one after."""
        newest = slice(self.size, self.size + self.width)
        block = self.pencil.solve_b(self.search.multiply(self.basis[newest]))
        block = np.require(block, requirements=("C", "W"))
        self.size = newest.stop
        with logged("HessOrthog"):
            # In exact arithmetic only these vectors overlap the block. Taking them out leaves so
            # little along the others that a pass over the whole basis is needed every other step.
            coupled = slice(self.coupled_from, self.size)
            self.projection[:, newest] = 0.0
            self.projection[coupled, newest] = self.pencil.project_out(block, self.basis[coupled])
            self.width = min(self.width, self.pencil.size - len(self.search.values) - self.size)
            self._sketch += self._random_sums(self.basis[newest])
            following = self.basis[self.size : self.size + self.width]
            if not self._normalise_if_orthogonal(block, following):
                following[...], parts = self._orthonormalise(block)
                self.projection[: self.size, newest] += parts
                self.coupling = self.pencil.inner(following, block)
            self.coupled_from = newest.start

    def _normalise_if_orthogonal(self, block: Block, following: Block) -> bool:
        """Orthonormalise into `following`, unless the block needs reorthogonalising; say which."""
        gram, overlaps = self.pencil.inner(block, block), self.pencil.inner(block, self._sketch)

        def safe_mixing() -> np.ndarray | None:
            squares, axes = np.linalg.eigh(gram)
            if self.width < len(block) or not squares[0] > _TOLERABLE_LOSS**2 * squares[-1]:
                return None
            mixing = (axes / np.sqrt(squares)).T
            return mixing if np.abs(mixing @ overlaps).max() < _TOLERABLE_OVERLAP else None

        if (mixing := on_root(self.pencil.comm, safe_mixing)) is None:
            return False
        np.matmul(mixing, block, out=following)
        self.coupling = mixing @ gram
        return True

    def _project(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Orthogonalise in place. Return the basis coefficients, and the squared norms removed."""
        locked = self.pencil.project_out(block, self.search.vectors)
        parts = self.pencil.project_out(block, self.basis[: self.size])
        return parts, (locked**2).sum(axis=0) + (parts**2).sum(axis=0)

    def _orthonormalise(self, block: Block) -> tuple[Block, np.ndarray]:
        """Return `width` orthonormal vectors that span the block, and its basis coefficients.

        The block is orthogonalised in place. Random vectors make up for any loss of rank.
        """
        parts, removed = self._project(block)
        if self.width < len(block):  # The space is nearly exhausted: any vectors span the rest.
            block = self.pencil.random(self.width)
            if self.width == 0:
                return block, parts
            _, removed = self._project(block)
        for attempt in range(12):
            gram = self.pencil.inner(block, block)
            mixing, squares = on_root(self.pencil.comm, partial(_normaliser, gram, removed))
            block = mixing @ block
            if squares[0] > _TOLERABLE_LOSS**2:
                return block, parts
            lost = squares < 1e-15
            if attempt >= 2 and lost.any():  # Two passes left nothing: the block has lost rank.
                block[lost] = self.pencil.random(int(lost.sum()))
            _, removed = self._project(block)
        raise NotConverged("the basis could not be kept orthogonal. Check the conditioning of B")

    def ritz_pairs(self) -> tuple[np.ndarray, RitzCoordinates, int]:
        """Return the Ritz values by falling magnitude, their coordinates, and nconv."""
        comm, problem = self.pencil.comm, _DenseEigenproblem()
        coupling = np.pad(self.coupling.T, ((self.coupled_from, 0), (0, 0)))
        with logged("HessRitz"):
            projection = self.projection[: self.size, : self.size].T
            values, errors = on_root(comm, lambda: problem.solve(projection, coupling))
        self._ritz_errors = errors

        def axes(count: int) -> np.ndarray:
            return on_root(comm, lambda: problem.vectors(count).T)

        sizes = np.abs(values)
        zero = ROUNDING * max(self.search.largest, sizes[0])
        limits = np.where(
            sizes <= zero, zero, np.maximum(self.search.tolerance * sizes, zero / 100)
        )
        return values, axes, int(np.argmin(np.append(errors <= limits, False)))

    def other_end_may_lead(self, values: np.ndarray, locked: int) -> bool:
        """Return whether an eigenvalue of the other sign may exceed the search's last in size.

        A Ritz value approaches a crowded end of the spectrum slowly, and from within.
        """
        found = self.search.values
        last = found[np.argmin(np.abs(found))]
        others, errors = -np.sign(last) * values[locked:], self._ritz_errors[locked:]
        if not len(others):
            return len(found) < self.pencil.size
        return bool(others.max() + errors[others.argmax()] > abs(last))

    def restart(self, values: np.ndarray, axes: RitzCoordinates, locked: int, kept: int) -> None:
        """Lock the first Ritz pairs into the search, and keep the next ones as the new basis."""
        with logged("HessRitz"):
            return_freed_memory(self.basis.shape[1])  # A job's memory peaks here.
            following = self.basis[self.size : self.size + self.width].copy()
            rotation, found = axes(locked + kept), self.search.room_for(locked)
            _rotate(rotation[:locked], self.basis, found)
            for start in range(0, self.basis.shape[1] if kept else 0, _ROTATION_ROWS):
                rows = self.basis[: self.size, start : start + _ROTATION_ROWS]
                rows[:kept] = rotation[locked:] @ rows
        if locked:  # The locked pairs take memory, and those that remain may need a shorter basis.
            discard_contents(self.basis[kept:])
        self.search.add(values[:locked], found)
        self.basis[kept : kept + self.width] = following
        self.projection[:kept, :kept] = np.diag(values[locked : locked + kept])
        self.size, self.coupled_from = kept, 0
        if kept:
            self._sketch = self._random_sums(self.search.vectors) + self._random_sums(
                self.basis[:kept]
            )


def _rotate(rotation: np.ndarray, basis: Block, out: Block) -> None:
    """Write `rotation @ basis`. Pairs that converged early have no part in the later vectors."""
    for start in range(0, len(rotation), _ROTATION_VECTORS):
        part = rotation[start : start + _ROTATION_VECTORS]
        used = np.flatnonzero((np.abs(part) > _NEGLIGIBLE).any(axis=0)).max(initial=0) + 1
        np.matmul(part[:, :used], basis[:used], out=out[start : start + len(part)])


def block_lanczos(search: Search, wanted: int) -> int:
    """Add the `wanted` largest pairs that remain. Collective.

    Returns the block size, which is how many copies of an eigenvalue it finds, or zero if a larger
    pair may have been missed at the other end of the spectrum.
    """
    lanczos = _Lanczos(search, wanted)
    width = lanczos.width
    if search.options.hasName("eps_view"):
        _print(
            search,
            f"EPS Object: block Lanczos with thick restart\n  block size: {width}\n"
            f"  number of eigenvalues (nev): {wanted}\n  number of column vectors (ncv): "
            f"{lanczos.capacity}\n  tolerance: {search.tolerance:g}",
        )
    values, locked = _iterate(search, lanczos, wanted)
    return 0 if lanczos.other_end_may_lead(values, locked) else width


def _iterate(search: Search, lanczos: _Lanczos, wanted: int) -> tuple[np.ndarray, int]:
    """Step and restart until `wanted` pairs have converged, or raise NotConverged.

    Returns the last Ritz values, and how many of them were added to the search.
    """
    limit = search.options.getInt("eps_max_it", _DEFAULT_RESTARTS)
    iteration, stalled = 1, 0
    # The projected problem costs m^3, so it is solved only where convergence is plausible.
    next_test = 4 * lanczos.width if search.threshold else 3 * wanted // 2 + 6 * lanczos.width
    last_test = 0
    earlier = first = search.products, len(search.values)
    while True:
        lanczos.step()
        saving = search.save_requested and lanczos.size >= 1.1 * last_test
        if not (lanczos.size >= next_test or lanczos.is_full or search.stop_requested or saving):
            continue
        values, axes, converged = lanczos.ritz_pairs()
        last_test = lanczos.size
        search.converging = converged = min(converged, wanted)
        if search.options.hasName("eps_monitor"):
            _print(
                search,
                f"{iteration:3d} EPS nconv={len(search.values) + converged} "
                f"after {search.products} products",
            )
        if converged == wanted or (np.abs(values[:converged]) < search.threshold).any():
            lanczos.restart(values, axes, converged, kept=0)
            return values, converged
        out_of_iterations = lanczos.is_full and iteration >= limit
        if search.stop_requested or out_of_iterations:
            lanczos.restart(values, axes, converged, kept=0)
            search.raise_if_stopped()
            raise search.out_of_iterations()
        # Products per pair since the last test. The first pairs take more than the later ones.
        found = len(search.values) + converged
        rate = (search.products - earlier[0]) / max(found - earlier[1], wanted / 4)
        rate, earlier = (
            max(rate * (0.9 if earlier != first else 0.6), 1.25),
            (search.products, found),
        )
        ahead = int(rate * (wanted - converged)) + lanczos.size // 32
        if lanczos.is_full or (saving and converged):
            iteration += lanczos.is_full
            wanted -= converged
            stalled = 0 if converged else stalled + 1
            if stalled and stalled % _STALLED_RESTARTS == 0:
                lanczos.grow()
            kept = min((wanted + lanczos.capacity) // 2, lanczos.capacity - lanczos.width)
            if not lanczos.has_grown:
                kept = min(kept, 2 * wanted + 4 * lanczos.width)
            lanczos.restart(values, axes, converged, min(kept, lanczos.size - converged))
            last_test = lanczos.size
        next_test = lanczos.size + (min(ahead, lanczos.size // 4) if search.threshold else ahead)


def _print(search: Search, text: str) -> None:
    PETSc.Sys.Print(text, comm=search.pencil.mat.getComm())
