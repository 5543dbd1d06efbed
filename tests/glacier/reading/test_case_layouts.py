"""The layouts of public products and models, each holding the same made-up glacier."""

import numpy as np
import pytest
import xarray

from hesspetsc import InputError, InputWarning, load_case
from hesspetsc._glacier.reading.names import name_within
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.made_up import (
    AFLOAT,
    BASE,
    BED,
    ERROR,
    GEOMETRY,
    GLACIER,
    ICE,
    SPEED,
    STATE,
    SURFACE,
    VX,
    VY,
    H,
    dataset,
)
from tests.support import lopsided, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
FLOW = {**GEOMETRY, "vx": VX, "vy": VY}
ERRORS = {**FLOW, "vx_error": ERROR, "vy_error": 2 * ERROR}


def one_file(*parts, **how):
    return [written(dataset(*parts, **how))]


def beside_geometry(speeds, **how):
    return [written(dataset(GEOMETRY), "geometry.nc"), *one_file({}, speeds, **how)]


def flags(codes, values, meanings):
    return np.array(codes)[STATE], {"flag_values": values, "flag_meanings": meanings}


def on_ice(values):
    return np.where(ICE, values, np.nan)


def rasters(pattern, speeds):
    paths = [
        formats.bands(dataset({}, {"a": v}), pattern.format(k), described=False)[0]
        for k, v in speeds.items()
    ]
    return [written(dataset(GEOMETRY)), *paths]


def ismip6():
    flows = {"xvelsurf": VX, "yvelsurf": VY, "xvelmean": VX / 2, "yvelmean": VY / 2}
    whole = dataset(
        {"lithk": H, "topg": BED, "orog": SURFACE, "base": BASE}, flows, "m s-1", sftgif=0.8 * ICE
    )
    return [written(whole[[name]].expand_dims(time=[0.0]), f"{name}_AIS.nc") for name in whole]


def cism():
    whole = dataset({"thk": H, "topg": BED, "usurf": SURFACE}).rename(x="x1", y="y1")
    x, y = GLACIER.x.values, GLACIER.y.values
    corners = lopsided(x[1:] - 1e3, y[1:] - 1.5e3).rename(x="x0", y="y0")
    whole["uvel_mean"], whole["vvel_mean"] = corners.vx, corners.vy
    whole["uvel"], whole["vvel"] = (2 * corners[k].expand_dims(level=3) for k in ("vx", "vy"))
    for name in ("uvel", "vvel"):
        whole[name].attrs["units"] = "meter/year"
    return [written(whole.expand_dims(time=[0.0]))]


def inner(values):
    """A staggered grid's nearest values serve the outermost cells."""
    return np.pad(values[1:-1, 1:-1], 1, constant_values=np.inf)


