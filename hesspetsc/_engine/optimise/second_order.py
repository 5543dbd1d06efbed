"""Steps along the cost's curvature: off a saddle, and back to the floor of a curved valley.

The first needs no factorisation, and finds its way by Lanczos. The second takes Gauss-Newton steps.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, BlockMap
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.subspace import Step, Subspace

_NOISE_STREAM = 2**37
# The share of the predicted reduction that a step must reach.
_FAIR = 0.1
_MOST_HALVINGS = 30
_DIFFERENCE_STEP = 1e-5
_CORRECTIONS, _SOLVES_A_CORRECTION = 3, 6


def random_direction(objective: Objective) -> Block:
    """Return seeded noise on the active entries, the same on any number of ranks."""
    return objective.prior.active * gaussian_noise(objective.prior.rows, [_NOISE_STREAM])


def gradient_differences(objective: Objective, block: Block) -> Block:
    """Multiply unit vectors by the Hessian of a model that has only a gradient. Collective."""
    start, images = objective.accepted, block.copy()
    step = _DIFFERENCE_STEP * start.typical_length
    for index, way in enumerate(block):
        if objective.move_to(start.white + step * way) < np.inf:
            images[index] = (objective.gradient() - start.gradient) / step
    return images


def negative_curvature(
    objective: Objective, multiply: BlockMap, most: int
) -> tuple[float, np.ndarray] | None:
    """Return a negative curvature at the accepted point and the control's change along it, or None.

    `multiply` is the whitened Hessian, and gets `most` products. Entries that a bound holds do not
    move. Collective.
    """
    prior, start, bounds = objective.prior, objective.accepted, objective.bounds
    free = prior.active > 0
    if bounds is not None:
        free &= ~bounds.pressed(start.control, objective.gradient())

    def on_free_entries(block: Block) -> Block:
        image = multiply(prior.whiten(free * prior.colour(block)))
        return prior.colour_transposed(free * prior.whiten_transposed(image))

    model = Subspace(prior.comm, multiply if bounds is None else on_free_entries, 0 * start.white)
    curvature, way = model.lowest_pair(random_direction(objective)[0], most)
    return (curvature, free * prior.colour(way[np.newaxis])[0]) if curvature < 0 else None


def step_down(objective: Objective, curvature: float, change: np.ndarray) -> bool:
    """Move the latest point either way along negative curvature, and return if the cost fell."""
    prior, start, bounds = objective.prior, objective.accepted, objective.bounds
    for length in start.typical_length * 0.5 ** np.arange(_MOST_HALVINGS):
        if (wanted := -_FAIR * curvature * length**2 / 2) < start.rounding:
            break
        for control in (start.control + length * change, start.control - length * change):
            if bounds is not None:
                control = np.clip(control, bounds.lower, bounds.upper)
            if start.cost - objective.move_to(prior.white_of(control)) >= wanted:
                return True
    return False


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
        model = Subspace(
            objective.prior.comm,
            lambda block: objective.multiply(block) + step.damping * block,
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
