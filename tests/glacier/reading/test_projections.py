"""A map projection, wherever a file keeps it, and what follows from it."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio

from hesspetsc import InputError, InputWarning, load_case
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.made_up import (
    GLACIER,
    H,
    assert_is_the_glacier,
)
from tests.support import cli, lopsided, refused, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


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


@pytest.mark.parametrize("code", [3031, 3413])
def test_an_eastward_velocity_is_turned_onto_the_grid(code):
    x, y = np.meshgrid(*(axis := -1.6e6 + 2e3 * np.arange(14), axis[:11] + 1.3e6))
    data, proj = lopsided(x[0], y[:, 0]).assign_attrs(crs=f"EPSG:{code}"), pyproj.Proj(code)
    data = data.assign(thickness=(("y", "x"), H, {"units": "m"}), bed=data.bed.copy(data=0 * H))
    # The azimuth of a step along x, on the ellipsoid.
    ends = *proj(x, y, inverse=True), *proj(x + 1, y, inverse=True)
    azimuth = np.radians(pyproj.Geod(ellps="WGS84").inv(*ends)[0])
    fields = {"vx": 600 * np.sin(azimuth), "vy": 600 * np.cos(azimuth), "errx": 3, "erry": 9}
    data = data.assign({k: data.vx.copy(data=v + 0 * H) for k, v in fields.items()})
    data.vx.attrs["long_name"] = "eastward velocity"
    case = load_case(written(data))
    np.testing.assert_allclose([case.vx - 600, case.vy], 0, atol=0.01)
    error = np.hypot(3 * np.sin(azimuth), 9 * np.cos(azimuth))
    np.testing.assert_allclose(case.vx_error, error, 1e-4)
    np.testing.assert_array_equal(case.vx_fixed[0, :5], case.vx[0, :5])
    data.vx.attrs["long_name"] = "easting velocity"
    np.testing.assert_array_equal(load_case(written(data)).vx, data.vx)
