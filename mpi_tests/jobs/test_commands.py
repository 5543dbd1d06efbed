"""The program on several ranks."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import cli, lopsided, mpi_cli, mpi_python, refused, stored, succeeded, written

pytestmark = pytest.mark.usefixtures("folder")
CASE = ["twisty-stream", "--cells", 31, "--modes", 6]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    succeeded(cli("compare", *CASE, "--no-plots", "--output", folder))
    return folder


def assert_same_spectrum(path, other):
    a, b = stored(path), stored(other)
    np.testing.assert_allclose(a.eigenvalues, b.eigenvalues, rtol=1e-7)
    np.testing.assert_allclose(a.eigenvectors, b.eigenvectors, atol=1e-6)


@pytest.mark.parametrize("ranks", [2, 3])
def test_compare_is_the_same_on_any_ranks(serial, ranks):
    run = succeeded(mpi_cli(ranks, "compare", *CASE, "--no-plots", "--output", "out"))
    assert (run.stdout.count("Largest speed"), run.stderr) == (1, "")
    for name in ("ad.h5", "sosa.h5"):
        assert_same_spectrum(f"out/{name}", serial / name)
    tables = [stored(each / "angles.h5").principal_angles for each in (Path("out"), serial)]
    np.testing.assert_allclose(*tables, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "groups", "solver"), [(3, 1, "krylov-schur"), (3, 2, "block"), (4, 2, "block")]
)
def test_groups(serial, ranks, groups, solver):
    options = ["--solver", solver, "--groups", groups, "--hessian", "sosa"]
    succeeded(mpi_cli(ranks, "spectrum", *CASE, *options, "--output", "s.h5"))
    assert_same_spectrum("s.h5", serial / "sosa.h5")


@pytest.mark.long
def test_the_own_factor_on_several_ranks_gives_petscs_answer():
    job = ["spectrum", "twisty-stream", "--cells", 47, "--modes", 6, "--solver", "block"]
    succeeded(cli(*job, "-pc_type", "lu", "-hessian_pc_type", "lu", "--output", "petsc.h5"))
    run = succeeded(mpi_cli(3, *job, "-ksp_view", "--output", "own.h5"))
    assert "Cholesky in panels" in run.stdout
    assert_same_spectrum("own.h5", "petsc.h5")


def test_petsc_options_reach_the_solvers():
    options = "-eps_view -eps_ncv 57 -hessian_pc_type gamg -log_view -options_left"
    run = succeeded(mpi_cli(2, "spectrum", *CASE, *options.split()))
    for words in ("krylovschur", "(ncv): 57", "PCSetUp_GAMG", "Eigensolve", "no unused options"):
        assert words in run.stdout


def test_too_few_iterations_exit_3():
    run = mpi_cli(
        2,
        "compare",
        *CASE,
        "--modes",
        20,
        "--no-plots",
        "--output",
        "out",
        "-eps_max_it",
        1,
        "-eps_ncv",
        22,
    )
    assert (run.returncode, run.stderr.count("not converged")) == (3, 1)
    assert 0 < len(stored("out/ad.h5").eigenvalues) < 20


def test_bad_input_is_reported_once(folder):
    refused(mpi_cli(2, "solve", "twisty-stream", "--cells", "many"), "--cells")
    refused(mpi_cli(2, "solve", written(lopsided().drop_vars("bed"))), "--var bed=")
    refused(mpi_cli(2, "compare", written(lopsided().drop_vars("friction"))), "--friction")
    assert [path.name for path in folder.iterdir()] == ["case.nc"]


def test_inspect_speaks_once(folder):
    run = succeeded(mpi_cli(2, "inspect", written(lopsided().drop_vars("bed")), "--no-plots"))
    assert (run.stdout.count("thickness in case.nc"), run.stderr.count("--var bed=NAME")) == (1, 1)


@pytest.mark.long
def test_compare_counts_the_factors_of_its_groups():
    size = ["--cells", 700, "--modes", 1, "--groups", 2]
    run = mpi_cli(4, "compare", "twisty-stream", *size, SLURM_MEM_PER_NODE="4000")
    refused(run, "fewer than 2 --groups")


def test_a_reader_that_fails_on_one_rank(serial):
    target = ["hesspetsc.jobs._angles", "stored_vectors"]
    program = [Path(__file__).parents[1] / "programs.py", "fail_in_the_program", *target]
    run = mpi_python(2, *program, "angles", serial / "ad.h5", serial / "sosa.h5", seconds=40)
    assert (run.returncode, "only on rank 1" in run.stderr) == (1, True)


@pytest.mark.long
def test_inference_is_the_same_on_one_and_two_ranks():
    results = []
    for name, run in (("one", cli), ("two", lambda *words: mpi_cli(2, *words))):
        options = ["--calibrate", "none", "--tolerance", 1e-7, "--no-plots"]
        succeeded(run("invert", written(lopsided()), *options, "--output", f"{name}.h5"))
        succeeded(
            run(
                "uncertainty",
                "one.h5",
                "--modes",
                20,
                "--probes",
                50,
                "--no-plots",
                "--output",
                f"u{name}.h5",
            )
        )
        results.append(vars(stored(f"{name}.h5")) | vars(stored(f"u{name}.h5")))
    for name, error in (("log_friction", 1e-3), ("posterior_std", 1e-6), ("samples", 1e-6)):
        np.testing.assert_allclose(*(each[name] for each in results), atol=error)
