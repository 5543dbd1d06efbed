"""Where the files had ice before --spacing, so that a field is averaged only where it applies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hesspetsc._glacier.case import Cover
from hesspetsc._glacier.reading.resampling import ANY, Grid, Reader, mean_onto, part_of, resample

# Off the ice, a file may hold anything for any field. For these, so it may on some of the ice.
_MEANINGLESS = dict.fromkeys(("friction", "dhdt", "dhdt_error"), Cover.FLOATING)
_MEANINGLESS["melt"] = Cover.GROUNDED


def run_lengths(codes: np.ndarray, first_row: int) -> np.ndarray:
    """Encode rows of a grid as the (first cell, code) of each run of equal codes along x."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return np.stack([starts + first_row * codes.shape[1], codes.flat[starts]], axis=1)


@dataclass(frozen=True, eq=False)
class SourceCover:
    """The `Cover` of the files' cells on a `grid`, as `run_lengths`, which every rank can hold."""

    grid: Grid
    runs: np.ndarray

    def _outside(self, codes: list[Cover], grid: Grid) -> np.ndarray:
        """Return 1 on a grid, or NaN where half of a cell is known to have one of these covers."""
        starts, has_code = self.runs[:, 0], 1.0 * np.isin(self.runs[:, 1], codes)

        def read(rows: slice, columns: slice) -> np.ndarray:
            cells = np.add.outer(np.r_[rows] * self.grid[1].count, np.r_[columns])
            return has_code[np.searchsorted(starts, cells, "right") - 1]

        return np.where(resample(read, self.grid, grid) > 0.5 - 1e-9, np.nan, 1.0)

    def mean_onto(
        self, role: str, read: Reader, source: Grid, target: Grid, least: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `mean_onto`, but over the part of each new cell where the role has meaning.

        A cell with no such part takes the mean over its ice or, with none, over the whole.
        """
        left_out = [[Cover.ICE_FREE]]
        if role in _MEANINGLESS:
            left_out.append([Cover.ICE_FREE, _MEANINGLESS[role]])

        def layers(rows: slice, columns: slice) -> np.ndarray:
            parts = [self._outside(codes, part_of(source, rows, columns)) for codes in left_out]
            values = read(rows, columns)
            return np.array([values, *(values * each for each in parts), *parts])

        limits = np.full((1 + 2 * len(left_out), target[0].count, target[1].count), ANY)
        limits[0] = least
        means, coverage = mean_onto(layers, source, target, limits, len(limits))
        layer = np.isfinite(means[:1]) * np.isfinite(means[-len(left_out) :]).sum(axis=0)
        return np.take_along_axis(means, layer, 0), np.take_along_axis(coverage, layer, 0)
