"""A file's mask codes as the case's own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hesspetsc._cases.sources import text_attribute
from hesspetsc._errors import InputError, warn
from hesspetsc._ice.case import Case, Cover, refuse_cells

# Codes of a mask that has no flag_meanings run from 0 to 4, and any other is counted as this.
CATEGORIES = 6
_UNSURE = CATEGORIES - 1
_MEANINGS = (
    ("free|no_?ice", Cover.ICE_FREE),
    ("transient|partial|periph", _UNSURE),
    ("float|shel[fv]", Cover.FLOATING),
    ("ground|vostok|sheet", Cover.GROUNDED),
    ("ice|glacier", _UNSURE),
    ("ocean|land|rock|sea|water", Cover.ICE_FREE),
)


def labelled_codes(label: str, attributes: Mapping[str, Any]) -> dict[float, int] | None:
    """What each value stands for, by `flag_meanings`; None if the mask has none."""
    meanings = text_attribute(attributes, "flag_meanings").lower().replace(",", " ").split()
    values = re.findall(r"-?\d+\.?\d*", text_attribute(attributes, "flag_values"))
    if not meanings:
        return None
    if values and len(values) != len(meanings):
        raise InputError(
            f"{label} has {len(values)} flag_values and {len(meanings)} flag_meanings. Mend "
            "them, or give --var mask=none to find the ice by its thickness."
        )
    return {
        float(value): next((code for words, code in _MEANINGS if re.search(words, word)), _UNSURE)
        for value, word in zip(values or range(len(meanings)), meanings, strict=True)
    }


def categorise(values: np.ndarray, codes: dict[float, int] | None) -> np.ndarray:
    """Numbers below CATEGORIES, which can be resampled."""
    categories = np.full(values.shape, float(_UNSURE))
    for value, code in (codes or {code: code for code in range(_UNSURE)}).items():
        categories[values == value] = code
    return np.where(np.isfinite(values), categories, np.nan)


def cover(label: str, categories: np.ndarray, labelled: bool, case: Case) -> np.ndarray:
    """The case's mask. Where the file's says nothing certain, thickness and flotation decide."""
    thick = case.thickness >= case.physics.min_thickness
    by_thickness = np.where(case.thickness > 0, Cover.ICE, Cover.ICE_FREE)
    if labelled:
        return np.where(categories <= Cover.FLOATING, categories, by_thickness)
    if not (categories > 1).any() and not (np.isnan(categories) & ~thick).any():
        return np.where(np.isnan(categories), by_thickness, categories * Cover.ICE)
    refuse_cells(
        case,
        thick & (categories <= 1) & ((categories == 0) | (categories > 1).any()),
        f"{label} has no flag_meanings, and by BedMachine's codes it denies {{cell}} of ice",
        "Give --var mask=none to find the ice by its thickness, or add flag_meanings.",
    )
    if (categories > 1).any():
        warn(
            f"{label} has no flag_meanings: 2 is taken as grounded and 3 as floating, as in "
            "BedMachine and PISM. --var mask=none ignores it."
        )
    return np.select(
        [categories == 2, categories == 3], [Cover.GROUNDED, Cover.FLOATING], by_thickness
    )
