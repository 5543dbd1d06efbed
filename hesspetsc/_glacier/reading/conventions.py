"""What a variable's name, description and units say of it: its kind, scale, sign and substance."""

from __future__ import annotations

import re
from itertools import product
from typing import Any, NamedTuple

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.case import THINNING, field_units
from hesspetsc._glacier.physics.constants import FRESH_WATER_DENSITY, YEAR, Physics
from hesspetsc._glacier.reading.names import FORCING_ROLES, GEOMETRY
from hesspetsc._glacier.reading.units import Units, parse_units
from hesspetsc._glacier.reading.variables import FileVariable

DIMENSIONLESS = ("mask", "weight", "fixed_mask")
# The units that a message suggests for a role, if they are not m/yr.
_EXAMPLES = {
    **dict.fromkeys((*GEOMETRY, "thickness_error"), "m"),
    **dict.fromkeys(FORCING_ROLES, "'m ice/yr' (or 'mm w.e./yr', 'kg m-2 s-1')"),
    "thermal_forcing": "K",
    "friction": "'Pa yr/m'",
    "rate_factor": "'Pa-3 yr-1' (the power of Pa is minus --glen-exponent)",
}
BASAL = r"bas(al|e)|bottom|shel[fv]|ocean|floating|cavity|bmelt|bmb|libmassbf|^w b;"
_AT_SURFACE = r"surface|snow|firn|run ?off|ablation|meltwater|melt ?water|refreez|\bpdd"
# This holds even beside a word of BASAL, as in "surface melt of ice shelves".
_SURFACE_MELT = r"^(?!.*\bbas(al|e)\b).*(?<!lower )(?<!bottom )\b(surface|snow) ?melt"
_BALANCE = r"mass bal|\bbmb\b|libmassbf|basal mass flux floating"
# Standard names of other quantities, which --var does not override.
_OTHER_QUANTITIES = {
    **dict.fromkeys(("smb", "smb_anomaly"), "basal|melt|ablation"),
    "melt": "surface|snow",
    "thermal_forcing": "^(sea_water_(potential_|conservative_)?|air_|sea_surface_)temperature$",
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
# The length in years of a rate's unit of time, where a record may be as long.
_PERIODS = {"month": 1 / 12, r"\b(d|days?)\b": 1 / 365.25, r"year|\b(a|y|yrs?|annum)\b": 1.0}
_NO_MEAN = r"m(ax|in)imum|range|standard_deviation|variance"


def description(variable: FileVariable, *more: str) -> str:
    """Return a variable's name, its long and standard names and `more` attributes, as words."""
    texts = map(variable.text, ("long_name", "standard_name", *more))
    return "; ".join([variable.key, *variable.labels, *texts]).lower().replace("_", " ")


def _remarks(variable: FileVariable) -> str:
    """Return the description with the free text, where products state their conventions."""
    return description(variable, "comment", "description", "note", "sign_convention")


def denial(variable: FileVariable, role: str) -> str | None:
    """Return why a variable's description denies it a role of forcing, if it does."""
    words = description(variable)
    if role in ("smb", "melt", "thermal_forcing") and re.search(r"anom|\b[ad](smb|bmb)\b", words):
        added = ", which --var smb_anomaly=NAME adds from the files of --forcing"
        return "an anomaly" + added * (role == "smb")
    if role == "smb" and re.search(r"gradient|dz\b", words):
        return "a gradient"
    if role == "melt":
        if re.search("grounded|bfgr", words) and not re.search("float|shel[fv]", words):
            return "melt under grounded ice"
        words = description(variable, "description")
        is_basal = re.search(BASAL, words) and not re.search(_SURFACE_MELT, words)
        if re.search(_AT_SURFACE, words) and not is_basal:
            return "melt at the surface"
    return None


def require_right_forcing(variable: FileVariable, role: str, is_named: bool) -> None:
    """Refuse a variable that is or may be another quantity. If --var names it, only warn."""
    if re.search(_OTHER_QUANTITIES[role], name := variable.text("standard_name").lower()):
        raise InputError(f"{variable} is a {name}, which is not the {role}.")
    if method := re.search(_NO_MEAN, " ".join(variable.time_methods())):
        raise InputError(f"{variable} is a {method[0]} in time, by its cell_methods, and no mean.")
    if why := denial(variable, role):
        warn(f"{variable} is used as {role}, though it is described as {why}.")
    is_unsure = role == "melt" and not is_named and not re.search(BASAL, _remarks(variable))
    if is_unsure and any(re.fullmatch(_CLIMATE, each.lower()) for each in variable.siblings()):
        raise InputError(
            f"{variable} lies among a climate model's fields, so it may be melt at the surface. "
            f"Give --var melt=none if so, or --var melt={variable.name} if it is basal."
        )


class Conversion(NamedTuple):
    """The `factor` to m of ice, yr, Pa and K. With `is_total`, it gives m in each record.

    A rate is for a `period`, in years, if that is a day, a month or a year.
    """

    factor: float
    is_total: bool = False
    period: float = 0.0


def units_option(role: str) -> str:
    return f"--units {role}={_EXAMPLES.get(role, 'm/yr')}"


def conversion(variable: FileVariable, role: str, units: str, physics: Physics) -> Conversion:
    """Return how to convert a variable in these units. Without any, its values must be judged."""
    is_down = role in ("bed", "base", "surface") and variable.text("positive").lower() == "down"
    sign = -1 if is_down else 1
    if not units and role in (*FORCING_ROLES, *THINNING):
        raise InputError(f"{variable} has no units. Give them, as in {units_option(role)}.")
    is_replaced = role == "rate_factor" and physics.rate_factor is not None
    if not units or role in DIMENSIONLESS or is_replaced:
        return Conversion(sign)
    if role == "thermal_forcing":  # A difference of temperatures is the same in K and in degC.
        if re.fullmatch(_DEGREES, units.lower()):
            return Conversion(1.0)
    elif role in (*FORCING_ROLES, "dhdt", "dhdt_error"):
        found = _to_ice(variable, role, units, physics)
        if found is not None and (role in FORCING_ROLES or not found.is_total):
            return found
    elif (parsed := parse_units(units)) and _fits(variable, role, parsed, physics):
        return Conversion(sign * parsed.factor)
    raise InputError(
        f"{variable} has units {units!r}, which do not fit {role}. Give the right ones, as in "
        f"{units_option(role)}, or another field with --var."
    )


def sliding_law(units: str) -> dict[str, Any]:
    """Return the changes to `Physics` that a friction's units imply, if it is not linear."""
    if (parsed := parse_units(units or "1")) is None or not parsed.stress or parsed.time > 0.99:
        return {}
    if parsed.time < 0.01:
        return {"sliding": "coulomb"}
    return {"sliding": "weertman", "sliding_exponent": round(1 / parsed.time, 1)}


def _fits(variable: FileVariable, role: str, units: Units, physics: Physics) -> bool:
    """Return whether units are those of a role. Refuse a friction of another sliding law."""
    if role == "rate_factor":
        return units.has_powers(-physics.glen_exponent, 0, -1)
    if role != "friction":
        return units.has_powers(0, 1, 0 if _EXAMPLES.get(role) == "m" else -1)
    law = "linear" if physics.friction_speed is not None else physics.sliding
    power = {"linear": 1, "weertman": 1 / physics.sliding_exponent}.get(law, 0)
    if (fits := units.has_powers(1, -units.time, units.time)) and abs(units.time - power) > 1e-2:
        raise InputError(
            f"{variable} is not in {field_units(role, physics)}, as {law} sliding needs. Leave out "
            "--sliding to take the law of its units, convert a linear friction with "
            "--friction-speed, or correct --units friction=UNITS."
        )
    return fits


def _to_ice(variable: FileVariable, role: str, units: str, physics: Physics) -> Conversion | None:
    """Return the conversion of a mass on an area or a thickness, or of their rates, to ice."""
    text, substances = _without_substance(units.lstrip("+-"))
    if (parsed := parse_units(text)) is None:
        return None
    if parsed.has_powers(1, -1, 1) or parsed.has_powers(1, -1, 2):
        factor, is_total = parsed.factor * YEAR**2 / physics.ice_density, parsed.time > 1.5
    elif parsed.has_powers(0, 1, -1) or parsed.has_powers(0, 1, 0):
        factor, is_total = parsed.factor, parsed.time > -0.5
        if _is_water(variable, role, text, substances):
            factor *= FRESH_WATER_DENSITY / physics.ice_density
    else:
        return None
    if is_total and re.search("cumulative|running (sum|total)", description(variable)):
        raise InputError(f"{variable} is a running total. Give its differences, as by cdo deltat.")
    if is_total and (other := {"mean", "median", "point"} & set(variable.time_methods())):
        raise InputError(
            f"{variable} is an amount whose cell_methods say 'time: {min(other)}', so it is no "
            f"total over its record. Say over how long it fell, as in --units {role}='{units} "
            "month-1', or give the differences of a running total."
        )
    if role != "dhdt_error" and units[0] != "+":  # A sign before the units settles it.
        is_negated = units[0] == "-" or _counts_loss(variable, role) != (role == "melt")
        factor *= -1 if is_negated else 1
    periods = (years for words, years in _PERIODS.items() if re.search(words, text.lower()))
    return Conversion(factor, is_total, next(periods, 0.0))


def stated_as_loss(variable: FileVariable) -> bool | None:
    """Return whether a variable says that a positive value is a loss, or None if it is silent."""
    words = _remarks(variable)
    for pattern, sign, what in product(_SIGN_STATEMENTS, ("positive", "negative"), (_LOSS, _GAIN)):
        if re.search(pattern.format(sign=sign, what=what), words):
            return (sign == "positive") == (what == _LOSS)
    return False if re.search(_BALANCE, description(variable)) else None


def _counts_loss(variable: FileVariable, role: str) -> bool:
    """Return whether a positive value is a loss of ice, by what is said, or else by custom."""
    if (stated := stated_as_loss(variable)) is not None:
        return stated
    if role != "dhdt":
        return role == "melt"
    words = f"positive {variable.text('positive').lower()}; {_remarks(variable)}"
    if way := re.search(r"positive[ :=(]+(up|down)(wards?)?\b", words):
        return way[1] == "down"
    words = description(variable)
    if re.search("thinning|lowering", words) and not re.search("thickening|change", words):
        raise InputError(
            f"{variable} is a rate of thinning, and does not say which sign that has. Give "
            "--units dhdt=+m/yr if thinning is negative there, or dhdt=-m/yr if it is positive."
        )
    return False


def _without_substance(units: str) -> tuple[str, list[str]]:
    """Split units such as `mm w.e./yr` into plain ones, and the substances that they name."""
    text, substances = units.replace("_", " ").replace("common year", "common_year"), []
    for substance, words in _IN_UNITS.items():
        pattern = rf"[(\[]?(?:\b(?:of|in) )?\.?{_START}(?:{words}){_END}[)\]]?"
        text, count = re.subn(pattern, " ", text, flags=re.IGNORECASE)
        substances += [substance] * bool(count)
    text = re.sub(r"\b(mon|mo|mth)(?![a-z])", "month", text, flags=re.IGNORECASE)
    return re.sub(r" ?/ ?", "/", " ".join(text.split())).strip(" ,"), substances


def _is_water(field: FileVariable, role: str, units: str, in_units: list[str]) -> bool:
    """Return whether a thickness is of water, by its units or else by its description."""
    # A comment on dhdt often tells of the mass change that was derived from it.
    words = _remarks(field) if role in FORCING_ROLES else description(field)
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
