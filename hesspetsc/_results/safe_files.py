"""Files that appear whole or not at all, and that one job at a time may write."""

from __future__ import annotations

import errno
import fcntl
import io
import os
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hesspetsc._errors import InputError, WriteError, warn


class BusyError(InputError):
    """Another job holds the lock."""


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name[:100]}.{suffix}")


@contextmanager
def locked(path: Path, patience: float = 0.0, option: str = "--output") -> Iterator[None]:
    """Hold the right to write `path`. The system gives it up when the job dies.

    The lock is a file of its own, since viewers lock the result and saves replace it. A job
    that was just killed takes a moment to die, so the lock is tried for `patience` seconds.
    """
    deadline = time.monotonic() + patience
    while True:
        try:
            with suppress(FileNotFoundError):
                if not stat.S_ISREG(path.stat().st_mode):
                    raise InputError(f"{path} is not a regular file. Give {option} a file's name.")
            lock = _beside(path.resolve(), "lock")
            lock.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            raise InputError(
                f"{path} cannot be written: {error.strerror}. Choose another {option}."
            ) from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                if time.monotonic() < deadline:
                    time.sleep(0.1)
                    continue
                raise BusyError(
                    f"Another job is writing {path}. Wait for it, or choose another {option}."
                ) from None
            warn(f"The file system of {path} has no locks. Let no other job write it.")
        # Its last holder may have removed it between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        os.close(descriptor)
    try:
        _beside(path.resolve(), "partial").unlink(missing_ok=True)
        yield
    finally:
        lock.unlink(missing_ok=True)
        os.close(descriptor)


def require_disk_space(path: Path, size: float) -> None:
    free = shutil.disk_usage(path.resolve().parent).free
    if size > free:
        raise InputError(
            f"{path} will take about {size / 1e6:,.1f} MB, and its disk has {free / 1e6:,.1f} MB "
            "free. Make room, or choose another --output."
        )


class _DeferringFile(io.FileIO):
    """Keeps a failure to write for later: HDF5 may crash on closing a file that met one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def replacing(path: Path) -> Iterator[io.FileIO]:
    """A stream whose content takes the place of `path` once it is whole and on the disk."""
    target = path.resolve()
    partial = _beside(target, "partial")
    try:
        with _DeferringFile(partial, "w+") as stream:
            try:
                yield stream
            finally:
                if stream.failure is not None:
                    raise stream.failure
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        kept = " The file that was there is unchanged." * target.exists()
        raise WriteError(f"{path} could not be written: {error.strerror}.{kept}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
