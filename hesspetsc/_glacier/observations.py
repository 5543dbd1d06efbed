"""The kinds of observation: their roles in a case, their errors, and their terms in a misfit."""

from __future__ import annotations

from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._engine.options import flag
from hesspetsc._glacier.case import Case, refuse_cells, stacked, subdomain_of
from hesspetsc._glacier.domains import EXTENTS

# The largest error that a product in whole m/yr stores as 0.
_ROUNDED_ERROR = 0.5


def smooth_length(vector: Any, floor: float) -> Any:
    """sqrt(v.v + floor^2) over the last axis: a length that can be differentiated at zero."""
    return ((vector**2).sum(axis=-1) + floor**2) ** 0.5


class LeastError(float):
    """A calibrated error. It replaces only those of a case's own errors that are smaller."""


class Observation:
    """A kind of observation. Its arrays are (y, x, component), with NaN in gaps."""

    name: str
    count: int  # Of independent values in a cell.
    roles: tuple[str, ...]
    error_roles: tuple[str, ...]
    error_option: str  # Gives a uniform error in the place of the case's.
    default_error: float
    if_absent: str  # The refusal of a case that lacks it.

    def observed(self, case: Case) -> np.ndarray:
        """The case's observed values."""
        if self.roles[0] not in case.fields():
            raise InputError(self.if_absent)
        return stacked(case, *self.roles)

    def errors_of(self, case: Case) -> np.ndarray:
        """The standard deviations in a case that has some."""
        return stacked(case, *self.error_roles)

    def area(self, case: Case) -> float:
        """The area that one independent observation stands for, in m2."""
        return case.observation_area or float(np.prod(case.spacing))

    def has_errors(self, case: Case) -> bool:
        return any(role in case.fields() for role in self.error_roles)

    def errors(self, case: Case, uniform: float | None) -> np.ndarray:
        """Standard deviations: the uniform one if given, else the case's, else the default."""
        if uniform is None and self.has_errors(case):
            return self.errors_of(case)
        if isinstance(uniform, LeastError) and self.has_errors(case):
            return np.fmax(self.errors_of(case), uniform)
        return np.full((*case.shape, 1), uniform or self.default_error)


class Velocity(Observation):
    """Both components of the surface velocity."""

    name, count = "velocity", 2
    roles = ("vx", "vy")
    error_roles = ("vx_error", "vy_error", "speed_error")
    error_option, default_error = "observation_error", 20.0
    if_absent = (
        "This misfit needs observed vx and vy, and the case has only a speed. Use "
        "--functional speed-misfit, or --observations model."
    )

    def modelled(self, velocity: np.ndarray) -> np.ndarray:
        """What would be observed of a modelled velocity."""
        return velocity

    def difference(self, velocity: Any, observed: Any, floor: float) -> Any:
        """Modelled less observed, in a smooth form for JAX. `floor` is the physics' speed floor."""
        return velocity - observed

    def errors_of(self, case: Case) -> np.ndarray:
        known = [each for each in (case.vx_error, case.vy_error) if each is not None]
        if len(known) < 2 and case.speed_error is not None:
            known = [case.speed_error]
        return np.stack([known[0], known[-1]], axis=-1)


class Speed(Velocity):
    """The surface speed. It is held as a vector of that length, (s, 0) where only s is known."""

    name, count = "speed", 1

    def observed(self, case: Case) -> np.ndarray:
        vector = stacked(case, "vx", "vy")
        if case.speed is not None:
            refuse_cells(case, case.speed < 0, "speed is negative in {cell}", "Mark them as gaps.")
            known = np.isfinite(case.speed)
            vector[known] = case.speed[known, np.newaxis] * [1.0, 0.0]
        return vector

    def modelled(self, velocity: np.ndarray) -> np.ndarray:
        return np.linalg.norm(velocity, axis=-1, keepdims=True) * [1.0, 0.0]

    def difference(self, velocity: Any, observed: Any, floor: float) -> Any:
        # |u| - |v| = (u - v).(u + v) / (|u| + |v|), which is exactly zero where u = v.
        squares = ((velocity - observed) * (velocity + observed)).sum(axis=-1)
        lengths = smooth_length(velocity, floor) + smooth_length(observed, floor)
        return (squares / lengths)[..., np.newaxis]

    def errors_of(self, case: Case) -> np.ndarray:
        if case.speed_error is not None:
            return case.speed_error[..., np.newaxis]
        return np.sqrt((super().errors_of(case) ** 2).mean(axis=-1, keepdims=True))


