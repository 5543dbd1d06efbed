"""Reading forcing, from a case's own files or from those of --forcing."""

from __future__ import annotations

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, InputWarning, warn
from hesspetsc._engine.storage.files import kind_of_result
from hesspetsc._glacier.case import FORCING, Case, subdomain_of
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.reading.axes import Axis
from hesspetsc._glacier.reading.candidates import listing
from hesspetsc._glacier.reading.crs import require_projection_of
from hesspetsc._glacier.reading.file_set import FileSet, open_files
from hesspetsc._glacier.reading.forcing_fields import ForcingField
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.parallel import NeedsSerialRead, Report
from hesspetsc._glacier.reading.resampling import Grid, part_of
from hesspetsc._glacier.reading.roles import IGNORED, tie_error
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.sources import local_path

PathName = str | os.PathLike[str]
_WHY_UNUSED = {
    "smb": "--smb takes its place",
    "melt": "--melt takes its place",
    "thermal_forcing": "it needs --melt thermal",
}
# No glacier's mean balance, and no shelf's mean melt, is as large as these, in m/yr.
_IMPLAUSIBLE_RATES = {"smb": 30.0, "melt": 500.0}


def whole_grid(case: Case) -> Grid:
    """Return the grid of the whole case, of which this rank may hold a window."""
    subdomain, (dx, dy) = subdomain_of(case), case.spacing
    return Axis(subdomain.y[0], dy, len(subdomain.y)), Axis(subdomain.x[0], dx, len(subdomain.x))


def window_grid(case: Case) -> Grid:
    """Return the grid of the case's arrays on this rank."""
    return part_of(whole_grid(case), *subdomain_of(case).window)


def read_series(files: FileSet, role: str, case: Case | None = None) -> Series:
    """Return a role's series, which must be in the projection of the `case`, if there is one."""
    return _joined(_fields(files, role, case))


def _fields(files: FileSet, role: str, case: Case | None) -> list[ForcingField]:
    """Return a role's variables, which must be of one name, and each in a file of its own."""
    found = files.assignment.forcing[role]
    if len({each.key for each in found}) > 1 or len({e.source.path for e in found}) < len(found):
        raise tie_error(role, found)
    fields = [ForcingField(role, each, files) for each in found]
    if case is not None and not files.options.ignore_projection:
        require_projection_of(case.projection, fields, whole_grid(case))
    return fields


def _joined(fields: list[ForcingField]) -> Series:
    """Return the fields as a series. Several are rivals, unless all have dates of their own."""
    times = [found for each in fields if (found := each.times()) is not None]
    if len(fields) > 1 and sum(not each.is_climatology for each in times) < len(fields):
        raise tie_error(fields[0].role, [each.candidate for each in fields])
    return Series(fields, times)


def with_optional_field(
    case: Case, files: FileSet, role: str, read: Callable[[], Any], report: Report
) -> Case:
    """Return the case with a field that only some commands use. Collective.

    One that cannot be read must not stop the others, so it is NaN, unless --var names it.
    """
    values, reason = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            values = read()
        except NeedsSerialRead:
            raise
        except InputError as error:
            reason = str(error)
    if reason := next(filter(None, subdomain_of(case).gather(reason)), None):
        if role in (files.options.variables or {}):
            raise InputError(reason)
        report(f"  {role:<11} cannot be used: {reason}")
    for each in () if reason else caught:
        warnings.warn(each.message, stacklevel=2)
    values = np.array(np.nan) if reason else values
    return dataclasses.replace(case, **{role: values})  # type: ignore[arg-type]


def with_forcing(case: Case, files: FileSet, report: Report) -> Case:
    """Return the case with the forcing that its files hold. Collective."""
    for role in (each for each in FORCING if each in files.assignment.roles):
        read = functools.partial(_map_or_series, case, files, role)
        case = with_optional_field(case, files, role, read, report)
    return case


def _map_or_series(case: Case, files: FileSet, role: str) -> np.ndarray | Series:
    """Read a forcing that is a map, or that --time makes one. Return any other as a series."""
    field, *others = fields = _fields(files, role, case)
    time = files.options.time if field.count > 1 and _time_applies(field, files) else None
    is_map = not others and len(field.depths) == 1 and not field.conversion.is_total
    if not is_map or (field.count > 1 and time is None):
        return _joined(fields).closed()
    if time is not None:
        if not -field.count <= time < field.count:
            raise InputError(f"{field.candidate} has {field.count} times, and no --time {time}.")
        warn(
            f"{field.candidate} has {field.count} records, and --time {time} holds one as {role} "
            "for ever. Give the file to --forcing, and `project` follows them all."
        )
    return field.read_record(time or 0, window_grid(case))[0]


def _time_applies(field: ForcingField, files: FileSet) -> bool:
    """Return whether --time is meant for this forcing, and not just for fields of other files."""
    in_time = [
        each.source.path
        for role, each in files.assignment.roles.items()
        if role not in FORCING
        and sum(size > 1 for size in each.variable.shape) > 2  # More than x and y.
    ]
    return not in_time or field.candidate.source.path in in_time


