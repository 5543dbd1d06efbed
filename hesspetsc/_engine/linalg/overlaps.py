"""The local inner products of two blocks."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, aligned_zeros
from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.linalg.compiled.native import kernels
from hesspetsc._engine.linalg.factorisation import has_kernels

# With a narrow block, OpenBLAS spends half its time on copying a large basis. Our kernel does not.
_WIDEST_BLOCK, _FEWEST_ENTRIES = 32, 2**22


def overlaps(block: Block, basis: Block) -> np.ndarray:
    """Return block @ basis.T."""
    is_narrow = len(block) % LANES == 0 and len(block) <= _WIDEST_BLOCK < len(basis)
    is_large = basis.size >= _FEWEST_ENTRIES and basis.flags.c_contiguous
    if not (is_narrow and is_large and has_kernels()):
        return block @ basis.T
    count, size = len(basis) // 4 * 4, basis.shape[1]
    planes = aligned_zeros((len(block) // LANES, size, LANES))
    planes[...] = block.reshape(-1, LANES, size).swapaxes(1, 2)
    sums = np.zeros((len(planes), count, LANES))
    kernels().overlaps(count, size, basis, len(planes), planes, sums)
    return np.hstack([sums.swapaxes(1, 2).reshape(-1, count), block @ basis[count:].T])
