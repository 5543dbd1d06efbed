"""Compiled code that is kept between runs."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.models.jax import kernels, model
from hesspetsc._engine.models.jax.kernels import source_key
from hesspetsc._engine.runtime import cache
from tests.support import ROOT


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HESSPETSC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def scaled_by(weights):
    """A new kernel, as a later run would make it."""
    return kernels.kernel()(lambda x: x * weights)(np.ones(np.size(weights)))


def forbid_compiling(monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)


def test_a_later_run_compiles_nothing_and_takes_no_other_code(home, monkeypatch):
    weights = np.arange(5000.0)
    # Some versions of JAX leave large constants out of a program's text.
    for each in (weights, np.where(weights == 2500, 0, weights)):
        np.testing.assert_array_equal(scaled_by(each), each)
    assert (scaled_by(2.0), scaled_by(3.0)) == (2, 3)
    forbid_compiling(monkeypatch)
    assert (scaled_by(2.0), scaled_by(3.0)) == (2, 3)


def test_a_field_that_is_not_read_costs_no_compilation(home, monkeypatch):
    difference = kernels.kernel()(lambda fields: (fields["b"] - fields["d"], fields["e"]))
    fields = {name: np.array(value) for name, value in zip("bde", (5.0, 2.0, 7.0), strict=True)}
    assert difference(fields) == (3, 7)
    forbid_compiling(monkeypatch)
    assert difference(fields | {"a": np.ones(4), "c": np.array(1.0)}) == (3, 7)


def test_a_damaged_entry_is_made_anew(home):
    scaled_by(2.0)
    (entry,) = home.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + bytes(50) + whole[250:]):
        entry.write_bytes(damaged)
        assert cache.read(entry.name) is None
        assert scaled_by(2.0) == 2
        assert cache.read(entry.name) is not None


def test_a_folder_that_cannot_be_written_or_is_switched_off(home, monkeypatch):
    home.write_text("A file, where no one can make a folder.")
    for place in (home / "below", ""):
        monkeypatch.setenv("HESSPETSC_CACHE", str(place))
        assert scaled_by(2.0) == 2
    assert list(home.parent.iterdir()) == [home]


def test_each_kind_of_processor_has_its_own_entries(home, monkeypatch):
    scaled_by(2.0)
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    scaled_by(2.0)
    assert len(list(home.iterdir())) == 2


def test_only_the_oldest_of_its_own_entries_are_dropped(home, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 300)
    keys = [cache.key_of([number]) for number in range(3)]
    home.mkdir()
    (home / "notes").write_bytes(bytes(1000))
    for age, key in enumerate(keys):
        cache.write(key, bytes(100))
        os.utime(home / key, (age, age))
    assert {path.name for path in home.iterdir()} == {"notes", *keys[1:]}


def test_kernels_run_on_the_cpu_whatever_the_hosts_default_device():
    """The second of two devices stands in for a GPU."""
    script = """
import jax, numpy
jax.config.update("jax_default_device", jax.devices()[1])
from hesspetsc._engine.models.jax import kernels
seen, as_numpy = [], numpy.asarray
kernels.np.asarray = lambda x, *a, **k: seen.append(x) or as_numpy(x, *a, **k)
kernels.kernel()(lambda x: 2 * x)(numpy.ones(3))
assert seen[-1].devices() == kernels.constant(numpy.ones(3)).devices() == {jax.devices()[0]}
assert jax.numpy.ones(1).devices() == {jax.devices()[1]}
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True, timeout=100)


def test_any_file_of_the_package_that_is_edited_moved_or_added_changes_the_key(tmp_path):
    copy = Path(shutil.copytree(ROOT / "hesspetsc", tmp_path / "hesspetsc"))
    digests = [cache.digest_of_sources(copy)]
    assert digests == [cache.PACKAGE_DIGEST]
    (deep := copy / "new/and/deep").mkdir(parents=True)
    for change in (
        lambda: (deep / "law.py").write_text("n = 3"),
        lambda: (deep / "law.py").write_text("n = 4"),
        lambda: (deep / "law.py").rename(copy / "law.py"),
    ):
        change()
        digests.append(cache.digest_of_sources(copy))
    assert len(set(digests)) == 4
    with pytest.raises(RuntimeError, match="no source files"):
        cache.digest_of_sources(deep)


def test_own_kernels_are_known_by_their_source_until_a_function_is_replaced(monkeypatch):
    for module in pkgutil.walk_packages(hesspetsc.__path__, "hesspetsc."):
        if not module.name.endswith("__main__") and ".fenicsx" not in module.name:
            importlib.import_module(module.name)
    assert cache.PACKAGE_DIGEST in source_key(model.values, ())
    monkeypatch.setattr(model, "_split", lambda joint, state: None)
    assert source_key(model.values, ()) is None
