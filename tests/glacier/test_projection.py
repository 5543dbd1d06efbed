"""Projections against closed forms, Taylor orders and dense answers."""

import dataclasses

import numpy as np
import pytest
import xarray

import hesspetsc
from hesspetsc._engine.linalg import lagged
from hesspetsc._glacier.transient import problem as transient
from hesspetsc._glacier.transient import time_stepping
from hesspetsc._glacier.transient.scenario import Scenario
from tests.support import cli, dense_matrix, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
CELL = 2000.0 * 3000.0


def project(case, **how):
    """Unless a test asks for more, the forcing is exact, and the linearisation goes unchecked."""
    how = {"output": "p.h5", "overwrite": "resume" not in how, "plots": False, **how}
    return stored(hesspetsc.jobs.project(case, **{"smb_std": 0, "melt_std": 0, **how}))


def glacier(**changes):
    """Its grounding line retreats, and it has prescribed edges, walls and a front.

    With no sources it does not get a real glacier's defaults.
    """
    return dataclasses.replace(hesspetsc.load_case(written(lopsided())), sources=(), **changes)


def slab():
    x, y = 2000.0 * np.arange(14), 3000.0 * np.arange(11)
    thickness, still = np.tile(np.where(x < 24e3, 800.0, 0.0), (11, 1)), np.zeros((11, 14))
    return hesspetsc.Case(x=x, y=y, thickness=thickness, bed=-2000.0, vy_fixed=still)


@pytest.mark.long
def test_a_floating_slab_thins_as_its_closed_form_says():
    rate = 3.5e-25 * 31_557_600 * (917 * 9.80665 * (1 - 917 / 1028) / 4) ** 3

    def error(**how):
        found = project(slab(), years=10, **how)
        exact = 800 * (1 + 3 * rate * 800**3 * found.time) ** (-1 / 3)
        assert exact[-1] < 600
        fresh, displaced = (-found.edge_gain * 917 / each for each in (1000, 1028))
        np.testing.assert_allclose(found.sea_level, (fresh - displaced) / 361.8e9)
        assert not found.discharge.any()
        return abs(found.thickness[-1, :, :12] - exact[-1]).max() / (800 - exact[-1])

    assert error() < 1e-3
    errors = [error(time_step=step, output_every=10) for step in (0.5, 0.25, 0.125)]
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.1)


def assert_conserves_mass(found, calved=False):
    volume = found.thickness.sum(axis=(1, 2)) * CELL
    gains = np.array([found.edge_gain, found.surface_gain, found.basal_gain])
    np.testing.assert_allclose(gains.sum(axis=0), volume - volume[0], atol=1e-10 * abs(gains).max())
    assert (abs(gains[:, -1]) > 1e-4 * volume[0]).all()
    assert found.thickness.min() == 0
    assert (found.thickness[:, found.mask > 0].min() == 0) == calved


def test_mass_is_conserved_while_melt_takes_all_that_it_can():
    case = glacier(melt=400.0)
    found = project(case, years=4, smb=0.7)
    assert_conserves_mass(found)
    np.testing.assert_allclose(found.surface_gain, 0.7 * found.time * CELL * (found.mask > 0).sum())
    assert (found.thickness[-1][found.mask == 2] < 50).all()
    above = np.maximum(found.thickness + 1028 / 917 * np.minimum(case.bed, 0), 0).sum(axis=(1, 2))
    np.testing.assert_allclose(found.volume_above_flotation, above * CELL)
    counted = above + (1 - 1000 / 1028) * (found.thickness.sum(axis=(1, 2)) - above)
    np.testing.assert_allclose(found.sea_level, (counted[0] - counted) * CELL * 917 / 361.8e12)


