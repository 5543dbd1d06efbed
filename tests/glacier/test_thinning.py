"""Observed thinning, the thickness control and sea level's error budget, against dense answers."""

import dataclasses

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.hessian.taylor import taylor_remainders
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.thinning import thinning_fields
from tests.glacier.test_projection import CELL, glacier, project, slab
from tests.support import cli, dense_matrix, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
STDS, LENGTHS = (0.5, 1.0, 0.05), (20e3, 20e3, 10e3)
RUN = {"years": 2, "melt": "depth", "time_step": 1, "output_every": 1}


def invert(case, output="i.h5", **how):
    how = {"control": "all", "dhdt": "file", "calibrate": "none", "plots": False, **how}
    return stored(hesspetsc.jobs.invert(case, output=output, overwrite=True, **how))


def grounded_of(case):
    return (case.thickness > 0) & (917 * case.thickness >= -1028 * case.bed)


def test_the_control_moves_the_bed_under_a_fixed_surface_and_mask():
    case = glacier()
    grounded = grounded_of(case)
    change = np.random.default_rng(0).normal(0, 0.3, case.shape)
    thickness = case.thickness * np.exp(grounded * change)
    mask = np.where(grounded, 1, 2) * (thickness > 0)
    moved = glacier(thickness=thickness, bed=case.bed + case.thickness - thickness, mask=mask)
    assert (grounded & ~grounded_of(moved)).any()
    with hesspetsc.IceProblem(moved, "speed") as problem:
        wanted = problem.to_array(problem.solve())
    with hesspetsc.IceProblem(case, "speed", control="all") as problem:
        problem.control.array[2::3] = change.ravel()
        np.testing.assert_allclose(problem.to_array(problem.solve()), wanted, atol=1e-6)
    found = project(glacier(log_thickness=change), **RUN)
    np.testing.assert_allclose(np.dstack([found.vx, found.vy]), wanted, atol=1e-6)
    np.testing.assert_allclose(found.grounded_fraction[0], grounded, atol=1e-14)
    np.testing.assert_allclose(found.thickness[0], thickness)


@pytest.mark.parametrize(
    ("functional", "how"), [("likelihood", {"dhdt": "zero"}), ("grounding-line-flux", {})]
)
def test_taylor_orders(functional, how):
    with hesspetsc.IceProblem(glacier(smb=0.5), "speed", control="all") as problem:
        problem.set_functional(functional, **how)
        with hesspetsc.hessian(problem) as mat:
            test = taylor_remainders(problem, mat)
    assert (test.order(1), test.order(2)) == pytest.approx((2, 3), abs=0.2)


def test_a_projection_starts_with_the_fitted_thinning():
    case = glacier(smb=0.5, dhdt=-1.0)
    fit = invert(case, observation_error=50, dhdt_error=0.2, plots=True)
    found, grounded = project(hesspetsc.load_case("i.h5"), **RUN), grounded_of(case)
    np.testing.assert_allclose(found.initial_drift, fit.dhdt, atol=1e-6)
    assert np.sqrt(np.mean((fit.dhdt[grounded] + 1) ** 2)) < 0.2
    assert not fit.log_thickness[fit.mask == 0].any()
    with pytest.raises(hesspetsc.InputError, match="differs in smb"):
        hesspetsc.jobs.invert(
            glacier(smb=0.6, dhdt=-1.0),
            control="all",
            dhdt="file",
            observation_error=50,
            dhdt_error=0.2,
            output="i.h5",
            resume=True,
        )


