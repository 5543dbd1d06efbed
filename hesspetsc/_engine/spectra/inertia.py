"""Eigenvalue counts by Sylvester's law of inertia, which certify that no pair was missed."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.hessian.sparse_terms import NoFactor
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.spectra.block_lanczos import block_lanczos
from hesspetsc._engine.spectra.search import EXTRA_PAIRS, Search
from hesspetsc._engine.spectra.shifted import shifted_factor

# The smallest shift, relative to the largest eigenvalue. Below it, rounding could flip a pivot.
_SMALLEST_SHIFT = 1e-9
# Eigenvalues closer than this, relatively, are not told apart.
_EQUAL = 1e-6
_MOST_ATTEMPTS = 40


class InertiaCounter(Destroyable):
    """Counts eigenvalues by factorising A - s B. All methods are collective.

    Raises InputError if the matrix cannot be factorised.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        try:
            self._factor = shifted_factor(search.pencil)
        except NoFactor as error:
            raise InputError(
                f"`certify` counts eigenvalues by a factor's inertia. {error} Leave out `certify`."
            ) from None
        self._counts: dict[int, dict[float, int]] = {sign: {np.inf: 0} for sign in (1, -1)}

    def count_above(self, magnitude: float) -> int | None:
        """Return how many eigenvalues exceed a magnitude, or None if a shift there is singular."""
        positive, negative = self._count(1, magnitude), self._count(-1, magnitude)
        return None if positive is None or negative is None else positive + negative

    def _count(self, sign: int, magnitude: float) -> int | None:
        """Count the eigenvalues of one sign, without a factorisation if earlier counts agree."""
        known = self._counts[sign]
        at_least = max(count for each, count in known.items() if each >= magnitude)
        at_most = min((count for each, count in known.items() if each <= magnitude), default=np.inf)
        if at_least == at_most:
            return at_least
        try:
            above = self._factor.count_above(sign * magnitude)
        except NoFactor as error:
            if not error.singular:
                raise NotConverged(f"the eigenvalues could not be counted. {error}") from None
        else:
            known[magnitude] = above if sign > 0 else self._search.pencil.size - above
            if not at_least <= known[magnitude] <= at_most:
                raise NotConverged("the inertia counts contradict each other")
        self._search.note_progress(0)
        self._search.raise_if_stopped()
        return known.get(magnitude)

    def destroy(self) -> None:
        self._factor.destroy()


def _found_above(search: Search, size: float) -> int:
    return int((np.abs(search.values) > size).sum())


def _candidate_shifts(search: Search) -> list[float]:
    """Return magnitudes at which to count: in the gap below the last pair, then just above it.

    The constants avoid round numbers, since eigenvalues often are round.
    """
    sizes = np.abs(search.values)
    leading = sizes[search.leading()]
    last = leading[-1] if len(leading) == search.wanted else search.threshold
    least = _SMALLEST_SHIFT * max(search.largest, search.pencil.scale)
    if last < least:
        return [least * 10**step for step in (0.0137, 0.3, 1.0137)]
    recent = leading[-10:]
    gap = np.clip((recent.max(initial=last) / last - 1) / 20, 100 * _EQUAL, 0.01)
    under = max(sizes[sizes < last * (1 - 10 * _EQUAL)].max(initial=0.0), last * (1 - gap))
    over = [last * (1 + _EQUAL * factor) for factor in (1.0, 3.1)]
    return [under + (last - under) * fraction for fraction in (0.4871, 0.5008)] + over


def certify_leading(search: Search, counter: InertiaCounter) -> None:
    """Prove that the search has all the leading pairs, finding any that it lacks. Collective."""
    for _ in range(_MOST_ATTEMPTS):
        if len(search.values) == search.pencil.size or not (search.largest or search.pencil.scale):
            return
        shift, lacking = _count_missed(search, counter)
        while lacking > 0:
            before = _found_above(search, shift)
            block_lanczos(search, min(lacking, search.wanted))
            gained = _found_above(search, shift) - before
            if not gained:
                raise NotConverged(
                    f"the proof failed: the inertia counts {counted(lacking, 'more eigenvalue')} "
                    f"above {shift:.6g} in magnitude, which could not be found"
                )
            if lacking > search.wanted:  # The result now ends higher up.
                break
            lacking -= gained
        if lacking < 0:
            raise NotConverged(
                f"the proof failed: the inertia counts fewer eigenvalues above {shift:.6g} in "
                "magnitude than were found. Tighten -eps_tol"
            )
        if lacking == 0:
            return
    raise NotConverged("the proof failed: the inertia counts kept finding missed eigenvalues")


def _count_missed(search: Search, counter: InertiaCounter) -> tuple[float, int]:
    """Return a shift, and how many eigenvalues above it in magnitude the search lacks.

    The shift is the first that is not singular and does not take in a large cluster.
    """
    found = None
    for shift in _candidate_shifts(search):
        if (total := counter.count_above(shift)) is not None:
            found = shift, total - _found_above(search, shift)
            if found[1] <= EXTRA_PAIRS:
                break
    if found is None:
        raise NotConverged("the proof failed: every factor near the last eigenvalue was singular")
    return found
