"""What --spacing, or a file on another grid, makes of each field."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from hesspetsc import jobs, load_case
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.observations import DHDT
from hesspetsc._glacier.reading import resampling
from tests.glacier.reading.made_up import (
    COVERS,
    H,
    dataset,
)
from tests.support import cli, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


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


def test_coarse_altimetry_counts_by_its_own_cells_in_a_stored_fit():
    coarse = lopsided(95e3 + 9e3 * np.arange(6), -1505e3 + 8e3 * np.arange(6))
    paths = written(lopsided()), written(coarse[["vy"]].rename(vy="dhdt"), "radar.nc")
    assert load_case(*paths, spacing=9000).dhdt_area is None
    how = {"control": "stiffness", "observation_error": 20, "dhdt": "file", "smb": 0.0}
    fit = jobs.invert(load_case(*paths), **how, tolerance=1e9, output="i.h5", plots=False)
    assert DHDT.area(load_case(fit)) == 72e6


def coast(step=1000.0, **fields):
    """Aground up to x = 8 km and afloat up to 17. A field has a value for each, and for the sea."""
    x, y = (np.arange(step / 2, end, step) for end in (24e3, 9e3))
    zone = np.tile(np.digitize(x, [8e3, 17e3]), (len(y), 1))
    units = {"thickness": "m", "bed": "m", "friction": "Pa yr/m", "weight": "1"}
    maps = {
        name: (("y", "x"), np.array(values, float)[zone], {"units": units.get(name, "m/yr")})
        for name, values in fields.items()
    }
    return xarray.Dataset(maps, {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})})


COAST = {"thickness": (500, 500, 0), "bed": (-400, -600, -600), "friction": (3000, 0, 1e5)}


@pytest.mark.parametrize("spacing", [3000, 2500, 700])
@pytest.mark.parametrize("step", [1000.0, 500.0])
def test_a_field_is_averaged_only_where_it_has_meaning(spacing, step, monkeypatch):
    monkeypatch.setattr(resampling, "STRIP_CELLS", 100)
    on_ice = {"vx": 200, "vy": -30, "vx_error": 5, "smb": 0.5, "thickness_error": 40}
    fields = {name: (value, value, 9 * value) for name, value in on_ice.items()}
    others = coast(step, **fields, dhdt=(-2, 0, 7), melt=(0, 20, 90))
    others.thickness_error.attrs["units"] = "m"
    case = load_case(written(coast(**COAST)), written(others, "b.nc"), spacing=spacing)
    geometry = find_geometry(case)
    for name, value in on_ice.items():
        np.testing.assert_allclose(getattr(case, name)[geometry.ice], value, err_msg=name)
    np.testing.assert_allclose(case.friction[geometry.grounded > 0], 3000)
    np.testing.assert_allclose(case.dhdt[geometry.grounded > 0], -2)
    np.testing.assert_allclose(case.melt[geometry.floating], 20)


def test_grounded_ice_keeps_a_friction_that_ends_at_the_grounding_line():
    data = coast(**COAST | {"bed": (0, -600, -600), "friction": (3000, np.nan, np.nan)})
    geometry = find_geometry(load_case(written(data), spacing=3000, bounds=(1e3, 3e4, 0, 1e4)))
    np.testing.assert_allclose(geometry.friction[:, :3], 3000)  # A third of the last is aground.


def test_an_observation_with_no_weight_stays_out_of_the_mean():
    data = coast(**COAST, speed=(0, 300, 0), weight=(0, 1, 0))
    case = load_case(written(data), spacing=3000, edge="wall")
    np.testing.assert_allclose(case.speed[:, 2:6], 300)
    np.testing.assert_allclose(case.weight[0, :4], [0, 0, 1 / 3, 1])


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_forcing_file_is_averaged_over_the_ice_of_the_cases_files(is_inverted):
    source = [written(coast(**COAST)), "--spacing", 3000, "--edge", "wall"]
    if is_inverted:
        fit = ["--observations", "model", "--tolerance", 1e9, "--no-plots", "--output", "i.h5"]
        succeeded(cli("invert", *source, *fit))
        Path("case.nc").unlink()
        source = ["i.h5", "--check-samples", 0]
    climate = written(coast(smb=(0.5, 0.5, -10)), "climate.nc")
    run = ["--years", 0.01, "--output-every", 0.01, "--no-plots", "--output", "p.h5"]
    succeeded(cli("project", *source, "--forcing", climate, *run))
    assert stored("p.h5").surface_gain[-1] == pytest.approx(0.5 * 0.01 * 18e3 * 9e3)


def test_an_inversion_that_lacks_its_cover_takes_no_finer_forcing_and_names_its_version():
    invert = ["invert", written(coast(**COAST)), "--spacing", 3000, "--edge", "wall"]
    invert += ["--observations", "model", "--tolerance", 1e9, "--no-plots", "--output", "i.h5"]
    succeeded(cli(*invert))
    with h5py.File("i.h5", "r+") as file:  # As version 1.0.0 wrote it.
        del file["case/source_cover"], file["case"].attrs["completed"]
        file.attrs["hesspetsc_version"] = "1.0.0"
    climate = written(coast(smb=(0.5, 0.5, -10)), "climate.nc")
    refused(cli("project", "i.h5", "--years", 1, "--forcing", climate), "finer", "Invert again")
    refused(cli(*invert, "--resume", "--friction", 7), "differs in friction", "Version 1.0.0")
