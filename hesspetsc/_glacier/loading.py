"""Loading a case from a built-in name, from gridded files, or from an inversion's result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.options import PathName, declared
from hesspetsc._engine.storage.files import kind_of_result
from hesspetsc._glacier import mismip_plus
from hesspetsc._glacier.capacity import require_memory_for_case
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.domains import EXTENTS, built_in_case, domain_shape
from hesspetsc._glacier.reading.case_files import read_case
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.parallel import Report, read_in_subdomains
from hesspetsc._glacier.reading.roles import FileSet
from hesspetsc._glacier.reading.variables import local_paths
from hesspetsc._glacier.results.inversion_files import inverted_case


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
    edge: str | None = None,
    keep_zeros: bool = False,
    ignore_projection: bool = False,
    report: Callable[[str], object] | None = None,
) -> Case:
    """Load a built-in domain, the case in one or more gridded files, or an inversion's result.

    This is not collective. It starts neither MPI nor JAX, except to spin up "mismip-plus" for
    the first time. Questionable input gives an `InputWarning`.

    Args:
        *sources: The name of a built-in domain, the paths of gridded files, or the path of a
            result of `invert`.
        cells: The number of cells along x of a built-in domain.
        physics: Changes to the physical constants, by name, such as `{"glen_exponent": 4}`.
            "mismip-plus" is spun up with them.
        friction: A uniform friction coefficient, in place of any in the files. It is in Pa yr/m
            for linear sliding.
        variables: The variable that plays each role, as `--var` gives it, such as
            `{"bed": "topg"}`. "none" ignores a role.
        units: The units of a role, or of "x" or "y", in place of those in the files.
        bounds: (xmin, xmax, ymin, ymax), in m. Cells whose centres lie within are kept.
        spacing: The side of the square cells to resample to, in m.
        time: The index of the record to read where a field has several; -1 is the last.
        edge: The boundary condition where ice reaches the file's edge: "observed" (the default)
            prescribes the observed velocity, and "wall" is free slip.
        keep_zeros: Take an observed velocity of exactly zero as still ice, and not as a gap.
        ignore_projection: Combine files whose map projections differ.
        report: Called with a line of text for each field that is read, such as `print`.

    Returns:
        The case, in m, yr and Pa.

    Raises:
        InputError: A file is unreadable or ambiguous, the files do not determine the geometry, or
            an option is invalid or does not apply to the source.
    """
    given = locals()
    options = ReadingOptions(**{name: given[name] for name in declared(ReadingOptions)})
    return _load(sources, options, None, report or (lambda _: None))


def load_subdomain(comm: Any, sources: Sequence[str], report: Report, **options: Any) -> Case:
    """Load this rank's subdomain of a case, with the options of `load_case`. Collective."""
    read = partial(_load, sources, ReadingOptions(**options))
    return read_in_subdomains(comm, sources, read, report)


def _load(sources: Sequence[PathName], options: ReadingOptions, comm: Any, report: Report) -> Case:
    """Return the case. With a `comm`, collective: it returns this rank's subdomain."""
    if (case := built_in_or_inverted(sources, options, comm, report)) is not None:
        return case
    with ExitStack() as held:
        return read_case(FileSet(local_paths(sources), options, held), report, comm)


def built_in_or_inverted(
    sources: Sequence[PathName], options: ReadingOptions, comm: Any = None, report: Report = str
) -> Case | None:
    """Return a built-in domain or an inversion's case, or None for gridded files."""
    if not sources:
        raise InputError(f"A case is {', '.join(EXTENTS)}, or one or more files.")
    first, cells, changes = sources[0], options.cells, options.physics or {}
    if names := [source for source in sources if source in EXTENTS]:
        _refuse_file_options(options, f"the built-in {names[0]}", len(sources))
        require_memory_for_case(domain_shape(str(first), cells), comm)
        if first == mismip_plus.NAME:
            return mismip_plus.mismip_plus(cells, changes, report)
        return built_in_case(str(first), cells, comm).with_physics(**changes)
    paths = local_paths(sources)
    if len(sources) == 1 and not Path(first).suffix and not os.path.lexists(first):
        raise InputError(f"{first} is no file, and the built-in cases are {', '.join(EXTENTS)}.")
    if cells is not None:
        raise InputError("--cells is for the built-in domains. Resample a file with --spacing.")
    kinds = [kind_of_result(path) for path in paths]
    if "invert" in kinds:
        _refuse_file_options(options, f"the inversion {paths[kinds.index('invert')]}", len(paths))
        return inverted_case(paths[0], comm, changes)
    if len(paths) == 1 and (kind := kinds[0]):
        raise InputError(f"{first} is a result of `{kind}`, and only that of `invert` is a case.")
    return None


def _refuse_file_options(options: ReadingOptions, what: str, source_count: int) -> None:
    if source_count > 1:
        raise InputError(f"A case is either {what} or a set of files. Give it alone.")
    if flags := options.file_flags():
        raise InputError(f"{flags[0]} is for case files, and does not apply to {what}.")
