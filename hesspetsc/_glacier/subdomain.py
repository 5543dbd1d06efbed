"""One rank's subdomain of a grid, and reductions over the whole grid that no rank holds."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError

Window = tuple[slice, slice]
# The halo's width in cells. The force at a calving front reaches two cells, and so do the second
# derivatives of a user's functional. No subdomain is narrower, so a halo spans only neighbours.
MARGIN = 2


class RankFailed(Exception):
    """Carries a rank's error to the others, in place of its contribution to a `gather`."""


@dataclass(frozen=True, eq=False)
class Subdomain(Decomposition):
    """One rank's part of a grid. Its arrays cover the `window`: the `owned` cells and a halo.

    `x` and `y` are the whole grid's axes. If it is `periodic` in x, the window spans whole rows.
    """

    x: np.ndarray
    y: np.ndarray
    periodic: bool = False

    @functools.cached_property
    def window(self) -> Window:
        """The cells of the whole grid that this rank's arrays cover."""
        whole = slice(0, len(self.y)), slice(0, len(self.x))
        rows, columns = (slice(each.start - MARGIN, each.stop + MARGIN) for each in self.owned)
        return _overlap((rows, whole[1] if self.periodic else columns), whole)

    @property
    def cells(self) -> int:
        """The whole grid's number of cells."""
        return len(self.y) * len(self.x)

    @property
    def inner(self) -> Window:
        """The slices that select the owned cells from an array on the window."""
        return within(self.owned, self.window)

    def numbers(self) -> np.ndarray:
        """Return the global, row-major index of each cell of the window."""
        rows, columns = (np.arange(side.start, side.stop) for side in self.window)
        return rows[:, np.newaxis] * len(self.x) + columns

    def rim(self) -> np.ndarray:
        """Return four masks on the window: the whole grid's first and last row, then column."""
        rows, columns = np.divmod(self.numbers(), len(self.x))
        return np.array(
            [rows == 0, rows == len(self.y) - 1, columns == 0, columns == len(self.x) - 1]
        )

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value, or raise if a rank has failed.

        All the checks of a case communicate through this call, so that one rank's error stops all.
        """
        values = super().gather(value)
        for each in values:
            if isinstance(each, RankFailed):
                raise each
        return values

    def total(self, values: np.ndarray) -> Any:
        """Return the sum over the whole grid."""
        return sum(self.gather(values[self.inner].sum(axis=(0, 1))))

    def count(self, cells: np.ndarray) -> int:
        """Return the number of non-zero cells in the whole grid."""
        return sum(self.gather(int(np.count_nonzero(cells[self.inner]))))

    def span(self, values: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest finite value, or (inf, -inf) if there is none."""
        own = values[self.inner][np.isfinite(values[self.inner])]
        ends = np.array(self.gather((own.min(initial=np.inf), own.max(initial=-np.inf))))
        return ends[:, 0].min(), ends[:, 1].max()

    def median(self, values: np.ndarray) -> float:
        """Return the median of the finite values, of which there must be some."""
        whole = self.collect(values)
        return self.gather(whole is not None and float(np.median(whole[np.isfinite(whole)])))[0]

    def first(self, cells: np.ndarray) -> tuple[int, ...]:
        """Return the row and column, in the whole grid, of the first cell that is true."""
        return self.first_marked(cells[self.inner])

    def collect(self, values: np.ndarray, everywhere: bool = False) -> Any:
        """Assemble the whole map on rank 0 (the others get None), or on every rank."""
        return values if self.comm is None else self.assembled(values[self.inner], everywhere)

    def received(self, source: Subdomain, values: np.ndarray) -> np.ndarray:
        """Redistribute an array from `source` onto this window. Collective on `source`."""
        if source.comm is None:
            return values[self.window]
        shared = (_overlap(source.owned, each) for each in source.comm.allgather(self.window))
        sent = [(each, values[within(each, source.window)]) for each in shared]
        result = np.empty(self.numbers().shape + values.shape[2:])
        for cells, part in source.comm.alltoall(sent):
            result[within(cells, self.window)] = part
        return result

    def regions(self, cells: np.ndarray) -> tuple[np.ndarray, int]:
        """Number the face-connected regions of `cells` from 1, and count them. Rank 0 does it."""
        if self.count(cells) == self.cells:
            return cells.astype(int), 1
        from scipy import ndimage  # Slow to import, and the built-in Twisty Stream does without it.

        windows, whole, parts = self.gather(self.window), self.collect(cells), []
        if whole is not None:
            numbers, count = ndimage.label(whole)
            parts = [(numbers[window], count) for window in windows]
        return parts[0] if self.comm is None else self.comm.scatter(parts)

    def joined_counts(self, cells: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Count the `marked` cells in each cell's face-connected region of `cells`."""
        numbers, count = self.regions(cells)
        own = np.bincount(numbers[self.inner][(cells & marked)[self.inner]], minlength=count + 1)
        return (own if self.comm is None else self.comm.allreduce(own))[numbers]


def within(part: Window, whole: Window) -> Window:
    """Return the slices that select `part` from an array that covers `whole`."""
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) if a.stop > a.start else slice(0, 0)
        for a, b in zip(part, whole, strict=True)
    )
    return rows, columns


def _overlap(one: Window, other: Window) -> Window:
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return rows, columns


def _splits(shape: tuple[int, ...], ranks: int) -> list[tuple[int, int]]:
    """List the process grids, as ranks along (x, y), whose subdomains are wide enough."""
    return [
        (across, ranks // across)
        for across in range(1, ranks + 1)
        if ranks % across == 0
        and (ranks == 1 or min(shape[1] // across, shape[0] // (ranks // across)) >= MARGIN)
    ]


def even_widths(shape: tuple[int, ...], ranks: int) -> tuple[np.ndarray, ...]:
    """Return the subdomains' widths along y and along x, for the shortest boundaries."""
    rows, columns = shape
    if not (fitting := _splits(shape, ranks)):
        raise InputError(
            f"A grid of {columns} by {rows} cells cannot be shared among {ranks} ranks. Use "
            "fewer ranks or more cells."
        )
    split = min(fitting, key=lambda split: split[0] * rows + split[1] * columns)
    return tuple(
        cells // parts + (np.arange(parts) < cells % parts)
        for cells, parts in zip(shape, split[::-1], strict=True)
    )


def subdomain_for(
    x: np.ndarray, y: np.ndarray, comm: Any = None, periodic: bool = False
) -> Subdomain:
    """Return this rank's subdomain, or the whole grid if that is too small to divide."""
    shape = len(y), len(x)
    if comm is None or comm.size == 1 or not _splits(shape, comm.size):
        return Subdomain(even_widths(shape, 1), None, x, y)
    return Subdomain(even_widths(shape, comm.size), comm, x, y, periodic)
