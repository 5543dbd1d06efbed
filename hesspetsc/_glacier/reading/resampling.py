"""Choosing a case's grid, and resampling a field onto it in strips of bounded memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._glacier.case import Case, subdomain_of


@dataclass(frozen=True)
class Axis:
    """Evenly spaced, ascending cell centres, in m."""

    first: float
    step: float
    count: int

    @property
    def values(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.count)

    @property
    def edges(self) -> tuple[float, float]:
        """The outer faces of the first and the last cell."""
        return self.first - self.step / 2, self.first + self.step * (self.count - 0.5)


Grid = tuple[Axis, Axis]  # (y, x)
# Reads the given rows and columns of a field's own grid, with NaN for gaps.
Reader = Callable[[slice, slice], np.ndarray]

STRIP_CELLS = 2**22
# The least share of a new cell that counts as any of it.
ANY = 1e-6
# Centres closer than this fraction of a cell are the same: single-precision axes are rounded.
_SAME_PLACE = 2e-3


def whole_grid(case: Case) -> Grid:
    """Return the grid of the whole case, of which this rank may hold a window."""
    subdomain, (dx, dy) = subdomain_of(case), case.spacing
    return Axis(subdomain.y[0], dy, len(subdomain.y)), Axis(subdomain.x[0], dx, len(subdomain.x))


def window_grid(case: Case) -> Grid:
    """Return the grid of the case's arrays on this rank."""
    return part_of(whole_grid(case), *subdomain_of(case).window)


def cell_area(grid: Grid) -> float:
    return grid[0].step * grid[1].step


def target_grid(source: Grid, bounds: Sequence[float] | None, spacing: float | None) -> Grid:
    """Return the source's cells with centres within the bounds, or new cells that tile them."""
    ends = np.array((0, 1, 0, 1) if bounds is None else bounds)
    if not (len(ends) == 4 and np.isfinite(ends).all() and (ends[::2] < ends[1::2]).all()):
        raise InputError("--bounds must be finite, in the order XMIN XMAX YMIN YMAX, in m.")
    y, x = source
    limits = (y.edges, x.edges) if bounds is None else (bounds[2:], bounds[:2])
    rows, columns = (_target_axis(a, spacing, *at) for a, at in zip(source, limits, strict=True))
    if min(rows.count, columns.count) < 3:
        raise InputError(
            f"--bounds and --spacing leave {max(columns.count, 0)} by {max(rows.count, 0)} cells, "
            f"and 3 by 3 is the least. Both are in m; the file covers x from {x.edges[0]:.7g} to "
            f"{x.edges[1]:.7g}, and y from {y.edges[0]:.7g} to {y.edges[1]:.7g}."
        )
    return rows, columns


def _target_axis(axis: Axis, spacing: float | None, low: float, high: float) -> Axis:
    low, high = max(low, axis.edges[0]), min(high, axis.edges[1])
    if spacing is None or math.isclose(spacing, axis.step, rel_tol=1e-5):
        start = math.ceil((low - axis.first) / axis.step - _SAME_PLACE)
        stop = math.floor((high - axis.first) / axis.step + _SAME_PLACE) + 1
        return Axis(axis.first + start * axis.step, axis.step, stop - start)
    return Axis(low + spacing / 2, spacing, math.floor((high - low) / spacing + _SAME_PLACE))


def _matching_cells(source: Axis, target: Axis) -> slice | None:
    """Return the source's cells that coincide with the target's, or None if they do not."""
    places = (target.values[[0, -1]] - source.first) / source.step
    start, last = round(places[0]), round(places[0]) + target.count - 1
    same = np.abs(places - [start, last]).max() < _SAME_PLACE
    return slice(start, last + 1) if same and start >= 0 and last < source.count else None


def same_cells(one: Grid, other: Grid) -> bool:
    return all(_matching_cells(a, b) == slice(0, a.count) for a, b in zip(one, other, strict=True))


