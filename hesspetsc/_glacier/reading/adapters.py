"""GeoTIFF and MATLAB files, which xarray does not open, as lazy xarray datasets."""

from __future__ import annotations

import logging
import os
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import xarray as xr
from xarray.core import indexing

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.storage.files import require_self_contained
from hesspetsc._glacier.reading.decoding import UNNAMED, text_attribute
from hesspetsc._glacier.reading.parallel import require_whole

# The most to unpack from a file that cannot be read a window at a time.
MOST_BYTES = 4 * 10**9
_GDAL_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": False,
    "GDAL_GEOREF_SOURCES": "INTERNAL",
    # So GDAL's transform is that of the cells' corners, whichever convention the file has.
    "GTIFF_POINT_GEO_IGNORE": False,
    "GTIFF_IGNORE_READ_ERRORS": False,
    "GDAL_CACHEMAX": 64 * 2**20,
}
_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15


def head(stream: BinaryIO, count: int, offset: int = 0) -> bytes:
    """Read `count` bytes at an offset."""
    stream.seek(offset)
    return stream.read(count)


def descriptor_path(stream: BinaryIO) -> str:
    """Return a path to an open stream, with no special syntax and no side-car files."""
    stream.seek(0)
    return f"/dev/fd/{stream.fileno()}"


def require_unpackable(path: Path, size: float, remedy: str) -> None:
    """Refuse a file that would unpack to too many bytes."""
    if size > MOST_BYTES:
        raise InputError(
            f"{path} must be unpacked whole, and is over the limit of {MOST_BYTES / 1e9:g} GB "
            f"for that. {remedy}"
        )


@dataclass
class _LazyArray(xr.backends.BackendArray):
    """An array on disk. `read` takes an index or a slice for each dimension."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[Any, ...]], np.ndarray]

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self.read)


def geotiff(path: Path, stream: BinaryIO, stack: ExitStack) -> xr.Dataset:
    """Return a GeoTIFF as a dataset, with a variable for each band, in order."""
    raster = _open_raster(stream, stack)
    axes = _raster_axes(path, raster)
    notes, mask = Path(f"{path}.aux.xml"), Path(f"{path}.msk")  # Most notes are only statistics.
    tags = b"<Scale|<Offset|<GeoTransform" + b"|<NoDataValue" * (raster.nodata is None)
    if mask.exists() or (notes.is_file() and re.search(tags, notes.read_bytes())):
        raise InputError(
            f"{(mask if mask.exists() else notes).name} is not read, and holds the raster's gaps, "
            "scale or place. Move them into the GeoTIFF with gdal_translate."
        )
    bands = [_band(raster, band) for band in raster.indexes]
    labels = [
        text or each.attrs.get("NETCDF_VARNAME") or each.attrs.get("long_name")
        for text, each in zip(raster.descriptions, bands, strict=True)
    ]
    if raster.count == 1:
        labels = [labels[0] or path.stem]
    labels = [
        label if label and [*labels, *axes].count(label) == 1 else f"band_{band}"
        for band, label in enumerate(labels, 1)
    ]
    attributes = {"crs_wkt": raster.crs.to_wkt(version="WKT2_2019")} if raster.crs else {}
    return xr.Dataset(dict(zip(labels, bands, strict=True)), axes, attributes)


def _open_raster(stream: BinaryIO, stack: ExitStack) -> Any:
    """Open a TIFF, unless it is truncated. GDAL only logs a lost tag, which may be the scale."""
    import rasterio

    lost: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if is_loss := "IO error" in record.getMessage():
            lost.append(record.getMessage())
        return not is_loss

    stack.enter_context(rasterio.Env(**_GDAL_SETTINGS))
    with ExitStack() as filters, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        for logger in map(logging.getLogger, ("rasterio._env", "rasterio._err")):
            logger.addFilter(note)
            filters.callback(logger.removeFilter, note)
        raster = stack.enter_context(rasterio.open(descriptor_path(stream), driver="GTiff"))
        rows, columns = raster.block_shapes[-1]
        last = f"{(raster.width - 1) // columns}_{(raster.height - 1) // rows}"
        end = sum(
            int(raster.get_tag_item(f"BLOCK_{key}_{last}", "TIFF", raster.count) or 0)
            for key in ("OFFSET", "SIZE")
        )
    if lost or end > os.fstat(stream.fileno()).st_size:
        raise ValueError("it is shorter than its tags and bands")
    return raster


def _raster_axes(path: Path, raster: Any) -> dict[str, tuple[Any, ...]]:
    """Return the cell centres along x and y, from the raster's affine transform."""
    transform = raster.transform
    if transform.is_identity:
        raise InputError(
            f"{path} is a TIFF that does not say where it lies, and files beside it are not "
            "read. Put its place and projection into it with gdal_translate."
        )
    drift = max(abs(transform.b) * raster.height, abs(transform.d) * raster.width)
    if drift > 1e-3 * min(abs(transform.a), abs(transform.e)):
        raise InputError(f"{path} is rotated against x and y. Turn it north up with gdalwarp.")
    units = ""
    if raster.crs:
        units = "degrees" if raster.crs.is_geographic else f"{raster.crs.units_factor[1]!r} m"
    return {
        "x": ("x", transform.c + transform.a * (np.arange(raster.width) + 0.5), {"units": units}),
        "y": ("y", transform.f + transform.e * (np.arange(raster.height) + 0.5), {"units": units}),
    }


