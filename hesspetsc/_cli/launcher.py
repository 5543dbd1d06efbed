"""What the process can learn from its environment, and must set there, before MPI starts."""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress

from hesspetsc._engine.errors import InstallationError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# The numbers of mallopt's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, and their values in bytes.
_MALLOC_SETTINGS = {-1: 2**27, -3: 2**25}


def _first_number(names: tuple[str, ...], default: int) -> int:
    """Return the first of these environment variables that is a whole number, or `default`."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def launched_rank() -> int:
    """Return this process's rank as the launcher gave it, before MPI has started."""
    under_srun = "SLURM_STEP_NUM_TASKS" in os.environ
    return _first_number(_RANK_VARIABLES + ("SLURM_PROCID",) * under_srun, 0)


def require_matching_launcher(world_size: int, library: str) -> None:
    """Raise `InstallationError` if several processes were launched but MPI sees only one."""
    launched = _first_number(_SIZE_VARIABLES, 1)
    if world_size == 1 and launched > 1:
        # Open MPI 5 dropped PMI-2, and older ones have it only if they were built so.
        plugins = "--mpi=pmix" if library.startswith("Open MPI") else "--mpi=pmi2 or --mpi=pmix"
        raise InstallationError(
            f"The launcher started {launched} processes, but each believes that it is rank 0 of "
            f"1: the launcher belongs to another MPI than mpi4py's {library}. Use that MPI's own "
            f"mpiexec (after ./run, .venv/bin/mpiexec), or srun {plugins}. For one process inside "
            "a step of several tasks, use mpiexec -n 1."
        )


def use_one_thread() -> None:
    """Limit BLAS, OpenMP and XLA to one thread, since the ranks already fill the cores.

    The user's own settings stand. Call it before NumPy or JAX is imported.
    """
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        # The limit is for CHOLMOD, which asks OpenMP for four threads whatever the number says.
        os.environ.setdefault("OMP_THREAD_LIMIT", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
        os.environ.setdefault("PJRT_NPROC", "1")
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")


def reuse_freed_memory() -> None:
    """Let glibc keep up to 128 MB of freed arrays, unless the user has tuned it.

    Otherwise it unmaps a block of vectors after each product, and the next one faults on each page.
    """
    if not any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        with suppress(AttributeError):  # Another C library.
            for setting in _MALLOC_SETTINGS.items():
                ctypes.CDLL(None).mallopt(*setting)