def test_an_adjoint_on_earlier_factors_equals_that_on_fresh_ones(monkeypatch):
    made, fresh = [], transient.LinearSolver
    monkeypatch.setattr(transient, "LinearSolver", lambda *given: made.append(0) or fresh(*given))
    wanted, direct = project(glacier(melt=5.0), years=2, output_every=2), len(made)
    monkeypatch.setattr(lagged, "_COSTS", (0.05, 0.05))  # As if the grid were large.
    found = project(glacier(melt=5.0), years=2, output_every=2)
    assert len(made) - direct < 0.7 * direct
    for name in ("sensitivity_log_stiffness", "sensitivity_log_friction"):
        exact = getattr(wanted, name)
        np.testing.assert_allclose(getattr(found, name), exact, atol=1e-7 * np.nanmax(abs(exact)))


def test_the_edges_gain_what_their_velocity_brings():
    """Where all velocities are prescribed, a uniform slab passes through unchanged."""
    moving = dataclasses.replace(slab(), vx_fixed=100.0)
    np.testing.assert_allclose(project(moving, years=30).thickness[-1], moving.thickness)
    stretched = dataclasses.replace(slab(), vx_fixed=np.tile(100 + moving.x / 100, (11, 1)))
    found = project(stretched, years=1e-4)
    assert found.edge_gain[-1] == pytest.approx(-220 * 800 * 33e3 * 1e-4, rel=1e-4)


@pytest.mark.parametrize("law", ["depth", "mismip-plus"])
def test_the_laws_of_melt(law):
    draft, case = 800 * 917 / 1028, dataclasses.replace(slab(), bed=-780.0, vx_fixed=0.0)
    rate = {
        "depth": 15 * (1 + np.tanh((draft - 300) / 150)),
        "mismip-plus": 0.2 * np.tanh((780 - draft) / 75) * (draft - 100),
    }[law]
    found = project(case, years=1e-4, melt=law)
    np.testing.assert_allclose(800 - found.thickness[-1, :, :12], 1e-4 * rate, rtol=1e-3)


def test_year_zero_has_the_steady_velocity_whatever_the_file_says():
    plain, random = glacier(), np.random.default_rng(0)
    mask = np.where(plain.thickness > 0, np.where(plain.x < 112e3, 1, 2), 0)
    surface = np.maximum(plain.bed + plain.thickness, 0.108 * plain.thickness)
    cases = [
        glacier(mask=mask, surface=surface + random.uniform(5, 15, plain.shape)),
        hesspetsc.load_case("twisty-stream", cells=12),
        hesspetsc.load_case("ice-shelf", cells=12),
    ]
    for case in cases:
        with transient.TransientProblem(hesspetsc.IceProblem(case, "speed"), Scenario()) as ice:
            steady = ice.flow.to_array(ice.flow.solve())
            np.testing.assert_allclose(
                ice.velocity(ice.initial_thickness, 0 * steady), steady, atol=1e-8 * steady.max()
            )


def test_the_grounded_fraction_of_a_plane_is_its_area():
    x, y = np.meshgrid(np.arange(-4.0, 5), np.arange(-4.0, 5))
    found = transient.grounded_fraction(300 * x + 170 * y + 40, np.ones(x.shape))
    fine = np.add.outer(*(size * (np.arange(700) - 349.5) / 100 for size in (170, 300))) + 40 > 0
    np.testing.assert_allclose(found, fine.reshape(7, 100, 7, 100).mean(axis=(1, 3)), atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("control", "how"),
    [
        ("stiffness", {"partial_melt": True}),
        ("friction", {"subtract_drift": True}),
        ("thickness", {}),
    ],
)
def test_the_taylor_remainder_has_order_two(control, how):
    how = {"years": 12, "melt": "depth", "smb": -12, "time_step": 1, "output_every": 6, **how}
    found = project(glacier(), **how)
    assert ((found.grounded_fraction[0] == 1) & (found.grounded_fraction[-1] == 0)).sum() > 3
    direction = np.random.default_rng(0).normal(size=found.mask.shape)
    slope = np.vdot(getattr(found, f"sensitivity_log_{control}"), direction)
    remainders = [
        project(glacier(**{f"log_{control}": size * direction}), **how).sea_level[-1]
        - (found.sea_level[-1] + size * slope)
        for size in (4e-4, 2e-4, 1e-4)
    ]
    assert abs(remainders[-1]) < 1e-2 * abs(1e-4 * slope)
    np.testing.assert_allclose(np.divide(remainders[:-1], remainders[1:]), 4, rtol=0.1)


