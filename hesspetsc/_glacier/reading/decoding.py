"""Decoding a variable's attributes and stored numbers, with NaN for every kind of gap.

xarray unpacks the numbers and masks the declared fill values. It knows no valid range, and no fill
value that a file leaves undeclared: those are found here.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._glacier.reading.parallel import require_whole

if TYPE_CHECKING:
    from xarray import Variable

# h5netcdf's prefix for a dimension that has no name.
UNNAMED = "phony_dim"
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "FillValue", "fill_value", "nodata", "no_data")
# NetCDF's default fill values for integers. Those of bytes count only in a mask.
_DEFAULT_FILLS = {"i1": -127, "u1": 255, "i2": -32767, "u2": 65535, "i4": 1 - 2**31}
_DEFAULT_FILLS |= {"u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
# Products use these for gaps, and no field of ice takes them. Nor does it take any above 1e19.
_COMMON_FILLS = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, -2e9, -(2**31))
# No length or speed takes these, though a friction may.
_LARGE_FILLS = (32767, 65535, 99999, 999999, 9999999, -9999999, -99999.9, 2**31 - 1)
# These could be data, and are fill values only where no other value comes near them.
_AMBIGUOUS_FILLS = (9999, -8888, -9998)
# So are these, except in a bed or a base, where they are ordinary depths.
_DEPTH_LIKE_FILLS = (-999, -999.9, -999.99)


def text_attribute(attributes: Mapping[str, Any], name: str) -> str:
    """Return an attribute as text, however it is stored; empty if it is absent."""
    parts = np.ravel(np.array(attributes.get(name, ""), dtype=object)).tolist()
    words = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in parts)
    return " ".join(map(str, words)).strip("\0 ")


def number_attribute(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """Return an attribute's numbers, even if they are stored as text; none if it is absent."""
    if (stored := np.ravel(attributes.get(name, ()))).dtype.kind in "iuf":
        return stored
    pattern = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    words = re.findall(pattern, text_attribute(attributes, name))
    return np.array([int(word) if word.lstrip("+-").isdigit() else float(word) for word in words])


def _as_stored(variable: Variable, numbers: np.ndarray) -> np.ndarray:
    """Return numbers as the variable's type holds them. NetCDF-3 marks a type as `_Unsigned`."""
    dtype, unsigned = variable.dtype, text_attribute(variable.attrs, "_Unsigned").lower()
    with np.errstate(over="ignore"):
        numbers = (numbers.astype(dtype) if dtype.kind == "f" else numbers).astype(float)
    span = 2.0 ** (8 * dtype.itemsize)
    if (dtype.kind, unsigned) == ("u", "false"):
        return np.where(numbers >= span / 2, numbers - span, numbers)
    return numbers % span if (dtype.kind, unsigned) == ("i", "true") else numbers


def stored_numbers(variable: Variable, *names: str) -> np.ndarray:
    """Return the numbers of some attributes, as the variable's own type would hold them."""
    numbers = [number_attribute(variable.attrs, name) for name in names]
    return _as_stored(variable, np.concatenate(numbers))


def decoded(window: Variable) -> np.ndarray:
    """Return a window's numbers, unpacked in double precision, with NaN for declared gaps."""
    import xarray as xr

    stored = _as_stored(window, window.values)
    attributes: dict[str, Any] = {"missing_value": stored_numbers(window, *_FILL_ATTRIBUTES)}
    for name in ("scale_factor", "add_offset"):
        if len(numbers := number_attribute(window.attrs, name)):
            attributes[name] = float(numbers[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # Of no fill value, or several.
        values = xr.decode_cf(xr.Dataset({"v": (window.dims, stored, attributes)}))["v"].values
    tests: Any
    for name, tests in (
        ("valid_range", [np.less, np.greater]),
        ("valid_min", [np.less]),
        ("valid_max", [np.greater]),
        ("missing_value", [np.equal]),
    ):
        limits, judged = number_attribute(window.attrs, name), values
        # CF wants these in the stored type. Floats beside packed integers are unpacked numbers.
        if limits.dtype.kind != "f" or window.dtype.kind == "f":
            limits, judged = _as_stored(window, limits), stored
        for is_gap, limit in zip(tests, np.sort(limits), strict=False):
            values = np.where(is_gap(judged, limit), np.nan, values)
    return values


def undeclared_fills(window: Variable, values: np.ndarray, role: str) -> np.ndarray:
    """Return the cells of a decoded window that hold a customary fill, or an impossible value."""
    is_bounded = role not in ("friction", "rate_factor", "weight")
    found = np.abs(values) >= (1e9 if is_bounded else 1e19)
    found |= _is_among(values, _COMMON_FILLS + _LARGE_FILLS * is_bounded)
    if is_bounded:
        ambiguous = _AMBIGUOUS_FILLS + _DEPTH_LIKE_FILLS * (role not in ("bed", "base"))
        found |= _isolated(values, ambiguous, found)
    if role == "speed" or role.endswith("_error"):
        found |= values < 0
    if window.dtype.kind == "f" or not len(stored_numbers(window, *_FILL_ATTRIBUTES)):
        if window.dtype.itemsize > 1 or role == "mask":
            found |= window.values == _DEFAULT_FILLS.get(window.dtype.str[1:], np.nan)
        # Unpacking would hide a fill value, but packed data may also span the type's whole range.
        if {"scale_factor", "add_offset"} & set(window.attrs):
            stored = _as_stored(window, window.values)
            found |= _isolated(stored, _COMMON_FILLS + _LARGE_FILLS, found | np.isnan(values))
    flags = stored_numbers(window, "flag_values", "flag_masks")
    return found & ~np.isnan(values) & ~np.isin(values, flags)


def _is_among(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """Return where the values equal one of the fills, in double or single precision."""
    found = np.abs(values) >= 999  # The search is slow, so it is kept to these.
    found[found] = np.isin(values[found], [*fills, *np.array(fills, np.float32).tolist()])
    return found


def _isolated(values: np.ndarray, fills: tuple[float, ...], gaps: np.ndarray) -> np.ndarray:
    """Return the cells that hold one of the fills, if there are other values and none is near."""
    found = _is_among(values, fills) & ~gaps
    for fill in np.unique(values[found]):
        require_whole()
        others = values[~gaps & ~_is_among(values, fills) & np.isfinite(values)]
        if not len(others) or (np.abs(others - fill) < abs(fill) / 4).any():
            found &= values != fill
    return found
