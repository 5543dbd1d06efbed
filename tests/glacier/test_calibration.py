"""`invert --calibrate`, against closed forms and twins."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

import hesspetsc
from hesspetsc import jobs
from hesspetsc._cli.parser import parse
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.posterior import evidence
from tests.engine.linear_gaussian import Line
from tests.support import cli, distributed, lopsided, refused, stored, succeeded, written

pytestmark = pytest.mark.usefixtures("folder")
FOUND = ("observation_error", "prior_std", "prior_length")
TRUTH = np.array([5.0, 0.3, 20e3])


@pytest.mark.parametrize("box", [(1, 1), (1, 3), (3, 3)])
def test_noise_averaged_over_a_box_is_correlated_over_its_area(box):
    noise = np.random.default_rng(0).normal(size=(150, 170, 2))
    smooth = scipy.ndimage.uniform_filter(noise, (*box, 1))
    assert evidence.correlation_area(smooth, smooth.size) == pytest.approx(np.prod(box), rel=0.04)


def test_the_evidences_gradient_is_the_dense_one(monkeypatch):
    """Orthogonal probes make the traces exact. The control is not the most probable one."""
    monkeypatch.setattr(evidence, "gaussian_noise", lambda *_: scipy.linalg.hadamard(16))
    line = Line(size=16)
    problem, seen = line.problem, line.problem.weights > 0
    problem.curvature = lambda _: hesspetsc.Curvature(
        state_state=distributed(np.diag(problem.weights))
    )

    def root(logarithms):
        return np.exp(logarithms[0]) * line.root + np.exp(logarithms[1]) * line.mass

    def prior_of(logarithms):
        return hesspetsc.Prior(distributed(root(logarithms)))

    def covariance(logarithms):
        return np.linalg.inv(root(logarithms) @ root(logarithms))[np.ix_(seen, seen)]

    def log_evidence(logarithms):
        total, data = covariance(logarithms) + np.eye(seen.sum()) / 100, problem.data[seen]
        return -(data @ np.linalg.solve(total, data) + np.linalg.slogdet(total)[1]) / 2

    point, mat = np.array([1.5, 3.0]), hesspetsc.hessian(problem, "gauss-newton")
    with prior_of(point) as prior, WhitenedFactor(mat, prior.whitened, 1.0, "") as factor:
        factor.factor()
        assert factor.negative == 0
        found = evidence.Evidence(factor)
        gradient, _ = found.derivatives(prior_of, point, np.zeros(16), mat.gradient.array_r)
    exact = [(log_evidence(point + h) - log_evidence(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, exact, rtol=2e-3)
    values = np.linalg.eigvalsh(100 * covariance(point))
    assert found.fitted_values == pytest.approx((values / (1 + values)).sum(), rel=1e-6)


@pytest.fixture(scope="module")
def twin():
    case = hesspetsc.load_case("twisty-stream", cells=24)
    problem = hesspetsc.IceProblem(case, "speed")
    hesspetsc.matern_prior(problem, *TRUTH[1:]).sample(1).copy(problem.control)
    noise = gaussian_noise(np.arange(24 * 24), range(7, 9)).reshape(2, 24, 24)
    velocity = np.moveaxis(problem.to_array(problem.solve()), -1, 0)
    vx, vy = velocity + noise * TRUTH[0] * 1e3 / case.spacing[0]
    return dataclasses.replace(case, vx=vx, vy=vy)


@pytest.mark.long
@pytest.mark.parametrize(
    ("what", "off"), [("errors", [3, 1, 1]), ("prior", [1, 3, 3]), ("both", [1 / 3] * 3)]
)
def test_a_twins_assumptions_are_found(twin, what, off):
    given = dict(zip(FOUND, TRUTH * off, strict=True))
    result = stored(jobs.invert(twin, calibrate=what, plots=False, **given))
    ratios = np.hstack([getattr(result, name) for name in FOUND]) / TRUTH
    assert ratios[0] == pytest.approx(1, abs=0.2)
    assert (abs(np.log(ratios[1:])) < np.log(1.5)).all()
    assert (ratios[np.equal(off, 1)] == 1).all()
    # The stored point is the minimum under the stored values.
    problem = hesspetsc.IceProblem(twin, "likelihood", observation_error=result.observation_error)
    problem.to_vec(result.log_stiffness).copy(problem.control)
    prior = hesspetsc.matern_prior(problem, result.prior_std, result.prior_length)
    costs = hesspetsc.invert(problem, prior, tolerance=result.tolerance).cost
    assert costs.tolist() == pytest.approx([result.cost[-1]], rel=1e-8)


@pytest.mark.long
def test_a_calibration_is_printed_resumed_and_used():
    case = ["invert", written(lopsided()), "--control", "both", "--no-plots"]
    whole = succeeded(cli(*case, "--calibrate", "--output", "whole.h5"))
    error = stored("whole.h5").observation_error
    assert f"Calibrated: errors of {error:.4g} m/yr" in whole.stdout
    case += ["--output", "i.h5", "--resume"]
    cut = cli(*case, "--calibrate", "-tao_max_it", 5)
    assert (cut.returncode, stored("i.h5").converged, len(stored("i.h5").cost)) == (3, 0, 6)
    refused(cli(*case, "--calibrate", "none"), "calibrate is errors there")
    refused(cli(*case, "--calibrate", "--prior-std", 2), "prior-std")
    succeeded(cli(*case, "--calibrate"))
    assert stored("i.h5").observation_error == pytest.approx(error, rel=0.15)
    assert "left as it is" in succeeded(cli(*case, "--calibrate")).stdout
    succeeded(cli("uncertainty", "whole.h5", "--modes", 2, "--no-plots", "--output", "u.h5"))
    assert stored("u.h5").observation_error == error


def test_a_crawl_names_the_option_and_an_exact_fit_is_refused():
    run = cli("invert", written(lopsided()), "--calibrate", "none", "--no-plots", "-tao_max_it", 1)
    assert (run.returncode, "--calibrate finds" in run.stderr) == (3, True)
    refused(cli("invert", "case.nc", "--calibrate", "--observations", "model"), "fit exactly")
    refused(cli("invert", "case.nc", "--calibrate", "all"), "errors, prior, both")


def test_a_case_after_the_option_is_not_its_value():
    for words, what in (("ice-shelf", "errors"), ("a.nc", "errors"), ("both a.nc", "both")):
        options, _ = parse(["invert", "--calibrate", *words.split()])
        assert (options["calibrate"], options["case"]) == (what, words.split()[-1:])


def test_a_few_stations_have_no_error_to_find():
    data = lopsided()
    stations = np.isin(np.arange(154).reshape(11, 14), [31, 118])
    data["vx"], data["vy"] = data.vx.where(stations), data.vy.where(stations)
    run = cli("invert", written(data), "--edge", "wall", "--control", "both", "--calibrate")
    refused(run, "too few of the 4", "--observation-error")
