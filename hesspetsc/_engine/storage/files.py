"""Result files: HDF5 with dimension scales, which NetCDF readers open too."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hesspetsc._engine.errors import InputError, reading
from hesspetsc._engine.runtime.collective import on_every_rank, on_root, shared_out
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.storage.safe_files import replacing
from hesspetsc._engine.storage.vector_layout import SpreadVectors, VectorLayout, slabs

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Variable:
    """A dataset to write. One that is named after its only dimension is a coordinate axis.

    Only rank 0's values are used, except for `SpreadVectors`. An iterator is collective, and yields
    slabs along the first axis.
    """

    dimensions: tuple[str, ...]
    values: Any
    units: str
    attributes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Group:
    """An HDF5 group to write: its attributes, datasets and subgroups."""

    attributes: Mapping[str, Any]
    variables: Mapping[str, Variable]
    groups: Mapping[str, Group] = field(default_factory=dict)

    def __or__(self, other: Group) -> Group:
        """Join two groups, as for dictionaries."""
        return Group(*({**own, **vars(other)[name]} for name, own in vars(self).items()))

    def variable_at(self, path: str) -> Variable:
        """Return the variable with this HDF5 path, such as "/drift/thickness"."""
        first, _, rest = path.lstrip("/").partition("/")
        return self.groups[first].variable_at(rest) if rest else self.variables[first]


def counting_axis(name: str, count: int, first: int = 1) -> dict[str, Variable]:
    """Return a coordinate axis of `count` consecutive integers, under its name."""
    return {name: Variable((name,), np.arange(first, first + count), "1")}


def axes_of(layout: VectorLayout) -> dict[str, Variable]:
    """Return the axes of a layout's stored vectors, which count from zero."""
    lengths = layout.shape if layout.comm.rank == 0 else [0] * len(layout.shape)
    return {
        name: Variable((name,), np.arange(length), "1")
        for name, length in zip(layout.dimensions, lengths, strict=True)
    }


def write_result(comm: MPI.Comm, path: Path, kind: str, content: Group) -> None:
    """Write a result file. It is replaced atomically, or every rank raises. Collective.

    Rank 0 writes what it holds, and leaves room for the datasets that need all ranks. Those are
    then filled with every rank in the same loop, so that a failure finds them all at one place.
    """

    def begin() -> tuple[str, dict[str, int]]:
        with ExitStack() as attempt:
            stream = attempt.enter_context(replacing(path))
            with h5py.File(stream, "w", track_order=True) as file:
                _set_attributes(file, {"format_version": FORMAT_VERSION, "result": kind})
                offsets = _write_group(file, content)
            if stream.failure is not None:
                raise stream.failure
            # On NFS, bytes left in this node's cache would later overwrite other nodes' writes.
            if offsets and comm.size > 1:
                os.fsync(stream.fileno())
            held.push(attempt.pop_all())
        return os.fspath(stream.name), offsets

    def raise_failure() -> None:
        if failures:
            raise failures.pop()

    failures: list[Exception] = []
    with logged("Output"):
        try:
            with ExitStack() as held:
                unfinished, offsets = on_root(comm, begin)
                for name, offset in offsets.items():
                    values = content.variable_at(name).values
                    if isinstance(values, SpreadVectors):
                        values.write(unfinished, offset)
                    else:
                        for slab in values:
                            offset = on_root(comm, partial(_write_slab, unfinished, offset, slab))
        except OSError as error:  # Rank 0 holds it as a WriteError, with the full message.
            failures.append(error)
        on_root(comm, raise_failure)


def _write_slab(name: str, offset: int, slab: np.ndarray) -> int:
    """Write an array's values into a file, and return the offset of their end."""
    with open(name, "r+b") as file:
        file.seek(offset)
        return offset + file.write(np.ascontiguousarray(slab, float).data)


def _set_attributes(owner: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        if isinstance(value, str):  # File names need not be valid Unicode.
            owner.attrs[name] = value.replace("\0", "").encode(errors="backslashreplace").decode()
        elif value is not None:  # NetCDF has no Booleans.
            owner.attrs[name] = int(value) if isinstance(value, bool | np.bool_) else value


def _write_group(group: h5py.Group, content: Group) -> dict[str, int]:
    """Write a group, and return the file offset of each dataset that is left to fill, by path."""
    _set_attributes(group, content.attributes)
    variables, offsets = content.variables, {}
    for name in sorted(variables, key=lambda name: variables[name].dimensions != (name,)):
        variable = variables[name]
        if isinstance(variable.values, SpreadVectors | Iterator):
            shape = tuple(len(group[dimension]) for dimension in variable.dimensions)
            dataset = group.create_dataset(name, shape, float)
            if dataset.size:
                dataset[(-1,) * len(shape)] = 0.0  # HDF5 allocates the dataset at the first write.
                offsets[dataset.name] = dataset.id.get_offset()
        else:
            dataset = group.create_dataset(name, data=variable.values)
        mapped = "crs" in variables and variable.dimensions[-2:] == ("y", "x")
        _set_attributes(dataset, {"units": variable.units, **variable.attributes})
        _set_attributes(dataset, {"grid_mapping": "crs" if mapped else None})
        if variable.dimensions == (name,):
            dataset.make_scale(name)
        else:
            for axis, dimension in zip(dataset.dims, variable.dimensions, strict=True):
                axis.attach_scale(group[dimension])
    for name, inner in content.groups.items():
        offsets |= _write_group(group.create_group(name, track_order=True), inner)
    return offsets


@contextmanager
def open_result(path: Path, *kinds: str) -> Iterator[h5py.File]:
    """Open and check a result of one of these kinds, or of any. No viewer's lock can block it."""
    with reading(path):
        path.open("rb").close()
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not a result of hesspetsc: it is not an HDF5 file.")
        with path.open("rb") as stream, h5py.File(stream) as file:
            version, kind = file.attrs.get("format_version"), file.attrs.get("result")
            if version is not None and version != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, and this hesspetsc reads version "
                    f"{FORMAT_VERSION}. Upgrade hesspetsc."
                )
            if version is None or kind is None:
                raise InputError(f"{path} is not a result of hesspetsc.")
            if kinds and kind not in kinds:
                raise InputError(
                    f"{path} is a result of `{kind}`, and one of `{' or '.join(kinds)}` is needed."
                )
            require_self_contained(file, path)
            yield file


