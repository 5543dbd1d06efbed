"""Both eigensolvers against dense answers. mpi_tests/ runs this file on several ranks too."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc
from hesspetsc._engine.spectra import leading, projected
from hesspetsc._engine.spectra.krylov_schur import KrylovSchur
from tests.support import by_size, distributed, gathered, petsc_options, with_spectrum

pytestmark = pytest.mark.parametrize("solver", ["krylov-schur", "block"])
DECAYING = 100 / np.arange(1.0, 201)


def check(dense, k, solver, mass=None, local_rows=None, **how):
    mat = distributed(dense, local_rows)
    B = None if mass is None else distributed(mass, local_rows)
    exact = scipy.linalg.eigvalsh(dense, mass)
    scale = np.abs(exact).max() or 1.0
    with hesspetsc.eigenpairs(mat, k, B, solver=solver, **how) as spectrum:
        values, vectors = spectrum.eigenvalues, gathered(spectrum.eigenvectors)
        weighted = vectors if mass is None else mass @ vectors
        np.testing.assert_allclose(abs(values), abs(by_size(exact)[:k]), 1e-8, 1e-11 * scale)
        unit = 1.0 if mass is None else np.linalg.eigvalsh(mass)[0] ** 0.5  # Of B times a vector.
        np.testing.assert_allclose(dense @ vectors, weighted * values, atol=1e-7 * scale * unit)
        np.testing.assert_allclose(vectors.T @ weighted, np.eye(k), atol=1e-9)
        assert hesspetsc.eigen_residuals(mat, spectrum, B).max() < 1e-5
    return values


def test_no_copy_is_missed(solver):
    values = np.append([10, 5, 5, 5, -7], np.linspace(0.01, 0.99, 150))
    for dense in (np.diag(values), with_spectrum(values)):
        np.testing.assert_allclose(check(dense, 5, solver), [10, -7, 5, 5, 5])


def test_more_copies_than_a_block_is_wide(solver):
    check(np.diag(np.append([9.0] + [5.0] * 11, np.linspace(0, 3, 150))), 14, solver)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("isolated", [[-1.0], [3.0, -2.0, -1.0]])
def test_a_crowded_end_is_not_lost_to_an_isolated_one(solver, isolated, sign):
    values = sign * np.append(isolated, np.linspace(0, 1.0001, 300))
    check(np.diag(values), len(isolated), solver)


@pytest.mark.parametrize("units", [1e-14, 1e14])
def test_a_breakdown_leaves_no_spurious_eigenvalue(solver, units):
    mass = units * scipy.linalg.toeplitz(np.append([4.0, 1.0], np.zeros(48)))
    root = np.linalg.cholesky(mass)
    check(root * np.append([1e6, 5, 5, -5], np.zeros(46)) @ root.T, 7, solver, mass)


def test_block_lanczos_replaces_spoilt_pairs(solver, monkeypatch):
    add = KrylovSchur._add
    monkeypatch.setattr(KrylovSchur, "_add", lambda self, values, x: add(self, 2 * values, x))
    check(np.diag(DECAYING), 3, solver)


def test_exactly_k_come_back(solver):
    assert len(check(with_spectrum(0.3 ** np.arange(40.0)), 2, solver)) == 2


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_low_rank(solver, rank):
    check(with_spectrum(np.append([4.0, -2.0, 1.0][:rank], np.zeros(40 - rank))), 6, solver)


@pytest.mark.parametrize(("size", "k"), [(1, 1), (2, 2), (19, 19), (37, 36)])
def test_k_up_to_the_dimension(solver, size, k):
    check(with_spectrum(np.linspace(-1, 3, size)), k, solver)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("known", "k"), [(14, 26), (14, 33), (32, 33)])
def test_a_start_is_extended_up_to_the_dimension(solver, known, k, weighted):
    dense = with_spectrum(np.arange(1.0, 34))
    mass = np.diag(np.linspace(1, 3, 33)) if weighted else None
    B = distributed(mass) if weighted else None
    start = hesspetsc.eigenpairs(distributed(dense), known, B, solver=solver)
    assert (check(dense, k, solver, mass, start=start)[:known] == start.eigenvalues).all()


@pytest.mark.parametrize("rank", [0, 1, 4])
@pytest.mark.parametrize("k", [7, 18])
def test_low_rank_with_a_weight(solver, rank, k):
    dense = np.diag(np.append([4.0, -2.0, 1.5, 1.0][:rank], np.zeros(18 - rank)))
    check(dense, k, solver, np.diag(np.linspace(1, 3, 18)))


def test_a_resumed_run_draws_new_random_vectors(solver, tmp_path):
    """The first run's random vectors are the zero matrix's eigenvectors."""
    dense, mass = np.zeros((100, 100)), np.diag(np.linspace(1, 3, 100))
    path = MPI.COMM_WORLD.bcast(tmp_path / "pairs.h5")
    start = hesspetsc.eigenpairs(
        distributed(dense), 88, distributed(mass), solver=solver, checkpoint=path
    )
    check(dense, 100, solver, mass, start=start)
    check(dense, 100, solver, mass, checkpoint=path)


def test_an_extension_finds_the_copies_that_its_start_left_out(solver):
    dense = np.diag(np.append([9.0, 5.0, 5.0, 5.0, 4.0, 3.0], np.linspace(0, 1, 80)))
    start = hesspetsc.eigenpairs(distributed(dense), 2, solver=solver)
    np.testing.assert_allclose(check(dense, 4, solver, start=start), [9, 5, 5, 5])


@pytest.mark.parametrize(("width", "certify"), [(1e-6, False), (1e-4, True)])
def test_k_cuts_a_tight_cluster(solver, width, certify):
    random = np.random.default_rng(0)
    values = np.concatenate([[3.0, 2.0], 1 + width * random.random(120), 0.99 * random.random(180)])
    check(np.diag(values), 5, solver, certify=certify)


def test_a_rank_that_owns_no_rows(solver):
    last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    check(with_spectrum(DECAYING[:50]), 5, solver, local_rows=50 * last)


def test_generalised(solver):
    check(with_spectrum(DECAYING), 12, solver, mass=with_spectrum(np.geomspace(0.1, 50, 200), 1))


def test_restarts_in_a_small_basis(solver):
    with petsc_options("-eps_ncv 40"):
        check(with_spectrum(DECAYING), 20, solver)


@pytest.mark.parametrize("options", ["", "-eps_ncv 40"])
def test_a_projected_problem_shared_among_the_ranks(solver, options, monkeypatch):
    if solver != "block" or not SLEPc.Sys.hasExternalPackage("scalapack"):
        pytest.skip("It takes the block solver and ScaLAPACK.")
    dense = with_spectrum(np.repeat(DECAYING[:100], 2) * np.tile([1, 1, 1, -1], 50))
    with petsc_options(options):
        alone = check(dense, 20, solver)
        monkeypatch.setattr(projected, "_FEWEST_RANKS", 1)
        monkeypatch.setattr(projected, "_SMALLEST_ORDER", 1)
        monkeypatch.delattr(projected, "_Tridiagonalised")
        np.testing.assert_allclose(np.sort(check(dense, 20, solver)), np.sort(alone), 1e-12)


def test_eigenvalues_over_ten_decades(solver):
    check(with_spectrum(np.geomspace(1e6, 1e-9, 200)), 110, solver)


@pytest.mark.parametrize(
    ("penalties", "how"),
    [
        ((1e11, 1e11), {}),
        ((1e16, 1e16), {"certify": True}),
        ((1e30, 1e30), {"min_eigenvalue": 3.9}),
        ((1e60, -1e25), {}),
        ((1e30, 1e23), {"B": np.linspace(1, 2, 80)}),
    ],
)
def test_a_penalty_hides_no_pair(solver, penalties, how):
    dense = scipy.linalg.toeplitz(np.append([2.0, -1.0], np.zeros(78)))
    dense[0, 0], dense[-1, -1] = penalties
    mass = how.get("B", np.ones(80))
    inside = scipy.linalg.eigvalsh(dense[1:-1, 1:-1], np.diag(mass[1:-1]))[::-1]
    how = {**how, "B": distributed(np.diag(mass)) if "B" in how else None}
    with hesspetsc.eigenpairs(distributed(dense), 5, solver=solver, **how) as found:
        np.testing.assert_allclose(
            found.eigenvalues, [*penalties / mass[[0, -1]], *inside[:3]], 1e-8
        )
        x, values = gathered(found.eigenvectors)[1:-1, 2:], found.eigenvalues[2:]
        np.testing.assert_allclose(dense[1:-1, 1:-1] @ x, mass[1:-1, None] * x * values, atol=1e-7)


def test_fewer_converge(solver):
    values = np.append([1e4, 1e3], np.linspace(1, 0.5, 198))
    with (
        petsc_options("-own_eps_max_it 1 -own_eps_ncv 30 -own_eps_block_size 2"),
        pytest.raises(hesspetsc.NotConverged, match="2 of 10") as caught,
    ):
        hesspetsc.eigenpairs(distributed(np.diag(values)), 10, None, "own_", solver=solver)
    partial = caught.value.partial
    np.testing.assert_allclose(partial.eigenvalues, values[:2])
    np.testing.assert_allclose(abs(gathered(partial.eigenvectors)), np.eye(200, 2), atol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("products", "least"), [(1, 0), (96, 15), (125, 30)])
def test_a_stop_keeps_the_pairs_that_have_converged(solver, weighted, products, least, monkeypatch):
    values, mass = np.arange(1.0, 401) ** -1.5, np.linspace(1, 3 if weighted else 1, 400)
    counts = [0]
    watcher = leading.Watcher(lambda _, count: counts.append(count), lambda: counts[-1] >= products)
    monkeypatch.setattr(leading, "Watcher", lambda: watcher)
    mat, B = distributed(np.diag(values * mass)), distributed(np.diag(mass)) if weighted else None
    with pytest.raises(hesspetsc.NotConverged, match="told to stop") as stopped:
        hesspetsc.eigenpairs(mat, 100, B, solver=solver)
    found = stopped.value.partial
    assert len(found.eigenvalues) >= (least if solver == "krylov-schur" else least // 5)
    np.testing.assert_allclose(found.eigenvalues, values[: len(found.eigenvalues)], 1e-9)
    assert hesspetsc.eigen_residuals(mat, found, B).max(initial=0) < 1e-6


def test_start_and_threshold(solver):
    dense = with_spectrum(DECAYING)
    first = hesspetsc.eigenpairs(distributed(dense), 50, solver=solver, min_eigenvalue=13)
    np.testing.assert_allclose(first.eigenvalues, DECAYING[:7])
    assert (check(dense, 15, solver, start=first)[:7] == first.eigenvalues).all()


@pytest.mark.parametrize(
    ("dense", "k", "message"),
    [
        (np.eye(5), 6, "dimension is 5"),
        (np.eye(5), 0, "from 1 to 5"),
        (np.triu(np.ones((30, 30))), 2, "not symmetric"),
        (np.diag([1.0, 2.0, 3.0, np.nan]), 2, "NaN"),
    ],
)
def test_refusals(solver, dense, k, message):
    with pytest.raises(hesspetsc.InputError, match=message):
        hesspetsc.eigenpairs(distributed(dense), k, solver=solver)


def test_a_product_that_turns_nan_midway(solver):
    class Failing:
        calls = 0

        def mult(self, _mat, x, y):
            self.calls += 1
            y.array[:] = x.array_r * DECAYING[slice(*x.getOwnershipRange())]
            if self.calls > 12 and MPI.COMM_WORLD.rank == 0:
                y.array[0] = np.nan

    shell = PETSc.Mat().createPython((200, 200), Failing())
    shell.setUp()
    with pytest.raises(hesspetsc.InputError, match="NaN"):
        hesspetsc.eigenpairs(shell, 10, solver=solver)
    shell.destroy()


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(values=st.lists(st.integers(-6, 6), min_size=1, max_size=45), extra=st.data())
def test_any_spectrum_of_small_whole_numbers(solver, values, extra):
    k = extra.draw(st.integers(1, len(values)))
    mass = with_spectrum(np.linspace(1, 3, len(values)), 2) if extra.draw(st.booleans()) else None
    check(with_spectrum(np.array(values, float)), k, solver, mass)
