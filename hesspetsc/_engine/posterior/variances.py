"""Pointwise variances of the prior and the posterior: by selected inversion, or else by probes.

A probe has random signs at the entries of a lattice, and the error at one of them comes from its
correlation with the others. Two lattices of different periods have independent errors, so their
difference checks every entry, whatever the correlations are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.posterior.exact import ExactCovariance
from hesspetsc._engine.posterior.low_rank import LowRankCovariance
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import MPI, PETSc, grid_of

Covariances = ExactCovariance | LowRankCovariance

# The relative error of a standard deviation that counts as exact, and that of one from a problem
# so small that every entry could have a solve of its own.
_TOLERANCE, _SMALL_TOLERANCE = 1e-4, 1e-9
_ROUNDING = "Rounding errors limit the accuracy of selected inversion."
_SOLVES_PER_PROBE = 4
_CHECK_STREAM, _CHECKED_ENTRIES = 2**40 + 2, 8
_FIRST_SIGN_STREAM = 2**42
_FEWEST_PROBES, _GROWTH = 32, 1.5


def pointwise_variances(
    prior: WhitenedPrior, covariances: Covariances, probes: int
) -> tuple[np.ndarray, float | None, str]:
    """Return this rank's variances: a row for the prior, and one for the posterior. Collective.

    They come with the largest relative error found in their deviations, which is None if they are
    exact, and a sentence that says why they are not.
    """
    try:
        return *_by_selected_inversion(prior, covariances, probes), _ROUNDING
    except NoFactor as error:
        cause = str(error)
    return *_by_probes(prior, covariances, probes), cause


def _by_selected_inversion(
    prior: WhitenedPrior, covariances: Covariances, probes: int
) -> tuple[np.ndarray, float | None]:
    """Check the selected inverse, and solve singly for the entries whose bound is too large."""
    comm, active = prior.comm, prior.active > 0
    size = comm.allreduce(int(active.sum()))
    values, bounds = covariances.selected_variances()
    with np.errstate(all="ignore"):
        # A variance's relative error is twice its standard deviation's.
        errors = np.where(values > 0, np.nan_to_num(bounds / values / 2, nan=np.inf), np.inf)
    errors = np.where(active, errors.max(axis=0), 0.0)

    seeded = _seeded_entries(prior)
    solved = _solve_entries(prior, covariances, seeded)
    agree = np.abs(values[:, seeded] - solved) <= bounds[:, seeded] + _TOLERANCE * solved
    if not comm.allreduce(bool(agree.all()), op=MPI.LAND):
        raise NoFactor("Selected inversion disagrees with single solves.")

    doubtful = errors > (_TOLERANCE if size > probes else _SMALL_TOLERANCE)
    if comm.allreduce(int(doubtful.sum())) <= _SOLVES_PER_PROBE * probes:
        values[:, doubtful] = _solve_entries(prior, covariances, doubtful)
        return values, None
    largest = comm.allreduce(float(errors.max(initial=0.0)), op=MPI.MAX)
    if largest > 1 / math.sqrt(2 * probes):
        raise NoFactor(_ROUNDING)
    return values, largest


def _seeded_entries(prior: WhitenedPrior) -> np.ndarray:
    """Return a mask of a few active entries, the same on any number of ranks."""
    active = prior.active > 0
    lots = gaussian_noise(prior.rows, [_CHECK_STREAM])[0]
    least = np.concatenate(prior.comm.allgather(np.sort(lots[active])[:_CHECKED_ENTRIES]))
    return active & np.isin(lots, np.sort(least)[:_CHECKED_ENTRIES])


def _solve_entries(
    prior: WhitenedPrior, covariances: Covariances, chosen: np.ndarray
) -> np.ndarray:
    """Return the variances at the local entries of a mask, by a solve each. Collective."""
    count = int(chosen.sum())
    first, total = prior.comm.exscan(count) or 0, prior.comm.allreduce(count)
    numbers, found = np.where(chosen, first + np.cumsum(chosen) - 1, -1), np.empty((2, count))
    for start in range(0, total, prior.block_width):
        units = numbers == np.arange(start, min(start + prior.block_width, total))[:, np.newaxis]
        own, entries = np.nonzero(units)
        found[:, numbers[entries] - first] = covariances.variances_along(1.0 * units)[:, own]
    return found


def _by_probes(
    prior: WhitenedPrior, covariances: Covariances, probes: int
) -> tuple[np.ndarray, float | None]:
    """Return the variances, and their deviations' largest relative error or None. Collective.

    Lattices grow until two in succession agree. The few entries where they differ by over three
    times the standard error of `probes` samples get a solve each. If lattices would cost as much,
    every entry does, and the error is None.
    """
    comm, active = prior.comm, prior.active > 0
    size, standard_error = comm.allreduce(int(active.sum())), 1 / math.sqrt(2 * probes)
    previous = None
    for groups, count in _lattices(prior, probes, size):
        found = covariances.probed_variances(_probe_blocks(prior, groups, count))
        if previous is not None:
            with np.errstate(all="ignore"):
                gaps = np.where(found > 0, np.abs(np.sqrt(previous / found) - 1), np.inf)
            gaps = np.where(active, gaps.max(axis=0), 0.0)
            doubtful = ~(gaps <= min(3 * standard_error, 0.25))
            gaps[doubtful] = 0.0
            typical = math.sqrt(comm.allreduce(float(gaps @ gaps)) / size)
            allowed = standard_error * (1.0 if count >= 2 * probes else 0.25)
            if comm.allreduce(int(doubtful.sum())) <= count and typical <= allowed:
                found[:, doubtful] = _solve_entries(prior, covariances, doubtful)
                return found, comm.allreduce(float(gaps.max(initial=0.0)), op=MPI.MAX)
        previous = found
    found = np.zeros((2, len(active)))
    found[:, active] = _solve_entries(prior, covariances, active)
    return found, None


def _probe_blocks(prior: WhitenedPrior, groups: np.ndarray, count: int) -> Iterator[Block]:
    """Yield blocks of probes, each with random signs at the active entries of one group."""
    signs = np.sign(gaussian_noise(prior.rows, [_FIRST_SIGN_STREAM + count])) * prior.active
    for start in range(0, count, prior.block_width):
        numbers = np.arange(start, min(start + prior.block_width, count))
        yield signs * (groups == numbers[:, np.newaxis])


def _lattices(prior: WhitenedPrior, probes: int, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield ever finer lattices, while they cost much less than `size` solves."""
    asked, last = max(_FEWEST_PROBES, probes / 8), 0
    while size > probes and 2 * asked < size:
        groups, count = _lattice(prior, int(asked))
        if count > last:
            yield groups, count
        asked, last = asked * _GROWTH, max(count, last)


