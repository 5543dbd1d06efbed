"""Units as NetCDF files spell them, converted to m, yr and Pa by Pint."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Units:
    """`factor` times Pa^stress m^length yr^time."""

    factor: float
    stress: float = 0.0
    length: float = 0.0
    time: float = 0.0

    def has_powers(self, stress: float, length: float, time: float) -> bool:
        pairs = zip((self.stress, self.length, self.time), (stress, length, time), strict=True)
        return all(math.isclose(own, wanted, abs_tol=1e-6) for own, wanted in pairs)


@functools.cache
def _registry() -> Any:
    import pint  # Half a second, which a built-in domain need not wait for.

    registry = pint.UnitRegistry()
    registry.define("@alias year = y = annum")
    return registry


def _as_expression(text: str) -> str:
    """UDUNITS writes powers without a caret, and products with dots."""
    text = re.sub(r"(?<=[A-Za-z0-9)])\.(?=[A-Za-z])", " ", text.replace("\u2212", "-"))
    text = re.sub(r"(?<=[A-Za-z)])(?<!\d[eE])([-+]?\d+(?:\.\d+)?(?:/\d+)?)", r"^(\1)", text)
    text = re.sub(r"\^([-+]?\d+/\d+)", r"^(\1)", text).replace("{", "(").replace("}", ")")
    return re.sub(r"\bpa\b", "Pa", text)


@functools.cache
def parse_units(text: str) -> Units | None:
    """None if the text is not a unit of stress, length and time."""
    # "M/YR" and "Meters" are tried in lower case too.
    for spelling in dict.fromkeys([text, text.lower()]):
        try:
            quantity = _registry().Quantity(_registry().parse_expression(_as_expression(spelling)))
            powers = quantity.dimensionality
            stress = powers["[mass]"]
            length, time = powers["[length]"] + stress, powers["[time]"] + 2 * stress
            factor = quantity.m_as(f"Pa^({stress}) * m^({length}) * year^({time})")
        except Exception:  # Pint's parser raises many kinds.
            continue
        if 0 < factor < math.inf:
            return Units(float(factor), stress, length, time)
    return None
