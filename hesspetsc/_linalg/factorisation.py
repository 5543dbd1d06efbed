"""The choice of a direct solver, among those that this PETSc has."""

from __future__ import annotations

import math

from hesspetsc._linalg.matrices import is_plain_aij
from hesspetsc._runtime.libraries import PETSc, has_solver, mpi_comm
from hesspetsc._runtime.memory import factor_bytes
from hesspetsc._runtime.options import is_set

ITERATIVE_TOLERANCE = 1e-11
_NESTED_DISSECTION_PAYS = 300_000


def package_options(unknowns: int) -> dict[str, object]:
    """Defaults that the packages read from the options database as they factor."""
    # Percent of spare workspace. On several ranks MUMPS's own 20 can fall short, and it then fails.
    options: dict[str, object] = {"mat_mumps_icntl_14": 60}
    options["mat_cholmod_factor"] = "supernodal"  # Its L D L^T would pass an indefinite matrix.
    if unknowns < _NESTED_DISSECTION_PAYS:  # Minimum fill orders in a sixth of the time.
        options |= {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 300}
    return options


def fastest_factorisation(
    mat: PETSc.Mat, definite: bool, single_solves: int
) -> tuple[str, str | None]:
    """The preconditioner's type and its package."""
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
    return PETSc.Options(options_prefix or None).getString("pc_type", "lu") in ("cholesky", "lu")


def default_groups(ranks: int, memory: float, unknowns: int, options_prefix: str) -> int:
    """The most groups of equal size whose factors fit in a quarter of each rank's `memory`."""
    copies = memory * ranks / 4 // factor_bytes(max(unknowns, 1))
    most = int(min(copies, ranks)) if uses_factor(options_prefix) else 1
    return next((count for count in range(most, 1, -1) if ranks % count == 0), 1)


def solves_blocks(ksp: PETSc.KSP) -> bool:
    pc = ksp.getPC()
    direct = ksp.getType() == "preonly" and pc.getType() in ("cholesky", "lu")
    # SuperLU_DIST returns garbage when a block's width differs from the one before.
    return direct and pc.getFactorSolverType() != "superlu_dist"


def has_negative_pivot(ksp: PETSc.KSP) -> bool:
    """Collective. PETSc's and MUMPS's Cholesky are L D L^T, and pass an indefinite matrix."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky":
        return False
    if pc.getFactorSolverType() == "mumps":
        return bool(pc.getFactorMatrix().getMumpsInfog(12))
    return pc.getFactorSolverType() == "petsc" and bool(pc.getFactorMatrix().getInertia()[0])


def set_solver_defaults(
    ksp: PETSc.KSP, mat: PETSc.Mat, definite: bool, single_solves: int = 0
) -> None:
    """Choose a solver for `mat` that the user's options then override. Collective."""
    prefix = ksp.getOptionsPrefix()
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
    if not is_set(prefix, "ksp_rtol"):
        ksp.setTolerances(rtol=ITERATIVE_TOLERANCE)
