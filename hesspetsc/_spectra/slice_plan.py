"""The borders between slices: sizes with about equally many eigenvalues between them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hesspetsc._spectra.census import LEAST_SIZE, NUDGES, SIGNS, Census
from hesspetsc._spectra.search import Search

# Most eigenvalues crowd at zero. In a wider slice they would be as near its shift as its own.
_WIDEST_RATIO = 8.0
# Eigenvalues this near each other are a cluster, which no border parts.
_NARROWEST_RATIO = 1 + 1e-4
# In units of the slices' size.
_LARGEST_SLICE, _LARGEST_CLUSTER, _MOST_SURPLUS = 1.5, 4.0, 0.15
_MOST_ROUNDS = 200


def top_border(search: Search, census: Census) -> float | None:
    """Collective. A size in a wide gap near the end of the pairs found, if one can be counted."""
    sizes = np.sort(np.abs(search.values))
    sizes = sizes[sizes > LEAST_SIZE * search.largest]
    ratios = sizes[1:] / sizes[:-1]
    gaps = np.flatnonzero(ratios > _NARROWEST_RATIO)[: len(sizes) // 20 + 1]
    for gap in sorted(gaps, key=lambda each: -ratios[each])[:2]:
        census.measure([border := float(sizes[gap] * ratios[gap] ** 0.4871)])
        if census.total(border) is not None:
            return border
    return None


class SlicePlan:
    """Collective. `borders` fall from `top`, until enough eigenvalues lie above the last.

    They end early at a crowd of equal values, or where the spectrum is all but zero.
    """

    def __init__(self, search: Search, census: Census, top: float, size: int) -> None:
        self._search, self._census, self.borders = search, census, [top]
        self._floor = max(LEAST_SIZE * search.largest, search.threshold * (1 - 1.37e-5))
        groups, left = census.replicas.count, max(search.wanted - self._total(top), 1)
        # Whole rounds of equal slices leave no group idle.
        self._size = left / (groups * math.ceil(left / (groups * size)))
        self._size = max(self._size, size / 4, 1.0)
        tried: set[float] = set()
        for _ in range(_MOST_ROUNDS):
            nudged = (
                next((t for t in (each * (1 - n / 100) for n in NUDGES) if t not in tried), None)
                for each in self._splits() or self._extensions()
            )
            if not (sizes := [each for each in nudged if each is not None]):
                break
            tried.update(sizes)
            self._add(sizes)
        self._tidy(size)

    def _total(self, size: float) -> int:
        return self._census.total(size) or 0

    def _add(self, sizes: list[float]) -> None:
        census = self._census
        for (
            sign
        ) in SIGNS:  # Often a sign has no eigenvalues at all, which one count far down shows.
            if census.count(sign, self.borders[-1]) == 0 and census.count(sign, min(sizes)) is None:
                census.measure([max(min(sizes) / 101, self._floor)], (sign,))
        census.measure(sizes)
        known = {
            each for each in sizes if census.total(each) is not None and each < self.borders[0]
        }
        borders = sorted({*self.borders, *known}, reverse=True)
        enough = [self._total(each) >= self._search.wanted for each in borders]
        self.borders = borders[: [*enough, True].index(True) + 1]

    def _splits(self) -> list[float]:
        """Within slices that hold too many, by a power law between their ends."""
        sizes, wanted = [], self._search.wanted
        for high, low in itertools.pairwise(self.borders):
            first, last = max(self._total(high), 1), self._total(low)
            end = min(last, wanted + _MOST_SURPLUS * self._size / 3)
            targets = []
            if end - first > _LARGEST_SLICE * self._size:
                targets = list(np.linspace(first, end, round((end - first) / self._size) + 1)[1:-1])
            if last > wanted + max(_MOST_SURPLUS * self._size, 8):
                targets.append(end)
            if high / low > _NARROWEST_RATIO and targets:
                shares = np.log(np.divide(targets, first)) / np.log(last / first)
                sizes += list(high * (low / high) ** np.clip(shares, 0.1, 0.9))
        return sizes

    def _extensions(self) -> list[float]:
        """One more for each group, by the power law of the last counts."""
        low, wanted = self.borders[-1], self._search.wanted
        count, sizes = max(self._total(low), 1), [low]
        found = np.sort(np.abs(self._search.values))[::-1]
        place = min(2 * count // 3, len(found) - 1)
        high, before = found[place], place + 0.5
        if len(self.borders) > 1:
            high, before = self.borders[-2], max(self._total(self.borders[-2]), 1)
        power = abs(math.log(high / low)) / max(math.log(count / before), 1e-3)
        goal = wanted + _MOST_SURPLUS * self._size / 3
        rounds = max(round((goal - count) / self._size), 1)
        for target in np.linspace(count, goal, rounds + 1)[1 : self._census.replicas.count + 1]:
            if count < wanted and sizes[-1] > self._floor:
                guess = min(low * (count / target) ** power, sizes[-1] / _NARROWEST_RATIO**2)
                sizes.append(max(guess, sizes[-1] / _WIDEST_RATIO, self._floor))
        return sizes[1:]

    def _tidy(self, size: int) -> None:
        """Join small slices, and leave out all from a crowd on."""
        kept = self.borders[:1]
        for high, low in itertools.pairwise(self.borders):
            if self._total(low) - self._total(high) > _LARGEST_CLUSTER * size:
                break
            if len(kept) > 1 and kept[-2] / low <= _WIDEST_RATIO:
                joined = self._total(low) - self._total(kept[-2])
                kept = kept[:-1] if joined <= (1 + _LARGEST_SLICE) / 2 * self._size else kept
            kept.append(low)
        self.borders = kept
