"""The provenance that every result records, and the timing of checkpoints."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from hesspetsc._engine.options import Default
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.versions import library_versions

# The command or the call that results record. Each job sets it in a context of its own.
ORIGIN: ContextVar[str] = ContextVar("origin")


def provenance(comm: MPI.Comm, converged: bool) -> dict[str, Any]:
    """Return the attributes of every result: convergence, command, ranks and library versions."""
    return {
        "converged": converged,
        "command": ORIGIN.get("hesspetsc.eigenpairs"),
        "ranks": comm.size,
        **{f"{name.lower()}_version": version for name, version in library_versions().items()},
    }


class SaveClock:
    """Says when a checkpoint is due: every `interval` seconds, if the user gave one.

    The default is `least` seconds, lengthened so that saving takes at most a twentieth of the time.
    """

    def __init__(self, interval: float | None, least: float = Default.SAVE_EVERY) -> None:
        self._stretch = 20 if interval is None else 0
        self._interval = least if interval is None else interval
        self._due = time.monotonic() + self._interval

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Time a save, and schedule the next."""
        started = time.monotonic()
        yield
        now = time.monotonic()
        self._due = now + max(self._interval, self._stretch * (now - started))
