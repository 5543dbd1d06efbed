"""What all jobs share: the checks on entry, their ranks, and their caller's callbacks."""

from __future__ import annotations

import functools
import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, get_type_hints

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.options import JobOptions, declared, with_arguments
from hesspetsc._engine.runtime.collective import fail_together, on_every_rank
from hesspetsc._engine.runtime.libraries import MPI, PETSc, checked_comm
from hesspetsc._engine.spectra.search import Watcher
from hesspetsc._engine.storage.saving import ORIGIN

Arguments = ParamSpec("Arguments")
Given = TypeVar("Given", bound=JobOptions)
Value = TypeVar("Value")


def _comm_of(given: dict[str, Any]) -> PETSc.Comm | None:
    """Return the communicator of the matrix or problem that a job is given, if it is given one."""
    model = given.get("case", given.get("model"))
    model = model[0] if isinstance(model, tuple | list) and model else model
    owner = getattr(model, "control", model)
    return owner.getComm() if isinstance(owner, PETSc.Object) and owner else None


class Run:
    """One call of a job: its name, its ranks, its output and its caller's callbacks.

    `given` has the options that the caller gave.
    """

    def __init__(self, name: str, options: JobOptions, given: dict[str, Any]) -> None:
        self.comm: Any = checked_comm(given.get("comm", _comm_of(given)))
        self.given = given
        self.name, self.started, self._options = name, time.perf_counter(), options
        self.output, self.overwrite, self.plots = options.output, options.overwrite, options.plots
        self._stopping = False
        self._error: Exception | None = None

    def _call(self, callback: Callable[..., object] | None, *arguments: object) -> object:
        """Call back, unless a callback has failed. Its error is kept, and stops the job."""
        try:
            return callback(*arguments) if callback is not None and self._error is None else None
        except Exception as error:
            self._error, self._stopping = error, True
            return True

    @contextmanager
    def sharing_callback_errors(self) -> Iterator[None]:
        """Once the job has ended, or has saved and stopped, raise such an error on every rank."""

        def raise_own() -> None:
            if self._error is not None:
                raise self._error

        try:
            yield
        except NotConverged:
            on_every_rank(self.comm, raise_own)
            raise
        on_every_rank(self.comm, raise_own)

    def say(self, line: str) -> None:
        """Report a line from the first rank, unless the job is quiet."""
        if not self._options.quiet and self.comm.rank == 0:
            self._call(self._options.report, line)

    def wants_stop(self) -> bool:
        """Whether this rank has been told to stop. Others may not have been yet."""
        self._stopping = self._stopping or bool(self._call(self._options.stop))
        return self._stopping

    def was_stopped(self) -> bool:
        """Whether any rank has been told to stop. Collective."""
        return bool(self.comm.allreduce(int(self.wants_stop())))

    def require_no_stop(self) -> None:
        """Raise NotConverged on every rank if any has been told to stop. Collective."""
        if self.was_stopped():
            raise NotConverged("the run was told to stop")

    def watcher(self, hessian: str, wanted: int, comm: MPI.Comm) -> Watcher:
        """The progress and stop callbacks of an eigensolve on `comm`, some of the job's ranks."""

        def show(converged: int, products: int) -> None:
            if not self._options.quiet and comm.rank == 0:
                self._call(self._options.progress, hessian, converged, wanted, products)

        return Watcher(show, self.wants_stop)

    def announce(self, path: Path, *others: Path) -> Path:
        """Report the files that were written, and return the first."""
        names = ", ".join(map(str, (path, *others)))
        self.say(f"Wrote {names} after {time.perf_counter() - self.started:.1f} s.")
        return path


def job(
    options: Callable[Arguments, Given],
) -> Callable[[Callable[[Run, Given], Value]], Callable[Arguments, Value]]:
    """Make `work(run, options)` a job, whose arguments are the fields of the class `options`.

    No rank is left waiting on another's error. None stands for an option's default.
    """
    assert isinstance(options, type)
    signature = inspect.signature(options)
    parameters = [signature.parameters[name] for name in declared(options)]
    required = {each.name for each in parameters if each.default is each.empty}
    unrecorded = {"case", "model", "prior", *declared(JobOptions)}

    def decorate(work: Callable[[Run, Given], Value]) -> Callable[Arguments, Value]:
        @functools.wraps(work, assigned=("__module__", "__name__", "__qualname__"))
        def checked(*inputs: Arguments.args, **keywords: Arguments.kwargs) -> Value:
            given = signature.bind(*inputs, **keywords).arguments
            given = {name: value for name, value in given.items() if value is not None}
            if missing := required - set(given):
                raise InputError(f"{work.__name__} needs its {min(missing)}, which is None.")
            chosen = options(**given)
            run = Run(work.__name__, chosen, given)
            own = ", ".join(f"{k}={v!r}" for k, v in given.items() if k not in unrecorded)
            context = copy_context()  # What a job chooses for its own solvers ends with it.
            context.run(ORIGIN.set, ORIGIN.get(f"hesspetsc.jobs.{run.name}({own})"))
            with run.sharing_callback_errors(), fail_together(run.comm):
                return context.run(work, run, chosen)

        returns = get_type_hints(work)["return"]
        checked.__signature__ = inspect.Signature(parameters, return_annotation=returns)  # type: ignore[attr-defined]
        checked.__doc__ = with_arguments(inspect.getdoc(work) or "", options)
        return checked

    return decorate
