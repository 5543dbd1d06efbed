"""Deciding which variable of a set of files plays each role, such as thickness or vx."""

from __future__ import annotations

import re
from contextlib import ExitStack
from pathlib import Path

from hesspetsc._engine.errors import InputError
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading import names
from hesspetsc._glacier.reading.axes import is_axis, units_for
from hesspetsc._glacier.reading.conventions import denial, require_right_forcing, sliding_law
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.names import FORCING_ROLES, GEOMETRY, ROLES
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.variables import File, FileVariable, listing

IGNORED = "none"
PARTNERS = {"vx": "vy", "vy": "vx"}
# Each of these roles is taken only from the product that has given the other.
_GOES_WITH = dict.fromkeys(("speed", "vx_error", "vy_error", "speed_error"), "vx")
_GOES_WITH |= {"dhdt_error": "dhdt"}
# Beside these others a role is not needed, so a doubtful variable is not taken for it.
_SPARE_BESIDE = {"speed": {"vx"}, "speed_error": {"vx_error"}}
_SPARE_BESIDE |= {role: {"thickness", "bed"} for role in ("surface", "base")}


class FileSet:
    """Files that stay open until `held` closes, and the variables `found` for each role.

    A role has several if they tie or make a series, and none if --var names none that there is.
    That is refused only when the role is read, so that `inspect` can describe the rest. With
    `only_forcing`, the files are those of --forcing.
    """

    def __init__(
        self,
        paths: list[Path],
        options: ReadingOptions,
        held: ExitStack,
        only_forcing: bool = False,
    ) -> None:
        self.options = options
        self.roles = FORCING_ROLES if only_forcing else ROLES
        self.chosen = dict(options.variables or {})
        for flag, given, known in (
            ("--var", self.chosen, self.roles),
            ("--units", options.units or {}, ("x", "y", *self.roles)),
        ):
            if unknown := set(given) - set(known):
                raise InputError(f"{flag} has no role {unknown.pop()!r}. Use {', '.join(known)}.")
        if options.friction is not None:
            self.chosen["friction"] = IGNORED
        if not only_forcing and self.chosen.get("smb_anomaly", IGNORED) != IGNORED:
            raise InputError(
                "--var smb_anomaly is for the files of --forcing. Give its file there."
            )
        self.files = [File(path, held) for path in paths]
        self._units = {k: units_for(k, self.files, options.units or {}) for k in self.files}
        self.maps = [
            each
            for file in self.files
            for each in file.variables()
            if each.stored.ndim > 1 and not (is_axis(each, "x") or is_axis(each, "y"))
        ]
        self.ranks = {each: self._ranks_of(each) for each in self.maps}
        self.found = {k: self._named(name) for k, name in self.chosen.items() if name != IGNORED}
        for role in self.roles:
            is_sought = role not in self.chosen and (only_forcing or role != "smb_anomaly")
            if is_sought and (matches := self._best(role)):
                self.found[role] = matches
        self.found = {role: self.found[role] for role in ROLES if role in self.found}
        changes, self.law = options.physics or {}, {}
        if (friction := self.first("friction")) and changes.get("friction_speed") is None:
            self.law = sliding_law((options.units or {}).get("friction") or friction.text("units"))
        self.physics = Physics(**{**self.law, **changes})

    @property
    def unused(self) -> list[FileVariable]:
        taken = {each for matches in self.found.values() for each in matches}
        return [each for each in self.maps if each not in taken]

    def first(self, role: str) -> FileVariable | None:
        return next(iter(self.found.get(role, ())), None)

    def rank(self, role: str) -> int | None:
        """Return the rank of preference of the variable found for a role, if it has one."""
        return self.ranks[taken].get(role) if (taken := self.first(role)) else None

    def fields(self, role: str) -> list[Field]:
        """Return a role's field, or for a forcing those of one name, each in a file of its own."""
        if not (found := self.found[role]):
            name = self.chosen[role]
            raise InputError(
                f"--var {role}={name}: there is no {name} among the fields ({listing(self.maps)})."
            )
        is_series = role in FORCING_ROLES and len({each.key for each in found}) == 1
        if len(found) > (len({each.file for each in found}) if is_series else 1):
            name = found[0].path_in_file
            file = f"{found[0].file.path}:" * (sum(e.path_in_file == name for e in found) > 1)
            raise InputError(
                f"{len(found)} fields could be {role}: {' and '.join(map(str, found))}. Choose "
                f"one, as in --var {role}={file}{name}."
            )
        for each in found if role in FORCING_ROLES else ():
            require_right_forcing(each, role, role in self.chosen)
        return [Field(role, each, self._units[each.file], self.physics) for each in found]

    def field(self, role: str) -> Field:
        """Return the field of a role that is one map, at the --time if it has several."""
        return self.fields(role)[0].at_time(self.options.time)

    def _named(self, name: str) -> list[FileVariable]:
        """Return the variables that --var names, in the same letter case if there are any."""
        return [each for each in self.maps if name in each.spellings()] or [
            each for each in self.maps if name.lower() in map(str.lower, each.spellings())
        ]

    def _ranks_of(self, variable: FileVariable) -> dict[str, int]:
        """Return the roles that a variable's names suggest, and its description does not deny."""
        if variable.file.is_raster:  # Separate rasters together make one product.
            present = {names.RASTER, *(each.key for each in self.maps if each.file.is_raster)}
        else:
            present = set(map(str.lower, variable.siblings()))
        ranks = names.roles_of(variable.key, variable.text("standard_name").lower(), present)
        if rate := re.fullmatch(names.ERROR_OF, variable.key):
            named = re.split("[:/]", self.chosen.get("dhdt", ""))[-1].lower()
            if rate[1] == named or "dhdt" in names.roles_of(rate[1], "", present):
                return {"dhdt_error": ranks.get("dhdt_error", 1)}
        if "smb" in ranks and (denial(variable, "smb") or "").startswith("an anomaly"):
            ranks["smb_anomaly"] = ranks["smb"]
        return {role: rank for role, rank in ranks.items() if not denial(variable, role)}

    def _best(self, role: str) -> list[FileVariable]:
        """Return the best-ranked variables for a role. A tie is dropped if others can serve."""
        is_flat = role not in ("thickness", "bed", *FORCING_ROLES)
        matches = [each for each in self.unused if role in self.ranks[each]]
        matches = self._suitable(role, [e for e in matches if not (is_flat and e.has_layers)])
        best = min((self.ranks[each][role] for each in matches), default=None)
        matches = [each for each in matches if self.ranks[each][role] == best]
        is_spare = role in _SPARE_BESIDE and _SPARE_BESIDE[role] <= set(self.found)
        is_doubtful = best == names.STAND_IN or (len(matches) > 1 and role != "surface")
        return [] if is_spare and is_doubtful else matches

    def _suitable(self, role: str, matches: list[FileVariable]) -> list[FileVariable]:
        """Return the matches that are consistent with the variables already found."""
        ranks = self.ranks
        if role == "mask":  # A velocity product's mask means something else.
            home = next(filter(None, map(self.first, GEOMETRY)), None)
            return [each for each in matches if home and each.file == home.file] or matches
        if role == "fixed_mask":
            held = filter(None, map(self.first, ("vx_fixed", "vy_fixed")))
            return matches if any(each.key.endswith("_bc") for each in held) else []
        if other := PARTNERS.get(role):  # A surface velocity and a mean one make no vector.
            kinds = {(ranks[e].get(other), _product(e)) for e in self.found.get(other, self.maps)}
            paired = [each for each in matches if (ranks[each][role], _product(each)) in kinds]
            is_only = len(matches) == 1 and self.rank(other) is None
            return paired or matches * (is_only or other not in self.found)
        if role == "speed" and "vx" in self.found:  # A model's does not go with an observed vx.
            worst = max(self.rank("vx") or 0, names.PLAIN)
            least = worst if "vx" in self.chosen and worst > names.PLAIN else 0
            matches = [each for each in matches if least <= ranks[each][role] <= worst]
        if role in _GOES_WITH and (lead := self.first(_GOES_WITH[role])):
            rivals = [e for e in self.maps if _GOES_WITH[role] in ranks[e] and e != lead]
            elsewhere = {(e.file, e.group) for e in rivals} - {(lead.file, lead.group)}
            matches = [e for e in matches if (e.file, e.group) not in elsewhere]
            if role == "dhdt_error":  # One that is named after another rate is not this one's.
                theirs = tuple({each.key for each in rivals} - {lead.key})
                return [e for e in matches if lead.key in e.key or not e.key.startswith(theirs)]
            return [each for each in matches if _product(each) == _product(lead)]
        return matches

    def require_case(self) -> None:
        """Refuse files that do not determine the geometry, or that have half a velocity."""
        present = set(GEOMETRY) & set(self.found)
        afloat = "mask" in self.found or self.chosen.get("bed") == IGNORED
        if not ({"thickness", "surface"} & present and (len(present) > 1 or afloat)):
            role = "bed" if "thickness" in present else "thickness"
            raise InputError(
                f"No {role} was found among the fields ({listing(self.maps)}), and the geometry "
                f"needs two of thickness, surface and bed. Name it with --var {role}=NAME, or add "
                "the file that has it."
                + " If all the ice floats, give --var bed=none." * (role == "bed")
                + " An unstructured mesh must be interpolated onto a grid first." * (not self.maps)
            )
        for given, other in PARTNERS.items():
            if self.first(given) and other not in self.found:
                raise InputError(
                    f"{self.first(given)} is the observed {given}, and no {other} suits it. Name "
                    f"it with --var {other}=NAME, or give --var {given}={IGNORED}."
                )


def _product(variable: FileVariable) -> str:
    """Return the prefix of a variable's data product, in a file of several, or else ''."""
    return next((prefix for prefix in names.PRODUCTS if variable.key.startswith(prefix)), "")
