"""The Markov chain, against quadrature and closed forms."""

import itertools

import numpy as np
import pytest

import hesspetsc
from tests.engine.linear_gaussian import Fit, Line, diagonal, vector
from tests.engine.optimise.test_refilling_model import Refilling, Waves
from tests.support import gathered

METHODS = pytest.mark.parametrize("method", ["exact", "low-rank"])


class Misfit(Fit):
    """J = cost(m), with the Gaussian of `weights` and `data` as its Laplace approximation."""

    def __init__(self, cost, weights, data):
        super().__init__(np.array(weights, float), np.array(data, float))
        self.cost = cost

    def value(self):
        return self.cost(gathered(self.control))

    def curvature(self, _adjoint):
        return hesspetsc.Curvature(state_state=diagonal(self.weights))


def standard_posterior(problem, **how):
    prior = hesspetsc.Prior(diagonal(np.ones(problem.control.getSize())))
    return hesspetsc.laplace(problem, prior, **how)


def states(posterior, steps, **how):
    return np.array([gathered(each) for each in posterior.chain(steps, **how)])


@METHODS
def test_a_skewed_posterior_matches_quadrature(method):
    def cost(m):
        return 3 * (np.exp(m[0]) - 1 - m[0]) + 2 * (m[1] - m[0] ** 2 / 2) ** 2

    posterior = standard_posterior(Misfit(cost, [3, 4], [0, 0]), method=method)
    found = states(posterior, 20_000)
    grid = np.array(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2)).reshape(2, -1)
    density = np.exp(-cost(grid) - (grid**2).sum(axis=0) / 2)
    mean = grid @ density / density.sum()
    deviation = np.sqrt((grid.T - mean).T ** 2 @ density / density.sum())
    assert (abs(mean) > 3 * 0.025).all()  # The Gaussian's own mean would fail.
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=0.025)
    np.testing.assert_allclose(found.std(axis=0), deviation, rtol=0.04)
    assert posterior.acceptance == pytest.approx(np.diff(found[:, 0]).astype(bool).mean(), abs=1e-4)


def test_a_skewed_tail_of_many_deviations_is_explored():
    def cost(m):
        return 2 * (np.exp(3 * m[0]) - 1) ** 2

    found = states(standard_posterior(Misfit(cost, [36], [0])), 15_000)
    grid = np.linspace(-8, 2, 2001)
    density = np.exp(-cost([grid]) - grid**2 / 2)
    assert found.mean() == pytest.approx(grid @ density / density.sum(), rel=0.15)
    assert np.mean(found**2) == pytest.approx(grid**2 @ density / density.sum(), rel=0.25)


def test_a_posterior_far_more_narrow_than_its_gaussian_is_found():
    found = states(
        standard_posterior(Misfit(lambda m: np.sum((m / 1e-4) ** 4), [0, 0], [0, 0])), 6000
    )
    np.testing.assert_allclose(found.std(axis=0), 0.5814e-4, rtol=0.08)


@METHODS
def test_a_gaussian_accepts_its_steps(method):
    line = Line()
    line.problem.curvature = lambda _: hesspetsc.Curvature(
        state_state=diagonal(line.problem.weights)
    )
    posterior = hesspetsc.laplace(line.problem, line.prior, method=method)
    assert posterior.acceptance is None
    found = states(posterior, 600)
    white = np.linalg.solve(np.linalg.cholesky(line.covariance), (found - line.best).T)
    # Exact samples err by 1e-4 in each direction, which costs a step in a thousand.
    assert posterior.acceptance >= (0.995 if method == "exact" else 1)
    assert white.std() == pytest.approx(1, abs=0.04)
    assert not gathered(line.problem.control).any()
    np.testing.assert_allclose(states(posterior, 5), found[:5], rtol=1e-5)
    assert not np.allclose(states(posterior, 5, seed=1), found[:5])


def test_failed_solves_and_bounds_are_rejections():
    def cost(m):
        assert m.min() > -0.5
        if m[0] > 1:
            raise hesspetsc.NotConverged("No solution.")
        return np.nan if m[1] > 1 else 0.0

    problem, prior = Misfit(cost, [0, 0], [0, 0]), hesspetsc.Prior(diagonal(np.ones(2)))
    hesspetsc.invert(problem, prior, bounds=(-0.5, None))
    found = states(hesspetsc.laplace(problem, prior), 2000)
    assert found.max() <= 1
    np.testing.assert_allclose(found.mean(axis=0), 0.2066, atol=0.06)


@pytest.mark.parametrize(
    "cost", [lambda m: np.inf if m.any() else 0.0, lambda m: (m[0] / 1e-4) ** 4]
)
def test_a_chain_that_stands_or_creeps_has_not_converged(cost):
    posterior = standard_posterior(Misfit(cost, np.zeros(9), np.zeros(9)))
    with pytest.raises(hesspetsc.NotConverged, match="did not move"):
        states(posterior, 100)
    with pytest.raises(hesspetsc.InputError, match="steps"):
        posterior.chain(0)


@METHODS
def test_a_model_that_refills_its_matrices_is_left_as_it_was(method):
    class Smooth(Waves):
        calls_left = -1

        def value(self):
            self.calls_left -= 1
            misfit = 15 * np.sum((self.state() - self.data) ** 2)
            return {0: misfit}[self.calls_left == 0]

    class Overwriting(Smooth, Refilling):
        keeps_linearisations = False

    prior, fresh, problem = hesspetsc.Prior(diagonal(np.ones(4))), Smooth(4), Overwriting(4)
    hesspetsc.invert(fresh, prior)
    fresh.control.copy(problem.control)
    wanted, found = (hesspetsc.laplace(each, prior, method=method) for each in (fresh, problem))
    gradient = vector(np.arange(4.0))

    def require_unchanged(control):
        np.testing.assert_array_equal(gathered(problem.control), control)
        assert found.quantity_std_by_cg(gradient) == pytest.approx(deviation)

    deviation, unfinished = wanted.quantity_std_by_cg(gradient), found.chain(10**6)
    expected = states(wanted, 130)
    for state, other in zip(itertools.islice(unfinished, 130), expected, strict=True):
        np.testing.assert_allclose(gathered(state), other, atol=1e-5)
        state.copy(problem.control)
        problem.value()
    next(found.chain(50))
    require_unchanged(gathered(state))
    problem.calls_left = 20
    with pytest.raises(KeyError):
        states(found, 50)
    require_unchanged(gathered(state))