@pytest.mark.long
def test_a_short_tape_gives_the_same_sensitivities(monkeypatch):
    how = {"years": 4, "melt": "depth", "time_step": 0.4, "output_every": 3}
    whole, lengths = project(glacier(), **how), []
    take = time_stepping.Trajectory._take
    monkeypatch.setattr(time_stepping, "_TAPE_BYTES", 1)
    monkeypatch.setattr(
        time_stepping.Trajectory, "_take", lambda s, *a: lengths.append(len(s._tape)) or take(s, *a)
    )
    short = project(glacier(), **how).sensitivity_log_friction
    np.testing.assert_allclose(short, whole.sensitivity_log_friction, atol=1e-8 * abs(short).max())
    assert (max(lengths), len(lengths) > 2 * len(whole.step_end)) == (2, True)


def inverted(**how):
    hesspetsc.jobs.invert(glacier(smb=0.0), control="both", output="i.h5", plots=False, **how)
    return hesspetsc.load_case("i.h5")


@pytest.mark.long
@pytest.mark.parametrize("kind", ["ad", "sosa"])
def test_the_deviation_is_the_dense_one(kind):
    case, how = inverted(), {"melt": "depth", "time_step": 1, "output_every": 2, "hessian": kind}
    found, earlier = project(case, years=4, **how), project(case, years=2, **how)
    np.testing.assert_allclose(found.vx, stored("i.h5").vx, atol=1e-6)
    problem = hesspetsc.IceProblem(case, "likelihood", control="both")
    root = dense_matrix(hesspetsc.matern_prior(problem, (0.5, 1.0), 20e3).root)
    on_ice = np.ix_(*[np.repeat(problem.ice.ravel(), 2)] * 2)
    prior = (root @ root)[on_ice]
    posterior = prior + CELL * dense_matrix(hesspetsc.hessian(problem, kind))[on_ice]
    for index, run in ((1, earlier), (2, found)):
        slope = np.dstack([run.sensitivity_log_stiffness, run.sensitivity_log_friction])
        slope = slope[problem.ice].ravel()
        for precision, std in (
            (prior, found.sea_level_prior_std),
            (posterior, found.sea_level_std),
        ):
            assert std[index] == pytest.approx(
                np.sqrt(slope @ np.linalg.solve(precision, slope)), 1e-6
            )
    by_cg = project(case, years=2, method="low-rank", modes=5, **how)
    np.testing.assert_allclose(by_cg.sea_level_std, earlier.sea_level_std, rtol=1e-4)


@pytest.mark.long
def test_with_a_narrow_prior_it_is_the_spread_of_nonlinear_draws():
    case, count = inverted(prior_std=0.003), 40
    found = project(case, years=1, melt="depth", output_every=1, check_samples=count)
    nonlinear, linear = (
        each[:, -1] - found.sea_level[-1]
        for each in (found.sea_level_nonlinear, found.sea_level_linear)
    )
    np.testing.assert_allclose(nonlinear, linear, atol=0.03 * found.sea_level_std[-1])
    spread = np.sqrt(np.mean(nonlinear**2))
    assert spread == pytest.approx(found.sea_level_std[-1], rel=3 / np.sqrt(2 * count))


