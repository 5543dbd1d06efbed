"""C and Fortran programs that use ComposedHessian, built and run by the drivers' makefile."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import slepc4py

from tests.support import BIN, ROOT, succeeded


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    missing = [tool for tool in ("cc", "make", "pkg-config") if not shutil.which(tool)]
    settings = Path(slepc4py.__path__[0], "lib/slepc.cfg").read_text()
    if not Path(re.findall("SLEPC_DIR *= *(.*)", settings)[0], "include/slepceps.h").exists():
        missing.append("SLEPc's headers (Debian's libslepc-real-dev)")
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")
    folder = tmp_path_factory.mktemp("c")
    shutil.copy(Path(__file__).with_name("composed_cases.c"), folder)

    def make_run(program, arguments=""):
        command = ["make", "-s", "-f", ROOT / "drivers/makefile", "run", "RANKS=2"]
        command += [f"PROGRAM={program}", f"ARGS={arguments}", f"PYTHON={sys.executable}"]
        command += ["CFLAGS=-Wall", f"MPIEXEC=timeout -k 5 150 {BIN / 'mpiexec'}"]
        how = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        # Not this process's own environment, to which its MPI has added.
        return subprocess.run(command, cwd=folder, env=dict(os.environ), **how)

    return make_run


def test_the_driver_lists_its_terms_and_finds_the_known_spectrum(run):
    """This size gets the package's own Cholesky, whose METIS must not be confused with PETSc's."""
    printed = succeeded(run("composed_hessian", "-n 4100 -mat_view ::ascii_info")).stdout
    found = re.findall(r"eigenvalue (\S+),", printed)
    exact = (1 + (820 * np.sin(np.arange(5) * np.pi / 8200)) ** 2) ** -2 + 0.25
    np.testing.assert_allclose(np.array(found, float), exact, rtol=1e-9)
    terms = dict(re.findall(r"(\w+): (.*)", printed))  # The last view of each.
    assert terms["state_state"].startswith("Mat of type")
    assert terms["state_control"] == "not composed, so zero"


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_fortran_driver_finds_the_known_product(run):
    done = run("composed_hessian_f")
    if "different version of GNU Fortran" in done.stderr:
        pytest.skip("this gfortran cannot read PETSc's modules")
    assert "The product is right." in succeeded(done).stdout


def test_products_solvers_changed_terms_and_handled_errors(run):
    done = succeeded(run("composed_cases"))
    assert "all cases passed" in done.stdout
    assert not re.search("PETSC ERROR|Exception|Traceback", done.stderr), done.stderr


def test_an_unhandled_error_is_printed_by_every_rank_and_ends_the_job(run):
    done = run("composed_cases", "-unhandled")
    assert done.returncode != 0
    assert not re.search("Error 124|SEGV", done.stderr), done.stderr
    for rank in range(2):
        assert f"[{rank}]PETSC ERROR: The Hessian is missing state_jacobian" in done.stderr
