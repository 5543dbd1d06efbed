"""Whether a job fits in memory, and how many factors do."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.factorisation import can_use_own_factor, default_groups, uses_factor
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._engine.runtime.options import given_options
from hesspetsc._engine.spectra.leading import basis_vectors
from hesspetsc._engine.spectra.projected import is_shared
from hesspetsc._glacier import capacity
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.controls import controls_named


def require_memory(comm: MPI.Comm, case: Case) -> None:
    """Refuse a job with one factorisation and no eigensolver if it would not fit. Collective."""
    groups_that_fit(comm, case, "stiffness", 1)


def groups_that_fit(
    comm: MPI.Comm,
    case: Case,
    control: str,
    asked: int | None,
    modes: int = 0,
    solver: str = "",
    ranks: int = 0,
) -> int:
    """How many groups of ranks each hold a factor: those `asked`, or a default. Collective.

    The problem runs on `ranks` ranks, or on all. Where no factor fits in memory this chooses a
    low-memory solver, and refuses a job that would not fit even so.
    """
    if asked is not None and asked > comm.size:
        raise InputError(
            f"--groups is {asked}, and can be at most the number of ranks, {comm.size}."
        )
    ranks, memory = ranks or comm.size, memory_per_rank(comm, capacity.IDLE_BYTES)
    cells, fields = subdomain_of(case).cells, len(controls_named(control))
    ice_cells = subdomain_of(case).count(case.thickness > 0)
    columns = basis_vectors(modes, solver, fields * cells // ranks) if modes else 0
    # ScaLAPACK shares the projected problem out, with about twice the workspace.
    is_spread = solver == "block" and is_shared(ranks, 3 * modes // 2)
    projection = modes**2 * (2 / ranks if is_spread else 1)

    def bytes_with_factors(count: int, single: bool = False) -> float:
        basis = fields * columns, projection
        return capacity.bytes_per_rank(cells, ice_cells, ranks, count, *basis, single)

    def bytes_needed(groups: int) -> float:
        return bytes_with_factors(groups if uses_factor("hessian_") else int(uses_factor("")))

    def choose() -> int:
        if np.dtype(PETSc.IntType).itemsize < 8:
            capacity.require_small_indices(cells, ranks)
        # Even one vector at a time is faster in a small group than over all ranks.
        groups = min(asked or default_groups(ranks, memory, 2 * ice_cells, "hessian_"), ranks)
        if asked is None and bytes_needed(groups) > memory:
            groups = 1
        user_chose = any(given_options(prefix, "pc_type", "mat_") for prefix in ("", "hessian_"))
        if (
            groups == 1
            and not user_chose
            and bytes_with_factors(0) <= memory < bytes_with_factors(1)
        ):
            single = bytes_with_factors(1, single=True) <= memory and all(
                can_use_own_factor(2 * cells, ranks, memory, prefix) for prefix in ("", "hessian_")
            )
            kind = low_memory.SINGLE if single else low_memory.MULTIGRID
            low_memory.choose(kind, bytes_with_factors(1), memory)
            return 1
        capacity.require_estimate_fits(bytes_needed(groups), memory, modes, groups)
        return groups

    return on_every_rank(comm, choose)  # The halves of `compare` may differ in size.
