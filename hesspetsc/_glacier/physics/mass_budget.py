"""The terms of the ice's mass budget, and the sea level that follows from a loss of ice."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hesspetsc._glacier.physics.constants import FRESH_WATER_DENSITY, Physics

KILOGRAMS_A_GIGATONNE = 1e12
# The fresh water that raises the sea by a millimetre.
GIGATONNES_A_MILLIMETRE = 361.8

# A run adds up these gains, by their names in its result. The volumes are in m3 of the map, and
# their sum is the change of the ice's volume.
VOLUME_GAINS = ("edge_gain", "surface_gain", "basal_gain")
# The masses are in Gt on the ground's true area, and their sum is the change of the ice's mass.
MASS_TERMS = {
    "surface_mass_gain": "surface mass balance",
    "basal_mass_gain": "basal melt",
    "front_mass_gain": "calving at fronts",
    "iceberg_mass_gain": "calving of loose ice",
    "boundary_mass_gain": "net inflow at boundaries",
    "distortion_mass_gain": "the map's distortion",
}
FORCING_LABELS = {
    "smb": "surface mass balance",
    "melt": "basal melt",
    "melt_law": "law in the draft",
}
# The part of the surface mass balance that discharge is compared with.
GROUNDED_SURFACE = "grounded_surface_mass_gain"
GAINS = (*VOLUME_GAINS, *MASS_TERMS, GROUNDED_SURFACE)


def budget_rows(gains: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The gains in Gt since year 0 that are not zero throughout, and their sum, by their labels."""
    rows = {label: gains[name] for name, label in MASS_TERMS.items() if gains[name].any()}
    return {**rows, "change of mass": np.sum([gains[name] for name in MASS_TERMS], axis=0)}


def share_below_flotation(physics: Physics) -> float:
    """What ice below flotation adds to sea level, as a share of what ice above it adds.

    It displaces its own mass of sea water, and melts to a greater volume of fresh water.
    """
    return 1 - FRESH_WATER_DENSITY / physics.water_density
