"""The memory available to a job, and the memory estimate of a Cholesky factor."""

from __future__ import annotations

import ctypes
import itertools
import math
import mmap
import os
import re
import resource
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from hesspetsc._engine.runtime.libraries import MPI

# The built-in Cholesky factors each separator on one rank. Past this many ranks, MUMPS is better.
MOST_RANKS_FOR_PANELS = 64
_PROC = Path("/proc/self")
# The limits of cgroup v2 and v1. Past memory.high the kernel slows a job to a crawl.
_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
# `ulimit -v` and `-d` count reserved memory, used or not, as do these lines of the status file.
_RESERVATION_LIMITS = {resource.RLIMIT_AS: "VmSize:", resource.RLIMIT_DATA: "VmData:"}
# With fewer unknowns on a rank, malloc_trim frees too little to pay for mapping the pages again.
_MIN_UNKNOWNS_TO_TRIM = 250_000
# The most ranks seen under each limit, so that a subcommunicator allows for the job's other ranks.
_sharers: dict[Hashable, int] = {}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _cgroup_limits() -> dict[Hashable, float]:
    """Return the memory limits of this process's cgroups and their parents, by device and inode."""
    groups, limits = {}, dict[Hashable, float]()
    for line in _lines(_PROC / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROC / "mountinfo"):
        (top, place), kind = line.split()[3:5], line.partition(" - ")[2].partition(" ")[0]
        if (group := groups.get(kind)) is None:
            continue
        # A container may see its own cgroup at the `top` of the mount, under another name.
        for each, name in itertools.product((group, *group.parents, Path(top)), _LIMIT_FILES):
            # It may lie above the mount, or have no file, or "max" for no limit.
            with suppress(OSError, ValueError):
                file = Path(place, each.relative_to(top), name)
                limit, identity = float(file.read_text()), file.stat()
                limits[identity.st_dev, identity.st_ino] = limit
    return limits


def _slurm_number(name: str) -> float:
    """Return the value of SLURM_<name>, or 0 if it is not set. Sizes are converted to megabytes."""
    found = re.fullmatch(r"(\d+)(?:([KMGT])B?)?", os.environ.get(f"SLURM_{name}", "").upper())
    return int(found[1]) * 1024.0 ** ("KMGT".index(found[2] or "M") - 1) if found else 0.0


def _node_limit(ranks: int) -> float:
    """Return the node's memory in bytes, or the job's Slurm allocation on it if that is less."""
    cpus = _slurm_number("CPUS_ON_NODE") or ranks * (_slurm_number("CPUS_PER_TASK") or 1)
    # Slurm gives a step's memory, as of `srun --mem`, only as `ulimit -m`.
    resident = resource.getrlimit(resource.RLIMIT_RSS)[0] if _slurm_number("JOB_ID") else 0
    megabytes = (
        resident / 2**20,
        _slurm_number("MEM_PER_NODE"),
        _slurm_number("MEM_PER_CPU") * cpus,
        _slurm_number("MEM_PER_GPU") * _slurm_number("GPUS_ON_NODE"),
    )
    physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min([physical, *(size * 2.0**20 for size in megabytes if size > 0)])


def node_memory() -> float:
    """Return the bytes of this node, or of this container or Slurm allocation if that is less."""
    return min([_node_limit(1), *_cgroup_limits().values()])


def memory_per_rank(comm: MPI.Comm, idle: float = 0.0) -> float:
    """Return the smallest share of memory that any rank has, in bytes. Collective.

    A limit is shared by the ranks that are under it, and a rank may have a cgroup to itself.
    `ulimit -v` also counts the `idle` bytes, which libraries are going to reserve and not use.
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    limits = {"node": _node_limit(node.size), **_cgroup_limits()}
    neighbours = node.allgather(set(limits))
    node.Free()
    for key in limits:
        _sharers[key] = max(_sharers.get(key, 1), sum(key in each for each in neighbours))
    shares = [size / _sharers[key] for key, size in limits.items()]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        shares.append(max(address_space - idle, 0.0))
    return comm.allreduce(min(*shares, _unreserved() + _status("VmRSS:")), op=MPI.MIN)


def _status(name: str) -> int:
    """Return a size in this process's status file, in bytes."""
    lines = _lines(_PROC / "status")
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith(name))


def _unreserved() -> float:
    """Return the bytes that this process may still reserve under its ulimits."""
    limits = {name: resource.getrlimit(kind)[0] for kind, name in _RESERVATION_LIMITS.items()}
    return min(
        (size - _status(name) for name, size in limits.items() if size > 0), default=math.inf
    )


def free_address_space(comm: MPI.Comm) -> float:
    """Return the fewest bytes that any rank may still reserve under its ulimits. Collective."""
    return comm.allreduce(_unreserved(), op=MPI.MIN)


def return_freed_memory(local_unknowns: int) -> None:
    """Return freed heap memory to the system, if the subdomain is large.

    glibc keeps freed arrays of up to 32 MB, which on a large grid add up to a third of a job.
    """
    if local_unknowns >= _MIN_UNKNOWNS_TO_TRIM:
        with suppress(AttributeError):  # Another C library.
            ctypes.CDLL(None).malloc_trim(0)


def discard_contents(array: np.ndarray) -> None:
    """Return a contiguous array's whole pages to the system, until they are written again."""
    if not array.flags.c_contiguous:
        raise ValueError("The pages of an array with gaps hold other data too.")
    skipped = -array.ctypes.data % mmap.PAGESIZE
    size = max(array.nbytes - skipped, 0) // mmap.PAGESIZE * mmap.PAGESIZE
    start = ctypes.c_void_p(array.ctypes.data + skipped)
    ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_DONTNEED)


def factor_entries(unknowns: float) -> float:
    """Estimate the nonzeros in the Cholesky factor of a 9-point stencil with 2 unknowns a cell."""
    return unknowns * max(12 * math.log2(max(unknowns, 1)) - 95, 20)


def factor_bytes(unknowns: float) -> float:
    """Estimate a Cholesky factorisation's memory: its nonzeros, and half as much for workspace."""
    return 12 * factor_entries(unknowns)
