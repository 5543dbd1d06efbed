"""What counts as a small reduction of the cost, whatever the cost's unit.

A log-likelihood has a natural one: a reduction of 1/2 is a step of one posterior standard
deviation. A misfit with no noise level has none, so the default tolerance is also relative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from hesspetsc._engine.options import Default

# A reduction under this share of the cost is lost in its rounding, so no line search can find it.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Tolerance:
    """The `reduction` that is not worth a step, and the `share` of a step's that CG may miss."""

    reduction: float = Default.TOLERANCE
    share: float = 0.1


def attainable(tolerance: float, cost: float) -> float:
    """Return the tolerance, raised to the cost's rounding error if that is larger."""
    return max(tolerance, _ROUNDING * abs(cost))


def default_tolerance(cost: float, prior_cost: float, total_reduction: float) -> float:
    """Return the reduction at which an inversion has converged, unless the caller gives one.

    The curvature is about the prior's or more, so the share of the prior's cost leaves an error
    of 1% in the departure from the mean. The other shares serve where that departure is zero.
    """
    relative = max(1e-4 * prior_cost, 1e-8 * abs(cost), 1e-16 * total_reduction)
    return min(relative, Default.TOLERANCE)


def stalled_tolerance(cost: float) -> float:
    """Return the most that the model's own errors may hide, once no step lowers the cost."""
    return max(min(1e-2 * abs(cost), Default.TOLERANCE), 1e-10 * abs(cost), 1e-12)


def typical_length(cost: float) -> float:
    """Return a whitened length for a step that no gradient guides: 1 for most log-likelihoods."""
    return math.sqrt(max(min(abs(cost), 1.0), 1e-6 * abs(cost))) or 1.0
