"""Edges, derived and resampled geometry, what is warned of, and `inspect`."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray

from hesspetsc import IceProblem, InputError, InputWarning, jobs, load_case
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.observations import DHDT, likelihood_weights
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.test_case_layouts import (
    AFLOAT,
    BASE,
    GEOMETRY,
    ICE,
    STATE,
    SURFACE,
    VX,
    VY,
    H,
    dataset,
)
from tests.support import cli, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
RIM = np.pad(np.zeros((9, 12), bool), 1, constant_values=True)
COVERS = {"flag_values": [0, 1, 2], "flag_meanings": "ocean grounded floating"}


def doubts(*paths, **options):
    """Load and check a case, and return the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        find_geometry(load_case(*paths, friction=1000, **options))
    return "\n".join(str(each.message) for each in caught)


def slab(speeds):
    """Return a slab whose driving stress gives 450 m/yr on a friction of 100."""
    slope = 45e3 / (917 * 9.80665 * 1000)
    x = lopsided().x.values
    return dataset({"thickness": 1000 + 0 * H, "bed": 900 - slope * x + 0 * H}, speeds)


def test_a_slab_slides_through_the_files_edge():
    path = written(slab({"vx": 450 + 0 * H, "vy": 0 * H}))
    command = ["solve", path, "--friction", 100, "--output", "out.h5", "--overwrite"]
    assert succeeded(cli(*command)).stderr == ""
    np.testing.assert_allclose(stored("out.h5").vx, 450, rtol=1e-7)
    assert "46 cells" in succeeded(cli(*command, "--edge", "wall")).stderr
    assert stored("out.h5").vx.max() < 300


def test_edges_take_the_nearest_observation_and_the_files_own_stand():
    vx, own, weight = VX.copy(), np.full(H.shape, np.nan), np.ones(H.shape)
    vx[0, :3], weight[-1, :2], own[4, 0] = np.nan, 0, 7.0
    path = written(dataset(GEOMETRY, {"vx": vx, "vy": VY, "vy_fixed": own}, weight=weight))
    assert "edge in" not in doubts(path)
    wanted = np.dstack([VX, VY])
    wanted[[0, 0, 0, -1, -1], [0, 1, 2, 0, 1]] = wanted[[1, 1, 0, -2, -1], [0, 1, 3, 0, 2]]
    case, held = load_case(path), RIM & ICE & np.isnan(own)
    np.testing.assert_array_equal(case.vx_fixed, np.where(held, wanted[..., 0], np.nan))
    np.testing.assert_array_equal(case.vy_fixed, np.where(held, wanted[..., 1], own))


def test_a_wall_is_no_news_for_still_ice_or_if_it_is_asked_for():
    assert "edge in 46 cells" in doubts(written(slab({})))
    assert doubts("case.nc", edge="wall") == doubts(written(slab({"speed": 0.1 + 0 * H}))) == ""


def test_a_result_made_with_a_wall_says_so():
    command = ["spectrum", written(lopsided()), "--modes", 1, "--output", "s.h5", "--resume"]
    succeeded(cli(*command, "--edge", "wall"))
    refused(cli(*command), "give --edge wall")
    succeeded(cli(*command, "--edge", "wall"))


def test_pine_island_has_the_observed_velocity_on_its_edges(data):
    case = load_case(data / "pine_island_1km.nc", spacing=3000, friction=2000)
    geometry = find_geometry(case)
    held = geometry.ice & np.isfinite(case.vx)
    held[1:-1, 1:-1] = False
    assert held.sum() > 400
    np.testing.assert_array_equal(geometry.fixed_velocity[held, 0], case.vx[held])
    assert np.nanmax(case.bed - case.surface + case.thickness) < 1e-3


def test_nothing_is_ignored_in_silence():
    geometry = written(dataset(GEOMETRY, {"smb": VY, "dhdt": VY, "flow_e": VX}))
    said = doubts(geometry, written(dataset({"firn": H}), "firn.nc"))
    assert "Nothing is taken from firn.nc" in said
    assert "like a velocity: flow_e in case.nc. " in said
    assert "velocity:" not in doubts(written(lopsided()), variables={"vx": "none", "vy": "none"})


def test_a_misfit_against_the_model_is_stated():
    case = load_case(written(lopsided().drop_vars(["vx", "vy"])))
    with pytest.warns(InputWarning, match="model's own solution"):
        problem = IceProblem(case, "velocity-misfit")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        problem.set_functional("velocity-misfit", observations="model")


def test_errors_that_were_rounded_to_zero():
    case, errors = load_case(written(lopsided())), np.full((*H.shape, 2), 4.0)
    errors[2, 3] = 0
    with pytest.warns(InputWarning, match="0 in 1 cell"):
        weights = likelihood_weights(case, np.ones_like(errors), errors)
    np.testing.assert_allclose(weights[2, 3], weights[0, 0] * 4 / 0.5)


