"""Deciding which variable of which file plays each role, such as thickness or vx."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.case import THINNING
from hesspetsc._glacier.reading import names
from hesspetsc._glacier.reading.candidates import Candidate, all_arrays, listing
from hesspetsc._glacier.reading.conventions import (
    forcing_ranks,
    is_anomaly,
    is_surface_melt,
    resembled_role,
)
from hesspetsc._glacier.reading.decoding import text_attribute
from hesspetsc._glacier.reading.names import FORCING_ROLES, GEOMETRY, ROLES
from hesspetsc._glacier.reading.sources import Source

IGNORED = "none"
_PARTNERS = {"vx": "vy", "vy": "vx"}
_ERRORS = ("vx_error", "vy_error", "speed_error")


class Assignment:
    """The variable for each of the `roles`, and the `unused` ones. `chosen` is from --var.

    Errors are kept in `refusals` and not raised, so that `inspect` can still describe the files.
    With `only_forcing`, the files are those of --forcing, and need hold no geometry.
    """

    def __init__(
        self, sources: list[Source], chosen: Mapping[str, str], only_forcing: bool = False
    ) -> None:
        self.refusals: list[InputError] = []
        # Each forcing's variables: a series in several files, or a tie that stops `project`.
        self.forcing: dict[str, list[Candidate]] = {}
        # The matches of each role that only some inversions use. A tie stops only those.
        self.optional: dict[str, list[Candidate]] = {}
        self._only_forcing = only_forcing
        self._sources, self._chosen = sources, chosen
        self._arrays = all_arrays(sources)
        self._maps = [each for each in self._arrays if len(each.variable.shape) > 1]
        self._taken: dict[str, Candidate] = {}
        self._candidates: dict[str, list[Candidate]] = {}
        for role, name in chosen.items():
            if name != IGNORED:
                with self._noting_refusal():
                    self._taken[role] = self._named(role, name)
        self._ranks = {each: forcing_ranks(each, self._ranks_of(each)) for each in self._maps}
        for role in FORCING_ROLES if only_forcing else ROLES:
            if role not in chosen and (only_forcing or role != "smb_anomaly"):
                with self._noting_refusal():
                    self._find(role)
        self.roles = {role: self._taken[role] for role in ROLES if role in self._taken}
        self.unused = [
            each for each in self._maps if not (self._is_taken(each) or each.is_coordinate)
        ]
        checks = self._require_grid, self._require_geometry, self._require_both_components
        for check in () if only_forcing else checks:
            with self._noting_refusal():
                check()

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except InputError as refusal:
            self.refusals.append(refusal)

    def _is_taken(self, field: Candidate) -> bool:
        return field in self._taken.values() or any(field in e for e in self.forcing.values())

    def _one_of(self, role: str, matches: list[Candidate]) -> Candidate:
        """Return the only match. A forcing keeps all its matches, and the first stands for them."""
        if role in FORCING_ROLES:
            self.forcing[role] = matches
        elif role in THINNING:
            self.optional[role] = matches
        elif len(matches) > 1:
            raise tie_error(role, matches)
        return matches[0]

    def _named(self, role: str, name: str) -> Candidate:
        """Return the variable that --var names, in the same letter case if there is one."""
        if role == "smb_anomaly" and not self._only_forcing:
            raise InputError(
                "--var smb_anomaly is for the files of --forcing. Give its file there."
            )
        matches = [each for each in self._maps if name in each.spellings()] or [
            each for each in self._maps if name.lower() in map(str.lower, each.spellings())
        ]
        if not matches:
            raise InputError(
                f"--var {role}={name}: there is no {name} among the fields ({listing(self._maps)})."
            )
        return self._one_of(role, matches)

    def _ranks_of(self, field: Candidate) -> dict[str, int]:
        """Return the roles that a variable can play, each with its rank of preference."""
        source = field.source
        if source.free_names:  # Separate rasters together make one product.
            present = {each.key for each in self._maps if each.source.free_names}
        else:
            present = set(map(str.lower, source.group.variables))
        known = names.names_in_context(frozenset(present), source.free_names)
        own = {role: ranks[field.key] for role, ranks in known.items() if field.key in ranks}
        if own and names.STAND_IN not in own.values():
            return own
        standard = text_attribute(field.variable.attrs, "standard_name").lower()
        # Products copy a field's standard name onto its error, and onto its prescribed values.
        copied = field.key.endswith(("_sd", "err", "error", "_std", "stddev", "uncertainty", "_bc"))
        return own | {
            role: ranks[standard]
            for role, ranks in names.STANDARD_NAMES.items()
            if standard in ranks and (not copied or role in _ERRORS)
        }

    def _rank(self, role: str) -> int | None:
        """Return the rank of preference of the variable taken for a role, if it has one."""
        return self._ranks[self._taken[role]].get(role) if role in self._taken else None

    def _find(self, role: str) -> None:
        """Take the best-ranked variable for a role. A tie is refused, if the role is needed."""
        candidates = [
            each
            for each in self._maps
            if role in self._ranks[each]
            and not self._is_taken(each)
            and (role in ("thickness", "bed", *FORCING_ROLES) or not each.has_layers)
        ]
        self._candidates[role] = candidates
        matches = self._suitable(role, candidates)
        if not matches:
            return
        best = min(self._ranks[each][role] for each in matches)
        matches = [each for each in matches if self._ranks[each][role] == best]
        redundant = role.startswith("speed") and role.replace("speed", "vx") in self._taken
        if len(matches) == 1 or not (
            redundant or (role == "base" and self._has_thickness_and_bed())
        ):
            self._taken[role] = self._one_of(role, matches)

    def _has_thickness_and_bed(self) -> bool:
        return {"thickness", "bed"} <= set(self._taken)

    def _suitable(self, role: str, matches: list[Candidate]) -> list[Candidate]:
        """Return the matches that are consistent with the variables already taken."""
        taken, ranks = self._taken, self._ranks
        if role == "surface" and self._has_thickness_and_bed():
            return [each for each in matches if ranks[each][role] != names.STAND_IN]
        if role == "mask":  # A velocity product's mask means something else.
            homes = [taken[each].source.path for each in GEOMETRY if each in taken][:1]
            return [each for each in matches if each.source.path in homes] or matches
        if role == "fixed_mask":
            held = [taken[each].key for each in ("vx_fixed", "vy_fixed") if each in taken]
            return matches if any(name.endswith("_bc") for name in held) else []
        if role in _PARTNERS:
            other = _PARTNERS[role]
            partners = [taken[other]] if other in taken else self._maps
            kinds = {(ranks[each].get(other), each.product) for each in partners}
            paired = [each for each in matches if (ranks[each][role], each.product) in kinds]
            # One component of a surface velocity and one of a mean are no vector.
            return paired or [each for each in matches if len(matches) == 1 or other not in taken]
        if role == "speed" and "vx" in taken:
            rank = self._rank("vx")
            worst = names.PLAIN if rank is None else max(rank, names.PLAIN)
            least = rank if "vx" in self._chosen and rank and rank > names.PLAIN else 0
            matches = [each for each in matches if least <= ranks[each][role] <= worst]
        if role in (*_ERRORS, "speed") and "vx" in taken:
            vx = taken["vx"]  # Another product's errors and speed belong to its own components.
            others = {each.source.path for each in self._maps if "vx" in ranks[each]}
            others -= {vx.source.path}
            return [e for e in matches if e.product == vx.product and e.source.path not in others]
        return matches

    def _require_grid(self) -> None:
        """Refuse a thickness on an unstructured mesh."""
        for each in self._arrays:
            roles = self._ranks_of(each) if len(each.spatial_dimensions) == 1 else {}
            mapped = [role for role in GEOMETRY if role in self.roles]
            if "thickness" in roles and (not mapped or each in self.roles.values()):
                self.refusals.clear()
                raise InputError(
                    f"{each} is a list of {max(each.variable.shape):,} points, as on the "
                    "unstructured mesh of MALI or ISSM. Interpolate it onto an even grid first."
                )

    def _require_geometry(self) -> None:
        """Refuse files that do not determine the ice's geometry."""
        present = [role for role in GEOMETRY if role in self.roles]
        afloat = "mask" in self.roles or self._chosen.get("bed") == IGNORED
        if self.refusals or (
            {"thickness", "surface"} & set(present) and (len(present) > 1 or afloat)
        ):
            return
        role = "bed" if "thickness" in present else "thickness"
        raise InputError(
            f"No {role} was found among the fields ({listing(self._maps)}), and the geometry "
            f"needs two of thickness, surface and bed. Name it with --var {role}=NAME, or add the "
            "file that has it." + " If all the ice floats, give --var bed=none." * (role == "bed")
        )

    def _require_both_components(self) -> None:
        for given, other in _PARTNERS.items():
            if given in self.roles and other not in self.roles:
                raise InputError(
                    f"{self.roles[given]} is the observed {given}, but there is no {other}. Name "
                    f"it with --var {other}=NAME, or give --var {given}={IGNORED}."
                )

    def warn_of_unused(self) -> None:
        """Warn of the variables and files that the user may have expected to be read."""
        ranks = self._ranks
        left = [each for each in self.unused if not set(ranks[each]) & set(self._chosen)]
        choices = []
        for role, field in self.roles.items():
            passed_over = [each for each in self._candidates.get(role, ()) if each in left]
            if passed_over:
                others = " or ".join(_name_beside(each, field) for each in passed_over)
                choices.append(f"{field} as {role}, not {others}")
                left = [each for each in left if each not in passed_over]
        if choices:
            warn(f"Took {'; '.join(choices)}. --var ROLE=NAME takes another.")
        if None not in (pair := (self._rank("vx"), self._rank("vy"))) and pair[0] != pair[1]:
            warn(
                f"{self.roles['vx']} and {self.roles['vy']} may not be of the same velocity. "
                "Check them, and name others with --var."
            )
        left = self._warn_of_unused_forcing(left)
        for each in [each for each in left if each.has_layers and ranks[each]]:
            left.remove(each)
            if (role := next(iter(ranks[each]))) not in (
                *self.roles,
                *FORCING_ROLES,
            ) and not self._only_forcing:
                along = ", ".join(each.spatial_dimensions)
                warn(f"{each} varies along {along}, so it is not used as {role}.")
        used = {field.source.path for field in self._maps if self._is_taken(field)}
        for path in dict.fromkeys(each.path for each in self._sources if each.path not in used):
            own = [each for each in self.unused if each.source.path == path]
            warn(
                f"Nothing is taken from {path}, whose fields are {listing(own, 12)}. Name one "
                "with --var ROLE=NAME."
            )
        flows = [each for each in left if each.looks_like_velocity()]
        if flows and not self._only_forcing:
            shown = ", ".join(map(str, flows[:8])) + ", ..." * (len(flows) > 8)
            warn(
                f"Not used, though like a velocity: {shown}. Name an observed one with "
                "--var vx=NAME --var vy=NAME, or --var speed=NAME."
            )

    def _warn_of_unused_forcing(self, left: list[Candidate]) -> list[Candidate]:
        """Warn of variables that look like a forcing that is missing, and return the others."""
        said: dict[tuple[str, str], Candidate] = {}  # A series has one name in many files.
        kinds = {each: resembled_role(each) for each in left}
        for each, role in kinds.items():
            if role == "smb" and is_anomaly(each):
                role = "smb_anomaly"
            if (
                role is None
                or role in self._chosen
                or (role in self.roles and not is_anomaly(each))
            ):
                continue
            if role == "melt" and is_surface_melt(each):
                why = "it is described as melt at the surface, and the role is basal melt"
            elif role == "smb_anomaly":
                why = "an anomaly is added from the files of --forcing, with --var smb_anomaly=NAME"
            elif is_anomaly(each):
                why = f"it is an anomaly. Add it to its reference, and give the sum as {role}"
            else:
                why = f"if it is one, give --var {role}={each.path_in_file}"
            if said.setdefault((each.key, role), each) is each:
                warn(f"{each} is not used as {role}: {why}. --var {role}=none silences this.")
        return [each for each in left if kinds[each] is None]


def _name_beside(field: Candidate, other: Candidate) -> str:
    """Name a variable, with its file only if that is not the other's."""
    return field.path_in_file if field.source.path == other.source.path else str(field)


def tie_error(role: str, matches: list[Candidate]) -> InputError:
    first = matches[0]
    shared = sum(each.path_in_file == first.path_in_file for each in matches) > 1
    example = f"{first.source.path}:" * shared + first.path_in_file
    return InputError(
        f"{len(matches)} fields could be {role}: {' and '.join(map(str, matches))}. Choose "
        f"one, as in --var {role}={example}."
    )
