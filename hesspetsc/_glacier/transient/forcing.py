"""The forcing of a projection on one rank's cells, as a mean over any time step."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.models.jax.kernels import constant
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.case import Case, refuse_cells, subdomain_of
from hesspetsc._glacier.gaps import nearest
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.physics.constants import FRESH_WATER_DENSITY
from hesspetsc._glacier.physics.melt import Ocean, StepForcing, melt_at_one_kelvin
from hesspetsc._glacier.reading.resampling import window_grid
from hesspetsc._glacier.transient.scenario import Scenario

# In m. Drafts that spread less than this say little of the melt's slope, which is then damped.
_LEAST_SPREAD = 20.0


class Forcing:
    """A case's forcing, or for some roles a scenario's series in its place. All is collective.

    Records are read as steps reach them, and only the latest of each series is kept.
    """

    def __init__(self, case: Case, geometry: Geometry, scenario: Scenario) -> None:
        subdomain = subdomain_of(case)
        self._inner, self._comm = subdomain.inner, subdomain.comm or MPI.COMM_SELF
        self._case, self._grid, self._ice = case, window_grid(case), geometry.ice[self._inner]
        self._floating, self._shelf = geometry.floating, geometry.floating[self._inner]
        self._weights, self._centre = _regression(case, geometry)
        self._maps, self._fills_gaps = forcing_fields(case, geometry), scenario.physics_version > 1
        self._series, self._start = scenario.series, scenario.start_year or 0.0
        self._melt_factor = melt_at_one_kelvin(scenario.melt_gamma or 0.0, case.physics)
        if scenario.physics_version == 1:
            self._melt_factor *= case.physics.ice_density / FRESH_WATER_DENSITY
        self._correction = np.zeros(self._ice.shape)
        self._latest: dict[str, tuple[int, np.ndarray]] = {}
        # Each step asks for its own mean, and for its output interval's to choose its length.
        self._mean = functools.lru_cache(maxsize=3)(self._read_mean)

    def over(
        self, start: float = 0, end: float = 1, smb: float = 1, melt: float = 1
    ) -> StepForcing:
        """The mean forcing between two years of the run, with these factors on smb and melt."""
        varies = any(each.edges is not None for each in self._series.values())
        mean = self._mean(*((float(start), float(end)) if varies else (0.0, 1.0)))
        return mean._replace(scales=np.array([smb, melt], float))

    def set_shelf_melt(self, melt: np.ndarray) -> None:
        """Take this map of the owned cells as the melt of the ice that floats in year 0."""
        self._latest["melt"] = 0, np.where(self._shelf, melt, np.nan)[np.newaxis]
        self._mean.cache_clear()

    def correct_smb(self, correction: np.ndarray) -> None:
        """Add this steady map of the owned cells to the ice that is grounded in year 0."""
        self._correction = correction * ~self._shelf
        self._mean.cache_clear()

    def by_shelf_melt(self, by_forcing: Mapping[str, Any]) -> np.ndarray:
        """This rank's derivatives by a step's `melt` and `draft_law`, pulled back to that map."""
        by_line = summed(self._comm, by_forcing["draft_law"][:2].copy())
        return self._shelf * by_forcing["melt"] + np.tensordot(by_line, self._weights, 1)

    def _read_mean(self, start: float, end: float) -> StepForcing:
        def mean(role: str) -> np.ndarray:
            parts = (share * values[0] for share, values in self._records(role, start, end))
            return sum(parts, np.zeros(self._ice.shape))

        smb = mean("smb") + (mean("smb_anomaly") if "smb_anomaly" in self._series else 0.0)
        smb, melt = smb + self._correction, mean("melt")
        # A zero under grounded ice says only that the sea does not reach it in year 0.
        gaps = ~np.isfinite(melt) | (~self._shelf & (melt == 0))
        melt[gaps] = 0.0
        law = np.append(summed(self._comm, np.tensordot(self._weights, melt)), self._centre)
        smb, gaps = np.where(self._ice & np.isfinite(smb), smb, 0.0), 1.0 * gaps * self._fills_gaps
        ocean = self._ocean(start, end) if self._melt_factor else None
        return StepForcing(constant(smb), constant(melt), constant(gaps), constant(law), ocean)

    def _records(self, role: str, start: float, end: float) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each record's share of an interval, and its values (level, y, x)."""
        series = self._series.get(role)
        shares = {0: 1.0} if series is None else series.shares(self._start + start, end - start)
        for record, share in shares.items():
            if role not in self._latest or self._latest[role][0] != record:
                self._latest[role] = record, self._read(role, record)
            yield share, self._latest[role][1]

    def _read(self, role: str, record: int) -> np.ndarray:
        """A record on the owned cells. Gaps in the ocean and in the shelf's melt are filled."""
        if (series := self._series.get(role)) is None:
            values = self._maps[role][np.newaxis]
        else:
            values = on_every_rank(self._comm, lambda: series.read(record, self._grid))
        if role in ("melt", "thermal_forcing") and self._fills_gaps:
            cells, known = self._floating | (role != "melt"), np.isfinite(values).all(axis=0)
            filled = nearest(self._case, np.moveaxis(values, 0, -1), cells & known, cells & ~known)
            values = np.moveaxis(filled, -1, 0)
        return values[(slice(None), *self._inner)]

    def _ocean(self, start: float, end: float) -> Ocean:
        """The thermal forcing's moments over an interval, with the last level repeated below."""
        series = self._series.get("thermal_forcing")
        depths = np.zeros(1) if series is None else series.depths
        mean, squares, products = np.zeros((3, len(depths) + 1, *self._ice.shape))
        for share, values in self._records("thermal_forcing", start, end):
            values = np.nan_to_num(np.concatenate([values, values[-1:]]))
            warm = values.clip(0.0)
            mean += share * values
            squares += share * warm**2
            products[:-1] += share * warm[:-1] * warm[1:]
        warm = mean.clip(0.0)
        moments = mean, squares - warm**2, products[:-1] - warm[:-1] * warm[1:]
        parts = np.append(depths, depths[-1] + 1.0), *moments, np.array(self._melt_factor)
        return Ocean(*map(constant, parts))


