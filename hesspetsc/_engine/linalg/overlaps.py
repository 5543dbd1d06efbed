"""The local inner products of two blocks."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, aligned_zeros
from hesspetsc._engine.linalg.compiled import CACHED_ROWS, LANES
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.linalg.factorisation import has_kernels

# With a narrow block, OpenBLAS spends half its time on copying a large basis. Our kernel does not.
_WIDEST_BLOCK, _FEWEST_ENTRIES = 32, 10**6


def overlaps(block: Block, basis: Block) -> np.ndarray:
    """Return block @ basis.T."""
    is_narrow = len(block) in range(LANES, _WIDEST_BLOCK + 1, LANES)
    is_large = basis.size >= _FEWEST_ENTRIES and basis.flags.c_contiguous
    if not (is_narrow and is_large and has_kernels()):
        return block @ basis.T
    count, size = len(basis) // 4 * 4, basis.shape[1]
    work = aligned_zeros((len(block), CACHED_ROWS))
    sums = np.zeros((len(block) // LANES, count, LANES))
    kernels().overlaps(count, size, basis, len(sums), np.ascontiguousarray(block), work, sums)
    return np.hstack([sums.swapaxes(1, 2).reshape(len(block), count), block @ basis[count:].T])
