"""The certificate by inertia, against dense spectra. mpi_tests runs these on 2 to 4 ranks."""

import numpy as np
import pytest
import scipy.linalg

import hesspetsc
from hesspetsc._engine.posterior.laplace import find_posterior
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.spectra import inertia, leading
from tests.support import (
    by_size,
    dense_matrix,
    distributed,
    distributed_basis,
    gathered,
    petsc_options,
    with_spectrum,
)

FALLING = 100 / np.arange(1.0, 121) ** 1.5
SPECTRA = {
    "both signs": FALLING * np.random.default_rng(0).choice([1, 1, -1], 120),
    "negative": -1e-12 * FALLING,
    "repeated": np.repeat(FALLING[:24], 5) * np.tile([1, 1, 1, -1, -1], 24),
    "whole numbers": np.repeat(np.arange(-20.0, 40), 2),
    "a cluster": np.concatenate([FALLING[:25], np.full(70, 0.5), FALLING[95:]]),
    "all but zero": np.append(FALLING[:40], 1e-15 * FALLING[40:]),
    "graded": 0.6 ** np.arange(120.0),
}


@pytest.fixture
def inertia_counts(monkeypatch):
    """The results of the inertia counts that the test has made."""
    counts, count_above = [], inertia.InertiaCounter.count_above

    def recorded(self, magnitude):
        counts.append(count_above(self, magnitude))
        return counts[-1]

    monkeypatch.setattr(inertia.InertiaCounter, "count_above", recorded)
    return counts


def certified(mat, k, **how):
    return hesspetsc.eigenpairs(mat, k, solver="block", certify=True, **how)


def assert_leading(found, dense, k, weight=None):
    exact = by_size(scipy.linalg.eigh(dense, weight, eigvals_only=True))
    values, vectors, zero = found.eigenvalues, gathered(found.eigenvectors), 1e-11 * abs(exact[0])
    np.testing.assert_allclose(abs(values), abs(exact[:k]), rtol=1e-8, atol=zero)
    weighted = vectors if weight is None else weight @ vectors
    assert abs(vectors.T @ weighted - np.eye(k)).max() < 1e-7
    errors = np.linalg.norm(dense @ vectors - weighted * values, axis=0)
    assert (errors <= 1e-6 * abs(values) + zero).all()


@pytest.mark.parametrize("name", SPECTRA)
def test_certified_blocks_give_the_dense_spectrum(name, inertia_counts):
    dense = with_spectrum(SPECTRA[name])
    assert_leading(certified(distributed(dense), 63), dense, 63)
    assert inertia_counts


@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
@pytest.mark.parametrize("name", ["repeated", "a cluster", "all but zero"])
def test_certified_pairs_are_the_dense_ones(name, solver):
    dense = with_spectrum(SPECTRA[name])
    found = hesspetsc.eigenpairs(distributed(dense), 47, solver=solver, certify=True)
    assert_leading(found, dense, 47)


def test_the_certificate_with_a_weight_a_threshold_and_the_whole_space():
    dense, weight = with_spectrum(SPECTRA["both signs"]), with_spectrum(np.linspace(1, 9, 120), 1)
    assert_leading(certified(distributed(dense), 50, B=distributed(weight)), dense, 50, weight)
    assert_leading(certified(distributed(dense), 100, min_eigenvalue=0.3), dense, 48)
    assert_leading(certified(distributed(dense), 120), dense, 120)


@pytest.mark.parametrize("kind", ["ad", "sosa"])
def test_the_certificate_of_an_indefinite_hessian(kind, inertia_counts):
    case = hesspetsc.load_case("ice-shelf", cells=8)
    with hesspetsc.IceProblem(case, "speed") as problem, hesspetsc.hessian(problem, kind) as mat:
        dense = dense_matrix(mat)
        assert_leading(certified(mat, 45), dense, 45)
    assert (by_size(np.linalg.eigvalsh(dense))[:45] < 0).any()
    assert inertia_counts[-1] >= 45