@pytest.mark.long
def test_the_budget_and_the_sounding_gain_are_the_dense_ones(folder):
    case = glacier(smb=0.5)
    grounded, ice = grounded_of(case), case.thickness > 0
    relative = np.random.default_rng(0).uniform(0.02, 0.1, case.shape)
    case = dataclasses.replace(case, thickness_error=relative * case.thickness)
    fit, lines = invert(case, observations="twin"), []
    how = {"smb_std": 0.2, "melt_std": 0.3, "report": lines.append, "plots": True}
    found = project(hesspetsc.load_case("i.h5"), **RUN, **how)
    assert lines[-1].startswith("Left out")
    assert (folder / "p-sounding-gain.png").exists()

    rms = np.sqrt(np.mean(relative[grounded] ** 2))
    np.testing.assert_allclose(fit.prior_std, (0.5, 1.0, rms))
    problem = hesspetsc.IceProblem(hesspetsc.load_case("i.h5"), "speed", control="all")
    problem.set_functional("likelihood", dhdt="file")
    root = dense_matrix(hesspetsc.matern_prior(problem, 1.0, LENGTHS).root)
    stds = np.dstack([0.5 + 0 * relative, 1 + 0 * relative, np.where(grounded, relative, rms)])
    used = np.repeat(ice.ravel(), 3)
    precision = (root @ root) / np.outer(stds, stds) + CELL * dense_matrix(
        hesspetsc.hessian(problem)
    )
    covariance = np.linalg.inv(precision[np.ix_(used, used)])
    names = "stiffness", "friction", "thickness"
    slopes = np.dstack([getattr(found, f"sensitivity_log_{name}") for name in names])[ice]
    slope = slopes.ravel()
    variance = slope @ covariance @ slope
    assert found.sea_level_std[-1] ** 2 == pytest.approx(variance, 1e-6)
    for name, unit in zip(names, np.eye(3), strict=True):
        part = (slopes * unit).ravel()
        std, share = (getattr(found, f"sea_level_{name}_{kind}")[-1] for kind in ("std", "share"))
        assert std**2 == pytest.approx(part @ covariance @ part, 1e-6)
        assert share == pytest.approx(part @ covariance @ slope / variance, abs=1e-5)
    parts = found.sea_level_std, found.sea_level_smb_std, found.sea_level_melt_std
    np.testing.assert_allclose(found.sea_level_total_std, np.linalg.norm(parts, axis=0))

    gains = np.zeros(ice.sum())
    for cell in np.flatnonzero(grounded[ice]):
        sounding = np.zeros(len(slope))
        sounding[3 * cell + 2] = found.thickness[0][ice][cell] / 20
        updated = precision[np.ix_(used, used)] + np.outer(sounding, sounding)
        gains[cell] = 1 - slope @ np.linalg.solve(updated, slope) / variance
    np.testing.assert_allclose(found.sounding_gain[ice], gains, atol=1e-5 * gains.max())


def test_the_balances_share_on_motionless_ice():
    case = dataclasses.replace(slab(), bed=100.0, friction=1e3, vx_fixed=0.0)
    with pytest.warns(hesspetsc.InputWarning, match="--melt-std is relative to the melt"):
        found = project(case, years=10, smb=0.4, smb_std=0.25, melt_std=0.3)
    millimetres = 0.4 * found.time * 11 * 12 * CELL * 917 / 361.8e12
    np.testing.assert_allclose(found.sea_level, -millimetres)
    np.testing.assert_allclose(found.sea_level_smb_std, 0.25 * millimetres)
    np.testing.assert_allclose(found.sea_level_total_std, 0.25 * millimetres)


@pytest.mark.long
def test_the_forcings_deviations_are_sea_levels_slopes():
    how = {"years": 6, "time_step": 1, "output_every": 3}
    found = project(glacier(smb=-2.0, melt=20.0), smb_std=1, melt_std=1, **how)
    for name, value in (("smb", -2.0), ("melt", 20.0)):
        more, less = (
            project(glacier(**{"smb": -2.0, "melt": 20.0, name: value * each}), **how).sea_level
            for each in (1.0001, 0.9999)
        )
        std = getattr(found, f"sea_level_{name}_std")
        np.testing.assert_allclose(std, abs(more - less) / 2e-4, rtol=1e-4)


@pytest.mark.long
def test_another_sliding_law_keeps_year_zero_and_has_its_own_error_bar():
    fit = invert(glacier(smb=0.5), observations="twin", prior_std=0.001)
    how = {**RUN, "check_samples": 3}
    found = project(hesspetsc.load_case("i.h5", physics={"sliding": "coulomb"}), **how)
    np.testing.assert_allclose(found.vx, fit.vx, atol=1e-6)
    nonlinear, linear = found.sea_level_nonlinear, found.sea_level_linear
    np.testing.assert_allclose(nonlinear, linear, atol=0.01 * found.sea_level_std[-1])
    by_keyword = project(hesspetsc.load_case("i.h5"), sliding="coulomb", **RUN)
    np.testing.assert_allclose(by_keyword.sea_level_std, found.sea_level_std, rtol=1e-6)
    with pytest.warns(hesspetsc.InputWarning, match="its fit no longer holds"):
        changed = hesspetsc.load_case("i.h5").with_physics(sliding="coulomb", coulomb_speed=300.0)
        project(changed, years=1e-9, output_every=1e-9)


def test_a_calibration_finds_a_twins_error_of_dhdt():
    case = glacier(smb=0.5)
    invert(case, observations="twin", dhdt_error=1.5, prior_std=0.03)
    twin = dataclasses.replace(
        hesspetsc.load_case("i.h5"),
        **dict.fromkeys(("log_stiffness", "log_friction", "log_thickness")),
        sources=(),
    )
    found = invert(twin, "c.h5", calibrate="errors", prior_std=0.03)
    assert found.dhdt_error == pytest.approx(1.5, rel=3 / np.sqrt(grounded_of(case).sum()))


