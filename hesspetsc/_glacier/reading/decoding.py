"""Decoding a variable's attributes and stored numbers, with NaN for every kind of gap.

xarray unpacks the numbers and masks the declared fill values. It knows no valid range, and no fill
value that a file leaves undeclared: those are found here.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._glacier.reading.parallel import require_whole

if TYPE_CHECKING:
    from xarray import Variable

# h5netcdf's prefix for a dimension that has no name.
UNNAMED = "phony_dim"
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "FillValue", "fill_value", "nodata", "no_data")
# NetCDF's default fill values for integers. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1}
_DEFAULT_FILLS |= {"i8": -(2**63) + 2, "u8": 2**64 - 2}
# Products use these for gaps, and no field of ice takes them. Nor does it take any above 1e19.
_COMMON_FILLS = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, -2e9, -(2**31))
# No length or speed takes these, though a friction may.
_LARGE_FILLS = (32767, 65535, 99999, 999999, 9999999, -9999999, -99999.9)
# These could be data, and are fill values only where no other value comes near them.
_AMBIGUOUS_FILLS = (9999, -8888, -9998)
# So are these, except in a bed or a base, where they are ordinary depths.
_DEPTH_LIKE_FILLS = (-999, -999.9, -999.99)
_UNBOUNDED_ROLES = ("friction", "rate_factor", "weight")


def text_attribute(attributes: Mapping[str, Any], name: str) -> str:
    """Return an attribute as text, however it is stored; empty if it is absent."""
    parts = np.ravel(np.array(attributes.get(name, ""), dtype=object)).tolist()
    words = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in parts)
    return " ".join(map(str, words)).strip("\0 ")


def number_attribute(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """Return an attribute's numbers, even if they are stored as text; none if it is absent."""
    stored = np.ravel(np.array(attributes.get(name, ()), dtype=object)).tolist()
    if all(isinstance(each, int | float | np.number) for each in stored):
        return np.array(stored)
    words = re.findall(
        r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text_attribute(attributes, name)
    )
    return np.array([int(word) if word.lstrip("+-").isdigit() else float(word) for word in words])


def is_numeric(variable: Variable) -> bool:
    return variable.dtype.kind in "iufb"


def _stored_type(variable: Variable) -> np.dtype:
    """Return a variable's type, honouring `_Unsigned`, since NetCDF-3 has no unsigned types."""
    unsigned = text_attribute(variable.attrs, "_Unsigned").lower()
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    kind = {"true": "u", "false": "i"}.get(unsigned) if dtype.kind in "iu" else None
    return np.dtype(f"{kind or dtype.kind}{dtype.itemsize}")


def stored_numbers(variable: Variable, name: str) -> np.ndarray:
    """Return an attribute's numbers as the variable's own type would hold them."""
    numbers, dtype = number_attribute(variable.attrs, name), _stored_type(variable)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(dtype).astype(float)
    if dtype.kind == "u" and variable.dtype.kind == "i":
        return np.where(numbers < 0, numbers + 2.0 ** (8 * dtype.itemsize), numbers)
    return numbers.astype(float)


def decoded(
    variable: Variable,
    window: tuple[int | slice, ...],
    role: str | None = None,
    on_undeclared_fill: Callable[[float], object] = float,
) -> np.ndarray:
    """Read a window of a variable, unpacked and with NaN for gaps.

    With a role, undeclared fill values are gaps too, and the first goes to `on_undeclared_fill`.
    """
    stored = variable[window].values
    unsigned = {"_Unsigned": text_attribute(variable.attrs, "_Unsigned").lower()}
    values = _cf_decoded(stored, missing_value=_declared_fills(variable), **unsigned)
    scale = _first(number_attribute(variable.attrs, "scale_factor"), 1.0)
    offset = _first(number_attribute(variable.attrs, "add_offset"), 0.0)
    packed = (scale, offset) != (1, 0)
    unpacked = _cf_decoded(values, scale_factor=scale, add_offset=offset) if packed else values
    gaps = _outside_valid_range(variable, values, unpacked)
    if packed and number_attribute(variable.attrs, "missing_value").dtype.kind == "f":
        gaps |= np.isin(unpacked, stored_numbers(variable, "missing_value"))
    if role is not None:
        values[gaps] = unpacked[gaps] = np.nan
        is_fill = _undeclared_fills(unpacked, role) | _undeclared_stored_fills(
            variable, values, role, packed
        )
        for name in ("flag_values", "flag_masks"):
            is_fill &= ~np.isin(values, stored_numbers(variable, name))
        if is_fill.any():
            on_undeclared_fill(values[is_fill][0])
            gaps = gaps | is_fill
    return np.where(gaps, np.nan, unpacked)


