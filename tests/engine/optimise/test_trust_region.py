"""The trust-region phase, where Gauss-Newton converges slowly or rests on a plateau."""

import numpy as np
import pytest
import scipy.optimize

import hesspetsc
from hesspetsc import NotConverged, Prior
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.optimise.subspace import trust_region_minimum
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.runtime.libraries import PETSc
from tests.engine.linear_gaussian import Fit, Line, diagonal, vector
from tests.support import gathered, petsc_options, with_spectrum


class Squares(Fit):
    """u = m^2, which cannot reach negative data, and has no slope at m = 0."""

    def __init__(self, weights, data):
        super().__init__(weights, data)
        self.kinds = set()

    def value(self):
        return self.weights @ (gathered(self.control) ** 2 - self.data) ** 2 / 2

    def linearise(self, kind):
        self.kinds.add(kind)
        control = gathered(self.control)

        def curvature(adjoint):
            bend = diagonal(-2 * gathered(adjoint)) if kind == "ad" else None
            return hesspetsc.Curvature(state_state=diagonal(self.weights), control_control=bend)

        return hesspetsc.Linearisation(
            state_jacobian=diagonal(1 + 0 * control),
            control_jacobian=diagonal(-2 * control),
            state_gradient=vector(self.weights * (control**2 - self.data)),
            control_gradient=vector(0 * control),
            curvature=curvature,
        )


def unreachable():
    """Large residuals, under a finite-element prior."""
    line = Line(size=16)
    problem = Squares(np.full(16, 30.0), 3 * np.cos(np.linspace(0, 7, 16)))
    problem.control.set(1.0)
    return problem, line


@pytest.mark.parametrize("start", [0.0, 1e-4])
def test_dense_plateau_is_left_for_the_minimum(start):
    problem = Squares(np.full(6, 2.0), np.array([4.0, 9.0, -1.0, 0.1, 2.0, 1.0]))
    problem.control.set(start)
    prior = Prior(diagonal(np.ones(6)))
    assert len(hesspetsc.invert(problem, prior, hessian="gauss-newton", tolerance=0.1).cost) == 1
    assert problem.kinds == {"gauss-newton"}
    hesspetsc.invert(problem, prior, tolerance=1e-12)
    best = np.sqrt(np.maximum(problem.data - 1 / (2 * problem.weights), 0))
    np.testing.assert_allclose(abs(gathered(problem.control)), best, rtol=0, atol=2e-6)


def test_dense_large_residuals_end_at_scipys_minimum():
    problem, line = unreachable()
    history = hesspetsc.invert(problem, line.prior, tolerance=1e-10)
    found, whitening = gathered(problem.control), np.linalg.cholesky(line.precision).T

    def residuals(m):
        misfit = np.sqrt(problem.weights) * (m**2 - problem.data)
        return np.append(misfit, whitening @ (m - line.mean))

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    fit = scipy.optimize.least_squares(residuals, found + 0.01, "cs", **tight)
    np.testing.assert_allclose(found, fit.x, rtol=0, atol=1e-5)
    assert history.cost[-1] == pytest.approx(fit.cost, abs=1e-9)
    assert (np.diff(history.cost) < 0).all()
    problem, line = unreachable()
    with petsc_options(f"-tao_max_it {len(history.cost)}"), pytest.raises(NotConverged):
        hesspetsc.invert(problem, line.prior, tolerance=1e-10, hessian="gauss-newton")


def test_taos_monitors_and_limit_cover_the_trust_region_phase():
    (problem, line), seen = unreachable(), []

    def configure(tao):
        tao.setMonitor(lambda tao: seen.append(tao.getSolutionStatus()[:2]))

    costs = hesspetsc.invert(problem, line.prior, tolerance=1e-10, configure=configure).cost
    np.testing.assert_allclose(seen, list(enumerate(costs)))
    problem, line = unreachable()
    # Two steps short, since the very last one is taken after convergence.
    with petsc_options(f"-tao_max_it {len(costs) - 3}"), pytest.raises(NotConverged, match="limit"):
        hesspetsc.invert(problem, line.prior, tolerance=1e-10)
    assert "ad" in problem.kinds
    assert problem.value() + line.prior.cost(problem.control) == pytest.approx(costs[-3], rel=1e-13)


def test_taos_other_limits_and_its_view_cover_the_loop(capfd):
    problem, line = unreachable()
    costs = hesspetsc.invert(problem, line.prior).cost
    problem, line = unreachable()
    with petsc_options(f"-tao_fmin {(costs[1] + costs[2]) / 2} -tao_view"):
        np.testing.assert_allclose(hesspetsc.invert(problem, line.prior).cost, costs[:3])
    assert "runs of the model" in capfd.readouterr().out
    problem, line = unreachable()
    with petsc_options("-tao_max_funcs 2"), pytest.raises(NotConverged, match="tao_max_funcs"):
        hesspetsc.invert(problem, line.prior)


