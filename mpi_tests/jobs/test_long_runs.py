"""Runs that are killed or told to stop, and then resumed."""

import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.support import ROOT, cli, finish, kill, launch, mpi_cli, stored, succeeded

pytestmark = pytest.mark.usefixtures("folder")
CASE = ["spectrum", "twisty-stream", "--cells", 31, "--modes", 700]
# A small basis restarts often, and every restart saves.
RESUMED = [*CASE, "--output", "s.h5", "--resume", "--save-every", 0]
SMALL_BASES = {"krylov-schur": ["-eps_mpd", 20], "block": ["-eps_ncv", 60, "-eps_block_size", 4]}
KILLS = 20


def saved_pairs():
    return len(stored("s.h5").eigenvalues) if Path("s.h5").exists() else 0


def wait_for_a_save(process, pairs):
    while process.poll() is None and saved_pairs() <= pairs:
        time.sleep(0.005)


def start(ranks, solver):
    return launch(ranks, "-m", "hesspetsc", *RESUMED, "--solver", solver, *SMALL_BASES[solver])


@pytest.mark.long
def test_twenty_kills_lose_nothing():
    succeeded(cli(*CASE, "--solver", "block", "--output", "whole.h5"))
    rng, pairs = np.random.default_rng(0), 0
    for _ in range(KILLS):
        process = start(rng.choice([1, 1, 1, 2]), rng.choice(list(SMALL_BASES)))
        wait_for_a_save(process, pairs)
        time.sleep(rng.uniform(0, 0.08))
        assert process.poll() is None, finish(process)
        kill(process)
        assert saved_pairs() > pairs
        pairs = saved_pairs()
    print(f"{pairs} pairs were saved after the last kill")
    succeeded(mpi_cli(2, *CASE, "--output", "s.h5", "--resume", "--solver", "block"))
    result = stored("s.h5")
    np.testing.assert_allclose(result.eigenvalues, stored("whole.h5").eigenvalues, rtol=1e-6)
    vectors = result.eigenvectors.reshape(700, -1)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(700), atol=1e-9)
    assert sorted(path.name for path in Path().iterdir()) == ["s.h5", "whole.h5"]


def test_sigterm_to_one_rank_saves_and_exits_3():
    process = start(2, "block")
    wait_for_a_save(process, 0)
    psutil.Process(process.pid).children(recursive=True)[-1].terminate()
    run = finish(process)
    assert (run.returncode, stored("s.h5").converged) == (3, 0)
    assert f"Stopped with {saved_pairs()} of 700" in run.stderr


def test_ctrl_c_to_the_run_script_even_if_delivered_twice():
    words = [*RESUMED, *SMALL_BASES["krylov-schur"]]
    process = subprocess.Popen(
        ["timeout", "100", ROOT / "run", *map(str, words)],
        env={**os.environ, "RANKS": "2"},
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_for_a_save(process, 0)
    script = psutil.Process(process.pid).children()[0]
    script.send_signal(signal.SIGINT)
    time.sleep(0.02)
    script.send_signal(signal.SIGINT)
    run = finish(process)
    assert (run.returncode, "told to stop" in run.stderr) == (3, True)