def _cf_decoded(stored: np.ndarray, **attributes: Any) -> np.ndarray:
    """Decode numbers by some CF attributes, in double precision."""
    import xarray as xr

    dimensions = [f"axis_{index}" for index in range(stored.ndim)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # Of no fill value, or several.
        dataset = xr.decode_cf(xr.Dataset({"numbers": (dimensions, stored, attributes)}))
    return dataset.variables["numbers"].values.astype(float)


def _outside_valid_range(
    variable: Variable, stored: np.ndarray, unpacked: np.ndarray
) -> np.ndarray:
    outside = np.zeros(stored.shape, bool)
    for name, ends in (("valid_range", "<>"), ("valid_min", "<"), ("valid_max", ">")):
        # CF wants these in the stored type. Floats beside packed integers are unpacked limits.
        in_units = number_attribute(variable.attrs, name).dtype.kind == "f"
        judged = unpacked if in_units and _stored_type(variable).kind in "iu" else stored
        for end, limit in zip(ends, np.sort(stored_numbers(variable, name)), strict=False):
            outside |= judged < limit if end == "<" else judged > limit
    return outside


def _first(numbers: np.ndarray, default: float) -> float:
    return float(numbers[0]) if len(numbers) else default


def _declared_fills(variable: Variable) -> np.ndarray:
    return np.concatenate([stored_numbers(variable, name) for name in _FILL_ATTRIBUTES])


def _is_among(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """Return where the values equal one of the fills, in double or single precision."""
    return np.isin(values, [*fills, *np.array(fills, np.float32).tolist()])


def _isolated_fills(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """Return the cells that hold one of the fills, if there are other values and none is near."""
    found = _is_among(values, fills)
    if not found.any():
        return found
    require_whole()
    others = values[~found & np.isfinite(values)]
    for fill in np.unique(values[found]):
        if not len(others) or (np.abs(others - fill) < abs(fill) / 4).any():
            found &= values != fill
    return found


def _undeclared_fills(values: np.ndarray, role: str) -> np.ndarray:
    """Return the cells whose value is a customary fill value, or impossible for the role."""
    bounded = role not in _UNBOUNDED_ROLES
    is_fill = np.isfinite(values) & (np.abs(values) >= (1e9 if bounded else 1e19))
    large = np.abs(values) >= 999  # The search is slow, so it is kept to these.
    is_fill[large] |= _is_among(values[large], _COMMON_FILLS + _LARGE_FILLS * bounded)
    ambiguous = _AMBIGUOUS_FILLS + (() if role in ("bed", "base") else _DEPTH_LIKE_FILLS)
    if bounded and _is_among(values[large], ambiguous).any():
        is_fill |= _isolated_fills(np.where(is_fill, np.nan, values), ambiguous)
    if role == "speed" or role.endswith("_error"):
        is_fill |= values < 0
    return is_fill


def _undeclared_stored_fills(
    variable: Variable, stored: np.ndarray, role: str, packed: bool
) -> np.ndarray:
    """Return the cells whose stored number is a fill value, which unpacking would hide.

    The ends of an integer type's range count as such.
    """
    dtype = _stored_type(variable)
    if dtype.kind == "f":
        return _undeclared_fills(stored, "weight") if packed else np.zeros(stored.shape, bool)
    if dtype.kind == "b" or len(_declared_fills(variable)):
        return np.zeros(stored.shape, bool)
    ends = (np.iinfo(dtype).min or np.iinfo(dtype).max, np.iinfo(dtype).max)
    if dtype.itemsize == 1:
        return np.isin(stored, (*ends, -127)) & (role == "mask")
    # Unsigned values in a signed type have that type's default.
    own = np.dtype(variable.encoding.get("dtype", variable.dtype))
    default = np.array(_DEFAULT_FILLS[own.str[1:]], own).astype(dtype)
    is_fill = stored == float(default)
    if packed:  # Packing often spreads the values over the type's whole range.
        is_fill |= _isolated_fills(np.where(is_fill, np.nan, stored), (*ends, 32767, -9999))
    return is_fill
