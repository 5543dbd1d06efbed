"""The choice of a direct solver: the package's own, or one that this PETSc has."""

from __future__ import annotations

import ctypes
import functools
import importlib
import math
import os
import sys
from types import ModuleType

from hesspetsc._engine.errors import warn
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.cholesky.preconditioner import PanelCholesky
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.linalg.matrices import is_plain_aij
from hesspetsc._engine.runtime.libraries import PETSc, has_solver, mpi_comm
from hesspetsc._engine.runtime.memory import MOST_RANKS_FOR_PANELS, factor_bytes, memory_per_rank
from hesspetsc._engine.runtime.options import given_options, is_set

ITERATIVE_TOLERANCE = 1e-11
_NESTED_DISSECTION_PAYS = 300_000
# A smaller job would not win back the seconds that the kernels take to compile on a first run.
_FEWEST_FOR_OWN_FACTOR = 4000
# In a larger group the separators would outweigh a rank's own rows, so more groups are faster.
_RANKS_IN_A_GROUP = 8
# A rank with fewer rows of a factor would mostly wait for messages.
_FEWEST_ROWS = 5000
# Bytes for each unknown of a square grid, of the dense separator matrices on four or more ranks.
_SEPARATOR_BYTES = 400


def package_options(unknowns: int) -> dict[str, object]:
    """Return the default options that MUMPS and CHOLMOD read as they factorise."""
    # Percent of extra workspace. On several ranks MUMPS's own 20 can fall short, and it then fails.
    options: dict[str, object] = {"mat_mumps_icntl_14": 60}
    options["mat_cholmod_factor"] = "supernodal"  # Simplicial would pass an indefinite matrix.
    if unknowns < _NESTED_DISSECTION_PAYS:  # Minimum fill orders in a sixth of the time.
        options |= {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 300}
    return options


def fastest_factorisation(
    mat: PETSc.Mat, definite: bool, single_solves: int
) -> tuple[str, str | None]:
    """Return the PC type and the solver package of the fastest direct solver in this PETSc.

    `single_solves` is the number of solves expected with one right-hand side.
    """
    unknowns, ranks = mat.getSize()[0], mpi_comm(mat).size
    kind = "cholesky" if definite else "lu"
    if ranks > 1:
        if has_solver("mumps"):
            return kind, "mumps"
        return ("lu", "superlu_dist") if has_solver("superlu_dist") else ("redundant", None)
    # PETSc's own factor is the slowest to make (n^1.5) and quick on one vector (n), above all
    # for a five-point operator, whose supernodes are too small to gain from BLAS.
    many = definite and single_solves > math.sqrt(unknowns)
    five_point = many and mat.getInfo()["nz_used"] <= 5 * unknowns
    if definite and has_solver("cholmod") and not five_point:
        return kind, "cholmod"
    return kind, "mumps" if has_solver("mumps") and not many else "petsc"


def uses_factor(options_prefix: str) -> bool:
    """Return whether the options under this prefix leave the solver a direct one."""
    return PETSc.Options(options_prefix or None).getString("pc_type", "lu") in ("cholesky", "lu")


