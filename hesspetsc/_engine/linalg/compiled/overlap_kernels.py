"""The inner products of a few vectors with a large basis."""

from __future__ import annotations

from hesspetsc._engine.linalg.compiled import CACHED_ROWS, LANES
from hesspetsc._engine.linalg.compiled.lanes import add_times, loader, offset, prefetch, store
from hesspetsc._engine.linalg.compiled.native import Doubles

_load = loader(LANES)


def overlaps(
    count: int, size: int, basis: Doubles, planes: int, block: Doubles, x: Doubles, sums: Doubles
) -> int:
    """Add to `sums` (plane, basis vector, lane) the products with a block (plane, lane, row).

    The number of basis vectors is a multiple of four. `x` has room for CACHED_ROWS of the block.
    """
    for start in range(0, size, CACHED_ROWS):
        rows = CACHED_ROWS if start + CACHED_ROWS < size else size - start
        for plane in range(planes):
            for row in range(rows):
                for lane in range(LANES):
                    given = block[(plane * LANES + lane) * size + start + row]
                    x[(plane * rows + row) * LANES + lane] = given
        for i in range(0, count, 4):
            for plane in range(planes):
                total = offset(sums, (plane * count + i) * LANES)
                a, b = _load(total, 0), _load(total, LANES)
                c, d = _load(total, 2 * LANES), _load(total, 3 * LANES)
                for row in range(rows):
                    v = offset(basis, i * size + start + row)
                    prefetch(v, (4 + row % 4) * size)  # The next four vectors.
                    z = _load(x, (plane * rows + row) * LANES)
                    a, b = add_times(a, v[0], z), add_times(b, v[size], z)
                    c, d = add_times(c, v[2 * size], z), add_times(d, v[3 * size], z)
                store(total, 0, a)
                store(total, LANES, b)
                store(total, 2 * LANES, c)
                store(total, 3 * LANES, d)
    return 0


KERNELS = (overlaps,)
