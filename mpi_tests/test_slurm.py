"""Batch jobs on a real Slurm of two nodes, with one rank on each."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support import BIN, ROOT, cli, stored, succeeded

pytestmark = pytest.mark.usefixtures("folder")
GLACIER = ["twisty-stream", "--cells", 18]
# The first node alone sees this folder.
LOCAL = Path("slurm/local")
MODEL = """
import numpy as np
from petsc4py import PETSc

def diagonal(values, comm):
    mat = PETSc.Mat().createAIJ((len(values),) * 2, nnz=1, comm=comm)
    for row in range(*mat.getOwnershipRange()):
        mat[row, row] = values[row]
    mat.assemble()
    return mat

def matrix(comm):
    return diagonal(1 / np.arange(1, 501), comm)

def mass(comm):
    return diagonal(np.arange(1, 501), comm)
"""
# Python runs this as it starts. At the job's first save it has Slurm send the signal that comes
# before a time limit, and waits for that. So the job is stopped part way, however fast it runs.
OUT_OF_TIME = """
import os, select, signal, subprocess, sys

def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".h5") and not saves:
        saves.append(arguments[1])
        signals, end = os.pipe2(os.O_NONBLOCK)
        signal.set_wakeup_fd(end)
        subprocess.run(["scancel", "--batch", "--signal=USR1", os.environ["SLURM_JOB_ID"]])
        select.select([signals], [], [], 100)

saves = []
if os.environ.get("SLURM_PROCID") == "0" and "SLURM_RESTART_COUNT" not in os.environ:
    sys.addaudithook(watch)
"""
# The second rank gets a signal while it loads its libraries.
EARLY_SIGNAL = """
import os, signal, sys

def watch(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        os.kill(os.getpid(), signal.SIGUSR1)

if os.environ.get("SLURM_PROCID") == "1":
    sys.addaudithook(watch)
"""


def sbatch(*words, at_start=""):
    """Run a batch job to its end, and return its output and the state that each run ended in."""
    Path("sitecustomize.py").write_text(at_start)
    environment = {
        **os.environ,
        "HESSPETSC_VENV": str(BIN.parent),
        "PATH": os.defpath,  # As after the set-up, with nothing activated.
        "PYTHONPATH": f"{Path.cwd()}:{ROOT}",
    }
    slurm = ["timeout", "-s", "KILL", 300, ROOT / "scripts/with-slurm", "slurm"]
    job = ["sbatch", "--nodes=2", "--ntasks=2", "--cpus-per-task=2", "--output=job.log", *words]
    run = subprocess.run(
        list(map(str, slurm + job)), env=environment, capture_output=True, text=True, check=False
    )
    if run.returncode == 77:
        is_required = os.environ.get("CI") and os.geteuid() == 0
        (pytest.fail if is_required else pytest.skip)(run.stderr.strip())
    output = Path("job.log").read_text() if Path("job.log").exists() else ""
    print(output)
    succeeded(run)
    return output, re.findall(r"JobState=(\w+)", Path("slurm/jobs.log").read_text())


def requeued(*words):
    """Run the batch script, which is to run out of time once, and then to finish."""
    script = ROOT / "drivers/resume.slurm"
    output, states = sbatch(script, *words, "--save-every", 0, at_start=OUT_OF_TIME)
    assert (states[1:], output.count("not converged")) == (["COMPLETED"], 1)


def test_mpiexec_and_srun_span_both_nodes():
    Path("model.py").write_text(MODEL)
    Path("job.sh").write_text("""#!/bin/bash -e
        PATH=$HESSPETSC_VENV/bin:$PATH
        job=(hesspetsc spectrum model.py:matrix --modes 3)
        mpiexec -n 2 hostname
        mpiexec -n 2 "${job[@]}" --output mpiexec.h5
        srun --mpi=pmix "${job[@]}" --output srun.h5
        srun --mpi=pmix --mem 300 hesspetsc solve twisty-stream || echo "Exit $?"
    """)
    output, states = sbatch("--mem=2000", "job.sh")
    assert ({"node1", "node2"} <= set(output.split()), states) == (True, ["COMPLETED"])
    for result in map(stored, ("mpiexec.h5", "srun.h5")):
        assert result.ranks == 2
        np.testing.assert_allclose(result.eigenvalues, [1, 1 / 2, 1 / 3], rtol=1e-10)
    assert "there is 0.3 GB" in output
    assert "Exit 2" in output


def test_a_signal_to_one_rank_as_it_starts_ends_them_all():
    job = f"srun --mpi=pmix $HESSPETSC_VENV/bin/hesspetsc spectrum {GLACIER[0]}"
    assert sbatch("--wrap", job, at_start=EARLY_SIGNAL)[1] == ["FAILED"]


def test_compare_is_requeued_on_the_first_nodes_own_disk():
    job = ["compare", *GLACIER, "--modes", 40]
    requeued(*job, "--output", LOCAL / "out", "-eps_mpd", 10)
    succeeded(cli(*job, "--no-plots", "--output", "whole"))
    for name in ("ad.h5", "sosa.h5"):
        result, whole = stored(LOCAL / "out" / name), stored(f"whole/{name}")
        np.testing.assert_allclose(result.eigenvalues, whole.eigenvalues, rtol=1e-7)
    result = stored(LOCAL / "out/ad.h5")
    assert result.hvp_count < result.hvp_count_total
    angles = [stored(f"{each}/angles.h5").principal_angles for each in (LOCAL / "out", "whole")]
    np.testing.assert_allclose(*angles, atol=1e-5)
    assert len(list(LOCAL.glob("out/*.png"))) == 4


def test_uncertainty_is_requeued():
    succeeded(cli("invert", *GLACIER, "--no-plots", "--output", "i.h5"))
    job = ["uncertainty", "i.h5", "--modes", 40, "--no-plots"]
    requeued(*job, "--output", "u.h5", "-eps_mpd", 10)
    succeeded(cli(*job, "--output", "whole.h5"))
    result, whole = stored("u.h5"), stored("whole.h5")
    np.testing.assert_allclose(result.eigenvalues, whole.eigenvalues, rtol=1e-7)
    np.testing.assert_allclose(result.posterior_std, whole.posterior_std, rtol=1e-6)
    np.testing.assert_allclose(result.samples, whole.samples, atol=1e-6)
    assert "do not confirm" not in Path("job.log").read_text()


def test_ones_own_model_is_requeued():
    Path("model.py").write_text(MODEL)
    job = ["spectrum", "model.py:matrix", "--mass", "model.py:mass", "--modes", 60]
    requeued(*job, "--output", "s.h5", "-eps_mpd", 10)
    result = stored("s.h5")
    np.testing.assert_allclose(result.eigenvalues, np.arange(1, 61) ** -2.0, rtol=1e-8)
    assert result.hvp_count < result.hvp_count_total
