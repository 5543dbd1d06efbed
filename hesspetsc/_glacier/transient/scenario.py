"""What decides the course of a projection, beside its case and its output times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from hesspetsc._glacier.reading.series import Series


@dataclass(frozen=True, eq=False)
class Scenario:
    """A projection's melt law, which is a key of `MELT_LAWS`, its forcing and longest time step.

    Stored runs of `physics_version` 1 go on as they began. Nothing melts in a gap of the forcing,
    ice that runs aground has the grounding line's mean friction, ice that only the mask keeps
    aground has 1 m to spare, freezing fades as melt does, and gamma is in metres of ice.
    """

    melt: str = "field"
    partial_melt: bool = False
    subtract_drift: bool = False
    time_step: float | None = None
    # What is read from files as the run goes, and the calendar year of year 0.
    series: Mapping[str, Series] = field(default_factory=dict)
    start_year: float | None = None
    melt_gamma: float | None = None
    physics_version: int = 2
