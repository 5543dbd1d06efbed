"""One forcing as a series in time, whose records may lie in several files."""

from __future__ import annotations

import re
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hesspetsc._engine.errors import InputError, counted

if TYPE_CHECKING:
    from hesspetsc._glacier.reading.fields import Field
    from hesspetsc._glacier.reading.resampling import Grid

MONTHS = 12
# Months differ in length, so records may miss each other, or a run's ends, by so many years.
SLACK = 3 / 365
_YEARS_OR_MONTHS = r"(?:(?:common|decimal|calendar)[ _])?(?:years?|yrs?|y|a|annum|(months?))"


class Times(NamedTuple):
    """Each record's time and, if the file gives it a length, its `bounds` (record, 2).

    The records of a climatology recur every year, and their times are fractions of it.
    """

    stamps: np.ndarray
    bounds: np.ndarray | None = None
    is_climatology: bool = False


class Series:
    """The records of one role, in order. It holds no values, and is the same on every rank.

    Record i holds from `edges[i]` to `edges[i + 1]`, in calendar years. `edges` is None for a
    steady forcing, and spans one year for a climatology.
    """

    def __init__(self, fields: list[Field]) -> None:
        """Join one variable of each file. Several are rivals, unless all have their own dates."""
        times = [found for each in fields if (found := _times(each)) is not None]
        self.fields, first = fields, fields[0]
        self.role, self.depths, self.is_climatology = first.role, first.depths, False
        self.edges: np.ndarray | None = None
        self._records = [(k, index) for k, each in enumerate(fields) for index in range(each.count)]
        if len(fields) > 1 and sum(not each.is_climatology for each in times) < len(fields):
            raise InputError(
                f"{self} could be {self.role}, and their dates make no series. Choose one with "
                f"--var {self.role}=FILE:NAME."
            )
        if any(not np.array_equal(each.depths, self.depths) for each in fields):
            raise InputError(f"The files of {self} differ in their depths. Give them the same.")
        if len(self._records) > 1 or (times and times[0].bounds is not None):
            self.edges = self._put_in_order(times)
        elif first.conversion.is_total:
            raise InputError(
                f"{self} has units {first.units!r}, and no times that say over how long. "
                f"Give a rate, as in --units {self.role}='{first.units} yr-1'."
            )

    def __str__(self) -> str:
        others = len(self.fields) - 1
        return str(self.fields[0].variable) + f" and {counted(others, 'more file')}" * bool(others)

    def __repr__(self) -> str:
        return f"<Series of {self.summary()}>"

    def reopened(self, held: ExitStack) -> Series:
        """Open the files of a case's series again, so that it can be read until `held` closes."""
        for each in self.fields:
            each.variable.file.reopen(held)
        return self

    def _put_in_order(self, times: list[Times]) -> np.ndarray:
        """Sort the records, and find their edges: their bounds, or else midway between them."""
        stamps = np.concatenate([each.stamps for each in times])
        stated = [each.bounds for each in times if each.bounds is not None]
        bounds = np.concatenate(stated) if len(stated) == len(times) else None
        order = np.argsort(stamps if bounds is None else bounds[:, 0])
        self._records = [self._records[index] for index in order]
        self.is_climatology = times[0].is_climatology
        if bounds is None:
            stamps = stamps[order]
            lengths = np.diff(stamps)
            self._refuse_at(lengths < 1e-6, stamps[1:], "has two records")
            # A total needs its own length, and a long step between files is a missing file.
            is_total = any(each.conversion.is_total for each in self.fields)
            matters = is_total | (np.diff([file for file, _ in self._records]) != 0)
            is_long = lengths > 1.5 * lengths.min()
            self._refuse_at(matters & is_long, stamps[:-1], "has no time bounds, and uneven times")
            first, last = stamps[0] - lengths[0] / 2, stamps[-1] + lengths[-1] / 2
            return np.array([first, *(stamps[1:] - lengths / 2), last])
        starts, ends = bounds[order].T
        misses, slack = starts[1:] - ends[:-1], np.minimum((ends - starts)[:-1] / 10, SLACK)
        self._refuse_at(ends <= starts, starts, "has a record of no length")
        self._refuse_at(misses < -slack, starts[1:], "has records that overlap")
        self._refuse_at(misses > slack, ends[:-1], "has a gap between its records")
        return np.append(starts, ends[-1])

    def _refuse_at(self, wrong: np.ndarray, years: np.ndarray, what: str) -> None:
        if wrong.any():
            raise InputError(
                f"{self} {what} at year {years[wrong][0]:.7g}. Give files that follow each other, "
                f"or choose one with --var {self.role}=FILE:NAME."
            )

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
        return self.fields[file].at_time(index).read_onto(grid) * self.rate_per_value(record)

    def rate_per_value(self, record: int) -> float:
        """Return the factor that spreads a total, such as a month's, over its record's length."""
        if self.edges is None:
            return 1.0
        field = self.fields[self._records[record][0]]
        period, length = field.conversion.period, self.edges[record + 1] - self.edges[record]
        if field.conversion.is_total:
            return 1 / length
        is_one_period = abs(length - period) < 0.1 * period
        if "sum" in field.variable.time_methods() and not is_one_period:
            raise InputError(
                f"{field} is a sum over each record, by its cell_methods, in the units of a rate. "
                f"Give those of the total, as in --units {self.role}='kg m-2'."
            )
        return period / length if is_one_period and period == 1 / MONTHS else 1.0