class Thinning(Observation):
    """The rate of thickening of grounded ice, dh/dt. Its error is that of a cell's mean."""

    name, count = "dhdt", 1
    roles, error_roles = ("dhdt",), ("dhdt_error",)
    error_option, default_error = "dhdt_error", 0.5
    # The model's own error in the flux divergence, as a share of the speed. No error is smaller.
    error_per_speed = 1e-3
    if_absent = (
        "--dhdt file needs an observed dhdt, and the case has none. Add a file that has "
        "it, name it with --var dhdt=NAME, or assume a steady state with --dhdt zero."
    )

    def errors(self, case: Case, uniform: float | None) -> np.ndarray:
        """Standard deviations as for any observation, but with no gaps and none too small."""
        speed = np.linalg.norm(SPEED.observed(case), axis=-1, keepdims=True)
        of_model = self.error_per_speed * np.nan_to_num(speed, posinf=0.0)
        default = self.default_error + of_model
        if uniform is None and not self.has_errors(case):
            return default
        given = super().errors(case, uniform)
        given = np.where(np.isfinite(given), given, default)
        return np.where(given < 0, given, np.maximum(given, of_model))  # A negative one is refused.

    def area(self, case: Case) -> float:
        return max(super().area(case), float(np.prod(case.spacing)), case.dhdt_area or 0.0)


VELOCITY, SPEED, DHDT = Velocity(), Speed(), Thinning()


def flow_observation(case: Case) -> Velocity:
    """What the likelihood takes of a case's flow: its velocity, or its speed if that is all."""
    return SPEED if case.vx is None else VELOCITY


def has_observations(case: Case) -> bool:
    """Whether the case has an observed velocity or speed."""
    return case.vx is not None or case.speed is not None


def is_built_in(case: Case) -> bool:
    return not case.sources and case.name in EXTENTS


def warn_of_no_observations(case: Case) -> None:
    """Warn that a misfit has no data to go by, unless the case is built in."""
    if not is_built_in(case):
        warn(
            "The case has no observed velocity, so the misfit is against the model's own "
            "solution. Name one with --var, or give --observations model if that is meant."
        )


def root_weights(case: Case, ice: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The square root of each cell's weight (y, x, 1), or zero where it has no observed ice."""
    weight = np.ones(case.shape) if case.weight is None else np.nan_to_num(case.weight, posinf=0)
    refuse_cells(case, weight < 0, "weight is negative in {cell}", "Make it 0 or more.")
    weight = weight * (ice & np.isfinite(observed).all(axis=-1))
    if not subdomain_of(case).count(weight):
        raise InputError(
            "No observation with a weight lies on the ice. Check the grids and --bounds, or "
            "use --observations model."
        )
    return np.sqrt(weight)[..., np.newaxis]


def likelihood_weights(
    case: Case, roots: np.ndarray, errors: np.ndarray, observation: Observation = VELOCITY
) -> np.ndarray:
    """sqrt(weight / (2 error^2 observation_area)), the factor on each difference in the likelihood.

    It is zero for an observation whose error is a gap.
    """
    used, subdomain = (roots > 0) & np.isfinite(errors), subdomain_of(case)
    rounded, positive = used & (errors == 0), used & (errors > 0)
    option = flag(observation.error_option)
    if (zeros := subdomain.count(rounded.any(axis=-1))) and subdomain.count(positive):
        least = min(_ROUNDED_ERROR, subdomain.median(np.where(positive, errors, np.nan)) / 2)
        errors = np.where(rounded, least, errors)
        warn(
            f"The observations' error is 0 in {counted(zeros, 'cell')}: "
            f"taken as rounded from {least:.2g} m/yr. {option} gives a uniform one."
        )
    refuse_cells(
        case,
        (used & (errors <= 0)).any(axis=-1),
        "The observations' error is not positive in {cell}",
        f"Mark them as gaps, or give a uniform {option}.",
    )
    if not subdomain.count(used):
        raise InputError(f"No observation has an error. Give a uniform {option}.")
    area = observation.area(case)
    return np.where(used, roots, 0.0) / np.where(used, errors, 1.0) / np.sqrt(2 * area)


def observed_thinning(case: Case, grounded: np.ndarray, source: str) -> np.ndarray:
    """The dh/dt (y, x, 1) that --dhdt fits, from the "file" or "zero", with NaN elsewhere."""
    observed = DHDT.observed(case) if source == "file" else np.zeros((*case.shape, 1))
    used = grounded[..., np.newaxis] & np.isfinite(observed)
    if not subdomain_of(case).count(used):
        raise InputError(
            "--dhdt fits grounded ice, and none has an observed dhdt, or one that could be read. "
            "`inspect` says why. --dhdt none fits the velocity alone."
        )
    return np.where(used, observed, np.nan)
