"""Settings and fixtures that tests/ and mpi_tests/ share."""

import os
import tempfile
from pathlib import Path

import pytest

from hesspetsc._cli.launcher import use_one_thread

use_one_thread()


def pytest_configure(config):
    # Most of a small run is compilation, and the tests start many runs.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # Runs side by side may read an entry that is half written. They then compile it.
        os.environ["PYTHONWARNINGS"] = "ignore:Error reading persistent compilation cache"
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"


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
