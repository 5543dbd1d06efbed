"""The thickness at which a small case is in balance, by implicit steps that grow without limit."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hesspetsc._errors import NotConverged
from hesspetsc._grid.probing import jacobian_stencil
from hesspetsc._ice.case import Case
from hesspetsc._ice.evolution import Evolution
from hesspetsc._ice.shallow_shelf import OWNED, Fields
from hesspetsc._problems.evolving_ice import EvolvingIce, fraction_of
from hesspetsc._runtime.libraries import MPI

_SETTLED = 1e-6  # In m/yr.
_MOST_STEPS = 2000
# A step's linearisation holds while it changes a cell by no more than a share of its thickness,
# and either a share of its distance from flotation or some metres.
_SHARE, _METRES = 0.4, 30.0


def with_thickness(case: Case, thickness: np.ndarray) -> Case:
    """Of a whole case, with the grounded fraction that goes with it."""
    spare = thickness + case.bed * case.physics.water_density / case.physics.ice_density
    fraction = fraction_of(np.pad(spare, 1), np.pad(1.0 * (thickness > 0), 1)) * (thickness > 0)
    return dataclasses.replace(case, thickness=thickness, grounded_fraction=fraction)


def _balances(model: Evolution, joint: jax.Array, fields: Fields) -> jax.Array:
    """Of force, and of mass with its sign turned, for (u, v, h)."""
    thickness, velocity = joint[..., 2], joint[OWNED][..., :2]
    thinning = -model.transport(thickness, velocity, fields)[0]
    force = model.imbalance(thickness, velocity, fields)
    return jnp.concatenate([force, thinning[..., jnp.newaxis]], axis=-1)


def steady_state(case: Case) -> Case:
    """Under its surface mass balance, with no melt. One rank finds it alone.

    Each step is a linearised one of backward Euler in thickness and velocity together.
    """
    case = with_thickness(case, case.thickness)
    with EvolvingIce(case, comm=MPI.COMM_SELF, options_prefix="steady_") as ice:
        thickness, velocity, years = ice.first_thickness, np.zeros((*case.shape, 2)), 1.0
        afloat, icy = np.asarray(ice.fields["flotation"])[2:-2, 2:-2], thickness > 0
        for _ in range(_MOST_STEPS):
            velocity = ice.velocity(thickness, velocity)
            rate = ice.advance(thickness, velocity, 1.0, np.array([1.0, 0.0]))[0] - thickness
            if np.abs(rate).max() < _SETTLED:
                return with_thickness(case, thickness)
            change = _implicit_change(ice, thickness, velocity, rate, years)
            limit = np.maximum(_SHARE * np.abs(thickness - afloat), _METRES)
            excess = np.abs(change[icy, 2] / np.minimum(limit, _SHARE * thickness)[icy]).max()
            thickness = thickness + icy * change[..., 2] / max(excess, 1.0)
            velocity = velocity + change[..., :2] / max(excess, 1.0)
            years *= np.clip(0.8 / excess, 0.25, 2.0)
    raise NotConverged(
        f"{case.name} has not settled: its thickness still changes by {np.abs(rate).max():.1e} "
        "m/yr. Try other --cells."
    )


def _implicit_change(
    ice: EvolvingIce, thickness: np.ndarray, velocity: np.ndarray, rate: np.ndarray, years: float
) -> np.ndarray:
    joint = ice.wide(np.dstack([velocity, thickness]))
    arguments = _balances, ice.model, 2, joint, ice.fields
    rows, columns, values = jacobian_stencil(ice.patch, *arguments, what="The balance").entries()
    mass = sparse.diags(np.tile([0.0, 0.0, 1 / years], thickness.size))
    matrix = sparse.csc_matrix((values, (rows, columns)), mass.shape) + mass
    wanted = np.dstack([np.zeros_like(velocity), rate])
    return splu(matrix.tocsc()).solve(wanted.ravel()).reshape(wanted.shape)
