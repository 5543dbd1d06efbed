"""One forcing as a series in time, whose records may lie in several files."""

from __future__ import annotations

import copy
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn

if TYPE_CHECKING:
    from hesspetsc._glacier.reading.forcing_fields import ForcingField
    from hesspetsc._glacier.reading.resampling import Grid

MONTHS = 12
# Months differ in length, so records may miss each other, or a run's ends, by so many years.
SLACK = 3 / 365


class Times(NamedTuple):
    """Each record's time and, if the file has them, its `bounds` (record, 2).

    The records of a climatology recur every year, and their times are fractions of it.
    """

    stamps: np.ndarray
    bounds: np.ndarray | None = None
    is_climatology: bool = False

    @property
    def has_lengths(self) -> bool:
        return self.bounds is not None and bool(np.ptp(self.bounds))


class Series:
    """The records of one role, in order. It holds no values, and is the same on every rank.

    Record i holds from `edges[i]` to `edges[i + 1]`, in calendar years. `edges` is None for a
    steady forcing, and spans one year for a climatology.
    """

    def __init__(self, fields: list[ForcingField], times: list[Times]) -> None:
        """Join one variable of each file. `times` has each one's, or is empty if it has no date."""
        self.fields, first = fields, fields[0]
        self.role, self.depths, self.is_climatology = first.role, first.depths, False
        self.edges: np.ndarray | None = None
        self._records = [(k, index) for k, each in enumerate(fields) for index in range(each.count)]
        if any(not np.array_equal(each.depths, self.depths) for each in fields):
            raise InputError(f"The files of {self} differ in their depths. Give them the same.")
        if len(self._records) > 1 or (times and times[0].has_lengths):
            self._put_in_order(times)
        elif first.conversion.is_total:
            raise InputError(
                f"{self} has units {first.units!r}, and no times that say over how long. "
                f"Give a rate, as in --units {self.role}='{first.units} yr-1'."
            )

    def __str__(self) -> str:
        others = len(self.fields) - 1
        return self.fields[0].label + f" and {counted(others, 'more file')}" * bool(others)

    def __repr__(self) -> str:
        return f"<Series of {self.summary()}>"

    def closed(self) -> Series:
        """Return a copy that holds no open file, as a case keeps it."""
        series = copy.copy(self)
        series.fields = [each.closed() for each in self.fields]
        return series

    def reopened(self, held: ExitStack) -> Series:
        """Return a copy whose records can be read until `held` closes."""
        series = copy.copy(self)
        series.fields = [each.reopened(held) for each in self.fields]
        return series

    def _put_in_order(self, times: list[Times]) -> None:
        """Sort the records, and find their edges: their bounds, or else midway between them."""
        stamps = np.concatenate([each.stamps for each in times])
        stated = [each.bounds for each in times if each.bounds is not None]
        bounds = np.concatenate(stated) if all(each.has_lengths for each in times) else None
        order = np.argsort(stamps if bounds is None else bounds[:, 0])
        self._records = [self._records[index] for index in order]
        self.is_climatology = times[0].is_climatology
        if bounds is None:
            stamps = stamps[order]
            lengths = np.diff(stamps)
            self._refuse_at(lengths < 1e-6, stamps[1:], "has two records")
            first, last = stamps[0] - lengths[0] / 2, stamps[-1] + lengths[-1] / 2
            self.edges = np.array([first, *(stamps[1:] - lengths / 2), last])
            if lengths.max() > 1.5 * lengths.min():
                self._doubt_uneven_records(stamps[lengths.argmax() :][:2])
            return
        starts, ends = bounds[order].T
        misses, slack = starts[1:] - ends[:-1], np.minimum((ends - starts)[:-1] / 10, SLACK)
        self._refuse_at(ends <= starts, starts, "has a record of no length")
        self._refuse_at(misses < -slack, starts[1:], "has records that overlap")
        self._refuse_at(misses > slack, ends[:-1], "has a gap between its records")
        self.edges = np.append(starts, ends[-1])

    def _refuse_at(self, wrong: np.ndarray, years: np.ndarray, what: str) -> None:
        if wrong.any():
            raise InputError(
                f"{self} {what} at year {years[wrong][0]:.7g}. Give files that follow each other, "
                f"or choose one with --var {self.role}=FILE:NAME."
            )

    def _doubt_uneven_records(self, around: np.ndarray) -> None:
        message = (
            f"{self} has uneven times and no time bounds, with no record between {around[0]:.7g} "
            f"and {around[1]:.7g}."
        )
        if any(each.conversion.is_total for each in self.fields):
            raise InputError(
                f"{message} Its records are totals: add the bounds, or what is missing."
            )
        warn(f"{message} Each holds from midway to midway. Check that no file is missing.")

    @property
    def span(self) -> tuple[float, float] | None:
        """The first and last calendar year, or None if the forcing holds in any year."""
        if self.edges is None or self.is_climatology:
            return None
        return float(self.edges[0]), float(self.edges[-1])

    def summary(self) -> str:
        """Describe the variable, its units, its records and its levels."""
        parts = [f"{self} [{self.fields[0].units}]"]
        if self.span is not None:
            first, last = self.span
            parts.append(f"{counted(len(self._records), 'record')} from {first:.6g} to {last:.6g}")
        if self.is_climatology:
            parts.append("12 months that recur")
        if len(depths := self.depths) > 1:
            parts.append(f"{len(depths)} depths from {depths[0]:g} to {depths[-1]:g} m")
        if self.fields[0].conversion.factor < 0:
            parts.append("negated")
        return ", ".join(parts)

    def require_years(self, start: float, end: float) -> None:
        """Refuse a run that begins before the first record, or ends after the last."""
        if self.span is None or self.edges is None:
            return
        before, after = np.minimum(np.diff(self.edges)[[0, -1]] / 10, SLACK)
        first, last = self.span
        if start < first - before or end > last + after:
            raise InputError(
                f"The run is from year {start:.7g} to {end:.7g}, and the records of {self} are "
                f"from {first:.7g} to {last:.7g}. Change --years or --start-year, or add files."
            )

    def shares(self, start: float, length: float) -> dict[int, float]:
        """Return each record's share of so many years from a calendar year on."""
        if self.edges is None:
            return {0: 1.0}
        if self.is_climatology:
            whole, rest = np.divmod(np.array([[0.0], [length]]) + start % 1, 1.0)
            elapsed = whole / MONTHS + (rest - self.edges[:-1]).clip(0, 1 / MONTHS)
            times = elapsed[1] - elapsed[0]
        else:  # The first and last records stretch to the run's ends, by up to SLACK.
            times = np.diff([0.0, *(self.edges[1:-1] - start).clip(0.0, length), length])
        # Rounding must not give a share to the next record, whose missing values would be refused.
        times[times < 1e-9 * min(length, 1.0)] = 0.0
        return {int(index): times[index] / times.sum() for index in np.flatnonzero(times)}

    def read(self, record: int, grid: Grid) -> np.ndarray:
        """Read a record onto a grid, as (level, y, x), in m/yr of ice or in K."""
        file, index = self._records[record]
        return self.fields[file].read_record(index, grid) * self.rate_per_value(record)

    def rate_per_value(self, record: int) -> float:
        """Return the factor that spreads a total, such as a month's, over its record's length."""
        if self.edges is None:
            return 1.0
        conversion = self.fields[self._records[record][0]].conversion
        length = self.edges[record + 1] - self.edges[record]
        if conversion.is_per_month and abs(length * MONTHS - 1) < 0.1:
            return 1 / (length * MONTHS)
        return 1 / length if conversion.is_total else 1.0
