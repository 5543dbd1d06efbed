"""Where a command's result goes, what every result records, and when it is saved."""

from __future__ import annotations

import argparse
import itertools
import os
import re
import shlex
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hesspetsc._cli.console import say
from hesspetsc._errors import InputError
from hesspetsc._io.safe_files import BusyError, locked
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI
from hesspetsc._runtime.versions import library_versions


@contextmanager
def claimed_output(
    arguments: argparse.Namespace, inputs: Iterable[str | Path], members: tuple[str, ...] = ()
) -> Iterator[Path]:
    """Collective. The output's path, known to be free and writable, and locked for this job.

    With `members` it is a folder that will hold files of those names. Folders made for a job
    that writes nothing are removed again.
    """
    sources = [Path(source) for source in inputs]
    resume = getattr(arguments, "resume", False)
    if resume and (arguments.overwrite or arguments.output is None):
        raise InputError("--resume needs the --output to continue, and excludes --overwrite.")

    def claim(path: Path, may_exist: bool) -> Path:
        with ExitStack() as attempt:
            files = [path / name for name in members] or [path]
            for folder in reversed(files[0].parents):
                if not os.path.lexists(folder):
                    attempt.callback(_remove_if_empty, folder)
            for file in files:
                attempt.enter_context(locked(file, patience=2.0 * may_exist))
                _require_free(file, sources, may_exist, hasattr(arguments, "resume"))
            held.push(attempt.pop_all())
        return path

    def choose() -> Path:
        if arguments.output is not None:
            return claim(arguments.output, resume or arguments.overwrite)
        stem = re.sub(r"[^\w.-]+", "_", sources[0].resolve().stem)[:60]
        for number in itertools.count(1):
            name = f"{stem}-{arguments.command}" + f"-{number}" * (number > 1)
            path = Path("results", name + ".h5" * (not members))
            if not os.path.lexists(path):
                with suppress(BusyError):
                    return claim(path, False)
        raise AssertionError

    with ExitStack() as held:
        yield on_root(MPI.COMM_WORLD, choose)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _require_free(path: Path, inputs: list[Path], may_exist: bool, resumable: bool) -> None:
    if not path.exists():
        return
    if any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input of this run. Choose another --output.")
    if not may_exist:
        other = ", --resume to continue it" * resumable
        raise InputError(
            f"{path} exists. Give --overwrite to replace it{other}, or another --output."
        )


def provenance(arguments: argparse.Namespace, converged: bool) -> dict[str, Any]:
    return {
        "converged": converged,
        "command": shlex.join(["hesspetsc", *arguments.words]),
        "ranks": MPI.COMM_WORLD.size,
        **{f"{name.lower()}_version": version for name, version in library_versions().items()},
    }


def announce(arguments: argparse.Namespace, *paths: Path) -> None:
    say(
        f"Wrote {', '.join(map(str, paths))} after {time.perf_counter() - arguments.started:.1f} s."
    )


def draw_beside(arguments: argparse.Namespace, path: Path) -> list[Path]:
    """Collective. A result file's figures, next to it."""

    def draw() -> list[Path]:
        from hesspetsc._plots.drawing import figures_of, save_figures

        return save_figures(figures_of(path), path.parent, prefix=f"{path.stem}-")

    return [] if arguments.no_plots else on_root(MPI.COMM_WORLD, draw)


class SaveClock:
    """Says when a save is due: after the user's `interval`, or else after the `least` seconds.

    That default stretches, so that saving takes a twentieth of the time at most.
    """

    def __init__(self, interval: float | None, least: float = 2.0) -> None:
        self._stretch = 20 if interval is None else 0
        self._interval = least if interval is None else interval
        self._due = time.monotonic() + self._interval

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        now = time.monotonic()
        self._due = now + max(self._interval, self._stretch * (now - started))
