"""Translating a file's mask codes into ice-free, grounded and floating."""

from __future__ import annotations

import re

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.case import Case, Cover, refuse_cells, subdomain_of
from hesspetsc._glacier.reading.decoding import stored_numbers
from hesspetsc._glacier.reading.fields import Field

# A mask without flag_meanings has codes from 0 to 4. Any other code is the category _UNSURE.
CATEGORIES = 6
_UNSURE = CATEGORIES - 1
_NO_ICE = "free|(no[nt]?|off)[_-]?(ice|glaci)|(un|de)glaci|background|bare[_-]?(ground|earth|soil)"
_MEANINGS = (
    (_NO_ICE, Cover.ICE_FREE),
    ("transient|partial|periph", _UNSURE),
    ("float|shel[fv]|(un|not_?)ground", Cover.FLOATING),
    ("ground|vostok|sheet", Cover.GROUNDED),
    ("ice|glacier", _UNSURE),
    ("ocean|land|rock|sea|water", Cover.ICE_FREE),
)
# The meanings of 0, 1 and so on in the masks that do not state them: Bedmap2, Bedmap3 and Yelmo.
_KNOWN_BY_NAME = {
    "icemask_grounded_and_shelves": "grounded floating",
    "bm3_masks": "ocean grounded transient floating rock",
    "mask_bed": "ocean land grounded grounded partial floating grounded partial",
}
# The sign of the value where there is ice, in ISSM's level set and ISMIP6's fraction.
_SIGN_OF_ICE = {"ice_levelset": -1, "sftgif": 1}


def _code_of_meaning(meaning: str) -> int | None:
    """Return the category that one of the flag_meanings stands for, if it is known."""
    return next((code for words, code in _MEANINGS if re.search(words, meaning)), None)


class Mask:
    """A mask field. If it is `labelled`, its meanings are known and it reads as `Cover` codes."""

    def __init__(self, field: Field) -> None:
        self.field, variable, key = field, field.variable, field.variable.key
        text = variable.text("flag_meanings") or _KNOWN_BY_NAME.get(key, "")
        self._meanings = text.lower().replace(",", " ").split()
        self._values = stored_numbers(variable.stored, "flag_values")
        self._bits = stored_numbers(variable.stored, "flag_masks")
        self._sign = None if self._meanings else _SIGN_OF_ICE.get(key)
        self.labelled = bool(self._meanings or self._sign)
        for name, numbers in (("flag_values", self._values), ("flag_masks", self._bits)):
            if len(numbers) not in (0, len(self._meanings)) and (text or name == "flag_masks"):
                raise InputError(
                    f"{variable} has {len(numbers)} {name} and {len(self._meanings)} flag_meanings."
                    " Fix them, or give --var mask=none to find the ice by its thickness."
                )

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Read a window as categories below CATEGORIES, which can be resampled."""
        values = self.field.read(rows, columns)
        if self._sign:
            icy = values <= 0 if self._sign < 0 else values > 0
            categories = np.where(icy, _UNSURE, Cover.ICE_FREE)
        else:
            categories = np.full(values.shape, _UNSURE)
            whole = values == np.round(values)
            for value in np.unique(values[whole & np.isfinite(values)]):
                categories[values == value] = self._category(int(value))
        return np.where(np.isfinite(values), categories, np.nan)

    def _category(self, value: int) -> int:
        """Return the category of one stored value, by CF's flag_values and flag_masks."""
        if not self.labelled:
            return value if 0 <= value < _UNSURE else _UNSURE
        if len(self._bits):
            parts = value & self._bits.astype(np.int64)
            holds = parts == self._values if len(self._values) else parts != 0
        else:
            holds = value == (self._values if len(self._values) else np.arange(len(self._meanings)))
        meanings = [word for word, held in zip(self._meanings, holds, strict=True) if held]
        codes = set(map(_code_of_meaning, meanings)) - {None}
        if any(re.search(_NO_ICE, word) for word in meanings) or codes == {Cover.ICE_FREE}:
            return Cover.ICE_FREE
        if not codes and len(self._bits):  # Where the bits name only ice, having none is no ice.
            named = set(map(_code_of_meaning, self._meanings))
            if _UNSURE in named or {Cover.GROUNDED, Cover.FLOATING} <= named:
                return Cover.ICE_FREE if value == 0 else _UNSURE
        states = [state for state in (Cover.GROUNDED, Cover.FLOATING) if state in codes]
        return states[0] if len(states) == 1 else _UNSURE


def cover(mask: Mask, categories: np.ndarray, case: Case) -> np.ndarray:
    """Return the case's mask. Where the file's is uncertain, thickness and flotation decide."""
    thick = case.thickness >= case.physics.min_thickness
    by_thickness = np.where(case.thickness > 0, Cover.ICE, Cover.ICE_FREE)
    if mask.labelled:
        return np.where(categories <= Cover.FLOATING, categories, by_thickness)
    count, label = subdomain_of(case).count, mask.field.variable
    has_codes = count(categories > 1) > 0
    if not has_codes and not count(categories == 0) and count(thick & np.isnan(categories)):
        categories = np.nan_to_num(categories)  # Beside only ones, 0 was declared as nodata.
    if not has_codes and not count(np.isnan(categories) & ~thick):
        return np.where(np.isnan(categories), by_thickness, categories * Cover.ICE)
    refuse_cells(
        case,
        thick & (categories <= 1) & ((categories == 0) | has_codes),
        f"{label} has no flag_meanings, and by BedMachine's codes it denies {{cell}} of ice",
        "Give --var mask=none to find the ice by its thickness, or add flag_meanings.",
    )
    if has_codes:
        warn(
            f"{label} has no flag_meanings: 2 is taken as grounded and 3 as floating, as in "
            "BedMachine and PISM. --var mask=none ignores it."
        )
    return np.select(
        [categories == 2, categories == 3], [Cover.GROUNDED, Cover.FLOATING], by_thickness
    )
