"""A real glacier's defaults in `project`: melt from mass conservation, and gaps in the fields."""

import dataclasses
from contextlib import suppress

import h5py
import numpy as np
import pytest

import hesspetsc
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.transient.fields import friction_everywhere
from hesspetsc._glacier.transient.scenario import Scenario
from tests.glacier.test_forcing import MELT_AT_ONE_KELVIN, still_shelf
from tests.glacier.test_projection import glacier, project
from tests.support import lopsided, stored, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
MOMENT = {"years": 1e-4, "output_every": 1e-4}


def plainly(case, **how):
    return project(case, **{"smb_std": None, "melt_std": None, **MOMENT, **how})


def real(**changes):
    return dataclasses.replace(hesspetsc.load_case(written(lopsided())), **changes)


def test_a_real_glacier_needs_a_balance_and_its_shelf_starts_as_observed():
    with pytest.raises(hesspetsc.InputError, match=r"no surface mass balance.*--smb"):
        plainly(real())
    shelf, lines = find_geometry(real()).floating, []
    dhdt = np.where(shelf & (np.arange(14) % 2 == 0), -2.0, np.nan)
    found = plainly(real(smb=0.5, dhdt=dhdt), report=lines.append)
    rate = (found.thickness[1] - found.thickness[0]) / 1e-4
    np.testing.assert_allclose(rate[shelf], np.nan_to_num(dhdt)[shelf], atol=0.01)
    np.testing.assert_allclose(found.initial_drift - found.initial_melt, rate, atol=0.01)
    assert (found.melt, found.smb_std, found.melt_std) == ("balance", 0.1, 0.2)
    assert f"conservation, {-found.basal_mass_gain[1] / 1e-4:.3g} Gt/yr" in "".join(lines)
    idealised = plainly(glacier())
    assert (idealised.basal_gain[1], hasattr(idealised, "sea_level_total_std")) == (0, False)


def test_a_shelf_that_touches_its_bed_keeps_its_balance():
    """A balance that faded as fast as a law would leave the shelf to thicken by 50 m/yr."""
    case = still_shelf(smb=50.0, grounded_fraction=0.1)
    for partial_melt, share in ((False, 0.99), (True, 0.9)):
        found = project(case, melt="balance", partial_melt=partial_melt, **MOMENT)
        np.testing.assert_allclose(found.initial_melt[found.mask > 0], 50 * share, rtol=1e-6)


def test_a_start_that_contradicts_the_observed_loss_is_refused_though_gaps_hide_it():
    start = project(glacier(smb=0.5), **MOMENT)
    dhdt = np.where(start.mask == 1, start.initial_drift, np.nan)
    assert plainly(real(smb=0.5, dhdt=dhdt), smb=40).converged  # A scenario is no contradiction.
    smb = np.where(np.arange(14) == 2, 300.0, 0.5) * np.ones((11, 1))
    dhdt[:, 2] = np.nan
    with pytest.raises(hesspetsc.InputError, match=r"x = 104.3 km.* by \+1[89].* Gt/yr where dhdt"):
        plainly(real(smb=smb, dhdt=dhdt))
    assert plainly(real(smb=smb, dhdt=dhdt), melt="none").converged


@pytest.mark.parametrize("beyond", [np.nan, 0.0])
def test_a_melt_that_is_linear_in_the_draft_is_extended_under_grounded_ice(beyond):
    def run(melt):
        return project(glacier(melt=melt, smb=-12.0), years=6, output_every=6, melt_std=1)

    shelf, whole = find_geometry(glacier()).floating, np.full((11, 14), 20.0)
    found, wanted = run(np.where(shelf, whole, beyond)), run(whole)
    np.testing.assert_allclose(found.thickness, wanted.thickness)
    slope = wanted.sensitivity_log_melt[~shelf].sum()
    assert found.sea_level_melt_law_std[-1] == pytest.approx(0.5 * abs(slope))
    assert found.sea_level_total_std[-1] > wanted.sea_level_total_std[-1]

    # Each cell that the map misses is half afloat.
    case = still_shelf()
    deep = case.thickness > 700
    line = 0.1 * (917 / 1028 * case.thickness - 200)
    case = dataclasses.replace(
        case, bed=np.where(deep, -100.0, -3000.0), grounded_fraction=0.5 * deep, melt=line
    )
    case = dataclasses.replace(case, melt=np.where(deep, beyond, line))
    found = project(case, partial_melt=True, **MOMENT)
    np.testing.assert_allclose(found.initial_melt[deep], line[deep] / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("role", "rate"), [("melt", 2), ("thermal_forcing", 4 * MELT_AT_ONE_KELVIN)]
)
def test_a_gap_under_the_shelf_takes_the_nearest_value(role, rate):
    values = np.where(np.arange(14) < 6, 2.0, 1.0) * np.ones((11, 1))
    values[3:7, :3] = np.nan
    found = project(still_shelf(**{role: values}), **MOMENT)
    np.testing.assert_allclose(found.initial_melt[:, :6], rate, rtol=1e-6)


def test_ice_that_runs_aground_has_the_nearest_friction():
    rows = (100.0 + np.arange(11)[:, np.newaxis]) * np.ones(14)
    bed = np.where(np.arange(14) < 5, 0.0, -3000.0) * np.ones((11, 1))
    case = glacier(bed=bed, friction=np.where(bed == 0, rows, np.nan), vx_fixed=None)
    found = friction_everywhere(case, geometry := find_geometry(case), 2)
    np.testing.assert_array_equal(found, rows * geometry.ice)