HELD = np.arange(14) == 3
# The files, and what must be read from them. An infinity stands for any value.
LAYOUTS = {
    "BedMachine": (
        lambda: one_file(
            {"thickness": H, "bed": BED, "surface": SURFACE, "firn": H / 50, "errbed": H / 9},
            mask=flags(
                [0, 2, 3],
                list(range(5)),
                "ocean ice_free_land grounded_ice floating_ice lake_vostok",
            ),
        ),
        {**GEOMETRY, "mask": STATE, "surface": SURFACE},
    ),
    "Bedmap2": (
        lambda: formats.geotiffs(
            dataset(
                {"thickness": on_ice(H), "bed": BED, "grounded_bed_uncertainty": H / 9},
                icemask_grounded_and_shelves=on_ice(AFLOAT),
                rockmask=0 * H,
            ),
            "bedmap2_",
        ),
        {**GEOMETRY, "mask": STATE},
    ),
    "Bedmap3, GeoTIFF": (
        lambda: formats.geotiffs(
            dataset(
                {"thickness": on_ice(H), "bed": BED, "thickness_uncertainty": H / 9},
                masks=on_ice(1 + 2 * AFLOAT),
            ),
            "bm3_",
        ),
        {**GEOMETRY, "mask": STATE},
    ),
    "Bedmap3, NetCDF": (
        lambda: one_file(
            {"ice_thickness": on_ice(H), "bed_topography": BED, "surface_topography": SURFACE},
            mask=flags(
                [-9999, 1, 3],
                [1, 2, 3, 4],
                "grounded_ice transiently_grounded_ice_shelf floating_ice_shelf rock",
            ),
        ),
        {**GEOMETRY, "mask": STATE},
    ),
    "MEaSUREs Antarctica": (
        lambda: beside_geometry(
            {"VX": VX, "VY": VY, "ERRX": ERROR, "ERRY": 2 * ERROR, "STDX": SPEED, "STDY": SPEED},
            CNT=H,
        ),
        ERRORS,
    ),
    "MEaSUREs Greenland": (
        lambda: rasters(
            "greenland_vel_mosaic250_{}_v1", {"vx": VX, "vy": VY, "ex": ERROR, "ey": 2 * ERROR}
        ),
        ERRORS,
    ),
    "ITS_LIVE": (
        lambda: beside_geometry(
            {
                "vx": VX,
                "vy": VY,
                "v": SPEED,
                "vx_error": ERROR,
                "vy_error": 2 * ERROR,
                "v_error": H,
            },
            landice=ICE * 1,
        ),
        {**ERRORS, "speed": SPEED, "speed_error": H},
    ),
    "ITS_LIVE, GeoTIFF": (
        lambda: rasters(
            "ANT_G0120_0000_{}", {"vx": VX, "vy": VY, "vx_err": ERROR, "vy_err": 2 * ERROR}
        ),
        ERRORS,
    ),
    "Millan": (
        lambda: rasters("{}_RGI-19_2021July01", {"VX": VX, "VY": VY, "V": SPEED}),
        {**FLOW, "speed": SPEED},
    ),
    **{
        name: (
            lambda error=error: beside_geometry(
                {
                    "land_ice_surface_easting_velocity": VX,
                    "land_ice_surface_northing_velocity": VY,
                    "land_ice_surface_vertical_velocity": VY / 9,
                    f"land_ice_surface_easting_{error}": ERROR,
                    f"land_ice_surface_northing_{error}": 2 * ERROR,
                },
                per="m/d",
            ),
            ERRORS,
        )
        for name, error in (("PROMICE", "velocity_std"), ("ENVEO", "stddev"))
    },
    "ISMIP6": (ismip6, {**FLOW, "surface": SURFACE}),
    "PISM": (
        lambda: one_file(
            {"thk": H, "topg": BED},
            {
                "uvelsurf": VX,
                "vvelsurf": VY,
                "u_ssa": VY,
                "v_ssa": VX,
                "velbar_mag": H,
                "u_bc": 2 * VX,
                "v_bc": 0 * VX,
            },
            vel_bc_mask=HELD + 0 * H,
        ),
        {**FLOW, "speed": None, "vx_fixed": inner(np.where(HELD, 2 * VX, np.nan))},
    ),
    "CISM": (cism, {**GEOMETRY, "vx": inner(VX), "vy": inner(VY)}),
    "ISSM, gridded": (
        lambda: one_file(
            {"surface": SURFACE + ~ICE, "base": BASE, "bed": BED},
            {"vx": VY, "vy": VX, "vel": H, "vx_obs": VX, "vy_obs": VY, "vel_obs": SPEED},
            ice_levelset=1.0 - 2 * ICE,
        ),
        {**FLOW, "speed": SPEED, "mask": 3 * ICE},
    ),
    "MALI, gridded": (
        lambda: one_file(
            {"thickness": H, "bedTopography": BED},
            {
                "observedSurfaceVelocityX": VX,
                "observedSurfaceVelocityY": VY,
                "observedSurfaceVelocityUncertainty": ERROR,
            },
            "m s-1",
        ),
        {**FLOW, "speed_error": ERROR},
    ),
    "Yelmo": (
        lambda: one_file(
            {"H_ice": H, "z_bed": BED, "z_base": BASE, "z_srf": SURFACE},
            {"ux_s": VX, "uy_s": VY, "uxy_s": SPEED, "ux_bar": VY, "uy_bar": VX, "uxy_bar": H},
        ),
        {**FLOW, "speed": SPEED},
    ),
    "SICOPOLIS": (
        lambda: one_file(
            {"H": H, "zl": BED, "zb": BASE, "zs": SURFACE},
            {"vx_s_g": VX, "vy_s_g": VY, "vx_m_g": VY, "vy_m_g": VX},
        ),
        FLOW,
    ),
    "IGM": (
        lambda: one_file(
            {"thk": H, "usurf": SURFACE, "usurfobs": SURFACE + 5, "thkobs": H / 2},
            {
                "uvelsurfobs": VX,
                "vvelsurfobs": VY,
                "uvelsurf": VY,
                "vvelsurf": VX,
                "velsurf_mag": H,
            },
            icemask=1.0 * ICE,
        ),
        {**FLOW, "bed": np.where(AFLOAT, np.inf, BED), "speed": None},
    ),
    "OGGM": (
        lambda: one_file(
            {"topo": BED + H + 2000, "topo_smoothed": H, "consensus_ice_thickness": on_ice(H)},
            {"itslive_vx": VX, "itslive_vy": VY, "itslive_v": SPEED, "hugonnet_dhdt": VY},
            glacier_mask=1 * ICE,
        ),
        {**FLOW, "bed": BED + 2000, "speed": SPEED},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_public_layout_is_read(name):
    write, wanted = LAYOUTS[name]
    fields = load_case(*write()).fields()
    for role, values in wanted.items():
        if values is None:
            assert role not in fields
        else:
            judged = ~np.isinf(values) & (ICE | (role == "mask"))
            np.testing.assert_allclose(fields[role][judged], values[judged], 1e-9, err_msg=role)


def mali_mesh():
    points = {"thickness": H, "bedTopography": BED}
    return [
        written(xarray.Dataset({k: (("Time", "nCells"), [v.ravel()]) for k, v in points.items()}))
    ]


def issm_mesh():
    points = xarray.Dataset({k: ("numberofvertices", v.ravel()) for k, v in GEOMETRY.items()})
    return [written(points, group="geometry")]


def rtopo():
    fields = dataset(
        {"bedrock_topography": BED, "ice_base_topography": BASE, "surface_elevation": SURFACE}
    )
    return [written(fields.rename(x="lon", y="lat"))]


@pytest.mark.parametrize(
    ("write", "words"),
    [(mali_mesh, "unstructured"), (issm_mesh, "unstructured"), (rtopo, "longitude")],
)
def test_a_layout_that_is_no_even_grid_is_refused(write, words):
    with pytest.raises(InputError, match=words):
        load_case(*write())


def test_a_choice_is_stated_and_its_partner_follows():
    paths = LAYOUTS["PISM"][0]()
    with pytest.warns(InputWarning, match="uvelsurf in case.nc as vx, not u_ssa"):
        load_case(*paths)
    np.testing.assert_array_equal(load_case(*paths, variables={"vx": "u_ssa"}).vy, VX)


def test_two_products_in_one_file_are_not_mixed():
    speeds = {"itslive_vx": VY, "itslive_vy": VX, "itslive_vx_err": ERROR, "itslive_v": H}
    paths = one_file(GEOMETRY, {**speeds, "millan_vx": VX, "millan_vy": VY})
    with pytest.raises(InputError, match="--var vx="):
        load_case(*paths)
    case = load_case(*paths, variables={"vx": "millan_vx"})
    np.testing.assert_array_equal(case.vy, VY)
    assert (case.speed, case.vx_error) == (None, None)
    other = written(dataset({}, {"VX": VY, "VY": VX, "ERRX": ERROR, "ERRY": ERROR}), "other.nc")
    paths = one_file(GEOMETRY, {"vx_obs": VX, "vy_obs": VY})
    assert load_case(*paths, other).vx_error is None


@pytest.mark.parametrize(
    ("stem", "name"),
    [
        ("THICKNESS_RGI-11_2021July09", "thickness"),
        ("BedMachineAntarctica-v3_bed", "bed"),
        ("surface_vx", "vx"),
        ("thickness_change", None),
        ("bed_error", "bed_error"),
        ("bed_slope", None),
        ("surface_velocity", None),
        ("surface_mass_balance", None),
        ("vel_east", None),
        ("thickness_and_bed", None),
    ],
)
def test_the_role_in_a_files_name(stem, name):
    assert name_within(stem) == name
