"""Priors of any kind, and the posteriors that come of them. mpi_tests/ runs those named dense."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import hesspetsc
from hesspetsc import InputError, InputWarning, Prior
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.runtime.libraries import PETSc
from tests.engine.linear_gaussian import Fit, Line, diagonal, line_elements, vector
from tests.support import dense_matrix, distributed, gathered, petsc_options

LAPLACIAN, MASS = line_elements(12)
ROOT = LAPLACIAN + MASS


def shell(dense):
    inner = distributed(dense)
    mat = PETSc.Mat().createPython(
        inner.getSizes(), SimpleNamespace(mult=lambda _, x, y: inner.mult(x, y))
    )
    mat.setUp()
    return mat


def changed(matrix, place, value):
    result = matrix.copy()
    result[place] = value
    return result


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_dense_answers_with_a_finite_element_prior(unit):
    line = Line(unit=unit)
    np.testing.assert_allclose(line.inverted(tolerance=1e-14), line.best, rtol=1e-9)
    departure = line.best - line.mean
    cost = departure @ line.precision @ departure / 2
    assert line.prior.cost(vector(line.best)) == pytest.approx(cost, rel=1e-9)
    with hesspetsc.laplace(line.problem, line.prior, 9) as posterior:
        columns = [gathered(posterior.covariance(vector(each))) for each in np.eye(24)]
        before, after = map(gathered, posterior.standard_deviations())
        values, vectors = posterior.eigenvalues, gathered(posterior.eigenvectors)
        by_cg = posterior.quantity_std_by_cg(vector(np.ones(24)))
    np.testing.assert_allclose(columns, line.covariance, rtol=0, atol=1e-10 * unit**2)
    np.testing.assert_allclose(before**2, np.linalg.inv(line.precision).diagonal(), rtol=1e-9)
    np.testing.assert_allclose(after**2, line.covariance.diagonal(), rtol=1e-9)
    assert by_cg**2 == pytest.approx(line.covariance.sum(), rel=1e-9)
    np.testing.assert_allclose(vectors.T @ line.precision @ vectors, np.eye(9), atol=1e-8)
    hessian = np.diag(line.problem.weights)
    np.testing.assert_allclose(vectors.T @ hessian @ vectors, np.diag(values), atol=1e-7)
    exact = scipy.linalg.eigvalsh(hessian, line.precision)[::-1]
    np.testing.assert_allclose(values[:8], exact[:8], rtol=1e-8)


def test_samples_have_the_mean_and_the_covariance():
    line = Line(size=9)
    line.inverted(tolerance=1e-10)
    posterior = hesspetsc.laplace(line.problem, line.prior, 4)
    for samples, mean, precision in (
        (map(line.prior.sample, range(600)), line.mean, line.precision),
        (posterior.samples(600), line.best, np.linalg.inv(line.covariance)),
    ):
        white = (np.array(list(map(gathered, samples))) - mean) @ np.linalg.cholesky(precision)
        assert abs(white.T @ white / 600 - np.eye(9)).max() < 4 * np.sqrt(2 / 600)


@pytest.mark.parametrize("mass", [MASS, np.diag(MASS.sum(axis=1)), LAPLACIAN + 20 * MASS])
@pytest.mark.parametrize("form", [distributed, shell])
def test_dense_covariance_for_any_mass(mass, form):
    prior = Prior(distributed(ROOT), mass=form(mass))
    posterior = hesspetsc.laplace(Fit(np.zeros(12), np.zeros(12)), prior, 1)
    ramp = np.arange(12.0)
    exact = np.linalg.solve(ROOT, mass @ np.linalg.solve(ROOT, ramp))
    np.testing.assert_allclose(gathered(posterior.covariance(vector(ramp))), exact, rtol=1e-9)
    assert prior.cost(vector(exact)) == pytest.approx(ramp @ exact / 2, rel=1e-8)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"root": changed(ROOT, 0, np.eye(12)[0])}, "root is not symmetric"),
        ({"root": changed(np.triu(ROOT), (0, 0), 1e30)}, "symmetric"),
        ({"root": LAPLACIAN}, "definite"),
        ({"root": 0 * ROOT}, "definite"),
        ({"root": changed(ROOT, (7, 7), np.nan)}, "root has NaN or infinity, first at entry"),
        ({"mass": np.triu(MASS)}, "mass is not symmetric"),
        ({"mass": -MASS}, "mass is not positive definite"),
        ({"mass": np.eye(12) + 0.6 * (np.eye(12, k=1) + np.eye(12, k=-1))}, "mass is not positive"),
        ({"mass": LAPLACIAN}, "mass is not positive definite"),
        ({"mass": np.eye(11)}, "mass has size"),
        ({"mean": changed(np.ones(12), 9, np.inf)}, "mean has NaN or infinity, first at entry 9"),
        ({"mean": np.ones(11)}, "same size"),
        ({"active": np.arange(12.0)}, "root couples"),
        ({"root": np.eye(12), "mass": MASS, "active": np.arange(12.0)}, "mass couples"),
    ],
)
def test_dense_parts_that_are_not_as_declared_are_refused(parts, words):
    made = {k: (vector, distributed)[v.ndim - 1](v) for k, v in {"root": ROOT, **parts}.items()}
    with pytest.raises(InputError, match=words):
        Prior(made.pop("root"), **made)


def test_inactive_entries_stay_at_the_mean():
    problem, active = Fit(np.ones(6), np.full(6, 5.0)), np.arange(6) % 2
    prior = Prior(diagonal(np.ones(6)), mean=vector(np.full(6, 2.0)), active=vector(active))
    problem.control.set(-40.0)
    hesspetsc.invert(problem, prior, tolerance=1e-12, bounds=(3.0, None))
    np.testing.assert_allclose(gathered(problem.control), np.where(active, 3.5, 2.0))


def test_a_prior_outlasts_its_parts_but_not_a_change_of_them():
    root, mass, mean = distributed(ROOT), distributed(MASS), vector(np.ones(12))
    prior = Prior(root, mass=mass, mean=mean)
    sample = gathered(prior.sample())
    for each in (root, mean, prior.root):
        each.destroy()
    np.testing.assert_array_equal(gathered(prior.sample()), sample)
    with pytest.raises(InputError, match="destroyed"):
        Prior(root)
    with pytest.raises(InputError, match="destroyed"):
        prior.cost(mean)
    mass.scale(2.0)
    with pytest.raises(InputError, match="mass has changed"):
        prior.sample()


@pytest.mark.parametrize("gone", ["prior", "posterior"])
def test_use_after_destroy_raises(gone):
    line, ones = Line(size=6), vector(np.ones(6))
    posterior = hesspetsc.laplace(line.problem, line.prior, 6)
    samples, vectors = posterior.samples(2), posterior.eigenvectors
    uses = [posterior.standard_deviations, lambda: posterior.eigenvectors, lambda: next(samples)]
    uses += [lambda: posterior.covariance(ones), lambda: posterior.quantity_std(ones)]
    uses += [lambda: posterior.quantity_std_by_cg(ones)]
    if gone == "prior":
        uses += [line.prior.sample, line.inverted, lambda: line.prior.cost(ones)]
        uses += [lambda: hesspetsc.laplace(line.problem, line.prior, 2)]
    (line.prior if gone == "prior" else posterior).destroy()
    for use in uses:
        with pytest.raises(InputError, match=f"{gone.title()} has been destroyed"):
            use()
    assert gathered(vectors).shape == (6, 6)


@pytest.mark.parametrize(
    ("sizes", "spacing"), [((201,), 0.5), ((201, 1), (0.5, 3.0)), ((17, 15, 13), (1.5, 2.0, 2.5))]
)
def test_matern_priors_in_other_dimensions(sizes, spacing):
    problem = SimpleNamespace(control=PETSc.DMDA().create(sizes=sizes).createGlobalVec())
    problem.cell_area = 1.0
    prior = hesspetsc.matern_prior(problem, 0.7, 8.0, spacing=spacing)
    size = np.prod(sizes)
    # The middle cell, one on an edge, and that a correlation length along x from the middle.
    cells = [size // 2, size // 2 - sizes[0] // 2, size // 2 + round(8 / np.ravel(spacing)[0])]
    rows = prior.whitened.colour_transposed(1.0 * (np.arange(size) == np.c_[cells]))
    covariance = rows @ rows.T
    assert np.sqrt(covariance[0, 0]) == pytest.approx(0.7, rel=0.01)
    assert np.sqrt(covariance[1, 1]) == pytest.approx(0.7, rel=0.05)
    assert covariance[0, 2] / 0.7**2 == pytest.approx(0.14, abs=0.03)


def test_dense_matern_prior_with_maps_of_deviations():
    da = PETSc.DMDA().create(sizes=(6, 5), dof=3)
    problem = SimpleNamespace(control=da.createGlobalVec(), cell_area=1.0)
    maps, mask = np.random.default_rng(0).uniform(0.01, 3, (2, 5, 6)), np.tri(5, 6, 2)
    maps[:, mask == 0] = np.nan
    own = tuple(slice(*span) for span in da.getRanges()[::-1])
    plain = hesspetsc.matern_prior(problem, 1.0, 3.0, mask=mask)
    mapped = hesspetsc.matern_prior(problem, [0.5, maps[0], maps[1][own]], 3.0, mask=mask)
    factors = np.nan_to_num(np.dstack([np.full((5, 6), 0.5), *maps])[own]).ravel()
    np.testing.assert_allclose(mapped.sample().array, factors * plain.sample().array, rtol=1e-9)
    before, after = (each.whitened.selected_variances()[0] for each in (plain, mapped))
    np.testing.assert_allclose(after, factors**2 * before, rtol=1e-9)
    for std, words in ((maps[0], "positive and finite"), ([1, 1, maps[0].T], r"shape \(6, 5\)")):
        with pytest.raises(InputError, match=words):
            hesspetsc.matern_prior(problem, std, 3.0)


def test_dense_matern_root_on_a_masked_periodic_box():
    da = PETSc.DMDA().create(sizes=(4, 3, 5), dof=2, boundary_type=("periodic", "none", "none"))
    problem = SimpleNamespace(control=da.createGlobalVec(), cell_area=8.0)
    mask = changed(np.ones((5, 3, 4)), (2, 1, 0), 0)
    prior = hesspetsc.matern_prior(problem, (1.0, 2.0), 5.0, mask=mask)
    order = np.argsort(gathered(prior.whitened.vec(1.0 * prior.whitened.rows)))
    links = dense_matrix(prior.root)[np.ix_(order, order)][::2, ::2] < 0
    z, y, x = (abs(each.ravel() - each.reshape(-1, 1)) for each in np.indices(mask.shape))
    beside = (z + y + np.minimum(x, 4 - x) == 1) * np.outer(mask, mask)
    np.testing.assert_array_equal(links, beside)
    with pytest.raises(InputError, match="DMDA"):
        hesspetsc.matern_prior(Fit(np.ones(3), np.ones(3)), 1.0, 1.0)


@pytest.mark.parametrize(
    ("sizes", "axis", "on_grid"),
    [
        ((2048,), 0, True),
        ((1, 2048), 1, True),
        ((512, 16), 0, True),
        ((8, 8, 128), 2, True),
        ((64, 128), 1, False),
    ],
)
def test_deviations_keep_their_accuracy_on_any_grid(sizes, axis, on_grid, monkeypatch):
    """The correlations are long, and along one axis only: the worst case for a lattice."""
    monkeypatch.setattr(mumps, "has_solver", lambda _name: False)
    size, probes, middle = np.prod(sizes), 64, 2 + 4e-4
    numbers = np.arange(size, dtype=PETSc.IntType).reshape(sizes[::-1])
    columns = np.stack([np.roll(numbers, way, -1 - axis).ravel() for way in (-1, 0, 1)], axis=1)
    root = PETSc.Mat().createAIJ((size, size), nnz=3)
    root.setValuesRCV(numbers.reshape(-1, 1), columns, np.tile([-1, middle, -1], (size, 1)))
    root.assemble()
    if on_grid:
        root.setDM(PETSc.DMDA().create(sizes=sizes))
    exact = np.mean((middle - 2 * np.cos(2 * np.pi * np.fft.fftfreq(sizes[axis]))) ** -2) ** 0.5
    posterior = hesspetsc.laplace(Fit(np.zeros(size), np.zeros(size)), Prior(root), 1)
    errors = gathered(posterior.standard_deviations(probes)[1]) / exact - 1
    assert np.sqrt(np.mean(errors**2)) < 1.25 / np.sqrt(2 * probes)


def test_deviations_across_a_periodic_seam(monkeypatch):
    """Every 64th cell of these 257 would put neighbours into one probe."""
    monkeypatch.setattr(mumps, "has_solver", lambda _name: False)
    ring = 2.2 * np.eye(257) - np.roll(np.eye(257), 1, 0) - np.roll(np.eye(257), -1, 0)
    root = distributed(ring)
    root.setDM(PETSc.DMDA().create(sizes=(257,), boundary_type=("periodic",)))
    weights = 0.1 * np.eye(257)[60]
    posterior = hesspetsc.laplace(Fit(weights, 0 * weights), Prior(root), 1)
    exact = np.linalg.inv(ring @ ring + np.diag(weights)).diagonal() ** 0.5
    np.testing.assert_allclose(gathered(posterior.standard_deviations(64)[1]), exact, rtol=1e-4)


def bent_by(negative, **how):
    weights = np.append([30, 9, 6, 0.95, negative], 0.01 / np.arange(1, 56))
    return hesspetsc.laplace(Fit(weights, 0 * weights), Prior(diagonal(np.ones(60))), **how)


@pytest.mark.parametrize("how", [{"k": 10, "min_eigenvalue": 1}, {"k": 4}])
def test_dense_negative_curvature_is_never_left_out_in_silence(how):
    assert gathered(bent_by(-0.9, **how).standard_deviations()[1])[4] == pytest.approx(10**0.5)
    with pytest.warns(InputWarning, match="negative curvature.*at least 3.16 times"):
        bent_by(-0.9, **how, method="low-rank")


@pytest.mark.filterwarnings("ignore:The spectrum was cut")
@pytest.mark.parametrize("method", [None, "low-rank"])
@pytest.mark.parametrize("how", [{"k": 2}, {"k": 10, "min_eigenvalue": 4, "solver": "block"}])
def test_dense_saddle_beyond_the_pairs_is_refused(how, method):
    with pytest.raises(InputError, match="not a minimum"):
        bent_by(-3.0, **how, method=method)


@pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning")
@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ("", hesspetsc.NotConverged, "indefinite"),
        ("-quantity_ksp_type gmres", hesspetsc.NotConverged, "negative curvature"),
        ("-quantity_ksp_type preonly", hesspetsc.NotConverged, "residual"),
        ("-quantity_pc_type lu", InputError, "-quantity_pc_type lu"),
    ],
)
def test_a_quantitys_solve_is_checked(options, kind, words):
    problem = Fit(np.array([9.0, 0.7, 0.5, 0.0]), np.zeros(4))
    posterior = hesspetsc.laplace(problem, Prior(diagonal(np.ones(4))), 1, method="low-rank")
    problem.weights[1] = -1.5  # A saddle that the pairs have not shown.
    with petsc_options(options), pytest.raises(kind, match=words):
        posterior.quantity_std_by_cg(vector([1.0, 3.0, 1.0, 0.0]))
    with pytest.raises(InputError, match="gradient has NaN"):
        posterior.quantity_std(vector([1.0, np.nan, 1.0, 0.0]))
    with pytest.raises(InputError, match=r"gradients\[1\] has NaN"):
        posterior.quantity_stds([vector(np.zeros(4)), vector([1.0, np.nan, 1.0, 0.0])])
    with pytest.raises(InputError, match="must be a list"):
        posterior.quantity_stds(vector(np.zeros(4)))
