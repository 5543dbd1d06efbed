"""Finding a variable's x and y axes, and checking that they are evenly spaced."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.reading.decoding import UNNAMED
from hesspetsc._glacier.reading.resampling import Axis
from hesspetsc._glacier.reading.units import parse_units
from hesspetsc._glacier.reading.variables import File, FileVariable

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
_REGRID = "Interpolate the file onto an even grid first."


@dataclass(frozen=True)
class StoredAxis(Axis):
    """An axis, with the dimension, direction and units that it has in its file."""

    dimension: str
    descending: bool
    metres_per_unit: float

    def stored_cells(self, part: slice) -> slice:
        """Return where some of the ascending cells lie in the file."""
        return slice(self.count - part.stop, self.count - part.start) if self.descending else part


def is_axis(variable: FileVariable, letter: str) -> bool:
    """Return whether a variable is the x or y coordinate, by its name or its CF attributes."""
    return (
        # MAR's names have their ranges, as in X10_105.
        bool(re.fullmatch(rf"{_NAMES[letter]}|{letter}\d+_\d+", variable.name.lower()))
        or variable.text("axis").lower() == letter
        or variable.text("standard_name") in _STANDARD_NAMES[letter]
    )


def _is_angle(axis: FileVariable) -> bool:
    return bool(re.search(r"\br?(lon|lat)", f"{axis.name} {axis.text('standard_name')}".lower()))


def _metres(units: str) -> float | None:
    """Return the length of a unit, or None if it is no length."""
    return parsed.factor if (parsed := parse_units(units)) and parsed.has_powers(0, 1, 0) else None


def stated_units(files: list[File], letter: str) -> set[float | None]:
    """Return the units in m that the files' x or y axes state, with None if one states none."""
    axes = (each for file in files for each in file.variables() if is_axis(each, letter))
    return {_metres(each.text("units") or "1") for each in axes if not _is_angle(each)}


def units_for(file: File, files: list[File], given: Mapping[str, str]) -> dict[str, str]:
    """Return the --units that hold for a file. Among several, an axis keeps units that it states.

    Otherwise the units that one file lacks would stretch the others.
    """
    units = dict(given)
    for letter in sorted({"x", "y"} & set(given)) if len(files) > 1 else ():
        stated = stated_units(files, letter)
        if None not in stated and stated != {_metres(given[letter])}:
            raise InputError(
                f"--units {letter}={given[letter]} contradicts the axes of the files, and does not "
                f"say which of {', '.join(each.path.name for each in files)} is wrong. Correct "
                "the units in that file, or remove them from it."
            )
        if None not in stated_units([file], letter):
            del units[letter]
    return units


def find_axes(field: FileVariable, units: Mapping[str, str]) -> tuple[StoredAxis, StoredAxis]:
    """Return the (y, x) axes of a variable, from its own group or else another of its file."""
    x = _find_axis(field, "x", units.get("x"), taken=None)
    return _find_axis(field, "y", units.get("y"), taken=x.dimension), x


def _find_axis(
    field: FileVariable, letter: str, units: str | None, taken: str | None
) -> StoredAxis:
    """Return an axis along a dimension that is not `taken`. The `units` replace its own."""
    options = [each for each in field.file.variables() if is_axis(each, letter)]
    options.sort(key=lambda e: (_is_angle(e), len(e.long_sizes), e.group != field.group))
    for axis in options:
        if not (matches := _dimension_matches(axis, field)):
            continue
        if _is_angle(axis) or re.search("degree|radian", (units or axis.text("units")).lower()):
            raise InputError(
                f"The axis {axis} is a longitude or latitude. Project the file onto an even grid "
                "in metres first, as with gdalwarp -t_srs EPSG:3031 or EPSG:3413."
            )
        along, values = _axis_values(axis)
        free = [match[along] for match in matches if match[along] != taken]
        if len(free) > 1 and taken is None:
            warn(
                f"{field.file.path} is square and has no dimension scales: its fields are taken as "
                "(y, x). If they are (x, y), transpose them, or add two-dimensional x and y."
            )
        if free:
            return _even_axis(axis, values, free[0], units)
    raise InputError(
        f"{field} has dimensions ({', '.join(field.stored.dims)}) and no {letter} axis. It needs a "
        f'variable called {letter}, or marked with axis = "{letter.upper()}", in m or km. An '
        "unstructured mesh must be interpolated onto an even grid first."
    )


