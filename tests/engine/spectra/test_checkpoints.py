"""Saving and resuming the spectrum of any matrix."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg

import hesspetsc
from tests.support import ROOT, distributed, gathered, petsc_options, stored, with_spectrum

pytestmark = pytest.mark.usefixtures("folder")
SOLVERS = ("krylov-schur", "block")
VALUES = 0.9 ** np.arange(200)
DENSE = with_spectrum(VALUES)


def pairs(dense, k, **options):
    return hesspetsc.eigenpairs(distributed(dense), k, checkpoint="pairs.h5", **options)


@pytest.mark.parametrize("first", SOLVERS)
@pytest.mark.parametrize("second", SOLVERS)
def test_stored_pairs_are_kept_and_extended(first, second):
    earlier = gathered(pairs(DENSE, 50, solver=first).eigenvectors)
    later = pairs(DENSE, 60, solver=second)
    np.testing.assert_allclose(later.eigenvalues, VALUES[:60], rtol=1e-9)
    np.testing.assert_array_equal(gathered(later.eigenvectors)[:, :50], earlier)
    np.testing.assert_array_equal(stored("pairs.h5").eigenvectors.T, gathered(later.eigenvectors))
    before, fewer = Path("pairs.h5").read_bytes(), pairs(DENSE, 55)
    np.testing.assert_array_equal(fewer.eigenvalues, later.eigenvalues[:55])
    assert (fewer.products < 30, Path("pairs.h5").read_bytes()) == (True, before)


def test_a_generalised_problem_resumes_only_with_its_own_b():
    weight = with_spectrum(np.linspace(1e-3, 1, 200), seed=1)
    for k in (5, 9):
        found = pairs(DENSE, k, B=distributed(weight)).eigenvalues
    np.testing.assert_allclose(found, scipy.linalg.eigvalsh(DENSE, weight)[:-10:-1])
    for other in (None, distributed(2 * weight)):
        with pytest.raises(hesspetsc.InputError, match="another matrix"):
            pairs(DENSE, 9, B=other)


@pytest.mark.parametrize(
    "other",
    [DENSE + 1e-6 * np.eye(200), DENSE * 1.00001, -DENSE, with_spectrum(VALUES, 1), DENSE[1:, 1:]],
    ids=["shifted", "scaled", "negated", "rotated", "smaller"],
)
def test_another_matrixs_checkpoint_is_refused_and_kept(other):
    pairs(DENSE, 10)
    before = Path("pairs.h5").read_bytes()
    with pytest.raises(hesspetsc.InputError, match="another matrix"):
        pairs(other, 10)
    assert Path("pairs.h5").read_bytes() == before


@pytest.mark.parametrize("k", [3, 10, 12])
@pytest.mark.parametrize("intruder", [5.0, -0.85, 0.4])
def test_true_pairs_that_do_not_lead_are_not_taken_to(k, intruder):
    pairs(DENSE, 10)
    values = np.append(VALUES[:-1], intruder)
    expected = values[np.argsort(-abs(values))][:k]
    np.testing.assert_allclose(pairs(with_spectrum(values), k).eigenvalues, expected)


def test_a_file_gains_convergence_and_a_certificate_that_cover_all_its_pairs():
    pairs(DENSE, 6)
    with h5py.File("pairs.h5", "r+") as file:
        file.attrs["converged"] = 0  # As after a stop during the check for missed pairs.
    for k, certify, standing in [
        (4, True, (6, 0, 0)),
        (6, False, (6, 1, 0)),
        (6, True, (6, 1, 1)),
        (6, False, (6, 1, 1)),
        (8, False, (8, 1, 0)),
    ]:
        pairs(DENSE, k, certify=certify)
        file = stored("pairs.h5")
        assert (len(file.eigenvalues), file.converged, file.certified) == standing


def test_what_did_converge_is_saved():
    with petsc_options("-eps_max_it 1 -eps_ncv 32"), pytest.raises(hesspetsc.NotConverged) as short:
        pairs(DENSE, 30)
    assert stored("pairs.h5").converged == 0
    assert 0 < len(stored("pairs.h5").eigenvalues) == len(short.value.partial.eigenvalues)
    with petsc_options("-eps_tol 1e-12"), pytest.raises(hesspetsc.InputError, match="eps_tol"):
        pairs(DENSE, 30)


def test_other_files_and_damaged_ones_are_refused():
    pairs(DENSE, 3)
    with h5py.File("pairs.h5", "r+") as file:
        file["eigenvectors"][1], file["eigenvalues"][1] = file["eigenvectors"][0], VALUES[0]
    twice = Path("pairs.h5").read_bytes()
    result = (ROOT / "tests/fixtures/spectrum-format-1.h5").read_bytes()
    for content in (twice, twice[:3000], result, b"notes"):
        Path("pairs.h5").write_bytes(content)
        with pytest.raises(hesspetsc.InputError):
            pairs(DENSE, 3)
        assert Path("pairs.h5").read_bytes() == content
