"""Running a command for its time and memory, and reading the program's own account of it."""

from __future__ import annotations

import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
import psutil

_LIMIT_SECONDS = 3600
RELEASE = "b2a544c"
SOURCE = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Run:
    """`gigabytes` has each Python process's peak, and `phases` the seconds of -log_view."""

    seconds: float
    gigabytes: list[float]
    output: str
    phases: dict[str, float] = field(default_factory=dict)


def measure(command: list[object]) -> Run:
    """Run a command, and return its time, peak memory and PETSc log."""
    peaks: dict[int, float] = {}
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        words = ["timeout", str(_LIMIT_SECONDS), *map(str, command)]
        process = psutil.Popen(words, stdout=log, stderr=subprocess.STDOUT, env=dict(os.environ))
        while True:
            try:
                code = process.wait(0.1)
                break
            except psutil.TimeoutExpired:
                peaks |= _peaks(process)
        seconds = time.perf_counter() - started
        log.seek(0)
        output = log.read()
    if code:
        sys.exit(f"{' '.join(words)} failed:\n{output}")
    return Run(seconds, list(peaks.values()), output, _phases(output))


def _peaks(parent: psutil.Process) -> dict[int, float]:
    """Return the peak memory in GB of each Python descendant, by process id."""
    peaks = {}
    for child in parent.children(recursive=True):
        try:
            status = Path(f"/proc/{child.pid}/status").read_text()
        except OSError:  # The process has just ended.
            continue
        if match := re.search(r"Name:\s+python.*VmHWM:\s+(\d+)", status, re.DOTALL):
            peaks[child.pid] = int(match[1]) * 1024 / 1e9
    return peaks


def _phases(log: str) -> dict[str, float]:
    """Each stage's mean time, and the longest time of each event as Stage/Event."""
    phases: dict[str, float] = defaultdict(float)
    stage = ""
    for line in log.splitlines():
        if match := re.match(r" *\d+: +([\w ]+): (\S+e[-+]\d+)", line):
            phases[match[1]] = float(match[2])
        elif match := re.match(r"--- Event Stage \d+: (.*)", line):
            stage = match[1]
        elif match := re.match(r"(Hess\w+|BVOrthogonalizeV) +\d+ +\S+ (\S+e[-+]\d+)", line):
            phases[f"{stage}/{match[1]}"] += float(match[2])
    return phases


def hesspetsc(
    ranks: int, *words: object, python: str = sys.executable, plots: bool = False, **variables: str
) -> Run:
    """Run and measure the program. `variables` are added to its environment."""
    launcher = Path(python).with_name("mpiexec")
    settings = ["env", *(f"{name}={value}" for name, value in variables.items())]
    start = [*settings, launcher if launcher.exists() else "mpiexec", "-n", ranks, python]
    ending = ["--no-plots"] * (not plots) + ["--overwrite", "-log_view"]
    return measure([*start, "-m", "hesspetsc", *words, *ending])


def unpack_release(folder: Path) -> Path:
    """The release's source, to go on PYTHONPATH. Run it from outside this clone."""
    archive = ["git", "-C", str(SOURCE), "archive", RELEASE]
    folder.mkdir()
    subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
    for source in (folder, SOURCE):  # As an installation does, even where Python may not.
        compileall.compile_dir(source / "hesspetsc", quiet=1)
    return folder


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names: str) -> None:
    """Print the header of a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


@dataclass(frozen=True, eq=False)
class Pairs:
    eigenvalues: np.ndarray
    products: int
    residual: float


def read_pairs(path: Path) -> Pairs:
    """Read a spectrum's eigenvalues, number of products and largest residual."""
    with h5py.File(path) as file:
        return Pairs(file["eigenvalues"][()], file.attrs["hvp_count"], max(file["eigen_residual"]))


def difference(values: np.ndarray, others: np.ndarray) -> float:
    """Return the largest relative difference."""
    return float(np.abs(values / others - 1).max())
