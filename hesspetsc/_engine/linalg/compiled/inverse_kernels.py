"""Selected inversion of A = L S L^T by Takahashi's recurrences, down the tree of supernodes.

A supernode's front of Z = A^-1 follows from its columns of L, and from Z22, the part that it shares
with its parent's front. With Y = -Z22 L21, Z21 = Y L11^-1 and Z11 = L11^-T (S - L21^T Y) L11^-1.
"""

from __future__ import annotations

from numba import types

from hesspetsc._engine.linalg.compiled import PANEL
from hesspetsc._engine.linalg.compiled.lanes import offset
from hesspetsc._engine.linalg.compiled.native import SYMBOL_PREFIX, Doubles, Indices, Longs, Panels

# BLAS takes every argument by address, and reads the low end of each word.
_word, _numbers = types.CPointer(types.int64), types.CPointer(types.float64)
_matrix = [_numbers, _word]
_product = [_numbers, *_matrix, *_matrix, _numbers, *_matrix]
_symm = types.ExternalFunction(SYMBOL_PREFIX + "dsymm", types.void(*[_word] * 4, *_product))
_gemm = types.ExternalFunction(SYMBOL_PREFIX + "dgemm", types.void(*[_word] * 5, *_product))
_trsm = types.ExternalFunction(
    SYMBOL_PREFIX + "dtrsm", types.void(*[_word] * 6, _numbers, *_matrix, *_matrix)
)
_L, _R, _N, _T = map(ord, "LRNT")


def invert_selected(
    count: int,
    eliminated: int,
    first: Longs,
    child_starts: Longs,
    children: Longs,
    row_starts: Longs,
    rows: Indices,
    panels: Panels,
    signs: Doubles,
    diagonal: Doubles,
    front: Doubles,
    factor: Doubles,
    stack: Doubles,
    place: Longs,
    child_place: Longs,
    numbers: Doubles,
    words: Longs,
) -> int:
    """Write the inverse's diagonal, by slot. `panels` is the end of the panels.

    A supernode beyond the `eliminated` ones has its inverse in `front` already. Fronts are lower
    triangles by columns, with no padding.
    """
    words[0], words[1], words[2], words[3] = _L, _R, _N, _T
    left, right, plain, transposed = words, offset(words, 1), offset(words, 2), offset(words, 3)
    height, width, rest = offset(words, 4), offset(words, 5), offset(words, 6)
    numbers[0], numbers[1], numbers[2] = -1.0, 0.0, 1.0
    minus, zero, one, lower, top = numbers, offset(numbers, 1), offset(numbers, 2), left, 0
    for supernode in range(count - 1, -1, -1):
        own = offset(rows, row_starts[supernode])
        m = row_starts[supernode + 1] - row_starts[supernode]
        k = first[supernode + 1] - first[supernode]
        if supernode < eliminated:
            for j in range(k - PANEL, -1, -PANEL):
                panels = offset(panels, -(m - j) * PANEL)
                for c in range(PANEL):
                    for i in range(c + 1, m - j):
                        factor[(j + c) * m + j + i] = -panels[i * PANEL + c]
                    factor[(j + c) * m + j + c] = 1 / panels[c * PANEL + c]
            for j in range(m - 1, k - 1, -1):
                top -= m - j
                for i in range(m - j):
                    front[j * m + j + i] = stack[top + i]
            for j in range(k):
                for i in range(k):
                    front[j * m + i] = 0.0
                front[j * m + j] = signs[first[supernode] + j]
            height[0], width[0], rest[0] = m, k, m - k
            if m > k:
                z22, l21, y = offset(front, k * m + k), offset(factor, k), offset(front, k)
                _symm(left, lower, rest, width, minus, z22, height, l21, height, zero, y, height)
                _gemm(
                    transposed, plain, width, width, rest, minus, l21, height, y, height, one,
                    front, height,
                )  # fmt: skip
            _trsm(right, lower, plain, plain, height, width, one, factor, height, front, height)
            _trsm(left, lower, transposed, plain, width, width, one, factor, height, front, height)
        for j in range(m):
            place[own[j]] = j
        for j in range(k):
            diagonal[own[j]] = front[j * m + j]
        for index in range(child_starts[supernode], child_starts[supernode + 1]):
            child = children[index]
            begin = row_starts[child] + first[child + 1] - first[child]
            size = row_starts[child + 1] - begin
            for i in range(size):
                child_place[i] = place[rows[begin + i]]
            for j in range(size):
                column = offset(front, child_place[j] * m)
                for i in range(j, size):
                    stack[top + i - j] = column[child_place[i]]
                top += size - j
    return 0


KERNELS = (invert_selected,)
