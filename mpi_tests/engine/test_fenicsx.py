"""FormProblem on several ranks, and the driver that compares it with the finite-volume model."""

import importlib.util

import pytest

from tests.support import ROOT, mpi_python, succeeded

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="needs DOLFINx")


def test_dense_answers_on_three_ranks():
    tests = ROOT / "tests/engine"
    files = [*sorted(tests.glob("models/test_fenicsx*.py")), tests / "test_any_model.py"]
    chosen = "test_dense or (any_units and forms)"
    words = ["-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "-k", chosen, *files]
    succeeded(mpi_python(3, *words, PYTHONPATH=str(ROOT), seconds=600))


def test_the_mesh_driver_checks_itself():
    run = mpi_python(2, ROOT / "drivers/ssa_on_a_mesh.py", "-cells", "48,96", seconds=600)
    assert "largest difference" in succeeded(run).stdout
