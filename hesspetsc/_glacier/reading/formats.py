"""Opening a file as lazy, undecoded xarray datasets, one for each of its groups.

The format is recognised by content. Libraries get an open stream and not the file's name, since
they read parts of a name as syntax or as an address, and look for other files beside it.
"""

from __future__ import annotations

import base64
import errno
import gzip
import json
import os
import re
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import xarray as xr

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.storage.files import require_self_contained
from hesspetsc._glacier.reading import adapters
from hesspetsc._glacier.reading.adapters import descriptor_path, head
from hesspetsc._glacier.reading.parallel import require_whole

# Values are decoded a window at a time, since valid ranges and fill values judge stored numbers.
_UNDECODED = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"),
    False,
) | {"cache": False, "create_default_indexes": False}
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")


def open_groups(path: Path, stack: ExitStack) -> tuple[dict[str, xr.Dataset], bool]:
    """Return the groups by name, open until the stack closes, and whether they are a raster's."""
    if path.is_dir():
        return _zarr(path), False
    stream: BinaryIO = stack.enter_context(path.open("rb"))
    if head(stream, 2) == b"\x1f\x8b":
        stream = _gunzipped(path, stream, stack)
    start = head(stream, 8)
    if start.startswith(b"CDF"):
        return {"": _netcdf_3(stream, stack)}, False
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return {"": adapters.geotiff(path, stream, stack)}, True
    if start.startswith(b"MATLAB"):  # Before HDF5, which version 7.3 is too.
        return adapters.matlab(path, stream, stack), False
    if h5py.is_hdf5(descriptor_path(stream)):
        return _hdf5(path, stream, stack), False
    raise InputError(
        f"{path} is neither NetCDF nor HDF5, GeoTIFF, Zarr or MATLAB (5 or later). Unpack an "
        "archive, and make a GeoTIFF of a virtual raster or any other with gdal_translate."
    )


def _hdf5(path: Path, stream: BinaryIO, stack: ExitStack) -> dict[str, xr.Dataset]:
    """Open HDF5, which includes NetCDF-4."""
    import h5netcdf

    names = [""]
    with h5py.File(stream) as plain:
        require_self_contained(plain, path)
        plain.visititems(lambda name, item: names.append(name) if hasattr(item, "keys") else None)
    # Given the stream itself, xarray would refuse a file that starts with a user's block.
    file = stack.enter_context(h5netcdf.File(stream, "r", phony_dims="access"))
    groups = {name: file[name] if name else file for name in names}
    return {name: _dataset(xr.backends.H5NetCDFStore(group)) for name, group in groups.items()}


def _netcdf_3(stream: BinaryIO, stack: ExitStack) -> xr.Dataset:
    """Open NetCDF-3, unless it is truncated: libnetcdf would read its missing end as zeros."""
    import netCDF4
    from scipy.io import netcdf_file

    file = stack.enter_context(netCDF4.Dataset(descriptor_path(stream)))
    if head(stream, 4) == b"CDF\x05":  # SciPy cannot read this form.
        data = sum(each.size * each.dtype.itemsize for each in file.variables.values())
        # Each variable's and attribute's entry in the header takes at least this much.
        header = sum(60 + 32 * len(each.ncattrs()) for each in file.variables.values())
        if os.fstat(stream.fileno()).st_size < header + data:
            raise ValueError("it is shorter than its variables")
    else:
        with open(descriptor_path(stream), "rb") as again, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            netcdf_file(again, mmap=True).close()  # Raises where a variable is cut short.
    return _dataset(xr.backends.NetCDF4DataStore(file))


def _dataset(store: Any) -> xr.Dataset:
    """Open a NetCDF group, with its variables in the file's order, which settles ties of axes.

    Arrays of text or records play no role, and xarray refuses a scalar with a dimension's name.
    """
    stored = store.ds.variables
    kept = [
        name
        for name, each in stored.items()
        if (np.dtype(each.dtype).kind in "iufb" or np.prod(each.shape) <= 1)
        and (each.shape or name not in store.ds.dimensions)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # That a variable has one dimension twice.
        return xr.open_dataset(store, drop_variables=set(stored) - set(kept), **_UNDECODED)[kept]


def _gunzipped(path: Path, stream: BinaryIO, stack: ExitStack) -> BinaryIO:
    """Unpack a gzipped file into an anonymous temporary one, which cannot be left behind."""
    require_whole()
    stream.seek(0)
    remedy = "Unpack it with gunzip: a plain file is read by the window, at any size."
    plain = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    try:
        with gzip.GzipFile(fileobj=stream) as source:
            while plain.write(source.read(2**20)):
                adapters.require_unpackable(path, plain.tell(), remedy)
        plain.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"There is no space to unpack {path} in {tempfile.gettempdir()} (TMPDIR). {remedy}"
        ) from None
    return plain


