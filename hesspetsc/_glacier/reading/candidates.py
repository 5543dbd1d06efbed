"""The arrays in a case's files, as candidates for its roles."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hesspetsc._glacier.reading import names
from hesspetsc._glacier.reading.axes import is_axis
from hesspetsc._glacier.reading.decoding import UNNAMED, is_numeric, text_attribute
from hesspetsc._glacier.reading.sources import Source

if TYPE_CHECKING:
    from xarray import Variable

_FLOW_WORDS = r"(?<![a-z]le)(?<!\ble)(?<!_le)vel|speed|(^|_)(u|v|[uv]x|[uv]y|uxy)(_|\d|$)"
_FLOW_UNITS = (
    r"(k|c|m)?m(et(er|re)s?)?\s*(/|per )\s*[yads]|(k|c|m)?m(et(er|re)s?)?[ .*]+[yads]\w*\W*-1"
)
# These are in m/yr too, or are velocities that nobody observes from above.
_NOT_OBSERVED_FLOW = (
    r"smb|bmb|acab|mass.?bal|melt|bmlt|accum|ablat|precip|calv|d\w*_?dt|dh|tendency|uplift|rate"
    r"|vertical_vel|upward|^[wz]_?vel|^[uv]z|bas(e|al)|_b(_g)?$|wind|count|mask|flag|_amp|_phase"
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A variable of an open file that may play a role."""

    source: Source
    name: str

    @property
    def variable(self) -> Variable:
        return self.source.group.variables[self.name]

    @property
    def path_in_file(self) -> str:
        return f"{self.source.name}/{self.name}".lstrip("/")

    def __str__(self) -> str:
        return f"{self.path_in_file} in {self.source.path.name}"

    @property
    def _is_only_map(self) -> bool:
        return sum(len(each.shape) > 1 for each in self.source.group.variables.values()) == 1

    @functools.cached_property
    def key(self) -> str:
        """The variable's name as the tables of `names` spell it."""
        if not self.source.free_names:
            return self.name.lower()
        texts = [self.name, *[self.source.path.stem] * self._is_only_map]
        return next(filter(None, map(names.name_within, texts)), self.name.lower())

    @property
    def product(self) -> str:
        """The prefix of the data product that it belongs to, in a file of several, or else ''."""
        return next((prefix for prefix in names.PRODUCTS if self.key.startswith(prefix)), "")

    def spellings(self) -> set[str]:
        """Return the names by which --var may refer to the variable."""
        path = self.source.path
        own = {self.name, self.path_in_file, "/" + self.path_in_file}
        files = {str(path), path.name}
        if self.source.free_names:
            number = list(self.source.group.data_vars).index(self.name) + 1
            own |= {f"band_{number}", f"band{number}", str(number)}
            own |= {*files, path.stem} if self._is_only_map else set()
        return own | {f"{file}:{name}" for name in own for file in files}

    def is_time(self, dimension: str) -> bool:
        """Return whether a dimension is time, or has no name and so may be."""
        coordinate = self.source.group.variables.get(dimension)
        marks = {} if coordinate is None else coordinate.attrs
        return (
            dimension.lower().startswith(("time", "year", "month", UNNAMED))
            or dimension.lower() == "t"
            or text_attribute(marks, "axis") == "T"
            or " since " in text_attribute(marks, "units")
        )

    @property
    def spatial_dimensions(self) -> list[str]:
        """The dimensions that are longer than 1, and not known to be time."""
        return [
            name
            for name, size in self.variable.sizes.items()
            if size > 1 and (name.startswith(UNNAMED) or not self.is_time(name))
        ]

    @property
    def has_layers(self) -> bool:
        """Whether the variable has a third spatial dimension, such as depth."""
        return sum(not name.startswith(UNNAMED) for name in self.spatial_dimensions) > 2

    @property
    def is_coordinate(self) -> bool:
        return any(is_axis(self.name, self.variable, letter) for letter in "xy")

    def looks_like_velocity(self) -> bool:
        """Return whether its names or units suggest an observed horizontal velocity."""
        about = (text_attribute(self.variable.attrs, key) for key in ("standard_name", "long_name"))
        words = [self.name.lower(), *(text.lower().replace(" ", "_") for text in about)]
        if any(re.search(_NOT_OBSERVED_FLOW, text) for text in words[:2]):
            return False
        units = text_attribute(self.variable.attrs, "units").lower()
        if re.match(_FLOW_UNITS, units):
            return "veloc" in words[2] or not re.search(_NOT_OBSERVED_FLOW, words[2])
        return not units and any(re.search(_FLOW_WORDS, text) for text in words)


def all_arrays(sources: list[Source]) -> list[Candidate]:
    """Return every numeric variable that is not a scalar."""
    return [
        Candidate(source, name)
        for source in sources
        for name, variable in source.group.variables.items()
        if is_numeric(variable) and variable.shape
    ]


def listing(fields: list[Candidate], most: int = 30) -> str:
    """Join the first names for a message."""
    shown = ", ".join(field.path_in_file for field in fields[:most])
    return (shown or "none") + ", ..." * (len(fields) > most)
