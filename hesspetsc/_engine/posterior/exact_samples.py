"""Samples of the exact posterior, by a rational approximation of the inverse square root.

With P^-1 = L L^T and S = I + L^T H L, the vector L S^(-1/2) z has the posterior's covariance for
white noise z. A rational function r stands for the root. Its relative error is below a tolerance at
every eigenvalue of S, so it is below that in every direction, however few the data inform.

A pole of r at -s takes solves with H + (1 + s) P, the KKT matrix for another weight on the prior.
A factorisation costs many solves, so r has few poles, each of a high order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import BlockMap
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.priors.mass import ritz_ranges

# The relative error of the samples' deviation in any direction. It takes 1e8 samples to show it.
TOLERANCE = 1e-4
SOLVE_TOLERANCE = 1e-6
# From a random start, the largest Ritz value is under half the largest of n eigenvalues with a
# probability below 5e-10 sqrt(n), whatever the spectrum (Kuczynski and Wozniakowski's bound).
_LANCZOS_STEPS, _MARGIN = 16, 2.0
_START_STREAM = 2**40 + 4
_WORST_CONDITION = 1e20
# The largest ratio of neighbouring poles, for which an order of about 16 is enough.
_POLE_RATIO, _HIGHEST_ORDER = 5000.0, 30
# A penalty on the coefficients, so that terms do not cancel and magnify the errors of solves.
_RIDGE = 1e-6


def spectrum_bounds(factor: WhitenedFactor) -> tuple[float, float]:
    """Return an interval around the eigenvalues of S, from the factor of H + P. Collective."""
    prior = factor.prior
    start = gaussian_noise(prior.rows, [_START_STREAM]) * prior.active

    def largest(multiply: BlockMap) -> float:
        return _MARGIN * next(ritz_ranges(prior.comm, multiply, start, [_LANCZOS_STEPS]))[1]

    low = 1 / largest(lambda white: factor.white_solve(white, SOLVE_TOLERANCE))
    high = largest(lambda white: prior.whitened_product(factor.multiply, white))
    if not 0 < low < high < _WORST_CONDITION * low:
        raise NotConverged(
            f"The posterior's precision is from {low:.1e} to {high:.1e} times the prior's, which "
            "is too wide a range to sample. Check the observation errors, or use `samples=0`."
        )
    return low, high


@dataclass(frozen=True)
class InverseRoot:
    """r(x) = `constant` + the sum over poles j and orders k of `coefficients`[j, k] y T_k(2 y - 1).

    T_k is a Chebyshev polynomial. y is (low + s) / (x + s) for each of the `shifts` s, and x / high
    for the last pole, which is at infinity. So y is between 0 and 1 on the interval [low, high].
    """

    low: float
    high: float
    shifts: np.ndarray
    constant: float
    coefficients: np.ndarray


def fit_inverse_root(low: float, high: float) -> InverseRoot:
    """Return the r of least order whose relative error from x^(-1/2) is within the tolerance."""
    count = math.ceil(math.log(high / low, _POLE_RATIO))
    shifts = np.append(0.0, np.geomspace(low, high, count + 1)[1:-1])
    # Crowded towards the ends, where the error oscillates fastest.
    places = (1 - np.cos(np.linspace(0, np.pi, 300 * count))) / 2
    points = low * (high / low) ** places[:, np.newaxis]
    y = np.hstack([(low + shifts) / (points + shifts), points / high])
    for order in range(1, _HIGHEST_ORDER + 1):
        terms = y[..., np.newaxis] * np.polynomial.chebyshev.chebvander(2 * y - 1, order - 1)
        terms = np.sqrt(points) * np.column_stack([np.ones(len(y)), terms.reshape(len(y), -1)])
        sizes = np.linalg.norm(terms, axis=0)
        system = np.vstack([terms / sizes, _RIDGE * np.eye(len(sizes))])
        target = np.append(np.ones(len(y)), np.zeros(len(sizes)))
        weights = np.linalg.lstsq(system, target, rcond=None)[0] / sizes
        # The rest of the tolerance is for the error between the points, and that of the solves.
        if np.abs(terms @ weights - 1).max() <= 0.8 * TOLERANCE:
            return InverseRoot(low, high, shifts, weights[0], weights[1:].reshape(-1, order))
    raise NotConverged(f"No rational function fits x^(-1/2) from {low:.1e} to {high:.1e}.")
