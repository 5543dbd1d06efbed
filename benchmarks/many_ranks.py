"""Answers, memory and messages on more ranks than there are cores, so nothing is timed.

.venv/bin/python benchmarks/many_ranks.py $HESSPETSC_TEST_DATA answers memory network messages
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from measuring import SOURCE, header, hesspetsc, measure, row, unpack_release

RANKS = 16
YIELD_WHEN_IDLE: dict[str, Any] = {"OMPI_MCA_mpi_yield_when_idle": "1"}
# With TCP alone, on the loopback, the ranks share no memory.
NETWORK = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_coll": "^sm,han",
    "OMPI_MCA_osc": "^sm",
}


def largest_difference(one: str, other: str, names: str) -> float:
    """Return the largest difference in these datasets, each relative to its own largest value."""
    with h5py.File(one) as a, h5py.File(other) as b:
        return max(abs(a[n][()] - b[n][()]).max() / abs(a[n][()]).max() for n in names.split())


def compare_with_one_rank(
    ranks: int, label: str, words: list[object], names: str, **variables: Any
) -> None:
    """Print a row that compares two runs. The one-rank result stays, under the command's name."""
    hesspetsc(1, *words, "--output", words[0])
    peaks = hesspetsc(
        ranks, *words, "--output", "many.out", **YIELD_WHEN_IDLE, **variables
    ).gigabytes
    member = "/ad.h5" * (words[0] == "compare")
    off = largest_difference(f"{words[0]}{member}", f"many.out{member}", names)
    Path("many.out").rename(tempfile.mkdtemp(dir=".") + "/old")
    row(f"`{label}`", ranks, f"{off:.0e}", f"{np.median(peaks):.2f}", f"{max(peaks):.2f}")


def _header() -> None:
    header("command", "ranks", "off one rank's answer", "median GB a rank", "largest")


def answers(data: Path) -> None:
    """Compare the answers of 16 ranks, two of whose subdomains hold no ice, with one rank's."""
    case = [data / "amundsen_4km.nc", "--spacing", 16000, "--bounds", 0, 480e3, 0, 600e3]
    case += ["--edge", "wall", "--control", "both"]
    _header()
    pairs = ["--modes", 8, "--solver", "block"]
    compare_with_one_rank(RANKS, "compare", ["compare", *case, *pairs], "eigenvalues eigenvectors")
    fit = ["--observation-error", 200, "--tolerance", 1e-6]
    compare_with_one_rank(RANKS, "invert", ["invert", *case, *fit], "log_stiffness log_friction")
    words = ["uncertainty", "invert", *pairs, "--probes", 64, "--samples", 2]
    compare_with_one_rank(RANKS, "uncertainty", words, "eigenvalues posterior_std samples")


def memory(_data: Path) -> None:
    """Measure each rank's peak memory, beyond the fixed amount that a tiny case takes."""
    job = ["spectrum", "twisty-stream", "--modes", 8, "--solver", "block", "--output", "s.h5"]
    tiny, large = (
        np.array(hesspetsc(RANKS, *job, "--cells", cells, **YIELD_WHEN_IDLE).gigabytes)
        for cells in (64, 640)
    )
    own = large - np.median(tiny)
    header("fixed GB a rank", "median beyond that", "largest")
    row(f"{np.median(tiny):.2f}", f"{np.median(own):.3f}", f"{own.max():.3f}")


def network(_data: Path) -> None:
    """Compare the eigenvalues of 4 ranks that share no memory with one rank's."""
    _header()
    words = ["spectrum", "twisty-stream", "--cells", 48, "--modes", 60, "--solver", "block"]
    compare_with_one_rank(4, "spectrum, by TCP", [*words, "--certify"], "eigenvalues", **NETWORK)


def messages(_data: Path) -> None:
    """Count the messages of `uncertainty` on 16 ranks, beside the last release's."""
    hesspetsc(1, "invert", "twisty-stream", "--cells", 64, "--output", "fit.h5")
    header("source", "messages a rank", "MB a rank")
    for name, source in (("now", SOURCE), ("release", unpack_release(Path("release").absolute()))):
        sent, size = _traffic(source, "uncertainty", "fit.h5", "--output", "u.h5") / RANKS
        row(name, f"{sent:,.0f}", f"{size / 1e6:.0f}")


def _traffic(source: Path, *words: object) -> np.ndarray:
    """Total the messages and the bytes of one run, by Open MPI's monitoring."""
    folder = Path(tempfile.mkdtemp(dir="."))
    monitoring = {"enable": "1", "enable_output": "3", "filename": str(folder / "rank")}
    variables: dict[str, Any] = {f"OMPI_MCA_pml_monitoring_{k}": v for k, v in monitoring.items()}
    # With no -log_view, which adds collectives of its own.
    start = [Path(sys.executable).with_name("mpiexec"), "-n", RANKS, sys.executable]
    settings = (f"{k}={v}" for k, v in (YIELD_WHEN_IDLE | variables).items())
    command = [*start, "-m", "hesspetsc", *words, "--no-plots", "--overwrite"]
    measure(["env", f"PYTHONPATH={source}", *settings, *command])
    text = "".join(each.read_text() for each in folder.iterdir())
    sent = re.findall(r"^[EI]\t\d+\t\d+\t(\d+) bytes\t(\d+) msgs", text, re.MULTILINE)
    return np.array(sent, float).sum(axis=0)[::-1]


def main() -> None:
    studies = {each.__name__: each for each in (answers, memory, network, messages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda name: Path(name).absolute())
    parser.add_argument("studies", nargs="+", choices=studies)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.studies:
            studies[name](arguments.data)


if __name__ == "__main__":
    main()
