"""Pointwise deviations and the samples' covariance, against dense answers on any ranks."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import hesspetsc
from hesspetsc import InputWarning
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.posterior import exact_samples
from hesspetsc._engine.posterior import posterior as posterior_module
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.engine.linear_gaussian import line_elements
from tests.support import gathered

COMM = MPI.COMM_WORLD
# Every rank must draw the same examples.
# An example takes far longer on several ranks.
examples = settings(
    max_examples=8 if COMM.size == 1 else 3, deadline=None, derandomize=True, database=None
)
pytestmark = pytest.mark.filterwarnings("ignore:The spectrum was cut")


class Observed:
    """u = m, and J = u . weights u / 2. With `idle`, the first of several ranks owns no rows."""

    cell_area = 1.0

    def __init__(self, weights, idle=False, matrix_free=False):
        self.weights, self.matrix_free = weights, matrix_free
        busy = COMM.size - (idle and COMM.size > 1)
        ends = np.r_[[0] * (COMM.size - busy), np.linspace(0, len(weights), busy + 1)].astype(int)
        self.own = slice(*ends[COMM.rank : COMM.rank + 2])
        self.control = self.vector(np.zeros(len(weights)))

    def vector(self, values):
        vec = PETSc.Vec().createMPI((len(values[self.own]), len(values)))
        vec.array[:] = values[self.own]
        return vec

    def matrix(self, dense):
        rows = scipy.sparse.csr_matrix(dense[self.own])
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr)

    def linearise(self, _kind):
        identity, weights = np.eye(len(self.weights)), self.matrix(self.weights)
        term = (lambda x, y: weights.mult(x, y)) if self.matrix_free else weights
        return hesspetsc.Linearisation(
            state_jacobian=self.matrix(identity),
            control_jacobian=self.matrix(-identity),
            state_gradient=self.control.copy(),
            control_gradient=self.control.copy(),
            curvature=lambda _adjoint: hesspetsc.Curvature(state_state=term),
        )


@st.composite
def stacked_fields(draw):
    """Fields on a line, one after the other, with stations that observe their combinations."""
    fields, nodes = draw(st.integers(1, 3)), draw(st.integers(4, 16))
    rng, size = np.random.default_rng(draw(st.integers(0, 999))), fields * nodes
    laplacian, mass = line_elements(nodes, 10.0)
    units = 10.0 ** rng.uniform(-2, 2, fields)
    root = np.kron(np.diag(1 / units), draw(st.sampled_from([0.0, 0.01, 1.0])) * laplacian + mass)
    mass = np.kron(np.eye(fields), mass) if draw(st.booleans()) else None
    active = rng.random(size) > draw(st.sampled_from([0.0, 0.2]))
    active[:3] = True
    apart = np.equal.outer(active, active)
    root, mass = root * apart, None if mass is None else mass * apart
    precision = root @ (root if mass is None else np.linalg.solve(mass, root))
    seen = np.hstack([np.diag(rng.normal(size=nodes)) for _ in units])[rng.random(nodes) < 0.5]
    seen /= np.sqrt(np.linalg.inv(precision).diagonal())
    weights = 10.0 ** draw(st.integers(-2, 7)) * seen.T @ seen
    weights -= draw(st.sampled_from([0.0, 0.5, 0.99])) * (precision + precision.T) / 2
    return weights, root, mass, active, precision, draw(st.booleans())


def built(drawn, matrix_free=False):
    weights, root, mass, active, precision, idle = drawn
    problem, kept = Observed(weights, idle, matrix_free), np.ix_(active, active)
    mass = None if mass is None else problem.matrix(mass)
    prior = hesspetsc.Prior(problem.matrix(root), mass=mass, active=problem.vector(1.0 * active))
    return problem, prior, active, precision[kept], (weights + precision)[kept]


def deviations(precision):
    return np.linalg.inv(precision).diagonal() ** 0.5


@examples
@given(stacked_fields(), st.sampled_from([1, 2048]))
def test_dense_deviations(drawn, probes):
    problem, prior, active, *precisions = built(drawn)
    with prior, hesspetsc.laplace(problem, prior, 1, method="exact") as posterior:
        found = list(map(gathered, posterior.standard_deviations(probes)))
        assert posterior.deviation_error is None
    for each, precision in zip(found, precisions, strict=True):
        np.testing.assert_allclose(each[active], deviations(precision), rtol=1e-5)
        assert not each[~active].any()


@examples
@given(stacked_fields(), st.sampled_from([1, 2048]))
def test_dense_deviations_of_the_low_rank_gaussian(drawn, probes):
    problem, prior, active, precision, _ = built(drawn, matrix_free=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        posterior = hesspetsc.laplace(problem, prior, 2, method="low-rank")
    with prior, posterior:
        found = list(map(gathered, posterior.standard_deviations(probes)))
        forces = precision @ gathered(posterior.eigenvectors)[active]
        assert (posterior.method, posterior.deviation_error) == ("low-rank", None)
    of_posterior = precision + forces * posterior.eigenvalues @ forces.T
    np.testing.assert_allclose(found[0][active], deviations(precision), rtol=1e-5)
    np.testing.assert_allclose(found[1][active], deviations(of_posterior), rtol=1e-4)


def samples_of_unit_noise(problem, prior):
    """With unit vectors for noise, X^T X is the covariance that the samples X have."""
    size = len(problem.weights)
    with (
        pytest.MonkeyPatch.context() as patch,
        hesspetsc.laplace(problem, prior, 1, method="exact") as posterior,
    ):
        patch.setattr(posterior_module, "gaussian_noise", lambda rows, *_: np.eye(size)[:, rows])
        return np.array([gathered(each) for each in posterior.samples(size)])


def assert_right_in_every_direction(samples, precision):
    ratios = np.linalg.svd(samples @ np.linalg.cholesky(precision), compute_uv=False)
    np.testing.assert_allclose(ratios, 1, rtol=1e-4)


@examples
@given(stacked_fields())
def test_dense_covariance_of_samples(drawn):
    problem, prior, active, _, precision = built(drawn)
    with prior:
        samples = samples_of_unit_noise(problem, prior)
    assert_right_in_every_direction(samples[:, active], precision)
    assert not samples[:, ~active].any()


@pytest.mark.parametrize("order", [1, 2])
def test_dense_samples_with_precise_differences(order):
    differences = np.diff(np.eye(120), order, axis=0)[::2]
    problem = Observed(1e10 * differences.T @ differences)
    samples = samples_of_unit_noise(problem, hesspetsc.Prior(problem.matrix(np.eye(120))))
    assert_right_in_every_direction(samples, problem.weights + np.eye(120))


def test_dense_samples_are_the_same_when_they_outnumber_the_unknowns():
    problem = Observed(np.diag([1e4, 3.0, 0.0, -0.5]), idle=True)
    with hesspetsc.laplace(problem, hesspetsc.Prior(problem.matrix(np.eye(4))), 1) as posterior:
        few, many = (list(map(gathered, posterior.samples(count))) for count in (2, 9))
    np.testing.assert_allclose(few, many[:2], rtol=1e-8)


@examples
@given(st.floats(-8, 3), st.floats(0.6, 19.9))
def test_the_rational_function_between_its_points(exponent, decades):
    root = exact_samples.fit_inverse_root(10**exponent, 10 ** (exponent + decades))
    x = np.geomspace(root.low, root.high, 20_001)
    found = root.constant
    variables = [*((root.low + shift) / (x + shift) for shift in root.shifts), x / root.high]
    for y, coefficients in zip(variables, root.coefficients, strict=True):
        found = found + y * np.polynomial.chebyshev.chebval(2 * y - 1, coefficients)
    np.testing.assert_allclose(found, x**-0.5, rtol=1e-4)


def two_fields(cells=320):
    """Ten stations observe the sum of two fields, so that entries far apart are correlated."""
    seen = np.hstack([np.eye(cells)[5::32]] * 2)
    root = np.kron(np.eye(2), 2.3 * np.eye(cells) - np.eye(cells, k=1) - np.eye(cells, k=-1))
    problem = Observed(400 * seen.T @ seen, idle=True)
    wanted = deviations(root @ root), deviations(root @ root + problem.weights)
    return problem, hesspetsc.Prior(problem.matrix(root)), wanted


@pytest.mark.parametrize("method", ["exact", "low-rank"])
@pytest.mark.parametrize("cause", ["disagrees", "too long"])
def test_dense_estimates_are_named_and_as_good_as_stated(method, cause, monkeypatch):
    problem, prior, wanted = two_fields()
    probes, true = 32, mumps.MumpsFactor.selected_inverse
    if cause == "too long":
        monkeypatch.setattr(mumps, "_MOST_SELECTED", 100)
    if cause == "disagrees":
        monkeypatch.setattr(
            mumps.MumpsFactor, "selected_inverse", lambda *given: 1.01 * true(*given)
        )
    with hesspetsc.laplace(problem, prior, 10, method=method) as posterior:
        with pytest.warns(InputWarning, match=f"are estimates.*{cause}"):
            found = posterior.standard_deviations(probes)
        error = posterior.deviation_error
        assert 0 < error <= 3 / np.sqrt(2 * probes)
        np.testing.assert_allclose(list(map(gathered, found)), wanted, rtol=2 * error + 1e-8)
        np.testing.assert_allclose(gathered(posterior.standard_deviations(640)[1]), wanted[1], 1e-7)
        assert posterior.deviation_error is None


def test_dense_deviations_from_a_factor_that_is_wrong_at_one_entry(monkeypatch):
    problem, prior, wanted = two_fields()
    true = mumps.MumpsFactor.factor

    def spoilt(self, rows):
        rows = rows.copy()
        if COMM.rank == COMM.size - 1 and self._symmetric:
            rows.data[-1] *= 1.01
        true(self, rows)

    monkeypatch.setattr(mumps.MumpsFactor, "factor", spoilt)
    with hesspetsc.laplace(problem, prior, 1, method="exact") as posterior:
        found = list(map(gathered, posterior.standard_deviations(64)))
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
