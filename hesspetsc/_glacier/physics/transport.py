"""Mass transport on one patch: dh/dt = smb - melt - div(h u), by upwind fluxes.

Thickness has a halo of two cells and velocity of one. `transient.fields` says which halo each of
the other fields has.
"""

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


class EulerStep(NamedTuple):
    """The thickness after a step, and the patch's `GAINS`."""

    thickness: Array
    gains: Array


@dataclass(frozen=True)
class TransientModel:
    """The SSA coupled to mass transport. `melt` is a key of `MELT_LAWS`.

    The field "grounded" must be what the method `grounded` gives for the same thickness.
    """

    ssa: SSA
    melt: str
    partial_melt: bool
    physics_version: int

    @property
    def widest_margin(self) -> float:
        """That of `grounded_bed`, in m."""
        return _WIDEST_MARGIN if self.physics_version > 1 else FLOTATION_MARGIN

    def grounded(self, thickness: Array, fields: Fields) -> Array:
        """Each cell's grounded fraction, rescaled to match the mask at year 0. It has one halo."""
        above = self.ssa.physics.above_flotation(thickness, fields["wide_bed"])
        fraction = grounded_fraction(above, fields["wide_ice"])
        initial, given = fields["initial_fraction"], fields["initial_grounded"]
        return fields["ice"] * rescaled_fraction(fraction, initial, given)

    def floored(self, thickness: Array, fields: Fields) -> Array:
        """The thickness that the SSA sees, which is at least the least one. It has one halo."""
        return fields["ice"] * jnp.maximum(thickness[OWNED], self.ssa.physics.min_thickness)

    def momentum_residual(self, thickness: Array, velocity: Array, fields: Fields) -> Array:
        """The residual of the SSA at a given thickness."""
        no_control = jnp.zeros_like(fields["control_exponents"])
        return self.ssa(
            velocity, no_control, {**fields, "thickness": self.floored(thickness, fields)}
        )

    def melt_rate(self, thickness: Array, fields: Fields, forcing: StepForcing) -> Array:
        """Each owned cell's mean basal melt, in m/yr."""
        draft = self.ssa.physics.density_ratio * thickness[2:-2, 2:-2]
        rate = MELT_LAWS[self.melt](draft, fields["bed"][OWNED], forcing)
        grounded = fields["grounded"][OWNED]
        share = melting_fraction(grounded, self.partial_melt)
        if self.melt == "balance" and not self.partial_melt:
            # Beside the grounding line this melt offsets hundreds of metres of inflow a year. If it
            # faded as fast as a law's, a metre of thickening would run the shelf aground.
            share = jnp.where(forcing.gaps > 0, share, 1 - grounded**2)
        if self.physics_version > 1:  # Freezing that faded as fast would need very short steps.
            share = jnp.where(rate < 0, 1 - grounded, share)
        return stored(fields["ice"][OWNED] * rate * share)

    def discharge(self, thickness: Array, velocity: Array, fields: Fields) -> Array:
        """The patch's flux across the grounding line and grounded fronts, in Gt/yr.

        A face's flux counts by the fall of the grounded fraction across it.
        """
        grounded = fields["grounded"]
        sides = zip(_faces(thickness[OWNED], velocity, fields), beside(grounded), strict=True)
        losses = sum(face.loss * (grounded[OWNED] - other) for face, other in sides)
        return (fields["gigatonnes_per_m"][OWNED] * losses).sum()

    def euler_step(
        self,
        thickness: Array,
        velocity: Array,
        fields: Fields,
        years: Array,
        scales: Array,
        forcing: StepForcing,
    ) -> EulerStep:
        """One forward Euler step. `scales` multiply the surface mass balance and the melt.

        Neither takes the ice below the least thickness, so the calving front stays in place. Ice
        that has calved gains nothing.
        """
        years = years * fields["remaining"]
        convergence = flux_convergence(thickness[OWNED], velocity, fields)
        following, sources = thickness[2:-2, 2:-2] + years * convergence, []
        melt = self.melt_rate(thickness, fields, forcing)
        for rate in (scales[0] * forcing.smb, -scales[1] * melt):
            available = jnp.maximum(following - self.ssa.physics.min_thickness, 0.0)
            sources.append(jnp.where(years * rate < -available, -available, years * rate))
            following = following + sources[-1]
        gains = self._flux_gains(thickness[OWNED], velocity, fields, years)
        surface, base = sources
        area, mass = math.prod(self.ssa.spacing), fields["gigatonnes_per_m"][OWNED]
        gains |= {
            "surface_gain": area * surface,
            "basal_gain": area * base,
            "surface_mass_gain": mass * surface,
            "basal_mass_gain": mass * base,
            "iceberg_mass_gain": jnp.zeros(()),  # Loose ice calves between Euler steps.
            GROUNDED_SURFACE: mass * surface * fields["grounded"][OWNED],
        }
        return EulerStep(following, jnp.stack([gains[name].sum() for name in GAINS]))

    def _flux_gains(
        self, thickness: Array, velocity: Array, fields: Fields, years: Array
    ) -> dict[str, Array]:
        """Each cell's share of the terms of the mass budget that fluxes make.

        Fluxes conserve volume on the map, so ice gains mass as it moves to cells with more ground.
        """
        faces, masses = _faces(thickness, velocity, fields), fields["gigatonnes_per_m"]
        mass, sides = masses[OWNED], zip(faces, beside(masses), strict=True)
        gained = years * sum((1 - face.icy) * face.gain for face in faces)
        lost = years * sum((1 - face.icy) * face.loss for face in faces)
        distortion = sum((other - mass) * face.icy * face.loss for face, other in sides)
        return {
            "edge_gain": math.prod(self.ssa.spacing) * gained,
            "front_mass_gain": -mass * lost,
            "boundary_mass_gain": mass * (gained + lost),
            "distortion_mass_gain": years * distortion,
        }
