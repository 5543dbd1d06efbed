"""Reading one variable of a file as a map on ascending (y, x), a window at a time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hesspetsc._engine.errors import InputError, reading, warn
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.axes import find_axes
from hesspetsc._glacier.reading.candidates import Candidate
from hesspetsc._glacier.reading.decoding import decoded, text_attribute
from hesspetsc._glacier.reading.resampling import Grid, resample
from hesspetsc._glacier.reading.sources import Source
from hesspetsc._glacier.reading.units import parse_units
from hesspetsc._glacier.subdomain import Subdomain, whole_of

# Each role's powers of Pa, m and yr, and an example of its units for messages.
_LENGTH, _VELOCITY = ((0, 1, 0), "m"), ((0, 1, -1), "m/yr")
_DIMENSIONS = {
    **dict.fromkeys(("thickness", "bed", "surface", "base", "thickness_error"), _LENGTH),
    "friction": ((1, -1, 1), "'Pa yr/m'"),
    "rate_factor": ((-3, 0, -1), "'Pa-3 yr-1'"),
}


class Field:
    """A variable in a role, such as thickness. It has its own `grid` and its stated `units`."""

    def __init__(
        self,
        role: str,
        candidate: Candidate,
        sources: list[Source],
        units: Mapping[str, str],
        time: int | None,
    ) -> None:
        self.role, self.candidate = role, candidate
        source = candidate.source
        self.groups_in_file = [each for each in sources if each.path == source.path]
        with reading(source.path):
            self.grid = find_axes(source, candidate.name, self.groups_in_file, units)
        self.units = units.get(role) or text_attribute(candidate.variable.attrs, "units")
        self._selection = self._select_time(time)
        self._warned: set[str] = set()
        positive = text_attribute(candidate.variable.attrs, "positive").lower()
        self._is_depth = role in ("bed", "base", "surface") and positive == "down"

    def _warn_once(self, message: str) -> None:
        """Warn the first time only, since a field is read in many strips."""
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _select_time(self, time: int | None) -> dict[str, int | slice]:
        """Return the index to read along each dimension other than x and y."""
        sizes, axes = self.candidate.variable.sizes, [axis.dimension for axis in self.grid]
        selection: dict[str, int | slice] = {name: 0 for name in sizes if name not in axes}
        for name in [name for name in selection if sizes[name] != 1]:
            count = sizes[name]
            if not self.candidate.is_time(name) or count == 0:
                raise InputError(
                    f"{self.candidate} has {count} values along {name}, and {self.role} must be "
                    f"one map. Choose another field with --var {self.role}=NAME."
                )
            if time is None or not -count <= time < count:
                raise InputError(
                    f"{self.candidate} has {count} times. Choose one with --time INDEX, from 0 "
                    f"to {count - 1}, or -1 for the last."
                )
            selection[name] = time
        return selection

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Read a window of the field's own grid, in the file's units, with NaN for gaps."""
        window = {
            axis.dimension: slice(axis.count - part.stop, axis.count - part.start)
            if axis.descending
            else part
            for axis, part in zip(self.grid, (rows, columns), strict=True)
        }
        variable = self.candidate.variable
        parts: dict[str, int | slice] = {**self._selection, **window}
        with reading(self.candidate.source.path):
            key = tuple(parts[name] for name in variable.dims)
            values = decoded(variable, key, self.role, self._warn_of_undeclared_fill)
        if self._is_depth:
            self._warn_once(f"{self.candidate} is positive down: it is negated to give a height.")
            values = -values
        kept = [name for name in variable.dims if isinstance(parts[name], slice)]
        values = np.moveaxis(values, [kept.index(name) for name in window], (-2, -1))
        return np.flip(values, tuple(index for index in (-2, -1) if self.grid[index].descending))

    def read_onto(self, grid: Grid, physics: Physics) -> np.ndarray:
        """Read the field resampled onto a grid, in m, yr and Pa, with NaN for gaps."""
        return self.converted(resample(self.read, self.grid, grid), physics)

    def _warn_of_undeclared_fill(self, fill: float) -> None:
        if "fill" not in self._warned:
            self._warned.add("fill")
            warn(
                f"{self.candidate} holds {fill:g}, which it does not declare as its _FillValue: "
                "taken as a gap. Declare it, or take another field with --var."
            )

    def converted(
        self, values: np.ndarray, physics: Physics, subdomain: Subdomain | None = None
    ) -> np.ndarray:
        """Convert values to m, yr and Pa.

        Values without units are judged by their size. With a `subdomain`, that is collective.
        """
        if self.role in ("mask", "weight", "fixed_mask"):
            return values
        powers, example = _DIMENSIONS.get(self.role, _VELOCITY)
        remedy = f"--units {self.role}={example}"
        if not self.units:
            self._require_evident_units(values, remedy, subdomain)
            return values
        units = parse_units(self.units)
        wanted: tuple[float, float, float] = powers
        if units is not None and self.role == "friction":
            wanted = (1, -units.time, units.time)
            self._check_sliding_law(units.time, physics)
        if self.role == "rate_factor":
            if physics.rate_factor is not None:
                return values
            wanted = (-physics.glen_exponent, 0, -1)
            remedy += " (the power of Pa is minus --glen-exponent)"
        if units is None or not units.has_powers(*wanted):
            raise InputError(
                f"{self.candidate} has units {self.units!r}, which do not fit {self.role}. Give "
                f"the right ones, as in {remedy}, or another field with --var."
            )
        return values * units.factor

    def _require_evident_units(
        self, values: np.ndarray, remedy: str, subdomain: Subdomain | None
    ) -> None:
        """Refuse values without units, unless their size shows them to be in m, yr and Pa.

        With seconds for years, a friction or a rate factor is off by a factor of 3e7.
        """
        subdomain = subdomain or whole_of(values)
        sizes = np.where(values != 0, np.abs(values), np.nan)
        if (largest := subdomain.span(sizes)[1]) < 0:
            return
        typical = subdomain.median(sizes) if self.role in ("friction", "rate_factor") else np.nan
        is_evident = {
            "thickness": largest > 10,
            "bed": True,
            "surface": True,
            "base": True,
            "friction": typical < 1e6,
            "rate_factor": 1e-20 < typical < 1e-13,
        }
        if not is_evident.get(self.role, False):
            raise InputError(f"{self.candidate} has no units. Give them, as in {remedy}.")
        self._warn_once(f"{self.candidate} has no units: taken as if {remedy} were given.")

    def _check_sliding_law(self, power: float, physics: Physics) -> None:
        """Warn if the power of time in the friction's units is not that of the sliding law."""
        linear = physics.sliding == "linear" or physics.friction_speed is not None
        wanted = 1 if linear else 1 / physics.sliding_exponent * (physics.sliding == "weertman")
        if abs(power - wanted) > 1e-2:
            warn(
                f"{self.candidate} has units {self.units!r}, which are not those of "
                f"{'linear' if linear else physics.sliding} sliding; its values are used as "
                "they are. Check --sliding. --friction-speed converts a linear friction."
            )
