"""A file is only data: one that is cut short, too large, or leads to another is refused."""

import json
import os
import struct
import zlib
from pathlib import Path

import h5py
import pytest
import rasterio
import zarr

from hesspetsc import InputError, load_case
from hesspetsc._glacier.reading import adapters
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.made_up import (
    GLACIER,
    UNITS,
    assert_is_the_glacier,
)
from tests.support import cli, refused, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


def test_a_truncated_chunk_that_blosc_would_read_past():
    (path,) = formats.zarr_store(GLACIER, "case", 3, compressors=zarr.codecs.BloscCodec(clevel=0))
    os.truncate(f"{path}/bed/c/0/0", 600)
    with pytest.raises(InputError, match="cut short"):
        load_case(path)


@pytest.mark.parametrize("write", [*formats.WRITERS, formats.bands], ids=lambda w: w.__name__)
@pytest.mark.parametrize("kept", [0.1, 0.6, 0.95])
def test_a_truncated_file(write, kept):
    paths = write(GLACIER, "a_")
    path = Path(paths[0])
    if path.is_dir():
        path = next(each for each in (path / "bed/0.0", path / "bed/c/0/0") if each.exists())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        load_case(*paths, units=UNITS)


def test_a_virtual_raster_is_refused():
    formats.geotiffs(GLACIER, "real_")
    source = "<SimpleSource><SourceFilename>real_bed.tif</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Float64" band="1">{source}</VRTRasterBand>'
    Path("bed.tif").write_text(f'<VRTDataset rasterXSize="14" rasterYSize="11">{band}</VRTDataset>')
    refused(cli("solve", "real_thickness.tif", "bed.tif"), "virtual raster")


def test_a_side_car_is_not_read():
    paths = formats.geotiffs(GLACIER, "")
    band = '<PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand>'
    Path("bed.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    with pytest.raises(InputError, match=r"bed\.tif\.aux\.xml is not read"):
        load_case(*paths)
    Path("bed.tif.aux.xml").write_text('<PAMDataset><MDI key="STATISTICS_MEAN"/></PAMDataset>')
    assert_is_the_glacier(load_case(*paths))


@pytest.mark.parametrize(
    ("transform", "words"),
    [(rasterio.Affine(2e3, 50, 0, 50, -3e3, 0), "rotated"), (None, "where it lies")],
)
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_raster_that_is_not_on_x_and_y(transform, words):
    refused(cli("solve", *formats.bands(GLACIER, "a", transform=transform)), words)


@pytest.mark.parametrize("place", ["filters", "compressor", "shard", "consolidated"])
def test_a_pickle_codec_is_refused_wherever_it_is_named(place):
    (path,) = formats.zarr_store(GLACIER, "case", 3 if place == "shard" else 2)
    file = Path(path, "bed", "zarr.json" if place == "shard" else ".zarray")
    metadata, pickle = json.loads(file.read_text()), {"id": "pickle"}
    if place == "shard":
        inner = {"codecs": [{"name": "numcodecs.pickle"}]}
        metadata["codecs"] = [{"name": "sharding_indexed", "configuration": inner}]
    elif place == "consolidated":
        file = Path(path, ".zmetadata")
        metadata = {"metadata": {"bed/.zarray": {**metadata, "filters": [pickle]}}}
    else:
        metadata[place] = [pickle] if place == "filters" else pickle
    file.write_text(json.dumps(metadata))
    refused(cli("solve", path), "pickle")


def test_a_link_in_a_store_is_refused():
    (path,) = formats.zarr_store(GLACIER, "case")
    Path(path, "bed/0.0").rename("elsewhere")
    Path(path, "bed/0.0").symlink_to(Path("elsewhere").resolve())
    refused(cli("solve", path), "is a link")


@pytest.mark.parametrize("write", [formats.netcdf, formats.matlab_73])
@pytest.mark.parametrize("way", ["external link", "virtual dataset", "external storage"])
def test_hdf5_may_not_lead_to_another_file(write, way):
    other, (path,) = written(GLACIER, "other.nc"), write(GLACIER.drop_vars("bed"), "case")
    with h5py.File(path, "r+") as file:
        if way == "external link":
            file["bed"] = h5py.ExternalLink(other, "bed")
        elif way == "virtual dataset":
            layout = h5py.VirtualLayout((11, 14), float)
            layout[:] = h5py.VirtualSource(other, "bed", (11, 14))
            file.create_virtual_dataset("bed", layout)
        else:
            file.create_dataset("bed", (11, 14), float, external=other)
    refused(cli("solve", path), way)


def test_only_local_files_are_taken(folder):
    os.mkfifo("pipe.nc")
    refused(cli("solve", "pipe.nc"), "a pipe")
    for address in (f"file://{folder}/{written(GLACIER)}", "/vsimem/case.tif"):
        refused(cli("solve", address), "only local files")


def test_what_is_unpacked_whole_has_a_limit(monkeypatch):
    # A variable whose tag declares 4.2 GB, and whose bytes are never unpacked.
    packed = zlib.compress(struct.pack("<II", 14, 4_200_000_000) + bytes(1000))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    Path("big.mat").write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
    refused(cli("solve", "big.mat"), "limit of 4 GB", "-v7.3")
    monkeypatch.setattr(adapters, "MOST_BYTES", 5000)
    refused(cli("solve", *formats.gzipped(GLACIER, "case")), "limit", "gunzip")
