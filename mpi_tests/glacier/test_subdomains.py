"""A case read in subdomains equals the serial one, and so do vectors written in parallel.

The test below runs this file's checks as a program on several ranks.
"""

import dataclasses
import gzip
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage import vector_layout
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._glacier.case import cut_for, subdomain_of
from hesspetsc._glacier.controls import controls_named
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.loading import load_subdomain
from hesspetsc._glacier.physics.ssa_fields import ssa_fields
from hesspetsc._glacier.results.settings import case_settings
from tests.support import ROOT, lopsided, mpi_python, stored, succeeded, written


@pytest.mark.long
@pytest.mark.parametrize("ranks", [4])
def test_subdomains(folder, ranks):
    data, random = lopsided(), np.random.default_rng(0)
    written(data.assign(bed=data.bed.where(data.x > 101e3)), "gaps.nc")
    written(data.assign(vx=data.vx.where(data.y > -1480e3, -999.0)), "marks.nc")
    data["thickness"] *= random.random((11, 14)) < 0.7
    data["vx"][:3, :2] = data["vy"][:3, :2] = 0.0
    data["friction"].attrs.clear()
    Path("case.nc.gz").write_bytes(gzip.compress(Path(written(data)).read_bytes()))
    succeeded(mpi_python(ranks, "-m", "mpi_tests.glacier.test_subdomains", PYTHONPATH=str(ROOT)))


def account(load):
    """Return the loaded case, its SSA coefficients, and all its reports, warnings and errors."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            case = load(said.append)
            fields = ssa_fields(case, find_geometry(case), controls_named("both"))
        except hesspetsc.InputError as error:
            case, fields = None, said.append(str(error))
    return case, fields, said + sorted(str(each.message) for each in caught)


def compare(comm, load_whole, load_part):
    (whole, fields, said), (part, own, heard) = account(load_whole), account(load_part)
    assert comm.rank or heard == said, (heard, said)
    if whole is None:
        assert heard[-1] == said[-1]
        return
    subdomain = subdomain_of(part)
    assert part.thickness.size < whole.thickness.size
    for name, values in fields.items():
        np.testing.assert_allclose(
            own[name][subdomain.inner], values[subdomain.owned], 1e-10, 1e-7, err_msg=name
        )
    prints = [json.loads(case_settings(each)["case_fingerprints"]) for each in (whole, part)]
    for name, values in prints[0].items():
        np.testing.assert_allclose(prints[1][name], values, atol=1e-12 * values[0])
    half = comm.Split(comm.rank % 2)
    moved = cut_for(part, half)
    np.testing.assert_allclose(moved.bed, whole.bed[subdomain_of(moved).window])


def check_files(comm):
    for name, how in (
        ("case.nc", {}),
        ("case.nc", {"spacing": 1700.0, "bounds": (104e3, 130e3, -1498e3, -1e6)}),
        ("case.nc", {"spacing": 3000.0, "edge": "wall"}),
        ("marks.nc", {"edge": "wall"}),
        *((name, {}) for name in ("gaps.nc", "case.nc.gz", "absent.nc")),
        *((name, {"cells": 13}) for name in ("twisty-stream", "ice-shelf")),
    ):
        compare(
            comm,
            lambda say, name=name, how=how: hesspetsc.load_case(name, report=say, **how),
            lambda say, name=name, how=how: load_subdomain(comm, [name], say, **how),
        )


def check_unanchored_ice(comm):
    """Near the threshold of percolation, connected regions of ice wind through all the ranks."""
    for seed in range(12):
        random, axis = np.random.default_rng(seed), 1e3 * np.arange(21)
        icy, held = random.random((2, 21, 21)) < np.reshape([0.6, 0.05], (2, 1, 1))
        case = hesspetsc.Case(x=axis, y=axis, thickness=500.0 * icy, bed=0.0, friction=1e3 * held)
        if seed % 3 == 0:
            case = dataclasses.replace(case, thickness=np.where(icy, 500.0, np.nan))
        compare(comm, lambda _, case=case: case, lambda _, case=case: cut_for(case, comm))


def check_lost_writes(comm, content, expected):
    """A stale page of another node's undoes part of a write, as it may on NFS."""
    events, pwrite, fsync = [], os.pwrite, os.fsync

    def lossy(descriptor, data, offset):
        events.append("write")
        return pwrite(descriptor, bytes(data[:-8]) + bytes(8) if losing else data, offset)

    os.pwrite, os.fsync = lossy, lambda descriptor: (events.append("sync"), fsync(descriptor))
    losing = comm.rank == 2
    write_result(comm, Path("v.h5"), "checkpoint", content)
    np.testing.assert_array_equal(stored("v.h5").v, expected)
    assert events[0] == ("sync" if comm.rank == 0 else "write")
    losing = True
    with pytest.raises(OSError, match=r"other bytes than were written.* unchanged"):
        write_result(comm, Path("v.h5"), "checkpoint", content)
    np.testing.assert_array_equal(stored("v.h5").v, expected)
    os.pwrite, os.fsync = pwrite, fsync


def check_writing(comm):
    random, opener = np.random.default_rng(0), os.open
    whole, order = random.normal(size=(9, 35)), random.permutation(9)[:7]
    places = np.split(random.permutation(35), [4, 4, 20])[comm.rank]
    layout = vector_layout.VectorLayout(comm, {"row": 35}, places)
    vectors = vector_layout.SpreadVectors(layout, whole[:, places], order, -np.ones(9))
    variables = counting_axis("mode", 7) | counting_axis("row", 35)
    content = Group({}, variables | {"v": Variable(("mode", "row"), vectors, "1")})
    vector_layout._SLAB_BYTES = 300
    for vector_layout._BAND_BYTES, blind in ((2**22, ()), (140, ()), (8, (2,)), (8, (1, 2, 3))):
        os.open = (lambda *_: opener("absent", 0)) if comm.rank in blind else opener
        write_result(comm, Path("v.h5"), "checkpoint", content)
        np.testing.assert_array_equal(stored("v.h5").v, -whole[order])
        comm.Barrier()
    os.open = opener
    check_lost_writes(comm, content, -whole[order])
    before = Path("v.h5").read_bytes()
    if comm.rank == 2:
        os.pwrite = lambda *_: os.write(os.open("/dev/full", os.O_WRONLY), b"!")
    with pytest.raises(OSError, match=r"could not be written: No space.* unchanged"):
        write_result(comm, Path("v.h5"), "checkpoint", content)
    assert (Path("v.h5").read_bytes(), list(Path().glob(".*partial"))) == (before, [])


if __name__ == "__main__":
    for check in (check_files, check_unanchored_ice, check_writing):
        check(MPI.COMM_WORLD)
