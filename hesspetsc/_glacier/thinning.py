"""Observed thinning in the likelihood, by the same fluxes that a projection steps with."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._glacier.case import Case, refuse_cells, series_of, subdomain_of, warn_of_cells
from hesspetsc._glacier.functionals import Misfit
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.observations import DHDT, likelihood_weights, observed_thinning
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.physics.transport import flux_convergence
from hesspetsc._glacier.transient.fields import face_fields

_ON_FACES = ("own_share", "across_share", "opposite_share", "inflow_thickness")


def _thickening_rate(ssa: SSA, velocity: Array, control: Array, fields: Fields) -> Array:
    """dh/dt = smb - div(h u) on the owned cells, without melt."""
    factor = jnp.exp(ssa.log_factor("thickness", control, fields))
    faces = {name: fields[name][OWNED] for name in _ON_FACES}
    faces["inflow_thickness"] *= factor[OWNED][..., jnp.newaxis]
    convergence = flux_convergence(factor * fields["thickness"], velocity, {**fields, **faces})
    return fields["smb"][OWNED] + convergence


thickening_rate = kernel("ssa")(_thickening_rate)


@dataclass(frozen=True)
class MisfitWithThinning:
    """The weighted differences from the observed flow and dh/dt. J sums their squares."""

    flow: Misfit
    ssa: SSA

    def __call__(self, velocity: Array, control: Array, fields: Fields) -> Array:
        rate = _thickening_rate(self.ssa, velocity, control, fields)[..., jnp.newaxis]
        of_rate = fields["dhdt_weight"][OWNED] * (rate - fields["dhdt"][OWNED])
        return jnp.concatenate([self.flow(velocity, control, fields), of_rate], axis=-1)


def thinning_fields(
    case: Case, geometry: Geometry, source: str, error: float | None
) -> dict[str, np.ndarray]:
    """The fields that `MisfitWithThinning` reads, for --dhdt `source` and a uniform `error`."""
    observed = observed_thinning(case, geometry.ice & ~geometry.floating, source)
    used = np.isfinite(observed)
    smb = case.fields().get("smb", np.zeros(case.shape))
    if "smb" in series_of(case) or not subdomain_of(case).count(np.isfinite(smb)):
        raise InputError(
            "--dhdt needs one map of the surface mass balance, and smb is a series in time, or "
            "could not be read: `inspect` says which. Give its mean over the period of dhdt, one "
            "record with --time, or a uniform --smb."
        )
    refuse_cells(
        case,
        used[..., 0] & ~np.isfinite(smb),
        "--dhdt needs the surface mass balance, and smb has {missing value} on grounded ice",
        "Fill them, or give a uniform --smb. `inspect` shows what is read.",
    )
    if error is None and case.dhdt_error is not None:
        _report_gaps_in_error(case, used[..., 0], np.isfinite(case.dhdt_error))
    return {
        **face_fields(case, geometry),
        "smb": np.where(geometry.ice & np.isfinite(smb), smb, 0.0),
        "dhdt": np.where(used, observed, 0.0),
        "dhdt_weight": likelihood_weights(case, 1.0 * used, DHDT.errors(case, error), DHDT),
    }


def _report_gaps_in_error(case: Case, fitted: np.ndarray, known: np.ndarray) -> None:
    """Warn of fitted cells that have no dhdt_error, and refuse one that none has. Collective."""
    if not subdomain_of(case).count(fitted & known):
        raise InputError(
            "dhdt_error has no value where dhdt is fitted, and `inspect` says why. Mend that, or "
            "give a uniform --dhdt-error."
        )
    warn_of_cells(
        case,
        fitted & ~known,
        "dhdt_error is missing in {cell}",
        "The default error is taken there. --dhdt-error gives a uniform one.",
    )
