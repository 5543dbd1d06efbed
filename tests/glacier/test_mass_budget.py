"""Calving of loose ice, rock walls, sea level's formula, and the mass budget of a projection."""

import dataclasses
import re
import warnings

import numpy as np
import pyproj
import pytest

import hesspetsc
from hesspetsc._glacier.physics.mass_budget import GAINS, MASS_TERMS
from hesspetsc._glacier.transient.problem import TransientProblem
from hesspetsc._glacier.transient.scenario import Scenario
from tests.glacier.test_projection import CELL, assert_conserves_mass, glacier, project, slab
from tests.support import cli, lopsided, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
GIGATONNES = 917e-12  # In a cubic metre.
ISLAND, NUNATAK = np.s_[3:8, 10:13], np.s_[4:6, 3]
POLAR = pyproj.CRS(3031).to_cf()


def coast():
    """A glacier around a nunatak, and off its front an island that is barely aground."""
    data = lopsided()
    thickness, bed = data.thickness.values, data.bed.values
    thickness[:, 9:] = 0.0
    thickness[ISLAND] = 300.0 + np.arange(3)
    bed[ISLAND] = 6.0 - 300.0 * 917 / 1028
    thickness[NUNATAK], bed[NUNATAK] = 0.0, 2000.0
    return data


def coast_case(**changes):
    return dataclasses.replace(hesspetsc.load_case(written(coast())), sources=(), **changes)


def assert_budget_closes(found):
    gains = np.array([getattr(found, name) for name in MASS_TERMS])
    change = found.mass - found.mass[0]
    np.testing.assert_allclose(gains.sum(axis=0), change, rtol=0, atol=1e-12 * found.mass[0])


def doubts(case, **how):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = project(case, **how)
    return found, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("melt", "is_reported"), [(-30.0, True), (60.0, False)])
def test_a_shelf_that_runs_aground_is_reported(melt, is_reported):
    case = hesspetsc.load_case(written(lopsided()))
    thickness = np.where(case.thickness > 0, 600.0, 0.0)
    bed = np.where(case.x > 116e3, -5.0, 5.0) - 600 * 917 / 1028 + 0 * thickness
    case = hesspetsc.Case(x=case.x, y=case.y, thickness=thickness, bed=bed, friction=1e3, melt=melt)
    lines = []
    found = project(case, years=2, output_every=2, report=lines.append)
    area = ((found.mask == 2) & (found.grounded_fraction[-1] >= 0.5)).sum() * CELL / 1e6
    assert (area > 0, f" {area:.0f} have run aground" in "".join(lines)) == (is_reported, True)


@pytest.mark.long
def test_an_island_that_comes_afloat_calves_and_the_rest_does_not_notice():
    how = {"years": 3, "melt": "depth", "smb": -2, "time_step": 0.5, "output_every": 1}
    case = coast_case()
    found, said = doubts(case, **how)
    assert "nothing to hold it in 15 cells" in said
    assert not found.thickness[-1][ISLAND].any()
    assert not found.grounded_fraction[-1][ISLAND].any()
    assert_conserves_mass(found, calved=True)
    assert_budget_closes(found)
    island = case.thickness[ISLAND].sum() * CELL * GIGATONNES
    assert 0.9 * island < -found.iceberg_mass_gain[-1] < island
    thickness = case.thickness.copy()
    thickness[ISLAND] = 0.0
    rest = project(dataclasses.replace(case, thickness=thickness), **how)
    np.testing.assert_allclose(found.thickness[-1], rest.thickness[-1], atol=1e-6)
    # What stood above flotation is lost, and what melted below it frees more than it displaced.
    above = (case.thickness + case.bed * 1028 / 917)[ISLAND].sum() * CELL * GIGATONNES
    melted = island - above + found.iceberg_mass_gain[-1]
    rise = (above + (1 - 1000 / 1028) * melted) / 361.8
    assert found.sea_level[-1] - rest.sea_level[-1] == pytest.approx(rise, rel=1e-6)


