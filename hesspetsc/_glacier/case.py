"""A glacier on a regular grid: its geometry, its observations and its constants."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, warn
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.subdomain import Subdomain, subdomain_for

if TYPE_CHECKING:
    from hesspetsc._glacier.reading.cover import SourceCover

FIELD_UNITS = {
    **dict.fromkeys(("thickness", "bed", "surface"), "m"),
    "mask": "1",
    "friction": "Pa yr m-1",
    "rate_factor": "Pa-3 yr-1",
    **dict.fromkeys(("vx", "vy", "speed", "vx_error", "vy_error", "speed_error"), "m yr-1"),
    "weight": "1",
    **dict.fromkeys(("dhdt", "dhdt_error"), "m yr-1"),
    "thickness_error": "m",
    **dict.fromkeys(("vx_fixed", "vy_fixed"), "m yr-1"),
    **{control.field: "1" for control in CONTROLS.values()},
    "grounded_fraction": "1",
    **dict.fromkeys(("smb", "melt"), "m yr-1"),
    "thermal_forcing": "K",
}
# The fields that only a projection uses.
FORCING = ("smb", "melt", "thermal_forcing")
# The fields that only a fit of the thinning, or of the thickness, uses.
THINNING = ("dhdt", "dhdt_error", "thickness_error")


class Cover(enum.IntEnum):
    """The values of a case's `mask`. Flotation decides the state of plain ICE."""

    ICE_FREE = 0
    GROUNDED = 1
    FLOATING = 2
    ICE = 3


def field_units(role: str, physics: Physics) -> str:
    """A field's units. Those of friction depend on the sliding law."""
    role = {"base": "bed", "fixed_mask": "mask", "smb_anomaly": "smb"}.get(role, role)
    if role != "friction" or physics.sliding == "linear" or physics.friction_speed is not None:
        return FIELD_UNITS[role]
    return "Pa" if physics.sliding == "coulomb" else f"Pa (yr/m)^(1/{physics.sliding_exponent:g})"


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A glacier on a regular grid, in m, yr and Pa.

    Each field is an array (y, x) with NaN for gaps, or a number for a uniform one. Forcing that
    varies in time or depth stays in its files: its field is then a series, which `project` reads.

    Attributes:
        x, y: The cell centres, evenly spaced and ascending.
        thickness, bed, surface: The geometry. The surface follows from the other two by default.
        mask: 0 for no ice, 1 for grounded, 2 for floating, and 3 where flotation decides.
        friction: The sliding law's coefficient, in Pa yr/m for the linear law.
        rate_factor: Glen's A, in Pa^-n/yr.
        vx, vy, speed: The observed flow.
        vx_error, vy_error, speed_error: Its standard deviations.
        weight: A factor on each cell's misfit of the flow.
        dhdt, dhdt_error: The observed rate of thickening, and its standard deviation.
        thickness_error: The thickness's standard deviation, for the prior of its control.
        vx_fixed, vy_fixed: The prescribed velocity, and NaN where it is free.
        log_stiffness, log_friction: Logarithms of factors on the hardness and the friction.
        log_thickness: That of a factor on grounded thickness, under a fixed surface.
        grounded_fraction: From 0 to 1. It weighs friction and slopes in the place of the mask.
        smb, melt: Surface mass balance and basal melt, in m/yr of ice.
        thermal_forcing: The ocean's temperature above its freezing point, in K.
        name: The case's name in messages, figures and results.
        physics: The constants of the flow law and the sliding law; see `with_physics`.
        periodic_x: Whether the grid is periodic along x.
        surface_drop: How far the surface falls over one period.
        friction_when_afloat: Whether friction acts on floating ice too.
        completed: Whether rock above the ice is a wall, and gaps in `dhdt` are filled. A result
            that was stored without those rules keeps its case so.
        fitted: The `log_` fields that an inversion has fitted to these observations.
        observation_area: The area of one independent observation; by default a cell's.
        dhdt_area: That of one independent dhdt, if it is larger.
        projection: The attributes of a CF grid mapping.
        sources: The files that the case was read from, which no job overwrites.
        source_cover: Where they had ice, if the case was resampled. Forcing is averaged over it.
        subdomain: Set by a job, whose ranks each hold a window of the axes and the fields.

    Raises:
        InputError: An axis is uneven, a field has another shape, or only one of vx and vy is given.
    """

    x: np.ndarray
    y: np.ndarray
    thickness: np.ndarray
    bed: np.ndarray
    surface: np.ndarray | None = None
    mask: np.ndarray | None = None
    friction: np.ndarray | None = None
    rate_factor: np.ndarray | None = None
    vx: np.ndarray | None = None
    vy: np.ndarray | None = None
    speed: np.ndarray | None = None
    vx_error: np.ndarray | None = None
    vy_error: np.ndarray | None = None
    speed_error: np.ndarray | None = None
    weight: np.ndarray | None = None
    dhdt: np.ndarray | None = None
    dhdt_error: np.ndarray | None = None
    thickness_error: np.ndarray | None = None
    vx_fixed: np.ndarray | None = None
    vy_fixed: np.ndarray | None = None
    log_stiffness: np.ndarray | None = None
    log_friction: np.ndarray | None = None
    log_thickness: np.ndarray | None = None
    grounded_fraction: np.ndarray | None = None
    smb: np.ndarray | Series | None = None
    melt: np.ndarray | Series | None = None
    thermal_forcing: np.ndarray | Series | None = None
    name: str = "case"
    physics: Physics = field(default_factory=Physics)
    periodic_x: bool = False
    surface_drop: float = 0.0
    friction_when_afloat: bool = False
    completed: bool = True
    fitted: tuple[str, ...] = ()
    observation_area: float | None = None
    dhdt_area: float | None = None
    projection: Mapping[str, Any] = field(default_factory=dict)
    sources: tuple[Path, ...] = ()
    source_cover: SourceCover | None = None
    subdomain: Subdomain | None = None

    def __post_init__(self) -> None:
        for name in ("x", "y"):
            axis = np.asarray(getattr(self, name), dtype=float)
            steps = np.diff(axis) if axis.ndim == 1 else np.empty(0)
            if len(steps) < 2 or not (steps[0] > 0 and np.allclose(steps, steps[0], 1e-6, 0)):
                raise InputError(f"{name} must be 3 or more evenly spaced, ascending values.")
            object.__setattr__(self, name, axis)
        for name, values in self.fields().items():
            if np.shape(values) not in ((), self.shape):
                raise InputError(f"{name} has shape {np.shape(values)}; (y, x) is {self.shape}.")
            floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
            object.__setattr__(self, name, np.broadcast_to(floats, self.shape))
        if (self.vx is None) != (self.vy is None):
            raise InputError("Observed vx and vy go together, and only one was given.")

    @property
    def shape(self) -> tuple[int, int]:
        """The number of cells, (y, x)."""
        return len(self.y), len(self.x)

    @property
    def spacing(self) -> tuple[float, float]:
        """The size of a cell, (dx, dy), in m."""
        whole = self.subdomain or self
        dx, dy = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (whole.x, whole.y))
        return dx, dy

    def fields(self) -> dict[str, np.ndarray]:
        """The fields that the case has.

        Returns:
            An array (y, x) for the name of each field that is neither None nor a series.
        """
        found = {name: getattr(self, name) for name in FIELD_UNITS}
        return {name: each for name, each in found.items() if not isinstance(each, Series | None)}

    def with_physics(self, **changes: Any) -> Case:
        """Change some constants of `physics`, and keep the others.

        Args:
            **changes: The constants' new values, such as `glen_exponent=4`.

        Returns:
            A copy of the case.

        Raises:
            InputError: A value is out of its range.
        """
        return dataclasses.replace(self, physics=dataclasses.replace(self.physics, **changes))


def subdomain_of(case: Case) -> Subdomain:
    """The part of the grid that this rank holds of a case: all of it, unless it is cut."""
    return case.subdomain or subdomain_for(case.x, case.y)


def stacked(case: Case, *names: str) -> np.ndarray:
    """Some fields as one array (y, x, name), with NaN for those that the case lacks."""
    return np.dstack([case.fields().get(name, np.full(case.shape, np.nan)) for name in names])


def series_of(case: Case) -> dict[str, Series]:
    """The case's forcing that is more than one map, by role."""
    return {role: each for role in FORCING if isinstance(each := getattr(case, role), Series)}


