"""The JAX kernels of a projection's adjoint.

Each Euler step pulls the adjoint back to the thickness, and to the fields that the controls and the
forcing's scales set. The sums of the latter go back to the controls once, at the end of the sweep.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.flotation import grounded_fraction
from hesspetsc._glacier.physics.ssa import Fields
from hesspetsc._glacier.physics.thickness_control import thickened
from hesspetsc._glacier.physics.transport import TransientModel

_OF_FLOTATION = ("wide_bed", "initial_fraction")
_OF_TRANSPORT = ("grounded", "bed", "inflow_thickness")
_OF_MOMENTUM = ("grounded", "bed", "surface_anomaly", "draft_anomaly", "hardness", "friction")


@kernel("model")
def euler_step_vjp(
    model: TransientModel,
    adjoint: Array,
    thickness: Array,
    velocity: Array,
    fields: Fields,
    years: Array,
    scales: Array,
    forcing: Any,
) -> tuple[Array, Array, Fields]:
    """The new thickness's adjoint, pulled back to the old thickness, the velocity and the fields.

    "log_scales" among those is the logarithm of each cell's factors on the surface mass balance,
    the melt, and the law in the draft. A melt from mass conservation is among them too.
    """

    def step(h: Array, u: Array, varied: Fields) -> Array:
        factors = jnp.exp(varied["log_scales"])
        changed = forcing._replace(
            gaps=forcing.gaps * factors[2], **{k: varied[k] for k in of_melt}
        )
        in_cells = scales[:, jnp.newaxis, jnp.newaxis] * factors[:2]
        return model.euler_step(h, u, {**fields, **varied}, years, in_cells, changed).thickness

    of_melt = ("melt", "draft_law") if model.melt == "balance" else ()
    varied = {name: fields[name] for name in _OF_TRANSPORT}
    varied |= {name: getattr(forcing, name) for name in of_melt}
    varied["log_scales"] = jnp.zeros((3, *adjoint.shape))
    return jax.vjp(step, thickness, velocity, varied)[1](adjoint)


@kernel("model")
def momentum_vjp(
    model: TransientModel, adjoint: Array, thickness: Array, velocity: Array, fields: Fields
) -> tuple[Array, Fields]:
    """The SSA's adjoint, pulled back to the thickness and to the fields."""

    def residual(h: Array, varied: Fields) -> Array:
        return model.momentum_residual(h, velocity, {**fields, **varied})

    return jax.vjp(residual, thickness, {name: fields[name] for name in _OF_MOMENTUM})[1](adjoint)


@kernel("model")
def flotation_vjp(
    model: TransientModel, adjoint: Array, thickness: Array, fields: Fields
) -> tuple[Array, Fields]:
    """The grounded fraction's adjoint, pulled back to the thickness and to the fields."""

    def fraction(h: Array, varied: Fields) -> Array:
        return model.grounded(h, {**fields, **varied})

    return jax.vjp(fraction, thickness, {name: fields[name] for name in _OF_FLOTATION})[1](adjoint)


@kernel("model")
def coefficients_vjp(
    model: TransientModel, by_fields: Fields, fields: Fields, wide: Fields
) -> dict[str, Array]:
    """Derivatives by the fields, pulled back to the logarithm of each coefficient, with its halo.

    `by_fields` also has that by the "initial_thickness". `wide` has what `thickened` reads, with a
    halo of two cells.
    """
    physics = model.ssa.physics

    def fields_at(log_factor: Array) -> dict[str, Array]:
        new, own = thickened(wide, log_factor, physics, model.widest_margin), log_factor[2:-2, 2:-2]
        above = physics.above_flotation(new["thickness"], new["bed"])
        return {
            **{name: new[name][OWNED] for name in ("bed", "surface_anomaly", "draft_anomaly")},
            "wide_bed": new["bed"],
            "initial_fraction": grounded_fraction(above, fields["wide_ice"]),
            "initial_thickness": new["thickness"][2:-2, 2:-2],
            "inflow_thickness": fields["inflow_thickness"] * jnp.exp(own)[..., jnp.newaxis],
        }

    values, pull_back = jax.vjp(fields_at, jnp.zeros_like(wide["thickness"]))
    return {
        "thickness": pull_back({name: by_fields[name] for name in values})[0],
        **{name: fields[name] * by_fields[name] for name in ("hardness", "friction")},
    }
