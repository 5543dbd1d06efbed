"""A symmetric matrix from a file in PETSc's binary format, or in Matrix Market's."""

from __future__ import annotations

import gzip
import io
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy  # Its submodules load on first use, so `is_matrix_file` is quick to import.

from hesspetsc._engine.errors import InputError, reading
from hesspetsc._engine.runtime.collective import shared_out
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.options import default_options

# An object in PETSc's format begins with its class, as a big-endian integer of 32 or 64 bits.
_PETSC_OBJECT, _MAT_CLASS, _DENSE = re.compile(rb"(\0{4})?\0\x12\x7b"), 1211216, -1
_BANNER = re.compile(r"\s*%+matrixmarket\s+matrix\s+(coordinate|array)\s+(\S+)\s+(\S+)")
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf)"
# What single precision, or a file's six digits, leave of a symmetric matrix.
_ASYMMETRY = 1e-6


def _contents(path: Path, count: int = -1) -> bytes:
    """Return a file's bytes, or the first `count`, unpacked if it is gzipped."""
    with path.open("rb") as file:
        return (gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(count)


def _text(data: bytes) -> str:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8-sig", "replace").read().lower()


def is_matrix_file(path: Path) -> bool:
    """Return whether a file's name or first bytes say that it is for `read_matrix`."""
    with suppress(InputError), reading(path):
        head = _contents(path, 64) if path.is_file() else b""
        if _PETSC_OBJECT.match(head) or re.match(r"\s*%+matrixmarket", _text(head)):
            return True
    return path.name.lower().endswith((".mtx", ".mtx.gz"))


def read_matrix(path: Path, comm: MPI.Comm) -> PETSc.Mat:
    """Return a file's matrix as a new AIJ matrix, in PETSc's default layout. Collective.

    One that is not square, real, finite and symmetric raises InputError on every rank.
    """

    def shares() -> list[str | scipy.sparse.csr_array]:
        """Return each rank's rows, or the type of Mat that PETSc is to load them as."""
        with reading(path):
            if _PETSC_OBJECT.match(_contents(path, 8)):
                return [_checked_binary_type(path)] * comm.size
            whole = _read_market(path)
        return [whole[each] for each in np.array_split(np.arange(whole.shape[0]), comm.size)]

    share = shared_out(comm, shares)
    rows = _load_binary(path, share, comm) if isinstance(share, str) else share
    if comm.allreduce(int(not np.isfinite(rows.data).all())):
        raise InputError(f"{path} holds NaN or infinity. Give every entry a finite value.")
    return _symmetric_matrix(path, rows, comm)


def _require_square(path: Path, rows: int, columns: int) -> None:
    if not 0 < rows == columns < np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"The matrix in {path} is {rows} by {columns}. It must be square, not empty, and "
            "within the range of PETSc's integers."
        )


def _read_market(path: Path) -> scipy.sparse.csr_array:
    """Check each line, since SciPy reads 1,5 as 1 and fills a truncated array with zeros."""
    text = _text(_contents(path))
    if not (banner := _BANNER.match(text)):
        raise InputError(
            f"{path} is not in PETSc's binary format, and does not begin with a line such as "
            "`%%MatrixMarket matrix coordinate real symmetric`."
        )
    layout, field, symmetry = banner.groups()
    if field == "complex":
        raise InputError(f"The matrix in {path} is complex. It must be real.")
    sizes, _, body = re.sub("%.*", "", text[banner.end() :]).strip().partition("\n")
    size, columns, *count = map(int, sizes.split())
    _require_square(path, size, columns)
    words = [r"\d+"] * 2 * (layout == "coordinate") + [_NUMBER] * (field != "pattern")
    rest, found = re.subn(r"(?m)^[ \t]*" + r"[ \t]+".join(words) + r"[ \t]*$", "", body)
    if other := re.search(r"\S.*", rest):
        raise ValueError(f"{other[0][:60]!r} is no entry of a {layout} {field} matrix")
    triangle = size * (size - 1) // 2 + size * (symmetry != "skew-symmetric")
    wanted = count[0] if count else size**2 if symmetry == "general" else triangle
    if found != wanted:
        raise ValueError(f"it has {found} entries, and its header says {wanted}")
    # SciPy takes neither a plus sign nor Fortran's exponent, and cuts an "integer" at its point.
    header = f"%%MatrixMarket matrix {layout} {field.replace('integer', 'real')} {symmetry}"
    plain = f"{header}\n{sizes}\n{body.replace('+', '').replace('d', 'e')}\n".encode()
    entries = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(plain), spmatrix=False))
    if count and symmetry != "general":
        # SciPy appends the mirror images, which would double a matrix that was saved whole.
        row, column = entries.row[:wanted], entries.col[:wanted]
        given = scipy.sparse.csr_array((row != column, (row, column)), entries.shape)
        if given.multiply(given.T).sum():
            raise InputError(f"{path} holds both triangles. Change its `{symmetry}` to `general`.")
    return entries.tocsr()