def test_a_poor_fit_of_one_control_names_both():
    options = ["--no-plots", "--control", "stiffness", "--observation-error", 0.1, "-tao_max_it", 1]
    assert "--control both" in cli("invert", written(lopsided()), *options).stderr


@pytest.mark.parametrize(
    "names",
    ["surface bed", "surface thickness", "surface base", "thickness base", "surface base bed"],
)
@pytest.mark.parametrize("masked", [False, True])
def test_geometry_from_whatever_determines_it(names, masked):
    lengths = {**GEOMETRY, "surface": SURFACE, "base": BASE}
    mask = {"mask": (STATE, COVERS)} if masked else {}
    path = written(dataset({name: lengths[name] for name in names.split()}, **mask))
    geometry = find_geometry(load_case(path, friction=1000))
    np.testing.assert_array_equal(geometry.cover, STATE)
    for found, wanted in (
        (geometry.thickness, H),
        (geometry.surface, SURFACE),
        (geometry.draft, -BASE),
    ):
        np.testing.assert_allclose(found, wanted * ICE, atol=1e-8)


def test_a_shelf_with_no_bed():
    held = {"vx_fixed": np.where(RIM, 300.0, np.nan)}
    with_firn = written(dataset({"thickness": H, "surface": ICE * (H * 0.108 + 14)}, held), "a.nc")
    assert "uncertain whether the ice floats" in doubts(with_firn)
    masked = written(dataset({"thickness": H}, held, mask=(2 * ICE, COVERS)), "b.nc")
    bare = written(dataset({"thickness": H}, held), "c.nc")
    for case in (
        load_case(with_firn),
        load_case(masked),
        load_case(bare, variables={"bed": "none"}),
    ):
        np.testing.assert_array_equal(find_geometry(case).floating, ICE)
    for path in (bare, written(dataset({"thickness": H}, mask=(STATE, COVERS)))):
        with pytest.raises(InputError, match="--var bed="):
            load_case(path)


@pytest.mark.parametrize(
    ("lengths", "state", "words"),
    [
        ({}, 2 * ICE, "mask says floating"),
        ({}, 1 * ICE, "mask says grounded"),
        ({}, np.maximum(STATE, 1), "mask says ice in 22 cells"),
        ({"surface": SURFACE + 60}, STATE, "surface is up to 60 m"),
        ({"surface": SURFACE, "base": BASE - 60}, STATE, "base is not the thickness"),
    ],
)
def test_fields_that_contradict_each_other(lengths, state, words):
    assert words in doubts(
        written(dataset(GEOMETRY | lengths, {"vx": VX, "vy": VY}, mask=(state, COVERS)))
    )
    agreeing = dataset(GEOMETRY | {"surface": SURFACE, "base": BASE}, mask=(STATE, COVERS))
    assert doubts(written(agreeing), edge="wall") == ""


@pytest.mark.parametrize(
    ("codes", "attributes"),
    [
        ([1, 2, 4], {"flag_masks": [1, 2, 4], "flag_meanings": "ocean grounded_ice floating_ice"}),
        ([0, 3, 13], {"flag_masks": [1, 2, 4, 8], "flag_meanings": "ice grounded floating margin"}),
        (
            [8, 1, 10],
            {
                "flag_masks": [3, 3, 3, 8],
                "flag_values": [0, 1, 2, 8],
                "flag_meanings": "ice_free grounded floating surveyed",
            },
        ),
        (
            [0, -56, -55],
            {"_Unsigned": "true", "flag_values": [0, -56, -55], "flag_meanings": "sea sheet shelf"},
        ),
    ],
)
def test_each_way_to_mark_a_class(codes, attributes):
    path = written(dataset(GEOMETRY, mask=(np.int8(codes)[STATE], attributes)))
    np.testing.assert_array_equal(load_case(path).mask, STATE)


@pytest.mark.long
@pytest.mark.parametrize("spacing", [1500, 4000, 6000])
@pytest.mark.parametrize("names", ["thickness bed", "thickness bed surface", "surface bed"])
@pytest.mark.parametrize("beside", [1500.0, -900.0])
def test_resampled_ice_stays_on_its_bed_beside_rock_or_sea(spacing, names, beside):
    ice = np.zeros(H.shape, bool)
    ice[3:9, 1:11] = True
    bed = np.where(ice, 500.0, beside)
    lengths = {"thickness": 200.0 * ice, "bed": bed, "surface": bed.clip(0) + 200 * ice}
    lengths = {name: lengths[name] for name in names.split()}
    plain, masked = (
        find_geometry(load_case(written(dataset(lengths, **mask)), spacing=spacing, friction=1))
        for mask in ({}, {"mask": (1 * ice, COVERS)})
    )
    np.testing.assert_array_equal(plain.ice, masked.ice)
    np.testing.assert_allclose(plain.surface[plain.ice], 700)
    assert load_case("case.nc", spacing=spacing).bed[plain.ice] == pytest.approx(500)


