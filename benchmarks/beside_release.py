"""Whole commands on 2 ranks, beside the last release. The runs take turns.

.venv/bin/python benchmarks/beside_release.py $HESSPETSC_TEST_DATA [block] [project] [invert] ...

The first round also fills each version's cache, and the median leaves that slow run out.
"""

import argparse
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
import xarray
from measuring import SOURCE, Run, difference, header, hesspetsc, row, unpack_release

# Each command, and the datasets that hold its answer.
WORKS = {
    "krylov-schur": ("compare twisty-stream --modes 500", "eigenvalues"),
    "block": ("compare twisty-stream --modes 500 --solver block", "eigenvalues"),
    "thousands": ("compare twisty-stream --modes 2000 --solver block", "eigenvalues"),
    "million": ("spectrum twisty-stream --cells 1024 --modes 50 --solver block", "eigenvalues"),
    "spectrum": ("spectrum amundsen_4km.nc --modes 200 --solver block", "eigenvalues"),
    "project": (
        "project amundsen_inversion.h5 --years 50 --melt depth --smb 0 --smb-std 0 --melt-std 0",
        "sea_level sea_level_std",
    ),
    "invert": ("invert amundsen_4km.nc --control both", "cost"),
    "ross": ("invert ross.nc --rate-factor 4.6e-18 --ice-density 910", "cost"),
}
# The release's defaults, which this version needs as flags.
OLD_DEFAULTS = {"invert": "--calibrate none", "project": "--smb 0 --smb-std 0 --melt-std 0"}


def without_rock(path: Path) -> Path:
    """Copy the Amundsen Sea with its bare rock at sea level: the release has no rock walls."""
    data = xarray.load_dataset(path)
    data["topg"] = data.topg.where((data.thk >= 1) | (data.topg < 0), 0.0)
    data.to_netcdf(path.name)
    return Path(path.name).absolute()


def answer(output: Path, datasets: str) -> np.ndarray:
    """Return all the eigenvalues in a file or folder, or the last value of other datasets."""
    found = []
    for path in [output / "ad.h5", output / "sosa.h5"] if output.is_dir() else [output]:
        with h5py.File(path) as file:
            for name in datasets.split():
                found.append(file[name][()] if name == "eigenvalues" else file[name][-1])
    return np.hstack(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda name: Path(name).absolute())
    parser.add_argument("works", nargs="*", help=f"of {', '.join(WORKS)} (all)")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    works = {name: WORKS[name] for name in given.works or WORKS}
    runs: dict[tuple[str, str], list[Run]] = defaultdict(list)
    answers = {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sources = {"release": unpack_release(Path(folder, "release")), "now": SOURCE}
        files = {path.name: path for path in given.data.iterdir()}
        files["amundsen_4km.nc"] = without_rock(files["amundsen_4km.nc"])

        def run(command: str, source: Path, output: Path) -> Run:
            words = [files.get(word, word) for word in command.split()]
            if source == SOURCE:
                words += OLD_DEFAULTS.get(command.split()[0], "").split()
            return hesspetsc(2, *words, "--output", output, PYTHONPATH=str(source))

        for _ in range(given.rounds):
            for name, (command, datasets) in works.items():
                output = Path(name if command.startswith("compare") else f"{name}.h5")
                for version, source in sources.items():
                    runs[name, version].append(last := run(command, source, output))
                    answers[name, version] = found = answer(output, datasets)
                    stages = [f"{k} {v:.1f}" for k, v in last.phases.items() if v > 1]
                    size = f"{last.seconds:.1f} s, {sum(last.gigabytes):.2f} GB, {found[-1]:.9g}"
                    print(f"{name}, {version}: {size};", ", ".join(stages), flush=True)
    header("median", "release, s", "now, s", "ratio", "release, GB", "now, GB", "answers differ by")
    for name, (command, _) in works.items():
        seconds, memory = np.transpose(
            [
                np.median([(each.seconds, sum(each.gigabytes)) for each in runs[name, version]], 0)
                for version in sources
            ]
        )
        row(
            f"`{command}`",
            *(f"{each:.1f}" for each in seconds),
            f"{seconds[1] / seconds[0]:.3f}",
            *(f"{each:.1f}" for each in memory),
            f"{difference(answers[name, 'now'], answers[name, 'release']):.0e}",
        )


if __name__ == "__main__":
    main()
