"""The controls: the fields that a Hessian is taken with respect to, and that an inversion fits.

The parser, the priors, the kernels, the results and the plots all read this table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hesspetsc._engine.errors import InputError

if TYPE_CHECKING:
    from hesspetsc._glacier.geometry import Geometry
    from hesspetsc._glacier.physics.constants import Physics


@dataclass(frozen=True, kw_only=True)
class Control:
    """A field q that multiplies one coefficient of the SSA by exp(exponent q). It has no units.

    `coefficient` is "hardness", "friction" or "thickness". `acts_on` gives the cells (y, x) in
    which the control changes the flow. `prior_std` and `prior_length` (m) are those of its default
    Matern prior.
    """

    name: str
    coefficient: str
    acts_on: Callable[[Geometry], np.ndarray]
    prior_std: float
    prior_length: float = 20e3
    exponent: Callable[[Geometry, Physics], np.ndarray | float] = lambda geometry, physics: 1.0

    @property
    def field(self) -> str:
        """The control's name in a case and in a result."""
        return f"log_{self.name}"


CONTROLS = {
    control.name: control
    for control in (
        Control(
            name="stiffness",
            coefficient="hardness",
            acts_on=lambda geometry: geometry.ice,
            prior_std=0.5,
        ),
        Control(
            name="friction",
            coefficient="friction",
            acts_on=lambda geometry: geometry.friction > 0,
            prior_std=1.0,
        ),
        # The surface and the mask stay as they are, so the bed moves.
        Control(
            name="thickness",
            coefficient="thickness",
            acts_on=lambda geometry: geometry.ice & ~geometry.floating,
            exponent=lambda geometry, physics: 1.0 * (geometry.ice & ~geometry.floating),
            prior_std=0.1,
            prior_length=10e3,
        ),
    )
}
# What a projection is differentiated by: the logarithms of factors on these fields.
PARAMETERS = (*CONTROLS, "smb", "melt", "melt_law")
# The values of --control that stand for several controls.
CONTROL_GROUPS = {"both": "stiffness,friction", "all": "stiffness,friction,thickness"}


def controls_named(choice: str) -> tuple[Control, ...]:
    """The controls that a value of --control stands for, in the order of a vector's components."""
    listed = CONTROL_GROUPS.get(choice, choice) if isinstance(choice, str) else ""
    names = [name.strip() for name in listed.split(",")]
    if not set(names) <= set(CONTROLS) or len(set(names)) < len(names):
        raise InputError(
            f"--control must be one of {', '.join([*CONTROLS, *CONTROL_GROUPS])}, or a list of "
            f"different ones such as friction,thickness, not {choice!r}."
        )
    return tuple(CONTROLS[name] for name in names)


def refuse_sosa_of_thickness(controls: tuple[Control, ...]) -> None:
    """Raise InputError if a control changes the thickness, for which SOSA is not defined."""
    if any(each.coefficient == "thickness" for each in controls):
        raise InputError(
            "SOSA does not take the thickness control: it has no terms for the driving stress. Use "
            "the ad or gauss-newton Hessian and the ad gradient, or --control both."
        )