def _times(field: Field) -> Times | None:
    """Read the times of a field's records, or return None for a lone record that has no date."""
    dimension, siblings = field.time_dimension or "", field.variable.siblings()
    along = (dimension,) if dimension else ()  # A lone record's date may be a scalar.
    names = [name for name, each in siblings.items() if each.stored.dims == along]
    name = dimension if dimension in names else next(filter(field.variable.is_time, names), "")
    axis = siblings.get(name)
    units = (axis and axis.text("units")) or "year" * name.lower().startswith("year")
    by_month = dimension.lower().startswith("month") and " since " not in units.lower()
    if by_month and field.count == MONTHS:
        months = axis.values() if axis else np.arange(MONTHS)
        return _climatology(field, months - months.min())
    try:
        if not axis or not units or by_month:
            raise ValueError("they have no coordinate with units")
        calendar = axis.text("calendar") or "standard"
        stamps = _calendar_years(axis.values().ravel(), units, calendar)
        names = [*map(axis.text, ("climatology", "bounds")), f"{name}_bnds", f"{name}_bounds"]
        bounds = None
        if ends := next(filter(None, map(siblings.get, names)), None):
            units = ends.text("units") if " since " in ends.text("units") else units
            years = _calendar_years(ends.values({}, *along).ravel(), units, calendar)
            bounds = np.sort(years.reshape(2, field.count).T) if np.ptp(years) else None
        if not axis.text("climatology"):
            return Times(stamps, bounds)
        months = np.floor((stamps if bounds is None else bounds[:, 0]) % 1 * MONTHS + 0.1)
        return None if field.count == 1 else _climatology(field, months)
    except InputError:
        raise
    except (ValueError, OverflowError, TypeError) as error:
        if field.count == 1:
            return None
        raise InputError(
            f"{field.variable} has {field.count} records along {dimension}, whose times in "
            f"{units!r} cannot be read: {str(error).rstrip('.')}. Give the file a CF time "
            "coordinate, with units such as 'days since 2015-01-01'."
        ) from None


def _climatology(field: Field, months: np.ndarray) -> Times:
    """Return the times of twelve equal months, numbered from 0."""
    if sorted(months) != list(range(MONTHS)):
        raise InputError(
            f"{field.variable} is a climatology, but not of the 12 months. Average it, or date its "
            "records."
        )
    return Times((months + 0.5) / MONTHS, np.stack([months, months + 1], axis=1) / MONTHS, True)


def _calendar_years(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Convert a time coordinate to calendar years with fractions, or raise cftime's error."""
    import cftime

    if not np.isfinite(values).all():
        raise ValueError("some are missing")
    if multiple := re.fullmatch(r"([\d.]+(?:e\+?\d+)?)[ *]*([a-z].*)", units, re.IGNORECASE):
        values, units = values * float(multiple[1]), multiple[2]  # PISM's "365 days since".
    # cftime counts in the calendar's own years or months only where all are of one length.
    if counted := re.fullmatch(rf"{_YEARS_OR_MONTHS}(\s+since\s.*)?", units, re.IGNORECASE):
        start = _calendar_years(np.zeros(1), f"days{counted[2]}", calendar) if counted[2] else 0.0
        return start + values / (MONTHS if counted[1] else 1)
    # CF lets a date end at its year or its month, and cftime does not.
    if short := re.search(r"since\s+-?\d{1,6}(-\d+)?$", units, re.IGNORECASE):
        units += "-1" if short[1] else "-1-1"
    years = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)  # Of a year 0, which models do count.
        for date in cftime.num2date(values, units, calendar.lower(), has_year_zero=True):
            first = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
            years.append(date.year + (date - first) / (first.replace(year=date.year + 1) - first))
    return np.array(years)
