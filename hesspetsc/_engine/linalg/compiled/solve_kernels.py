"""The triangular solves with a factor's panels, which `numeric_kernels` describes.

They work on planes: arrays (slot, lane) that hold one right-hand side in each lane.
"""

from __future__ import annotations

from collections.abc import Callable

from hesspetsc._engine.linalg.compiled import LANES, PANEL, SWEEP_LANES
from hesspetsc._engine.linalg.compiled.lanes import (
    REGISTER_LANES,
    add_times,
    loader,
    offset,
    prefetch,
    store,
    times,
)
from hesspetsc._engine.linalg.compiled.native import Doubles, Indices, Longs, Panels

_AHEAD = 256  # Entries. The processor's own prefetching rests while a panel is used again.
_SLOTS_AHEAD = 24


def _solve_kernels(lanes: int) -> tuple[Callable[..., int], ...]:
    """Return the in-place solves with L and L^T, and the copies, for planes of so many lanes."""
    width = min(lanes, REGISTER_LANES)
    load, line_step = loader(width), lanes // width * LANES

    def forward(
        count: int, tops: Longs, ends: Longs, rows: Indices, v: Panels, plane: Doubles
    ) -> int:
        for panel in range(count):
            below, height = offset(rows, tops[panel]), ends[panel] - tops[panel]
            for first_lane in range(0, lanes, width):
                x, at = offset(plane, first_lane), panel * PANEL * lanes
                for line in range(0, PANEL * lanes, line_step):
                    prefetch(x, at + line + _SLOTS_AHEAD * lanes)
                a = times(v[0], load(x, at))
                b = times(v[5], add_times(load(x, at + lanes), v[4], a))
                c = times(v[10], add_times(add_times(load(x, at + 2 * lanes), v[8], a), v[9], b))
                d = add_times(add_times(load(x, at + 3 * lanes), v[12], a), v[13], b)
                d = times(v[15], add_times(d, v[14], c))
                store(x, at, a)
                store(x, at + lanes, b)
                store(x, at + 2 * lanes, c)
                store(x, at + 3 * lanes, d)
                for i in range(PANEL, height):
                    prefetch(v, PANEL * i + _AHEAD)
                    w, at = offset(v, PANEL * i), below[i] * lanes
                    y = add_times(add_times(load(x, at), w[0], a), w[1], b)
                    store(x, at, add_times(add_times(y, w[2], c), w[3], d))
            v = offset(v, PANEL * height)
        return 0

    def backward(
        count: int, tops: Longs, ends: Longs, rows: Indices, v: Panels, plane: Doubles
    ) -> int:
        """`v` is the end of the panels."""
        for panel in range(count - 1, -1, -1):
            below, height = offset(rows, tops[panel]), ends[panel] - tops[panel]
            v = offset(v, -PANEL * height)
            for first_lane in range(0, lanes, width):
                x, at = offset(plane, first_lane), panel * PANEL * lanes
                for line in range(0, PANEL * lanes, line_step):
                    prefetch(x, at + line - _SLOTS_AHEAD * lanes)
                a, b = load(x, at), load(x, at + lanes)
                c, d = load(x, at + 2 * lanes), load(x, at + 3 * lanes)
                for i in range(height - 1, PANEL - 1, -1):
                    prefetch(v, PANEL * i - _AHEAD)
                    w, y = offset(v, PANEL * i), load(x, below[i] * lanes)
                    a, b = add_times(a, w[0], y), add_times(b, w[1], y)
                    c, d = add_times(c, w[2], y), add_times(d, w[3], y)
                d = times(v[15], d)
                c = times(v[10], add_times(c, v[14], d))
                b = times(v[5], add_times(add_times(b, v[13], d), v[9], c))
                a = add_times(add_times(a, v[12], d), v[8], c)
                store(x, at, times(v[0], add_times(a, v[4], b)))
                store(x, at + lanes, b)
                store(x, at + 2 * lanes, c)
                store(x, at + 3 * lanes, d)
        return 0

    def to_slots(
        vectors: int,
        size: int,
        block: Doubles,
        slot_of: Indices,
        x: Doubles,
        zeros: int,
        empty: Longs,
    ) -> int:
        """Copy a block into a plane, and zero its `empty` slots. Spare lanes repeat the last."""
        for index in range(zeros):
            for lane in range(lanes):
                x[empty[index] * lanes + lane] = 0.0
        for unknown in range(size):
            if lanes >= LANES and unknown + _SLOTS_AHEAD < size:
                prefetch(x, slot_of[unknown + _SLOTS_AHEAD] * lanes)
            slot = offset(x, slot_of[unknown] * lanes)
            for lane in range(lanes):
                slot[lane] = block[(lane if lane < vectors else vectors - 1) * size + unknown]
        return 0

    def from_slots(vectors: int, size: int, block: Doubles, slot_of: Indices, x: Doubles) -> int:
        """Copy a plane's solutions back into a block."""
        for unknown in range(size):
            if lanes >= LANES and unknown + _SLOTS_AHEAD < size:
                prefetch(x, slot_of[unknown + _SLOTS_AHEAD] * lanes)
            slot = offset(x, slot_of[unknown] * lanes)
            for lane in range(lanes):
                if lane < vectors:
                    block[lane * size + unknown] = slot[lane]
        return 0

    kernels = forward, backward, to_slots, from_slots
    for kernel in kernels:
        kernel.__name__ = kernel.__qualname__ = f"{kernel.__name__}_{lanes}"
    return kernels


KERNELS = [kernel for lanes in SWEEP_LANES for kernel in _solve_kernels(lanes)]
