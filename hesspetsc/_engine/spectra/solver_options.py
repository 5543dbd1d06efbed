"""Which of SLEPc's options a solver takes. Each one works, or is refused by name."""

from __future__ import annotations

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._engine.runtime.libraries import SLEPc
from hesspetsc._engine.runtime.options import given_options

_BLOCK_TAKES = (
    *("eps_block_size", "eps_ncv", "eps_nev", "eps_max_it", "eps_tol", "eps_monitor", "eps_view"),
    *("eps_largest_magnitude", "eps_hermitian", "eps_gen_hermitian", "eps_conv_rel"),
)
_SOLVES_WITH_B = ("st_ksp_", "st_pc_", "st_mat_", "st_mg_", "st_sub_")
# A resumed command may change its solver and keep these, which cannot change an answer.
_KRYLOV_SCHUR_TUNING = ("eps_mpd", "eps_krylovschur_restart", "eps_krylovschur_locking")
# With these options, SLEPc would decide the number of pairs.
_COUNTING = ("eps_interval", "eps_all", "eps_threshold")


def solver_options(prefix: str) -> list[str]:
    """Return the names of the EPS, ST and RG options that are set, without the prefix."""
    return given_options(prefix, "eps_", "st_", "rg_")


def require_block_options(prefix: str) -> None:
    """Refuse the options that the block solver does not take, and warn of harmless ones."""
    for name in solver_options(prefix):
        if name in _KRYLOV_SCHUR_TUNING:
            warn(f"-{prefix}{name} tunes Krylov-Schur, and has no effect on the block solver.")
        elif name not in _BLOCK_TAKES and not name.startswith(_SOLVES_WITH_B):
            raise InputError(
                f"The block solver does not take -{prefix}{name}. Drop it, or use krylov-schur."
            )


def require_own_count(eps: SLEPc.EPS) -> None:
    """Refuse the settings with which SLEPc would choose the number of pairs."""
    prefix = eps.getOptionsPrefix() or ""
    names = given_options(prefix, *_COUNTING)
    if names or eps.getWhichEigenpairs() == SLEPc.EPS.Which.ALL:
        raise InputError(
            f"-{prefix}{(names or _COUNTING)[0]} is not supported, since a set number of pairs is "
            f"wanted. Use `min_eigenvalue`, or -{prefix}eps_target."
        )


def is_plain(eps: SLEPc.EPS) -> bool:
    """Return whether the EPS is Lanczos on the matrix itself, with leading pairs locked."""
    st, kinds = eps.getST(), SLEPc.EPS.ProblemType
    return (
        eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR
        and eps.getKrylovSchurLocking()
        and wants_leading(eps)
        and st.getType() in (None, "shift")
        and st.getShift() == 0
        and eps.getProblemType() in (kinds.HEP, kinds.GHEP)
        and eps.getConvergenceTest() == SLEPc.EPS.Conv.REL
        and eps.getExtraction() == SLEPc.EPS.Extraction.RITZ
        and not eps.getTwoSided()
    )


def wants_leading(eps: SLEPc.EPS) -> bool:
    """Return whether the EPS seeks the eigenvalues of largest magnitude, in no special region."""
    by_size = eps.getWhichEigenpairs() == SLEPc.EPS.Which.LARGEST_MAGNITUDE
    return by_size and (eps.getRG().getType() is None or eps.getRG().isTrivial())
