"""The library on several ranks."""

from pathlib import Path

import pytest

from tests.support import ROOT, mpi_python, succeeded

PROGRAMS = Path(__file__).parents[1] / "programs.py"


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_dense_comparisons_hold_on_several_ranks(ranks):
    # More ranks than cores make each message slow, so 3 ranks leave out the longest tests.
    chosen = "not (prior or probed or truth or samples or (inference and not closed_form))"
    chosen += " and not (any_spectrum or decades or inference or cluster or extended)" * (ranks > 2)
    files = [
        ROOT / f"tests/engine/{name}.py"
        for name in (
            "spectra/test_eigenpairs",
            "spectra/test_diagnostics",
            "posterior/test_inference",
        )
    ]
    files += [ROOT / "tests/engine/hessian/test_callers_matrices.py"] * (ranks == 2)
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", chosen]
    assert (
        " passed"
        in succeeded(mpi_python(ranks, "-m", "pytest", *options, *files, seconds=300)).stdout
    )


@pytest.mark.parametrize("ranks", [2, 5])
def test_the_factor_shared_among_ranks(ranks):
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", "between_ranks or any_ranks"]
    run = mpi_python(ranks, "-m", "pytest", *options, ROOT / "tests/engine/linalg/test_cholesky.py")
    assert "11 passed" in succeeded(run).stdout


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_certificate(ranks):
    chosen = "(dense_spectrum and repeated) or (certified and repeated-block) or withheld_pair[6]"
    chosen += " or hessian[ad] or weight or resume or prior or refused" * (ranks == 2)
    chosen += " or ends_inside" * (ranks == 4)
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", chosen]
    run = mpi_python(
        ranks, "-m", "pytest", *options, ROOT / "tests/engine/spectra/test_certificates.py"
    )
    assert " passed" in succeeded(run).stdout


def test_a_callers_own_model_on_several_ranks():
    chosen = "not (ice or invert or rounding or broadcasting or overwritten or beyond)"
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", chosen]
    run = mpi_python(3, "-m", "pytest", *options, ROOT / "tests/engine/models/test_jax_problem.py")
    assert " passed" in succeeded(run).stdout


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "driver", ["any_matrix", "own_jax_model", "sosa_without_jax", "finite_elements"]
)
def test_the_drivers_check_themselves(driver, ranks):
    assert ": error " in succeeded(mpi_python(ranks, ROOT / f"drivers/{driver}.py")).stdout


def test_a_coarse_start_does_not_depend_on_the_ranks():
    succeeded(mpi_python(2, PROGRAMS, "a_coarse_start"))


def test_the_main_jobs_driver():
    run = succeeded(mpi_python(2, ROOT / "drivers/main_job.py", "-cells", 31, "-modes", 3))
    assert "principal angles" in run.stdout


def test_the_verdict_rewrites_only_its_measurements(folder):
    (folder / "verdict.md").write_text("Advice.\n\n## Measurements\nOutdated.")
    size = ["--cells", 8, "--modes", 30, "--seconds", 4, "--output", folder]
    succeeded(mpi_python(2, ROOT / "drivers/verdict.py", *size))
    page = (folder / "verdict.md").read_text()
    assert page.startswith("Advice.\n\n## Measurements\n\n### Twisty")
    assert "| SOSA, own gradient |" in page
    assert "| SOSA, over AD |" in page
    assert (folder / "verdict.png").exists()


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


@pytest.mark.parametrize("where", ["product", "block_product", "callback"])
def test_an_exception_on_one_rank_ends_the_job(where):
    run = mpi_python(2, PROGRAMS, "fail_on_one_rank", where, seconds=40)
    assert run.returncode != 0
    assert "KeyError: 'only on rank 1'" in run.stderr
