"""Where a job's result and its figures go."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.plots import Figures, OwnFigures, figures_of, save_figures
from hesspetsc._engine.storage.safe_files import BusyError, locked
from hesspetsc.jobs._run import Run


class Named(Protocol):
    """A model or a case, with the files that it came from."""

    @property
    def name(self) -> str: ...

    @property
    def sources(self) -> Sequence[Path]: ...


@contextmanager
def claimed_output(
    run: Run,
    given: Named | list[Path],
    resume: bool | None = None,
    members: tuple[str, ...] = (),
    inputs: Sequence[Path] = (),
) -> Iterator[Path]:
    """Collective. The output's path, known to be free and writable, and locked for this job.

    `resume` is None for a job that cannot. With `members` the output is a folder that will hold
    files of those names. Folders made for a job that writes nothing are removed again.
    `inputs` are further files that must not be replaced.
    """
    sources, name = (given, "") if isinstance(given, list) else (given.sources, given.name)

    def claim(path: Path, may_exist: bool) -> Path:
        with ExitStack() as attempt:
            files = [path / name for name in members] or [path]
            for folder in reversed(files[0].parents):
                if not os.path.lexists(folder):
                    attempt.callback(_remove_if_empty, folder)
            for file in files:
                attempt.enter_context(locked(file, patience=2.0 * may_exist))
                _require_free(file, [*sources, *inputs], may_exist, resume is not None)
            held.push(attempt.pop_all())
        return path

    def choose() -> Path:
        if run.output is not None:
            return claim(Path(run.output), resume or run.overwrite)
        stem = re.sub(r"[^\w.-]+", "_", sources[0].resolve().stem if sources else name)[:60]
        for number in itertools.count(1):
            numbered = f"{stem}-{run.name}" + f"-{number}" * (number > 1)
            path = Path("results", numbered + ".h5" * (not members))
            if not os.path.lexists(path):
                with suppress(BusyError):
                    return claim(path, False)
        raise AssertionError

    with ExitStack() as held:
        yield on_root(run.comm, choose)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _require_free(path: Path, inputs: Sequence[Path], may_exist: bool, resumable: bool) -> None:
    """Refuse an output that is an input, or that exists and may not be replaced."""
    if not path.exists():
        return
    if any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input of this run. Choose another --output.")
    if not may_exist:
        other = ", --resume to continue it" * resumable
        raise InputError(
            f"{path} exists. Give --overwrite to replace it{other}, or another --output."
        )


def plot(run: Run, path: Path, own: OwnFigures) -> Path:
    """Draw a result's figures into a folder, and return that. Collective."""
    figures: Figures = {}

    def prepare() -> tuple[str, ...]:
        figures.update(figures_of(path, own))
        return tuple(f"{name}.png" for name in figures)

    with claimed_output(run, [path], members=on_root(run.comm, prepare)) as folder:
        run.announce(*on_root(run.comm, lambda: save_figures(figures, folder)))
    return folder


def draw_beside(run: Run, path: Path, own: OwnFigures) -> list[Path]:
    """Draw a result file's figures next to it, unless `plots` is off. Collective."""
    if not run.plots:
        return []
    prefix = f"{path.stem}-"
    return on_root(run.comm, lambda: save_figures(figures_of(path, own), path.parent, prefix))
