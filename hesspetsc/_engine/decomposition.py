"""The division of a structured grid among ranks, as a DMDA makes it. It needs no PETSc."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The `widths` of the ranks' parts along each axis, such as (y, x). Ranks go along x first.

    Without a `comm` there is one part. With one, the methods that take arrays are collective.
    """

    widths: tuple[np.ndarray, ...]
    comm: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The whole grid's number of cells along each axis."""
        return tuple(int(each.sum()) for each in self.widths)

    def part(self, rank: int) -> Any:
        """Return the cells that a rank owns, as a slice for each axis."""
        places = np.unravel_index(rank, [len(each) for each in self.widths])
        return tuple(
            slice(int(each[:place].sum()), int(each[: place + 1].sum()))
            for each, place in zip(self.widths, places, strict=True)
        )

    @functools.cached_property
    def owned(self) -> Any:
        """The cells that this rank owns."""
        return self.part(0 if self.comm is None else self.comm.rank)

    def assembled(self, own: np.ndarray, everywhere: bool = False) -> Any:
        """Gather the ranks' arrays (..., y, x) on rank 0 (the others get None), or on all."""
        if self.comm is None or self.comm.size == 1:
            return np.array(own)
        if (parts := (self.comm.allgather if everywhere else self.comm.gather)(own)) is None:
            return None
        whole = np.empty((*own.shape[: -len(self.widths)], *self.shape), own.dtype)
        for rank, values in enumerate(parts):
            whole[(..., *self.part(rank))] = values
        return whole

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value."""
        return [value] if self.comm is None else self.comm.allgather(value)

    def first_marked(self, own: np.ndarray) -> tuple[int, ...]:
        """Return the whole grid's index of the first true cell of the ranks' own. There is one."""
        mine = np.argwhere(own)[:1] + [span.start for span in self.owned]
        return tuple(min(cell for cells in self.gather(mine.tolist()) for cell in cells))
