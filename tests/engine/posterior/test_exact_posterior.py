"""The exact posterior, against dense answers. mpi_tests/ runs those named so on several ranks."""

import numpy as np
import pytest

import hesspetsc
from hesspetsc import InputError
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.posterior import laplace
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage.files import read_result
from hesspetsc._glacier.plots import drawing
from tests.engine.linear_gaussian import Exponential, Fit, Line, diagonal, vector
from tests.engine.sparse_problems import Matrices, shelf, sparse
from tests.support import (
    cli,
    gathered,
    lopsided,
    petsc_options,
    refused,
    stored,
    succeeded,
    written,
)


def assert_is_dense(posterior, problem, prior, dense, samples):
    covariance, kept = dense.inverse(), dense.active
    own, size = slice(*problem.control.getOwnershipRange()), abs(covariance).max()
    weights = np.cos(np.arange(len(kept)))
    vec = prior.whitened.vec(weights[own])
    np.testing.assert_allclose(
        gathered(posterior.covariance(vec)), covariance @ weights, rtol=0, atol=1e-8 * size
    )
    before, after = map(gathered, posterior.standard_deviations())
    np.testing.assert_allclose(after**2, covariance.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(before[kept] ** 2, np.linalg.inv(dense.precision).diagonal(), 1e-8)
    deviation = problem.cell_area * np.sqrt(weights @ covariance @ weights)
    assert posterior.quantity_std(vec)[-1] == pytest.approx(deviation, rel=1e-8)
    assert posterior.quantity_std_by_cg(vec) == pytest.approx(deviation, rel=1e-8)
    several = posterior.quantity_stds([vec * float(n) for n in range(18)])
    np.testing.assert_allclose(several[1], deviation * np.arange(18), rtol=1e-8)
    of_prior = weights[kept] @ np.linalg.solve(dense.precision, weights[kept])
    assert several[0, 1] == pytest.approx(problem.cell_area * np.sqrt(of_prior), rel=1e-8)
    assert posterior.method == "exact"
    assert posterior.informed_directions == (dense.eigenvalues > 1).sum() > 2
    np.testing.assert_allclose(posterior.eigenvalues, dense.eigenvalues[:-3:-1], rtol=1e-6)
    departure = (gathered(problem.control) - gathered(prior.whitened.vec(prior.whitened.mean)))[
        kept
    ]
    cost = problem.value() + departure @ dense.precision @ departure / 2
    evidence = -cost - np.log1p(dense.eigenvalues).sum() / 2
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-8)

    if MPI.COMM_WORLD.size > 1:  # Messages are slow; another test compares the ranks.
        samples = 8
    found = np.array(
        [(each - posterior.mean).array_r.copy() for each in posterior.samples(samples)]
    )
    found = np.hstack(MPI.COMM_WORLD.allgather(found))
    white = found[:, kept] @ np.linalg.cholesky(dense.hessian + dense.precision)
    assert not found[:, ~kept].any()
    if samples > 8:
        assert abs(white.T @ white / samples - np.eye(kept.sum())).max() < 4.5 * np.sqrt(
            2 / samples
        )
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize(("kind", "unit"), [("ad", 1e-9), ("ad", 1.0), ("gauss-newton", 1e9)])
def test_dense_posterior_of_matrices(kind, unit):
    problem = Matrices(unit=unit)
    with hesspetsc.laplace(problem, problem.prior, 2, hessian=kind, hessian_scale=1.5) as posterior:
        assert_is_dense(posterior, problem, problem.prior, problem.dense(kind, 1.5), 256)


@pytest.mark.parametrize("kind", ["ad", "sosa", "gauss-newton"])
def test_dense_posterior_of_ice(kind):
    problem, prior, dense = shelf(kind)
    groups = MPI.COMM_WORLD.size if kind == "ad" else 1
    with hesspetsc.laplace(problem, prior, 2, hessian=kind, groups=groups) as posterior:
        assert_is_dense(posterior, problem, prior, dense, 64)


