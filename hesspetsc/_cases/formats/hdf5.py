"""HDF5, and so NetCDF-4."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py


def recognises(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


def open_groups(path: Path, stack: ExitStack) -> dict[str, Any]:
    import xarray

    stream, groups = stack.enter_context(path.open("rb")), [""]
    with h5py.File(stream) as file:
        file.visititems(lambda name, item: groups.append(name) if hasattr(item, "keys") else None)
    stream.seek(0)
    how = {"engine": "h5netcdf", "phony_dims": "access", "decode_cf": False}
    return {
        group: stack.enter_context(xarray.open_dataset(stream, group=group or None, **how))
        for group in groups
    }
