"""Angles and residuals against closed forms and SciPy. mpi_tests/ runs this file too."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import hesspetsc
from hesspetsc._engine.spectra import angle_updates
from tests.engine.linear_gaussian import line_elements
from tests.support import distributed, distributed_basis, with_spectrum


def pair_with_angles(angles, extra=0):
    """Orthonormal bases whose k-th columns meet at the k-th angle."""
    count = len(angles)
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(3 * count + extra,) * 2))[0]
    b = frame[:, :count] * np.cos(angles) + frame[:, -count:] * np.sin(angles)
    return frame[:, : count + extra], b


@pytest.mark.parametrize("extra", [0, 3])
def test_tiny_and_right_angles_together(extra):
    angles = np.array([0, 1e-10, 1e-4, 0.3, np.pi / 4, np.pi / 2 - 1e-10, np.pi / 2])
    a, b = map(distributed_basis, pair_with_angles(angles, extra))
    for found in (hesspetsc.principal_angles(a, b), hesspetsc.principal_angles(b, a)):
        np.testing.assert_allclose(found, angles, rtol=0, atol=1e-12)


def test_every_rank_at_both_ends():
    small = np.geomspace(1e-11, 0.7, 35)
    angles = np.random.default_rng(1).permutation(np.append(small, np.pi / 2 - small))
    mixing = np.eye(70) + np.triu(np.random.default_rng(2).normal(size=(70, 70))) / 30
    a, b = (distributed_basis(each @ mixing) for each in pair_with_angles(angles))
    for k, row in enumerate(hesspetsc.principal_angles_by_rank(a, b), start=1):
        np.testing.assert_allclose(row[:k], np.sort(angles[:k]), rtol=0, atol=1e-12)
        assert np.isnan(row[k:]).all()


@pytest.mark.parametrize("beside", [3.3e-3, 0.021])
def test_zero_angles_beside_a_cluster_of_small_ones(beside):
    angles = np.repeat([0.0, beside], 100)
    mixing = np.linalg.qr(np.random.default_rng(1).normal(size=(200, 200)))[0]
    a, b = (distributed_basis(each @ mixing) for each in pair_with_angles(angles))
    np.testing.assert_allclose(hesspetsc.principal_angles(a, b), angles, rtol=0, atol=1e-12)


def rotated_by(kind, count=150):
    """An orthonormal basis B, to compare with the first columns of the identity."""
    rng, unit = np.random.default_rng(3), np.eye(2 * count)
    noise, order = rng.normal(size=unit.shape), rng.permutation(count)
    sizes = np.geomspace(1e-7, 1, 2 * count)
    basis = {
        "same": unit,
        "nearly the same": unit + 1e-13 * noise,
        "orthogonal": unit[:, count:],
        "nearly orthogonal": (unit + 1e-10 * noise)[:, count:],
        "all at 45 degrees": unit[:, :count] + unit[:, count:],
        "permuted": unit[:, order],
        "nearly permuted": (unit + 1e-9 * noise)[:, order],
        "shifted": unit[:, 1:],
        "graded": unit + sizes * noise * sizes[:, np.newaxis],
        "random": noise,
    }[kind]
    return np.linalg.qr(basis[:, :count])[0]


def angles_by_svd(basis, k):
    sines, cosines = scipy.linalg.svdvals(basis[k:, :k]), scipy.linalg.svdvals(basis[:k, :k])
    return np.arctan2(sines[::-1], cosines)


@pytest.mark.parametrize(
    "kind",
    [
        *("same", "nearly the same", "orthogonal", "nearly orthogonal", "all at 45 degrees"),
        *("permuted", "nearly permuted", "shifted", "graded", "random"),
    ],
)
def test_updated_angles_need_no_deflation(kind):
    basis = rotated_by(kind)
    for ranks in (range(20, 151), range(149, 151), range(150, 151)):
        rows = sorted(angle_updates.updated_angles(basis, ranks), key=len)
        for k, found in zip(ranks, rows, strict=True):
            np.testing.assert_allclose(found, angles_by_svd(basis, k), rtol=0, atol=1e-12)


@pytest.mark.parametrize("iterations", [angle_updates._MOST_ITERATIONS, 1])
def test_every_rank_is_right_even_if_the_roots_are_not(monkeypatch, iterations):
    monkeypatch.setattr(angle_updates, "_MOST_ITERATIONS", iterations)
    basis = rotated_by("graded")
    table = hesspetsc.principal_angles_by_rank(*map(distributed_basis, (np.eye(300, 150), basis)))
    for k, row in enumerate(table, start=1):
        np.testing.assert_allclose(row[:k], angles_by_svd(basis, k), rtol=0, atol=1e-12)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 30), st.integers(0, 99))
def test_any_two_bases_match_scipy(first, second, spare, seed):
    rows, rng = max(first, second) + spare, np.random.default_rng(seed)
    a, b = rng.normal(size=(rows, first)), rng.normal(size=(rows, second))
    bases, k = (distributed_basis(a), distributed_basis(b)), min(first, second)
    exact = scipy.linalg.subspace_angles(a, b)[::-1]
    np.testing.assert_allclose(hesspetsc.principal_angles(*bases), exact, atol=1e-7)
    exact = scipy.linalg.subspace_angles(a[:, :k], b[:, :k])[::-1]
    np.testing.assert_allclose(hesspetsc.principal_angles_by_rank(*bases)[-1], exact, atol=1e-7)


@pytest.mark.parametrize("grading", [1.0, 1e12])
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_angles_in_a_mass_matrixs_inner_product(grading, unit):
    angles = np.array([0, 1e-10, 1e-4, 0.019, 0.3, np.pi / 2 - 1e-10, np.pi / 2])
    mass = unit * line_elements(21, grading)[1]
    mixing = np.eye(7) + np.triu(np.random.default_rng(2).normal(size=(7, 7))) / 3
    root, weight = scipy.linalg.cholesky(mass), distributed(mass)
    a, b = (
        distributed_basis(scipy.linalg.solve_triangular(root, each @ mixing))
        for each in pair_with_angles(angles)
    )
    np.testing.assert_allclose(hesspetsc.principal_angles(a, b, weight), angles, 0, 1e-12)
    for k, row in enumerate(hesspetsc.principal_angles_by_rank(a, b, B=weight), start=1):
        np.testing.assert_allclose(row[:k], angles[:k], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (np.eye(5), "B must have the size"),
        (np.diag([1.0, 1, 1, 1, 1, -1]), "positive definite"),
        (np.eye(6) + np.eye(6, k=1) / 4, "B is not symmetric"),
    ],
)
def test_a_matrix_that_gives_no_inner_product_is_refused(weight, words):
    with pytest.raises(hesspetsc.InputError, match=words):
        hesspetsc.principal_angles(*[distributed_basis(np.eye(6, 2))] * 2, distributed(weight))


def test_a_basis_may_be_badly_scaled_and_conditioned():
    angles = np.linspace(0.1, 1.5, 12)
    a, b = pair_with_angles(angles)
    mixing = with_spectrum(np.geomspace(1, 1e-10, 12)) * np.geomspace(1e-30, 1e30, 12)
    found = hesspetsc.principal_angles(distributed_basis(a @ mixing), distributed_basis(b))
    np.testing.assert_allclose(found, angles, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "columns",
    [np.ones((6, 2)), np.zeros((6, 1)), np.eye(3, 4) + 1, with_spectrum(np.arange(40.0) ** 4)],
)
def test_dependent_columns_are_refused(columns):
    with pytest.raises(hesspetsc.InputError, match="linearly dependent"):
        hesspetsc.principal_angles(*[distributed_basis(columns)] * 2)


def test_residuals_are_the_papers_one_norms():
    dense, values = with_spectrum(np.arange(12.0)), np.array([3.0, -2.0, 1.0])
    vectors = np.random.default_rng(0).normal(size=(12, 3))
    spectrum = hesspetsc.Spectrum(values, distributed_basis(vectors))
    np.testing.assert_allclose(
        hesspetsc.eigen_residuals(distributed(dense), spectrum),
        abs(dense @ vectors - vectors * values).sum(0) / abs(vectors * values).sum(0),
    )
    gram = vectors.T @ vectors - np.eye(3)
    expected = [np.linalg.norm(gram[:k, :k], 1) for k in (1, 2, 3)]
    np.testing.assert_allclose(hesspetsc.orthogonality_residuals(spectrum), expected)
