"""The built-in domains' grids, and the two domains of Surawy-Stepney and Cornford."""

from __future__ import annotations

from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._glacier.case import Case, new_case
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.subdomain import Subdomain, subdomain_for

FEWEST_CELLS = 4
# Each domain's length along x and y in m, and its default number of cells along x.
EXTENTS = {
    "twisty-stream": (180e3, 180e3, 180),
    "ice-shelf": (150e3, 200e3, 150),
    "mismip-plus": (640e3, 80e3, 320),
}

# The strain-rate floor is the authors'. Their friction is for linear sliding, and unconverted it
# could not hold Twisty Stream under the Coulomb law.
_PHYSICS = Physics(strain_rate_floor=1e-2, friction_speed=1000.0)
_OBSERVATION_AREA = 1e6


def domain_shape(name: str, cells: int | None) -> tuple[int, int]:
    """Return a built-in domain's number of cells along y and x."""
    length, width, default = EXTENTS[name]
    cells = default if cells is None else cells
    if cells < FEWEST_CELLS or cells != int(cells):
        raise InputError(f"--cells must be a whole number, at least {FEWEST_CELLS}, not {cells}.")
    return max(round(cells * width / length), FEWEST_CELLS), int(cells)


def built_in_case(name: str, cells: int | None = None, comm: Any = None) -> Case:
    """Build Twisty Stream or the ice shelf, or with a `comm` this rank's subdomain of it."""
    length, width, _ = EXTENTS[name]
    rows, columns = domain_shape(name, cells)
    x = (np.arange(columns) + 0.5) * length / columns
    y = (np.arange(rows) + 0.5) * width / rows
    build = _twisty_stream if name == "twisty-stream" else _ice_shelf
    subdomain = subdomain_for(x, y, comm, periodic=name == "twisty-stream")
    east, north = np.meshgrid(x[subdomain.window[1]], y[subdomain.window[0]])
    own = build(subdomain, east, north, length, width)
    return new_case(
        subdomain, name=name, physics=_PHYSICS, observation_area=_OBSERVATION_AREA, **own
    )


def _twisty_stream(_: Subdomain, x: np.ndarray, y: np.ndarray, length: float, width: float) -> dict:
    """Return the fields of a periodic slab on a slope, with a sinuous band of low friction."""
    slope = np.sin(np.radians(0.5))
    phase = np.pi / 2 + 2 * np.pi * y / width + np.sin(2 * np.pi * x / length) / 4
    return {
        "thickness": 1000.0,
        "bed": slope * (length - x),
        "friction": 1000 * (1.005 + np.sin(phase)),
        "periodic_x": True,
        "surface_drop": float(slope * length),
    }


def _ice_shelf(
    subdomain: Subdomain, x: np.ndarray, y: np.ndarray, _length: float, width: float
) -> dict:
    """Return the fields of a uniform ice shelf, held by friction along three of its sides."""
    thickness = np.where(x < subdomain.x[-2], 500.0, 0.0)
    # A centre exactly 4 km in must not be left to rounding, or the two sides would differ.
    margin = np.minimum(x, np.minimum(y, width - y)) < 4e3 - 1e-6
    margin |= subdomain.rim()[:3].any(axis=0)
    return {
        "thickness": thickness,
        "bed": -2000.0,
        "friction": np.where(margin, 1e4, 0.0),
        "friction_when_afloat": True,
    }
