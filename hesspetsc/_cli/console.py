"""What the program prints: each line once, a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import os
import sys
import time
import warnings
from typing import Any

from tqdm import tqdm

from hesspetsc._cli.parser import with_flags
from hesspetsc._engine.errors import InputWarning, counted
from hesspetsc._engine.runtime.libraries import MPI

_SECONDS_BETWEEN_LINES = 10.0


def show_warnings_once() -> None:
    """Print each distinct `InputWarning` once, on the first rank, with no source line."""
    shown: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *rest, **named)
        elif MPI.COMM_WORLD.rank == 0 and str(message) not in shown:
            shown.add(str(message))
            _write(f"hesspetsc: warning: {with_flags(str(message))}", sys.stderr)

    warnings.simplefilter("always", InputWarning)
    warnings.showwarning = show


def _write(text: str, stream: Any) -> None:
    """Write a line above any progress bar, escaping what the stream cannot encode."""
    encoding = stream.encoding or "ascii"
    # One write for the whole line, since the launcher interleaves the ranks' output.
    line = text.encode(encoding, "backslashreplace").decode(encoding) + "\n"
    tqdm.write(line, stream, end="", nolock=True)
    stream.flush()


def say(text: str) -> None:
    """Print a line on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        _write(text, sys.stdout)


class ProgressBar:
    """A job's `progress` callback: a bar on a terminal, or else a line every few seconds.

    Only the first rank draws the bar, which the job's next line replaces.
    """

    def __init__(self) -> None:
        # ./run says so if the launcher's standard error leads to a terminal.
        self._on_terminal = sys.stderr.isatty() or os.environ.get("HESSPETSC_TERMINAL") == "1"
        self._hessian, self._last = "", 0.0
        self._bar: Any = None

    def __call__(self, hessian: str, converged: int, wanted: int, products: int) -> None:
        if hessian != self._hessian:
            self.close()
            self._hessian, self._last = hessian, time.monotonic()
            if self._on_terminal and MPI.COMM_WORLD.rank == 0:
                layout = hessian.upper() + ": {bar} {n_fmt}/{total_fmt} pairs{postfix} [{elapsed}]"
                self._bar = tqdm(total=wanted, bar_format=layout, ncols=79, leave=False)
        if time.monotonic() > self._last + (0.2 if self._on_terminal else _SECONDS_BETWEEN_LINES):
            self._last, work = time.monotonic(), counted(products, "product")
            if not self._on_terminal:
                _write(f"{hessian.upper()}: {converged}/{wanted} pairs, {work}", sys.stdout)
            elif self._bar is not None:
                self._bar.n = converged
                self._bar.set_postfix_str(work)

    def say(self, text: str) -> None:
        self.close()
        say(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
