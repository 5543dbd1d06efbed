"""The options of `load_case`. `--help` imports this module, so its own imports stay light."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hesspetsc._engine.options import NOT_NEGATIVE, POSITIVE, OneOf, Options, option, switch

EDGE = "observed"


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(Options):
    """The case."""

    cells: int | None = option(None, None, "cells along x of a built-in domain", "N")
    physics: Mapping[str, Any] | None = option(None, None, "changes to `Physics`", python_only=True)
    friction: float | None = option(
        None, NOT_NEGATIVE, "a uniform friction coefficient (Pa yr/m if linear)", "C"
    )
    variables: Mapping[str, str] | None = option(
        None, None, "a role's variable: NAME, FILE:NAME or none", "ROLE=NAME", flag="--var"
    )
    units: Mapping[str, str] | None = option(
        None, None, "the units of a field, or of x or y", "ROLE=UNITS"
    )
    bounds: Sequence[float] | None = option(
        None, None, "crop to these, in m", ("XMIN", "XMAX", "YMIN", "YMAX"), type=float, nargs=4
    )
    spacing: float | None = option(None, POSITIVE, "resample to square cells, in m", "DX")
    time: int | None = option(None, None, "which of several times, from 0; -1 is the last", "INDEX")
    edge: str | None = option(
        None, OneOf("observed", "wall"), f"the velocity where ice reaches the file's edge ({EDGE})"
    )
    keep_zeros: bool = switch("observed zeros are still ice, not gaps")
    ignore_projection: bool = switch("join files whose projections differ")

    def file_flags(self) -> list[str]:
        """Return the flags of the given options that are an error without gridded files."""
        names = ("units", "bounds", "spacing", "time", "edge", "friction")
        given = [name for name in names if getattr(self, name) is not None]
        flags = [f"--{name}" for name in given if name != "units" or self.units]
        return ["--var"] * bool(self.variables) + flags
