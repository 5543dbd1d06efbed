"""Opening files lazily, each by the reader that knows its content, whatever its name."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._cases.formats import hdf5, netcdf_classic
from hesspetsc._errors import InputError, reading

READERS = (netcdf_classic, hdf5)


@dataclass(frozen=True, eq=False)
class Source:
    """A file's root, or one of its groups, as an undecoded xarray Dataset."""

    path: Path
    group: str
    dataset: Any


def text_attribute(attributes: Any, name: str) -> str:
    """An attribute as text, however it is stored; empty if it is absent."""
    parts = np.ravel(attributes.get(name, "")).tolist()
    words = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in parts)
    return " ".join(map(str, words)).strip("\0 ")


def decoded(variable: Any) -> np.ndarray:
    """Read an xarray Variable, with its packing undone and its declared gaps as NaN."""
    import xarray

    variable = variable.copy(deep=False)
    # Scaling in single precision would round, and an unsigned type cannot hold NaN.
    for name in {"scale_factor", "add_offset"} & set(variable.attrs):
        variable.attrs[name] = np.float64(np.ravel(variable.attrs[name])[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That a field has several fill values is no news.
        plain = xarray.decode_cf(
            xarray.Dataset({"field": variable}),
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
        )
        return np.array(plain["field"].values, dtype=float)


def open_sources(path: Path, stack: ExitStack) -> list[Source]:
    """They stay open until the stack closes."""
    with reading(path):
        reader = next((each for each in READERS if each.recognises(path)), None)
        if reader is None:
            raise InputError(
                f"{path} is neither NetCDF nor HDF5. Convert it, with gdal_translate -of netCDF "
                "for a GeoTIFF."
            )
        return [Source(path, *group) for group in reader.open_groups(path, stack).items()]
