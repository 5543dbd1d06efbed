"""Matrices from files as people save them, and the refusal of others, on any ranks."""

import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import hesspetsc
from hesspetsc._engine.models.matrix_files import is_matrix_file, read_matrix
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.support import ROOT, dense_matrix, distributed

WORLD = MPI.COMM_WORLD
WHOLE = np.array([[4.0, -1, 0, 2], [-1, 0, 0, 0], [0, 0, 0, 0], [2, 0, 0, 25]])
REAL, LOPSIDED = WHOLE / 7, WHOLE + np.eye(4, k=1)


def market(dense, as_array=False, **how):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, dense if as_array else scipy.sparse.coo_array(dense), **how)
    return stream.getvalue()


def typed(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", *lines]).encode()


def binary(dense, index=PETSc.IntType, scalar=">f8", shift=0):
    """PETSc's format, with each row's entries backwards."""
    flipped, index = scipy.sparse.csr_array(dense[:, ::-1]), np.dtype(index).newbyteorder(">")
    columns = dense.shape[1] - 1 - flipped.indices + shift
    integers = [1211216, *dense.shape, flipped.nnz, *np.diff(flipped.indptr), *columns]
    return np.array(integers, index).tobytes() + flipped.data.astype(scalar).tobytes()


@pytest.fixture
def path(tmp_path):
    WORLD.barrier()
    return WORLD.bcast(tmp_path) / "saved"


def written(path, data):
    if WORLD.rank == 0:
        path.write_bytes(data)
    WORLD.barrier()
    return path


GOOD = {
    "symmetric": (market(REAL), REAL),
    "general": (market(REAL, symmetry="general"), REAL),
    "array": (market(REAL, True, symmetry="general"), REAL),
    "symmetric array": (market(REAL, True), REAL),
    "integer": (market(WHOLE, field="integer"), WHOLE),
    "pattern": (market(WHOLE, field="pattern"), WHOLE != 0),
    "gzipped": (gzip.compress(market(REAL)), REAL),
    "windows": (b"\xef\xbb\xbf" + market(REAL, comment="Pa m²").replace(b"\n", b"\r\n"), REAL),
    "fortran": (
        typed("coordinate REAL symmetric", "", " 2 2 2", " 1\t2 +1.5D+02 ", "", "2 2 .5", "% end"),
        [[0, 150], [150, 0.5]],
    ),
    "unassembled": (typed("coordinate real general", "1 1 2", "1 1 2", "1 1 3"), [[5]]),
    "rounded": (market(REAL + 1e-8 * (LOPSIDED - LOPSIDED.T)), REAL),
    "unsorted": (binary(REAL), REAL),
}
BAD = {
    "3 by 4": market(REAL[:3]),
    "4 by 3": binary(REAL[:, :3]),
    "0 by 0": typed("coordinate real general", "0 0 0"),
    "not symmetric": market(LOPSIDED),
    "one triangle": binary(np.triu(REAL)),
    "differs from its transpose": market(LOPSIDED + np.diag([0, 0, 0, 1e30])),
    "is not symmetric": market(LOPSIDED - LOPSIDED.T, True),
    "complex": market(REAL * 1j),
    "not real": binary(REAL, scalar=">c16"),
    "NaN": market(np.diag([1, 1, np.nan])),
    "infinity": binary(np.diag([1, 1, np.inf])),
    "truncated, or": binary(REAL)[:-8],
    "truncated or": binary(REAL)[:9],
    "truncated or damaged": gzip.compress(market(REAL))[:-12],
    "2 entries, and its header says 3": typed("array real symmetric", "2 2", "1", "2"),
    "'1 1 1,5' is no entry": typed("coordinate real general", "1 1 1", "1 1 1,5"),
    "out of bounds": typed("coordinate real general", "1 1 1", "0 0 1"),
    "both triangles": market(REAL, symmetry="general").replace(b"general", b"symmetric"),
    "indices": binary(REAL, shift=1),
    "another build": binary(REAL, np.int64 if PETSc.IntType == np.int32 else np.int32),
    "gunzipped": gzip.compress(binary(REAL)),
}


@pytest.mark.parametrize("name", GOOD)
def test_a_file_gives_its_matrix(path, name):
    data, wanted = GOOD[name]
    assert is_matrix_file(written(path, data))
    mat = read_matrix(path, WORLD)
    assert mat.getType().endswith("aij")
    assert mat.getSizes() == distributed(np.eye(len(wanted))).getSizes()
    np.testing.assert_allclose(dense_matrix(mat), wanted, rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_what_petsc_saved_is_read_without_its_options(path, kind):
    mat, viewer = distributed(REAL).convert(kind), PETSc.Viewer().createBinary(str(path), "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    mat.view(viewer), mat.createVecLeft().view(viewer), viewer.destroy()
    written(path.with_suffix(".info"), b"-matload_block_size 2\n")
    before = PETSc.Options().getAll()
    np.testing.assert_array_equal(dense_matrix(read_matrix(path, WORLD)), REAL)
    assert PETSc.Options().getAll() == before
    viewer = PETSc.Viewer().createBinary(str(path), "w")
    mat.createVecLeft().view(viewer), viewer.destroy()
    with pytest.raises(hesspetsc.InputError, match="holds a Vec"):
        read_matrix(path, WORLD)


@pytest.mark.parametrize("cause", BAD)
def test_a_refusal_names_the_file_and_the_cause(path, cause):
    assert is_matrix_file(written(path, BAD[cause]))
    with pytest.raises(hesspetsc.InputError, match=f"saved.*{cause}"):
        read_matrix(path, WORLD)


def test_other_files_are_no_matrices(path):
    heads = [b"CDF\x01\0\0\0\0", b"\x89HDF\r\n\x1a\n", b"II*\0", b"MATLAB 5.0 MAT-file", b""]
    for data in (*heads, gzip.compress(heads[0]), b"\x1f\x8b"):
        assert not is_matrix_file(written(path, data))
        WORLD.barrier()
    assert not any(map(is_matrix_file, (path.parent, path / "x", path.with_name("x" * 999))))
    with pytest.raises(hesspetsc.InputError, match="does not exist"):
        read_matrix(path.with_suffix(".mtx"), WORLD)


def test_telling_a_matrix_starts_no_mpi(path):
    script = (
        "import pathlib, sys; from hesspetsc._engine.models.matrix_files import is_matrix_file;"
        "assert is_matrix_file(pathlib.Path(sys.argv[1]));"
        "assert not {'petsc4py', 'mpi4py'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script, written(path, binary(REAL))], cwd=ROOT, check=True
    )