def _prime_from(number: int) -> int:
    """Return the least prime that is not below a number."""
    candidates = itertools.count(number)
    return next(n for n in candidates if all(n % k for k in range(2, math.isqrt(n) + 1)))


def _lattice(prior: WhitenedPrior, probes: int) -> tuple[np.ndarray, int]:
    """Return each entry's probe, and their number. Entries that share one lie far apart."""
    rows, size, dm = prior.rows, prior.size, grid_of(prior.root)
    shape = (*dm.getSizes()[::-1], dm.getDof()) if dm else (1,)
    if math.prod(shape) != size or probes < shape[-1]:
        # Stacked fields and the rows of a grid repeat at distances that few primes divide.
        period = _prime_from(probes)
        return rows % period, period
    periods, left, places = list(shape), probes // shape[-1], list(np.unravel_index(rows, shape))
    edges = dm.getBoundaryType()[::-1] if dm else ()
    # Short axes first, since what they cannot use goes to the long ones.
    for done, axis in enumerate(np.argsort(shape[:-1], kind="stable")):
        periods[axis] = min(shape[axis], int(left ** (1 / (len(shape) - 1 - done)) + 1e-9))
        if edges[axis] == PETSc.DM.BoundaryType.PERIODIC:
            # Tiles of even length, since a short last one would lie against the first.
            tiles = math.ceil(shape[axis] / periods[axis])
            periods[axis] = math.ceil(shape[axis] / tiles)
            places[axis] = places[axis] * tiles % shape[axis] // tiles
        left //= periods[axis]
    return np.ravel_multi_index(places, periods, mode="wrap"), math.prod(periods)
