"""Warning of the variables and files that a user may have expected to be read."""

from __future__ import annotations

import re

from hesspetsc._engine.errors import warn
from hesspetsc._glacier.reading.conventions import BASAL, denial, description
from hesspetsc._glacier.reading.roles import FileSet
from hesspetsc._glacier.reading.variables import FileVariable, listing

_FORCING_WORDS = {
    "smb": r"\b[ad]?smb|acab|(surface|climatic)( specific)? mass (bal|budget)|accumulation",
    "melt": rf"\ba?bmb|bmelt|bmlt|libmassbf|({BASAL}).*(melt|mass bal)|melt.*({BASAL})|^melt",
    "thermal_forcing": r"thermal ?(forcing|driving)",
}
_DERIVED = r"err|uncert|\bstd|\bsd\b|deviation|gradient|dz\b|trend|mask|flag|count"
_FLOW_WORDS = r"(?<!le)vel|speed|\b(u|v|[uv][xy]|uxy)(\b|\d)"
_FLOW_UNITS = r"[kcm]?m(et(er|re)s?)?(\s*(/|per )\s*[yads]|[ .*]+[yads]\w*\W*-1)"
# These are in m/yr too, or are velocities that nobody observes from above.
_NOT_OBSERVED_FLOW = (
    r"smb|bmb|acab|mass.?bal|melt|bmlt|accum|ablat|precip|calv|d\w* ?dt|dh|tendency|uplift|rate"
    r"|vertical vel|upward|^[wz] ?vel|^[uv]z|bas(e|al)| b( g)?;|wind|count|mask|flag| amp| phase"
)


def warn_of_unused(files: FileSet) -> None:
    left = [each for each in files.unused if not set(files.ranks[each]) & set(files.chosen)]
    choices = []
    for role in filter(files.first, files.found):
        if passed_over := [each for each in left if role in files.ranks[each]]:
            others = " or ".join(map(str, passed_over))
            choices.append(f"{files.first(role)} as {role}, not {others}")
            left = [each for each in left if each not in passed_over]
    if choices:
        warn(f"Took {'; '.join(choices)}. --var ROLE=NAME takes another.")
    flows: list[str] = []
    for each in {each.key: each for each in reversed(left)}.values():  # A series has one name.
        role, why = _missed_role(files, each)
        if why and role in files.roles and role not in files.chosen:
            warn(f"{each} is not used as {role}: {why}. --var {role}=none silences this.")
        elif not role and "vx" in files.roles and _looks_like_velocity(each):
            flows.insert(0, str(each))
    if flows:
        warn(
            f"Not used, though like a velocity: {', '.join(flows[:8])}{', ...' * (len(flows) > 8)}."
            " Name an observed one with --var vx=NAME --var vy=NAME, or --var speed=NAME."
        )
    for file in files.files:
        own = [each for each in files.maps if each.file == file]
        if set(own) <= set(files.unused):
            warn(
                f"Nothing is taken from {file.path}, whose fields are {listing(own, 12)}. Name one "
                "with --var ROLE=NAME."
            )


def _missed_role(files: FileSet, variable: FileVariable) -> tuple[str, str]:
    """Return the role that an unused variable resembles, and why it lacks it, if that matters."""
    words = description(variable)
    for role, pattern in _FORCING_WORDS.items():
        if re.search(pattern, words) and not re.search(_DERIVED, words):
            what = denial(variable, role)
            if is_anomaly := (what or "").startswith("an anomaly"):
                role = "smb_anomaly" if role == "smb" else role
            if role in files.found and not is_anomaly:
                return role, ""
            named = f"if it is one, give --var {role}={variable.path_in_file}"
            return role, f"it is described as {what}" if what else named
    if variable.has_layers and (role := next(iter(files.ranks[variable]), "")):
        return role, f"it varies along {', '.join(variable.long_sizes)}"
    return "", ""


def _looks_like_velocity(variable: FileVariable) -> bool:
    """Return whether its names or units suggest an observed horizontal velocity."""
    words, units = description(variable), variable.text("units").lower()
    if "veloc" in (title := variable.text("long_name").lower().replace("_", " ")):
        words = words.replace(title, "velocity")  # The rest of such a title may say anything.
    is_like = re.match(_FLOW_UNITS, units) if units else re.search(_FLOW_WORDS, words)
    return bool(is_like) and not re.search(_NOT_OBSERVED_FLOW, words)
