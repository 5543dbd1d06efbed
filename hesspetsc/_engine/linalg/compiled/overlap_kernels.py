"""Gram-Schmidt for a few vectors against a large basis.

Both kernels take six basis vectors at a time, which fill the registers of AVX2. The last six may
repeat some of the six before.
"""

from __future__ import annotations

from hesspetsc._engine.linalg.compiled import CACHED_ROWS, LANES
from hesspetsc._engine.linalg.compiled.lanes import add_times, loader, offset, prefetch, store
from hesspetsc._engine.linalg.compiled.native import Doubles

_load = loader(LANES)


def overlaps(
    count: int, size: int, basis: Doubles, planes: int, block: Doubles, x: Doubles, sums: Doubles
) -> int:
    """Add to `sums` (six, plane, one of six, lane) the products with a block (plane, lane, row).

    `x` has room for CACHED_ROWS of the block.
    """
    for start in range(0, size, CACHED_ROWS):
        rows = CACHED_ROWS if start + CACHED_ROWS < size else size - start
        for plane in range(planes):
            for row in range(rows):
                for lane in range(LANES):
                    given = block[(plane * LANES + lane) * size + start + row]
                    x[(plane * rows + row) * LANES + lane] = given
        for i in range(0, count, 6):
            six = offset(basis, (i if i + 6 < count else count - 6) * size + start)
            for plane in range(planes):
                total = offset(sums, (i * planes + 6 * plane) * LANES)
                a, b, c = _load(total, 0), _load(total, LANES), _load(total, 2 * LANES)
                d, e, f = _load(total, 3 * LANES), _load(total, 4 * LANES), _load(total, 5 * LANES)
                for row in range(rows):
                    v = offset(six, row)
                    prefetch(v, (6 + row % 8) * size)  # The next six vectors.
                    z = _load(x, (plane * rows + row) * LANES)
                    a, b = add_times(a, v[0], z), add_times(b, v[size], z)
                    c, d = add_times(c, v[2 * size], z), add_times(d, v[3 * size], z)
                    e, f = add_times(e, v[4 * size], z), add_times(f, v[5 * size], z)
                store(total, 0, a)
                store(total, LANES, b)
                store(total, 2 * LANES, c)
                store(total, 3 * LANES, d)
                store(total, 4 * LANES, e)
                store(total, 5 * LANES, f)
    return 0


def add_multiples(
    count: int, size: int, basis: Doubles, width: int, block: Doubles, factors: Doubles
) -> int:
    """Add the basis, times `factors` (six, block vector, one of six), to a block.

    The rows after the last multiple of LANES are left out.
    """
    end = size - size % LANES
    for start in range(0, end, CACHED_ROWS):
        for i in range(0, count, 6):
            for row in range(
                start, start + CACHED_ROWS if start + CACHED_ROWS < end else end, LANES
            ):
                v = offset(basis, (i if i + 6 < count else count - 6) * size + row)
                a, b, c = _load(v, 0), _load(v, size), _load(v, 2 * size)
                d, e, f = _load(v, 3 * size), _load(v, 4 * size), _load(v, 5 * size)
                for following in range(6, 12):
                    prefetch(v, following * size)
                for j in range(width):
                    by = offset(factors, i * width + 6 * j)
                    z = _load(block, j * size + row)
                    z = add_times(add_times(add_times(z, by[0], a), by[1], b), by[2], c)
                    z = add_times(add_times(add_times(z, by[3], d), by[4], e), by[5], f)
                    store(block, j * size + row, z)
    return 0


KERNELS = (overlaps, add_multiples)
