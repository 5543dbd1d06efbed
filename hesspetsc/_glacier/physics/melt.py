"""Basal melt of floating ice, in m/yr of ice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hesspetsc._glacier.physics.constants import FRESH_WATER_DENSITY, Physics

# Unless partly grounded cells melt, melt fades out as the grounded fraction grows to this.
_MELT_FADES = 0.1
# Of sea water in J/kg/K, and of ice in J/kg.
_SPECIFIC_HEAT, _LATENT_HEAT = 3974.0, 3.34e5


class Ocean(NamedTuple):
    """The thermal forcing (level, y, x) at two or more ascending `depths`, over one time step.

    Melt is quadratic in it, so beside its `mean` in K it has the `variance` of its positive part
    over the step, and that part's `covariance` with the next level.
    """

    depths: Array
    mean: Array
    variance: Array
    covariance: Array
    melt_at_one_kelvin: Array


class StepForcing(NamedTuple):
    """The forcing of the owned cells, as its mean over one time step. Rates are in m/yr of ice.

    Where `melt` has no value it is 0, and `gaps` is 1. Those cells melt by the `draft_law`, a line
    that is given as its rate at some draft, its slope, and that draft. The two `scales` multiply
    the surface mass balance and the melt.
    """

    smb: Array
    melt: Array
    gaps: Array
    draft_law: Array
    thermal_forcing: Ocean | None
    scales: Any = (1.0, 1.0)


def melt_at_one_kelvin(gamma: float, physics: Physics) -> float:
    """gamma (rho_w c / (rho_i L))^2 in m/yr of ice. ISMIP6's gamma is in m/yr of fresh water."""
    water = gamma * (_SPECIFIC_HEAT / (_LATENT_HEAT * physics.density_ratio)) ** 2
    return water * FRESH_WATER_DENSITY / physics.ice_density


def _by_depth(draft: Array, bed: Array, forcing: StepForcing) -> Array:
    """The law of fenics_ice: up to 30 m/yr, and half of that at a draft of 300 m."""
    return 15.0 * (1 + jnp.tanh((draft - 300.0) / 150.0))


def _mismip_plus(draft: Array, bed: Array, forcing: StepForcing) -> Array:
    """The law of MISMIP+'s experiment Ice1, which vanishes with the cavity's height."""
    cavity = jnp.maximum(-bed - draft, 0.0)
    return 0.2 * jnp.tanh(cavity / 75.0) * jnp.maximum(draft - 100.0, 0.0)


def _thermal(draft: Array, bed: Array, forcing: StepForcing) -> Array:
    """ISMIP6's local quadratic law, in the thermal forcing at the draft.

    That is linear between levels, and constant above the first and below the last.
    """
    ocean = forcing.thermal_forcing
    assert ocean is not None
    upper = (ocean.depths[1:-1, jnp.newaxis, jnp.newaxis] <= draft).sum(axis=0)
    top, bottom = ocean.depths[upper], ocean.depths[upper + 1]
    lower_share = jnp.clip((draft - top) / (bottom - top), 0.0, 1.0)
    upper_share = 1 - lower_share

    def at(values: Array, level: Array) -> Array:
        return jnp.take_along_axis(values, level[jnp.newaxis], axis=0)[0]

    mean = upper_share * at(ocean.mean, upper) + lower_share * at(ocean.mean, upper + 1)
    variance = (
        upper_share**2 * at(ocean.variance, upper)
        + 2 * upper_share * lower_share * at(ocean.covariance, upper)
        + lower_share**2 * at(ocean.variance, upper + 1)
    )
    return ocean.melt_at_one_kelvin * (jnp.maximum(mean, 0.0) ** 2 + variance)


def _prescribed(draft: Array, bed: Array, forcing: StepForcing) -> Array:
    """A map, and in its gaps the law in the draft, which neither freezes nor falls with depth."""
    rate, slope, centre = forcing.draft_law
    by_draft = rate + jnp.maximum(slope, 0.0) * (draft - centre)
    return forcing.melt + forcing.gaps * jnp.maximum(by_draft, 0.0)


MELT_LAWS: dict[str, Callable[[Array, Array, StepForcing], Array]] = {
    "depth": _by_depth,
    "mismip-plus": _mismip_plus,
    "thermal": _thermal,
    "field": _prescribed,
    "balance": _prescribed,
}


def melting_fraction(grounded: Array) -> Array:
    """The share of a cell that melts, if only cells that are nearly all afloat do."""
    share = jnp.minimum(grounded / _MELT_FADES, 1.0)
    return 1 - share**2 * (3 - 2 * share)