def kind_of_result(path: Path) -> str | None:
    """Return the kind of a result, such as "spectrum", or None if hesspetsc did not write it."""
    with reading(path):
        if not h5py.is_hdf5(path):
            return None
        with path.open("rb") as stream, h5py.File(stream) as file:
            if not {"format_version", "hesspetsc_version"} <= set(file.attrs):
                return None
    with open_result(path) as file:
        return str(file.attrs["result"])


def read_attributes(owner: Any) -> dict[str, Any]:
    """Return the attributes of an HDF5 group or dataset, with scalars as Python values."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in owner.attrs.items()
    }


def read_result(path: Path, *kinds: str, maps: bool = True) -> dict[str, Any]:
    """Read the root's attributes and datasets, but only the first ten eigenvectors or samples."""
    with open_result(path, *kinds) as file:
        datasets = {
            name: item[:10] if name in ("eigenvectors", "samples") else item[()]
            for name, item in file.items()
            if isinstance(item, h5py.Dataset) and (maps or item.ndim < 2)
        }
        units = {name: file[name].attrs.get("units") for name in datasets}
        return {**datasets, "attributes": read_attributes(file), "units": units}


def own_map(comm: MPI.Comm, path: Path, name: str, window: tuple[slice, slice]) -> np.ndarray:
    """Read a dataset on rank 0, and send each rank its window of the last two axes. Collective."""
    windows = comm.gather(window)

    def read() -> list[np.ndarray]:
        with open_result(path) as file:
            return [file[name][(..., *each)] for each in windows]

    return shared_out(comm, read)


def read_vectors(path: Path, name: str, layout: VectorLayout, block: np.ndarray) -> np.ndarray:
    """Fill a block with this rank's entries of a dataset's first vectors. Collective.

    Each rank reads its own, unless some do not see the file. Rank 0 then reads for all.
    """

    def read_own() -> np.ndarray:
        with open_result(path) as file:
            return layout.read(file[name], block)

    def read_for_all(rows: slice) -> list[np.ndarray]:
        with open_result(path) as file:
            slab = file[name][rows].reshape(-1, layout.size)
        return [slab[:, each] for each in places]

    if is_seen_by_all(layout.comm, path):
        return on_every_rank(layout.comm, read_own)
    places = layout.comm.gather(layout.places)
    for rows in slabs(len(block), layout.size):
        block[rows] = shared_out(layout.comm, partial(read_for_all, rows))
    return block


def is_seen_by_all(comm: MPI.Comm, path: Path) -> bool:
    """Return whether all ranks see one file, as they do not on a node's own disk. Collective."""
    try:
        with path.open("rb") as stream:  # Opening it makes NFS ask its server.
            status = os.fstat(stream.fileno())
    except OSError:
        status = None
    stamp = status and (status.st_size, status.st_mtime_ns)
    return len(set(comm.allgather(stamp))) == 1 and stamp is not None


def require_self_contained(file: h5py.File, path: Path) -> None:
    """Refuse a file that has an external link, a virtual dataset or external storage."""
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for name, kind in links:
        if how := _external_reference(file, name, kind):
            raise InputError(
                f"{name.decode(errors='replace')} in {path} {how}, and a file may not lead to "
                "another. Copy the data into it, or give the file that holds them."
            )


def _external_reference(file: h5py.File, name: bytes, kind: int) -> str | None:
    """Describe how a link refers to another file, or return None if it does not."""
    if kind == h5py.h5l.TYPE_SOFT:  # Its target, within the file, is visited too.
        return None
    if kind != h5py.h5l.TYPE_HARD:
        return "is an external link"
    item = h5py.h5o.open(file.id, name)
    if not isinstance(item, h5py.h5d.DatasetID):
        return None
    storage = item.get_create_plist()
    if storage.get_layout() == h5py.h5d.VIRTUAL:
        return "is a virtual dataset"
    return "has external storage" if storage.get_external_count() else None
