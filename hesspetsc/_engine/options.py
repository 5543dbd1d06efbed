"""The defaults of the engine's options, and the checks of their values."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from hesspetsc._engine.errors import InputError


class Default:
    """The value that an option has where it is not given."""

    HESSIAN: Final = "ad"
    SOLVER: Final = "krylov-schur"
    INVERSION_HESSIAN: Final = "gauss-newton"
    METHOD: Final = "newton"
    GRADIENT: Final = "ad"
    HESSIAN_SCALE: Final = 1.0
    TOLERANCE: Final = 0.1
    MAX_STEP: Final = 1.5
    SEED: Final = 0
    SAMPLES: Final = 8
    PROBES: Final = 2048
    SAVE_EVERY: Final = 2.0
    # Krylov-Schur restarts anyway; the block solver must restart in order to save.
    BLOCK_SAVE_EVERY: Final = 30.0


# A check gets an option's name and value, and raises InputError if the value cannot be used.
Check = Callable[[str, Any], object]


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True)
class Number:
    """The check of a number: its type, the test of its range, and both in words."""

    kind: type
    holds: Callable[[Any], bool]
    wanted: str

    def __call__(self, name: str, value: Any) -> None:
        if isinstance(value, bool) or not isinstance(value, self.kind) or not self.holds(value):
            raise InputError(f"`{name}` must be {self.wanted}, not {value!r}.")


def one_of(*choices: str) -> Check:
    """The check of an option that takes one of these words."""

    def check(name: str, value: Any) -> None:
        if not (isinstance(value, str) and value in choices):
            raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}.")

    return check


def require_switch(name: str, value: Any) -> None:
    if not isinstance(value, int | np.bool_):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")


def require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise InputError(f"`{name}` must be a function, not {value!r}.")


FINITE = Number(numbers.Real, math.isfinite, "a finite number")
POSITIVE = Number(numbers.Real, lambda value: 0 < value < math.inf, "a finite number above 0")
NOT_NEGATIVE = Number(numbers.Real, lambda value: 0 <= value < math.inf, "finite and not negative")
_COUNT = Number(numbers.Integral, lambda value: 1 <= value < 2**62, "a whole number, 1 or more")
WHOLE = Number(numbers.Integral, lambda value: 0 <= value < 2**62, "a whole number, 0 or more")

CHOICES = {
    "hessian": ("ad", "sosa", "gauss-newton"),
    "solver": ("krylov-schur", "block", "slices"),
    "method": ("newton", "lbfgs"),
    "uncertainty method": ("exact", "low-rank"),
    "gradient": ("ad", "sosa"),
}
CHECKS: dict[str, Check] = {
    **{name: one_of(*choices) for name, choices in CHOICES.items()},
    **dict.fromkeys(("monitor", "configure"), require_function),
    **dict.fromkeys(("modes", "groups", "probes"), _COUNT),
    **dict.fromkeys(("samples", "seed"), WHOLE),
    **dict.fromkeys(("min_eigenvalue", "hessian_scale", "tolerance", "max_step"), POSITIVE),
    "save_every": NOT_NEGATIVE,
    "certify": require_switch,
}


def check_options(
    options: Mapping[str, Any], command: str | None = None, checks: Mapping[str, Check] = CHECKS
) -> None:
    """Refuse the first bad value. None stands for a default.

    A check that is listed as "COMMAND NAME" takes the place of NAME's for that command.
    """
    for name, value in options.items():
        if value is not None and (check := checks.get(f"{command} {name}", checks.get(name))):
            check(name, value)
