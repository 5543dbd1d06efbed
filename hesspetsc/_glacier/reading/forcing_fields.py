"""One variable of forcing, which may have records in time and levels in depth."""

from __future__ import annotations

import copy
import functools
import itertools
import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import InputError, reading, warn
from hesspetsc._glacier.reading import conventions
from hesspetsc._glacier.reading.candidates import Candidate
from hesspetsc._glacier.reading.decoding import decoded, is_numeric, text_attribute
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.file_set import FileSet
from hesspetsc._glacier.reading.resampling import Grid, resample_with_coverage
from hesspetsc._glacier.reading.series import MONTHS, Times
from hesspetsc._glacier.reading.sources import open_sources
from hesspetsc._glacier.reading.units import parse_units

# No sea beside ice is so far above its freezing point, in K.
_MOST_THERMAL_FORCING = 40.0
# Standard names of other quantities, which --var does not override.
_OTHER_QUANTITIES = {
    "smb": "basal|melt|ablation",
    "smb_anomaly": "basal|melt|ablation",
    "melt": "surface|snow",
    "thermal_forcing": "^(sea_water_(potential_|conservative_)?|air_|sea_surface_)temperature$",
}
_YEARS_OR_MONTHS = r"(?:(?:common|decimal|calendar)[ _])?(?:years?|yrs?|y|a|annum|(months?))"


