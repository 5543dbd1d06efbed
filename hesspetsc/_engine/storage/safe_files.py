"""Atomic replacement of files, and locks that let one job at a time write them."""

from __future__ import annotations

import errno
import fcntl
import io
import os
import re
import secrets
import shutil
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hesspetsc._engine.errors import InputError, WriteError, warn

# Whether a job on another node is alive shows only in its file's age.
_ABANDONED_SECONDS = 3600.0


class BusyError(InputError):
    """Another job holds the lock."""


def _hidden_sibling(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name[:100]}.{suffix}")


def lock_of(path: Path) -> Path:
    """Return the file that exists while `path` is `locked`."""
    return _hidden_sibling(path.resolve(), "lock")


def _node() -> str:
    """Return a short hash of this node's host name."""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename)):08x}"


def _is_running(process: int) -> bool:
    try:
        return bool(Path(f"/proc/{process}/cmdline").read_bytes())  # Empty once it has died.
    except OSError:
        return False


def _remove_abandoned(target: Path) -> None:
    """Remove the partial files that killed jobs left, and none that is still being written."""
    stem = re.escape(_hidden_sibling(target, "").name)
    with suppress(OSError):
        for path in target.parent.iterdir():
            found = re.fullmatch(stem + r"([0-9a-f]{8})-(\d+)-[0-9a-f]+\.partial", path.name)
            if not found:
                continue
            node, process = found[1], int(found[2])
            dead = node == _node() and (process == os.getpid() or not _is_running(process))
            with suppress(OSError):
                if dead or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


@contextmanager
def locked(path: Path, patience: float = 0.0, option: str = "output") -> Iterator[None]:
    """Hold the right to write `path`. The system gives it up when the job dies.

    The lock is a file of its own, since viewers lock the result and saves replace it. A job
    that was just killed takes a moment to die, so the lock is tried for `patience` seconds.
    """
    deadline = time.monotonic() + patience
    while True:
        try:
            with suppress(FileNotFoundError):
                if not stat.S_ISREG(path.stat().st_mode):
                    raise InputError(
                        f"{path} is not a regular file. Give `{option}` a file's name."
                    )
            lock = lock_of(path)
            lock.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
        except OSError as error:
            raise InputError(
                f"{path} cannot be written: {error.strerror}. Choose another `{option}`."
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
                    f"Another job is writing {path}. Wait for it, or choose another `{option}`."
                ) from None
            warn(f"The file system of {path} has no locks. Let no other job write it.")
        # Its last holder may have removed it between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        os.close(descriptor)
    try:
        _remove_abandoned(path.resolve())
        yield
    finally:
        lock.unlink(missing_ok=True)
        os.close(descriptor)


def require_disk_space(paths: list[Path], size: float) -> None:
    """Refuse to write `size` bytes in all to these files of one folder, if its disk has less."""
    free = shutil.disk_usage(paths[0].resolve().parent).free
    if size > free:
        raise InputError(
            f"{' and '.join(map(str, paths))} will take about {size / 1e6:,.1f} MB, and the disk "
            f"has {free / 1e6:,.1f} MB free. Free some, or choose another `output`."
        )


class _DeferringFile(io.FileIO):
    """A file that defers write errors, since HDF5 may crash on closing a file that met one."""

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
def replacing(path: Path) -> Iterator[_DeferringFile]:
    """Yield a stream whose content atomically replaces `path` once it is complete and synced.

    Each writer has a file of its own, since on NFS or Lustre a lock may hold on one node only.
    """
    target = path.resolve()
    _remove_abandoned(target)
    partial = _hidden_sibling(target, f"{_node()}-{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        with _DeferringFile(partial, "x+") as stream:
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
