"""Mass transport on one patch: dh/dt = smb - melt - div(h u), by upwind fluxes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.driving_stress import beside
from hesspetsc._glacier.physics.flotation import grounded_fraction, rescaled_fraction
from hesspetsc._glacier.physics.mass_budget import GAINS, GROUNDED_SURFACE
from hesspetsc._glacier.physics.melt import MELT_LAWS, StepForcing, melting_fraction
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.physics.stress import stored
from hesspetsc._glacier.physics.thickness_control import FLOTATION_MARGIN

# In m, the doubt in a thickness of flotation. With less to spare, all the ice that only the mask
# keeps aground would float within months, and the run would start with a surge.
_WIDEST_MARGIN = 20.0


class _Face(NamedTuple):
    """What crosses one side of each owned cell."""

    gain: Array  # The cell's thickening by the flux, in m/yr.
    loss: Array  # Its outflow to another cell of the grid, in m/yr.
    icy: Array  # Whether the neighbour has ice.


def outflow_rates(velocity: Array, fields: Fields) -> list[Array]:
    """The outward velocity at each side's face, over the cell's width."""
    moving = fields["free"] * velocity + fields["fixed_velocity"]
    normals = stored([moving[..., 0], moving[..., 1]])
    rates = []
    for side, opposite in enumerate((1, 0, 3, 2)):
        normal = normals[side // 2]
        rates.append(
            fields["own_share"][..., side] * normal[OWNED]
            + fields["across_share"][..., side] * beside(normal)[side]
            + fields["opposite_share"][..., side] * beside(normal)[opposite]
        )
    return stored(rates)


def _faces(thickness: Array, velocity: Array, fields: Fields) -> list[_Face]:
    """The upwind fluxes across the four sides. Both arguments have one halo."""
    faces = []
    for side, outflow in enumerate(outflow_rates(velocity, fields)):
        icy, inside = beside(fields["ice"])[side], beside(fields["inside"])[side]
        entering = jnp.where(
            icy > 0, beside(thickness)[side], fields["inflow_thickness"][..., side]
        )
        gain = -outflow * jnp.where(outflow > 0, thickness[OWNED], entering)
        faces.append(_Face(gain, -gain.clip(max=0.0) * inside, icy))
    return faces


def flux_convergence(thickness: Array, velocity: Array, fields: Fields) -> Array:
    """-div(h u) on the owned cells. Both arguments have one halo."""
    return stored(sum(face.gain for face in _faces(thickness, velocity, fields)))


@dataclass(frozen=True)
class TransientModel:
    """The SSA coupled to mass transport, with the settings of a `Scenario`.

    The state is among the fields: the "velocity", the "wide_thickness", and what `thickness_fields`
    gives for that. A field has one halo, or two if it is "wide", or none if it is of the faces.
    """

    ssa: SSA
    melt: str
    partial_melt: bool
    physics_version: int

    @property
    def widest_margin(self) -> float:
        """That of `grounded_bed`, in m."""
        return _WIDEST_MARGIN if self.physics_version > 1 else FLOTATION_MARGIN

    def thickness_fields(self, fields: Fields) -> dict[str, Array]:
        """The SSA's thickness, with its floor, and a grounded fraction that matches year 0's."""
        physics, ice, wide = self.ssa.physics, fields["ice"], fields["wide_thickness"]
        above = physics.above_flotation(wide, fields["wide_bed"])
        fraction = grounded_fraction(above, fields["wide_ice"])
        initial, given = fields["initial_fraction"], fields["initial_grounded"]
        return {
            "thickness": ice * jnp.maximum(wide[OWNED], physics.min_thickness),
            "grounded": ice * rescaled_fraction(fraction, initial, given),
        }

    def momentum_residual(self, fields: Fields) -> Array:
        """The residual of the SSA."""
        return self.ssa(fields["velocity"], jnp.zeros_like(fields["control_exponents"]), fields)

    def melt_rate(self, fields: Fields, forcing: StepForcing) -> Array:
        """Each owned cell's mean basal melt, in m/yr."""
        draft = self.ssa.physics.density_ratio * fields["wide_thickness"][2:-2, 2:-2]
        rate = MELT_LAWS[self.melt](draft, fields["bed"][OWNED], forcing)
        grounded = fields["grounded"][OWNED]
        share = melting_fraction(grounded)
        if self.melt == "balance":
            # Beside the grounding line this melt offsets hundreds of metres of inflow a year. If it
            # faded as fast as a law's, a metre of thickening would run the shelf aground.
            share = jnp.where(forcing.gaps > 0, share, 1 - grounded**2)
        # Freezing that faded as fast as melt would need very short steps.
        is_partial = self.partial_melt | (rate < 0) & (self.physics_version > 1)
        share = jnp.where(is_partial, 1 - grounded, share)
        return forcing.scales[1] * stored(fields["ice"][OWNED] * rate * share)

    def discharge(self, fields: Fields) -> Array:
        """The patch's flux across the grounding line and grounded fronts, in Gt/yr.

        A face's flux counts by the fall of the grounded fraction across it.
        """
        faces = _faces(fields["wide_thickness"][OWNED], fields["velocity"], fields)
        sides = zip(faces, beside(fields["grounded"]), strict=True)
        losses = sum(face.loss * (fields["grounded"][OWNED] - other) for face, other in sides)
        return (fields["gigatonnes_per_m"][OWNED] * losses).sum()

    def euler_step(self, fields: Fields, years: Array, forcing: StepForcing) -> tuple[Array, Array]:
        """The thickness after one forward Euler step, and the patch's `GAINS`.

        The forcing never takes the ice below the least thickness, so the calving front stays in
        place. Ice that has calved gains nothing.
        """
        thickness, years = fields["wide_thickness"][OWNED], years * fields["remaining"]
        faces = _faces(thickness, fields["velocity"], fields)
        following, sources = thickness[OWNED] + years * stored(sum(f.gain for f in faces)), []
        for rate in (forcing.scales[0] * forcing.smb, -self.melt_rate(fields, forcing)):
            available = jnp.maximum(following - self.ssa.physics.min_thickness, 0.0)
            sources.append(jnp.where(years * rate < -available, -available, years * rate))
            following = following + sources[-1]
        surface, base = sources
        gained = years * sum((1 - face.icy) * face.gain for face in faces)
        lost = years * sum((1 - face.icy) * face.loss for face in faces)
        area, mass = math.prod(self.ssa.spacing), fields["gigatonnes_per_m"][OWNED]
        # Fluxes conserve volume on the map, so ice gains mass by moving to cells with more ground.
        sides = zip(faces, beside(fields["gigatonnes_per_m"]), strict=True)
        distortion = sum((other - mass) * face.icy * face.loss for face, other in sides)
        gains = {
            "edge_gain": area * gained,
            "surface_gain": area * surface,
            "basal_gain": area * base,
            "surface_mass_gain": mass * surface,
            "basal_mass_gain": mass * base,
            "front_mass_gain": -mass * lost,
            "iceberg_mass_gain": jnp.zeros(()),  # Loose ice calves between Euler steps.
            "boundary_mass_gain": mass * (gained + lost),
            "distortion_mass_gain": years * distortion,
            GROUNDED_SURFACE: mass * surface * fields["grounded"][OWNED],
        }
        return following, jnp.stack([gains[name].sum() for name in GAINS])
