"""Jobs and checkpoints on several ranks."""

import time
from pathlib import Path

import numpy as np
import pytest

from tests.support import cli, kill, launch, mpi_python, stored, succeeded

pytestmark = pytest.mark.usefixtures("folder")
PROGRAMS = Path(__file__).parents[1] / "programs.py"


@pytest.mark.long
def test_two_jobs_at_once_on_two_communicators():
    assert succeeded(mpi_python(4, PROGRAMS, "two_jobs")).stdout == ""
    case = ["twisty-stream", "--cells", 12, "--no-plots"]
    succeeded(cli("spectrum", *case, "--modes", 4, "--hessian", "sosa", "--output", "s.h5"))
    succeeded(cli("invert", *case, "--output", "i.h5"))
    np.testing.assert_allclose(stored("compared/sosa.h5").eigenvalues, stored("s.h5").eigenvalues)
    np.testing.assert_allclose(stored("inverted.h5").cost, stored("i.h5").cost)
    assert (stored("compared/ad.h5").ranks, stored("inverted.h5").ranks) == (3, 1)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
def test_a_killed_script_resumes_on_other_ranks_with_fewer_products(solver):
    def products(ranks):
        count, *values = succeeded(
            mpi_python(ranks, PROGRAMS, "checkpointed", solver, 0)
        ).stdout.split()
        np.testing.assert_allclose(np.array(values, float), 1 / np.arange(1, 61))
        return int(count)

    process = launch(2, PROGRAMS, "checkpointed", solver, 0.005)
    while process.poll() is None and not (
        Path("pairs.h5").exists() and len(stored("pairs.h5").eigenvalues) > 25
    ):
        time.sleep(0.01)
    kill(process)
    assert stored("pairs.h5").converged == 0
    resumed = products(3)
    Path("pairs.h5").unlink()
    assert resumed < products(1)
