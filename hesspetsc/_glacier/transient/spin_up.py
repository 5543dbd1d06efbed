"""Spin-up of a small case to steady state, by pseudo-transient continuation."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from hesspetsc._engine.models.jax.stencil import jacobian_stencil
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.discretisation import SSADiscretisation
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.physics.transport import TransientModel, flux_convergence
from hesspetsc._glacier.problem import IceProblem
from hesspetsc._glacier.transient.problem import TransientProblem, grounded_fraction
from hesspetsc._glacier.transient.scenario import Scenario

_SETTLED = 1e-6  # In m/yr.
_STEPS_A_COLUMN = 3
_FIRST_YEARS = 10.0
_LARGEST_SHARE = 0.8  # Of a cell's thickness, in a step.
_CONTRACTION = 0.4
_FEWEST_ROWS = 3  # Of any case.


class _MirroredSSA(SSA):
    """The SSA with a line of symmetry beyond its last row.

    A free-slip wall is not quite one, since the surface's slope is one-sided beside a wall.
    """

    def __call__(self, velocity: Array, control: Array, fields: Fields) -> Array:
        def mirrored(values: Array, signs: tuple[int, ...] = (1,)) -> Array:
            if values.shape[:2] != velocity.shape[:2]:  # It is not a field of the SSA.
                return values
            return jnp.concatenate([values[:-1], jnp.array(signs) * values[-2:-1]])

        fields = {name: mirrored(values) for name, values in fields.items()}
        return super().__call__(mirrored(velocity, (1, -1)), mirrored(control), fields)


def _flow(case: Case) -> IceProblem:
    return IceProblem(case, "speed", comm=MPI.COMM_SELF, options_prefix="steady_")


def half_channel(case: Case) -> IceProblem:
    """The SSA of the half of a symmetric case that has the lower y, on one rank.

    Its ice must span the channel, and may have no prescribed flow across it.
    """
    rows = len(case.y) // 2
    fields = {name: values[:rows] for name, values in case.fields().items()}
    flow = _flow(dataclasses.replace(case, y=case.y[:rows], **fields))  # type: ignore[arg-type]
    mirrored = _MirroredSSA(**vars(flow.discretisation.ssa))
    flow.discretisation = SSADiscretisation(flow.patch, mirrored, flow.discretisation.fixed)
    return flow


def can_be_halved(case: Case) -> bool:
    """Whether the centre line runs between two rows, with enough rows on either side."""
    return len(case.y) % 2 == 0 and len(case.y) >= 2 * _FEWEST_ROWS


def both_halves(values: np.ndarray) -> np.ndarray:
    """A scalar field (y, x) of a half channel, with its mirror image."""
    return np.concatenate([values, values[::-1]])


def with_thickness(case: Case, thickness: np.ndarray) -> Case:
    """A copy of a whole case with this thickness, and the grounded fraction that goes with it."""
    above, ice = case.physics.above_flotation(thickness, case.bed), 1.0 * (thickness > 0)
    fraction = ice * grounded_fraction(np.pad(above, 1), np.pad(ice, 1))
    return dataclasses.replace(case, thickness=thickness, grounded_fraction=fraction)


def _coupled_residual(model: TransientModel, joint: jax.Array, fields: Fields) -> jax.Array:
    """The momentum residual and the flux divergence, as a function of the fields (u, v, h)."""
    fields = {**fields, "wide_thickness": joint[..., 2], "velocity": joint[OWNED][..., :2]}
    thinning = -flux_convergence(joint[OWNED][..., 2], fields["velocity"], fields)
    force = model.momentum_residual(fields | model.thickness_fields(fields))
    return jnp.concatenate([force, thinning[..., jnp.newaxis]], axis=-1)


def steady_state(case: Case) -> tuple[Case, float]:
    """Spin a case up to steady state, with no melt. It must be symmetric about its centre line.

    Not collective. Each step is one Newton iteration of backward Euler, in thickness and velocity
    together. The size of a second iteration says how long the next step may be, so cells ground one
    after another, as they would in time, and the run ends in a state that is stable. It returns
    that state and 0 or, where there is none, the steadiest of the later states and its rms dh/dt.
    """
    case = with_thickness(case, case.thickness)
    is_half = can_be_halved(case)
    flow = half_channel(case) if is_half else _flow(case)
    with TransientProblem(flow, Scenario()) as ice:
        thickness, drift = _settle(ice, symmetrise=not is_half)
    return with_thickness(case, both_halves(thickness) if is_half else thickness), drift


def _settle(ice: TransientProblem, symmetrise: bool) -> tuple[np.ndarray, float]:
    """The steady thickness and 0, or the steadiest and its rms dh/dt.

    A whole channel must be kept symmetric, or rounding errors may grow into a lopsided state.
    """
    thickness, years = ice.initial_thickness, _FIRST_YEARS
    velocity, rate = _velocity_and_rate(ice, thickness, np.zeros((*thickness.shape, 2)))
    jacobian = _Jacobian(ice, thickness, velocity)
    steadiest, steps = (thickness, np.inf), _STEPS_A_COLUMN * max(thickness.shape[1], 40)
    for step in range(steps):
        if np.abs(rate).max() < _SETTLED:
            return thickness, 0.0
        if step > steps / 2 and (drift := float(np.sqrt(np.mean(rate**2)))) < steadiest[1]:
            steadiest = thickness, drift
        jacobian.factor(years)
        change = jacobian.solve(rate)
        thickening = (thickness > 0) * change[..., 2]
        if symmetrise:
            thickening = (thickening + thickening[::-1]) / 2
        if (np.abs(thickening) > _LARGEST_SHARE * thickness).any():
            years /= 2
            continue
        following = _velocity_and_rate(ice, thickness + thickening, velocity + change[..., :2])
        second = jacobian.solve(following[1] - thickening / years)[..., 2]
        contraction = np.linalg.norm(second) / np.linalg.norm(thickening)
        years *= np.clip(_CONTRACTION / (contraction + 1e-9), 0.3, 2.0)
        if contraction < 1:
            thickness, (velocity, rate) = thickness + thickening, following
            jacobian = _Jacobian(ice, thickness, velocity)
    return steadiest


def _velocity_and_rate(
    ice: TransientProblem, thickness: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The velocity at this thickness, and dh/dt."""
    velocity = ice.velocity(thickness, guess)
    following = ice.euler_step(thickness, velocity, 1.0, ice.forcing.over(melt=0))[0]
    return velocity, following - thickness


