"""Converting a fitted friction to another sliding law, at equal drag."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.physics.sliding import drag_per_speed

_OF_THE_LAW = ("sliding", "sliding_exponent", "coulomb_speed", "sliding_speed_floor")
_COMPLEX_STEP = 1e-30


@dataclasses.dataclass(frozen=True)
class SlidingConversion:
    """From the `old` sliding law to the `new` one."""

    old: Physics
    new: Physics

    def __bool__(self) -> bool:
        """Whether the laws differ. A new `friction_speed` asks for its own conversion instead."""
        differ = any(getattr(self.old, name) != getattr(self.new, name) for name in _OF_THE_LAW)
        return differ and self.old.friction_speed == self.new.friction_speed

    @property
    def changes_other_physics(self) -> bool:
        """Whether constants differ that no conversion makes up for."""
        law = {name: getattr(self.old, name) for name in _OF_THE_LAW}
        return dataclasses.replace(self.new, **law) != self.old

    def _log_ratio(self, speed_squared: Any) -> Any:
        old, new = (drag_per_speed(speed_squared, each) for each in (self.old, self.new))
        return np.log(old / new) + 0 * speed_squared

    def log_factor(self, velocity: np.ndarray) -> np.ndarray:
        """The logarithm of the factor on friction that keeps the drag at a velocity (y, x, 2)."""
        speed = self.old.friction_speed  # Both laws' frictions are already converted at this one.
        offset = 0.0 if speed is None else self._log_ratio(speed**2)
        return self._log_ratio((velocity**2).sum(axis=-1)) - offset

    def log_factor_slope(self, velocity: np.ndarray) -> np.ndarray:
        """The derivative (y, x, 2) of `log_factor` by the velocity."""
        stepped = (velocity**2).sum(axis=-1, keepdims=True) + 1j * _COMPLEX_STEP
        return 2 * velocity * self._log_ratio(stepped).imag / _COMPLEX_STEP
