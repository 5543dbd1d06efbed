"""Each format and each of CF's encodings gives the same case."""

import json
import struct
import tempfile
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
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.made_up import (
    GLACIER,
    UNITS,
    assert_is_the_glacier,
)
from tests.support import written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
GAPS = np.zeros(GLACIER.vx.shape, bool)
GAPS[3:5, 4] = GAPS[0, 2] = True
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
