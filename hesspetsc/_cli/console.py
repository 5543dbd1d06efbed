"""What the program prints: each line once, a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import os
import sys
import time
import warnings
from typing import Any

from tqdm import tqdm

from hesspetsc._errors import InputWarning, counted
from hesspetsc._runtime.libraries import MPI

_SECONDS_BETWEEN_LINES = 10.0
_quiet = False


def configure(quiet: bool) -> None:
    global _quiet
    _quiet = quiet
    shown: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *rest, **named)
        elif MPI.COMM_WORLD.rank == 0 and str(message) not in shown:
            shown.add(str(message))
            _write(f"hesspetsc: warning: {message}", sys.stderr)

    warnings.simplefilter("always", InputWarning)
    warnings.showwarning = show


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "ascii"
    # In one piece, since the launcher interleaves the ranks' output.
    line = text.encode(encoding, "backslashreplace").decode(encoding) + "\n"
    tqdm.write(line, stream, end="", nolock=True)
    stream.flush()


def say(text: str, comm: MPI.Comm | None = None) -> None:
    """Print on the first rank of `comm`, by default of the whole job."""
    if not _quiet and (MPI.COMM_WORLD if comm is None else comm).rank == 0:
        _write(text, sys.stdout)


def on_terminal() -> bool:
    return sys.stderr.isatty() or os.environ.get("HESSPETSC_TERMINAL") == "1"


class Progress:
    """An eigensolve's pairs and products. Only the job's first rank draws a bar."""

    def __init__(self, label: str, total: int, comm: MPI.Comm) -> None:
        self._label, self._total, self._comm = label, total, comm
        self._last = time.monotonic()
        self._bar = None
        if on_terminal() and not _quiet and MPI.COMM_WORLD.rank == 0:
            layout = "{desc}: {bar} {n_fmt}/{total_fmt} pairs{postfix} [{elapsed}]"
            self._bar = tqdm(desc=label, total=total, bar_format=layout, ncols=79, leave=False)

    def update(self, products: int, converged: int) -> None:
        waited = time.monotonic() - self._last
        if self._bar is not None and waited > 0.2:
            self._bar.n = converged
            self._bar.set_postfix_str(f"{counted(products, 'product')}")
        elif not on_terminal() and waited > _SECONDS_BETWEEN_LINES:
            say(
                f"{self._label}: {converged}/{self._total} pairs, {counted(products, 'product')}",
                self._comm,
            )
        else:
            return
        self._last = time.monotonic()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