def _regression(case: Case, geometry: Geometry) -> tuple[np.ndarray, float]:
    """The owned cells' weights in the mean and the slope of a line in the draft, and its centre.

    The line is fitted by least squares to the shelf that is deeper than its mean draft. Ice comes
    afloat at depth, where the melt is much stronger than a line through all the shelf would say.
    """
    subdomain, draft = subdomain_of(case), case.physics.density_ratio * geometry.thickness
    mean = subdomain.total(draft * geometry.floating) / max(subdomain.count(geometry.floating), 1)
    deep = geometry.floating & (draft > mean - 1e-6)
    shares = deep / max(subdomain.count(deep), 1)
    centre = subdomain.total(shares * draft)
    variance = max(subdomain.total(shares * (draft - centre) ** 2), _LEAST_SPREAD**2)
    weights = shares, shares * (draft - centre) / variance
    return np.array([each[subdomain.inner] for each in weights]), centre


def forcing_fields(case: Case, geometry: Geometry) -> dict[str, np.ndarray]:
    """The case's maps of forcing, or zero where it has none. Gaps too large to fill are refused."""
    found, count = {}, subdomain_of(case).count
    for role, cells, where, instead in (
        ("smb", geometry.ice, "on the ice", "a uniform --smb"),
        ("melt", geometry.floating, "under most of the floating ice", "a law with --melt"),
        ("thermal_forcing", geometry.floating, "under most of the floating ice", "another --melt"),
    ):
        values = found[role] = case.fields().get(role, np.zeros(case.shape))
        if count(cells) and not count(np.isfinite(values)):
            raise InputError(
                f"{role} has no value on this grid, or none that could be read, and `inspect` says "
                f"why. Give a file to --forcing, or {instead}."
            )
        gaps = cells & ~np.isfinite(values)
        if role == "smb" or 2 * count(gaps) > count(cells):
            refuse_cells(
                case,
                gaps,
                f"{role} has {{missing value}} {where}",
                f"Fill them, or give {instead}. `inspect` shows what is read.",
            )
    return found
