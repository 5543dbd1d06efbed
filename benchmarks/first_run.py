"""What a first run, with an empty cache, takes beyond the second, beside the release. Medians.

.venv/bin/python benchmarks/first_run.py
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measuring import SOURCE, header, hesspetsc, measure, row, unpack_release

COMMAND = "compare twisty-stream --modes 8 --solver block"


def first_and_second(ranks: int, source: Path, is_set_up: bool) -> list[float]:
    """Return the seconds of two runs that share a new cache, perhaps as scripts/setup leaves it."""
    with tempfile.TemporaryDirectory() as cache:
        if is_set_up:
            kernels = "hesspetsc._engine.linalg.compiled"
            measure(["env", f"HESSPETSC_CACHE={cache}", sys.executable, "-m", kernels])
        words = [*COMMAND.split(), "--output", "compared"]
        run = partial(hesspetsc, ranks, *words, HESSPETSC_CACHE=cache, PYTHONPATH=str(source))
        return [run().seconds for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--ranks", type=int, default=2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sources = {
            "release": (unpack_release(Path(folder, "release")), False),
            "now": (SOURCE, False),
            "now, after the set-up": (SOURCE, True),
        }
        times = [
            [first_and_second(given.ranks, *source) for source in sources.values()]
            for _ in range(given.rounds)
        ]
    header(f"`{COMMAND}`", "first run, s", "second run, s", "difference, s")
    for version, (first, second) in zip(sources, np.median(times, axis=0), strict=True):
        row(version, f"{first:.1f}", f"{second:.1f}", f"{first - second:.1f}")


if __name__ == "__main__":
    main()
