"""Datasets that are computed as they are written. mpi_tests/ runs this file too."""

import errno

import h5py
import numpy as np
import pytest

from hesspetsc import NotConverged
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage import files
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result

WORLD = MPI.COMM_WORLD


def summed_rows(scale, fails_at=None):
    """A group whose dataset has the rows scale * (i, 2 i), each made by a collective call."""

    def slabs():
        for index in range(3):
            if index == fails_at:
                raise NotConverged("No more rows.")
            yield np.array([[1, 2]]) * WORLD.allreduce(scale * index, op=MPI.MAX)

    axes = counting_axis("row", 3) | counting_axis("column", 2)
    return axes | {"values": Variable(("row", "column"), slabs(), "1")}


@pytest.mark.parametrize("failures", [(0, None), (2, None), (None, 1)])
def test_a_failure_keeps_the_old_file_and_the_ranks_in_step(tmp_path, failures):
    path = WORLD.bcast(tmp_path / "result.h5")

    def write(scale, outer=None, inner=None):
        groups = {"inner": Group({}, summed_rows(-scale, inner))}
        write_result(WORLD, path, "rows", Group({}, summed_rows(scale, outer), groups))

    write(1)
    with pytest.raises(NotConverged, match="No more rows"):
        write(5, *failures)
    assert WORLD.allgather(WORLD.bcast("next")) == ["next"] * WORLD.size
    assert list(path.parent.iterdir()) == [path]
    with h5py.File(path, locking=False) as file:
        np.testing.assert_array_equal(file["values"], np.outer(range(3), [1, 2]))
        np.testing.assert_array_equal(file["inner/values"], -np.outer(range(3), [1, 2]))


def test_a_disk_that_fills_between_slabs_leaves_the_ranks_in_step(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left")

    path = WORLD.bcast(tmp_path / "result.h5")
    monkeypatch.setattr(files, "_write_slab", full)
    with pytest.raises(OSError, match=r"result\.h5 could not be written: No space left"):
        write_result(WORLD, path, "rows", Group({}, summed_rows(1)))
    assert WORLD.allgather(WORLD.bcast("next")) == ["next"] * WORLD.size
    assert not list(path.parent.iterdir())