def test_dense_samples_do_not_depend_on_the_ranks_or_on_their_number():
    found = []
    for comm, count in ((MPI.COMM_WORLD, 3), (MPI.COMM_SELF, 2)):
        case = hesspetsc.load_case("ice-shelf", cells=9)
        problem = hesspetsc.IceProblem(case, "likelihood", observation_error=30.0, comm=comm)
        with hesspetsc.laplace(problem, hesspetsc.matern_prior(problem, 0.3, 40e3), 1) as posterior:
            found.append([problem.to_array(each) for each in posterior.samples(count, seed=5)])
    np.testing.assert_allclose(found[0][:2], found[1], rtol=0, atol=1e-8)


def test_samples_of_a_model_that_has_no_gauss_newton_hessian():
    problem = Matrices()
    del problem.curvatures["gauss-newton"]
    with hesspetsc.laplace(problem, problem.prior, 2) as posterior:
        assert_is_dense(posterior, problem, problem.prior, problem.dense("ad"), 256)


def test_dense_inertia_finds_a_saddle_that_the_pairs_miss():
    problem = Matrices(bend=40.0)
    count = (problem.dense("ad").eigenvalues < -1).sum()
    words = f'not a minimum.* {count} direction.*`hessian="gauss-newton"`'
    with pytest.raises(InputError, match=words):
        hesspetsc.laplace(problem, problem.prior, 1, method="exact")
    with pytest.raises(InputError, match=words):
        hesspetsc.laplace(problem, problem.prior, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cause", ["only its products", "memory", "no MUMPS"])
def test_the_low_rank_method_stands_in_with_the_same_answer(cause, monkeypatch):
    if "only" in cause:
        line = Line()
        problem, prior, covariance = line.problem, line.prior, line.covariance
    else:
        problem = Matrices()
        prior, covariance = problem.prior, problem.dense("ad").inverse()
    if cause == "memory":
        monkeypatch.setattr(mumps, "memory_per_rank", lambda _comm: 1e3)
    if cause == "no MUMPS":
        monkeypatch.setattr(mumps, "has_solver", lambda _name: False)
    posterior = hesspetsc.laplace(problem, prior, 2)
    assert (posterior.method, len(posterior.eigenvalues)) == ("low-rank", 2)
    deviations = gathered(posterior.standard_deviations()[1])
    np.testing.assert_allclose(deviations**2, covariance.diagonal(), rtol=1e-6)
    with pytest.raises(InputError, match=cause):
        hesspetsc.laplace(problem, prior, 9, method="exact")


@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
def test_dense_low_rank_finds_as_many_pairs_as_the_deviations_need(solver):
    weights = 1e3 * 0.9 ** np.arange(400.0)
    prior = hesspetsc.Prior(diagonal(np.ones(400)))
    posterior = hesspetsc.laplace(Fit(weights, 0 * weights), prior, 3, solver=solver)
    deviations = gathered(posterior.standard_deviations()[1])
    np.testing.assert_allclose(deviations, (1 + weights) ** -0.5, rtol=0.02)
    np.testing.assert_allclose(posterior.eigenvalues, weights[:3], rtol=1e-8)
    assert posterior.informed_directions == (weights > 1).sum()
    assert posterior.log_evidence == pytest.approx(-np.log1p(weights).sum() / 2, abs=0.05)


def test_low_rank_is_refused_if_its_pairs_do_not_fit(monkeypatch):
    monkeypatch.setattr(laplace, "memory_per_rank", lambda _comm: 1e6)
    weights = np.linspace(1, 9, 600)
    with pytest.raises(InputError, match="do not fit in memory"):
        hesspetsc.laplace(Fit(weights, 0 * weights), hesspetsc.Prior(diagonal(np.ones(600))), 3)


def test_dense_linear_model_needs_no_inversion():
    line = Line()
    posterior = hesspetsc.laplace(line.problem, line.prior)
    assert not gathered(line.problem.control).any()
    np.testing.assert_allclose(gathered(posterior.mean), line.best, rtol=1e-7)
    vector(line.best).copy(line.problem.control)
    cost = line.problem.value() + line.prior.cost(line.problem.control)
    volume = np.linalg.slogdet(line.covariance @ line.precision)[1] / 2
    assert posterior.log_evidence == pytest.approx(volume - cost, rel=1e-8)


def test_dense_nonlinear_model_is_refused_away_from_its_minimum():
    problem = Exponential(np.ones(5), np.full(5, 0.2))
    problem.control.set(1.5)
    posterior = hesspetsc.laplace(problem, hesspetsc.Prior(diagonal(np.ones(5))), 2)
    np.testing.assert_allclose(posterior.eigenvalues, np.exp(3.0))
    for use in (posterior.standard_deviations, lambda: posterior.log_evidence):
        with pytest.raises(InputError, match="not the MAP estimate"):
            use()


def test_dense_only_a_bound_that_binds_is_refused():
    line = Line()
    line.inverted(bounds=(1.0, None))
    with pytest.raises(InputError, match="lies on a bound"):
        hesspetsc.laplace(line.problem, line.prior)
    line.inverted(bounds=(-9.0, None))
    mean = hesspetsc.laplace(line.problem, line.prior).mean
    np.testing.assert_allclose(gathered(mean), line.best, rtol=1e-6)


def test_an_option_that_switches_off_the_determinant_is_named():
    problem, option = Matrices(), "-whole_mat_mumps_icntl_33"
    with petsc_options(f"{option} 0"), pytest.raises(InputError, match=option):
        hesspetsc.laplace(problem, problem.prior, 1, method="exact")


class DiagonalFit(Fit):
    def curvature(self, _adjoint):
        return hesspetsc.Curvature(state_state=diagonal(self.weights))


def test_dense_count_with_an_eigenvalue_of_exactly_one():
    weights = np.array([9.0, 1.0, 1.001, 0.5, 0.0])
    prior = hesspetsc.Prior(diagonal(np.ones(5)))
    assert hesspetsc.laplace(DiagonalFit(weights, 0 * weights), prior, 1).informed_directions == 2


@pytest.mark.parametrize("shift", [0.3, 1e-3])
def test_dense_deviations_by_probes_whatever_the_correlation(shift, monkeypatch):
    """Three entries are known far better than the rest, which seeded entries would not show."""
    monkeypatch.setattr(mumps, "_MOST_SELECTED", 0)
    size, probes = 700, 512
    root = (2 + shift) * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    weights = 1e4 * np.isin(np.arange(size), (100, 101, 433))
    prior = hesspetsc.Prior(sparse(root))
    with hesspetsc.laplace(DiagonalFit(weights, 0 * weights), prior, 1) as posterior:
        found = posterior.standard_deviations(probes)
    for vec, precision in zip(found, (root @ root, root @ root + np.diag(weights)), strict=True):
        wanted = np.linalg.inv(precision).diagonal() ** 0.5
        np.testing.assert_allclose(gathered(vec), wanted, rtol=1 / np.sqrt(2 * probes))


@pytest.fixture(scope="module")
def inversion(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inversion")
    case, path = written(lopsided(), folder / "case.nc"), folder / "i.h5"
    succeeded(cli("invert", case, "--control", "both", "--no-plots", "--output", path))
    return path


def test_the_command_is_exact_and_all_pairs_agree(inversion, folder):
    shared = ["uncertainty", inversion, "--no-plots", "--output"]
    run = succeeded(cli(*shared, "exact.h5", "--modes", 3))
    succeeded(cli(*shared, "pairs.h5", "--method", "low-rank", "--modes", 308, "--solver", "block"))
    exact, pairs = stored("exact.h5"), stored("pairs.h5")
    assert (exact.method, pairs.method, "was cut" in run.stderr) == ("exact", "low-rank", False)
    assert (exact.deviations, pairs.deviations) == ("exact", "low-rank estimates")
    assert not {"informed_directions", "log_evidence"} & vars(pairs).keys()
    assert exact.informed_directions == (pairs.eigenvalues > 1).sum() > 3
    evidence = -stored(inversion).cost[-1] - np.log1p(pairs.eigenvalues).sum() / 2
    assert exact.log_evidence == pytest.approx(evidence, rel=1e-7)
    assert exact.quantity_deviation == pytest.approx(pairs.quantity_deviation, rel=1e-6)
    np.testing.assert_allclose(exact.quantity_std, pairs.quantity_std[:4], rtol=1e-5)
    np.testing.assert_allclose(exact.posterior_std, pairs.posterior_std, rtol=1e-6)

    figure = drawing.posterior_maps(read_result(folder / "exact.h5", "uncertainty"))
    maps = [axes.images[0].get_array() for axes in figure.axes if axes.images]
    assert (exact.mask == 2).any() and "too large" not in figure._suptitle.get_text()
    for stiffness, friction in zip(maps[:4], maps[4:], strict=True):
        assert (stiffness.mask == (exact.mask == 0)).all()
        assert (friction.mask == (exact.mask != 1)).all()


def test_the_command_names_estimates(inversion, folder, monkeypatch):
    true = WhitenedPrior.selected_variances
    monkeypatch.setattr(WhitenedPrior, "selected_variances", lambda p: true(p)[0] * [[1], [0.01]])
    words = ["--modes", 1, "--samples", 0, "--probes", 8, "--no-plots", "--output", "u.h5"]
    run, result = succeeded(cli("uncertainty", inversion, *words)), stored("u.h5")
    assert "deviations are estimates" in run.stdout and "Rounding errors" in run.stderr
    assert (result.deviations, result.deviation_error) == ("estimates", pytest.approx(0.005))


def test_each_command_has_its_own_methods(inversion):
    refused(cli("uncertainty", inversion, "--method", "newton"), "exact, low-rank")
    refused(cli("invert", "ice-shelf", "--method", "exact"), "newton, lbfgs")
    refused(cli("uncertainty", inversion, "--check-samples", -1), "--check-samples")


def test_checked_samples_are_the_models_own(inversion, folder):
    words = ["--modes", 1, "--samples", 3, "--check-samples", 3, "--output", "u.h5"]
    succeeded(cli("uncertainty", inversion, *words))
    result, case = stored("u.h5"), hesspetsc.load_case(inversion.with_name("case.nc"))
    problem = hesspetsc.IceProblem(case, result.quantity, control="both")
    best = np.array([stored(inversion).log_stiffness, stored(inversion).log_friction])

    def model(control):
        problem.to_vec(np.moveaxis(control, 0, -1)).copy(problem.control)
        return np.append(problem.value(), problem.to_array(problem.state))

    centre = model(best)
    nonlinear = np.array([model(each) - centre for each in result.samples])
    steps = 1e-3 * (result.samples - best)
    linear = np.array([model(best + each) - model(best - each) for each in steps]) / 2e-3
    for kind, changes in (("nonlinear", nonlinear), ("linear", linear)):
        found = vars(result)
        np.testing.assert_allclose(found[f"quantity_{kind}"] - centre[0], changes[:, 0], rtol=1e-3)
        spread = np.sqrt(np.mean(changes**2, axis=0))
        assert found[f"quantity_spread_{kind}"] == pytest.approx(spread[0], rel=1e-3)
        of_velocity = np.linalg.norm(spread[1:].reshape(11, 14, 2), axis=-1)
        np.testing.assert_allclose(found[f"velocity_spread_{kind}"], of_velocity, 1e-3, 1e-6)
    np.testing.assert_allclose(result.vx, stored(inversion).vx, atol=1e-5)
    assert (folder / "u-check.png").exists()
