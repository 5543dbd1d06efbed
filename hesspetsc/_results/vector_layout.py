"""Where a rank's entries of a distributed vector stand in a result's array."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hesspetsc._runtime.libraries import MPI

_SLAB_BYTES = 2**24


class VectorLayout:
    """Collective. `axes` has the dimensions' lengths, and `places` this rank's flat indices."""

    def __init__(self, comm: MPI.Comm, axes: dict[str, int], places: np.ndarray) -> None:
        self._comm, self._places = comm, places
        self.dimensions, self.shape = tuple(axes), tuple(axes.values())
        self._size = int(np.prod(self.shape))
        self._step = max(_SLAB_BYTES // (8 * self._size), 1)

    def collect(self, vectors: np.ndarray, order: np.ndarray, signs: np.ndarray) -> Iterator[Any]:
        """Collective. Slabs of whole vectors on rank 0, so that no rank holds them all."""
        places = self._comm.gather(self._places)
        sources = np.argsort(np.concatenate(places or [[]]))
        for start in range(0, len(order), self._step):
            chosen = order[start : start + self._step]
            block = vectors[chosen] * signs[chosen, np.newaxis]
            parts = self._comm.gather(block) if self._comm.size > 1 else [block]
            yield None if parts is None else np.hstack(parts).take(sources, axis=1)

    def read(self, dataset: Any) -> Iterator[np.ndarray]:
        """Slabs of this rank's entries of stored vectors. Only the box round them is read."""
        indices = np.unravel_index(self._places, self.shape)
        box = [slice(each.min(), each.max() + 1) if len(each) else slice(0, 1) for each in indices]
        inside = [each - side.start for each, side in zip(indices, box, strict=True)]
        for start in range(0, len(dataset), self._step):
            yield dataset[(slice(start, start + self._step), *box)][(slice(None), *inside)]
