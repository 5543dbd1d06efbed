"""The JAX kernels of a projection's adjoint.

Each Euler step pulls the adjoint back to the thickness, and to the fields that the controls and the
forcing set. The sums of the latter go back to the controls once, at the end of the sweep.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.flotation import grounded_fraction
from hesspetsc._glacier.physics.melt import StepForcing
from hesspetsc._glacier.physics.ssa import Fields
from hesspetsc._glacier.physics.thickness_control import thickened
from hesspetsc._glacier.physics.transport import TransientModel

_OF_TRANSPORT = ("wide_thickness", "velocity", "grounded", "bed", "inflow_thickness")
_OF_FLOTATION = ("wide_thickness", "wide_bed", "initial_fraction")
_OF_MOMENTUM = ("bed", "surface_anomaly", "draft_anomaly", "hardness", "friction")


@kernel("model")
def euler_step_vjp(
    model: TransientModel, adjoint: Array, fields: Fields, years: Array, forcing: StepForcing
) -> Fields:
    """The new thickness's adjoint, pulled back to the fields and to the forcing.

    "log_scales" is the logarithm of each cell's factors on the surface mass balance, the melt, and
    the law in the draft.
    """

    def step(varied: Any) -> Array:
        factors = jnp.exp(varied["log_scales"])
        changed = forcing._replace(
            scales=forcing.scales[:, jnp.newaxis, jnp.newaxis] * factors[:2],
            gaps=forcing.gaps * factors[2],
            **{name: varied[name] for name in of_melt},
        )
        return model.euler_step({**fields, **varied}, years, changed)[0]

    of_melt = ("melt", "draft_law") if model.melt == "balance" else ()
    varied = {name: fields[name] for name in _OF_TRANSPORT}
    varied |= {name: getattr(forcing, name) for name in of_melt}
    varied["log_scales"] = jnp.zeros((3, *adjoint.shape))
    return jax.vjp(step, varied)[1](adjoint)[0]


@kernel("model")
def momentum_vjp(model: TransientModel, adjoints: tuple[Array, Array], fields: Fields) -> Fields:
    """The adjoints of the SSA's residual and the grounded fraction, pulled back to the fields."""

    def both(varied: Fields) -> tuple[Array, Array]:
        changed = {**fields, **varied}
        changed |= model.thickness_fields(changed)
        return model.momentum_residual(changed), changed["grounded"]

    return jax.vjp(both, {k: fields[k] for k in _OF_FLOTATION + _OF_MOMENTUM})[1](adjoints)[0]


@kernel("model")
def thickness_control_vjp(
    model: TransientModel, by_fields: Fields, fields: Fields, wide: Fields
) -> Array:
    """Derivatives by the fields, pulled back to the logarithm of the thickness, with two halos.

    `wide` has what `thickened` reads, with two halos.
    """
    physics = model.ssa.physics

    def fields_at(log_factor: Array) -> dict[str, Array]:
        new, own = thickened(wide, log_factor, physics, model.widest_margin), log_factor[2:-2, 2:-2]
        above = physics.above_flotation(new["thickness"], new["bed"])
        return {
            **{name: new[name][OWNED] for name in ("bed", "surface_anomaly", "draft_anomaly")},
            "wide_bed": new["bed"],
            "initial_fraction": grounded_fraction(above, fields["wide_ice"]),
            "inflow_thickness": fields["inflow_thickness"] * jnp.exp(own)[..., jnp.newaxis],
        }

    values, pull_back = jax.vjp(fields_at, jnp.zeros_like(wide["thickness"]))
    return pull_back({name: by_fields[name] for name in values})[0]