def _zarr(path: Path) -> dict[str, xr.Dataset]:
    """Open a Zarr store of format 2 or 3."""
    if not any(os.path.lexists(path / name) for name in _ZARR_METADATA):
        raise InputError(f"{path} is a directory, and no Zarr store. Name the files in it.")
    arrays = _zarr_arrays(path)
    how = {"mode": "r", "consolidated": False, "use_zarr_fill_value_as_mask": True}
    store, groups = _store_of_whole_chunks(path, arrays), {}
    for folder in sorted({Path(), *(each.parent for each in arrays)}):
        group = "/".join(folder.parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That a codec is not in the specification.
            opened = xr.backends.ZarrStore.open_group(store, group=group, **how)
            dataset = xr.open_dataset(opened, **_UNDECODED)
        for name, variable in dataset.variables.items():
            variable.attrs["_FillValue"] = _zarr_fill_value(arrays[folder / name])
            if isinstance(variable.attrs.get("_CRS"), dict):  # GDAL's.
                variable.attrs["crs_wkt"] = variable.attrs["_CRS"].get("wkt", "")
        # Zarr lists its members in no fixed order, and every rank must have the same.
        groups[group] = dataset[sorted(dataset.variables)]
    return groups


def _zarr_fill_value(metadata: dict[str, Any]) -> Any:
    """Return what marks an array's gaps. xarray would take Zarr's default, 0, for such a mark."""
    attributes, fill = metadata["attributes"], metadata.get("fill_value")
    if (declared := attributes.get("_FillValue")) is not None:
        is_base64 = isinstance(declared, str) and declared.endswith("=")  # As xarray writes it.
        return np.frombuffer(base64.b64decode(declared), "<f8") if is_base64 else declared
    packed_by_xarray = metadata["zarr_format"] == 2 and attributes.get("add_offset")
    return fill if fill or (fill == 0 and packed_by_xarray) else ()


def _zarr_arrays(store: Path) -> dict[Path, dict[str, Any]]:
    """Return the metadata of each array of a store, refusing links, pickles and unnamed axes."""
    arrays = {}
    for entry in store.rglob("*"):
        if entry.is_symlink() or not (entry.is_file() or entry.is_dir()):
            raise InputError(
                f"{entry} is a link or a device, and a file may not lead to another. Copy "
                f"{store} with cp -rL."
            )
        metadata = json.loads(entry.read_bytes()) if entry.name in _ZARR_METADATA else {}
        if re.search(r'(?i)"[^" ]*pickle[^" ]*"', json.dumps(metadata)):
            raise InputError(
                f"{entry.parent} names a pickle codec, and decoding that would run code from the "
                "file. Write the store again without it."
            )
        if "shape" in metadata:
            beside = entry.with_name(".zattrs")
            own = json.loads(beside.read_bytes()) if beside.is_file() else {}
            arrays[entry.parent.relative_to(store)] = {"attributes": own} | metadata
    if Path() in arrays:
        raise InputError(f"{store} is one Zarr array, with no axes. Give the folder above it.")
    for folder, metadata in arrays.items():
        names = metadata.get("dimension_names") or metadata["attributes"].get("_ARRAY_DIMENSIONS")
        if metadata["shape"] and not names:
            raise InputError(
                f"{folder} in {store} does not name its dimensions. Write the store with xarray, "
                "or add dimension_names (format 3) or the attribute _ARRAY_DIMENSIONS (format 2)."
            )
    return arrays


def _store_of_whole_chunks(path: Path, arrays: dict[Path, dict[str, Any]]) -> Any:
    """Return a store that raises on a truncated Blosc chunk: numcodecs 0.16 reads past its end."""
    from zarr.storage import LocalStore

    last = {k: each.get("compressor") or each.get("codecs", [{}])[-1] for k, each in arrays.items()}
    blosc = {
        k for k, each in last.items() if each.get("id", each.get("name", "")).endswith("blosc")
    }

    class WholeChunks(LocalStore):
        async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
            chunk = await super().get(key, *args, **kwargs)
            if chunk is not None and key[-1].isdigit() and blosc.intersection(Path(key).parents):
                stated_size = int.from_bytes(chunk[12:16].to_bytes(), "little")
                if len(chunk) < max(stated_size, 16):
                    raise ValueError(f"the chunk {key} is cut short")
            return chunk

    return WholeChunks(path.resolve(), read_only=True)
