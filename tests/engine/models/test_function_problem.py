"""Any JAX function gets dense algebra's answers, on any number of ranks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import hesspetsc
from hesspetsc import FunctionProblem, InputError, NotConverged
from hesspetsc._engine.linalg.blocks import block_multiplier
from hesspetsc._engine.models.jax.kernels import double_precision
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.engine.linear_gaussian import vector
from tests.engine.sparse_problems import sparse
from tests.support import by_size, dense_matrix, gathered

pytestmark = pytest.mark.filterwarnings("error::hesspetsc.InputWarning")


def error(weights, record):
    hidden = jnp.tanh(record["x"] @ weights["inner"] + weights["bias"])
    return hidden @ weights["outer"][record["head"]] - record["y"]


def loss(weights, record):
    return error(weights, record) ** 2


def network(records):
    """Weights and data in single precision, and the flat weights and their residuals in double."""
    rng = np.random.default_rng(0)
    shapes = {"inner": (3, 4), "bias": (), "outer": (2, 4), "x": (records, 3), "y": (records,)}
    drawn = {name: rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    data = {"x": drawn.pop("x"), "y": drawn.pop("y"), "head": np.arange(records) % 2}
    with double_precision():
        flat, unravel = ravel_pytree(jax.tree.map(np.float64, drawn))

    def residuals(point):
        return jax.vmap(error, (None, 0))(unravel(point), data)

    return jax.tree.map(jnp.asarray, drawn), data, np.asarray(flat), residuals


def dense(function, point):
    """A function's value, gradient and Hessian."""
    with double_precision():
        parts = jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))
        return [np.asarray(each) for each in parts(point)]


def isotropic(problem, std):
    return hesspetsc.Prior(0 * problem.control + 1 / std)


@pytest.mark.parametrize("records", [1, 7])
def test_a_network_in_single_precision_has_the_dense_derivatives_in_double(records):
    weights, data, flat, residuals = network(records)
    value, slope, exact = dense(lambda x: jnp.sum(residuals(x) ** 2), flat)
    with double_precision():
        jacobian = np.asarray(jax.jit(jax.jacobian(residuals))(flat))
    settings = dict(jax.config.values)
    with FunctionProblem(error, weights, data, squared=True) as problem:
        assert problem.value() == pytest.approx(value, rel=1e-13)
        assert_allclose(gathered(hesspetsc.gradient(problem)), slope, atol=1e-12)
        hessians = [hesspetsc.hessian(problem, kind) for kind in problem.hessian_kinds]
        problem.control.set(0.0)
        data["x"][:] = 0
    for hessian, right in zip(hessians, (exact, 2 * jacobian.T @ jacobian), strict=True):
        rows = slice(*hessian.getOwnershipRange())
        block = block_multiplier(hessian)(np.eye(len(flat))[:, rows])
        assert_allclose(block, right[:, rows], atol=1e-12)
    found = hesspetsc.eigenpairs(hessians[0], 4).eigenvalues
    assert_allclose(found, by_size(np.linalg.eigvalsh(exact))[:4], rtol=1e-9)
    assert dict(jax.config.values) == settings


def test_records_may_be_masked_arrays_or_random_keys():
    values, keys = np.ma.array(np.arange(4, dtype=">f4")), jax.random.split(jax.random.key(0), 4)

    def noisy(x, record):
        return x * record[0] * jnp.sign(1 + jax.random.uniform(record[1]))

    assert FunctionProblem(noisy, 2.0, (values, keys)).value() == 12
    values[2] = np.ma.masked
    with pytest.raises(InputError, match="record 2"):
        FunctionProblem(noisy, 2.0, (values, keys)).value()


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_ranks_with_different_records_are_refused_unless_each_is_alone():
    records = np.ones(1 + MPI.COMM_WORLD.rank)
    with pytest.raises(InputError, match="all the records"):
        FunctionProblem(jnp.multiply, 1.0, records)
    assert FunctionProblem(jnp.multiply, 1.0, records, comm=PETSc.COMM_SELF).value() == len(records)