def test_a_calibration_gives_a_dhdt_with_no_noise_the_least_error():
    case = glacier(smb=0.5)
    truth = invert(case, observations="twin", dhdt_error=1.5, prior_std=0.03)
    twin = hesspetsc.load_case("i.h5")
    smooth = dataclasses.replace(case, vx=twin.vx, vy=twin.vy, dhdt=truth.dhdt)
    assert invert(smooth, "c.h5", calibrate="errors", prior_std=0.2).dhdt_error == 0.3


def test_a_thickness_that_makes_up_for_something_else_is_named():
    with pytest.warns(hesspetsc.InputWarning, match="thickness has moved by over 3 prior"):
        invert(glacier(smb=0.5, dhdt=-1.0), prior_std=(0.01, 0.01, 0.01), hessian="gauss-newton")


@pytest.mark.parametrize(
    ("name", "attributes", "units", "wanted"),
    [
        ("dhdt", {"units": "m/yr"}, {}, -2.0),
        ("SEC", {"units": "cm a-1"}, {}, -0.02),
        ("dhdt", {"units": "meters years^-1"}, {}, -2.0),
        (
            "rate",
            {"units": "m s-1", "standard_name": "tendency_of_land_ice_thickness"},
            {},
            -63115200,
        ),
        ("dhdt", {"units": "m/yr", "comment": "positive values mean thinning"}, {}, 2.0),
        ("thinning", {"units": "m/yr"}, {"dhdt": "-m/yr"}, 2.0),
        ("thinning", {"units": "m/yr"}, {}, np.nan),
        ("thinning", {"units": "m/yr", "comment": "negative values were removed"}, {}, np.nan),
        ("thinning", {"units": "m/yr", "comment": "positive downward"}, {}, 2.0),
        ("dhdt", {"units": "m/yr", "positive": "down"}, {}, 2.0),
        ("dhdt", {"units": "m/yr", "comment": "positive for surface lowering"}, {}, 2.0),
        ("dhdt", {"units": "m/yr", "comment": "thickening positive thinning negative"}, {}, -2.0),
        ("dhdt", {"units": "m/yr", "note": "thinning positive gain negative loss"}, {}, -2.0),
        ("dhdt", {"units": "mm/yr", "comment": "see dmdt for water equivalent"}, {}, -0.002),
        ("dhdt", {"units": "m of ice per year"}, {}, -2.0),
        ("dhdt", {"units": "m w.e./yr"}, {}, -2000 / 917),
        ("dhdt", {"units": "m/yr", "long_name": "change in water equivalent"}, {}, -2000 / 917),
        ("dhdt", {"units": "kg m-2 yr-1"}, {}, -2 / 917),
        ("dhdt", {"units": "m"}, {}, np.nan),
        ("dhdt", {}, {}, np.nan),
    ],
)
def test_reading_dhdt(name, attributes, units, wanted):
    data = lopsided()
    data[name] = ("y", "x"), np.full((11, 14), -2.0), attributes
    data["errbed"] = ("y", "x"), np.full((11, 14), 0.03), {"units": "km"}
    case = hesspetsc.load_case(written(data), units=units)
    np.testing.assert_allclose(case.dhdt, wanted)
    np.testing.assert_allclose(case.thickness_error, 30.0)


def test_a_gap_in_the_error_of_dhdt_takes_the_default():
    case = glacier(smb=0.5, dhdt=-1.0, vx=300.0, vy=400.0)
    errors = np.full(case.shape, 2.0)
    errors[::2] = np.nan

    def weights(**fields):
        changed = dataclasses.replace(case, **fields)
        return thinning_fields(changed, find_geometry(changed), "file", None)["dhdt_weight"]

    found = weights(dhdt_error=errors)
    assert found[::2].any()
    np.testing.assert_allclose(found, weights(dhdt_error=np.nan_to_num(errors, nan=1.0)))
    with pytest.raises(hesspetsc.InputError, match="dhdt_error has no value"):
        weights(dhdt_error=np.nan)
    with pytest.raises(hesspetsc.InputError, match="smb is a series in time"):
        weights(smb=np.nan)


def test_bad_input():
    data = lopsided()
    command = ["invert", written(data), "--no-plots"]
    refused(cli(*command, "--dhdt", "file"), "--var dhdt=NAME", "--dhdt zero")
    refused(cli(*command, "--dhdt-error", 1), "needs --dhdt")
    refused(cli(*command, "--control", "friction,friction"), "--control")
    refused(cli(*command, "--control", "all", "--hessian", "sosa"), "SOSA", "thickness")
    refused(cli("compare", "case.nc", "--control", "friction,thickness"), "SOSA", "thickness")
    data["thinning"] = ("y", "x"), np.ones((11, 14)), {"units": "m/yr"}
    assert "which sign" in succeeded(cli("inspect", written(data), "--no-plots")).stdout
    refused(cli(*command, "--dhdt", "file"), "dhdt", "inspect")
    refused(cli(*command, "--var", "dhdt=thinning"), "--units dhdt=")
