"""The `inspect` command: what is read from a case's files, and every warning about it."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hesspetsc._engine.errors import InputError, InputWarning, counted, warn
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.plots import save_figures
from hesspetsc._engine.storage.safe_files import replacing
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.options import InspectOptions
from hesspetsc._glacier.reading.forcing import forcing_paths
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job

if TYPE_CHECKING:
    from hesspetsc._glacier.loading import CaseRequest
    from hesspetsc._glacier.reading.survey import Survey

_TEXT, _FIGURE = "inspection.txt", "case"


@job(InspectOptions)
def inspect(run: Run, options: InspectOptions) -> Path:
    """Write a report and a figure of a case, without solving anything. Collective.

    Whatever another command would refuse is an `InputWarning` here, so this also takes the paths
    of files from which `load_case` can make no case.

    Returns:
        The folder that holds `inspection.txt` and the figure.

    Raises:
        InputError: An option is invalid, or a file cannot be opened.
    """
    given, paths = (
        _case_or_request(options.case, options.reading or {}),
        forcing_paths(options.forcing),
    )
    owner = given if isinstance(given, Case) else [Path(each) for each in given.sources]
    members = (_TEXT, *[f"{_FIGURE}.png"] * bool(run.plots))
    with claimed_output(run, owner, members=members, inputs=paths) as folder:
        run.announce(*on_root(run.comm, lambda: _write_report(run, given, paths, folder)))
    return folder


def _case_or_request(case: object, reading: Mapping[str, Any]) -> Case | CaseRequest:
    from hesspetsc._glacier.loading import CaseRequest

    if isinstance(case, Case):
        if reading:
            raise InputError("reading is for files, and a Case has been read already.")
        return case
    sources = [case] if isinstance(case, str | os.PathLike) else case
    if not isinstance(sources, Sequence) or not all(
        isinstance(s, str | os.PathLike) for s in sources
    ):
        raise InputError("case must be a Case, a path, or a list of paths.")
    known = [field.name for field in dataclasses.fields(ReadingOptions)]
    if unknown := set(reading) - set(known):
        raise InputError(f"reading has no {unknown.pop()!r}. It takes {', '.join(known)}.")
    return CaseRequest(sources, ReadingOptions(**reading))


def _write_report(
    run: Run, given: Case | CaseRequest, forcing: list[Path], folder: Path
) -> list[Path]:
    """Print and save the report, draw the figure, and return the files written."""
    from hesspetsc._glacier.reading.survey import survey

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        found = survey(given, forcing)
    doubts = list(dict.fromkeys(str(w.message) for w in caught if w.category is InputWarning))
    reasons = counted(len(found.refusals), "reason")
    verdict = f"{counted(len(doubts), 'doubt')}, and {reasons} to refuse it."
    doubts += [f"This would be refused: {refusal}" for refusal in found.refusals]
    for line in found.lines:
        run.say(line)
    for doubt in doubts:
        warn(doubt)
    run.say(verdict)
    with replacing(folder / _TEXT) as stream:
        stream.write(
            "\n".join([*found.lines, *doubts, verdict, ""]).encode(errors="backslashreplace")
        )
    return [folder / _TEXT, *(_draw(found, folder) if run.plots else [])]


def _draw(found: Survey, folder: Path) -> list[Path]:
    from hesspetsc._glacier.plots.inspection import case_figure, fields_figure  # Slow to load.

    if found.case is not None:
        draw = partial(case_figure, found.case, found.geometry, found.case.name, found.forcing)
    elif found.previews:
        draw = partial(fields_figure, found.previews, "The fields that could be read")
    else:
        (folder / f"{_FIGURE}.png").unlink(missing_ok=True)  # An earlier run's would mislead.
        return []
    return save_figures({_FIGURE: draw}, folder)