@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
def test_a_function_keeps_what_it_closed_over(solver):
    scales = np.arange(1.0, 41)
    hessian = hesspetsc.hessian(FunctionProblem(lambda x: scales @ x**3 / 6, np.ones(40)))
    scales[:] = 0
    assert_allclose(hesspetsc.eigenpairs(hessian, 3, solver=solver).eigenvalues, [40, 39, 38])


def test_a_function_with_only_a_reverse_rule():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (sine(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))
    point = np.array([0.3, 1.0])
    problem = FunctionProblem(sine, point, squared=True)
    for kind, right in (("ad", np.cos(2 * point)), ("gauss-newton", np.cos(point) ** 2)):
        assert_allclose(dense_matrix(hesspetsc.hessian(problem, kind)), np.diag(2 * right))


def test_trees_and_vectors():
    weights, data, flat, _ = network(3)
    problem = FunctionProblem(loss, weights, data)
    assert (problem.hessian_kinds, problem.cell_area) == (("ad",), 1)
    assert_allclose(gathered(problem.control), flat, rtol=0)
    tree = problem.to_tree(problem.control / 3)
    assert_allclose(tree["inner"], np.float64(weights["inner"]) / 3, rtol=1e-15)
    assert_allclose(gathered(problem.to_vec(tree)), flat / 3, rtol=1e-15)
    with pytest.raises(InputError, match=r"\(3, 4\).*not.*\(4, 3\)"):
        problem.to_vec(tree | {"inner": tree["inner"].T})
    with pytest.raises(InputError, match="3 entries, where 21"):
        problem.to_tree(vector(np.ones(3)))
    problem.destroy()
    with pytest.raises(InputError, match="destroyed"):
        problem.value()


@pytest.mark.parametrize(("function", "squared"), [(loss, False), (error, True)])
def test_a_network_is_fitted_from_a_saddle(function, squared):
    weights, data, _, residuals = network(30)
    data["y"] *= 3
    zeros = jax.tree.map(np.zeros_like, weights)
    problem = FunctionProblem(function, zeros, data, squared=squared)
    with isotropic(problem, 1.0) as prior:
        hesspetsc.invert(problem, prior)
        reached = gathered(problem.control)
        cost, slope, curvature = dense(lambda x: jnp.sum(residuals(x) ** 2) + x @ x / 2, reached)
        assert np.linalg.eigvalsh(curvature)[0] > 0
        assert slope @ np.linalg.solve(curvature, slope) / 2 < 1e-4 * cost
        with hesspetsc.laplace(problem, prior) as posterior:
            deviations = gathered(posterior.standard_deviations()[1])
    assert_allclose(deviations, np.diag(np.linalg.inv(curvature)) ** 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "how", [{}, {"method": "lbfgs"}, {"bounds": (-5, 5)}], ids=["newton", "lbfgs", "bounds"]
)
def test_a_curved_valley_with_no_gauss_newton_hessian(how):
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    problem = FunctionProblem(valley, [-1.2, 1.0])
    best = scipy.optimize.minimize(lambda x: valley(x) + x @ x / 2, [1, 1], tol=1e-10).x
    with isotropic(problem, 1.0) as prior:
        hesspetsc.invert(problem, prior, **how)
    assert_allclose(problem.to_tree(problem.control), best, atol=0.01)


def test_a_fit_may_take_over_a_hundred_steps():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    problem = FunctionProblem(valley, np.tile([-1.2, 1.0], 40))
    assert len(hesspetsc.invert(problem, isotropic(problem, 100.0)).cost) > 101
    assert_allclose(gathered(problem.control)[1:], 1, atol=0.02)


