"""The forcing of a projection on one rank's cells, as a mean over any time step."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax.kernels import constant
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.case import Case, refuse_cells, subdomain_of
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.physics.melt import Ocean, StepForcing, melt_at_one_kelvin
from hesspetsc._glacier.reading.forcing import window_grid
from hesspetsc._glacier.reading.series import Series


class Forcing:
    """A case's forcing, or for some roles a `series` in its place. All is collective.

    Records are read as steps reach them, and only the latest of each series is kept. Year 0 is the
    calendar year `start_year`. With a `melt_gamma`, the thermal forcing is read too.
    """

    def __init__(
        self,
        case: Case,
        geometry: Geometry,
        series: Mapping[str, Series] | None = None,
        start_year: float | None = None,
        melt_gamma: float | None = None,
    ) -> None:
        subdomain = subdomain_of(case)
        self._inner, self._comm = subdomain.inner, subdomain.comm or MPI.COMM_SELF
        self._grid, self._ice = window_grid(case), geometry.ice[self._inner]
        self._maps = {k: each[self._inner] for k, each in forcing_fields(case, geometry).items()}
        self._series, self._start = series or {}, start_year or 0.0
        self._melt_factor = melt_gamma and melt_at_one_kelvin(melt_gamma, case.physics)
        self._latest: dict[str, tuple[int, np.ndarray]] = {}
        # Each step asks for its own mean, and for its output interval's to choose its length.
        self._mean = functools.lru_cache(maxsize=3)(self._read_mean)

    def over(self, start: float, end: float) -> StepForcing:
        """The mean forcing between two times, in years since the run's start."""
        varies = any(each.edges is not None for each in self._series.values())
        return self._mean(*((float(start), float(end)) if varies else (0.0, 1.0)))

    def _read_mean(self, start: float, end: float) -> StepForcing:
        def mean(role: str) -> np.ndarray:
            parts = (share * values[0] for share, values in self._records(role, start, end))
            return sum(parts, np.zeros(self._ice.shape))

        def read() -> StepForcing:
            smb = mean("smb") + (mean("smb_anomaly") if "smb_anomaly" in self._series else 0.0)
            ocean = self._ocean(start, end) if self._melt_factor else None
            return StepForcing(constant(smb), constant(mean("melt")), ocean)

        return on_every_rank(self._comm, read)

    def _records(self, role: str, start: float, end: float) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each record's share of an interval, and its values (level, y, x), 0 in gaps."""
        if (series := self._series.get(role)) is None:
            yield 1.0, self._maps[role][np.newaxis]
            return
        for record, share in series.shares(self._start + start, end - start).items():
            if role not in self._latest or self._latest[role][0] != record:
                values = series.read(record, self._grid)[(slice(None), *self._inner)]
                self._latest[role] = record, np.where(self._ice & np.isfinite(values), values, 0.0)
            yield share, self._latest[role][1]

    def _ocean(self, start: float, end: float) -> Ocean:
        """The thermal forcing's moments over an interval, with the last level repeated below."""
        series = self._series.get("thermal_forcing")
        depths = np.zeros(1) if series is None else series.depths
        mean, squares, products = np.zeros((3, len(depths) + 1, *self._ice.shape))
        for share, values in self._records("thermal_forcing", start, end):
            values = np.concatenate([values, values[-1:]])
            warm = values.clip(0.0)
            mean += share * values
            squares += share * warm**2
            products[:-1] += share * warm[:-1] * warm[1:]
        warm = mean.clip(0.0)
        moments = mean, squares - warm**2, products[:-1] - warm[:-1] * warm[1:]
        parts = np.append(depths, depths[-1] + 1.0), *moments, np.array(self._melt_factor)
        return Ocean(*map(constant, parts))


def forcing_fields(case: Case, geometry: Geometry) -> dict[str, np.ndarray]:
    """The case's maps of forcing, checked for gaps. Zero where it has none."""
    found = {}
    for role, cells, where, instead in (
        ("smb", geometry.ice, "on the ice", "a uniform --smb"),
        ("melt", geometry.floating, "under floating ice", "a law with --melt"),
        ("thermal_forcing", geometry.floating, "under floating ice", "another --melt"),
    ):
        values = case.fields().get(role, np.zeros(case.shape))
        if subdomain_of(case).count(cells) and not subdomain_of(case).count(np.isfinite(values)):
            raise InputError(
                f"{role} has no value on this grid, or none that could be read, and `inspect` says "
                f"why. Give a file to --forcing, or {instead}."
            )
        refuse_cells(
            case,
            cells & ~np.isfinite(values),
            f"{role} has {{missing value}} {where}",
            f"Fill them, or give {instead}. `inspect` shows what is read.",
        )
        found[role] = np.where(geometry.ice & np.isfinite(values), values, 0.0)
    return found
