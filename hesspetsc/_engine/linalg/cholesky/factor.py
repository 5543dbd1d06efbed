"""The factor L S L^T of one rank's subdomain, and its triangular solves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block, aligned_zeros
from hesspetsc._engine.linalg.cholesky.structure import structure_of
from hesspetsc._engine.linalg.compiled import FRONT_BLOCK, LANES, PANEL, front_stride, sweep_widths
from hesspetsc._engine.linalg.compiled.native import kernels

NOT_DEFINITE = "Cholesky met a matrix that is singular or not positive definite."


def empty_front(size: int) -> np.ndarray:
    """Return a dense front of zeros, column by column, with the padding that the kernels need."""
    return aligned_zeros((front_stride(size),) * 2).T


def workspace(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two work arrays that the kernel `eliminate` needs for a front of this size."""
    return np.empty(LANES + FRONT_BLOCK * size), np.empty(5, np.int64)


class Cholesky:
    """The partial factorisation L S L^T of a symmetric CSR matrix, read from one triangle.

    The blocks of the `border` come last, in that order, and are not eliminated. Their Schur
    complement is the lower triangle of `remainder`. `negative` counts the signs -1 in S.
    """

    def __init__(
        self,
        starts: np.ndarray,
        columns: np.ndarray,
        entries: np.ndarray,
        block_size: int,
        border: np.ndarray,
        stored: str,
        most_bytes: float,
    ) -> None:
        starts, columns = np.asarray(starts, np.int64), np.asarray(columns, np.int32)
        self.structure = of = structure_of(starts, columns, block_size, border)
        if 8 * (of.entries + of.stack_size + 4 * of.tallest**2) > most_bytes:
            raise MemoryError("The factor does not fit in memory.")
        self._panels, self._kernels = np.empty(of.entries, stored), kernels(stored)
        self._slots = aligned_zeros((len(of.unknown_in), 2 * LANES))
        front, signs = empty_front(of.tallest).T.ravel(), np.empty(of.border_start)
        singular = self._kernels.factorise(
            *(of.count, of.eliminated, of.first, of.parent, of.row_starts, of.rows),
            *(of.slot_of, of.unknown_in, starts, columns, entries, self._panels, signs),
            *(front, np.empty(of.stack_size)),
            *(np.empty(size, np.int64) for size in (of.count, len(of.unknown_in), of.tallest)),
            *workspace(of.tallest),
        )
        if singular:
            raise NotConverged(NOT_DEFINITE)
        self.negative = int((signs < 0).sum())
        self._signs = signs
        # One past the end, which an empty slice of NumPy's does not keep.
        self._end: np.ndarray = np.ndarray(0, stored, self._panels, self._panels.nbytes)
        count, stride = len(border) * block_size, front_stride(len(of.unknown_in) - of.border_start)
        self._border = slice(of.border_start, of.border_start + count)
        self.remainder = np.tril(front[: count * stride].reshape(count, stride).T[:count])

    def keep_first(self, unknowns: int) -> None:
        """Restrict solves to the first `unknowns`. The others get a zero right-hand side."""
        of = self.structure
        self._slot_of = of.slot_of[:unknowns]
        self._empty = np.append(np.flatnonzero(of.unknown_in < 0), of.slot_of[unknowns:])

    def solve(self, block: Block, on_border: Callable[[np.ndarray], np.ndarray]) -> Block:
        """Solve for a block. `on_border` solves with the Schur complement: (unknowns, vectors)."""
        slot_of, empty = self._slot_of, self._empty
        block, result = np.ascontiguousarray(block, float), np.empty(block.shape)
        if block.shape[1:] != slot_of.shape:
            raise ValueError(f"A block of shape {block.shape} does not fit the factor.")
        start = 0
        for lanes in sweep_widths(len(block)):
            part, start = slice(start, start + lanes), start + lanes
            to_slots, from_slots = self._kernels_for(lanes, "to_slots", "from_slots")
            plane: np.ndarray = np.ndarray((len(self._slots), lanes), float, self._slots)
            to_slots(*block[part].shape, block[part], slot_of, plane, len(empty), empty)
            self._sweep(plane, on_border)
            from_slots(*result[part].shape, result[part], slot_of, plane)
        return result

    def _kernels_for(self, lanes: int, *names: str) -> list[Callable[..., int]]:
        return [getattr(self._kernels, f"{name}_{lanes}") for name in names]

    def _sweep(self, plane: np.ndarray, on_border: Callable[[np.ndarray], np.ndarray]) -> None:
        """Do the forward solve, the separator's solve and the backward solve, in place."""
        of = self.structure
        forward, backward = self._kernels_for(plane.shape[1], "forward", "backward")
        panels = len(of.panel_tops), of.panel_tops, of.panel_ends, of.rows
        forward(*panels, self._panels, plane)
        if self.negative:
            plane[: of.border_start] *= self._signs[:, np.newaxis]
        plane[self._border] = on_border(plane[self._border])
        backward(*panels, self._end, plane)

    def log_determinant(self) -> float:
        """Return log |det| of the part that is eliminated."""
        sizes = PANEL * (self.structure.panel_ends - self.structure.panel_tops)
        places = np.add.outer(np.cumsum(sizes) - sizes, (PANEL + 1) * np.arange(PANEL))
        return -2 * float(np.log(self._panels[places]).sum())

    def inverse_diagonal(self, on_border: np.ndarray) -> np.ndarray:
        """Return the inverse's diagonal, given the lower triangle of its block on the border."""
        of = self.structure
        slots, front = len(of.unknown_in), np.zeros(of.tallest**2)
        count, size = len(on_border), slots - of.border_start
        front[: size**2].reshape(size, size).T[:count, :count] = on_border
        children, diagonal = np.argsort(of.parent, kind="stable"), np.empty(slots)
        child_starts = np.searchsorted(of.parent[children], np.arange(of.count + 1))
        self._kernels.invert_selected(
            *(of.count, of.eliminated, of.first, child_starts, children, of.row_starts, of.rows),
            *(self._end, self._signs, diagonal, front, np.empty_like(front)),
            *(np.empty(of.stack_size), np.empty(slots, np.int64), np.empty(of.tallest, np.int64)),
            *(np.empty(3), np.empty(7, np.int64)),
        )
        return diagonal[self._slot_of]