class _Jacobian:
    """The Jacobian of the coupled residual. On a narrow grid it is a band matrix."""

    def __init__(self, ice: TransientProblem, thickness: np.ndarray, velocity: np.ndarray) -> None:
        joint = ice.patch.with_halo(np.dstack([velocity, thickness]), 2)
        stencil = jacobian_stencil(
            ice.patch, _coupled_residual, ice.model, 2, joint, ice.fields, what="K"
        )
        rows, columns, self._values = stencil.entries()
        self._numbers = np.arange(3 * thickness.size).reshape(-1, len(thickness), 3).swapaxes(0, 1)
        rows, self._columns = self._numbers.ravel()[rows], self._numbers.ravel()[columns]
        self._width = int(np.abs(rows - self._columns).max())
        self._bands = 2 * self._width + rows - self._columns

    def factor(self, years: float) -> None:
        """Factor the matrix of a backward Euler step of this length."""
        width = self._width
        bands = np.zeros((3 * width + 1, self._numbers.size), order="F")
        bands[self._bands, self._columns] = self._values
        bands[2 * width, 2::3] += 1 / years
        self._factor, self._pivots, _ = lapack.dgbtrf(bands, width, width, overwrite_ab=True)

    def solve(self, rate: np.ndarray) -> np.ndarray:
        """The change of (u, v, h) in that step, given dh/dt."""
        wanted = np.zeros(self._numbers.size)
        wanted[self._numbers[..., 2]] = rate
        width = self._width
        return lapack.dgbtrs(self._factor, width, width, wanted, self._pivots)[0][self._numbers]