def _checked_binary_type(path: Path) -> str:
    """Return the type to load, having checked the file: MatLoad hangs or crashes on a bad one."""
    data, index = np.memmap(path, mode="r"), np.dtype(PETSc.IntType).newbyteorder(">")
    integers = np.frombuffer(data, index, len(data) // index.itemsize)
    if integers[0] != _MAT_CLASS:
        raise InputError(
            f"{path} does not begin with a Mat of this PETSc's {8 * index.itemsize}-bit integers. "
            "It holds a Vec or another object, is from another build, or must be gunzipped."
        )
    size, columns, count = map(int, integers[1:4])
    _require_square(path, size, columns)
    first, values = (4, size**2) if count == _DENSE else (4 + size + count, count)
    end = first * index.itemsize + 8 * values
    # Further objects may follow, such as a right-hand side.
    if end > len(data) or (end < len(data) and not _PETSC_OBJECT.match(bytes(data[end:][:8]))):
        raise InputError(
            f"{path} is truncated, or not real and in double precision: it has {len(data):,} "
            f"bytes, and such a matrix takes {end:,}."
        )
    if count == _DENSE:
        return "dense"
    lengths, places = np.split(integers[4:first], [size])
    if lengths.sum() != count or integers[4:first].min() < 0 or places.max(initial=0) >= size:
        raise ValueError("its indices do not fit its size")
    return "aij"


def _load_binary(path: Path, kind: str, comm: MPI.Comm) -> scipy.sparse.csr_array:
    """Return this rank's rows. Collective."""
    # PETSc would put the contents of a .info file into the program's options.
    with default_options(None, {"viewer_binary_skip_info": True}):
        viewer = PETSc.Viewer().createBinary(str(path), "r", comm)
        mat = PETSc.Mat().create(comm)
        mat.setType(kind)
        mat.load(viewer)
    rows = scipy.sparse.csr_array(
        mat.getValuesCSR()[::-1], (mat.getLocalSize()[0], mat.getSize()[1])
    )
    viewer.destroy(), mat.destroy()
    return rows


def _symmetric_matrix(path: Path, rows: scipy.sparse.csr_array, comm: MPI.Comm) -> PETSc.Mat:
    """Return the symmetric part of the matrix with these rows, or refuse one that has more."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm)
    skew, scale = mat.transpose(PETSc.Mat()), mat.createVecLeft()
    skew.axpy(-1.0, mat)
    mat.axpy(0.5, skew)
    # A penalty on the diagonal must hide only its own row, and a row of mere rounding must pass.
    is_coupling = rows.indices != rows.tocoo().row + mat.getOwnershipRange()[0]
    largest = comm.allreduce(np.abs(rows.data[is_coupling]).max(initial=1e-300), op=MPI.MAX)
    scale.array[:] = np.maximum(abs(rows).sum(axis=1), largest) ** -0.5
    skew.diagonalScale(scale, scale)
    asymmetry = skew.norm(PETSc.NormType.INFINITY)
    skew.destroy(), scale.destroy()
    if not asymmetry <= _ASYMMETRY:
        mat.destroy()
        raise InputError(
            f"The matrix in {path} is not symmetric: it differs from its transpose by "
            f"{asymmetry:.0e} of its size. If that is one triangle of it, save it as "
            "`symmetric` in Matrix Market, or as AIJ in PETSc."
        )
    return mat
