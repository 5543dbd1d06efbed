"""Second-order corrections: Gauss-Newton steps back to the floor of a curved valley."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.linalg.blocks import BlockMap
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.subspace import Step, Subspace

_CORRECTIONS, _SOLVES_A_CORRECTION = 3, 6


def corrected(
    objective: Objective,
    step: Step,
    cost: float,
    wanted: float,
    precondition: BlockMap,
    directions: Iterable[np.ndarray],
) -> float:
    """Correct a step that gave `cost` until it gives the one `wanted`, and return the new cost.

    Each correction's subspace starts with these `directions`. Collective.
    """
    start = objective.accepted
    white = start.white + step.change
    for _ in range(_CORRECTIONS):
        if not 0 < (excess := cost - wanted) < np.inf:
            break
        gradient = objective.gradient() + step.damping * (white - start.white)
        objective.update_curvature()
        model = Subspace(
            objective.prior.comm,
            lambda block: objective.curvature.multiply_block(block) + step.damping * block,
            gradient,
            precondition,
        )
        model.add(*directions)
        back, _ = model.improve(step.length / 2, _SOLVES_A_CORRECTION, 4 * step.predicted_reduction)
        lower = objective.move_to(white + back.change)
        if not lower < cost:
            return objective.move_to(white) if cost < start.cost else cost
        white, cost, gain = white + back.change, lower, cost - lower
        if gain < excess / 2:
            break
    return cost
