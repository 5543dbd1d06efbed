"""The prior, the inversion and the posterior. mpi_tests/ runs the closed forms too."""

import dataclasses

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.optimise.subspace import Subspace, Tolerance
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.support import dense_matrix, gathered, petsc_options, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:The spectrum was cut")
OWNED = np.s_[1:-1, 1:-1]
SHAPE, AREA, SIGMA = (7, 8), 2.5, 0.3


def smoothing(state, control, _fields):
    """3 u - u_east - u_south / 2 = m."""
    return 3 * state[OWNED] - state[1:-1, 2:] - state[:-2, 1:-1] / 2 - control[OWNED]


def misfit(state, _control, fields):
    return ((state[..., 0] - fields["data"]) * fields["seen"] / (SIGMA * np.sqrt(2)))[OWNED]


class Linear:
    """A linear-Gaussian problem and its dense closed form, in the order (y, x)."""

    def __init__(self):
        rng, size = np.random.default_rng(0), np.prod(SHAPE)
        data, seen = rng.normal(size=SHAPE), 1.0 * (rng.random(SHAPE) < 0.6)
        da = PETSc.DMDA().create(sizes=SHAPE[::-1], stencil_width=1)
        fields = {"data": data, "seen": seen}
        self.problem = hesspetsc.JaxProblem(
            da, smoothing, misfit, fields=fields, squared=True, cell_area=AREA
        )
        self.prior = hesspetsc.matern_prior(self.problem, 0.8, 6.0)
        order = np.argsort(gathered(self.problem.to_vec(np.arange(size).reshape(SHAPE))))
        root = dense_matrix(self.prior.root)[np.ix_(order, order)]
        east, south = np.kron(np.eye(7), np.eye(8, k=1)), np.kron(np.eye(7, k=-1), np.eye(8))
        forward = seen.reshape(-1, 1) * np.linalg.inv(3 * np.eye(size) - east - south / 2)
        self.prior_covariance = np.linalg.inv(root @ root)
        self.covariance = np.linalg.inv(AREA * forward.T @ forward / SIGMA**2 + root @ root)
        self.mean = self.covariance @ forward.T @ data.ravel() * AREA / SIGMA**2
        residual = (forward @ self.mean - (seen * data).ravel()) / SIGMA
        self.cost = (AREA * residual @ residual + np.sum((root @ self.mean) ** 2)) / 2

    def flat(self, vec):
        return self.problem.to_array(vec).ravel()


@pytest.fixture
def linear():
    return Linear()


@pytest.mark.parametrize("kind", ["ad", "gauss-newton"])
def test_closed_form_of_the_most_probable_point(linear, kind):
    before = PETSc.Options().getAll()
    history = hesspetsc.invert(
        linear.problem, linear.prior, hessian=kind, tolerance=1e-18, max_step=None
    )
    np.testing.assert_allclose(linear.flat(linear.problem.control), linear.mean, rtol=0, atol=1e-8)
    assert history.cost[-1] == pytest.approx(linear.cost, rel=1e-10)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("options", ["-tao_type lmvm", "-tao_type ntr", "-tao_nls_ksp_type cg"])
def test_other_methods_reach_it(linear, options):
    with petsc_options(options):
        history = hesspetsc.invert(linear.problem, linear.prior, tolerance=1e-6)
    assert history.cost[-1] == pytest.approx(linear.cost, abs=1e-5)


