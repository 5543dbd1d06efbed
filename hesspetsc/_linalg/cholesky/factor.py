"""The factor of one rank's whole matrix, and its solves."""

from __future__ import annotations

import numpy as np

from hesspetsc._errors import NotConverged
from hesspetsc._linalg.blocks import Block, aligned_zeros
from hesspetsc._linalg.cholesky import LANES
from hesspetsc._linalg.cholesky.native import kernels
from hesspetsc._linalg.cholesky.structure import structure_of

# More vectors at once would push the rows that a panel touches out of the processor's cache.
_PLANES = 2


class Cholesky:
    """Of a symmetric matrix in compressed rows, with both its triangles."""

    def __init__(
        self, starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, block_size: int = 1
    ) -> None:
        starts, columns = np.asarray(starts, np.int64), np.asarray(columns, np.int32)
        self.structure = of = structure_of(starts, columns, block_size)
        self._panels = np.empty(of.entries)
        self._padding = np.flatnonzero(of.unknown_in < 0)
        self._slots = aligned_zeros((_PLANES, len(of.unknown_in), LANES))
        indefinite = kernels().factorise(
            *(of.count, of.first, of.parent, of.row_starts, of.rows, of.slot_of, of.unknown_in),
            *(starts, columns, entries, self._panels),
            *(np.empty(size) for size in (of.tallest**2, of.stack_size)),
            *(np.empty(size, np.int64) for size in (of.count, len(of.unknown_in), of.tallest, 8)),
            np.empty(2),
        )
        if indefinite:
            raise NotConverged("Cholesky met a matrix that is singular or not positive definite.")

    def solve(self, block: Block) -> Block:
        compiled, of = kernels(), self.structure
        block, result = np.ascontiguousarray(block, float), np.empty(block.shape)
        if block.shape[1:] != of.slot_of.shape:
            raise ValueError(f"A block of shape {block.shape} does not fit the factor.")
        panels = len(of.panel_tops), of.panel_tops, of.panel_ends, of.rows, self._panels
        if len(block) == 1:
            slots = block[0].take(of.unknown_in)
            slots[self._padding] = 0.0
            compiled.sweep_one(*panels, 1, slots)
            return slots.take(of.slot_of)[np.newaxis]
        parts = [slice(start, start + LANES) for start in range(0, len(block), LANES)]
        for start in range(0, len(parts), _PLANES):
            batch = list(zip(parts[start : start + _PLANES], self._slots, strict=False))
            for part, plane in batch:
                plane[self._padding] = 0.0
                compiled.to_slots(*block[part].shape, block[part], of.slot_of, plane)
            compiled.sweep_lanes(*panels, len(batch), self._slots)
            for part, plane in batch:
                compiled.from_slots(*result[part].shape, result[part], of.slot_of, plane)
        return result