@pytest.mark.long
@pytest.mark.parametrize("asked", [4, 5, 11])
def test_a_stopped_run_resumes_to_the_same_answer(asked):
    how = {"years": 6, "melt": "depth", "subtract_drift": True, "output_every": 3, "time_step": 1}
    whole, calls = project(glacier(), output="whole.h5", **how), iter(range(999))
    with pytest.raises(hesspetsc.NotConverged, match=r"told to stop.*--resume"):
        project(glacier(), resume=True, stop=lambda: next(calls) >= asked - 1, **how)
    assert (stored("p.h5").converged, len(stored("p.h5").time) < 3) == (0, True)
    with pytest.raises(hesspetsc.InputError, match="differs in smb"):
        project(glacier(), resume=True, smb=1, **how)
    resumed = project(glacier(), resume=True, **how)
    names = "sea_level", "sea_level_drift", "basal_gain", "front_mass_gain", "discharge"
    for name in (*names, "sensitivity_log_friction"):
        wanted = getattr(whole, name)
        np.testing.assert_allclose(getattr(resumed, name), wanted, atol=1e-8 * abs(wanted).max())


def test_a_step_that_fails_is_shortened_and_then_given_up(monkeypatch):
    advance, longest = transient.TransientProblem.euler_step, [0.1]

    def fussy(self, thickness, velocity, years, *rest):
        following, gains = advance(self, thickness, velocity, years, *rest)
        return (following if years < longest[0] else -following), gains

    monkeypatch.setattr(transient.TransientProblem, "euler_step", fussy)
    assert np.diff(project(glacier(), years=1, output_every=1, time_step=1).step_end).max() < 0.3
    longest[0] = 0.0
    run = cli("project", "case.nc", "--years", 1, "--smb", 0, "--melt", "none", "--output", "q.h5")
    assert (run.returncode, "even a step of" in run.stderr, stored("q.h5").converged) == (
        3,
        True,
        0,
    )


def test_an_unstable_step_is_not_taken():
    long = project(glacier(), years=30, output_every=30, time_step=30)
    assert len(long.step_end) > 2
    assert long.sea_level[-1] == pytest.approx(project(glacier(), years=30).sea_level[-1], rel=0.02)


@pytest.mark.long
def test_a_files_balances_in_any_units_and_its_figures(folder):
    data, ones = lopsided(), np.ones((11, 14))
    data["acab"] = ("y", "x"), 917 * ones / 31_557_600, {"units": "kg m-2 s-1"}
    data["melt"] = ("y", "x"), 20 * ones, {"units": "m/yr"}
    succeeded(cli("project", written(data, "forced.nc"), "--years", 2, "--output", "f.h5"))
    with xarray.open_dataset("f.h5") as result:
        wanted = project(glacier(melt=20.0), years=2, smb=1.0).thickness
        np.testing.assert_allclose(result.thickness, wanted)
    assert len(list(folder.glob("f-*.png"))) == 4


def test_bad_input():
    data = lopsided()
    data["melt"] = data.thickness.where(data.thickness > 600) / 100
    data["melt"].attrs["units"] = "m/yr"
    data["smb"] = ("y", "x"), np.ones((11, 14)), {"units": "furlongs"}
    command = ["project", written(data, "bad.nc"), "--no-plots", "--years"]
    assert "smb" not in succeeded(cli("solve", "bad.nc")).stderr
    refused(cli(*command[:-1]), "--years")
    refused(cli(*command, -5), "--years", "above 0")
    refused(cli(*command, 5, "--melt", "none"), "smb has", "--smb")
    refused(cli(*command, 5, "--smb", 0), "melt has", "under most of the floating ice")
    fine = [*command, 5, "--melt", "none", "--smb"]
    refused(cli(*fine, 0, "--check-samples", 3), "--check-samples", "invert")
    refused(cli(*fine, 0, "--subtract-drift"), "needs a --melt")
    refused(cli(*fine, -900), "all the ice is lost")


def test_thin_ice_is_not_lost_and_a_margin_on_land_is_named():
    case = glacier(bed=100.0).with_physics(min_thickness=500.0)
    with pytest.warns(hesspetsc.InputWarning, match="ends on land"):
        assert project(case, years=0.01, output_every=0.01).converged