class ForcingField(Field):
    """A field with `count` records along `time_dimension`, and levels at ascending `depths`, in m.

    A map has one level. Its axes and units are checked at once, and its values read on demand.
    """

    def __init__(self, role: str, candidate: Candidate, files: FileSet) -> None:
        self.time_dimension: str | None = None
        self.count, self.depths, self._order = 1, np.zeros(1), np.zeros(1, int)
        super().__init__(role, candidate, files.sources, files.options.units or {}, None)
        self._require_right_quantity(is_named=role in (files.options.variables or {}))
        density = files.physics.ice_density
        self.conversion = conventions.conversion(candidate, role, self.units, density)
        self.label, self._path = str(candidate), candidate.source.path.resolve()
        self._place, self._version = (candidate.source.name, candidate.name), _version(self._path)

    def closed(self) -> ForcingField:
        """Return a copy that holds no open file, so that a case can keep it and be pickled."""
        field = copy.copy(self)
        del field.candidate, field.groups_in_file
        return field

    def reopened(self, held: ExitStack) -> ForcingField:
        """Return a copy whose records can be read until `held` closes."""
        sources = {each.name: each for each in open_sources(self._path, held)}
        if _version(self._path) != self._version:
            raise InputError(f"{self._path} has changed since the case was loaded. Load it again.")
        field, (group, name) = copy.copy(self), self._place
        field.candidate = Candidate(sources[group], name)
        return field

    def _values_of(self, name: str) -> np.ndarray:
        """Read the whole of a coordinate in the field's group."""
        variable = self.candidate.source.group.variables[name]
        with reading(self.candidate.source.path):
            return decoded(variable, (slice(None),) * len(variable.shape))

    def _select_time(self, time: int | None) -> dict[str, int | slice]:
        """Sort the dimensions other than x and y into time, depth and those of which one serves."""
        field, axes = self.candidate, [axis.dimension for axis in self.grid]
        sizes = {name: size for name, size in field.variable.sizes.items() if name not in axes}
        selection: dict[str, int | slice] = dict.fromkeys(sizes, 0)
        if 0 in sizes.values():
            raise InputError(f"{field} is empty. Write the file again.")
        for name, size in sorted(sizes.items(), key=lambda each: -each[1]):
            if field.is_time(name) and self.time_dimension is None:
                self.time_dimension, self.count = name, size
            elif size == 1:
                continue
            elif self.role == "thermal_forcing" and len(self.depths) == 1:
                depths = self._depths_along(name)
                self._order = np.argsort(depths)
                self.depths, selection[name] = depths[self._order], slice(None)
            elif self.role.startswith("smb") and name.lower().startswith("sector"):
                warn(f"{field} has {size} sectors: the first is taken, which in MAR is the ice.")
            else:
                raise InputError(
                    f"{field} has {size} values along {name}, which is not time. Keep one of them "
                    f"in the file, or choose another field with --var {self.role}=NAME."
                )
        return selection

    def _depths_along(self, dimension: str) -> np.ndarray:
        """Return each level's depth below sea level. Heights are told from depths by their sign."""
        variables = self.candidate.source.group.variables
        along = [name for name, each in variables.items() if each.dims == (dimension,)]
        for name in sorted(along, key=lambda name: name != dimension):
            if name != dimension and not re.fullmatch(r"z\w?|depth\w*|lev\w*", name.lower()):
                continue
            units = parse_units(text_attribute(variables[name].attrs, "units") or "1")
            if units is None or not units.has_powers(0, 1, 0):
                continue
            values = self._values_of(name) * units.factor
            if ((values >= 0).all() or (values <= 0).all()) and len(set(values)) == len(values):
                return np.abs(values)
        raise InputError(
            f"{self.candidate} has levels along {dimension}, whose depths are not known. Give the "
            f"file a coordinate {dimension} with units of m, and distinct values of one sign."
        )

    def _require_right_quantity(self, is_named: bool) -> None:
        field, role = self.candidate, self.role
        name = text_attribute(field.variable.attrs, "standard_name").lower()
        if re.search(_OTHER_QUANTITIES[role], name):
            raise InputError(f"{field} is a {name}, which is not the {role}.")
        if role == "melt" and not is_named and conventions.may_be_surface_melt(field):
            raise InputError(
                f"{field} lies among a climate model's fields, so it may be melt at the surface. "
                f"Give --var melt=none if so, or --var melt={field.name} if it is basal."
            )
        if role == "melt" and conventions.is_surface_melt(field):
            warn(f"{field} is described as melt at the surface, and is used as basal melt.")
        if role != "smb_anomaly" and conventions.is_anomaly(field):
            remedy = " --var smb_anomaly=NAME adds one of --forcing to the surface mass balance."
            warn(
                f"{field} is an anomaly, and is used as the whole {role}.{remedy * (role == 'smb')}"
            )

    def times(self) -> Times | None:
        """Read the records' times, or return None for a lone record that has no date."""
        field, dimension = self.candidate, self.time_dimension
        variables = field.source.group.variables
        along = (dimension,) if dimension else ()  # A lone record's date may be a scalar.
        names = [k for k, v in variables.items() if is_numeric(v) and v.dims == along]
        name = dimension if dimension in names else next(filter(field.is_time, names), None)
        attributes = variables[name].attrs if name else {}
        units = text_attribute(attributes, "units")
        by_month = (dimension or "").lower().startswith("month") and " since " not in units.lower()
        if by_month and self.count == MONTHS:
            months = self._values_of(name) if name else np.arange(MONTHS)
            return self._climatology(months - months.min())
        calendar = text_attribute(attributes, "calendar") or "standard"
        units = units or "year" * (name or "").lower().startswith("year")
        try:
            if not name or not units or by_month:
                raise ValueError("they have no coordinate with units")
            stamps = _calendar_years(self._values_of(name).ravel(), units, calendar)
            if "climatology" in attributes:
                months = np.floor(stamps % 1 * MONTHS + 0.1)
                return None if self.count == 1 else self._climatology(months)
            names = [text_attribute(attributes, "bounds"), f"{name}_bnds", f"{name}_bounds"]
            if (name := next((each for each in names if each in variables), None)) is None:
                return Times(stamps)
            if " since " in (own_units := text_attribute(variables[name].attrs, "units")):
                units = own_units
            bounds = self._values_of(name)
            bounds = bounds.T if variables[name].dims[-1] == dimension else bounds
            bounds = _calendar_years(bounds.ravel(), units, calendar).reshape(self.count, 2)
            return Times(stamps, np.sort(bounds))
        except InputError:
            raise
        except (ValueError, OverflowError, TypeError) as error:
            if self.count == 1:
                return None
            raise InputError(
                f"{field} has {self.count} records along {dimension}, whose times in {units!r} "
                f"cannot be read: {str(error).rstrip('.')}. Give the file a CF time coordinate, "
                "with units such as 'days since 2015-01-01'."
            ) from None

    def _climatology(self, months: np.ndarray) -> Times:
        """Return the times of twelve equal months, numbered from 0."""
        if sorted(months) != list(range(MONTHS)):
            raise InputError(
                f"{self.candidate} is a climatology, but not of the 12 months. Average it, or date "
                "its records."
            )
        return Times((months + 0.5) / MONTHS, np.stack([months, months + 1], axis=1) / MONTHS, True)

    def read_record(self, record: int, grid: Grid) -> np.ndarray:
        """Read a record onto a grid, as (level, y, x), times the factor of its `conversion`.

        A new cell is a gap only if all that it is made from is: forcing ends at a mask's edge.
        """
        if self.time_dimension is not None:
            self._selection[self.time_dimension] = record

        @functools.lru_cache(maxsize=1)  # A file's chunks often span all levels.
        def levels(*ends: int) -> np.ndarray:
            values = self.read(slice(*ends[:2]), slice(*ends[2:]))
            return values.reshape(-1, *values.shape[-2:])

        def resampled(level: int) -> np.ndarray:
            def read(rows: slice, columns: slice) -> np.ndarray:
                return levels(rows.start, rows.stop, columns.start, columns.stop)[level]

            return resample_with_coverage(read, self.grid, grid, least=1e-6)[0]

        values = self.conversion.factor * np.array([resampled(each) for each in self._order])
        if self.role == "thermal_forcing" and (np.abs(values) > _MOST_THERMAL_FORCING).any():
            raise InputError(
                f"{self.candidate} is beyond {_MOST_THERMAL_FORCING:g} K. Thermal forcing is the "
                "temperature less the freezing point. Subtract that, or declare the _FillValue."
            )
        # Levels under the sea bed take the value above, and those inside the ice the one below.
        for stack in (values, values[::-1]):
            for before, level in itertools.pairwise(stack):
                np.copyto(level, before, where=np.isnan(level))
        return values


def _version(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def _calendar_years(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Convert a time coordinate to calendar years with fractions, or raise cftime's error."""
    import cftime

    if not np.isfinite(values).all():
        raise ValueError("some are missing")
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
