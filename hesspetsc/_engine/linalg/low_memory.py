"""Preconditioners for CG, where a factor does not fit in memory."""

from __future__ import annotations

from contextvars import ContextVar

from hesspetsc._engine.errors import warn
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.memory import factor_bytes, memory_per_rank

SINGLE, MULTIGRID = "single", "gamg"
_DESCRIPTIONS = {
    SINGLE: "a factor in single precision, whose solves are a few times slower",
    MULTIGRID: "multigrid, whose solves are tens of times slower",
}
_TUNING: dict[str, dict[str, object]] = {
    # Gentler coarsening halves the iterations where coefficients vary by orders of magnitude.
    "gamg": {"pc_gamg_aggressive_coarsening": 0},
    "hypre": {
        "pc_hypre_boomeramg_strong_threshold": 0.5,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
}
_ENTRIES_A_ROW = 18
_ALWAYS_FITS = 100_000
# A job sets this for itself, since it knows what else needs the memory.
_chosen: ContextVar[str | None] = ContextVar("low_memory_preconditioner", default=None)


def choose(kind: str, needed: float, available: float) -> None:
    """Use the preconditioner `kind` for the rest of a job, and warn. Sizes are in bytes a rank."""
    _chosen.set(kind)
    _announce(kind, needed, available)


def _announce(kind: str, needed: float, available: float) -> None:
    warn(
        f"With a Cholesky factor this would need about {needed / 1e9:,.1f} GB a rank, and there is "
        f"{available / 1e9:,.1f} GB. So it uses CG with {_DESCRIPTIONS[kind]}. More nodes would "
        "avoid that."
    )


def kind_for(mat: PETSc.Mat) -> str | None:
    """Return the low-memory preconditioner for `mat`, or None if a factor fits. Collective.

    Outside a job, the factor's size is estimated only for large matrices with a near null space.
    """
    if _chosen.get() or mat.getSize()[0] < _ALWAYS_FITS or not mat.getNearNullSpace().handle:
        return _chosen.get()
    comm = mpi_comm(mat)
    entries = comm.allreduce(mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    needed, available = factor_bytes(entries / _ENTRIES_A_ROW) / comm.size, memory_per_rank(comm)
    if needed <= available:
        return None
    _announce(MULTIGRID, needed, available)
    return MULTIGRID


def tuning(ksp: PETSc.KSP) -> dict[str, object]:
    """Return the default options of the KSP's preconditioner, if that is a multigrid."""
    return _TUNING.get(ksp.getPC().getType(), {})
