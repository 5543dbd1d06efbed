"""The library on several ranks."""

import platform
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, mpi_python, succeeded

PROGRAMS = Path(__file__).parents[1] / "programs.py"


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "driver", ["any_matrix", "own_jax_model", "sosa_without_jax", "finite_elements"]
)
def test_the_drivers_check_themselves(driver, ranks):
    assert ": error " in succeeded(mpi_python(ranks, ROOT / f"drivers/{driver}.py")).stdout


@pytest.mark.long
def test_a_coarse_start_does_not_depend_on_the_ranks():
    succeeded(mpi_python(2, PROGRAMS, "a_coarse_start"))


def test_ranks_on_unlike_processors_agree():
    first = [PROGRAMS, "unlike_processors"]
    older = ["OPENBLAS_CORETYPE=Nehalem"] * (platform.machine() == "x86_64")
    second = [":", "-n", 1, "env", f"PYTHONPATH={ROOT}", *older, sys.executable, *first]
    succeeded(mpi_python(1, *first, *second, seconds=60, PYTHONPATH=str(ROOT)))


@pytest.mark.long
def test_the_main_jobs_driver():
    run = succeeded(mpi_python(2, ROOT / "drivers/main_job.py", "-cells", 31, "-modes", 3))
    assert "principal angles" in run.stdout


@pytest.mark.long
def test_the_verdict_rewrites_only_its_measurements(folder):
    (folder / "verdict.md").write_text("Advice.\n\n## Measurements\nOutdated.")
    size = ["--cells", 8, "--modes", 30, "--seconds", 4, "--output", folder]
    succeeded(mpi_python(2, ROOT / "drivers/verdict.py", *size))
    page = (folder / "verdict.md").read_text()
    assert page.startswith("Advice.\n\n## Measurements\n\n### Twisty")
    assert "| SOSA, own gradient |" in page
    assert "| SOSA, over AD |" in page
    assert (folder / "verdict.png").exists()


@pytest.mark.long
@pytest.mark.parametrize(
    ("program", "ranks"),
    [
        ("two_halves", 2),
        ("build_and_drop", 2),
        ("iterative_solves", 2),
        ("a_factor_on_each_rank", 4),
    ],
)
def test_programs(program, ranks):
    succeeded(mpi_python(ranks, PROGRAMS, program, seconds=300))


@pytest.mark.long
@pytest.mark.parametrize("where", ["product", "block_product", "callback"])
def test_an_exception_on_one_rank_ends_the_job(where):
    run = mpi_python(2, PROGRAMS, "fail_on_one_rank", where, seconds=40)
    assert run.returncode != 0
    assert "KeyError: 'only on rank 1'" in run.stderr


def test_a_monitors_exception_on_one_rank_ends_the_job():
    run = mpi_python(2, PROGRAMS, "fail_in_a_monitor", seconds=60, PYTHONPATH=str(ROOT))
    assert run.returncode != 0
    assert "KeyError: 1" in run.stderr, f"{run.stdout}\n{run.stderr}"
    assert "not on every rank" in run.stderr
