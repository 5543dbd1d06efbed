"""Block Lanczos with full reorthogonalisation, thick restart and locking."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg.blocks import Block, python_context
from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.memory import discard_contents, memory_per_rank, return_freed_memory
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.projected import Axes, solve_projected
from hesspetsc._engine.spectra.search import Search
from hesspetsc._engine.spectra.spectrum import ROUNDING

# Normalising a block magnifies rounding errors; past this loss of size it is projected again.
_TOLERABLE_LOSS = 0.03
# A new vector whose overlap with the basis is under this needs no pass over the basis.
_TOLERABLE_OVERLAP = 1e-12
_SKETCH_VECTORS = 4
_FIRST_SHARE = 8
_ROTATION_ROWS = 2048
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
        # The basis follows the search's vectors, so pairs lock where they are. Unlike a BV's, its
        # columns take memory only as they are filled.
        self.basis = search.room_for(wanted + self.capacity + self.width)
        # T's rows up to its diagonal blocks. They are a band, but for those after a restart.
        self.projection = scipy.sparse.lil_matrix((0, 0))
        self.size = self.coupled_from = 0
        self.has_grown = self._took_a_pass = False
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
            self.basis = self.search.room_for(len(self.basis) + added, self.size + self.width)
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
            parts = self.pencil.project_out(block, self.basis[coupled])
            self.width = min(self.width, self.pencil.size - len(self.search.values) - self.size)
            self._sketch += self._random_sums(self.basis[newest])
            following = self.basis[self.size : self.size + self.width]
            is_orthogonal = self._normalise_if_orthogonal(block, following)
            if self._took_a_pass and not is_orthogonal:
                # One step's rounding errors lie along the largest pairs, which come first.
                first = self.search.vectors if len(self.search.values) else self.basis
                count = (len(self.search.values) + self.size) // _FIRST_SHARE
                self.pencil.project_out(block, first[:count])
                is_orthogonal = self._normalise_if_orthogonal(block, following)
            self._took_a_pass = not is_orthogonal
            if not is_orthogonal:
                following[...], corrections = self._orthonormalise(block)
                parts += corrections[coupled]
                self.coupling = self.pencil.inner(following, block)
            self.projection.resize(self.size, self.size)
            self.projection[newest, coupled] = parts.T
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

    def ritz_pairs(self) -> tuple[np.ndarray, Axes, int]:
        """Return the Ritz values by falling magnitude, their coordinates, and nconv."""
        coupling = np.pad(self.coupling.T, ((self.coupled_from, 0), (0, 0)))
        with logged("HessRitz"):
            lower = scipy.sparse.tril(self.projection, format="csr")
            values, errors, axes = solve_projected(self.pencil.comm, lower, coupling)
        self._ritz_errors = errors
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

    def restart(self, values: np.ndarray, axes: Axes, locked: int, kept: int) -> None:
        """Lock the first Ritz pairs into the search, and keep the next ones as the new basis."""
        end = locked + kept
        with logged("HessRitz"):
            return_freed_memory(self.basis.shape[1])  # A job's memory peaks here.
            _rotate(self.pencil.comm, axes(end), self.basis[: self.size])
        self.basis[end : end + self.width] = self.basis[self.size : self.size + self.width]
        if locked:  # The pairs that remain may need a shorter basis.
            discard_contents(self.basis[end + self.width :])
        self.search.add(values[:locked], self.basis[:locked])
        self.basis = self.basis[locked:]
        self.projection = scipy.sparse.lil_matrix((kept, kept))
        self.projection[range(kept), range(kept)] = values[locked:end]
        self.size, self.coupled_from = kept, 0
        if kept:
            self._sketch = self._random_sums(self.search.vectors)
            self._sketch += self._random_sums(self.basis[:kept])


def _rotate(comm: MPI.Comm, axes: Block, basis: Block) -> None:
    """Overwrite the first vectors by `axes @ basis`. The ranks share the columns of `axes`."""

    def gathered(start: int) -> tuple[int, np.ndarray]:
        part = np.hstack(comm.allgather(axes[start : start + _ROTATION_VECTORS]))
        # Pairs that converged early have no part in the later vectors.
        used = np.flatnonzero((np.abs(part) > _NEGLIGIBLE).any(axis=0)).max(initial=0) + 1
        return start, part[:, :used].copy()

    # A rank holds all of `axes` only if that is smaller than its own rows of the result.
    pieces = basis.shape[1] // max(len(basis), _ROTATION_ROWS) + 1
    parts = map(gathered, range(0, len(axes), _ROTATION_VECTORS))
    held = parts if pieces == 1 else list(parts)
    for rows in np.array_split(basis, pieces, axis=1):
        rotated = np.empty((len(axes), rows.shape[1]))
        for start, part in held:
            np.matmul(part, rows[: part.shape[1]], out=rotated[start : start + len(part)])
        rows[: len(axes)] = rotated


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
        # A test costs as much as several size^2 / rows products, so it is better late than twice.
        late = min(1 / 64 + lanczos.size / (3 * search.pencil.size), 1 / 16)
        ahead = int(rate * (wanted - converged) + late * lanczos.size)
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
        del axes  # It holds two dense matrices of the basis's size.
        next_test = lanczos.size + (min(ahead, lanczos.size // 4) if search.threshold else ahead)


def _print(search: Search, text: str) -> None:
    PETSc.Sys.Print(text, comm=search.pencil.mat.getComm())
