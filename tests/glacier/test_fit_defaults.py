"""What `invert` chooses for a real glacier, and what a case gets at rock and in its gaps."""

import dataclasses

import h5py
import numpy as np
import pytest

import hesspetsc
from hesspetsc import jobs
from hesspetsc._glacier.gaps import nearest, not_completed
from hesspetsc._glacier.inference.assumptions import uniform_error
from hesspetsc._glacier.observations import VELOCITY
from tests.glacier.test_projection import slab
from tests.support import cli, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
AT_ONCE = {"tolerance": 1e30, "hessian": "gauss-newton", "plots": False}
THINS = {"smb": 0.5, "dhdt": -1.0}


def glacier(**changes):
    """A case from a file, which gets a real glacier's defaults."""
    return dataclasses.replace(hesspetsc.load_case(written(lopsided())), **changes)


def chosen(case, **how):
    """The flags that `invert` says that it chose, without the fit."""

    def report(line):
        if line.startswith("Chosen"):
            raise LookupError(line.partition(": ")[2])

    with pytest.raises(LookupError) as said:
        jobs.invert(case, report=report, **AT_ONCE, **how)
    return said.value.args[0]


@pytest.mark.parametrize(
    ("fields", "how", "flags"),
    [
        ({}, {}, "--control both --dhdt none --calibrate errors"),
        (THINS, {}, "--control all --dhdt file --calibrate errors"),
        (THINS, {"dhdt": "none", "observation_error": 9}, "--control both --calibrate none"),
        (THINS | {"bed": -3000.0}, {"calibrate": "none"}, "--control stiffness --dhdt none"),
        ({"smb": 0.5}, {"dhdt": "zero", "calibrate": "none"}, "--control all"),
    ],
)
def test_the_defaults_follow_the_case(fields, how, flags):
    assert chosen(glacier(**fields), **how) == flags


def test_thinning_needs_a_surface_mass_balance():
    with pytest.raises(hesspetsc.InputError, match=r"no surface mass balance.*--dhdt none"):
        jobs.invert(glacier(dhdt=-1.0))


def stream(**changes):
    """Its velocity, balance and thinning agree with 1000 m of ice, and its last rows have less."""
    x = np.tile(2000.0 * np.arange(14), (11, 1))
    vx, missing = 600 + 1.5 * x / 1000, np.where(x > 21e3, 120.0, 0.0)
    fields = {"thickness": 1000 - missing, "bed": 500 - x / 200 + missing, "vx": vx, "vy": 0.0}
    inside = np.pad(np.full((9, 12), np.nan), 1)
    fields |= {"vx_fixed": vx + inside, "vy_fixed": inside, "friction": 917 * 9.80665 * 5 / vx}
    return glacier(**fields | THINS | {"dhdt": np.where(x > 19e3, np.nan, -1.0)} | changes)


def test_cells_with_no_altimetry_do_not_take_up_the_imbalance():
    fit = stored(jobs.invert(stream(), dhdt_error=0.2, plots=False))
    assert fit.dhdt.mean() == pytest.approx(-1, abs=0.1)
    assert (fit.dhdt_error, fit.observation_error) == (0.2, VELOCITY.default_error)


def test_calibration_does_not_give_up_the_observed_loss():
    """These fields disagree, and an error that covered the residuals would let the ice thicken."""
    dhdt = np.where(np.arange(14) % 4, -1.0, np.nan) * np.ones((11, 1))
    case = glacier(smb=0.5, dhdt=dhdt, vx_error=300.0, vy_error=300.0)
    fit = stored(jobs.invert(case, plots=False))
    assert fit.dhdt[fit.mask == 1].mean() == pytest.approx(-1, abs=0.11)


def test_a_files_errors_are_a_floor_and_their_cells_do_not_raise_the_others():
    errors = np.where(np.arange(14) % 3 == 0, 400.0, 2.0) * np.ones((11, 1))
    noise = np.random.default_rng(0).normal(size=(2, 11, 14)) * np.maximum(errors, 30)
    case = stream(thickness=1000.0, dhdt=None, vx_error=errors, vy_error=errors)
    bed = 500 - np.tile(case.x - case.x[0], (11, 1)) / 200
    case = dataclasses.replace(case, bed=bed, vx=case.vx + noise[0], vy=noise[1])
    fit = vars(stored(jobs.invert(case, prior_std=0.01, plots=False)))
    assert fit["observation_error"] == pytest.approx(30, rel=0.25)
    found = VELOCITY.errors(case, uniform_error(case, fit, VELOCITY))
    np.testing.assert_array_equal(found[..., 0], np.maximum(errors, fit["observation_error"]))


@pytest.mark.parametrize(("speed", "floor"), [(30.0, 3.0), (900.0, 20.0)])
def test_small_errors_in_a_file_do_not_make_the_default_fit_follow_noise(speed, floor):
    """A level shelf that is held at one speed all round moves at that speed, and fits exactly."""
    edge = np.pad(np.full((9, 12), np.nan), 1)
    observed = {"vx": speed, "vy": 0.0, "vx_error": 0.5, "vy_error": 0.5}
    case = glacier(thickness=500.0, bed=-2000.0, vx_fixed=edge + speed, vy_fixed=edge, **observed)
    assert stored(jobs.invert(case, plots=False)).observation_error == pytest.approx(floor)


