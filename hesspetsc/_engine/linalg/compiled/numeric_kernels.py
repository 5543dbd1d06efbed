"""The multifrontal factorisation A = L S L^T into panels.

S is a diagonal of signs, and nothing is pivoted. A panel holds PANEL values for each of its rows,
from its own diagonal block down. The diagonal is stored inverted and the rest negated, so that a
sweep only multiplies and adds.
"""

from __future__ import annotations

import math

from numba import types

from hesspetsc._engine.linalg.compiled import FRONT_BLOCK, LANES, PANEL
from hesspetsc._engine.linalg.compiled.lanes import add_times, loader, offset, store, times
from hesspetsc._engine.linalg.compiled.native import SYMBOL_PREFIX, Doubles, Indices, Longs, Panels

# With more pivots than this, BLAS is the faster at the Schur complement.
_FEW_PIVOTS = 16

_longs, _doubles, _long = types.CPointer(types.int64), types.CPointer(types.float64), types.int64
_syrk = types.ExternalFunction(
    SYMBOL_PREFIX + "dsyrk", types.void(*[_longs] * 4, *[_doubles, _doubles, _longs] * 2)
)
_eliminate = types.ExternalFunction(
    SYMBOL_PREFIX + "eliminate", _long(*[_long] * 3, *[_doubles] * 3, _longs)
)
_four, _eight = loader(4), loader(LANES)
_LOWER, _NOT_TRANSPOSED = map(ord, "LN")


def eliminate(
    size: int, stride: int, pivots: int, front: Doubles, signs: Doubles, work: Doubles, words: Longs
) -> int:
    """Eliminate the first unknowns of a dense lower triangle. Return 1 if a pivot is zero or NaN.

    Columns are `stride` apart. Rows and columns are padded to a multiple of LANES, and what lies
    there or above the diagonal is overwritten.
    """
    for start in range(0, pivots, FRONT_BLOCK):
        stop = start + FRONT_BLOCK if start + FRONT_BLOCK < pivots else pivots
        updated = size if pivots <= _FEW_PIVOTS else stop + -stop % PANEL
        for i in range(start, size, LANES):
            for j in range(start, updated if updated < i + LANES else i + LANES, PANEL):
                at = j * stride + i
                a, b = _eight(front, at), _eight(front, at + stride)
                c, d = _eight(front, at + 2 * stride), _eight(front, at + 3 * stride)
                for p in range(start, j if j < stop else stop):
                    x, w = times(-signs[p], _eight(front, p * stride + i)), p * stride + j
                    a, b = add_times(a, front[w], x), add_times(b, front[w + 1], x)
                    c, d = add_times(c, front[w + 2], x), add_times(d, front[w + 3], x)
                store(front, at, a)
                store(front, at + stride, b)
                store(front, at + 2 * stride, c)
                store(front, at + 3 * stride, d)
                for p in range(j, j + PANEL if j + PANEL < stop else stop):
                    column = offset(front, p * stride)
                    x, root = _eight(column, i), column[p]
                    if i <= p:
                        if not abs(root) > 0:
                            return 1
                        signs[p], root = math.copysign(1.0, root), math.sqrt(abs(root))
                    x = times(signs[p] / root, x)
                    store(column, i, x)
                    for q in range(p + 1, j + PANEL):
                        at = q * stride + i
                        store(front, at, add_times(_eight(front, at), -signs[p] * column[q], x))
        rest, columns = size - updated, offset(work, LANES)
        for sign in range(-1, 2, 2):
            count = 0
            for p in range(start, stop):
                if signs[p] == sign:
                    for i in range(rest):
                        columns[count * rest + i] = front[p * stride + updated + i]
                    count += 1
            if count and rest > 0:
                # BLAS takes its arguments by address, and reads the low end of each word.
                words[0], words[1], words[2] = _LOWER, _NOT_TRANSPOSED, rest
                words[3], words[4], work[0], work[1] = count, stride, -sign, 1.0
                order, corner = offset(words, 2), offset(front, updated * stride + updated)
                _syrk(
                    words,
                    offset(words, 1),
                    order,
                    offset(words, 3),
                    work,
                    columns,
                    order,
                    offset(work, 1),
                    corner,
                    offset(words, 4),
                )
    return 0


def factorise(
    count: int,
    eliminated: int,
    first: Longs,
    parent: Longs,
    row_starts: Longs,
    rows: Indices,
    slot_of: Indices,
    unknown_in: Indices,
    starts: Longs,
    columns: Indices,
    entries: Doubles,
    panels: Panels,
    signs: Doubles,
    front: Doubles,
    stack: Doubles,
    children: Longs,
    place: Longs,
    child_place: Longs,
    work: Doubles,
    words: Longs,
) -> int:
    """Factorise into panels and signs. Return 1 if a pivot is zero or NaN.

    A supernode beyond the `eliminated` ones is only assembled, and stays in `front`.
    """
    top = waiting = written = 0
    for supernode in range(count):
        own = offset(rows, row_starts[supernode])
        m = row_starts[supernode + 1] - row_starts[supernode]
        k = first[supernode + 1] - first[supernode]
        stride = (m + -m % LANES) | LANES  # As `front_stride`.
        for j in range(m):
            place[own[j]] = j
        for j in range(m + -m % LANES):
            for i in range(j * stride + j - j % LANES, j * stride + stride):
                front[i] = 0.0
        for j in range(k):
            unknown = unknown_in[own[j]]
            if unknown < 0:  # It only fills up a panel.
                front[j * stride + j] = 1.0
                continue
            for entry in range(starts[unknown], starts[unknown + 1]):
                if slot_of[columns[entry]] >= own[j]:
                    front[j * stride + place[slot_of[columns[entry]]]] += entries[entry]
        while waiting and parent[children[waiting - 1]] == supernode:
            waiting -= 1
            child = children[waiting]
            begin = row_starts[child] + first[child + 1] - first[child]
            size = row_starts[child + 1] - begin
            for i in range(size):
                child_place[i] = place[rows[begin + i]]
            top -= size * (size + 1) // 2
            update = offset(stack, top)
            for j in range(size):
                column = offset(front, child_place[j] * stride)
                i = j
                while i < size:
                    at = child_place[i]
                    if i + 4 <= size and child_place[i + 3] == at + 3:  # Places ascend.
                        store(column, at, add_times(_four(column, at), 1.0, _four(update, i - j)))
                        i += 4
                    else:
                        column[at] += update[i - j]
                        i += 1
                update = offset(update, size - j)
        if supernode == eliminated:
            break

        if _eliminate(m, stride, k, front, offset(signs, first[supernode]), work, words):
            return 1
        if m > k:
            for j in range(k, m):
                for i in range(m - j):
                    stack[top + i] = front[j * stride + j + i]
                top += m - j
            children[waiting] = supernode
            waiting += 1
        for j in range(0, k, PANEL):
            for i in range(m - j):
                for c in range(PANEL):  # The sweeps never read what lies above the diagonal.
                    panels[written + i * PANEL + c] = -front[(j + c) * stride + j + i]
            for c in range(PANEL):
                panels[written + c * PANEL + c] = 1 / front[(j + c) * stride + j + c]
            written += (m - j) * PANEL
    return 0


KERNELS = (eliminate, factorise)
