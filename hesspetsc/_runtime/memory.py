"""How much memory a job has, and how much a Cholesky factor takes."""

from __future__ import annotations

import math
import os
from pathlib import Path

from hesspetsc._runtime.libraries import MPI

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def node_memory() -> float:
    """Bytes on this node, or in this container or Slurm allocation where that is less."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    if megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", "0")):
        limits.append(megabytes * 2.0**20)
    return min(limits)


def memory_per_rank(comm: MPI.Comm) -> float:
    """Collective. The smallest share of a node's memory that any rank has, in bytes."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = node_memory() / node.size
    node.Free()
    return comm.allreduce(share, op=MPI.MIN)


def factor_entries(unknowns: float) -> float:
    """Entries in the Cholesky factor of a nine-point operator with two unknowns a cell."""
    return unknowns * max(12 * math.log2(max(unknowns, 1)) - 95, 20)


def factor_bytes(unknowns: float) -> float:
    """Memory to make and keep that factor: its entries, and half as much again to work in."""
    return 12 * factor_entries(unknowns)
