"""The commands on a user's own model, on several ranks."""

import importlib.util

import numpy as np
import pytest

from tests.jobs import own_models
from tests.support import ROOT, cli, mpi_cli, mpi_python, stored, succeeded

HAS_DOLFINX = bool(importlib.util.find_spec("dolfinx"))
# The job is killed, with no time to save, once it has written its file.
KILLED = """
import os, signal, sys
import hesspetsc

def stop():
    if os.path.exists("killed.h5"):
        os.kill(os.getpid(), signal.SIGKILL)

job, how = sys.argv[1], {"modes": 60} if sys.argv[1] == "spectrum" else {}
getattr(hesspetsc.jobs, job)(sys.argv[2], output="killed.h5", save_every=0, stop=stop, **how)
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_dense_answers(ranks):
    words = ["-q", "-x", "-p", "no:cacheprovider", "-k", "forms" if HAS_DOLFINX else "dense"]
    file = ROOT / "tests/jobs/test_own_models.py"
    succeeded(mpi_python(ranks, "-m", "pytest", *words, file, PYTHONPATH=str(ROOT)))


@pytest.mark.long
@pytest.mark.parametrize("job", ["spectrum", "invert"])
def test_a_killed_job_resumes_on_other_ranks(job, folder):
    case = f"{own_models.__file__}:{'unstructured' if HAS_DOLFINX else 'plane'}"
    narrow = {"PYTHONPATH": str(ROOT), "PETSC_OPTIONS": "-eps_mpd 20"}
    assert mpi_python(3, "-c", KILLED, job, case, **narrow).returncode
    assert not stored("killed.h5").converged
    words = [job, case, "--no-plots", *(["--modes", 60] if job == "spectrum" else [])]
    succeeded(mpi_cli(2, *words, "--resume", "--output", "killed.h5", PYTHONPATH=str(ROOT)))
    succeeded(cli(*words, "--output", "whole.h5"))
    if job == "invert":
        succeeded(cli("uncertainty", "killed.h5", "--model", case, "--modes", 1, "--no-plots"))
    resumed, whole = stored("killed.h5"), stored("whole.h5")
    if job == "spectrum":
        assert resumed.hvp_count < resumed.hvp_count_total
        np.testing.assert_allclose(resumed.eigenvalues, whole.eigenvalues, rtol=1e-7)
        np.testing.assert_allclose(resumed.eigenvectors[0], whole.eigenvectors[0], atol=1e-5)
    else:
        np.testing.assert_allclose(resumed.control, whole.control, atol=0.01)


def test_a_model_that_raises_on_one_rank_ends_the_job():
    run = mpi_cli(2, "spectrum", f"{own_models.__file__}:faulty", PYTHONPATH=str(ROOT), seconds=60)
    assert run.returncode == 1
    assert "in faulty" in run.stderr
