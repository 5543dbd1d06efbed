"""The memory that a glacier needs, so that a job is refused before it allocates too much."""

from __future__ import annotations

from typing import Any

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.memory import MOST_RANKS_FOR_PANELS, factor_bytes, node_memory

# Measured bytes: of Python with its libraries; per cell of input data; per cell of a subdomain,
# with its stencils and its rows of K; and per active cell for multigrid.
_PROGRAM_BYTES = 0.45e9
_CASE_BYTES = 160
_PATCH_BYTES = 1850
_MULTIGRID_BYTES = 1450
# Address space that JAX's threads and the libraries reserve, and never use.
IDLE_BYTES = 1.6e9
# Per cell of the whole grid's stencils, which a rank holds if it has a factor to itself.
_STENCIL_BYTES = 1000
# Per squared mode: the dense projected eigenproblem, of up to 3 rows a mode, and its workspace.
_PROJECTION_BYTES = 200
# The package's own factor needs less workspace, and in single precision less for its entries.
_SHARE_IN_PANELS, _SHARE_IN_SINGLE = 5 / 6, 1 / 2
_INDEX_LIMIT = 2**31 - 1
_SMALLER = "Use a smaller grid (--cells; for files, --bounds or --spacing, in m)"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def require_memory_for_case(shape: tuple[int, int], comm: Any = None) -> None:
    """Refuse a grid whose input data, or with `comm` one subdomain's, do not fit in memory."""
    cells = float(shape[0]) * shape[1]
    if _CASE_BYTES * cells / (1 if comm is None else comm.size) > node_memory():
        raise InputError(
            f"{shape[1]:,} by {shape[0]:,} cells would need about "
            f"{_gigabytes(_PATCH_BYTES * cells + factor_bytes(2 * cells))} of memory, and this "
            f"machine has {_gigabytes(node_memory())}. {_SMALLER}."
        )


def bytes_per_rank(
    cells: int,
    active_cells: int,
    ranks: int,
    factors: int,
    vectors: int,
    projection: float,
    single: bool = False,
) -> float:
    """Estimate a rank's memory for a Hessian and a basis of `vectors` vectors.

    `factors` counts the copies of K's factor, and is 0 for multigrid. `single` is their precision.
    `projection` is the rank's share of the projected eigenproblem, in squared modes.
    """
    solvers = factors * factor_bytes(2 * active_cells) or _MULTIGRID_BYTES * active_cells
    if factors > 0 and ranks <= MOST_RANKS_FOR_PANELS * factors:
        solvers *= _SHARE_IN_SINGLE if single else _SHARE_IN_PANELS
    shared = (_CASE_BYTES + _PATCH_BYTES + 8 * vectors) * cells + solvers
    own = _STENCIL_BYTES * (factors == ranks > 1)
    return _PROGRAM_BYTES + own * cells + shared / ranks + _PROJECTION_BYTES * projection


def require_estimate_fits(needed: float, available: float, modes: int, groups: int) -> None:
    """Refuse a job whose memory estimate for a rank exceeds the bytes available."""
    if needed > available:
        fewer = f", fewer than {modes:,} --modes" * (modes > 0)
        fewer += f", fewer than {groups} --groups" * (groups > 1)
        raise InputError(
            f"This job would need about {_gigabytes(needed)} of memory a rank, and there is "
            f"{_gigabytes(available)}. {_SMALLER}{fewer}, or more nodes."
        )


def require_small_indices(cells: int, ranks: int) -> None:
    """Refuse a grid whose unknowns, or a rank's nonzeros (36 a cell), overflow 32-bit indices."""
    if max(2 * cells, 36 * cells / ranks) > _INDEX_LIMIT:
        raise InputError(
            f"{cells:,} cells on {ranks} ranks pass the limit of this PETSc's 32-bit indices. "
            f"{_SMALLER}, more ranks, or a PETSc configured --with-64-bit-indices."
        )
