"""The test of a caller's gradient, since a wrong one vanishes at a point that is no minimum."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.saddles import random_direction
from hesspetsc._engine.optimise.tolerances import typical_length
from hesspetsc._engine.priors.mass import norm

# The steps, as shares of the distance from the prior's mean. The second only confirms an error.
_STEPS = (1e-4, 1e-3)
_LARGEST_ERROR, _AGREEMENT = 0.02, 0.2


def require_true_gradient(objective: Objective, tolerance: float) -> None:
    """Raise InputError if a central difference contradicts the gradient at the accepted point.

    Noise in the cost and its third derivative give errors that change with the step, so an error
    counts only if a second step shows the same. It must also be large enough to hide a reduction
    of `tolerance`. Collective.
    """
    prior, start, bounds = objective.prior, objective.accepted, objective.bounds
    comm, gradient = prior.comm, objective.gradient()
    length = norm(comm, start.white) or typical_length(start.cost)
    parts = gradient - start.white, random_direction(objective)[0]
    way = parts[0] / (norm(comm, parts[0]) or 1.0) + parts[1] / (2 * norm(comm, parts[1]) or 1.0)
    if bounds is not None:
        change = prior.colour(way[np.newaxis])
        room = np.minimum(start.control - bounds.lower, bounds.upper - start.control)
        way = prior.whiten(change * (room > _STEPS[-1] * length * np.abs(change)))[0]
    claimed, of_prior = (comm.allreduce(float(each @ way)) for each in (parts[0], start.white))
    least = max(_LARGEST_ERROR * abs(claimed), (2 * tolerance) ** 0.5)
    errors = []
    for step in (share * length for share in _STEPS):
        above, below = (objective.move_to(start.white + each * way) for each in (step, -step))
        errors.append((above - below) / (2 * step) - of_prior - claimed)
        if not least < abs(errors[-1]) < np.inf:
            return
    if abs(errors[1] - errors[0]) < _AGREEMENT * abs(errors[1]):
        raise InputError(
            "The problem's gradient is not that of its value(): along one direction it gives J a "
            f"slope of {claimed:.3g}, and a finite difference {claimed + errors[1]:.3g}. Check "
            "the terms that `linearise` returns, which are those of J / `cell_area`."
        )
