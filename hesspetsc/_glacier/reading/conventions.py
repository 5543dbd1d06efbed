"""What a variable's name, description and units say of a rate: its kind, sign and substance."""

from __future__ import annotations

import re
from typing import NamedTuple

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.physics.constants import YEAR
from hesspetsc._glacier.reading.candidates import Candidate
from hesspetsc._glacier.reading.decoding import text_attribute
from hesspetsc._glacier.reading.names import FORCING_ROLES
from hesspetsc._glacier.reading.units import parse_units

_BASAL = r"bas(al|e)|bottom|shel[fv]|ocean|floating|cavity|bmelt|bmb|libmassbf"
_AT_SURFACE = r"surface|snow|firn|run ?off|ablation|meltwater|melt ?water|refreez|\bpdd"
_ANOMALY = r"anom|\b[ad](smb|bmb)\b"
_BALANCE = r"mass bal|\bbmb\b|libmassbf|basal mass flux floating"
_DERIVED = r"err|uncert|\bstd|\bsd\b|deviation|gradient|dz\b|trend|mask|flag|count"
_KINDS = {
    "smb": r"\b[ad]?smb|acab|(surface|climatic)( specific)? mass (bal|budget)|accumulation",
    "melt": rf"\ba?bmb|bmelt|bmlt|libmassbf|({_BASAL}).*(melt|mass bal)|melt.*({_BASAL})|^melt",
    "thermal_forcing": r"thermal ?(forcing|driving)",
}
# A file with one of these is a climate model's, whose `melt` is at the surface.
_CLIMATE = r"tas|t2m|tt|pr|precip\w*|snowfall|sf|rain\w*|runoff\w*|ru|mrro|refreez\w*|subl\w*"
_LOSS, _GAIN = r"melt|loss|ablation|thinning|lowering", r"(re)?freez|accret|gain|accumul|thickening"
# What may stand between a sign and its meaning. A comma or a closing bracket begins another.
_LINK_WORDS = r"values?|flux|rates?|is|are|for|means?|indicates?|denotes?|if|when|ice|mass|net"
_LINKS = rf"(?:[ :=(]+(?:{_LINK_WORDS}))*[ :=(]+"
_EITHER = rf"(?:{_LOSS}|{_GAIN})\w*"
# In order of trust. The first is "melt positive freezing negative", which the second would misread.
_SIGN_STATEMENTS = (
    rf"(?:{{what}})\w*{_LINKS}{{sign}} {_EITHER}{_LINKS}(?:posi|nega)tive\b(?!{_LINKS}{_EITHER})",
    rf"\b{{sign}}{_LINKS}(?:basal |surface )?(?:{{what}})",
    rf"(?:{{what}})\w*{_LINKS}{{sign}}\b",
)

_FRESH_WATER_DENSITY = 1000.0
_EQUIVALENT = r"[ ._-]*eq(?:uiv(?:alent)?|\b)\.?"
# An abbreviation may be joined to its length, as in mmWE.
_START, _END = r"(?:(?<![a-z])|(?<=\bm)|(?<=\b[mc]m))", r"(?![a-z])"
_IN_UNITS = {
    "water": rf"(?:liquid |fresh ?)?(?:water|h2o)(?:{_EQUIVALENT})?|l?w\.? ?e(?:q|quiv)?\.?",
    "ice": rf"ice(?:{_EQUIVALENT})?|i\.? ?e(?:q|quiv)?\.?",
}
_IN_WORDS = {
    "water": rf"water{_EQUIVALENT}|\b(w\. ?eq?|lwe|weq|m?m ?we|m(m|et\w+)? (of )?water)\b",
    "ice": rf"\bice{_EQUIVALENT}|\bm?m ?i\.?e\b|\bm(m|et\w+)? (of )?ice\b|in ice thickness",
}
_DEGREES = r"(°|deg(rees?)?)?[ _.]*(k|c|kelvins?|celsius|centigrade)"


def description(field: Candidate, *more: str) -> str:
    """Return a variable's name, its long and standard names and `more` attributes, as words."""
    attributes = field.variable.attrs
    texts = (text_attribute(attributes, key) for key in ("long_name", "standard_name", *more))
    return "; ".join([field.key, *texts]).lower().replace("_", " ")


def remarks(field: Candidate) -> str:
    """Return the description with the free text, where products state their conventions."""
    return description(field, "comment", "description", "note", "sign_convention")


def is_anomaly(field: Candidate) -> bool:
    return bool(re.search(_ANOMALY, description(field)))


def is_surface_melt(field: Candidate) -> bool:
    words = description(field, "description")
    return bool(re.search(_AT_SURFACE, words)) and not re.search(_BASAL, words)


def may_be_surface_melt(field: Candidate) -> bool:
    """Return whether a melt is in a climate model's file, and is not said to be basal."""
    beside = any(re.fullmatch(_CLIMATE, name.lower()) for name in field.source.group.variables)
    return beside and field.key != "w_b" and not re.search(_BASAL, remarks(field))


