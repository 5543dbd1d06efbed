"""The program's entry: start the libraries, run a command, and turn errors into exit codes."""

from __future__ import annotations

import gc
import inspect
import os
import shlex
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import closing
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from hesspetsc._cli import launcher
from hesspetsc._engine.errors import (
    InputError,
    InstallationError,
    NotConverged,
    VerificationFailed,
    WriteError,
)

# PETSc's codes for a value out of range, a wrong argument, an unknown type, a missing solver,
# and a file that cannot be opened: from the command line, these come from a bad option.
_PETSC_BAD_OPTION = (56, 62, 63, 65, 75, 86, 92)
_PETSC_OUT_OF_MEMORY = 55
# A wrapper such as `timeout` can deliver one Ctrl-C twice.
_ECHO_SECONDS = 0.5
# Ctrl-C, and what a scheduler sends.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def main() -> NoReturn:
    """Run the process's command line, and exit with its code."""
    # A rank that died before MPI had started could not end the others, so signals wait until then.
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    launcher.use_one_thread()
    launcher.reuse_freed_memory()
    gc.set_threshold(200_000)  # Imports and JAX's tracing make many objects, and little garbage.
    code = execute(sys.argv[1:])
    _handle_signals(signal.SIG_IGN)  # A late signal must not replace the exit code.
    if code == 0:  # An error's traceback may hold objects of C libraries, which must be freed.
        gc.freeze()  # Python would look through them all again, several times, as it ends.
    sys.exit(code)


def execute(words: list[str]) -> int:
    """Collective. Run a command line, and return its exit code."""
    # Only now, since NumPy reads the number of threads as it loads.
    from hesspetsc._cli.parser import parse

    try:
        options, petsc_words = parse(words)
        _start_petsc(petsc_words)
    except SystemExit:  # After --help.
        return 0
    except (InputError, InstallationError) as error:
        message, code = _explain(error)
        if launcher.launched_rank() == 0:
            print(message, file=sys.stderr, flush=True)
        else:  # There is no MPI to agree through, and the first rank to fail ends the others.
            time.sleep(3)
        return code
    return _run(options, words, petsc_words)


def _start_petsc(petsc_words: list[str]) -> None:
    """Initialise MPI, PETSc and SLEPc with these options, and check the launcher."""
    from hesspetsc._engine.runtime.libraries import MPI, PETSc, initialise
    from hesspetsc._engine.runtime.versions import mpi_version

    try:
        initialise(["hesspetsc", *petsc_words])
    except InstallationError:
        raise
    except (RuntimeError, SystemError):  # PETSc.Error, or slepc4py's wrapping of one.
        raise InputError(f"PETSc could not start with {' '.join(petsc_words)}.") from None
    launcher.require_matching_launcher(MPI.COMM_WORLD.size, mpi_version())
    PETSc.Sys.pushErrorHandler("python")


def _call_job(options: dict[str, Any], words: list[str]) -> None:
    """Load the command's case or name its files, and call its function in `jobs`."""
    from hesspetsc import jobs
    from hesspetsc._cli import console
    from hesspetsc._cli.parser import COMMANDS, is_own_model
    from hesspetsc._engine.options import ModelOptions, declared
    from hesspetsc._engine.runtime.collective import on_root
    from hesspetsc._engine.runtime.libraries import MPI
    from hesspetsc._engine.storage.saving import ORIGIN
    from hesspetsc._glacier.loading import load_subdomain
    from hesspetsc._glacier.physics.constants import Physics
    from hesspetsc._glacier.reading.forcing import forcing_paths, split_reading
    from hesspetsc._glacier.reading.options import ReadingOptions
    from hesspetsc._glacier.results.settings import stored_settings

    def taken(owner: type) -> dict[str, Any]:
        return {name: options.pop(name) for name in declared(owner) if name in options}

    command, sources = options.pop("command"), options.get("case")
    job, world = getattr(jobs, command), MPI.COMM_WORLD
    if sources and ("mass" in options or on_root(world, lambda: any(map(is_own_model, sources)))):
        if not issubclass(COMMANDS[command][0], ModelOptions):
            raise InputError(f"`{command}` is for a glacier, and not for your own model.")
        if unused := [*taken(ReadingOptions), *taken(Physics)]:
            raise InputError(f"`{unused[0]}` is for a glacier, and not for your own model.")
    elif sources:
        reading = taken(ReadingOptions)
        reading |= {name: dict(reading.get(name, ())) for name in ("variables", "units")}
        reading["physics"] = taken(Physics)
        if job is jobs.inspect:  # It reads the files itself, since they may make no case.
            options["reading"] = reading
        else:
            if paths := forcing_paths(options.get("forcing")):
                split = partial(split_reading, sources, paths, reading)
                reading, for_forcing = on_root(world, split)
                options |= for_forcing
            if sources == ["mismip-plus"] and options.get("resume") and options.get("output"):
                stored = on_root(world, lambda: stored_settings(Path(options["output"])))
                if stored.get("cells_x") == 160:  # The default grid of version 1.0.
                    reading["cells"] = reading.get("cells") or 160
            report = (lambda _: None) if options.get("quiet") else console.say
            options["case"] = load_subdomain(world, sources, report, **reading)
    if "resume" in inspect.signature(job).parameters:
        options["stop"] = _stop_on_signals()
    ORIGIN.set(shlex.join(["hesspetsc", *words]))
    with closing(console.ProgressBar()) as progress:
        job(**options, progress=progress, report=progress.say)


