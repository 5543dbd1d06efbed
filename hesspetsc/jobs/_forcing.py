"""The forcing of `project`: from its options, or else --forcing, or else the case."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hesspetsc._engine.errors import InputError, InputWarning, warn
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._glacier.case import FORCING, Case, cut_for, series_of, subdomain_of
from hesspetsc._glacier.options import MELT_GAMMA, ProjectOptions
from hesspetsc._glacier.reading.forcing import forcing_paths, given_series, mean_map
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.series import SLACK, Series
from hesspetsc._glacier.results.settings import case_settings
from hesspetsc._glacier.transient.scenario import Scenario
from hesspetsc.jobs._run import Run

Value = TypeVar("Value")
FINGERPRINT = "forcing_fingerprint"


def _require_melt(options: ProjectOptions, law: str, present: set[str]) -> None:
    """Refuse a melt law with no ocean, and options for a melt that the run does not have."""
    if law == "thermal" and "thermal_forcing" not in present:
        raise InputError(
            "--melt thermal needs a thermal_forcing. Give its file to --forcing, and name it "
            "with --var thermal_forcing=NAME if it is not found."
        )
    if options.melt_gamma is not None and law != "thermal":
        raise InputError("--melt-gamma is the coefficient of --melt thermal. Give that too.")
    if options.subtract_drift and law == "field" and "melt" not in present:
        raise InputError("--subtract-drift takes away a run without melt, and needs a --melt.")
    if options.melt_std and law == "field" and "melt" not in present:
        warn("--melt-std is relative to the melt, and this run has none. Give a --melt.")


class ChosenForcing:
    """A run's forcing, opened and checked. All is collective, and files stay open with `held`.

    The `scenario` has what is read as the run goes. `case` has the rest, and each series' mean over
    the run, so that what checks or reports a case's forcing covers every record. The settings of a
    `stored` run that is resumed take the place of the defaults.
    """

    def __init__(
        self,
        run: Run,
        case: Case,
        options: ProjectOptions,
        stored: Mapping[str, Any],
        is_real: bool,
        held: ExitStack,
    ) -> None:
        self._run, self.case, self._years = run, cut_for(case, run.comm), options.years or 0.0
        paths, melt = forcing_paths(options.forcing), options.melt or stored.get("melt")
        names = "variables", "units", "ignore_projection"
        reading = ReadingOptions(**{name: getattr(options, name) for name in names})
        uses = {
            "smb": options.smb is None,
            "melt": melt in (None, "field"),
            "thermal_forcing": melt == "thermal" or (melt is None and case.melt is None),
        }
        if not paths and (flags := reading.file_flags()):
            raise InputError(f"{flags[0]} is for the files of --forcing here, and none is given.")

        def opened() -> dict[str, Series]:
            roles = [*filter(uses.get, FORCING), "smb_anomaly"]
            given = given_series(self.case, paths, reading, roles, held) if paths else {}
            own = {k: each for k, each in series_of(case).items() if uses[k] and k not in given}
            return given | {role: each.reopened(held) for role, each in own.items()}

        self.series = self._read_collectively(opened)
        if uses["thermal_forcing"] and "melt" in self.series:
            uses["thermal_forcing"] = False
            if unused := self.series.pop("thermal_forcing", None):
                warn(f"{unused} is not used as thermal_forcing: it needs --melt thermal.")
        replaced = [role for role in FORCING if not uses[role] or role in self.series]
        self._replace(**dict.fromkeys(replaced) | ({} if uses["smb"] else {"smb": options.smb}))
        present = {*self.series, *self.case.fields()}
        if melt is None and "melt" not in present:
            melt = "thermal" if "thermal_forcing" in present else "balance" if is_real else "none"
        melt = "field" if melt in (None, "none") else str(melt)  # With no map, nothing melts.
        _require_melt(options, melt, present)
        self._require_reference(present)
        self.start_year = self._start_year(options.start_year)
        gamma = options.melt_gamma or stored.get("melt_gamma", MELT_GAMMA)
        self.scenario = Scenario(
            melt,
            bool(options.partial_melt),
            bool(options.subtract_drift),
            options.time_step,
            self.series,
            self.start_year,
            gamma if melt == "thermal" else None,
            stored.get("physics_version", 1 if stored else Scenario.physics_version),
        )
        # Taken before the series' means join the case, since those change with the run's length.
        self.settings = case_settings(self.case, also=FORCING + ("dhdt",) * (melt == "balance"))
        self.settings |= {k: each for k, each in vars(self.scenario).items() if k != "series"}
        self._checksums: dict[str, dict[int, np.ndarray]] = {}
        for role in sorted(self.series):
            run.say(f"  {role:<11} {self.series[role].summary()}")
            self._read_through(self.series[role])
        if self.start_year is not None:
            run.say(f"Year 0 is calendar year {self.start_year:.7g} (--start-year).")
        if is_real and not stored and "smb" not in present:
            raise InputError(
                "The case has no surface mass balance, so all its discharge would count as sea "
                "level. Give a file with smb to --forcing, or a uniform --smb, which may be 0."
            )

    def _replace(self, **fields: Any) -> None:
        self.case = dataclasses.replace(self.case, **fields)

    def _read_collectively(self, work: Callable[[], Value]) -> Value:
        """Read on every rank, and give each the warnings and the first error of all."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            try:
                value, failure = on_every_rank(self._run.comm, work), None
            except InputError as error:
                failure = error
        own = [str(each.message) for each in caught if each.category is InputWarning]
        for message in dict.fromkeys(self._run.comm.allreduce(own)):
            warn(message)
        if failure is not None:
            raise failure
        return value

    def _require_reference(self, present: set[str]) -> None:
        """Refuse an anomaly that has no steady surface mass balance to be added to."""
        anomaly, total = self.series.get("smb_anomaly"), self.series.get("smb")
        if anomaly and "smb" not in present:
            raise InputError(
                f"{anomaly} is an anomaly, and there is no surface mass balance to add it to. Give "
                "the reference to --forcing too, or a uniform --smb, which may be 0."
            )
        if anomaly and total and total.span is not None:
            raise InputError(
                f"{total} varies in time, so it may already hold the anomaly {anomaly}. Give "
                "--var smb_anomaly=none, or a steady reference in its place."
            )

    def _start_year(self, given: float | None) -> float | None:
        """The calendar year of year 0, from which every series must cover the run."""
        if all(each.edges is None for each in self.series.values()):
            if given is not None:
                warn("--start-year has no effect, since no forcing varies in time.")
            return None
        firsts = [each.span[0] for each in self.series.values() if each.span is not None] or [0.0]
        start = max(firsts) if given is None else float(given)
        for each in self.series.values():
            each.require_years(start, start + self._years)
        return start

    def _read_through(self, series: Series) -> None:
        """Read each record of the run once, so that a fault in the last shows before any step."""
        role, shares = series.role, series.shares(self.start_year or 0.0, self._years)
        mean, sums = self._read_collectively(lambda: mean_map(self.case, series, shares))
        series.fields[0].require_plausible(self.case, mean)
        totals = np.sum(subdomain_of(self.case).gather(sums), axis=0)
        self._checksums[role] = dict(zip(shares, totals, strict=True))
        if role == "smb_anomaly":  # Each step adds it, so smb takes only its gaps, to be checked.
            self._replace(smb=self.case.fields()["smb"] + 0 * mean)
        else:
            self._replace(**{role: mean})

    def fingerprint(self, years: float) -> str:
        """Checksums, as JSON, of the forcing records that the first `years` of the run use."""
        found, start = {}, self.start_year or 0.0
        for role, series in self.series.items():
            # With no time bounds, a later file moves the end of the last record a little.
            records = list(series.shares(start, max(years - SLACK, years / 2)))
            times = np.zeros(1) if series.edges is None else series.edges[records]
            sums = np.array([self._checksums[role].get(each, np.zeros(2)) for each in records])
            found[role] = ((2 + np.cos(times)) @ sums).tolist()
        return json.dumps(found)

    def require_same(self, path: Path, stored: Mapping[str, Any]) -> None:
        """Refuse to resume a result that was made with other records."""
        old = json.loads(stored.get(FINGERPRINT, "{}"))
        new = json.loads(self.fingerprint(stored["years"]))
        for role in {**old, **new}:
            both = role in old and role in new
            if not (both and np.allclose(old[role], new[role], rtol=0, atol=1e-10 * new[role][0])):
                raise InputError(
                    f"{path} cannot be resumed: the forcing differs in {role}. Repeat its "
                    "--forcing, to which later years may be added, or choose another --output."
                )