@pytest.mark.parametrize("by", ["monitor", "tao_test"])
def test_the_caller_can_stop_the_trust_region_phase(by):
    problem, line = unreachable()
    costs = hesspetsc.invert(problem, line.prior, tolerance=1e-10).cost
    (problem, line), last = unreachable(), len(costs) - 3

    def tao_test(tao):
        if tao.getIterationNumber() == last:
            tao.setConvergedReason(tao.Reason.CONVERGED_USER)

    if by == "monitor":
        with pytest.raises(NotConverged, match="told to stop") as caught:
            hesspetsc.invert(
                problem, line.prior, tolerance=1e-10, monitor=lambda so_far: len(so_far.cost) > last
            )
        history = caught.value.partial
    else:
        history = hesspetsc.invert(
            problem, line.prior, tolerance=1e-10, configure=lambda t: t.setConvergenceTest(tao_test)
        )
    assert "ad" in problem.kinds
    np.testing.assert_allclose(history.cost, costs[: last + 1])


def test_a_problem_that_knows_only_gauss_newton_is_still_inverted():
    line = Line(size=6)
    linearise = line.problem.linearise
    line.problem.linearise = lambda kind: {"gauss-newton": linearise}[kind](kind)
    before = PETSc.Options().getAll()
    with pytest.warns(hesspetsc.InputWarning, match="KeyError.*all steps are Gauss-Newton's"):
        np.testing.assert_allclose(line.inverted(tolerance=1e-14), line.best, rtol=1e-7)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("radius", [0.1, 30.0])
@pytest.mark.parametrize(("lowest", "size"), [(0.5, 1.0), (-2.0, 1.0), (-2.0, 0.0)])
def test_the_trust_regions_minimum_meets_its_conditions(lowest, size, radius):
    """These conditions, of More and Sorensen, are also sufficient."""
    dense, slope = with_spectrum(np.array([lowest, 1, 40, 1e5])), size * np.cos(range(4))
    step, damping = trust_region_minimum(dense, slope, radius)
    np.testing.assert_allclose(dense @ step + damping * step, -slope, rtol=0, atol=1e-8)
    assert damping >= max(-lowest - 1e-9, 0)
    length = np.linalg.norm(step)
    assert length == pytest.approx(radius) if damping else length < radius


@pytest.mark.parametrize("tolerance", [30.0, 3.0, 0.1, 1e-6])
def test_the_last_point_is_the_one_whose_inertia_was_checked(tolerance, monkeypatch):
    (problem, line), checked, factor = unreachable(), [], WhitenedFactor.factor

    def watched(self, weight):
        factor(self, weight)
        checked.append((gathered(problem.control), weight, self.negative))

    monkeypatch.setattr(WhitenedFactor, "factor", watched)
    assert hesspetsc.invert(problem, line.prior, tolerance=tolerance).minimum_checked
    found = gathered(problem.control)
    np.testing.assert_equal(checked[-1], (found, 1.0, 0))
    dense = line.precision + np.diag(problem.weights * (6 * found**2 - 2 * problem.data))
    assert np.linalg.eigvalsh(dense)[0] > 0


def on_a_saddle():
    return Squares(np.full(3, 2.0), np.array([4.0, -1.0, 2.0])), Prior(diagonal(np.ones(3)))


@pytest.mark.parametrize(
    ("how", "options"),
    [
        ({"hessian": "gauss-newton"}, ""),
        ({"hessian": "ad"}, ""),
        ({"hessian": "sosa"}, ""),
        ({"gradient": "sosa"}, ""),
        ({"hessian_scale": 2.0}, ""),
        ({"method": "lbfgs"}, ""),
        ({"bounds": (-5, 5)}, ""),
        ({}, "-tao_type ntr"),
        ({}, "-tao_gatol 1e-3"),
    ],
)
def test_a_fit_that_may_be_a_saddle_says_so(how, options):
    with petsc_options(options):
        assert not hesspetsc.invert(*on_a_saddle(), **how).minimum_checked


@pytest.mark.filterwarnings("ignore:The AD Hessian failed")
@pytest.mark.parametrize("case", ["no factor", "bounds", "no AD Hessian"])
def test_dense_saddle_is_left_without_a_factorisation(case, monkeypatch):
    problem, prior = on_a_saddle()
    monkeypatch.setattr(mumps, "has_solver", lambda _name: False)
    if case == "no AD Hessian":
        linearise = problem.linearise
        problem.linearise = lambda kind: {"gauss-newton": linearise}[kind](kind)
    hesspetsc.invert(problem, prior, bounds=(-5, 5) if case == "bounds" else None)
    np.testing.assert_allclose(gathered(problem.control) ** 2, [3.75, 0, 1.75], atol=0.02)


@pytest.mark.parametrize("offset", [1e-14, 1e-10])
def test_a_fit_leaves_a_saddle_from_just_beside_it(offset):
    problem, prior = on_a_saddle()
    problem.control.set(offset)
    assert hesspetsc.invert(problem, prior, tolerance=1e-8).minimum_checked
    np.testing.assert_allclose(gathered(problem.control) ** 2, [3.75, 0, 1.75], atol=1e-3)


def test_a_saddle_that_cannot_be_left_has_not_converged():
    problem, prior = on_a_saddle()
    value = problem.value
    problem.value = lambda: np.inf if problem.control.norm() else value()
    with pytest.raises(NotConverged, match="negative curvature") as caught:
        hesspetsc.invert(problem, prior)
    assert not caught.value.partial.minimum_checked
