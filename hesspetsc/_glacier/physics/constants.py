"""The constants of the flow law and the sliding law, in m, yr and Pa."""

from dataclasses import dataclass
from typing import Any

from hesspetsc._engine.errors import InputError, require_choice
from hesspetsc._engine.options import POSITIVE, OneOf, Options, option

YEAR = 31_557_600.0
FRESH_WATER_DENSITY = 1000.0
SLIDING_LAWS = ("linear", "weertman", "coulomb")
# In m/yr. No glacier is this fast, so a higher speed points to wrong units or friction.
IMPLAUSIBLE_SPEED = 20e3
# The cells of a patch that lie inside a halo of one cell.
OWNED = (slice(1, -1), slice(1, -1))

_RATE_FACTOR = 3.5e-25 * YEAR
_TYPICAL_STRESS = 1e5


def _constant(default: float | None, help: str) -> Any:
    return option(default, POSITIVE, help, "X")


@dataclass(frozen=True, kw_only=True)
class Physics(Options):
    """The physics, in m, yr and Pa.

    These are a case's constants. Change them with `Case.with_physics`.
    """

    glen_exponent: float = _constant(3.0, "Glen's n")
    rate_factor: float | None = _constant(
        None, f"a uniform A, in Pa^-n yr^-1 (the file's, or {_RATE_FACTOR:.5g})"
    )
    strain_rate_floor: float = _constant(
        1e-5, "in 1/yr (1e-5, or 1e-2 for twisty-stream and ice-shelf)"
    )
    ice_density: float = _constant(917.0, "in kg/m3")
    water_density: float = _constant(1028.0, "in kg/m3")
    gravity: float = _constant(9.80665, "in m/s2")
    sliding: str = option("linear", OneOf(*SLIDING_LAWS), "the sliding law")
    sliding_exponent: float = _constant(3.0, "m of the Weertman and Coulomb laws")
    coulomb_speed: float = _constant(300.0, "s_0 of the Coulomb law, in m/yr")
    sliding_speed_floor: float = _constant(0.01, "smooths the sliding laws at rest, in m/yr")
    friction_speed: float | None = _constant(
        None, "take the friction as linear, and convert it to equal drag at this speed, in m/yr"
    )
    speed_floor: float = _constant(1.0, "d in a functional's speeds, sqrt(u.u + d^2), in m/yr")
    min_thickness: float = _constant(1.0, "thinner ice is dropped, in m")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("sliding", self.sliding, SLIDING_LAWS)  # None is no law.
        if not 1 <= self.glen_exponent <= 10:
            raise InputError(f"`glen_exponent` must be from 1 to 10, not {self.glen_exponent}.")
        if self.ice_density >= self.water_density:
            raise InputError(
                f"`ice_density` is {self.ice_density}, and must be below the water's "
                f"{self.water_density} kg/m3."
            )

    @property
    def uniform_rate_factor(self) -> float:
        """The rate factor given, or one that strains at 100 kPa as the default does for n = 3."""
        return self.rate_factor or _RATE_FACTOR * _TYPICAL_STRESS ** (3 - self.glen_exponent)

    @property
    def density_ratio(self) -> float:
        """Ice over sea water: the share of floating ice that lies below sea level."""
        return self.ice_density / self.water_density

    # The next three take arrays of NumPy or of JAX.

    def above_flotation(self, thickness: Any, bed: Any) -> Any:
        """The thickness beyond that at which the ice would just float. Negative if it floats."""
        return thickness + bed / self.density_ratio

    def surface(self, thickness: Any, bed: Any) -> Any:
        """The surface elevation of ice that rests on the bed, or floats if it can."""
        ratio, excess = self.density_ratio, self.above_flotation(thickness, bed).clip(0.0)
        return (1 - ratio) * thickness + ratio * excess

    def draft(self, thickness: Any, bed: Any) -> Any:
        """The depth of the ice's base below sea level, or zero on land."""
        return (thickness - self.surface(thickness, bed)).clip(0.0)