def new_case(subdomain: Subdomain, /, **members: Any) -> Case:
    """A case from fields that cover a subdomain's window."""
    members |= {"x": subdomain.x[subdomain.window[1]], "y": subdomain.y[subdomain.window[0]]}
    members["subdomain"] = None if subdomain.comm is None else subdomain
    return Case(**members)


def cut_for(case: Case, comm: Any, copy: bool = False) -> Case:
    """This rank's subdomain among those of `comm`. Collective on the ranks that hold the case."""
    source = subdomain_of(case)
    subdomain = subdomain_for(source.x, source.y, comm, case.periodic_x)
    if source.comm == subdomain.comm:
        return case
    members = {each.name: getattr(case, each.name) for each in dataclasses.fields(Case)}
    for name, values in case.fields().items():
        members[name] = subdomain.received(source, values)
        if copy:  # A view would keep the whole alive.
            members[name] = members[name].copy()
    return new_case(subdomain, **members)


def place(case: Case, row: int, column: int) -> str:
    """The coordinates of a cell of the whole grid, for a message."""
    subdomain = subdomain_of(case)
    return f"x = {subdomain.x[column] / 1e3:,.6g} km, y = {subdomain.y[row] / 1e3:,.6g} km"


def about_cells(case: Case, cells: np.ndarray, what: str, remedy: str) -> str:
    """A message that counts the marked cells and locates the first, or "" if there are none.

    Collective. `what` has a noun in braces, such as {cell}, which the count goes before.
    """
    subdomain = subdomain_of(case)
    if not (count := subdomain.count(cells)):
        return ""
    # The last braces, since a file's name before them may hold some too.
    before, _, rest = what.rpartition("{")
    noun, _, after = rest.partition("}")
    first = place(case, *subdomain.first(cells))
    return f"{before}{counted(count, noun)}{after}, the first at {first}. {remedy}"


def refuse_cells(case: Case, wrong: np.ndarray, what: str, remedy: str) -> None:
    """Raise InputError with the message of `about_cells` if any cell is wrong. Collective."""
    if message := about_cells(case, wrong, what, remedy):
        raise InputError(message)


def warn_of_cells(case: Case, cells: np.ndarray, what: str, remedy: str) -> None:
    """Warn of these cells, if there are any, with their count and the first one. Collective."""
    if message := about_cells(case, cells, what, remedy):
        warn(message)