def test_inspect_tells_what_is_read_and_what_is_not():
    path = written(lopsided().assign(flow=lopsided().vx, firn=lopsided().bed))
    run = succeeded(cli("inspect", path, "--output", "look"))
    read, _, rest = run.stdout.partition("Not used")
    assert "friction in case.nc" in read
    assert "firn in case.nc" in rest
    assert f"{(ICE & ~AFLOAT).sum()} cells grounded, {(ICE & AFLOAT).sum()} floating" in rest
    assert "like a velocity: flow" in run.stderr
    assert "like a velocity: flow" in Path("look/inspection.txt").read_text()
    assert Path("look/case.png").read_bytes().startswith(b"\x89PNG")
    refused(cli("inspect", path, "--output", "look"), "--overwrite")


def test_inspect_goes_on_past_each_refusal():
    glacier = lopsided().rename(thickness="q")
    glacier.vx.attrs["units"] = "kg"
    lines = []
    with pytest.warns(InputWarning) as caught:
        folder = jobs.inspect(written(glacier), report=lines.append)
    said = "\n".join(str(each.message) for each in caught)
    assert "--var thickness=" in said
    assert "--units vx=" in said
    assert "  q in case.nc [m], 11 x 14" in lines
    assert (folder / "case.png").exists()
    settled = {"variables": {"thickness": "q"}, "units": {"vx": "m/yr"}}
    folder = jobs.inspect(["case.nc"], reading=settled, plots=False)
    assert "0 doubts, and 0 reasons" in (folder / "inspection.txt").read_text()
    refused(cli("inspect", "absent.nc"), "does not exist")


def test_inspect_takes_a_case():
    case = dataclasses.replace(load_case(written(lopsided())), friction=None)
    with pytest.warns(InputWarning, match="would be refused: The case has no friction"):
        jobs.inspect(case, plots=False)


@pytest.mark.parametrize(("first", "step"), [(1000, 2000), (0, 1000), (250, 500), (300, 1300)])
def test_a_surface_on_another_grid_is_not_blended_with_the_sea(first, step):
    def shelf(x, **fields):
        y, on_ice = 1000.0 * np.arange(-1, 6), np.tile(x < 8000, (7, 1))
        data = {k: (("y", "x"), np.where(on_ice, *v), {"units": "m"}) for k, v in fields.items()}
        axes = {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})}
        return written(xarray.Dataset(data, axes), f"{len(fields)}.nc")

    geometry = shelf(500 + 1000.0 * np.arange(12), thickness=(400.0, 0), bed=(-900.0, -900))
    case = load_case(geometry, shelf(np.arange(first, 13e3, step), surface=(43.2, 0)))
    heights = case.surface[case.thickness > 0]
    np.testing.assert_allclose(heights[np.isfinite(heights)], 43.2)
    assert np.isfinite(case.surface[:, 1:7]).all()


@pytest.mark.parametrize("word", ["background", "bare_ground", "non-ice", "off_glacier"])
def test_more_words_for_no_ice(word):
    flags = {"flag_values": [0, 1], "flag_meanings": f"{word} glacier"}
    data = lopsided().assign(mask=(("y", "x"), np.tile(1 * (np.arange(14) < 9), (11, 1)), flags))
    assert (load_case(written(data)).mask > 0).sum() == 99


def test_a_depth_is_turned_into_a_height():
    data = lopsided()
    data["bed"] = (-data.bed).assign_attrs(units="m", positive="down")
    np.testing.assert_array_equal(load_case(written(data)).bed, lopsided().bed)