def forcing_ranks(field: Candidate, ranks: dict[str, int]) -> dict[str, int]:
    """Return the roles that a variable's name suggests, less those that its description denies."""
    ranks, words = dict(ranks), description(field)
    grounded = re.search("grounded|bfgr", words) and not re.search("float|shel[fv]", words)
    if grounded or is_surface_melt(field):
        ranks.pop("melt", None)
    if re.search(r"gradient|dz\b", words):
        ranks.pop("smb", None)
    if is_anomaly(field):
        if "smb" in ranks:
            ranks["smb_anomaly"] = ranks.pop("smb")
        ranks.pop("melt", None)
        ranks.pop("thermal_forcing", None)
    return ranks


def resembled_role(field: Candidate) -> str | None:
    """Return the forcing that a variable seems to be, or to be an anomaly of."""
    words = description(field)
    if re.search(_DERIVED, words):
        return None
    return next((role for role, pattern in _KINDS.items() if re.search(pattern, words)), None)


def stated_loss(field: Candidate) -> bool | None:
    """Return whether a positive value is said to be a loss of ice, or None if nothing is said."""
    words = remarks(field)
    for pattern in _SIGN_STATEMENTS:
        for sign, what, loss in (
            ("positive", _LOSS, True),
            ("positive", _GAIN, False),
            ("negative", _LOSS, False),
            ("negative", _GAIN, True),
        ):
            if re.search(pattern.format(sign=sign, what=what), words):
                return loss
    return None


class Conversion(NamedTuple):
    """The `factor` to m/yr of ice or to K. With `is_total`, it gives m of ice in each record."""

    factor: float
    is_total: bool = False
    is_per_month: bool = False


def conversion(field: Candidate, role: str, units: str, ice_density: float) -> Conversion:
    """Return how to convert a field in these units. A leading + or - settles its sign."""
    example = "K" if role == "thermal_forcing" else "'m ice/yr' (or 'mm w.e./yr', 'kg m-2 s-1')"
    if not units:
        raise InputError(f"{field} has no units. Give them, as in --units {role}={example}.")
    unfit = InputError(
        f"{field} has units {units!r}, which do not fit {role}. Give the right ones, as in "
        f"--units {role}={example}, or another field with --var."
    )
    if role == "thermal_forcing":  # A difference of temperatures is the same in K and in degC.
        if not re.fullmatch(_DEGREES, units.lower()):
            raise unfit
        return Conversion(1.0)
    if (is_loss := stated_loss(field)) is None:
        is_loss = role == "melt" and not re.search(_BALANCE, description(field))
    sign = {"+": 1, "-": -1}.get(units[0], 1 if is_loss == (role == "melt") else -1)
    text, substances = _without_substance(units.lstrip("+-"))
    if (parsed := parse_units(text)) is None:
        raise unfit
    if parsed.has_powers(1, -1, 1) or parsed.has_powers(1, -1, 2):  # A mass on an area.
        factor, is_total = parsed.factor * YEAR**2 / ice_density, parsed.has_powers(1, -1, 2)
    elif parsed.has_powers(0, 1, -1) or parsed.has_powers(0, 1, 0):
        factor, is_total = parsed.factor, parsed.has_powers(0, 1, 0)
        if _is_water(field, role, text, substances):
            factor *= _FRESH_WATER_DENSITY / ice_density
    else:
        raise unfit
    return Conversion(sign * factor, is_total, "month" in text.lower())


def _without_substance(units: str) -> tuple[str, list[str]]:
    """Split units such as `mm w.e./yr` into plain ones, and the substances that they name."""
    text, substances = units.replace("_", " ").replace("common year", "common_year"), []
    for substance, words in _IN_UNITS.items():
        pattern = rf"[(\[]?(?:\b(?:of|in) )?\.?{_START}(?:{words}){_END}[)\]]?"
        text, count = re.subn(pattern, " ", text, flags=re.IGNORECASE)
        substances += [substance] * bool(count)
    text = re.sub(r"\b(mon|mo|mth)(?![a-z])", "month", text, flags=re.IGNORECASE)
    return re.sub(r" ?/ ?", "/", " ".join(text.split())).strip(" ,"), substances


def _is_water(field: Candidate, role: str, units: str, in_units: list[str]) -> bool:
    """Return whether a thickness is of water, by its units or else by its description."""
    # A comment on dhdt often tells of the mass change that was derived from it.
    words = remarks(field) if role in FORCING_ROLES else description(field)
    said = in_units or [each for each, pattern in _IN_WORDS.items() if re.search(pattern, words)]
    remedy = f"--units {role}='{units} ice' or '{units} water'"
    if len(said) > 1:
        raise InputError(f"{field} is described as both ice and water. Settle it with {remedy}.")
    if not said and role in FORCING_ROLES and re.match(r"mm|millim", units.lower()):
        warn(
            f"{field} is in {units}: taken as water equivalent, as climate models give it. "
            f"{remedy} settles it."
        )
        return True
    return said == ["water"]