def _band(raster: Any, band: int) -> xr.Variable:
    """Return a band as a variable, with its units, nodata and scaling as CF attributes."""
    from rasterio.enums import MaskFlags

    index = band - 1
    tags: dict[str, Any] = (raster.tags() if raster.count == 1 else {}) | raster.tags(band)
    tags["units"] = raster.units[index] or tags.get("units", tags.get("UNITS", ""))
    if raster.nodatavals[index] is not None:
        tags["_FillValue"] = raster.nodatavals[index]
    if (raster.scales[index], raster.offsets[index]) != (1, 0):
        tags |= {"scale_factor": raster.scales[index], "add_offset": raster.offsets[index]}
    masked = MaskFlags.per_dataset in raster.mask_flag_enums[index]

    def read(window: tuple[slice, ...]) -> np.ndarray:
        ends = [part.indices(size)[:2] for part, size in zip(window, raster.shape, strict=True)]
        values = raster.read(band, window=tuple(ends), masked=masked)
        return values.astype(float).filled(np.nan) if masked else values

    array = _LazyArray(raster.shape, np.dtype(float if masked else raster.dtypes[index]), read)
    return xr.Variable(("y", "x"), indexing.LazilyIndexedArray(array), tags)


def matlab(path: Path, stream: BinaryIO, stack: ExitStack) -> dict[str, xr.Dataset]:
    """Return a MATLAB file as a dataset for each struct. Version 7.3 is HDF5, and stays on disk."""
    if head(stream, 4, _MATLAB_HEADER - 4) not in (b"\x00\x01IM", b"\x01\x00MI"):
        file = stack.enter_context(h5py.File(stream))
        require_self_contained(file, path)
        return dict(_structs("", file))
    from scipy.io import loadmat

    require_whole()
    remedy = "Save it with -v7.3, which is read by the window, at any size."
    require_unpackable(path, _unpacked_size(stream), remedy)
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # A name that is there twice.
        return dict(_structs("", loadmat(stream, mat_dtype=True, simplify_cells=True)))


def _unpacked_size(stream: BinaryIO) -> int:
    """Return a MATLAB 5 file's unpacked size in bytes, from the tag before each variable."""
    tag = struct.Struct("<II" if head(stream, 2, _MATLAB_HEADER - 2) == b"IM" else ">II")
    place, end, total = _MATLAB_HEADER, os.fstat(stream.fileno()).st_size, 0
    while place < end:
        kind, size = tag.unpack(head(stream, tag.size, place))
        place += tag.size + size
        if place > end:
            raise ValueError("it is shorter than its variables")
        if kind == _MATLAB_COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(stream.read(4096), tag.size))[1]
        total += size
    return total


def _structs(name: str, members: Mapping[str, Any]) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield a dataset for each struct. Text and scalars are attributes, as they may be the CRS."""
    variables, attributes = {}, {}
    for key, item in members.items():
        if key.startswith(("__", "#")):
            continue
        if isinstance(item, Mapping):
            yield from _structs(f"{name}/{key}".lstrip("/"), item)
        elif isinstance(item, str | int | float):
            attributes[key] = item
        elif isinstance(item, np.ndarray) and item.size > 1 and item.dtype.kind in "iufb":
            variables[key] = xr.Variable(_unnamed(item.shape), item)
        elif isinstance(item, h5py.Dataset):
            if text_attribute(item.attrs, "MATLAB_class") == "char" and item.size < 2**16:
                attributes[key] = "".join(map(chr, item[()].ravel()))
            elif item.size == 1 and item.dtype.kind in "iuf":
                attributes[key] = item[()].item()
            else:
                variables[key] = _column_major(item)
    yield name, xr.Dataset(variables, attrs=attributes)


def _unnamed(shape: tuple[int, ...]) -> list[str]:
    """Return names for an array's dimensions. In a dataset, one name has one size."""
    return [f"{UNNAMED}_{index}_of_{size}" for index, size in enumerate(shape)]


def _column_major(stored: h5py.Dataset) -> xr.Variable:
    """Return an array as a variable in MATLAB's order of dimensions, which HDF5 reverses."""
    array = _LazyArray(stored.shape[::-1], stored.dtype, lambda at: np.transpose(stored[at[::-1]]))
    return xr.Variable(_unnamed(array.shape), indexing.LazilyIndexedArray(array), stored.attrs)
