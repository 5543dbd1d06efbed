"""Exit codes of real processes: a crash as the interpreter ends shows nowhere else."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.glacier.reading import case_formats
from tests.support import ROOT, lopsided, refused, stored, succeeded

SOLVE = ["solve", "twisty-stream", "--cells", "12", "--no-plots", "--output"]
# The program under a limit on the size of files, which stands for a full disk.
FULL_DISK = (
    "import resource, hesspetsc._engine.storage.files as files, hesspetsc._cli.main as cli;"
    "replacing = files.replacing;"
    "files.replacing = lambda path: "
    "resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999)) or replacing(path);"
    "cli.main()"
)


def side_by_side(*commands):
    """Run Python with each list of arguments, a few at a time."""

    def run(words):
        return subprocess.run(
            [sys.executable, *map(str, words)],
            env=dict(os.environ),  # Not this process's own, to which its MPI has added.
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )

    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(run, commands))


def halved(name):
    """Cut a file, or a chunk of a Zarr store, to half its length."""
    path = Path(name)
    if path.is_dir():
        path = next(each for each in (path / "bed/0.0", path / "bed/c/0/0") if each.exists())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.long
def test_half_a_file_of_each_format_exits_with_2(folder):
    commands = []
    for write in case_formats.WRITERS:
        paths = write(lopsided(), f"{write.__name__}_")
        halved(paths[0])
        commands.append(["solve", *paths])
    Path("s.h5").write_bytes((ROOT / "tests/fixtures/spectrum-format-1.h5").read_bytes())
    halved("s.h5")
    commands.append(["plot", "s.h5"])
    runs = side_by_side(*(["-m", "hesspetsc", *words] for words in commands))
    for words, run in zip(commands, runs, strict=True):
        refused(run, words[1], "truncated")


def test_each_exit_code(folder):
    done, unwritten, misspelt, unconverged = side_by_side(
        ["-m", "hesspetsc", *SOLVE, "done.h5"],
        ["-c", FULL_DISK, *SOLVE, "unwritten.h5"],
        ["-m", "hesspetsc", "solve", "--no-such-option"],
        ["-m", "hesspetsc", *SOLVE, "unconverged.h5", "-snes_max_it", "1"],
    )
    succeeded(done)
    assert stored("done.h5").converged
    assert (unwritten.returncode, "could not be written" in unwritten.stderr) == (1, True)
    refused(misspelt)
    assert (unconverged.returncode, "not converged" in unconverged.stderr) == (3, True)