def forcing_paths(forcing: PathName | Sequence[PathName] | None) -> list[Path]:
    """Return the value of --forcing as local paths, each file once."""
    given = [forcing] if isinstance(forcing, str | os.PathLike) else forcing or []
    if not isinstance(given, Sequence) or not all(isinstance(p, str | os.PathLike) for p in given):
        raise InputError("forcing must be a path, or a list of paths.")
    return list({path.resolve(): path for path in map(local_path, given)}.values())


def split_reading(
    sources: Sequence[PathName], paths: list[Path], reading: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Share the keywords of `load_case` out between a case and the files of --forcing.

    A role's --var and --units go to the files that have that role, and the axes' units to both.
    """
    variables, units = (dict(reading.get(name) or {}) for name in ("variables", "units"))
    named = {role: name for role, name in variables.items() if role in FORCING_ROLES}
    theirs = set(FORCING_ROLES)
    is_gridded = sources[0] not in EXTENTS and kind_of_result(local_path(sources[0])) is None
    if is_gridded:
        with open_files(paths, ReadingOptions(variables=named), only_forcing=True) as files:
            theirs = {*files.assignment.forcing, "smb_anomaly"}
    for_forcing: dict[str, Any] = {
        "variables": {k: v for k, v in named.items() if k in theirs or v == IGNORED},
        "units": {k: v for k, v in units.items() if k in (*theirs, "x", "y")},
        "ignore_projection": bool(reading.get("ignore_projection")),
    }
    # If --var names a variable of the case's files, none of --forcing may take its place.
    for_forcing["variables"] |= {role: IGNORED for role in named if role not in theirs}
    variables = {k: v for k, v in variables.items() if k not in theirs}
    units = {k: v for k, v in units.items() if k not in theirs and (is_gridded or k not in "xy")}
    variables |= dict.fromkeys(theirs if is_gridded else (), IGNORED)
    return {**reading, "variables": variables, "units": units}, for_forcing


def given_series(
    case: Case, paths: list[Path], options: ReadingOptions, wanted: Collection[str], held: ExitStack
) -> dict[str, Series]:
    """Open the files of --forcing until `held` closes, and return the series of `wanted` roles."""
    given = {*(options.variables or {}), *(options.units or {})}
    if other := given - {*FORCING_ROLES, "x", "y"}:
        raise InputError(f"{other.pop()} is no role of forcing: {', '.join(FORCING_ROLES)}.")
    options = dataclasses.replace(options, physics=dataclasses.asdict(case.physics))
    files = held.enter_context(open_files(paths, options, only_forcing=True))
    assignment = files.assignment
    if assignment.refusals:
        raise assignment.refusals[0]
    if not assignment.forcing:
        raise InputError(
            "--forcing has no smb, basal melt or thermal_forcing among its fields "
            f"({listing(assignment.unused)}). Name one with --var ROLE=NAME."
        )
    assignment.warn_of_unused()
    for role in (each for each in assignment.forcing if each not in wanted):
        warn(f"{assignment.roles[role]} is not used as {role}: {_WHY_UNUSED[role]}.")
    return {role: read_series(files, role, case) for role in assignment.forcing if role in wanted}


def mean_map(
    case: Case, series: Series, shares: Mapping[int, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some records on the case's cells, and two checksums of each.

    Levels are read at the one nearest to the ice's draft. A gap in any record is one in the mean.
    The checksums cover this rank's cells, and add up over the ranks.
    """
    subdomain, grid = subdomain_of(case), window_grid(case)
    draft = np.nan_to_num(np.minimum(case.physics.density_ratio * case.thickness, -case.bed))
    level = np.searchsorted((series.depths[1:] + series.depths[:-1]) / 2, draft)[np.newaxis]
    waves = np.cos(subdomain.numbers()[subdomain.inner] * (1 + np.sqrt(5.0)))
    mean, sums = np.zeros(case.shape), []
    for record, share in shares.items():
        values = series.read(record, grid)
        mean += share * np.take_along_axis(values, level, axis=0)[0]
        own = np.nan_to_num(values[(slice(None), *subdomain.inner)]) / series.rate_per_value(record)
        own *= 1 + series.depths[:, np.newaxis, np.newaxis] / 1e3
        sums.append([np.abs(own).sum(), (own * (2 + waves)).sum()])
    return mean, np.array(sums)


def warn_of_implausible_forcing(case: Case) -> None:
    """Warn of a forcing whose mean points to a wrong sign or wrong units. Collective."""
    subdomain, ice = subdomain_of(case), case.thickness > 0
    afloat = ice & (case.physics.above_flotation(case.thickness, case.bed) < 0)
    for role, cells in (("smb", ice), ("melt", afloat)):
        if (values := case.fields().get(role)) is None:
            continue
        known = cells & np.isfinite(values)
        mean = subdomain.total(np.where(known, values, 0.0)) / max(subdomain.count(known), 1)
        if abs(mean) > _IMPLAUSIBLE_RATES[role]:
            warn(f"{role} has a mean of {mean:.3g} m/yr of ice. Check its units, or give --units.")
        if role == "melt" and mean < 0:
            warn(
                f"melt is negative on the whole, so {-mean:.3g} m/yr freezes on to the floating "
                "ice. If its sign is wrong, put the right one before its units, as in "
                "--units melt=-m/yr for a file that counts a loss as negative, or melt=+m/yr."
            )
