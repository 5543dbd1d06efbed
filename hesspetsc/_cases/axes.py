"""The x and y axes of a variable: finding them, and checking that they are even."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hesspetsc._cases.sources import Source, decoded, text_attribute
from hesspetsc._cases.units import parse_units
from hesspetsc._errors import InputError, warn

_NAMES = {
    "x": r"x[c01]?|x_?coord\w*|eastings?|lon|long|longitude|rlon",
    "y": r"y[c01]?|y_?coord\w*|northings?|lat|latitude|rlat",
}
_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "y": ("projection_y_coordinate", "latitude", "grid_latitude"),
}
# No ice model has cells of this many kilometres.
_SURELY_METRES = 100.0


@dataclass(frozen=True)
class Axis:
    """Cell centres in m, ascending."""

    first: float
    step: float
    count: int

    @property
    def values(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.count)

    @property
    def edges(self) -> tuple[float, float]:
        return self.first - self.step / 2, self.first + self.step * (self.count - 0.5)


@dataclass(frozen=True)
class StoredAxis(Axis):
    dimension: str
    descending: bool


def _coordinates(source: Source, letter: str) -> list[str]:
    """The one-dimensional variables that are an x or a y, by their name or a CF mark."""
    return [
        name
        for name, variable in source.dataset.variables.items()
        if variable.ndim == 1
        and (
            re.fullmatch(_NAMES[letter], name.lower())
            or text_attribute(variable.attrs, "axis").lower() == letter
            or text_attribute(variable.attrs, "standard_name") in _STANDARD_NAMES[letter]
        )
    ]


def find_axes(
    source: Source, name: str, siblings: list[Source], units: Mapping[str, str]
) -> tuple[StoredAxis, StoredAxis]:
    """The (y, x) axes of a variable, from its own group or another of its file."""
    sizes = dict(source.dataset.variables[name].sizes)
    unnamed = all(dimension.startswith("phony_dim") for dimension in sizes)
    found: dict[str, StoredAxis] = {}
    for letter in ("x", "y"):
        options = [
            (home, coordinate, dimension)
            for home in (source, *siblings)
            for coordinate in _coordinates(home, letter)
            # From the last, so that a square field without dimensions is (y, x).
            for dimension in reversed(sizes)
            if home.dataset.variables[coordinate].shape == (sizes[dimension],)
            and (unnamed or home.dataset.variables[coordinate].dims == (dimension,))
            and dimension not in [axis.dimension for axis in found.values()]
        ]
        if not options:
            raise InputError(
                f"{name} in {source.path} has dimensions ({', '.join(sizes)}) and no {letter} "
                f"axis. It needs a one-dimensional variable called {letter}, or marked with "
                f'axis = "{letter.upper()}", in m or km.'
            )
        found[letter] = _read_axis(*options[0], units.get(letter))
    if unnamed and found["x"].count == found["y"].count:
        warn(
            f"{source.path} is square and has no dimension scales: its fields are taken as "
            "(y, x). If they are (x, y), attach the axes as dimension scales."
        )
    return found["y"], found["x"]


def _read_axis(source: Source, name: str, dimension: str, units: str | None) -> StoredAxis:
    variable, label = source.dataset.variables[name], f"The axis {name} of {source.path}"
    units = units or text_attribute(variable.attrs, "units")
    kind = f"{name} {text_attribute(variable.attrs, 'standard_name')}"
    if re.search("degree|radian", units.lower()) or re.search(r"\br?(lon|lat)", kind.lower()):
        raise InputError(
            f"{label} is a longitude or latitude. Project the file onto an even grid in metres "
            "first, as with gdalwarp -t_srs EPSG:3031 or EPSG:3413."
        )
    values = decoded(variable)
    if len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"{label} must have 3 or more values, and no gaps.")
    index = np.arange(len(values))
    step = (values[-1] - values[0]) / index[-1]
    first, rounding = values[0], 0.0
    if variable.dtype.kind in "iu":
        rounding = min(1.0, abs(step) / 20)
    elif variable.dtype.itemsize == 4:
        rounding = 2 * float(np.spacing(np.float32(np.abs(values).max())))
    departure = np.abs(values - first - step * index).max()
    if step == 0 or departure > min(max(rounding, 1e-3 * abs(step)), abs(step) / 10):
        steps = np.diff(values)
        raise InputError(
            f"{label} is uneven: its steps run from {steps.min():g} to {steps.max():g}. "
            "Interpolate the file onto an even grid first."
        )
    if departure > 1e-9 * abs(step):  # A fit averages the rounding out.
        step, first = np.polyfit(index, values, 1)
    metres = _metres_per_unit(label, units, abs(step))
    lowest = min(first, first + step * index[-1])
    return StoredAxis(lowest * metres, abs(step) * metres, len(values), dimension, step < 0)


def _metres_per_unit(label: str, text: str, step: float) -> float:
    remedy = "--units x=km --units y=km (or m)"
    if not text:
        if step < _SURELY_METRES:
            raise InputError(f"{label} has no units, and steps of {step:g}. Give {remedy}.")
        warn(f"{label} has no units, and steps of {step:g}: taken as m. --units settles it.")
        return 1.0
    units = parse_units(text)
    if units is None or not units.has_powers(0, 1, 0):
        raise InputError(f"{label} has units {text!r}, which is no length. Give {remedy}.")
    return units.factor
