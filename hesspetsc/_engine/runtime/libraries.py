"""MPI, PETSc and SLEPc, loaded on first use so that a host program can initialise them itself."""

from __future__ import annotations

import functools
import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError, InstallationError

__all__ = ["MPI", "PETSc", "SLEPc"]

# PETSc's code for an exception in a callback, in its different versions.
_PYTHON_ERROR_CODES = (-1, 101)


def initialise(arguments: Sequence[str] = ()) -> None:
    """Import the three libraries in the order that they need, and refuse unusable builds."""
    try:
        # First, so that PETSc binds to the MPI library that mpi4py has loaded.
        importlib.import_module("mpi4py.MPI")
        importlib.import_module("petsc4py.lib").ImportPETSc()
        slepc4py = importlib.import_module("slepc4py")
    except (ImportError, RuntimeError) as error:
        raise InstallationError(
            f"hesspetsc needs mpi4py, petsc4py and slepc4py, and one did not load: {error}. "
            "Load your cluster's PETSc and SLEPc modules, or run `conda install -c conda-forge "
            "petsc4py slepc4py mpi4py`, or use ./run in a clone, which sets them up."
        ) from error
    maps = Path("/proc/self/maps")
    if maps.exists():
        require_one_mpi(maps.read_text(errors="replace"))
    slepc4py.init(list(arguments))  # Leaves alone a PETSc that the host has initialised.
    require_real_double(importlib.import_module("petsc4py.PETSc").ScalarType)


def require_one_mpi(memory_map: str) -> None:
    """Refuse a process whose /proc/self/maps shows more than one MPI library."""
    loaded = set(re.findall(r"/\S*/libmpi(?:ch)?\.so[.\d]*", memory_map))
    if len(loaded) > 1:
        raise InstallationError(
            f"mpi4py and PETSc use different MPI libraries: {' and '.join(sorted(loaded))}. "
            "Rebuild mpi4py with PETSc's compiler: MPICC=<PETSc's mpicc> pip install "
            "--force-reinstall --no-deps --no-binary mpi4py mpi4py"
        )


def require_real_double(scalar: type) -> None:
    if np.dtype(scalar) != np.float64:
        raise InstallationError(
            f"This PETSc computes in {np.dtype(scalar)}, and hesspetsc needs real double "
            "precision. Use a PETSc configured with --with-scalar-type=real "
            "--with-precision=double."
        )


_initialise_once = functools.cache(initialise)


class _LoadedOnFirstUse:
    """A proxy for a module, which initialises the libraries when an attribute is first read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Introspection must not start MPI.
            raise AttributeError(name)
        _initialise_once()
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


if TYPE_CHECKING:
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc
else:
    MPI = _LoadedOnFirstUse("mpi4py.MPI")
    PETSc = _LoadedOnFirstUse("petsc4py.PETSc")
    SLEPc = _LoadedOnFirstUse("slepc4py.SLEPc")


def has_solver(package: str) -> bool:
    """Return whether PETSc has this direct solver, named as in -pc_factor_mat_solver_type."""
    # A build lists CHOLMOD under its own name, or under that of the suite that it came in.
    names = (package, "suitesparse") if package == "cholmod" else (package,)
    return package == "petsc" or any(map(PETSc.Sys.hasExternalPackage, names))


def mpi_comm(owner: PETSc.Object) -> MPI.Comm:
    """Return the communicator of a PETSc object as an mpi4py communicator."""
    return owner.getComm().tompi4py()


def checked_comm(comm: MPI.Comm | PETSc.Comm | None) -> MPI.Comm:
    """Return a caller's communicator as mpi4py's. None stands for the world."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm | PETSc.Comm) or not comm:
        raise InputError("comm must be a communicator of mpi4py or PETSc that holds this rank.")
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def grid_of(owner: PETSc.Vec | PETSc.Mat) -> PETSc.DMDA | None:
    """Return the DMDA of a vector or matrix, or None. Vec.getDM miscounts references in 3.18."""
    dm = owner.query("__PETSc_dm")
    return dm if isinstance(dm, PETSc.DMDA) else None


def petsc_message(error: BaseException) -> str:
    """Return the message of a PETSc.Error, without its stack trace."""
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
    told = [line.rstrip(".") for line in lines if line and "() at " not in line]
    return ". ".join(told) or f"PETSc's error {getattr(error, 'ierr', '')}"


def unwrapped(error: BaseException) -> BaseException:
    """Return the error that petsc4py or slepc4py has wrapped in this one, or else this one.

    They wrap a callback's exception in a PETSc.Error, and either of those in a SystemError.
    """
    found: Any = error
    inner: Any = error
    while isinstance(inner, SystemError) or getattr(inner, "ierr", 0) in _PYTHON_ERROR_CODES:
        inner = inner.__cause__ or inner.__context__
        if inner is not None and not isinstance(inner, SystemError):
            found = inner
    return found


@contextmanager
def python_errors() -> Iterator[None]:
    """Raise errors `unwrapped`. It belongs inside every `try` that catches PETSc.Error."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        if (inner := unwrapped(error)) is error:
            raise
        raise inner from inner.__cause__
