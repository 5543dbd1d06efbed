"""A stored inversion: its case, which makes the file enough on its own, its settings and fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import (
    Group,
    Variable,
    counting_axis,
    open_result,
    own_map,
    read_attributes,
)
from hesspetsc._glacier.case import (
    FIELD_UNITS,
    Case,
    field_units,
    new_case,
    series_of,
    subdomain_of,
)
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.inference.sliding_conversion import SlidingConversion
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.cover import SourceCover
from hesspetsc._glacier.reading.parallel import read_in_subdomains
from hesspetsc._glacier.reading.resampling import Axis
from hesspetsc._glacier.results.maps import MAP, axis_variables
from hesspetsc._glacier.results.settings import CALIBRATED, case_settings
from hesspetsc._glacier.subdomain import subdomain_for

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

# The settings that a posterior takes over. The errors that were given say which are floors.
_INHERITED = ("case", "control", "observations", "dhdt", "calibrate", *CALIBRATED)
_GIVEN_ERRORS = ("given_observation_error", "given_dhdt_error")


def case_group(case: Case) -> Group:
    """A case as a group of a result. Collective."""
    # A series is stored as gaps, so that `project` asks for its file and does not run without it.
    maps = case.fields() | dict.fromkeys(series_of(case), np.broadcast_to(np.nan, case.shape))
    fields = {
        name: Variable(MAP, subdomain_of(case).collect(values), field_units(name, case.physics))
        for name, values in maps.items()
    }
    attributes = {"name": case.name, **case_settings(case), "dhdt_area": case.dhdt_area}
    if (cover := case.source_cover) is not None:
        grid = {"grid": np.ravel([(each.first, each.step, each.count) for each in cover.grid])}
        fields["source_cover"] = Variable(("run", "start_and_code"), cover.runs, "1", grid)
        fields |= counting_axis("run", len(cover.runs)) | counting_axis("start_and_code", 2)
    return Group(attributes, {**axis_variables(case), **fields})


def stored_case(path: Path, comm: Any = None) -> Case:
    """The case that the inversion started from. With a `comm`, this rank's subdomain of it."""
    with open_result(path, "invert") as file:
        if (group := file.get("case")) is None:
            raise InputError(f"{path} is a fit of your own model, and holds no glacier.")
        attributes = read_attributes(group)
        subdomain = subdomain_for(group["x"][()], group["y"][()], comm, attributes["periodic_x"])
        arrays = {name: group[name][subdomain.window] for name in FIELD_UNITS if name in group}
        if (runs := group.get("source_cover")) is not None:
            y, x = (Axis(at, step, int(n)) for at, step, n in runs.attrs["grid"].reshape(2, 3))
            arrays["source_cover"] = SourceCover((y, x), runs[()])
        projection = read_attributes(group["crs"]) if "crs" in group else {}

    def known_to(owner: Any) -> dict[str, Any]:
        names = {field.name for field in dataclasses.fields(owner)}
        return {name: value for name, value in attributes.items() if name in names}

    own = known_to(Case)
    own |= {k: bool(own.get(k)) for k in ("periodic_x", "friction_when_afloat", "completed")}
    return new_case(
        subdomain, physics=Physics(**known_to(Physics)), projection=projection, **own, **arrays
    )


def _attributes(path: Path) -> dict[str, Any]:
    with open_result(path, "invert") as file:
        return read_attributes(file)


def stored_inversion(comm: Any, path: Path) -> tuple[Case, dict[str, Any]]:
    """This rank's part of the case that an inversion started from, and its settings. Collective."""
    attributes = on_root(comm, lambda: _attributes(path))
    if "unknowns" in attributes:
        raise InputError(
            f"{path} is a fit of your own model, and a result holds no code. Name it again, "
            "as in --model FILE.py:NAME."
        )
    case = read_in_subdomains(comm, [path], lambda ranks, _: stored_case(path, ranks), str)
    return case, {name: attributes.get(name) for name in _INHERITED + _GIVEN_ERRORS}


def restore_point(problem: IceProblem, path: Path) -> bool:
    """Give a problem a stored control and velocity. Return whether they converged. Collective."""
    for vec, names in (
        (problem.control, [f"log_{name}" for name in problem.control_names]),
        (problem.state, ["vx", "vy"]),
    ):
        maps = [own_map(problem.patch.comm, path, name, problem.subdomain.owned) for name in names]
        vec.array[:] = np.stack(maps, axis=-1).ravel()
    return bool(on_root(problem.patch.comm, lambda: _attributes(path)["converged"]))


def _conversion_applied(case: Case, physics: Physics, path: Path) -> Case:
    """The case under other physics, with its friction converted at the inversion's velocity."""
    if not (conversion := SlidingConversion(case.physics, physics)):
        return dataclasses.replace(case, physics=physics)
    with open_result(path, "invert") as file:
        velocity = np.dstack([file[name][subdomain_of(case).window] for name in ("vx", "vy")])
    total = np.nan_to_num(case.fields().get("log_friction", 0.0)) + conversion.log_factor(velocity)
    return dataclasses.replace(case, physics=physics, log_friction=total)


def with_sliding_law(case: Case, sliding: str, inversion: Path | None) -> Case:
    """The case under another sliding law, converted at equal drag if it is an inversion's."""
    changed = case.with_physics(sliding=sliding)
    return changed if inversion is None else _conversion_applied(case, changed.physics, inversion)


def _fitted_case(path: Path, comm: Any, changes: Mapping[str, Any]) -> Case:
    case = stored_case(path, comm)
    window, fields = subdomain_of(case).window, case.fields()
    with open_result(path, "invert") as file:
        names = [each.field for each in CONTROLS.values() if each.field in file]
        totals = {name: file[name][window] + fields.get(name, 0.0) for name in names}
    case = dataclasses.replace(case, sources=(path.resolve(),), fitted=tuple(totals), **totals)
    return _conversion_applied(case, case.with_physics(**changes).physics, path)


def inverted_case(path: Path, comm: Any, changes: Mapping[str, Any]) -> Case:
    """The inversion's case, with the MAP estimate added to its own `log_` fields.

    Where the `changes` of its physics give another sliding law, the friction is converted to it.
    """
    if not _attributes(path)["converged"]:
        warn(f"{path} has not converged, so it may be no minimum. invert --resume goes on.")
    return _fitted_case(path, comm, changes)


def is_converted(case: Case, path: Path) -> bool:
    """Whether an inversion's case has the friction that goes with its sliding law. Collective."""
    expected = _fitted_case(path, subdomain_of(case).comm, dataclasses.asdict(case.physics))
    found, wanted = (np.nan_to_num(c.fields().get("log_friction", 0.0)) for c in (case, expected))
    return not subdomain_of(case).count(np.broadcast_to(abs(found - wanted) > 1e-9, case.shape))
