"""Settings and fixtures that tests/ and mpi_tests/ share."""

import gc
import os
import sys
from pathlib import Path

import pytest

from hesspetsc._cli.launcher import use_one_thread

use_one_thread()
gc.set_threshold(200_000)  # As the program does: JAX makes many objects, and little garbage.
# Tests start ranks while other tests fill the cores, so a rank that waits must give up its own.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# What the tests compile is kept for their next run, and apart from the user's own cache.
os.environ.setdefault("HESSPETSC_CACHE", str(Path(sys.prefix, "test-cache")))


@pytest.fixture(scope="session")
def data():
    beside = Path(__file__).resolve().parent.parent / "shared" / "data"
    folder = Path(os.environ.get("HESSPETSC_TEST_DATA", beside))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"the public data are not in {folder}; set HESSPETSC_TEST_DATA")
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