def with_value(name, value):
    data = lopsided()
    data[name][4, 3] = value
    return data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_value("bed", -10000), "bed is beyond any"),
        (with_value("vx", -8888), "holds -8888"),
        (lopsided().assign(mask=with_value("vx", np.nan).vx * 0 + 1), "no ice in 1 cell"),
    ],
)
def test_what_no_glacier_has_is_warned_of(data, words):
    assert words in doubts(written(data))
    assert words not in doubts(written(lopsided().assign_attrs(crs="EPSG:3031"), "plain.nc"))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_value("thickness", -1), "1 missing value in the midst of ice"),
        (with_value("vy", 1e6), "vy is over 20 km/yr"),
        (lopsided(y=1.4e7 + 3e3 * np.arange(11)).assign_attrs(crs="EPSG:3857"), "takes 4.5"),
        (dataset(GEOMETRY, {"vx": VX, "vy": VY, "speed": 9 * VX}), "speed is not that of"),
        (dataset(GEOMETRY, {"uvelsurf": VX, "vbar": VY}), "no vy suits it"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        doubts(written(data))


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


@pytest.mark.parametrize(
    ("units", "law", "exponent"),
    [
        ("Pa (yr/m)^(1/5)", "weertman", 5),
        ("Pa m-0.333 a0.333", "weertman", 3),
        ("kPa", "coulomb", 3),
    ],
)
def test_a_frictions_units_choose_the_sliding_law(units, law, exponent):
    physics = load_case(written(lopsided()), units={"friction": units}).physics
    assert (physics.sliding, physics.sliding_exponent) == (law, exponent)
    with pytest.raises(InputError, match="as linear sliding needs"):
        load_case("case.nc", units={"friction": units}, physics={"sliding": "linear"})
    with pytest.raises(InputError, match="--friction-speed"):
        load_case("case.nc", physics={"sliding": law})


def test_a_rate_of_thinning_takes_only_its_own_error():
    rates = {"dhdt": VY, "dhdt_sigma": 0 * H + 1, "SEC": VY, "SECer": 0 * H + 2, "dsdt": VY}
    path = written(dataset(GEOMETRY, rates))
    assert load_case(path).dhdt_error.mean() == 1
    assert load_case(path, variables={"dhdt": "SEC"}).dhdt_error.mean() == 2
    assert load_case(path, variables={"dhdt": "dsdt"}).dhdt_error is None


def test_coarse_altimetry_counts_by_its_own_cells_in_a_stored_fit():
    coarse = lopsided(95e3 + 9e3 * np.arange(6), -1505e3 + 8e3 * np.arange(6))
    paths = written(lopsided()), written(coarse[["vy"]].rename(vy="dhdt"), "radar.nc")
    assert load_case(*paths, spacing=9000).dhdt_area is None
    how = {"control": "stiffness", "observation_error": 20, "dhdt": "file", "smb": 0.0}
    fit = jobs.invert(load_case(*paths), **how, tolerance=1e9, output="i.h5", plots=False)
    assert DHDT.area(load_case(fit)) == 72e6


def test_units_that_replace_an_axes_own_are_named():
    assert "holds for every file" in doubts(written(lopsided()), units={"x": "ft", "y": "ft"})
    assert "holds for every file" not in doubts("case.nc", units={"x": "metres"})


def test_a_coarser_cell_says_as_much_as_the_mean_of_its_observations():
    data = lopsided(x=100e3 + 1e3 * np.arange(12), y=-1500e3 + 1e3 * np.arange(12))
    errors = np.tile([[10.0, 10.0], [10.0, 70.0]], (6, 6))
    for name in ("vx", "vy"):
        data[f"{name}_error"] = ("y", "x"), errors, {"units": "m/yr"}
    assert load_case(written(data), spacing=2000).weight is None
    data["vx"][4, 4] = np.nan
    case = load_case(written(data), spacing=2000)
    np.testing.assert_allclose(case.vx_error, np.sqrt((3 * 10**2 + 70**2) / 4))
    assert (case.weight[2, 2], case.weight.sum()) == (0.75, 35.75)


def test_a_basal_mass_balance_is_melt_with_the_other_sign():
    def loaded(name, value, **attributes):
        field = ("y", "x"), np.full((11, 14), value), {"units": "t m-2 yr-1", **attributes}
        return load_case(written(lopsided().assign({name: field})))

    balance = "land_ice_basal_specific_mass_balance_flux"
    np.testing.assert_allclose(loaded("melt", -9.17, standard_name=balance).melt, 10)
    np.testing.assert_allclose(loaded("libmassbffl", -9.17).melt, 10)
    np.testing.assert_allclose(loaded("acabf", 0.917).smb, 1)
    with pytest.warns(InputWarning, match="melt at the surface"):
        assert loaded("melt", 1.0, standard_name="surface_snow_melt_flux").melt is None


def test_a_raster_is_described_by_its_files_name():
    smb = formats.bands(dataset({}, {"a": VX}), "surface_mass_balance", described=False)
    assert "--var smb=surface_mass_balance" in doubts(written(lopsided()), *smb)
    for stem in ("surface_melt", "ice_shelf_surface_melt", "basal_melt"):
        melt = formats.bands(dataset({}, {"a": VX}), stem, described=False)
        assert (load_case("case.nc", *melt).melt is None) == ("surface" in stem)


def test_inspect_finds_a_tie_and_a_missing_name_beside_each_other():
    path = written(lopsided().assign(thk=lopsided().thickness))
    with pytest.warns(InputWarning) as caught:
        jobs.inspect(path, reading={"variables": {"friction": "c"}}, plots=False)
    said = "\n".join(str(each.message) for each in caught)
    assert "2 fields could be thickness" in said
    assert "there is no c among" in said