def readings(initial):
    """Burgers' equation on a ring, at eight sensors and 30 times."""

    def step(u, _):
        left, right = jnp.roll(u, 1), jnp.roll(u, -1)
        return u + 0.3 * (left - 2 * u + right) - (0.5 + 0.1 * u) * (right - left) / 2, u

    return jax.lax.scan(step, initial, length=90)[1][::3, :: len(initial) // 8]


@pytest.mark.parametrize("cells", [64, 320])
def test_an_initial_condition_from_sensors_in_time(cells):
    truth = np.sin(2 * np.pi * np.arange(cells) / cells) ** 3
    seen = np.asarray(readings(truth)) + np.random.default_rng(0).normal(0, 0.05, (30, 8))

    def misfits(initial):
        return (readings(initial) - seen) / (0.05 * 2**0.5)

    problem = FunctionProblem(misfits, np.zeros(cells), squared=True)
    with hesspetsc.matern_prior(problem, 1.0, cells / 5) as prior:
        hesspetsc.invert(problem, prior)
        with hesspetsc.laplace(problem, prior) as posterior:
            mean, deviations = map(gathered, (posterior.mean, posterior.standard_deviations()[1]))
        precision = dense_precision(prior)
    _, slope, curvature = dense(lambda x: jnp.sum(misfits(x) ** 2) + x @ precision @ x / 2, mean)
    covariance = np.linalg.inv(curvature)
    assert slope @ covariance @ slope < 1e-4
    assert_allclose(deviations, np.diag(covariance) ** 0.5, rtol=0.02)
    assert (np.abs(mean - truth) < 4 * deviations).all()
    assert deviations.mean() < 0.1


def dense_precision(prior):
    whitened = prior.whitened
    own = whitened.precision().multiply(np.eye(whitened.size)[:, whitened.rows])
    return np.hstack(MPI.COMM_WORLD.allgather(own))


def test_weak_curvature_of_either_sign_is_in_the_deviations():
    curvatures = 50 * (-0.9) ** np.arange(300)
    curvatures = np.where(curvatures < -0.5, -curvatures, curvatures)
    problem = FunctionProblem(lambda x: curvatures @ x**2 / 2, np.zeros(300))
    with isotropic(problem, 1.0) as prior, hesspetsc.laplace(problem, prior, 31) as posterior:
        deviations = gathered(posterior.standard_deviations()[1])
    assert_allclose(deviations, (1 + curvatures) ** -0.5, rtol=0.02)


def test_a_matern_prior_on_an_array_is_that_of_its_grid():
    shape, rng = (7, 11), np.random.default_rng(0)
    maps = {"mask": rng.random(shape) < 0.9, "mean": rng.random(shape), "spacing": (1.0, 2.0)}
    problem = FunctionProblem(lambda x: jnp.sum(x["field"]), {"field": np.zeros(shape)})
    da = PETSc.DMDA().create(shape[::-1], stencil_width=1, comm=PETSc.COMM_SELF)
    on_grid = hesspetsc.JaxProblem(da, jnp.add, jnp.add)
    std = 1 + rng.random(shape)
    found, right = (hesspetsc.matern_prior(each, std, 5, **maps) for each in (problem, on_grid))
    assert_allclose(gathered(found.sample()), right.sample().array_r, rtol=1e-8)
    centred = hesspetsc.matern_prior(problem, 1.0, 5, mean=problem.control + 2)
    assert centred.cost(problem.control + 2) == 0
    several = FunctionProblem(lambda x: x[0] * x[1], (1.0, 2.0))
    with pytest.raises(InputError, match="vector of 1 / std"):
        hesspetsc.matern_prior(several, 1.0, 5)
    with pytest.raises(InputError, match="positive definite"):
        hesspetsc.Prior(several.to_vec((1.0, -1.0)))


def test_what_needs_entries_or_residuals_is_refused():
    problem = FunctionProblem(lambda x: x @ x, np.zeros(5))
    prior = isotropic(problem, 1.0)
    with pytest.raises(InputError, match="The Hessian gives only its products"):
        hesspetsc.eigenpairs(hesspetsc.hessian(problem), 2, certify=True)
    with pytest.raises(InputError, match="The Hessian gives only its products"):
        hesspetsc.laplace(problem, prior, method="exact")
    with pytest.raises(InputError, match="squared=True"):
        hesspetsc.invert(problem, prior, hessian="gauss-newton")


def test_a_linearisation_needs_no_state():
    mat, slope = sparse(np.diag(np.arange(1.0, 10))), vector(np.ones(9))

    def hessian(**terms):
        curvature = hesspetsc.Curvature(**terms)
        point = hesspetsc.Linearisation(control_gradient=slope, curvature=lambda _: curvature)
        return hesspetsc.hessian(point)

    for term, certify in ((mat, True), (mat.mult, False)):
        with hessian(control_control=term) as found:
            assert_allclose(hesspetsc.eigenpairs(found, 2, certify=certify).eigenvalues, [9, 8])
            assert found.gradient.equal(slope)
    with pytest.raises(InputError, match="control_control alone"):
        hessian(state_state=mat, control_control=mat)


ONES, SINGLE = np.ones(3), np.ones(3, np.float32)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((jnp.sum, {"w": ONES, "steps": 3}), r"control\['steps'\] has dtype int"),
        ((jnp.sum, 1j * ONES), "dtype complex"),
        ((jnp.sum, {}), "control is empty"),
        ((jnp.sum, [ONES, np.nan]), r"control\[1\] has NaN"),
        ((jnp.dot, ONES, (ONES, ONES[1:])), r"data\[0\] has shape \(3,\), data\[1\] has shape \(2"),
        ((jnp.dot, ONES, np.ones((0, 3))), "must not be zero"),
        ((jnp.dot, ONES, {"rate": 2.0}), r"data\['rate'\] has shape \(\)"),
        ((jnp.sin, ONES), r"scalar.*\(3,\).*squared=True"),
        ((lambda x: None, ONES), "must return a scalar"),
        ((lambda x: x.sum().astype("float32"), ONES), "returns float32"),
        ((lambda x: jax.lax.fori_loop(0, 2, lambda _, u: u * x, SINGLE), ONES), "mixes precisions"),
        ((jnp.multiply, 1.0, np.array([1, 2, 3, np.nan, np.nan])), "NaN.*first for record 3"),
        ((lambda x: jnp.sqrt(x @ x), 0 * ONES), "The gradient holds NaN"),
        ((lambda x: jnp.sum(x**1.5), 0 * ONES), "The Hessian's product holds NaN"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        hesspetsc.eigenpairs(hesspetsc.hessian(FunctionProblem(*arguments)), 1)


def test_an_error_in_the_function_keeps_its_traceback():
    def misspelt(weights, record):
        return weights["wieght"] * record

    with pytest.raises(KeyError, match="wieght") as caught:
        FunctionProblem(misspelt, {"weight": 1.0}, np.ones(1))
    assert "misspelt" in [entry.name for entry in caught.traceback]


def test_an_inversion_steps_back_from_nan():
    problem = FunctionProblem(lambda x: 50 * x - jnp.log(x), 1.0)
    hesspetsc.invert(problem, isotropic(problem, 1.0))
    assert problem.to_tree(problem.control) == pytest.approx(626**0.5 - 25, rel=0.01)
    problem.control.set(-1.0)
    with pytest.raises(NotConverged, match="NaN"):
        problem.value()


def test_short_integers_neither_wrap_nor_divide_in_single_precision():
    data = np.array([1, 2], np.uint8), np.array([4, 3], np.int32)
    problem = hesspetsc.FunctionProblem(
        lambda w, r: w[0] * (r[0] - 3) * (r[1] / 7), np.ones(1), data
    )
    assert problem.value() == pytest.approx(-11 / 7, rel=1e-14)


def test_posterior_of_a_regression_whose_columns_are_not_scaled():
    inputs = np.random.default_rng(0).uniform(1, 2, (40, 3)) * [1, 30, 4e4]
    problem = hesspetsc.FunctionProblem(lambda w, x: (x @ w) ** 2 / 2, np.zeros(3), inputs)
    posterior = hesspetsc.laplace(problem, hesspetsc.Prior(0 * problem.control + 0.1))
    right = np.linalg.inv(inputs.T @ inputs + np.eye(3) / 100).diagonal() ** 0.5
    np.testing.assert_allclose(problem.to_tree(posterior.standard_deviations()[1]), right, 1e-3)
