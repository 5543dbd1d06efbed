"""Gram-Schmidt for a few vectors against a large basis.

Both kernels take six basis vectors at a time, which fill the registers. The last six may
repeat some of the six before.
"""

from __future__ import annotations

from collections.abc import Callable

from hesspetsc._engine.linalg.compiled import CACHED_ROWS, LANES
from hesspetsc._engine.linalg.compiled.lanes import (
    REGISTER_LANES,
    add_times,
    loader,
    offset,
    prefetch,
    store,
)
from hesspetsc._engine.linalg.compiled.native import Doubles

_load = loader(REGISTER_LANES)


def _overlaps(lanes: int) -> Callable[..., int]:
    """Return the kernel for blocks whose number of vectors is a multiple of this."""
    width = min(lanes, REGISTER_LANES)
    load = loader(width)

    def overlaps(
        count: int,
        size: int,
        basis: Doubles,
        vectors: int,
        block: Doubles,
        x: Doubles,
        sums: Doubles,
    ) -> int:
        """Add to `sums` (six, one of six, vector) the products with a block.

        `x` has room for CACHED_ROWS of the block.
        """
        for start in range(0, size, CACHED_ROWS):
            rows = CACHED_ROWS if start + CACHED_ROWS < size else size - start
            for first in range(0, vectors, width):
                for row in range(rows):
                    for lane in range(width):
                        given = block[(first + lane) * size + start + row]
                        x[first * rows + row * width + lane] = given
            for i in range(0, count, 6):
                six = offset(basis, (i if i + 6 < count else count - 6) * size + start)
                for first in range(0, vectors, width):
                    total = offset(sums, i * vectors + first)
                    a, b, c = load(total, 0), load(total, vectors), load(total, 2 * vectors)
                    d, e = load(total, 3 * vectors), load(total, 4 * vectors)
                    f = load(total, 5 * vectors)
                    for row in range(rows):
                        v = offset(six, row)
                        prefetch(v, (6 + row % 8) * size)  # The next six vectors.
                        z = load(x, first * rows + row * width)
                        a, b = add_times(a, v[0], z), add_times(b, v[size], z)
                        c, d = add_times(c, v[2 * size], z), add_times(d, v[3 * size], z)
                        e, f = add_times(e, v[4 * size], z), add_times(f, v[5 * size], z)
                    store(total, 0, a)
                    store(total, vectors, b)
                    store(total, 2 * vectors, c)
                    store(total, 3 * vectors, d)
                    store(total, 4 * vectors, e)
                    store(total, 5 * vectors, f)
        return 0

    overlaps.__name__ = overlaps.__qualname__ = f"overlaps_{lanes}"
    return overlaps


def add_multiples(
    count: int, size: int, basis: Doubles, width: int, block: Doubles, factors: Doubles
) -> int:
    """Add the basis, times `factors` (six, block vector, one of six), to a block.

    Returns the number of rows that were done, which is a multiple of the registers' width.
    """
    end = size - size % REGISTER_LANES
    for start in range(0, end, CACHED_ROWS):
        for i in range(0, count, 6):
            for row in range(
                start, start + CACHED_ROWS if start + CACHED_ROWS < end else end, REGISTER_LANES
            ):
                v = offset(basis, (i if i + 6 < count else count - 6) * size + row)
                a, b, c = _load(v, 0), _load(v, size), _load(v, 2 * size)
                d, e, f = _load(v, 3 * size), _load(v, 4 * size), _load(v, 5 * size)
                for following in range(6, 12):
                    for line in range(0, REGISTER_LANES, LANES):
                        prefetch(v, following * size + line)
                for j in range(width):
                    by = offset(factors, i * width + 6 * j)
                    z = _load(block, j * size + row)
                    z = add_times(add_times(add_times(z, by[0], a), by[1], b), by[2], c)
                    z = add_times(add_times(add_times(z, by[3], d), by[4], e), by[5], f)
                    store(block, j * size + row, z)
    return end


KERNELS = (_overlaps(LANES), _overlaps(2 * LANES), add_multiples)
