"""Observed thinning in the likelihood, by the same fluxes that a projection steps with."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._glacier.case import Case, refuse_cells, series_of, subdomain_of
from hesspetsc._glacier.functionals import Misfit
from hesspetsc._glacier.gaps import nearest
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.observations import DHDT, likelihood_weights, observed_thinning
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.driving_stress import beside
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.physics.transport import flux_convergence, outflow_rates
from hesspetsc._glacier.transient.fields import ON_FACES, face_fields


def _thickening_rate(
    ssa: SSA, velocity: Array, control: Array, fields: Fields, slowest: float = 0.0
) -> Array:
    """dh/dt = smb - div(h u) on the owned cells, without melt.

    An upwind flux has a kink where its velocity changes sign, and Newton's method stalls at a
    minimum that lies on one. So the kink is rounded off within `slowest` m/yr of zero.
    """
    factor = jnp.exp(ssa.log_factor("thickness", control, fields))
    faces = {name: fields[name][OWNED] for name in ON_FACES}
    faces["inflow_thickness"] *= factor[OWNED][..., jnp.newaxis]
    thickness, fields = factor * fields["thickness"], {**fields, **faces}
    rate = fields["smb"][OWNED] + flux_convergence(thickness, velocity, fields)
    for side, outflow in enumerate(outflow_rates(velocity, fields) if slowest else ()):
        speed = jnp.where(outflow > 0, outflow, -outflow)  # Over the cell's width.
        nearness = jnp.maximum(1 - speed * ssa.spacing[side // 2] / slowest, 0.0)
        rise = beside(fields["ice"])[side] * (beside(thickness)[side] - thickness[OWNED])
        rate -= speed * nearness**2 * rise / 2
    return rate


thickening_rate = kernel("ssa")(_thickening_rate)


@dataclass(frozen=True)
class MisfitWithThinning:
    """The weighted differences from the observed flow and dh/dt. J sums their squares."""

    flow: Misfit
    ssa: SSA
    slowest: float

    def __call__(self, velocity: Array, control: Array, fields: Fields) -> Array:
        rate = _thickening_rate(self.ssa, velocity, control, fields, self.slowest)[..., jnp.newaxis]
        of_rate = fields["dhdt_weight"][OWNED] * (rate - fields["dhdt"][OWNED])
        return jnp.concatenate([self.flow(velocity, control, fields), of_rate], axis=-1)


def thinning_fields(
    case: Case, geometry: Geometry, source: str, error: float | None
) -> dict[str, np.ndarray]:
    """The fields that `MisfitWithThinning` reads, for --dhdt `source` and a uniform `error`."""
    subdomain, grounded = subdomain_of(case), geometry.ice & ~geometry.floating
    observed, errors = observed_thinning(case, grounded, source), DHDT.errors(case, error)
    known = np.isfinite(observed[..., 0])
    of_file = case.dhdt_error if error is None else None
    if of_file is not None and not subdomain.count(known & np.isfinite(of_file)):
        raise InputError(
            "dhdt_error has no value where dhdt is fitted, and `inspect` says why. Mend that, or "
            "give a uniform --dhdt-error."
        )
    if case.completed:
        # Left free, a gap would take up the imbalance of the fluxes, and so set the ice's loss.
        powers = np.nan_to_num(observed) ** [1, 2]
        mean, square = subdomain.total(powers) / subdomain.count(known)
        errors = np.where(np.isnan(observed), np.sqrt(errors**2 + abs(square - mean**2)), errors)
        observed = nearest(case, observed, known, grounded & ~known)
    used = np.isfinite(observed)
    smb = case.fields().get("smb", np.zeros(case.shape))
    if "smb" in series_of(case) or not subdomain.count(np.isfinite(smb)):
        raise InputError(
            "--dhdt needs one map of the surface mass balance, and smb is a series in time, or "
            "could not be read: `inspect` says which. Give its mean over the period of dhdt, one "
            "record with --time, or a uniform --smb. --dhdt none fits the velocity alone."
        )
    refuse_cells(
        case,
        used[..., 0] & ~np.isfinite(smb),
        "--dhdt needs the surface mass balance, and smb has {missing value} on grounded ice",
        "Fill them, or give a uniform --smb. `inspect` shows what is read.",
    )
    return {
        **face_fields(case, geometry),
        "smb": np.where(geometry.ice & np.isfinite(smb), smb, 0.0),
        "dhdt": np.where(used, observed, 0.0),
        "dhdt_weight": likelihood_weights(case, 1.0 * used, errors, DHDT),
    }
