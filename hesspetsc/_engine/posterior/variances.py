"""Pointwise variances of the prior and the posterior: by selected inversion, or else by probes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.posterior.probing import Covariances, probed_variances, solve_entries
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import MPI

# The relative error of a standard deviation that counts as exact, and that of one from a problem
# so small that every entry could have a solve of its own.
_TOLERANCE, _SMALL_TOLERANCE = 1e-4, 1e-9
_SOLVES_PER_PROBE = 4
_CHECK_STREAM, _CHECKED_ENTRIES = 2**40 + 2, 8


@dataclass(frozen=True)
class Variances:
    """This rank's variances: a row for the prior, and one for the posterior.

    If they are estimates, `cause` is a sentence that says why, and `error` is the largest relative
    error that the standard deviations were found to have.
    """

    values: np.ndarray
    error: float = 0.0
    cause: str = ""


def pointwise_variances(prior: WhitenedPrior, covariances: Covariances, probes: int) -> Variances:
    """Return the variances by selected inversion, unless that fails. Collective."""
    try:
        return _by_selected_inversion(prior, covariances, probes)
    except NoFactor as error:
        cause = str(error)
    values, largest_error = probed_variances(prior, covariances, probes)
    return Variances(values) if largest_error is None else Variances(values, largest_error, cause)


def _by_selected_inversion(
    prior: WhitenedPrior, covariances: Covariances, probes: int
) -> Variances:
    """Check the selected inverse, and solve singly for the entries whose bound is too large."""
    comm, active = prior.comm, prior.active > 0
    size = comm.allreduce(int(active.sum()))
    values, bounds = covariances.selected_variances()
    with np.errstate(all="ignore"):
        # A variance's relative error is twice its standard deviation's.
        errors = np.where(values > 0, np.nan_to_num(bounds / values / 2, nan=np.inf), np.inf)
    errors = np.where(active, errors.max(axis=0), 0.0)

    seeded = _seeded_entries(prior)
    solved = solve_entries(prior, covariances, seeded)
    agree = np.abs(values[:, seeded] - solved) <= bounds[:, seeded] + _TOLERANCE * solved
    if not comm.allreduce(bool(agree.all()), op=MPI.LAND):
        raise NoFactor("Selected inversion disagrees with single solves.")

    doubtful = errors > (_TOLERANCE if size > probes else _SMALL_TOLERANCE)
    if comm.allreduce(int(doubtful.sum())) <= _SOLVES_PER_PROBE * probes:
        values[:, doubtful] = solve_entries(prior, covariances, doubtful)
        return Variances(values)
    cause = "Rounding errors limit the accuracy of selected inversion."
    largest = comm.allreduce(float(errors.max(initial=0.0)), op=MPI.MAX)
    if largest > 1 / math.sqrt(2 * probes):
        raise NoFactor(cause)
    return Variances(values, largest, cause)


def _seeded_entries(prior: WhitenedPrior) -> np.ndarray:
    """Return a mask of a few active entries, the same on any number of ranks."""
    active = prior.active > 0
    lots = gaussian_noise(prior.rows, [_CHECK_STREAM])[0]
    least = np.concatenate(prior.comm.allgather(np.sort(lots[active])[:_CHECKED_ENTRIES]))
    return active & np.isin(lots, np.sort(least)[:_CHECKED_ENTRIES])
