"""Reading one variable of a file as maps on ascending (y, x), a window at a time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading import conventions
from hesspetsc._glacier.reading.axes import find_axes
from hesspetsc._glacier.reading.cover import SourceCover
from hesspetsc._glacier.reading.decoding import decoded, undeclared_fills
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.resampling import ANY, Grid, Reader, cell_area, mean_onto
from hesspetsc._glacier.reading.units import parse_units
from hesspetsc._glacier.reading.variables import FileVariable

# A field without units is in m, yr and Pa if most of its values lie in these ranges. With seconds
# for years, a friction or a rate factor is off by a factor of 3e7.
_EVIDENT_RANGES = {
    **dict.fromkeys(("bed", "surface", "base"), (0, np.inf)),
    "thickness": (10, np.inf),
    "friction": (0, 1e6),
    "rate_factor": (1e-20, 1e-13),
}
# No sea beside ice is so far above its freezing point, in K.
_MOST_THERMAL_FORCING = 40.0
# No glacier's mean balance, and no shelf's mean melt, is as large as these, in m/yr.
_IMPLAUSIBLE_RATES = {"smb": 30.0, "melt": 500.0}


class Field:
    """A variable in a role. Its axes and units are checked at once, and its values read on demand.

    It has its own `grid`, `count` records along `time_dimension`, and levels at ascending `depths`,
    in m. Only a thermal forcing has more than one level. `units` are those of --units.
    """

    def __init__(
        self, role: str, variable: FileVariable, units: Mapping[str, str], physics: Physics
    ) -> None:
        self.role, self.variable, self.grid = role, variable, find_axes(variable, units)
        self.units = units.get(role) or variable.text("units")
        self.time_dimension: str | None = None
        self.count, self.depths, self._order = 1, np.zeros(1), np.zeros(1, int)
        self._index = self._other_dimensions()
        self.conversion = conventions.conversion(variable, role, self.units, physics)
        self.cover: SourceCover | None = None
        self._has_warned_of_fill, self._has_given_units = False, role in units

    def __str__(self) -> str:
        return f"{self.variable} [{self.units or 'no units'}]"

    def _other_dimensions(self) -> dict[str, int | slice]:
        """Find time and depth among the dimensions other than x and y, and index them all."""
        variable, axes = self.variable, [axis.dimension for axis in self.grid]
        sizes = {name: size for name, size in variable.stored.sizes.items() if name not in axes}
        index: dict[str, int | slice] = dict.fromkeys(sizes, 0)
        for name, size in sorted(sizes.items(), key=lambda each: -each[1]):
            if size and variable.is_time(name) and self.time_dimension is None:
                self.time_dimension, self.count = name, size
            elif size > 1 and self.role == "thermal_forcing" and len(self.depths) == 1:
                self.depths, self._order = np.unique(self._depths_along(name), return_index=True)
                index[name] = slice(None)
            elif size > 1 and self.role.startswith("smb") and name.lower().startswith("sector"):
                warn(f"{variable} has {size} sectors: the first is taken, which in MAR is the ice.")
            elif size != 1:
                raise InputError(
                    f"{variable} has {size} values along {name}, where {self.role} needs one. "
                    f"Write it with one, or choose another field with --var {self.role}=NAME."
                )
        return index

    def _depths_along(self, dimension: str) -> np.ndarray:
        """Return each level's depth below sea level. Heights are told from depths by their sign."""
        for axis in sorted(self.variable.siblings().values(), key=lambda e: e.name != dimension):
            is_depth = axis.name == dimension or re.match(r"z\w?$|depth|lev", axis.name.lower())
            if not is_depth or axis.stored.dims != (dimension,):
                continue
            if (units := parse_units(axis.text("units") or "1")) and units.has_powers(0, 1, 0):
                values = axis.values() * units.factor
                if ((values >= 0).all() or (values <= 0).all()) and len(set(values)) == len(values):
                    return np.abs(values)
        raise InputError(
            f"{self.variable} has levels along {dimension}, whose depths are not known. Give the "
            f"file a coordinate {dimension} with units of m, and distinct values of one sign."
        )

    def at_time(self, record: int | None) -> Field:
        """Choose the record that `read` gives, which is needed only if there are several."""
        if self.time_dimension is not None and self.count > 1:
            if record is None or not -self.count <= record < self.count:
                raise InputError(
                    f"{self.variable} has {self.count} times. Choose one with --time INDEX, from 0 "
                    f"to {self.count - 1}, or -1 for the last."
                )
            self._index[self.time_dimension] = record
        return self

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Read a window of the field's own grid, converted, with NaN for gaps."""
        y, x = self.grid
        cells = {y.dimension: y.stored_cells(rows), x.dimension: x.stored_cells(columns)}
        window = self.variable.window(self._index | cells, *cells)
        values = decoded(window)
        fills = undeclared_fills(window, values, self.role)
        if fills.any() and not self._has_warned_of_fill:
            self._has_warned_of_fill = True
            warn(
                f"{self.variable} holds {window.values[fills][0]:g}, which it does not declare as "
                "its _FillValue: taken as a gap. Declare it, or take another field with --var."
            )
        values = np.where(fills, np.nan, values) * self.conversion.factor
        return np.flip(values, tuple(index for index in (-2, -1) if self.grid[index].descending))

    def mean_onto(self, grid: Grid, read: Reader, least: Any) -> tuple[np.ndarray, np.ndarray]:
        """Resample what `read` makes of the field. With a `cover`, only where it has meaning.

        A thermal forcing is the sea's. A coarser field's cells each span both ice and no ice.
        """
        cover = None if self.role == "thermal_forcing" else self.cover
        if cover and cell_area(self.grid) < 1.01 * max(cell_area(grid), cell_area(cover.grid)):
            return cover.mean_onto(self.role, read, self.grid, grid, least)
        return mean_onto(read, self.grid, grid, least, len(self.depths))

    def read_onto(self, grid: Grid) -> np.ndarray:
        """Read a record onto a grid, as (level, y, x).

        A new cell of forcing is a gap only if all that it is made from is: it ends at a mask.
        """
        least = ANY if self.role in FORCING_ROLES else 0.5
        values = self.mean_onto(grid, self.read, least)[0][self._order]
        if self.role == "thermal_forcing" and (np.abs(values) > _MOST_THERMAL_FORCING).any():
            raise InputError(
                f"{self.variable} is beyond {_MOST_THERMAL_FORCING:g} K. Thermal forcing is the "
                "temperature less the freezing point. Subtract that, or declare the _FillValue."
            )
        # Levels under the sea bed take the value above, and those inside the ice the one below.
        for stack in (values, values[::-1]):
            for before, level in itertools.pairwise(stack):
                np.copyto(level, before, where=np.isnan(level))
        return values

    def require_plausible(self, case: Case, values: np.ndarray) -> None:
        """Refuse a forcing whose mean points to wrong units, or to a wrong sign. Collective."""
        if self.role not in _IMPLAUSIBLE_RATES:
            return
        subdomain, known = subdomain_of(case), (case.thickness > 0) & np.isfinite(values)
        if is_melt := self.role == "melt":
            known &= case.physics.above_flotation(case.thickness, case.bed) < 0
        mean = subdomain.total(np.where(known, values, 0.0)) / max(subdomain.count(known), 1)
        if abs(mean) > _IMPLAUSIBLE_RATES[self.role] and not self._has_given_units:
            option = conventions.units_option(self.role)
            raise InputError(f"{self} has a mean of {mean:.3g} m/yr of ice. Check it: {option}.")
        is_signed = self.units[0] in "+-" or conventions.stated_as_loss(self.variable) is not None
        if is_melt and mean < 0 and not is_signed:
            raise InputError(
                f"{self} is negative on the whole, and does not say what its sign means. Give "
                f"--units melt='-{self.units}' if that is a loss, or '+{self.units}' if ice "
                "freezes on."
            )

    def require_evident_units(self, case: Case, values: np.ndarray) -> None:
        """Refuse values without units, unless their size shows what they are. Collective."""
        count, sizes = subdomain_of(case).count, np.abs(values)
        if self.units or self.role in conventions.DIMENSIONLESS or not count(sizes > 0):
            return
        low, high = _EVIDENT_RANGES.get(self.role, (0, 0))
        option = conventions.units_option(self.role)
        if 2 * count((low < sizes) & (sizes < high)) <= count(sizes > 0):
            raise InputError(f"{self.variable} has no units. Give them, as in {option}.")
        warn(f"{self.variable} has no units: taken as if {option} were given.")