def test_a_run_goes_on_when_all_has_calved_though_it_was_held_along_y():
    case = coast_case(vx_fixed=None, vy_fixed=0.0)
    case = dataclasses.replace(case, thickness=case.thickness * (case.x > case.x[9]))
    found = project(case, years=6, smb=-4, melt="depth", output_every=3)
    assert (found.converged, found.volume[1], found.discharge[1]) == (1, 0, 0)
    assert found.sea_level[2] == found.sea_level[1] > 0
    assert_budget_closes(found)


def test_a_region_is_held_across_a_periodic_boundary():
    case = coast_case(vx_fixed=None, vy_fixed=None, periodic_x=True, bed=-200.0)
    thickness = np.tile(np.where(abs(np.arange(14) - 7) > 1, 300.0, 0.0), (11, 1))
    flow = hesspetsc.IceProblem(dataclasses.replace(case, thickness=thickness), "speed")
    with TransientProblem(flow, Scenario("depth")) as ice:
        assert not ice.loose(thickness * np.where(np.arange(14) < 7, 0.5, 1.0)).any()
        np.testing.assert_array_equal(ice.loose(thickness / 2), thickness > 0)


@pytest.mark.long
def test_the_taylor_remainder_has_order_two_with_calving_rock_and_true_area():
    how = {"years": 3, "melt": "depth", "smb": -2, "time_step": 0.5, "output_every": 3}
    found = project(coast_case(projection=POLAR), **how)
    assert found.iceberg_mass_gain[-1] < 0
    assert_budget_closes(found)
    noise = np.random.default_rng(0).normal(size=found.mask.shape)
    on_island = np.arange(14) > 9
    sizes = 4e-4, 2e-4
    for direction in (noise * ~on_island, noise * on_island):
        slope = np.vdot(found.sensitivity_log_stiffness, direction)
        remainders = [
            project(coast_case(projection=POLAR, log_stiffness=size * direction), **how).sea_level
            - (found.sea_level[-1] + size * slope)
            for size in sizes
        ]
        assert abs(remainders[1][-1]) < 0.01 * abs(sizes[1] * slope)
        assert remainders[0][-1] / remainders[1][-1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("rock", "leaks"), [(901.0, False), (899.0, True)])
def test_no_ice_crosses_a_face_against_higher_rock(rock, leaks):
    thickness = np.pad(np.full((7, 10), 800.0), 2)
    bed = np.where(thickness > 0, 100.0, rock)
    case = dataclasses.replace(slab(), thickness=thickness, bed=bed, vy_fixed=None, friction=1e5)
    found, said = doubts(case, years=0.1, output_every=0.1)
    assert (found.edge_gain[-1] < 0, found.discharge[0] > 0, "ends on land" in said) == (leaks,) * 3
    assert (abs(found.sea_level[-1]) > 1e-15) == leaks


def test_a_prescribed_velocity_brings_ice_in_from_rock_and_takes_none_into_it():
    thickness = np.tile(np.pad(np.full(10, 800.0), 2), (11, 1))
    bed = np.where(thickness > 0, 100.0, 2000.0)
    case = dataclasses.replace(slab(), thickness=thickness, bed=bed, vx_fixed=10.0)
    found = project(case, years=1, output_every=1)
    assert found.edge_gain[-1] == pytest.approx(10 * 800 * 33e3)
    assert found.boundary_mass_gain[-1] == pytest.approx(10 * 800 * 33e3 * GIGATONNES)


@pytest.mark.parametrize("afloat_from", [6, 12])
def test_discharge_is_the_flux_across_the_grounding_line_or_a_grounded_front(afloat_from):
    bed = np.tile(np.where(np.arange(14) < afloat_from, -100.0, -2000.0), (11, 1))
    speed = np.tile(100.0 + 10 * np.arange(14), (11, 1))
    found = project(dataclasses.replace(slab(), bed=bed, vx_fixed=speed), years=1e-4, smb=2)
    section, at_line = 800 * 33e3 * GIGATONNES, {6: 155, 12: 210}[afloat_from]
    assert found.discharge[0] == pytest.approx(at_line * section)
    for name, rate in (
        ("front", -210 * section),
        ("boundary", 100 * section),
        ("surface", 2 * 12 * 11 * CELL * GIGATONNES),
        ("grounded_surface", 2 * afloat_from * 11 * CELL * GIGATONNES),
    ):
        assert getattr(found, f"{name}_mass_gain")[-1] == pytest.approx(1e-4 * rate, rel=1e-4)