def _dimension_matches(axis: FileVariable, field: FileVariable) -> list[dict[str, str]]:
    """Return each way to map the axis's one or two long dimensions to the field's."""
    own, theirs = axis.long_sizes, field.long_sizes
    if len(own) not in (1, 2):
        return []
    if not all(name.startswith(UNNAMED) for name in theirs):
        return [{name: name for name in own}] if own.items() <= theirs.items() else []
    names, sizes = list(theirs), list(theirs.values())
    return [  # From the last, so that a square field without dimensions is (y, x).
        dict(zip(own, names[start:], strict=False))
        for start in reversed(range(len(names)))
        if sizes[start : start + len(own)] == list(own.values())
    ]


def _axis_values(axis: FileVariable) -> tuple[str, np.ndarray]:
    """Return the dimension along which a 1-D or 2-D coordinate varies, and its values."""
    if len(sizes := axis.long_sizes) == 1:
        return next(iter(sizes)), axis.values().ravel()
    across, along = sorted(sizes, key=lambda name: -np.ptp(axis.values({name: 0})))
    # The whole may be as large as a continent's fields, so three lines stand for it.
    lines = np.array([axis.values({across: at}).ravel() for at in (0, sizes[across] // 2, -1)])
    if not np.ptp(lines, axis=0).max() <= _tolerance(axis, lines[0]):
        raise InputError(
            f"The axis {axis} varies along both dimensions, or has gaps: the grid is rotated or "
            f"curved. {_REGRID}"
        )
    return along, lines[0]


def _tolerance(axis: FileVariable, values: np.ndarray) -> float:
    """Return how far rounding may have moved a stored coordinate from even spacing."""
    step, rounding = np.ptp(values) / (len(values) - 1), 0.0
    if axis.stored.dtype.kind in "iu":
        rounding = min(1.0, step / 20)
    elif axis.stored.dtype.itemsize == 4:
        rounding = 2 * float(np.spacing(np.float32(np.abs(values).max())))
    return min(max(rounding, 1e-3 * step), step / 10)


def _even_axis(
    axis: FileVariable, values: np.ndarray, dimension: str, units: str | None
) -> StoredAxis:
    """Fit an evenly spaced axis to stored coordinates, and refuse uneven ones."""
    if len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"The axis {axis} must have 3 or more values, and no gaps.")
    index, steps = np.arange(len(values)), np.diff(values)
    first, step = values[0], (values[-1] - values[0]) / index[-1]
    departure = np.abs(values - first - step * index).max()
    if step == 0 or departure > _tolerance(axis, values):
        raise InputError(
            f"The axis {axis} is uneven: its steps run from {steps.min():g} to {steps.max():g}. "
            f"{_REGRID}"
        )
    if departure > 1e-9 * abs(step):  # A fit averages the rounding out.
        step, first = np.polyfit(index, values, 1)
    metres = _metres_per_unit(axis, units, abs(step))
    lowest = min(first, first + step * index[-1])
    return StoredAxis(lowest * metres, abs(step) * metres, len(values), dimension, step < 0, metres)


def _metres_per_unit(axis: FileVariable, given: str | None, step: float) -> float:
    remedy = "Give --units x=km --units y=km (or m)."
    if not (text := given or axis.text("units")):
        if step < _SURELY_METRES:
            raise InputError(f"The axis {axis} has no units, and steps of {step:g}. {remedy}")
        warn(f"The axis {axis} has no units, and steps of {step:g}: taken as m (--units).")
    if (metres := _metres(text or "m")) is None:
        raise InputError(f"The axis {axis} has units {text!r}, which is no length. {remedy}")
    return metres