@pytest.mark.parametrize(("solver", "unit"), [("krylov-schur", 1e-6), ("block", 1e6)])
def test_the_certificate_of_a_hessian_with_a_weight(solver, unit, inertia_counts):
    case = hesspetsc.load_case("ice-shelf", cells=8)
    with hesspetsc.IceProblem(case, "speed") as problem, hesspetsc.hessian(problem) as mat:
        dense = dense_matrix(mat)
        weight = with_spectrum(np.geomspace(1, 30, len(dense)), 1)
        B = distributed(unit * weight, mat.getLocalSize()[0])
        found = hesspetsc.eigenpairs(mat, 30, B, solver=solver, certify=True)
        assert B.norm() > 0
    exact = by_size(scipy.linalg.eigvalsh(dense, unit * weight))
    np.testing.assert_allclose(found.eigenvalues, exact[:30], rtol=1e-8)
    assert inertia_counts[-1] == 30


def test_a_result_that_ends_inside_a_repeated_eigenvalue(inertia_counts):
    dense = with_spectrum(SPECTRA["repeated"])
    assert_leading(certified(distributed(dense), 58), dense, 58)
    assert inertia_counts[-1] == 60


def test_the_certificate_against_a_prior(inertia_counts):
    case = hesspetsc.load_case("ice-shelf", cells=8)
    problem = hesspetsc.IceProblem(case, "likelihood", observations="model")
    prior = hesspetsc.matern_prior(problem, 0.5, 30e3)
    plain = hesspetsc.laplace(problem, prior, 30, solver="block").eigenvalues
    how = {"method": None, "hessian": "ad", "solver": "block", "certify": True}
    proven = find_posterior(problem, prior, 30, leading.Watcher(), **how).eigenvalues
    np.testing.assert_allclose(proven, plain, rtol=1e-7)
    assert inertia_counts[-1] >= 30


@pytest.mark.parametrize("withheld", [0, 6, 19])
def test_the_proof_fails_for_a_withheld_pair(withheld, monkeypatch):
    dense = with_spectrum(SPECTRA["both signs"])
    values, vectors = np.linalg.eigh(dense)
    others = np.delete(np.argsort(-abs(values))[:21], withheld)
    start = hesspetsc.Spectrum(values[others], distributed_basis(vectors[:, others]))
    found = hesspetsc.eigenpairs(distributed(dense), 20, start=start, certify=True)
    assert_leading(found, dense, 20)
    monkeypatch.setattr(inertia, "block_lanczos", lambda search, wanted: 0)
    with pytest.raises(hesspetsc.NotConverged, match=r"proof failed.* 1 more eigenvalue"):
        hesspetsc.eigenpairs(distributed(dense), 20, start=start, certify=True)


def test_a_certified_search_saves_and_resumes(tmp_path, monkeypatch):
    dense, path = with_spectrum(SPECTRA["repeated"]), MPI.COMM_WORLD.bcast(tmp_path / "pairs.h5")
    converged = [0]
    watcher = leading.Watcher(lambda count, _: converged.append(count), lambda: converged[-1] >= 20)
    with monkeypatch.context() as stopping, petsc_options("-eps_ncv 60"):
        stopping.setattr(leading, "Watcher", lambda: watcher)
        with pytest.raises(hesspetsc.NotConverged, match="told to stop") as stopped:
            certified(distributed(dense), 110, checkpoint=path)
    kept = len(stopped.value.partial.eigenvalues)
    assert 20 <= kept < 100
    assert_leading(stopped.value.partial, dense, kept)
    resumed = certified(distributed(dense), 110, checkpoint=path)
    assert_leading(resumed, dense, 110)
    assert resumed.products < 120


def test_a_matrix_without_entries_is_refused():
    class Doubling:
        def mult(self, _mat, x, y):
            y.array[:] = 2 * x.array_r

    mat = PETSc.Mat().createPython((40, 40), Doubling())
    mat.setUp()
    for solver in ("krylov-schur", "block"):
        with pytest.raises(hesspetsc.InputError, match=r"inertia.*only its products"):
            hesspetsc.eigenpairs(mat, 3, solver=solver, certify=True)
    with pytest.raises(hesspetsc.InputError, match=r"inertia.*only its products"):
        hesspetsc.eigenpairs(mat, 3, solver="slices")


def test_the_proof_when_an_eigenvalue_lies_on_its_floor():
    dense = np.diag(np.arange(1.0, 121) ** -9)
    found = hesspetsc.eigenpairs(distributed(dense), 30, solver="block", certify=True)
    assert_leading(found, dense, 30)
