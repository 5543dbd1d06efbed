"""`invert` on a caller's problem. mpi_tests/ runs the tests named dense on two ranks."""

import numpy as np
import pytest
import scipy.optimize

import hesspetsc
from hesspetsc import InputError, NotConverged, Prior
from hesspetsc._engine.runtime.libraries import PETSc
from tests.engine.linear_gaussian import Exponential, Fit, Line, diagonal, vector
from tests.support import gathered, petsc_options


@pytest.mark.parametrize("unit", [1e-15, 1e15])
@pytest.mark.parametrize(
    ("method", "deviations"), [("newton", 1.0), ("newton", 1e4), ("newton", 1e9), ("lbfgs", 1e4)]
)
def test_the_defaults_serve_any_units_and_size(method, unit, deviations):
    data = unit * deviations * np.linspace(0.8, 1.2, 10)
    problem, prior = Fit(np.full(10, 1e4 / unit**2), data), Prior(diagonal(np.full(10, 1 / unit)))
    history = hesspetsc.invert(problem, prior, method=method)
    np.testing.assert_allclose(gathered(problem.control), data / (1 + 1e-4), rtol=1e-7)
    assert len(history.cost) < 6


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_dense_small_cost_is_minimised_as_a_large_one_is(method):
    problem = Exponential(np.full(5, 1e-10), np.linspace(2, 6, 5))
    hesspetsc.invert(problem, Prior(diagonal(np.full(5, 1e-7))), method=method)
    np.testing.assert_allclose(gathered(problem.control), np.log(problem.data), rtol=1e-2)


@pytest.mark.parametrize("factor", [0.5, 3.0])
def test_dense_gradient_that_is_not_the_values_is_refused(factor):
    line = Line(size=6)
    value = line.problem.value
    line.problem.value = lambda: factor * value()
    with pytest.raises(InputError, match="gradient is not that of its value"):
        line.inverted()


def test_steps_stay_short_where_the_cost_bends():
    problem = Exponential(np.ones(5), np.full(5, 1e4))
    hesspetsc.invert(problem, Prior(diagonal(np.ones(5))))
    np.testing.assert_allclose(gathered(problem.control), np.log(1e4), rtol=1e-4)
    assert np.max(problem.visited) < 20  # The first Newton step is 5,000.


@pytest.mark.parametrize(
    ("how", "options", "error"),
    [
        ({}, "", 1e-8),
        ({"hessian_scale": 1.3, "max_step": 0.3}, "", 1e-5),
        ({"method": "lbfgs"}, "", 1e-5),
        ({}, "-tao_type bnls", 1e-5),
        ({"configure": lambda tao: tao.setType("bntr")}, "-tao_type ntr", 1e-5),
    ],
)
def test_dense_answer_within_bounds(how, options, error):
    line, upper = Line(size=18), np.append(np.linspace(2.0, 2.4, 15), [np.inf] * 3)
    exact = line.best_within(0.9, upper)
    with petsc_options(options):
        found = line.inverted(bounds=(0.9, vector(upper)), tolerance=1e-11, **how)
    np.testing.assert_allclose(found, exact, rtol=0, atol=error)
    assert (found == 0.9).any()
    assert (found == upper).any()
    assert ((np.array(line.problem.visited) >= 0.9) & (line.problem.visited <= upper)).all()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_random_bounds_on_a_smooth_field(seed):
    rng, unit = np.random.default_rng(seed), 10.0 ** (5 * seed - 12)
    line = Line(size=30, unit=unit)
    lower = rng.normal(1.0, 0.3 * (seed % 3), 30)
    upper = lower + rng.uniform(0.01, 1.5, 30)
    found = line.inverted(bounds=(vector(unit * lower), vector(unit * upper)), tolerance=1e-9)
    exact = Line(size=30).best_within(lower, upper)
    np.testing.assert_allclose(found / unit, exact, rtol=0, atol=1e-6)


def test_a_nonlinear_inversion_within_bounds_is_scipys():
    line = Line(size=16)
    problem = Exponential(line.problem.weights / 10, np.exp(line.problem.data))
    hesspetsc.invert(problem, line.prior, bounds=(1.0, 2.2), tolerance=1e-12)
    found, whitening = gathered(problem.control), np.linalg.cholesky(line.precision).T

    def residuals(m):
        misfit = np.sqrt(problem.weights) * (np.exp(m) - problem.data)
        return np.append(misfit, whitening @ (m - line.mean))

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    fit = scipy.optimize.least_squares(residuals, np.full(16, 1.5), "cs", (1.0, 2.2), **tight)
    np.testing.assert_allclose(found, fit.x, rtol=0, atol=1e-6)
    assert (found.min(), found.max()) == (1.0, 2.2)


