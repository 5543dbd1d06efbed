"""MISMIP+ (Asay-Davis et al. 2016), at the steady state of the package's own model."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._engine.runtime import cache
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.domains import EXTENTS, domain_shape
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.parallel import Report, require_whole

NAME = "mismip-plus"
# The fields that the spin-up finds. Within its tolerance, they vary with the machine's rounding.
SPUN_UP = ("thickness", "grounded_fraction")
# The experiment leaves the rate factor to be tuned, so that the line rests at x = 450 km. This one
# does that on cells of 4 km, and the experiment's first guess does on the default grid.
_PHYSICS = Physics(
    rate_factor=1.75e-17, ice_density=918.0, gravity=9.81, sliding="weertman", sliding_exponent=3.0
)
_DEFAULT_GRIDS_RATE_FACTOR = 2e-17
_FIRST_THICKNESS = 100.0
# Coarser grids seldom have a steady state.
_FEWEST_STEADY_CELLS = 160


def _initial_case(cells: int | None, physics: Physics) -> Case:
    """The thin slab that the spin-up starts from. Its last column is open sea, for the front."""
    (length, width, _), (rows, columns) = EXTENTS[NAME], domain_shape(NAME, cells)
    x, y = (np.arange(columns) + 0.5) * length / columns, (np.arange(rows) + 0.5) * width / rows
    east, north = np.meshgrid(x, y)
    along = np.polyval([-50.57, 343.91, -728.8, -150.0], (east / 300e3) ** 2)
    across = sum(500 / (1 + np.exp(each / 2e3)) for each in (64e3 - north, north - 16e3))
    return Case(
        x=x,
        y=y,
        thickness=np.where(east < x[-1], max(_FIRST_THICKNESS, physics.min_thickness), 0.0),
        bed=np.maximum(along + across, -720.0),
        friction=np.array(1e4),
        smb=np.array(0.3),
        vy_fixed=np.where(east == x[0], 0.0, np.nan),  # With the wall, this makes it no-slip.
        name=NAME,
        physics=physics,
        observation_area=1e6,
    )


def _interpolated(coarse: Case, fine: Case) -> np.ndarray:
    """A coarser grid's thickness on the ice of a finer one, by linear interpolation."""
    along = [np.interp(fine.x, coarse.x[:-1], row[:-1]) for row in coarse.thickness]
    across = [np.interp(fine.y, coarse.y, column) for column in np.transpose(along)]
    return np.transpose(across) * (fine.thickness > 0)


def _spun_up(cells: int | None, physics: Physics, report: Report) -> tuple[Case, float]:
    """The steady state and its remaining drift in m/yr, from the cache or by a spin-up.

    A fine grid starts from a coarser one's steady state, so that its grounding line has few cells
    to cross.
    """
    case = _initial_case(cells, physics)
    key = cache.key_of([NAME, case.shape, dataclasses.astuple(physics), cache.PACKAGE_DIGEST])
    if (content := cache.read(key)) is None:
        from hesspetsc._glacier.transient.spin_up import steady_state

        start = case
        if len(case.x) > _FEWEST_STEADY_CELLS:
            coarse, _ = _spun_up(max(len(case.x) // 2, _FEWEST_STEADY_CELLS), physics, report)
            start = dataclasses.replace(case, thickness=_interpolated(coarse, case))
        report(
            f"Bringing {NAME} to its steady state on cells of {case.spacing[0] / 1e3:g} km, which "
            "is kept for later runs."
        )
        steady, drift = steady_state(start)
        maps = [steady.fields()[name] for name in SPUN_UP]
        cache.write(key, content := np.append(maps, drift).tobytes())
    values = np.frombuffer(content)
    thickness, fraction = values[:-1].reshape(2, *case.shape)
    return dataclasses.replace(case, thickness=thickness, grounded_fraction=fraction), values[-1]


def mismip_plus(cells: int | None, changes: Mapping[str, Any], report: Report) -> Case:
    """The steady state on a grid of so many cells along x, with these changes to the physics."""
    require_whole()
    if cells is None:
        changes = {"rate_factor": _DEFAULT_GRIDS_RATE_FACTOR, **changes}
    case, drift = _spun_up(cells, dataclasses.replace(_PHYSICS, **changes), report)
    if drift:
        warn(
            f"On cells of {case.spacing[0] / 1e3:g} km the grounding line of {NAME} does not come "
            f"to rest: the thickness still changes by {drift:.2g} m/yr rms. It settles with the "
            "default --cells and physics."
        )
    return case