def _run(options: dict[str, Any], words: list[str], petsc_words: list[str]) -> int:
    """Run a parsed command and return its exit code. Abort MPI if only some ranks fail."""
    from hesspetsc._cli import console
    from hesspetsc._engine.runtime.collective import abort, all_ranks_failed
    from hesspetsc._engine.runtime.libraries import MPI, python_errors
    from hesspetsc._engine.runtime.versions import direct_solvers, library_versions

    world = MPI.COMM_WORLD
    if "version" in options:
        for name, version in library_versions().items():
            console.say(f"{name} {version}")
        console.say(f"Direct solvers: {', '.join(direct_solvers())}")
        return 0
    console.show_warnings_once()
    _handle_signals(_exit)  # In place of PETSc's handler, which reports a crash.
    try:
        with python_errors():
            copy_context().run(_call_job, options, words)
        return 0
    except Exception as error:
        message, code = _explain(error, petsc_words)
        together = world.size == 1 or all_ranks_failed(world)
        if world.rank == 0 or not together:
            print(message, file=sys.stderr, flush=True)
        if not together:
            abort(code)
        return code


def _handle_signals(handler: Callable[[int, object], None] | signal.Handlers) -> None:
    """Set the signals' handler, and let in any signal that is waiting."""
    for number in _SIGNALS:
        signal.signal(number, handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)


def _exit(number: int, _frame: object) -> None:
    """End every rank at once, with the shell's exit code for this signal.

    The others may have had no signal, or be waiting inside MPI, where Python cannot handle one.
    """
    from hesspetsc._engine.runtime.collective import abort

    if launcher.launched_rank() == 0:
        os.write(2, b"hesspetsc: interrupted.\n")
    abort(128 + number)


def _stop_on_signals() -> Callable[[], bool]:
    """Return a job's `stop` callback, which is true once a signal has come.

    From here on a signal does not end the process, so the job can save. A second Ctrl-C does.
    """
    received_at: dict[int, float] = {}

    def note(number: int, frame: object) -> None:
        first = received_at.setdefault(number, time.monotonic())
        if number == signal.SIGINT and time.monotonic() - first > _ECHO_SECONDS:
            _exit(number, frame)

    _handle_signals(note)
    return lambda: bool(received_at)


def _explain(error: Exception, petsc_words: list[str] | None = None) -> tuple[str, int]:
    """Return an error's message for standard error, and its exit code."""
    from hesspetsc._cli.parser import with_flags
    from hesspetsc._engine.runtime.libraries import petsc_message

    if isinstance(error, NotConverged):
        return f"hesspetsc: not converged: {with_flags(str(error))}", 3
    if isinstance(error, InputError | InstallationError | WriteError):
        code = 2 if isinstance(error, InputError) else 1
        return f"hesspetsc: error: {with_flags(str(error))}", code
    if isinstance(error, VerificationFailed):
        return f"hesspetsc: verify failed: {error}", 1
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_OUT_OF_MEMORY:
        cause = str(error).rpartition("\n")[2]
        return f"hesspetsc: error: out of memory ({cause}). Use fewer cells or modes.", 1
    if petsc_words and getattr(error, "ierr", None) in _PETSC_BAD_OPTION:
        cause = petsc_message(error) + "."
        return f"hesspetsc: error: PETSc refused one of `{' '.join(petsc_words)}`: {cause}", 2
    return "".join(traceback.format_exception(error)).rstrip(), 1
