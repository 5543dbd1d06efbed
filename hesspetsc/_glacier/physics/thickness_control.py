"""The SSA's fields when grounded ice thickens under a fixed surface, so that its bed moves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from hesspetsc._glacier.physics.constants import Physics

# In m. A cell's thickness is at least this far on its mask's side of flotation.
FLOTATION_MARGIN = 1.0


def grounded_bed(thickness: Any, bed: Any, physics: Physics, widest: float) -> Any:
    """The bed, raised where needed to keep the ice grounded. It takes NumPy's or JAX's arrays.

    Ice that is too thin to be grounded gets as much to spare as it lacked, up to the `widest`
    margin. That changes no velocity, but only how soon a projection lets the ice float.
    """
    margin = (-physics.above_flotation(thickness, bed)).clip(FLOTATION_MARGIN, widest)
    lowest = physics.density_ratio * (margin - thickness)
    return bed + (lowest - bed).clip(0.0)


def thickened(
    fields: Mapping[str, Array],
    log_factor: Array,
    physics: Physics,
    widest: float = FLOTATION_MARGIN,
) -> dict[str, Array]:
    """The fields that change when the thickness is multiplied by exp(log_factor).

    They are those that `ssa_fields` gives a case with this much more `log_thickness`.
    """
    old, old_bed, old_true_bed = fields["thickness"], fields["bed"], fields["true_bed"]
    added = old * jnp.expm1(log_factor)
    new, true_bed = old + added, old_true_bed - added
    bed = old_bed + grounded_bed(new, true_bed, physics, widest)
    bed -= grounded_bed(old, old_true_bed, physics, widest)
    surface = physics.surface(old, old_bed) + fields["surface_anomaly"]
    draft = physics.draft(old, old_bed) + fields["draft_anomaly"]
    draft += physics.draft(new, true_bed) - physics.draft(old, old_true_bed)
    return {
        "thickness": new,
        "bed": bed,
        "surface_anomaly": surface - physics.surface(new, bed),
        "draft_anomaly": draft - physics.draft(new, bed),
    }