def part_of(grid: Grid, rows: slice, columns: slice) -> Grid:
    """Return the grid of a window of another."""
    y, x = (
        Axis(axis.first + part.start * axis.step, axis.step, part.stop - part.start)
        for axis, part in zip(grid, (rows, columns), strict=True)
    )
    return y, x


@functools.lru_cache(maxsize=8)  # Forcing has many records on one grid.
def _weights(source: Axis, target: Axis) -> Any:
    """Return the sparse matrix that averages the linear interpolant over each new cell.

    That is interpolation onto a finer grid, and the block mean onto a nested coarser one.
    """
    from scipy import sparse

    points = math.ceil(target.step / source.step - _SAME_PLACE) or 1
    offsets = ((np.arange(points) + 0.5) / points - 0.5) * target.step
    places = ((target.values[:, np.newaxis] + offsets - source.first) / source.step).ravel()
    places = np.where(np.abs(places - places.round()) < _SAME_PLACE, places.round(), places)
    inside = np.abs(places - (source.count - 1) / 2) <= source.count / 2
    cells = np.repeat(np.arange(target.count), points)[inside]
    places = places[inside].clip(0, source.count - 1)
    left = np.minimum(places.astype(int), source.count - 2)
    shares = np.concatenate([left + 1 - places, places - left]) / points
    entries = shares, (np.tile(cells, 2), np.concatenate([left, left + 1]))
    weights = sparse.csc_matrix(entries, shape=(target.count, source.count))
    weights.eliminate_zeros()
    return weights


def resample(read: Reader, source: Grid, target: Grid, categories: int = 0) -> np.ndarray:
    """Resample a field onto the target, with NaN wherever over half of a cell has no value.

    A field of `categories` integers from 0 takes the commonest value, and any other the mean.
    """
    return mean_onto(read, source, target, categories=categories)[0][0]


def mean_onto(
    read: Reader, source: Grid, target: Grid, least: Any = 0.5, levels: int = 1, categories: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Resample a field, and find the share of each new cell's source cells that have a value.

    Both are (level, y, x). A new cell is NaN where the values cover under `least` of it.
    """
    shape = levels, target[0].count, target[1].count
    same_rows, same_columns = map(_matching_cells, source, target)
    if same_rows and same_columns:
        values = read(same_rows, same_columns).reshape(shape)
        return values, np.isfinite(values)
    down, across = map(_weights, source, target)
    # The share of each new cell that lies within the source grid.
    inside = np.outer(down @ np.ones(source[0].count), across @ np.ones(source[1].count))
    rows, columns = (np.flatnonzero(np.diff(each.indptr)) for each in (down, across))
    span = slice(columns[0], columns[-1] + 1) if len(columns) else slice(0, 0)
    across = across[:, span].tocsr()
    sums = np.zeros((1 + (categories or 1), *shape))
    height = max(STRIP_CELLS // max(across.shape[1], 1), 1)
    for start in range(rows[0], rows[-1] + 1, height) if len(rows) and len(columns) else ():
        strip = slice(start, min(start + height, rows[-1] + 1))
        for level, values in enumerate(read(strip, span).reshape(levels, -1, across.shape[1])):
            known = np.isfinite(values)
            layers = [values == code for code in range(categories)] or [np.where(known, values, 0)]
            for total, layer in zip(sums[:, level], [known, *layers], strict=True):
                total += (across @ (down[:, strip] @ layer.astype(float, copy=False)).T).T
    covered = sums[0] >= least - 1e-9
    if categories:  # Rounding, which differs from window to window, must not settle a tie.
        values = sums[1:].round(9).argmax(axis=0)
    else:
        values = sums[1] / np.where(covered, sums[0], 1.0)
    coverage = np.minimum(sums[0] / np.where(inside > 0, inside, 1.0), 1.0)
    return np.where(covered, values, np.nan), coverage
