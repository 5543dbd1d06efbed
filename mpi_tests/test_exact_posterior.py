"""The factor of the whole Hessian, and the exact posterior, on several ranks."""

import pytest

from tests.support import ROOT, mpi_python, succeeded


@pytest.mark.parametrize("ranks", [2, 3])
def test_dense_answers(ranks):
    files = [ROOT / f"tests/test_{name}.py" for name in ("whole_factor", "exact_posterior")]
    words = ["-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "-k", "dense", *files]
    succeeded(mpi_python(ranks, *words, PYTHONPATH=str(ROOT)))
