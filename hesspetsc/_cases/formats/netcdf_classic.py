"""NetCDF-3, and its 64-bit forms."""

from __future__ import annotations

import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any


def recognises(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(3) == b"CDF"


def open_groups(path: Path, stack: ExitStack) -> dict[str, Any]:
    import xarray

    stream = stack.enter_context(path.open("rb"))
    _require_whole(path, stream.read(4))
    # The NetCDF library reads some characters of a name as syntax; a descriptor has none.
    dataset = xarray.open_dataset(f"/dev/fd/{stream.fileno()}", engine="netcdf4", decode_cf=False)
    return {"": stack.enter_context(dataset)}


def _require_whole(path: Path, magic: bytes) -> None:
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