def test_configure_has_the_last_word():
    line, seen = Line(), []

    def configure(tao):
        seen.append(tao)
        tao.setMaximumIterations(2)

    with petsc_options("-tao_max_it 500"), pytest.raises(NotConverged, match="after 2 steps"):
        line.inverted(method="lbfgs", configure=configure)
    assert (seen[0].getType(), seen[0].getIterationNumber()) == ("lmvm", 2)

    def content(tao):
        tao.setConvergedReason(tao.Reason.CONVERGED_USER)

    line.inverted(configure=lambda tao: tao.setConvergenceTest(content))
    assert len(line.history.cost) == 1


@pytest.mark.parametrize(
    ("how", "options", "words"),
    [
        ({}, "-tao_type nonsense", "-tao_type nonsense"),
        ({}, "-tao_type brgn", "another kind of problem"),
        ({}, "-tao_max_it many", "-tao_max_it many"),
        ({}, "-tao_ls_type nonsense", "-tao_ls_type nonsense"),
        ({}, "-tao_nls_ksp_type cg -tao_nls_pc_type lu", "-tao_nls_pc_type lu"),
        ({"bounds": (0, 1)}, "-tao_type ntr", "cannot keep to bounds"),
        ({"bounds": (1, 0)}, "", "lower bound is above"),
        ({"bounds": (np.nan, 0)}, "", "lower bound is NaN"),
        ({"bounds": (np.zeros(6), 1)}, "", "must be a PETSc.Vec"),
        ({"bounds": 1.0}, "", "a pair"),
        ({"monitor": 3}, "", "must be a function"),
        ({"max_step": "long"}, "", "`max_step`"),
        (
            {"configure": lambda tao: tao.setVariableBounds((vector([0] * 6), vector([1] * 6)))},
            "",
            "must not set TAO's bounds",
        ),
    ],
)
def test_settings_that_cannot_work_are_named(how, options, words):
    with petsc_options(options), pytest.raises(InputError, match=words):
        Line(size=6).inverted(**how)


def test_values_that_are_not_finite_are_named():
    line = Line(size=6)
    value = line.problem.value
    line.problem.value = lambda: np.nan if line.problem.control.norm() else value()
    with pytest.raises(NotConverged, match="cost was nan"):
        line.inverted()
    assert not gathered(line.problem.control).any()
    line.problem.control.set(1.0)
    with pytest.raises(InputError, match="cost is nan at the first guess"):
        line.inverted()
    line.problem.control.set(np.inf)
    with pytest.raises(InputError, match="control has NaN or infinity"):
        line.inverted()
    line.problem.control.destroy()
    with pytest.raises(InputError, match="control has been destroyed"):
        line.inverted()


def failing(function, call, error):
    calls = []

    def fail(*arguments):
        calls.append(1)
        if len(calls) > call:
            raise error
        return function(*arguments)

    return fail


# Their tracebacks live until Python ends, which must then exit with 0.
KEPT = []


@pytest.mark.parametrize("call", [0, 2])
@pytest.mark.parametrize(
    "where", ["value", "linearise", "curvature", "weigh", "monitor", "tao_monitor", "configure"]
)
def test_dense_run_hands_back_a_callbacks_own_error(where, call):
    line, how = Line(size=6), {"max_step": 0.2}
    error = PETSc.Error(63) if call else KeyError(where)
    fail = failing(
        getattr(line.problem, where, lambda _: None), call * (where != "configure"), error
    )
    if hasattr(line.problem, where):
        setattr(line.problem, where, fail)
    elif where == "tao_monitor":
        how["configure"] = lambda tao: tao.setMonitor(fail)
    else:
        how[where] = fail
    with pytest.raises(type(error)) as caught:
        line.inverted(**how)
    assert caught.value is error
    KEPT.append(error)


def test_dense_cg_hands_back_a_callbacks_own_error():
    line, broken = Line(size=6), []
    weigh = line.problem.weigh
    line.problem.weigh = lambda x, y: 1 / (not broken) and weigh(x, y)
    posterior = hesspetsc.laplace(line.problem, line.prior, 3)
    broken.append(True)
    with pytest.raises(ZeroDivisionError) as caught:
        posterior.quantity_std_by_cg(vector(np.ones(6)))
    KEPT.append(caught.value)
