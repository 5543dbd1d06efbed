"""Each format and each of CF's encodings gives the same case, and a file is only data."""

import json
import os
import struct
import tempfile
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import scipy.io
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from hesspetsc import InputError, InputWarning, load_case
from hesspetsc._glacier.reading import adapters
from tests.glacier.reading import case_formats as formats
from tests.support import cli, lopsided, refused, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
GLACIER = lopsided()
GAPS = np.zeros(GLACIER.vx.shape, bool)
GAPS[3:5, 4] = GAPS[0, 2] = True
UNITS = {name: each.attrs["units"] for name, each in GLACIER.variables.items()}
FACTORS = {
    "m": {"m": 1, "km": 1e-3, "feet": 1 / 0.3048},
    "m yr-1": {"meter/year": 1, "m s-1": 1 / 31_557_600, "m/d": 1 / 365.25},
    "Pa yr m-1": {"Pa yr/m": 1, "Pa s m-1": 31_557_600},
}


def encoded(values, gaps, how):
    """Stored numbers and their attributes."""
    low, span = values.min(), np.ptp(values)
    if how in ("NaN", "-9999", "1e36", "_FillValue", "missing_value", "valid_max"):
        beyond = np.float32(values.max() + 2 * span)
        mark = beyond if how[-1].isalpha() and how != "NaN" else np.float32(how)
        limit = np.float32(values.max() + span) if how == "valid_max" else mark
        return np.where(gaps, mark, values).astype("f4"), {how: limit} if mark == beyond else {}
    packing = {"scale_factor": span / 50000, "add_offset": low + span / 2}
    counts = np.round((values - packing["add_offset"]) / packing["scale_factor"])
    if how == "_Unsigned":
        packing["add_offset"] = low
        stored = np.where(gaps, 65535, counts + 25000).astype("u2").view("i2")
        return stored, {**packing, "_Unsigned": "true", "missing_value": np.int16(-1)}
    mark, attributes = {
        "packed": (-32768, {"_FillValue": np.int16(-32768)}),
        "packed, default fill": (-32767, {}),
        "packed, valid_range": (26000, {"valid_range": np.int16([-25000, 25000])}),
        "packed, unpacked valid_min": (-30000, {"valid_min": float(low - span / 100)}),
    }[how]
    return np.where(gaps, mark, counts).astype("i2"), packing | attributes


UNDECLARED = ["NaN", "-9999", "1e36"]
ENCODINGS = [*UNDECLARED, "_FillValue", "missing_value", "valid_max", "_Unsigned", "packed"]
ENCODINGS += ["packed, default fill", "packed, valid_range", "packed, unpacked valid_min"]


