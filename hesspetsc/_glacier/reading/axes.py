"""Finding a variable's x and y axes, and checking that they are evenly spaced."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.reading.decoding import UNNAMED, decoded, is_numeric, text_attribute
from hesspetsc._glacier.reading.sources import Source
from hesspetsc._glacier.reading.units import parse_units

if TYPE_CHECKING:
    from xarray import Variable

_NAMES = {
    "x": r"x[c01x]?|x_?(2d|grid|axis)|grid_x|x_?coord\w*|eastings?|lon|long|longitude|rlon",
    "y": r"y[c01y]?|y_?(2d|grid|axis)|grid_y|y_?coord\w*|northings?|lat|latitude|rlat",
}
_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "y": ("projection_y_coordinate", "latitude", "grid_latitude"),
}
# A step of at least this size is in metres: no ice model has cells of so many kilometres.
_SURELY_METRES = 100.0
# A two-dimensional axis of more cells is checked along three lines only.
_MOST_CHECKED = 2**22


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


@dataclass(frozen=True)
class StoredAxis(Axis):
    """An axis, with the dimension, direction and units that it has in its file."""

    dimension: str
    descending: bool
    metres_per_unit: float


def is_axis(name: str, variable: Variable, letter: str) -> bool:
    """Return whether a variable is the x or y coordinate, by its name or its CF attributes."""
    return is_numeric(variable) and bool(
        re.fullmatch(_NAMES[letter], name.lower())
        or re.fullmatch(rf"{letter}\d+_\d+", name.lower())  # MAR's, with their ranges.
        or text_attribute(variable.attrs, "axis").lower() == letter
        or text_attribute(variable.attrs, "standard_name") in _STANDARD_NAMES[letter]
    )


def _long_dimensions(variable: Variable) -> dict[str, int]:
    """Return the sizes of the dimensions that are longer than 1."""
    return {name: size for name, size in variable.sizes.items() if size > 1}


def _is_angle(name: str, variable: Variable, units: str) -> bool:
    kind = f"{name} {text_attribute(variable.attrs, 'standard_name')}"
    return bool(
        re.search("degree|radian", units.lower()) or re.search(r"\br?(lon|lat)", kind.lower())
    )


def find_axes(
    source: Source, name: str, siblings: list[Source], units: Mapping[str, str]
) -> tuple[StoredAxis, StoredAxis]:
    """Return the (y, x) axes of a variable, from its own group or another of its file."""
    field = source.group.variables[name]
    found: dict[str, StoredAxis] = {}
    guessed = False
    for letter in ("x", "y"):
        taken = [axis.dimension for axis in found.values()]
        options = [
            (home, key, variable)
            for home in (source, *siblings)
            for key, variable in home.group.variables.items()
            if is_axis(key, variable, letter)
        ]
        options.sort(
            key=lambda each: (_is_angle(each[1], each[2], ""), len(_long_dimensions(each[2])))
        )
        for home, key, variable in options:
            label = f"The axis {key} of {home.path}"
            own = text_attribute(variable.attrs, "units")
            given = units.get(letter) or own
            if (stated := parse_units(own) if own else None) and stated != parse_units(given):
                warn(
                    f"{letter} in {source.path} has units {own!r}, and is taken as in {given!r}, "
                    f"since --units {letter} holds for every file."
                )
            if not (matches := list(_dimension_matches(variable, field))):
                continue
            if _is_angle(key, variable, given):
                raise InputError(
                    f"{label} is a longitude or latitude. Project the file onto an even grid in "
                    "metres first, as with gdalwarp -t_srs EPSG:3031 or EPSG:3413."
                )
            along, values = _axis_values(label, variable)
            if free := [match[along] for match in matches if match[along] not in taken]:
                found[letter] = _even_axis(label, variable, values, free[0], given)
                guessed |= len(free) > 1
                break
        else:
            raise InputError(
                f"{name} in {source.path} has dimensions ({', '.join(field.dims)}) and no "
                f"{letter} axis. It needs a variable called {letter}, or marked with "
                f'axis = "{letter.upper()}", in m or km.'
            )
    if guessed and found["x"].count == found["y"].count:
        warn(
            f"{source.path} is square and has no dimension scales: its fields are taken as "
            "(y, x). If they are (x, y), transpose them, or add two-dimensional x and y."
        )
    return found["y"], found["x"]


def _dimension_matches(axis: Variable, field: Variable) -> Iterator[dict[str, str]]:
    """Yield each way to map the axis's one or two long dimensions to the field's."""
    own, theirs = _long_dimensions(axis), _long_dimensions(field)
    if len(own) not in (1, 2):
        return
    if not all(name.startswith(UNNAMED) for name in field.dims):
        if own.items() <= theirs.items():
            yield {name: name for name in own}
        return
    names, sizes = list(theirs), list(theirs.values())
    # From the last, so that a square field without dimensions is (y, x).
    for start in reversed(range(len(names))):
        if sizes[start : start + len(own)] == list(own.values()):
            yield dict(zip(own, names[start:], strict=False))


def _axis_values(label: str, axis: Variable) -> tuple[str, np.ndarray]:
    """Return the dimension along which a 1-D or 2-D coordinate varies, and its values."""
    sizes = _long_dimensions(axis)

    def read(**fixed: int) -> np.ndarray:
        whole = {name: slice(None) if name in sizes else 0 for name in axis.dims}
        return decoded(axis, tuple({**whole, **fixed}.values()))

    if len(sizes) == 1:
        return next(iter(sizes)), read()
    first, second = sizes
    lines = {first: read(**{second: 0}), second: read(**{first: 0})}
    along, across = sorted(lines, key=lambda name: -np.ptp(lines[name]))
    if math.prod(axis.shape) <= _MOST_CHECKED:
        others = read() if along == second else read().T
    else:
        others = np.array([read(**{across: at}) for at in (sizes[across] // 2, sizes[across] - 1)])
    step = np.ptp(lines[along]) / (sizes[along] - 1)
    if not np.abs(others - lines[along]).max() <= _tolerance(axis, lines[along], step):
        raise InputError(
            f"{label} varies along both dimensions, or has gaps: the grid is rotated or curved. "
            "Interpolate the file onto an even grid first."
        )
    return along, lines[along]


def _tolerance(axis: Variable, values: np.ndarray, step: float) -> float:
    """Return how far rounding may have moved a stored coordinate from even spacing."""
    rounding = 0.0
    if axis.dtype.kind in "iu":
        rounding = min(1.0, step / 20)
    elif axis.dtype.itemsize == 4:
        rounding = 2 * float(np.spacing(np.float32(np.abs(values).max())))
    return min(max(rounding, 1e-3 * step), step / 10)


def _even_axis(
    label: str, variable: Variable, values: np.ndarray, dimension: str, units: str
) -> StoredAxis:
    """Fit an evenly spaced axis to stored coordinates, and refuse uneven ones."""
    if len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"{label} must have 3 or more values, and no gaps.")
    index = np.arange(len(values))
    step = (values[-1] - values[0]) / index[-1]
    first = values[0]
    departure = np.abs(values - first - step * index).max()
    if step == 0 or departure > _tolerance(variable, values, abs(step)):
        steps = np.diff(values)
        raise InputError(
            f"{label} is uneven: its steps run from {steps.min():g} to {steps.max():g}. "
            "Interpolate the file onto an even grid first."
        )
    if departure > 1e-9 * abs(step):  # A fit averages the rounding out.
        step, first = np.polyfit(index, values, 1)
    metres = _metres_per_unit(label, units, abs(step))
    lowest = min(first, first + step * index[-1])
    return StoredAxis(lowest * metres, abs(step) * metres, len(values), dimension, step < 0, metres)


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