def test_ice_that_only_the_mask_keeps_aground_does_not_float_at_once():
    case = still_shelf()
    bed = -917 / 1028 * (case.thickness + 30)
    case = dataclasses.replace(case, bed=bed, mask=1.0 * (case.thickness > 0))
    found = project(case, smb=-15, years=2, output_every=1)
    np.testing.assert_array_equal(found.grounded_fraction[:, 5, 5], [1, 1, 0])


@pytest.mark.long
@pytest.mark.parametrize("name", ["stiffness", "friction", "thickness", "smb"])
def test_the_adjoint_follows_the_melt_from_mass_conservation(name):
    """The mask keeps some thin ice aground, and the shelf thins more at depth."""
    plain = glacier()
    mask = np.where(plain.x < 117e3, 1, 2) * (plain.thickness > 0)
    direction = np.random.default_rng(0).normal(size=plain.shape)

    def run(size, **how):
        change = {"smb": -12 * np.exp(size * direction)}
        change = change if name == "smb" else {"smb": -12.0, f"log_{name}": size * direction}
        case = glacier(mask=mask, dhdt=-plain.thickness / 20, **change)
        return project(case, years=4, melt="balance", time_step=0.5, output_every=2, **how)

    found = run(0, melt_std=1)
    assert found.sea_level_melt_law_std[-1] > 0
    slope = np.vdot(getattr(found, f"sensitivity_log_{name}"), direction)
    remainders = [run(s).sea_level[-1] - found.sea_level[-1] - s * slope for s in (2e-4, 1e-4)]
    assert abs(remainders[1]) < 1e-2 * abs(1e-4 * slope)
    assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.1)


@pytest.mark.long
def test_the_samples_follow_it_too_and_the_linearisations_error_is_in_the_total():
    how = {"control": "both", "observation_error": 20, "prior_std": 0.001}
    hesspetsc.jobs.invert(real(smb=0.5), output="i.h5", plots=False, **how)
    found = plainly(hesspetsc.load_case("i.h5"), years=1, output_every=1)
    errors = found.sea_level_nonlinear - found.sea_level_linear
    assert errors.shape == (4, 2)
    assert abs(errors).max() < 0.02 * found.sea_level_std[-1]
    np.testing.assert_allclose(found.sea_level_linearisation_std**2, (errors**2).mean(axis=0))
    names = "", "linearisation_", "smb_", "melt_", "melt_law_"
    parts = [getattr(found, f"sea_level_{name}std") for name in names]
    np.testing.assert_allclose(found.sea_level_total_std, np.linalg.norm(parts, axis=0))


def test_the_adjoint_is_stable_where_freezing_grounds_the_ice():
    """Each cell ends at the grounded fraction that shuts off as much freezing as ablation takes."""
    case = still_shelf(smb=-5.0, melt=-10.0)
    case = dataclasses.replace(case, bed=-917 / 1028 * (case.thickness + 1))
    found = project(case, years=3, output_every=3, time_step=3, melt_std=1)
    more, less = (
        project(dataclasses.replace(case, melt=melt), years=3, output_every=3).sea_level[-1]
        for melt in (-10.1, -9.9)
    )
    assert found.sea_level_melt_std[-1] == pytest.approx(abs(more - less) / 0.02, rel=0.05)


def test_a_result_of_the_first_physics_resumes_with_them_and_with_its_settings(monkeypatch):
    shelf = find_geometry(real()).floating
    case = real(thermal_forcing=np.where(shelf, 2.0, np.nan))
    how = {"output_every": 1e-4, "resume": True}
    with monkeypatch.context() as patched:
        patched.setattr(Scenario, "physics_version", 1)
        project(dataclasses.replace(case, sources=()), years=1e-4, melt_gamma=22150.9, **how)
    with h5py.File("p.h5", "r+") as file:
        del file.attrs["physics_version"]
    hesspetsc.jobs.project(case, years=2e-4, output="p.h5", plots=False, **how)
    found = stored("p.h5")
    assert (found.melt, len(found.time), hasattr(found, "smb_std")) == ("thermal", 3, False)
    np.testing.assert_allclose(found.initial_melt[shelf], 8 * 0.917 * MELT_AT_ONE_KELVIN, 1e-6)


def test_a_run_that_is_stopped_after_each_step_forward_and_back_ends_the_same():
    how = {"years": 2, "output_every": 1, "time_step": 0.5, "melt": "balance", "melt_std": 0.2}
    case, runs = glacier(smb=0.5), 0
    whole = project(case, output="whole.h5", **how)
    while runs < 2 * len(whole.step_end) and not (runs and stored("p.h5").converged):
        with suppress(hesspetsc.NotConverged):
            project(case, resume=True, stop=lambda: True, **how)
        runs += 1
    resumed = vars(stored("p.h5"))
    assert (runs, resumed.keys()) == (2 * len(whole.step_end) - 1, vars(whole).keys())
    for name, wanted in vars(whole).items():
        if name.startswith(("sensitivity", "sea_level")):
            np.testing.assert_allclose(resumed[name], wanted, atol=1e-7 * abs(wanted).max())