@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
def test_closed_form_of_the_posterior(linear, solver):
    weights = np.cos(np.arange(56.0))
    vec = linear.problem.to_vec(weights.reshape(SHAPE))
    with hesspetsc.laplace(linear.problem, linear.prior, 45, solver=solver) as posterior:
        product = linear.flat(posterior.covariance(vec))
        before, after = map(linear.flat, posterior.standard_deviations())
        quantity = posterior.quantity_std(vec)
    np.testing.assert_allclose(product, linear.covariance @ weights, rtol=0, atol=1e-9)
    np.testing.assert_allclose(before**2, linear.prior_covariance.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(after**2, linear.covariance.diagonal(), rtol=1e-8)
    variances = [
        AREA**2 * weights @ each @ weights for each in (linear.prior_covariance, linear.covariance)
    ]
    np.testing.assert_allclose(quantity[[0, -1]] ** 2, variances, rtol=1e-8)


def test_closed_form_by_cg_when_the_spectrum_is_cut(linear):
    with pytest.warns(hesspetsc.InputWarning, match="cut at"):
        posterior = hesspetsc.laplace(linear.problem, linear.prior, 4, method="low-rank")
    vec = 0 * linear.problem.control + 1
    exact = AREA * np.sqrt(linear.covariance.sum())
    with petsc_options("-quantity_ksp_rtol 1e-8"):
        assert posterior.quantity_std_by_cg(vec) == pytest.approx(exact, rel=1e-8)
        assert posterior.quantity_stds([0 * vec, vec])[1] == pytest.approx([0, exact], rel=1e-8)
    assert posterior.quantity_std(vec)[-1] > 1.05 * exact


def test_samples_have_the_covariance(linear):
    linear.problem.control.set(2.0)
    posterior = hesspetsc.laplace(linear.problem, linear.prior, 45)
    samples = np.array([linear.flat(each) for each in posterior.samples(4000, seed=3)])
    white = (samples - linear.mean) @ np.linalg.cholesky(np.linalg.inv(linear.covariance))
    assert abs(white.T @ white / 4000 - np.eye(56)).max() < 5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("method", [None, "low-rank"])
def test_a_pair_below_minus_one_is_refused(method):
    def saddle(state, _control, _fields):
        return -0.2 * state[OWNED] ** 2

    problem = hesspetsc.JaxProblem(
        PETSc.DMDA().create(sizes=(8, 7), stencil_width=1), smoothing, saddle
    )
    with pytest.raises(hesspetsc.InputError, match="not a minimum"):
        hesspetsc.laplace(problem, hesspetsc.matern_prior(problem, 2.0, 6.0), 10, method=method)


def test_a_trial_whose_solve_fails_is_shortened(linear):
    value, failures = linear.problem.value, []

    def fragile():
        if not failures and linear.problem.control.norm() > 0:
            failures.append(1)
            raise hesspetsc.NotConverged("no solution")
        return value()

    linear.problem.value = fragile
    history = hesspetsc.invert(linear.problem, linear.prior, tolerance=1e-6)
    assert failures
    assert history.cost[-1] == pytest.approx(linear.cost, abs=1e-5)


def test_the_iteration_limit_keeps_the_best_point(linear):
    with petsc_options("-tao_max_it 2"), pytest.raises(hesspetsc.NotConverged) as caught:
        hesspetsc.invert(linear.problem, linear.prior, method="lbfgs")
    cost = caught.value.partial.cost
    assert len(cost) == 3
    assert linear.problem.value() + linear.prior.cost(linear.problem.control) == pytest.approx(
        cost.min()
    )


@pytest.mark.parametrize("cells", [30, 90])
def test_the_priors_deviation_inside_and_at_the_edge(cells):
    problem = hesspetsc.IceProblem(hesspetsc.load_case("ice-shelf", cells=cells), "speed")
    prior = hesspetsc.matern_prior(problem, 0.5, 20e3)
    rows = problem.case.shape[0]
    for row, column, error in (
        (rows // 2, cells // 2, 0.01),
        (rows // 2, cells - 3, 0.3),
        (0, 0, 0.3),
    ):
        unit = np.zeros((1, rows * cells))
        unit[0, row * cells + column] = 1
        assert np.linalg.norm(prior.whitened.colour(unit)) == pytest.approx(0.5, rel=error)
    assert not problem.to_array(prior.sample())[~problem.ice].any()


def test_probed_deviations_are_close_to_exact_ones(monkeypatch):
    problem = hesspetsc.IceProblem(hesspetsc.load_case("twisty-stream", cells=24), "likelihood")
    posterior = hesspetsc.laplace(problem, hesspetsc.matern_prior(problem, 0.5, 20e3), 20)
    selected = posterior.standard_deviations(64)
    monkeypatch.setattr(mumps, "_MOST_SELECTED", 0)
    with pytest.warns(hesspetsc.InputWarning, match="are estimates"):
        estimates = posterior.standard_deviations(64)
    for probed, exact in zip(estimates, selected, strict=True):
        errors = gathered(probed) / gathered(exact) - 1
        assert 0 < np.sqrt(np.mean(errors**2)) < 0.25 / np.sqrt(2 * 64)  # Of plain sampling's.


@pytest.mark.long
def test_the_truth_lies_within_two_deviations():
    case, inside = hesspetsc.load_case("twisty-stream", cells=24), []
    for seed in range(4):
        truth = hesspetsc.IceProblem(case, "speed")
        prior = hesspetsc.matern_prior(truth, 0.3, 20e3)
        prior.sample(seed).copy(truth.control)
        noise = np.random.default_rng(seed).normal(0, 5 * 1e3 / case.spacing[0], (24, 24, 2))
        vx, vy = np.moveaxis(truth.to_array(truth.solve()) + noise, -1, 0)
        observed = dataclasses.replace(case, vx=vx, vy=vy)
        problem = hesspetsc.IceProblem(observed, "likelihood", observation_error=5.0)
        hesspetsc.invert(problem, prior)
        with hesspetsc.laplace(problem, prior, 576, solver="block") as posterior:
            deviation = gathered(posterior.standard_deviations()[1])
        assert deviation.mean() < 0.2
        inside.append(abs(gathered(problem.control - truth.control)) < 2 * deviation)
    assert 0.90 < np.mean(inside) < 0.99


@pytest.mark.parametrize("second", ["none", "parallel", "zero", "other"])
def test_newtons_step_whatever_its_second_start(second):
    dense, (slope, other) = (
        with_spectrum(np.geomspace(1, 1e5, 31)),
        np.cos([range(31), range(1, 32)]),
    )
    extra = {"none": [], "parallel": [-3 * slope], "zero": [0 * slope], "other": [other]}[second]
    model = Subspace(
        MPI.COMM_SELF, lambda block: block @ dense, slope, tolerance=Tolerance(1e-18, 1e-18)
    )
    model.add(slope, *extra)
    step, exact = model.improve(np.inf, 100)[0], np.linalg.solve(dense, slope)
    np.testing.assert_allclose(step.change, -exact, rtol=0, atol=1e-9)
    assert step.predicted_reduction == pytest.approx(slope @ exact / 2)
