"""Reading forcing, from a case's own files or from those of --forcing."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._engine.options import PathName
from hesspetsc._engine.storage.files import kind_of_result
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.reading.axes import stated_units
from hesspetsc._glacier.reading.crs import require_projection
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.resampling import cell_area, window_grid
from hesspetsc._glacier.reading.roles import IGNORED, FileSet
from hesspetsc._glacier.reading.series import Series
from hesspetsc._glacier.reading.unused import warn_of_unused
from hesspetsc._glacier.reading.variables import File, listed, listing, local_paths

_WHY_UNUSED = {
    "smb": "--smb takes its place",
    "melt": "--melt takes its place",
    "thermal_forcing": "it needs --melt thermal",
}


def forcing_paths(forcing: PathName | Sequence[PathName] | None) -> list[Path]:
    """Return the value of --forcing as local paths, each file once."""
    refusal = "forcing must be a path, or a list of paths."
    return local_paths(listed(forcing, refusal)) if forcing else []


def split_reading(
    sources: Sequence[PathName], paths: list[Path], reading: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Share the keywords of `load_case` out between a case and the files of --forcing.

    A role's --var and --units go to the files that have that role. The units of x and y go to
    whichever files lack them, and otherwise to the case's.
    """
    variables, units = (dict(reading.get(name) or {}) for name in ("variables", "units"))
    named = {role: name for role, name in variables.items() if role in FORCING_ROLES}
    roles, axes, shared = set(FORCING_ROLES), {"x", "y"} & set(units), set()
    variables = {k: v for k, v in variables.items() if k not in roles}
    if sources[0] not in EXTENTS and kind_of_result(local_paths(sources)[0]) is None:
        with ExitStack() as held:
            files = FileSet(paths, ReadingOptions(variables=named), held, only_forcing=True)
            roles = {*filter(files.first, files.found), "smb_anomaly"}
            axes = {k for k in axes if None in stated_units(files.files, k)}
            own = [File(each, held) for each in local_paths(sources) if axes]
            shared = {k for k in axes if None in stated_units(own, k)}
        variables |= named | dict.fromkeys(roles, IGNORED)
    for_forcing = {
        # If --var names a variable of the case's files, none of --forcing may take its place.
        "variables": {role: name if role in roles else IGNORED for role, name in named.items()},
        "units": {k: v for k, v in units.items() if k in roles | axes},
        "ignore_projection": bool(reading.get("ignore_projection")),
    }
    units = {k: v for k, v in units.items() if k not in roles | axes - shared}
    return {**reading, "variables": variables, "units": units}, for_forcing


def _may_lack_cover(case: Case, area: float) -> bool:
    """Return whether the case is an inversion of version 1.0 that may have been resampled."""
    if case.completed or case.source_cover or (case.observation_area or 0.0) >= area:
        return False
    return any(kind_of_result(each) == "invert" for each in case.sources)


def fields_for(case: Case, files: FileSet, role: str) -> list[Field]:
    """Return a role's fields, to be read onto a case's cells. They must be in its projection."""
    fields = files.fields(role)
    require_projection(case, [] if files.options.ignore_projection else fields)
    area = cell_area(window_grid(case)) / 1.01
    for each in fields:
        if (
            role != "thermal_forcing"
            and cell_area(each.grid) < area
            and _may_lack_cover(case, area)
        ):
            raise InputError(
                f"{each} has finer cells than the inversion, and an earlier version made that "
                "without storing where its files had ice. So values off the ice could be averaged "
                "in. Invert again, or give the forcing on the inversion's cells."
            )
        each.cover = case.source_cover
    return fields


def given_series(
    case: Case, paths: list[Path], options: ReadingOptions, wanted: Collection[str], held: ExitStack
) -> dict[str, Series]:
    """Open the files of --forcing until `held` closes, and return the series of `wanted` roles."""
    options = dataclasses.replace(options, physics=dataclasses.asdict(case.physics))
    files = FileSet(paths, options, held, only_forcing=True)
    if not files.found:
        raise InputError(
            "--forcing has no smb, basal melt or thermal_forcing among its fields "
            f"({listing(files.unused)}). Name one with --var ROLE=NAME."
        )
    series = {}
    for role in files.found:
        if role not in wanted and files.first(role):
            warn(f"{files.first(role)} is not used as {role}: {_WHY_UNUSED[role]}.")
        else:
            series[role] = Series(fields_for(case, files, role))
    warn_of_unused(files)
    return series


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
