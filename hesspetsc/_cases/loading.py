"""A case from a built-in name, from files, or from an inversion's result."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hesspetsc._cases.case_files import Choices, read_case
from hesspetsc._cases.roles import IGNORED
from hesspetsc._errors import InputError
from hesspetsc._ice.case import Case
from hesspetsc._ice.domains import EXTENTS, built_in_case, domain_shape
from hesspetsc._ice.physics import Physics
from hesspetsc._options import check_options
from hesspetsc._results.files import kind_of_result
from hesspetsc._results.inversion_files import inverted_case
from hesspetsc._runtime.capacity import require_room_for_case


def load_case(
    *sources: str | os.PathLike[str],
    cells: int | None = None,
    physics: Mapping[str, Any] | None = None,
    friction: float | None = None,
    variables: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    bounds: Sequence[float] | None = None,
    spacing: float | None = None,
    time: int | None = None,
    keep_zeros: bool = False,
    ignore_projection: bool = False,
    report: Callable[[str], object] | None = None,
) -> Case:
    """A built-in domain by its name, the case in one or more files, or an inversion's result.

    The arguments are the command line's options of the same names; `variables` is `--var`, and
    `physics` holds changes to the constants. `report` gets a line for each field that is read.
    This is not collective, and starts neither MPI nor JAX.
    """
    if not sources:
        raise InputError(f"A case is {' or '.join(EXTENTS)}, or one or more files.")
    check_options({"spacing": spacing, "friction": friction})
    for_files = {
        "--var": variables or None,
        "--units": units or None,
        "--bounds": bounds,
        "--spacing": spacing,
        "--time": time,
        "--friction": friction,
    }
    changes, first = dict(physics or {}), sources[0]
    if names := [source for source in sources if source in EXTENTS]:
        _refuse(for_files, f"the built-in {names[0]}", len(sources))
        require_room_for_case(domain_shape(str(first), cells))
        return built_in_case(str(first), cells).with_physics(**changes)
    if len(sources) == 1 and not Path(first).suffix and not os.path.lexists(first):
        raise InputError(f"{first} is no file, and the built-in cases are {' and '.join(EXTENTS)}.")
    if cells is not None:
        raise InputError("--cells is for the built-in domains. Resample a file with --spacing.")
    paths = list({Path(source).resolve(): Path(source) for source in sources}.values())
    kinds = {path: kind_of_result(path) for path in paths}
    if len(paths) == 1 and kinds[paths[0]] not in (None, "invert"):
        raise InputError(
            f"{first} is a result of `{kinds[paths[0]]}`, and only that of `invert` is a case."
        )
    if inversions := [path for path in paths if kinds[path] == "invert"]:
        _refuse(for_files, f"the inversion {inversions[0]}", len(paths))
        return inverted_case(paths[0]).with_physics(**changes)
    say = report or (lambda _: None)
    choices = Choices(
        variables={**(variables or {}), **({} if friction is None else {"friction": IGNORED})},
        units=units or {},
        bounds=bounds,
        spacing=spacing,
        time=time,
        keep_zeros=keep_zeros,
        ignore_projection=ignore_projection,
    )
    case = read_case(paths, choices, Physics(**changes), say)
    if friction is None:
        return case
    say(f"  {'friction':<11} {friction:g} under all grounded ice (--friction), not from a file")
    return dataclasses.replace(case, friction=friction)  # type: ignore[arg-type]


def _refuse(options: Mapping[str, object], what: str, source_count: int) -> None:
    if source_count > 1:
        raise InputError(f"A case is either {what} or a set of files. Give it alone.")
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is for case files, and does not apply to {what}.")