def assert_is_the_glacier(case, gaps=False, window=np.s_[:, :]):
    np.testing.assert_allclose(case.x, GLACIER.x[window[1]], atol=1e-3)
    np.testing.assert_allclose(case.y, GLACIER.y[window[0]], atol=1e-3)
    for name, field in GLACIER.data_vars.items():
        wanted = np.where(gaps & (name in ("vx", "vy")), np.nan, field)[window]
        np.testing.assert_allclose(getattr(case, name), wanted, atol=np.ptp(field.values) / 4e4)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_one_glacier_in_any_mixture(data):
    def pick(options):
        return data.draw(st.sampled_from(list(options)))

    homes = {name: pick(range(3)) for name in GLACIER.data_vars}
    with tempfile.TemporaryDirectory() as folder:
        paths, units = [], {}
        for home in set(homes.values()):
            write = pick(formats.WRITERS)
            bare = write in (formats.matlab_5, formats.matlab_73)
            part = GLACIER[[name for name in homes if homes[name] == home]].copy(deep=True)
            for name in list(part.data_vars):
                spelling, factor = pick(FACTORS[UNITS[name]].items())
                how = pick(UNDECLARED if bare else ENCODINGS)
                gaps = GAPS & (name in ("vx", "vy"))
                stored, attributes = encoded(GLACIER[name].values * factor, gaps, how)
                part[name] = (("y", "x"), stored, {"units": spelling, **attributes})
                units |= {name: spelling} if bare else {}
            if not bare and write is not formats.geotiffs and pick([False, True]):
                part = part.assign_coords(
                    {a: (a, part[a].values / 1e3, {"units": "km"}) for a in "xy"}
                )
            part = part.isel({axis: slice(None, None, pick([1, -1])) for axis in "xy"})
            paths += write(part.transpose(*pick(["yx", "xy"])), f"{folder}/part{home}_")
        cropped = pick([False, True])
        bounds = (104e3, 121e3, -1495e3, -1476e3) if cropped else None
        case = load_case(*paths, units=units, bounds=bounds)
    assert_is_the_glacier(case, GAPS, np.s_[2:9, 2:11] if cropped else np.s_[:, :])
    held = case.thickness >= 1
    held[1:-1, 1:-1] = False
    np.testing.assert_array_equal(np.isfinite(case.vx_fixed), held)
    observed = held & np.isfinite(case.vx)
    np.testing.assert_array_equal(case.vx_fixed[observed], case.vx[observed])
    for row, column in np.argwhere(held & ~observed):  # A gap takes a neighbour's velocity.
        around = case.vx[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        assert case.vx_fixed[row, column] in around


@pytest.mark.parametrize("how", ENCODINGS)
def test_each_way_to_mark_a_gap(how):
    fields = {name: encoded(GLACIER[name].values, GAPS, how) for name in ("vx", "vy")}
    dataset = GLACIER.assign(
        {k: (("y", "x"), v, {"units": "m/yr", **a}) for k, (v, a) in fields.items()}
    )
    assert_is_the_glacier(load_case(*formats.classic(dataset, "case")), GAPS)


@pytest.mark.parametrize(
    ("role", "dtype", "mark"),
    [
        ("speed", "f4", -1),
        ("speed", "u2", 65535),
        ("vx", "i2", 32767),
        ("vx", "i4", -(2**31) + 1),
        ("vx", "f4", -999),
        ("vx", "f4", -9999.9),
        ("vx", "f8", 1e10),
        ("vx_error", "i2", -1),
    ],
)
def test_an_undeclared_fill_value(role, dtype, mark):
    values = np.where(GAPS, mark, GLACIER.vx).astype(dtype)
    path = formats.netcdf(GLACIER.assign({role: (("y", "x"), values, {"units": "m/yr"})}), "case")
    with pytest.warns(InputWarning, match="does not declare"):
        np.testing.assert_array_equal(np.isnan(getattr(load_case(*path), role)), GAPS)


def test_values_that_only_resemble_fill_values():
    dataset = GLACIER.copy(deep=True)
    dataset.vx.values[:] = np.arange(-1005, -991)
    dataset.friction.values[3], dataset.bed.values[3] = 32767, -999
    case = load_case(written(dataset))
    for name in ("vx", "friction", "bed"):
        np.testing.assert_array_equal(getattr(case, name), dataset[name])


@pytest.mark.parametrize("point", [False, True])
def test_bands_in_either_pixel_convention(point):
    (path,) = formats.bands(GLACIER.isel(y=slice(None, None, -1)), "all", point=point)
    assert_is_the_glacier(load_case(path))
    # The tie point in the file itself is the first centre, or else its corner.
    tie = GLACIER.x.values[0] - 1000 * (not point), GLACIER.y.values[-1] + 1500 * (not point)
    assert struct.pack("<dd", *tie) in Path(path).read_bytes()


def test_bands_with_no_names_and_a_mask_of_their_own():
    paths = formats.bands(GLACIER[["thickness", "bed", "friction"]], "a")
    paths += formats.bands(GLACIER[["vx", "vy"]], "b", described=False)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("b.tif", "r+") as file:
        file.write_mask(~GAPS)
    with pytest.warns(InputWarning, match="Nothing is taken from b.tif"):
        load_case(*paths)
    assert_is_the_glacier(
        load_case(*paths, variables={"vx": "b.tif:1", "vy": "b.tif:band_2"}), GAPS
    )


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_xarray_writes_it(version):
    dataset = GLACIER.assign(vx=GLACIER.vx.where(~GAPS), vy=GLACIER.vy.where(~GAPS))
    packed = {"dtype": "u2", "scale_factor": 0.005, "add_offset": -50.0, "_FillValue": 0}
    encoding = {"vx": {"_FillValue": 7.5}, "vy": packed}
    dataset.to_zarr("case.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    case = load_case("case.zarr")
    np.testing.assert_allclose([case.vx, case.vy], [dataset.vx, dataset.vy], atol=0.005)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stores_default_fill_value_is_no_gap(version):
    (path,) = formats.zarr_store(GLACIER.assign(weight=(("y", "x"), 1 * ~GAPS)), "case", version)
    weight = zarr.open_array(f"{path}/weight")
    file = Path(path, "weight", ".zarray" if version == 2 else "zarr.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"fill_value": 0}))
    np.testing.assert_array_equal(load_case(path).weight, weight[:])
    zarr.open_array(f"{path}/vx").attrs["_FillValue"] = float(GLACIER.vx[3, 3])
    np.testing.assert_array_equal(np.isnan(load_case(path).vx), GLACIER.vx == GLACIER.vx[3, 3])


def test_a_store_must_name_its_dimensions():
    (path,) = formats.zarr_store(GLACIER, "case")
    del zarr.open_array(f"{path}/bed").attrs["_ARRAY_DIMENSIONS"]
    with pytest.raises(InputError, match=r"bed in case\.zarr does not name its dimensions"):
        load_case(path)


def test_a_truncated_chunk_that_blosc_would_read_past():
    (path,) = formats.zarr_store(GLACIER, "case", 3, compressors=zarr.codecs.BloscCodec(clevel=0))
    os.truncate(f"{path}/bed/c/0/0", 600)
    with pytest.raises(InputError, match="cut short"):
        load_case(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [formats.netcdf, formats.classic])
def test_other_variables_that_xarray_refuses_or_would_put_first(write):
    (path,) = write(GLACIER, "case")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("time", 2)
        file.createVariable("time", "f8", ())
        file.createVariable("covariance", "f8", ("time", "time"))
        file.createVariable("easting", "f8", ("x",))[:] = GLACIER.x.values + 5e4
        if write is formats.netcdf:
            file.createVariable("label", str, ("time",))
            record = file.createCompoundType(np.dtype("f4,i4"), "record")
            file.createVariable("records", record, ("time",))
    assert_is_the_glacier(load_case(path))


def test_hdf5_after_a_users_block():
    with h5py.File("case.h5", "w", userblock_size=1024) as file:
        file.update({f"glacier/{name}": each.values for name, each in GLACIER.variables.items()})
    assert_is_the_glacier(load_case("case.h5", units=UNITS))


@pytest.mark.parametrize("order", ["yx", "xy"])
def test_two_dimensional_axes_settle_a_square_struct(order):
    square = GLACIER.isel(x=slice(11))
    x, y = np.meshgrid(square.x, square.y)
    arrays = {"X": x, "Y": y, **{name: each.values for name, each in square.data_vars.items()}}
    arrays = {name: each if order == "yx" else each.T for name, each in arrays.items()}
    scipy.io.savemat("case.mat", {"glacier": arrays, "epsg": 3031})
    case = load_case("case.mat", units=UNITS)
    assert_is_the_glacier(case, window=np.s_[:, :11])
    assert pyproj.CRS(case.projection["crs_wkt"]).to_epsg() == 3031
    scipy.io.savemat("case.mat", {**arrays, "X": arrays["X"] + arrays["Y"] / 100})
    with pytest.raises(InputError, match="rotated or curved"):
        load_case("case.mat", units=UNITS)


def test_only_the_window_of_a_store_is_read():
    (path,) = formats.zarr_store(GLACIER, "case", chunks=(4, 4))
    Path(path, "bed/2.3").write_bytes(b"damaged")
    case = load_case(path, bounds=(0, 115e3, -2e6, -1479e3))
    assert_is_the_glacier(case, window=np.s_[:8, :8])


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


POLAR = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=0 +datum=WGS84"
CF = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90.0,
    "straight_vertical_longitude_from_pole": 0.0,
}
# The attributes of the file, and of its grid mapping.
PROJECTIONS = {
    "proj": ({"proj": POLAR}, {}),
    "in km": ({"pyproj_srs": POLAR + " +units=km"}, {}),
    "init": ({"proj4": "+init=epsg:3031"}, {}),
    "code": ({"EPSG": 3031}, {}),
    "wkt": ({}, {"spatial_ref": pyproj.CRS(3031).to_wkt("WKT1_GDAL")}),
    "cf": ({}, {**CF, "standard_parallel": -71.0}),
    "cf as text": ({}, {**CF, "standard_parallel": "71."}),
    "yelmo": ({}, {**CF, "angle_of_oblique_tangent": 19.0, "scale_factor_at_projection_origin": 1}),
}


def assert_placed_by_gdal(path, code, bounds):
    with rasterio.open(f"netcdf:{path}:speed") as result:
        np.testing.assert_allclose(result.bounds, bounds, atol=1e-3)
        places = [
            pyproj.Proj(crs, preserve_units=True)(bounds[0], bounds[1], inverse=True)
            for crs in (result.crs.to_wkt(), f"EPSG:{code}")
        ]
        np.testing.assert_allclose(*places, atol=1e-7)
        return result.crs, result.read(1)


@pytest.mark.parametrize("form", PROJECTIONS)
def test_a_projection_wherever_it_is_kept(form):
    own, mapping = PROJECTIONS[form]
    dataset = GLACIER[["thickness", "bed", "friction"]].assign_attrs(own)
    path = written(dataset.assign(mapping=((), 0, mapping)))
    same, other = (formats.bands(GLACIER[["vx", "vy"]], n, f"EPSG:{n}")[0] for n in (3031, 3976))
    succeeded(cli("solve", path, same, "--output", "out.nc"))
    assert_placed_by_gdal("out.nc", 3031, (99.3e3, -1502.2e3, 127.3e3, -1469.2e3))
    refused(cli("solve", path, other), "two projections", "--ignore-projection")


def test_a_file_with_no_projection_is_judged_by_its_longitudes():
    def velocity(code):
        angles = pyproj.Proj(code)(*np.meshgrid(GLACIER.x, GLACIER.y), inverse=True)
        flow = GLACIER[["vx", "vy"]].assign(
            lon=(("y", "x"), angles[0]), lat=(("y", "x"), angles[1])
        )
        return written(flow.isel(y=slice(None, None, -1)), "flow.nc")

    geometry = written(GLACIER.drop_vars(["vx", "vy"]).assign_attrs(proj=POLAR))
    assert_is_the_glacier(load_case(geometry, velocity(3031)))
    with pytest.raises(InputError, match="by its longitudes"):
        load_case(geometry, velocity(3976))


def test_a_projection_may_not_name_a_file():
    Path("definitions").write_text(f"<1> {POLAR} <>")
    with pytest.warns(InputWarning, match="names another file"):
        assert not load_case(written(GLACIER.assign_attrs(proj="+init=./definitions:1"))).projection


def test_gdal_places_a_result_of_bedmachine(data):
    source = data / "bedmachine_greenland_crop.nc"
    succeeded(cli("solve", source, "--friction", 2000, "--output", "out.nc"))
    with rasterio.open(f"netcdf:{source}:thickness") as original:
        crs, speed = assert_placed_by_gdal("out.nc", 3413, original.bounds)
        assert crs == original.crs
        assert (original.read(1)[speed > 0] >= 1).all()
