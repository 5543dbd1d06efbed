"""An order of rows, and random vectors, that do not depend on the number of ranks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, python_context
from hesspetsc._engine.runtime.libraries import PETSc, grid_of

_ORDER = "hesspetsc_row_order"


@dataclass(frozen=True, eq=False)
class RowOrder:
    """The index in a stored vector of each local row.

    Where no order holds on all numbers of ranks, `numbering` identifies this one. Vectors of
    different numberings cannot be compared.
    """

    rows: np.ndarray
    numbering: str = ""

    def attach(self, owner: Any) -> Any:
        """Give this order to a Mat, a BV, or a Vec and its future copies, and return that."""
        carrier = PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)
        carrier.setAttr(_ORDER, self)
        owner.compose(_ORDER, carrier)
        return owner


def attached_order(owner: PETSc.Object) -> RowOrder | None:
    """Return an object's order, if it has one. A shell has that of its vectors. Collective."""
    carrier = owner.query(_ORDER)
    if carrier is None and isinstance(owner, PETSc.Mat) and python_context(owner) is not None:
        vec = owner.createVecRight()
        carrier = vec.query(_ORDER)
        vec.destroy()
    return None if carrier is None else carrier.getAttr(_ORDER)


def natural_rows(mat: PETSc.Mat | PETSc.Vec) -> np.ndarray:
    """Return a global index for each local row that is the same on any ranks. Collective.

    PETSc's ordering of a mesh or a DMDA depends on the ranks, so a natural one is used instead.
    """
    rows = np.arange(*mat.getOwnershipRange())
    dm = grid_of(mat)
    if dm is None:
        return order.rows if (order := attached_order(mat)) else rows
    shape = (*reversed(dm.getSizes()), dm.getDof())
    if np.prod(shape) != np.ravel(mat.getSize())[0]:
        return rows
    owned = [np.arange(*span) for span in reversed(dm.getRanges())]
    return np.ravel_multi_index(np.ix_(*owned, np.arange(dm.getDof())), shape).ravel()


def _scramble(counter: np.ndarray) -> np.ndarray:
    """Return the SplitMix64 hash. NumPy's generators cannot jump to scattered indices."""
    state = counter * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def gaussian_noise(rows: np.ndarray, streams: Iterable[int], seed: int = 0) -> Block:
    """Return a standard normal value for each stream and row, fixed by those and the seed."""
    start = _scramble(np.array([seed + 1], dtype=np.uint64))
    keys = _scramble(start + np.array(list(streams), dtype=np.uint64))[:, np.newaxis]
    bits = _scramble(keys + rows.astype(np.uint64))
    radius = ((bits >> np.uint64(32)) + 0.5) / 2.0**32
    turn = (bits & np.uint64(2**32 - 1)) / 2.0**32
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * turn)
