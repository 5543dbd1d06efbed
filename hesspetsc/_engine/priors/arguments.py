"""Checks of the problem and the vectors that a caller hands over. All are collective."""

from __future__ import annotations

import numbers

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable, kept


def has_layout(vec: PETSc.Vec | SLEPc.BV, comm: MPI.Comm, sizes: tuple[int, int]) -> bool:
    """Return whether a vector, or a basis's columns, has these local and global sizes on `comm`."""
    own = vec.getSizes() if isinstance(vec, PETSc.Vec) else vec.getSizes()[0]
    is_apart = MPI.Comm.Compare(comm, mpi_comm(vec)) > MPI.CONGRUENT
    return not comm.allreduce(int(is_apart or own != sizes))


def require_layout(name: str, vec: PETSc.Vec, root: PETSc.Mat) -> None:
    """Raise InputError unless `vec` is alive and laid out on ranks as the rows of `root`."""
    kept(name, vec, PETSc.Vec).destroy()
    if not has_layout(vec, mpi_comm(root), root.getSizes()[0]):
        raise InputError(
            f"{name} ({vec.getSize()} entries) and the prior's root ({root.getSize()[0]} rows) "
            "must have the same size and layout on ranks, and the same communicator."
        )


def entries(name: str, vec: PETSc.Vec, root: PETSc.Mat) -> np.ndarray:
    """Return a copy of this rank's entries, having checked their layout and finiteness."""
    require_layout(name, vec, root)
    values = vec.array_r.copy()
    if where := first_row(root, ~np.isfinite(values)):
        raise InputError(f"{name} has NaN or infinity, {where}. Give every entry a finite value.")
    return values


def first_row(root: PETSc.Mat, faulty: np.ndarray) -> str:
    """Return "first at entry N" for the first flagged row on any rank, or "" if there is none."""
    size = root.getSize()[0]
    mine = (root.getOwnershipRange()[0] + np.flatnonzero(faulty)).min(initial=size)
    first = mpi_comm(root).allreduce(int(mine), op=MPI.MIN)
    return f"first at entry {first}" if first < size else ""


def control_of(problem: Problem) -> PETSc.Vec:
    """Return the problem's control, having checked the problem's members. Not collective."""
    if isinstance(problem, Destroyable):
        problem.require_alive()
    if lacking := [name for name in ("control", "cell_area") if not hasattr(problem, name)]:
        raise InputError(
            "The problem must have a `control`, a `cell_area`, `value()` and `linearise(kind)`; "
            f"this {type(problem).__name__} has no `{lacking[0]}`."
        )
    area = problem.cell_area
    if not isinstance(area, numbers.Real) or not 0 < area < np.inf:
        raise InputError(f"The problem's cell_area must be positive and finite, not {area!r}.")
    kept("The problem's control", problem.control, PETSc.Vec).destroy()
    return problem.control
