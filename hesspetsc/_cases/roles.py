"""Which variable of which file plays each role."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hesspetsc._cases.names import STANDARD_NAMES, VARIABLE_NAMES, names_in_context
from hesspetsc._cases.sources import Source, text_attribute
from hesspetsc._errors import InputError, warn

ROLES = tuple(VARIABLE_NAMES)
REQUIRED = ("thickness", "bed")
IGNORED = "none"


@dataclass(frozen=True, eq=False)
class Candidate:
    source: Source
    name: str

    @property
    def variable(self) -> Any:
        return self.source.dataset.variables[self.name]

    @property
    def path_in_file(self) -> str:
        return f"{self.source.group}/{self.name}".lstrip("/")

    def __str__(self) -> str:
        return f"{self.path_in_file} in {self.source.path.name}"

    def spellings(self) -> set[str]:
        """What `--var` may call it."""
        path = self.source.path
        names = {self.name, self.path_in_file, "/" + self.path_in_file}
        return names | {f"{file}:{name}" for name in names for file in (path, path.name)}

    def is_time(self, dimension: str) -> bool:
        coordinate = self.source.dataset.variables.get(dimension)
        marks = {} if coordinate is None else coordinate.attrs
        return (
            dimension.lower().startswith(("time", "year", "month", "phony_dim"))
            or dimension.lower() == "t"
            or text_attribute(marks, "axis") == "T"
            or " since " in text_attribute(marks, "units")
        )


def assign_roles(sources: list[Source], chosen: Mapping[str, str]) -> dict[str, Candidate]:
    """`chosen` holds the user's own names, which are taken as they are."""
    if unknown := set(chosen) - set(ROLES):
        raise InputError(f"--var has no role {unknown.pop()!r}. The roles: {', '.join(ROLES)}.")
    fields = [
        Candidate(source, name)
        for source in sources
        for name, variable in source.dataset.variables.items()
        if variable.ndim >= 2 and variable.dtype.kind in "iufb"
    ]
    roles = {role: _named(role, name, fields) for role, name in chosen.items() if name != IGNORED}
    spare = [field for field in fields if field not in roles.values()]
    for role in ROLES:
        if role in chosen:
            continue
        matches = [field for field in spare if _plays(field, role) and _is_a_map(field, role)]
        if role == "mask":  # That of a velocity product means something else.
            matches = [each for each in matches if each.source.path == _home(roles)] or matches
        if role.startswith("speed") and len(matches) > 1 and role.replace("speed", "vx") in roles:
            continue  # The components serve.
        if matches:
            roles[role] = _only(role, matches)
    for role in REQUIRED:
        if role not in roles:
            raise InputError(
                f"No {role} was found among {_listing(fields)}. Name it with --var {role}=NAME, "
                "or add the file that has it."
            )
    for given, other in (("vx", "vy"), ("vy", "vx")):
        if given in roles and other not in roles:
            raise InputError(
                f"{roles[given]} is the observed {given}, but there is no {other}. Name it with "
                f"--var {other}=NAME, or give --var {given}={IGNORED}."
            )
    return {role: roles[role] for role in ROLES if role in roles}


def _home(roles: Mapping[str, Candidate]) -> object:
    return roles["thickness"].source.path if "thickness" in roles else None


def _listing(fields: list[Candidate]) -> str:
    names = [field.path_in_file for field in fields]
    return f"the fields ({', '.join(names[:30]) or 'none'}{', ...' * (len(names) > 30)})"


def _plays(field: Candidate, role: str) -> bool:
    names = names_in_context({name.lower() for name in field.source.dataset.variables})
    own, standard = field.name.lower(), text_attribute(field.variable.attrs, "standard_name")
    if own in names[role]:
        return True
    # Products copy a field's standard name onto its error, and onto its prescribed values.
    other = any(own in each for each in names.values()) or own.endswith(("_sd", "err", "error"))
    return standard.lower() in STANDARD_NAMES.get(role, ()) and (not other or "error" in role)


def _is_a_map(field: Candidate, role: str) -> bool:
    sizes = field.variable.sizes
    spatial = [name for name in sizes if sizes[name] > 1 and not field.is_time(name)]
    if len(spatial) > 2 and role not in REQUIRED:
        warn(f"{field} varies along {', '.join(spatial)}, so it is not used as {role}.")
        return False
    return True


def _named(role: str, name: str, fields: list[Candidate]) -> Candidate:
    matches = [field for field in fields if name in field.spellings()] or [
        field for field in fields if name.lower() in map(str.lower, field.spellings())
    ]
    if not matches:
        raise InputError(f"--var {role}={name}: there is no {name} among {_listing(fields)}.")
    return _only(role, matches)


def _only(role: str, matches: list[Candidate]) -> Candidate:
    if len(matches) > 1:
        first = matches[0]
        shared = sum(each.path_in_file == first.path_in_file for each in matches) > 1
        example = f"{first.source.path}:" * shared + first.path_in_file
        raise InputError(
            f"{len(matches)} fields could be {role}: {' and '.join(map(str, matches))}. Choose "
            f"one, as in --var {role}={example}."
        )
    return matches[0]
