"""What importing the package does to its host, and the refusal of unusable installations."""

import os
import subprocess
import sys

import numpy as np
import pytest

from hesspetsc._engine.errors import InputError, InstallationError
from hesspetsc._engine.runtime import cache, libraries
from hesspetsc._glacier.capacity import require_small_indices


def python(*words, **environment):
    how = {"capture_output": True, "text": True, "timeout": 100, "env": os.environ | environment}
    return subprocess.run([sys.executable, *words], **how)


def test_importing_starts_nothing_and_using_changes_no_setting():
    script = """
import os, sys
import hesspetsc
hesspetsc.eigenpairs, hesspetsc.hessian, hesspetsc.invert, hesspetsc.load_case("ice-shelf")
assert not {"mpi4py.MPI", "petsc4py.PETSc", "jax", "xarray"} & set(sys.modules)
import jax.numpy
before = dict(os.environ)
problem = hesspetsc.IceProblem(hesspetsc.load_case("twisty-stream", cells=6))
problem.solve()
assert jax.numpy.ones(1).dtype == "float32" and before == dict(os.environ)
"""
    run = python("-c", script)
    assert run.returncode == 0, run.stderr


def test_version_names_the_libraries():
    names = [line.split()[0] for line in python("-m", "hesspetsc", "--version").stdout.splitlines()]
    assert {"hesspetsc", "PETSc", "SLEPc", "MPI", "JAX"} <= set(names)


def test_a_script_beside_the_clone(tmp_path):
    (tmp_path / "hesspetsc").mkdir()
    (tmp_path / "script.py").write_text("import hesspetsc; hesspetsc.load_case")
    run = python(tmp_path / "script.py")
    assert run.returncode == 0, run.stderr


def test_a_missing_petsc4py(tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ImportError('No module named petsc4py')")
    run = python("-m", "hesspetsc", "solve", "ice-shelf", PYTHONPATH=str(tmp_path))
    assert (run.returncode, "conda install" in run.stderr, "Traceback" in run.stderr) == (
        1,
        True,
        False,
    )


def test_a_missing_dolfinx_stops_only_the_name_that_needs_it():
    script = """
import sys
sys.modules["dolfinx"] = None
import hesspetsc
assert "invert" in dir(hesspetsc) and "FormProblem" not in hesspetsc.__all__
hesspetsc.FormProblem
"""
    assert "HESSPETSC_STACK=fenicsx" in python("-c", script).stderr.splitlines()[-1]


def test_another_mpis_launcher():
    foreign = "PMI_SIZE" if libraries.MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    run = python("-m", "hesspetsc", "solve", "ice-shelf", **{foreign: "2"})
    assert (run.returncode, "rank 0 of 1" in run.stderr) == (1, True)


def test_two_mpis():
    with pytest.raises(InstallationError, match="different MPI"):
        libraries.require_one_mpi("r-xp /usr/lib/libmpi.so.40.30\nr-xp /opt/lib/libmpich.so.12\n")


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_complex_or_single_precision_petsc(scalar):
    with pytest.raises(InstallationError, match="real double"):
        libraries.require_real_double(scalar)


def test_the_limit_of_small_indices():
    with pytest.raises(InputError, match="32-bit"):
        require_small_indices(40_000**2, 1000)


def test_what_was_compiled_at_installation_serves_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "INSTALLED", tmp_path / "installed")
    monkeypatch.setenv("HESSPETSC_CACHE", str(cache.INSTALLED))
    cache.write(key := cache.key_of(["a kernel"]), b"code")
    monkeypatch.setenv("HESSPETSC_CACHE", str(tmp_path / "empty"))
    assert cache.read(key) == b"code"
    cache.write(key, b"code")
    modes = [(tmp_path / name / key).stat().st_mode & 0o777 for name in ("installed", "empty")]
    assert modes == [0o644, 0o600]
    monkeypatch.setenv("HESSPETSC_CACHE", "")
    assert cache.read(key) is None


def test_the_program_reuses_freed_blocks_unless_malloc_is_tuned():
    script = (
        "from hesspetsc._cli.launcher import reuse_freed_memory; reuse_freed_memory()\n"
        "from resource import RUSAGE_SELF, getrusage\n"
        "for _ in range(3):\n"
        "    before = getrusage(RUSAGE_SELF).ru_minflt\n"
        "    len([b'x' * (2**23 + each) for each in range(6)])\n"
        "print(getrusage(RUSAGE_SELF).ru_minflt - before)"
    )

    def page_faults(**variables):
        return int(python("-c", script, **variables).stdout)

    assert page_faults() < 10 < page_faults(MALLOC_TOP_PAD_="0")