@pytest.mark.parametrize(
    "mapping", [POLAR, {k: v for k, v in POLAR.items() if k != "crs_wkt"}], ids=["WKT", "CF"]
)
def test_sea_level_counts_the_area_on_the_ellipsoid(mapping):
    """The pole is at the centre of a cell."""
    mapping = {"latitude_of_projection_origin": -90.0, **mapping}
    case = dataclasses.replace(slab(), bed=100.0, vx_fixed=0.0, projection=mapping)
    found = project(case, years=1, smb=-1, output_every=1)
    x, y = np.array([-1e3, 23e3, 23e3, -1e3]), np.array([-1.5e3, -1.5e3, 31.5e3, 31.5e3])
    corners = pyproj.Proj(3031)(x, y, inverse=True)
    ground = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*corners)[0])
    assert (found.true_area, ground / (132 * CELL)) == (1, pytest.approx(1.057, abs=1e-3))
    assert found.sea_level[-1] == pytest.approx(ground * GIGATONNES / 361.8, rel=1e-5)
    assert found.surface_gain[-1] == pytest.approx(-132 * CELL)


def test_a_projection_that_is_partial_or_out_of_reach_leaves_the_maps_area():
    case = dataclasses.replace(slab(), bed=100.0, vx_fixed=0.0)
    beyond = {"crs_wkt": pyproj.CRS("+proj=ortho +lat_0=-90 +x_0=9e6").to_wkt()}
    for mapping in ({"grid_mapping_name": "polar_stereographic"}, beyond):
        found, said = doubts(dataclasses.replace(case, projection=mapping), years=1, smb=-1)
        assert (found.true_area, "does not reach" in said) == (0, mapping is beyond)
        assert found.sea_level[-1] == pytest.approx(132 * CELL * GIGATONNES / 361.8)


def test_the_budget_is_printed_and_a_missing_surface_mass_balance_is_named():
    command = "project", written(lopsided().drop_vars(["vx", "vy"])), "--years", 2, "--no-plots"
    run = succeeded(cli(*command, "--melt", "depth", "--output-every", 1, "--output", "p.h5"))
    assert "no surface mass balance" in run.stderr
    assert "drift" not in run.stdout.lower()
    found = stored("p.h5")
    for label, gain in (("basal melt", found.basal_mass_gain), ("change of mass", found.mass)):
        printed = np.array(re.search(f"{label}(.*)", run.stdout)[1].split(), float)
        np.testing.assert_allclose(printed, [*np.diff(gain), np.diff(gain).mean()], rtol=1e-3)
    assert "no surface mass balance" not in doubts(glacier(), years=0.1, smb=0)[1]


@pytest.mark.long
def test_a_run_resumes_after_calving():
    how = {"years": 6, "melt": "depth", "smb": -2, "time_step": 0.5, "output_every": 2}
    whole, calls = project(coast_case(), output="whole.h5", **how), iter(range(999))
    with pytest.raises(hesspetsc.NotConverged, match="told to stop"):
        project(coast_case(), resume=True, stop=lambda: next(calls) >= 9, **how)
    assert stored("p.h5").iceberg_mass_gain[-1] < 0
    resumed = project(coast_case(), resume=True, **how)
    for name in (*GAINS, "sea_level", "discharge", "step_end", "sensitivity_log_friction"):
        wanted = getattr(whole, name)
        np.testing.assert_allclose(getattr(resumed, name), wanted, atol=1e-8 * abs(wanted).max())
