"""Parallel reading and writing of distributed vectors as datasets of a result file."""

from __future__ import annotations

import errno
import itertools
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import MPI

# The CRC-32 of ranges of a file, by their offset and length.
Checksums = dict[tuple[int, int], int]

_SLAB_BYTES = 2**24
# Parallel file systems are slow at writes much shorter than this.
_BAND_BYTES = 2**22


def slabs(count: int, length: int) -> list[slice]:
    """Split `count` vectors of this length into runs that take little memory."""
    step = _SLAB_BYTES // (8 * length) or 1
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


class VectorLayout:
    """The map from this rank's entries of a distributed vector to a stored array.

    `axes` has the lengths of the array's dimensions, and `places` the flat index of each entry.
    `numbering` is as for RowOrder.
    """

    def __init__(
        self, comm: MPI.Comm, axes: dict[str, int], places: np.ndarray, numbering: str = ""
    ) -> None:
        self.comm, self.places, self.numbering = comm, places, numbering
        self.dimensions, self.shape = tuple(axes), tuple(axes.values())
        self.size = int(np.prod(self.shape))

    def read(self, dataset: Any, block: np.ndarray) -> np.ndarray:
        """Fill a block with this rank's entries of the first stored vectors, and return it.

        Only their bounding box is read, a slab at a time.
        """
        indices = np.unravel_index(self.places, self.shape)
        box = [slice(each.min(), each.max() + 1) if len(each) else slice(0, 1) for each in indices]
        sides = [int(each.stop - each.start) for each in box]
        offsets = [each - side.start for each, side in zip(indices, box, strict=True)]
        inside = np.ravel_multi_index(offsets, sides)
        for rows in slabs(len(block), math.prod(sides)):
            slab = dataset[(rows, *box)]
            slab.reshape(len(slab), -1).take(inside, 1, block[rows], "clip")
        return block

    def collect(self, own: np.ndarray) -> Any:
        """Return a vector as its stored array on rank 0, and None elsewhere. Collective."""
        if (parts := self.comm.gather((self.places, own))) is None:
            return None
        whole = np.empty(self.size)
        for places, values in parts:
            whole[places] = values
        return whole.reshape(self.shape)


@dataclass(frozen=True, eq=False)
class SpreadVectors:
    """A dataset that the ranks write together: these `vectors` in this order, times their signs.

    They write its bytes themselves, which needs no parallel HDF5. Each writer takes one band of
    some of the vectors, so none holds more than a slab.
    """

    layout: VectorLayout
    vectors: np.ndarray
    order: np.ndarray
    signs: np.ndarray

    def write(self, name: str, offset: int) -> None:
        """Write at `offset` in a file whose earlier bytes are synced. Collective.

        NFS keeps caches coherent only from one client's close to another's open, so nodes that
        write parts of one page can undo each other's work. What several ranks wrote is therefore
        read back, and if any of it differs, one rank writes it all again.
        """
        comm = self.layout.comm
        for alone in (False, True):
            checksums = self._write_ranges(name, offset, alone)
            if comm.size == 1 or _reads_back(comm, name, checksums):
                return
        raise OSError(errno.EIO, "the file system gave back other bytes than were written")

    def _write_ranges(self, name: str, offset: int, alone: bool) -> Checksums:
        """Write, sync and close. Ranks that cannot open the file only send data. Collective."""
        comm, descriptor, failure = self.layout.comm, None, None
        checksums: Checksums = {}
        with suppress(OSError):
            descriptor = os.open(name, os.O_WRONLY)
        writers = np.flatnonzero(comm.allgather(descriptor is not None))
        if not len(writers):
            raise OSError(0, "its partial file has gone")
        shares = self._shares(writers[:1] if alone else writers, offset)
        if descriptor is not None:
            try:
                with open(descriptor, "wb", 0):  # NFS may report a failure as late as the close.
                    for start, values in shares:
                        _write_all(descriptor, values, start)
                        if comm.size > 1:
                            checksums[start, values.nbytes] = zlib.crc32(values.data)
                    os.fsync(descriptor)
            except OSError as error:
                failure = error.args
        for _ in shares:  # A rank that does not write, or no longer, must still send its entries.
            pass
        for each in filter(None, comm.allgather(failure)):
            raise OSError(*each)
        return checksums

    def _shares(self, writers: np.ndarray, offset: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the file offsets and values that this rank is to write. Collective."""
        comm, size = self.layout.comm, self.layout.size
        bands = int(np.clip(8 * size // _BAND_BYTES, 1, len(writers)))
        lanes, edges = len(writers) // bands, np.arange(bands + 1) * size // bands
        step = max(_SLAB_BYTES * bands // (8 * size), 1)
        columns = np.argsort(self.layout.places)
        places = self.layout.places[columns]
        cuts = [slice(*ends) for ends in itertools.pairwise(np.searchsorted(places, edges))]
        tasks = dict(zip(writers.tolist(), np.ndindex(lanes, bands), strict=False))
        own = tasks.get(comm.rank)
        ranks = [tasks.get(rank) for rank in range(comm.size)]
        arriving = comm.alltoall([task and places[cuts[task[1]]] for task in ranks])
        sources: Any = own and np.argsort(np.concatenate(arriving))
        for start in range(0, len(self.order), lanes * step):
            chosen = [self.order[start + lane * step :][:step] for lane in range(lanes)]
            blocks = [self.vectors[each][:, columns] * self.signs[each, None] for each in chosen]
            sent = [task and blocks[task[0]][:, cuts[task[1]]] for task in ranks]
            parts: Any = comm.alltoall(sent) if comm.size > 1 else sent
            if own is not None:
                rows = np.hstack(parts).take(sources, axis=1)
                for vector, values in enumerate(rows, start + own[0] * step):
                    yield offset + 8 * (vector * size + int(edges[own[1]])), values


def _write_all(descriptor: Any, values: np.ndarray, offset: int) -> None:
    """Write an array's bytes at a file offset, continuing after short writes."""
    rest = values.data.cast("B")
    while len(rest):
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def _reads_back(comm: MPI.Comm, name: str, checksums: Checksums) -> bool:
    """Return whether every rank finds its ranges of the file as it wrote them. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    one_cache = node.size == comm.size
    node.Free()

    def compare() -> bool:
        if not checksums:
            return True
        with open(name, "rb") as file:
            if not one_cache and hasattr(os, "posix_fadvise"):  # Read the server's bytes.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            for (start, length), checksum in checksums.items():
                file.seek(start)
                if zlib.crc32(file.read(length)) != checksum:
                    return False
        return True

    return bool(comm.allreduce(on_every_rank(comm, compare), op=MPI.LAND))