def default_groups(ranks: int, memory: float, unknowns: int, options_prefix: str) -> int:
    """Return the default number of groups of ranks that each hold a copy of the factor.

    Groups have equal size, and their factors fit in a quarter of each rank's `memory`. PETSc's
    solvers are fastest on the fewest ranks. Ours is as fast on a few, with fewer messages.
    """
    factors = memory * ranks / 4 // factor_bytes(max(unknowns, 1))
    most = int(min(factors, ranks)) if uses_factor(options_prefix) else 1
    counts = [count for count in range(1, max(most, 1) + 1) if ranks % count == 0]
    if _size_and_options_allow_own_factor(unknowns, options_prefix):
        largest = min(_RANKS_IN_A_GROUP, max(unknowns // _FEWEST_ROWS, 1))
        return next((each for each in counts if ranks <= largest * each), counts[-1])
    return counts[-1]


def has_negative_pivot(ksp: PETSc.KSP) -> bool:
    """Return whether a Cholesky factorisation met a negative pivot. Collective.

    PETSc's and MUMPS's are L D L^T, and so do not fail on an indefinite matrix.
    """
    pc = ksp.getPC()
    if pc.getType() != "cholesky":
        return False
    if pc.getFactorSolverType() == "mumps":
        return bool(pc.getFactorMatrix().getMumpsInfog(12))
    return pc.getFactorSolverType() == "petsc" and bool(pc.getFactorMatrix().getInertia()[0])


def _size_and_options_allow_own_factor(unknowns: int, prefix: str) -> bool:
    return unknowns >= _FEWEST_FOR_OWN_FACTOR and not given_options(prefix, "pc_", "mat_")


def can_use_own_factor(unknowns: int, ranks: int, memory: float, options_prefix: str) -> bool:
    """Return whether the package's own Cholesky can serve a positive definite AIJ matrix.

    Only that one has single precision. `memory` is in bytes a rank. Not collective.
    """
    separators_fit = ranks <= 2 or _SEPARATOR_BYTES * unknowns <= memory / 4
    return (
        _size_and_options_allow_own_factor(unknowns, options_prefix)
        and ranks <= MOST_RANKS_FOR_PANELS
        and separators_fit
        and has_kernels()
    )


def _all_can_use_own_factor(mat: PETSc.Mat, prefix: str) -> bool:
    """Return whether every rank can use the package's own Cholesky for `mat`. Collective."""
    comm, unknowns = mpi_comm(mat), mat.getSize()[0]
    if not _size_and_options_allow_own_factor(unknowns, prefix):
        return False
    memory = memory_per_rank(comm) if comm.size > 2 else math.inf
    can = mat.getLocalSize()[0] < 2**30 and can_use_own_factor(unknowns, comm.size, memory, prefix)
    return not comm.allreduce(int(not can))


def _import_pymetis() -> ModuleType:
    """Import PyMetis, bound to its own METIS.

    In a program that is linked to PETSc it would call PETSc's, whose integers differ, and crash.
    """
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "METIS_NodeND"):
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return importlib.import_module("pymetis")
    finally:
        sys.setdlopenflags(flags)


@functools.cache
def has_kernels() -> bool:
    """Return whether the Numba kernels and PyMetis load, and warn once if they do not."""
    try:
        kernels(), _import_pymetis()
    except ImportError as error:
        warn(
            f"PETSc's solvers stand in for the faster ones, which need numba and pymetis: {error}."
        )
        return False
    return True


def own_factor(ksp: PETSc.KSP) -> PanelCholesky | None:
    """Return the package's own Cholesky if that is the KSP's preconditioner, or else None."""
    context = ksp.getPC().getPythonContext() if ksp.getPC().getType() == "python" else None
    return context if isinstance(context, PanelCholesky) else None


def set_solver_defaults(
    ksp: PETSc.KSP, mat: PETSc.Mat, definite: bool, single_solves: int = 0
) -> None:
    """Choose a KSP and PC for `mat`, which the user's options then override. Collective."""
    prefix = ksp.getOptionsPrefix() or ""
    if not is_set(prefix, "ksp_rtol"):
        ksp.setTolerances(rtol=ITERATIVE_TOLERANCE)
    is_ours = definite and is_plain_aij(mat) and not given_options(prefix, "pc_type", "mat_")
    low_memory_pc = low_memory.kind_for(mat) if is_ours else None
    use_own_factor = definite and is_plain_aij(mat) and _all_can_use_own_factor(mat, prefix)
    if use_own_factor and low_memory_pc != low_memory.MULTIGRID:
        ksp.setType("cg" if low_memory_pc else "preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(PanelCholesky(single=bool(low_memory_pc)))
        return
    if low_memory_pc == low_memory.SINGLE:
        warn("One matrix can have no factor in single precision, and gets multigrid instead.")
    if low_memory_pc:
        ksp.setType("cg")
        ksp.getPC().setType(low_memory.MULTIGRID)
        return
    kind, package = "none", None
    if is_plain_aij(mat):
        kind, package = fastest_factorisation(mat, definite, single_solves)
    chosen = PETSc.Options(prefix).getString("pc_type", kind)
    pc = ksp.getPC()
    pc.setType(chosen)
    if chosen == kind and package is not None:
        pc.setFactorSolverType(package)
    if PETSc.Options(prefix).getString("pc_factor_mat_solver_type", package or "") == "petsc":
        pc.setFactorOrdering("nd")
    if chosen in ("cholesky", "lu"):
        pc.setFactorPivot(zeropivot=1e-300)  # PETSc's own limit is absolute; units must not matter.
    # One application of anything but a factor would be a wrong answer, given quietly.
    if chosen in ("cholesky", "lu", "redundant"):
        ksp.setType("preonly")
    else:
        ksp.setType("cg" if definite else "gmres")


def make_own_factor(mat: PETSc.Mat, options_prefix: str) -> None:
    """Factorise a matrix for the `LatestFactor` that watches it, if our Cholesky is its solver."""
    ksp = PETSc.KSP().create(mat.getComm())
    try:
        ksp.setOptionsPrefix(options_prefix)
        ksp.setOperators(mat)
        set_solver_defaults(ksp, mat, definite=True)
        if (factor := own_factor(ksp)) is not None:
            factor.setUp(ksp.getPC())
    finally:
        ksp.destroy()
