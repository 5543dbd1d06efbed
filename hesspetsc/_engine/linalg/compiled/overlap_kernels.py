"""The inner products of a few vectors with a large basis."""

from __future__ import annotations

from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.linalg.compiled.lanes import add_times, loader, offset, store
from hesspetsc._engine.linalg.compiled.native import Doubles

_ROWS_IN_CACHE = 2048
_load = loader(LANES)


def overlaps(count: int, size: int, basis: Doubles, planes: int, x: Doubles, sums: Doubles) -> int:
    """Add to `sums` (plane, basis vector, lane) the products with x (plane, row, lane).

    The number of basis vectors is a multiple of four.
    """
    for start in range(0, size, _ROWS_IN_CACHE):
        stop = start + _ROWS_IN_CACHE if start + _ROWS_IN_CACHE < size else size
        for i in range(0, count, 4):
            for plane in range(planes):
                total = offset(sums, (plane * count + i) * LANES)
                a, b = _load(total, 0), _load(total, LANES)
                c, d = _load(total, 2 * LANES), _load(total, 3 * LANES)
                for row in range(start, stop):
                    v, z = offset(basis, i * size + row), _load(x, (plane * size + row) * LANES)
                    a, b = add_times(a, v[0], z), add_times(b, v[size], z)
                    c, d = add_times(c, v[2 * size], z), add_times(d, v[3 * size], z)
                store(total, 0, a)
                store(total, LANES, b)
                store(total, 2 * LANES, c)
                store(total, 3 * LANES, d)
    return 0


KERNELS = (overlaps,)
