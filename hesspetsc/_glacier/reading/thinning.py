"""Reading the observed thinning and the thickness's error, which only some inversions use."""

from __future__ import annotations

import functools
import re

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._glacier.case import FIELD_UNITS, THINNING, Case
from hesspetsc._glacier.reading.conventions import conversion, description, remarks, stated_loss
from hesspetsc._glacier.reading.crs import require_projection_of
from hesspetsc._glacier.reading.decoding import text_attribute
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.file_set import FileSet
from hesspetsc._glacier.reading.forcing import whole_grid, window_grid, with_optional_field
from hesspetsc._glacier.reading.parallel import Report
from hesspetsc._glacier.reading.resampling import resample
from hesspetsc._glacier.reading.roles import tie_error


def with_thinning(case: Case, files: FileSet, report: Report) -> Case:
    """Return the case with the dhdt, dhdt_error and thickness_error of its files. Collective."""
    for role in (each for each in THINNING if each in files.assignment.roles):
        read = functools.partial(_read, case, files, role)
        case = with_optional_field(case, files, role, read, report)
    return case


def _read(case: Case, files: FileSet, role: str) -> np.ndarray:
    """Read one of those roles onto the case's window, in m and yr."""
    if len(matches := files.assignment.optional[role]) > 1:
        raise tie_error(role, matches)
    field = files.field(role)
    if not files.options.ignore_projection:
        require_projection_of(case.projection, [field], whole_grid(case))
    sign = _sign(field) if role == "dhdt" else 1
    field.units = field.units.lstrip("+-")
    values = resample(field.read, field.grid, window_grid(case))
    if not field.units:
        example = FIELD_UNITS[role].replace(" yr-1", "/yr")
        raise InputError(
            f"{field.candidate} has no units. Give them, as in --units {role}={example}."
        )
    if role == "thickness_error":
        return field.converted(values, files.physics)
    to_ice = conversion(field.candidate, role, f"+{field.units}", files.physics.ice_density)
    if to_ice.is_total:
        raise InputError(
            f"{field.candidate} has units {field.units!r}, which are not those of a rate. Divide "
            f"it by its period, or give --units {role}=m/yr if it is one."
        )
    return sign * to_ice.factor * values


def _sign(field: Field) -> int:
    """Return -1 for a rate that counts thinning as positive. A sign before the units settles it."""
    if field.units.startswith(("+", "-")):
        return -1 if field.units[0] == "-" else 1
    if (loss := stated_loss(field.candidate)) is not None:
        return -1 if loss else 1
    positive = text_attribute(field.candidate.variable.attrs, "positive").lower()
    statements = f"positive {positive}; {remarks(field.candidate)}"
    if way := re.search(r"positive[ :=(]+(up|down)(wards?)?\b", statements):
        return -1 if way[1] == "down" else 1
    words = description(field.candidate)
    if re.search("thinning|lowering", words) and not re.search("thickening|change", words):
        raise InputError(
            f"{field.candidate} is a rate of thinning, and does not say which sign that has. Give "
            "--units dhdt=+m/yr if thinning is negative there, or dhdt=-m/yr if it is positive."
        )
    return 1