def test_a_stored_fit_gives_the_library_the_posterior_that_it_gives_the_job():
    path = jobs.invert(glacier(), observation_error=20, prior_length=60e3, plots=False)
    wanted, fit = stored(jobs.uncertainty(path, modes=1, plots=False)), stored(path)
    problem = hesspetsc.IceProblem(hesspetsc.load_case(path), "likelihood", control=fit.control)
    prior = hesspetsc.matern_prior(problem, fit.prior_std, fit.prior_length)
    with hesspetsc.laplace(problem, prior) as posterior:
        found = np.moveaxis(problem.to_array(posterior.standard_deviations()[1]), -1, 0)
    ice = problem.ice
    np.testing.assert_allclose(found[:, ice], wanted.posterior_std[:, ice], rtol=1e-4)


def test_a_posterior_whose_precision_spans_twenty_decades():
    """The data leave no doubt about the speed but their own errors."""
    case = hesspetsc.load_case("ice-shelf", cells=12)
    how = {"control": "both", "observations": "model", "observation_error": 3e-7}
    problem = hesspetsc.IceProblem(case, "speed", control="both")
    slope = hesspetsc.gradient(problem)
    problem = hesspetsc.IceProblem(case, "likelihood", **how)
    prior = hesspetsc.matern_prior(problem, [0.5, 1.0], 2e4)
    with hesspetsc.laplace(problem, prior, 1, method="exact") as posterior:
        of_noise = 3e-7 * np.sqrt(case.observation_area * problem.cell_area * problem.ice.sum())
        assert 0.9 < posterior.quantity_std(slope)[-1] / of_noise <= 1


def test_level_ice_in_a_basin_of_rock_is_at_rest():
    thickness = np.pad(np.full((7, 10), 800.0), 2)
    bed = np.where(thickness > 0, 100.0, 901.0)
    case = dataclasses.replace(slab(), thickness=thickness, bed=bed, vy_fixed=None, friction=1e4)
    assert stored(jobs.solve(case, plots=False)).speed.max() < 1e-9
    assert stored(jobs.solve(not_completed(case), plots=False)).speed.max() > 100


def test_the_nearest_value_is_that_of_a_search():
    random = np.random.default_rng(0)
    case, values, known = slab(), random.normal(size=(11, 14)), random.random((11, 14)) < 0.6
    known[2:9, 3:12] = False
    places = np.dstack(np.meshgrid(case.x, case.y))
    distances = np.linalg.norm(places[~known][:, np.newaxis] - places[known], axis=-1)
    found, least = nearest(case, values, known, ~known, 7e3)[~known], distances.min(axis=1)
    is_right = (found[:, np.newaxis] == values[known]) & (distances == least[:, np.newaxis])
    np.testing.assert_array_equal(is_right.any(axis=1), least <= 7e3)
    assert np.isnan(found).sum() == (least > 7e3).sum() > 0


def with_gap_and_rock():
    data = lopsided()
    data["vx"][:, 0] = data["vy"][:, 0] = np.nan
    data["thickness"][4, 3], data["bed"][4, 3] = 0.0, 2000.0
    return written(data)


def test_a_gap_in_the_edges_velocity_is_filled():
    case = hesspetsc.load_case(with_gap_and_rock())
    np.testing.assert_array_equal(case.vx_fixed[:, 0], case.vx[:, 1])
    assert np.isnan(case.vx[:, 0]).all()
    assert np.isnan(hesspetsc.load_case("case.nc", edge="wall").fields().get("vx_fixed", np.nan))


def test_a_result_with_no_walls_or_fills_resumes_with_its_own_settings():
    old = not_completed(hesspetsc.load_case(with_gap_and_rock()))
    assert np.isnan(old.vx_fixed[:, 0]).all()
    jobs.invert(old, control="stiffness", calibrate="none", output="i.h5", **AT_ONCE)
    jobs.spectrum(old, modes=1, output="s.h5", plots=False)
    with h5py.File("i.h5") as file:
        assert "completed" not in {*file.attrs, *file["case"].attrs}
    assert not hesspetsc.load_case("i.h5").completed
    first, again = stored("i.h5"), ["case.nc", "--resume", "--no-plots", "--output"]
    run = cli("invert", *again, "i.h5", "-tao_max_it", 1)
    assert "As stored: --control stiffness --dhdt none --calibrate none" in run.stdout
    assert stored("i.h5").cost[0] == pytest.approx(first.cost[0], rel=1e-12)
    assert stored("i.h5").cost[1] < first.cost[0]
    refused(cli("invert", *again, "i.h5", "--control", "both"), "control is stiffness there")
    succeeded(cli("spectrum", *again, "s.h5", "--modes", 2))
