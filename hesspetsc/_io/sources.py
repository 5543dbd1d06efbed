"""Opening NetCDF and HDF5 files lazily, whatever their names."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from hesspetsc._errors import InputError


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


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes the libraries raise into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and folder.") from None
    except (IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path} is truncated or damaged ({cause}). Download or write it again."
        ) from None


def open_sources(path: Path, stack: ExitStack) -> list[Source]:
    """They stay open until the stack closes."""
    import xarray

    with reading(path):
        stream = stack.enter_context(path.open("rb"))
        return [
            Source(path, group, stack.enter_context(xarray.open_dataset(decode_cf=False, **how)))
            for group, how in _openings(path, stream).items()
        ]


def _openings(path: Path, stream: BinaryIO) -> dict[str, dict[str, Any]]:
    """xarray's arguments for each group."""
    magic = stream.read(4)
    if magic[:3] == b"CDF":
        _require_whole_classic(path, magic)
        # The NetCDF library reads some characters of a name as syntax; a descriptor has none.
        by_descriptor = f"/dev/fd/{stream.fileno()}"
        return {"": {"filename_or_obj": by_descriptor, "engine": "netcdf4"}}
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is neither NetCDF nor HDF5. Convert it, with gdal_translate -of netCDF "
            "for a GeoTIFF."
        )
    groups = [""]
    with h5py.File(stream) as file:
        file.visititems(lambda name, item: groups.append(name) if hasattr(item, "keys") else None)
    stream.seek(0)
    how = {"filename_or_obj": stream, "engine": "h5netcdf", "phony_dims": "access"}
    return {group: {**how, "group": group or None} for group in groups}


def _require_whole_classic(path: Path, magic: bytes) -> None:
    """The NetCDF library reads the missing end of a classic file as zeros."""
    if magic != b"CDF\x05":
        from scipy.io import netcdf_file

        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            netcdf_file(stream, mmap=True).close()  # Raises where a variable is cut short.
        return
    import netCDF4

    with netCDF4.Dataset(os.fspath(path.resolve())) as file:
        data = sum(each.size * each.dtype.itemsize for each in file.variables.values())
        # Each variable's and attribute's entry in the header takes at least this much.
        header = sum(60 + 32 * len(each.ncattrs()) for each in file.variables.values())
    if path.stat().st_size < data + header:
        raise ValueError("it is shorter than its variables")
