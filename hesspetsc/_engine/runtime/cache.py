"""A cache on disk of compiled code and matrix orderings, shared between runs.

The cache can only save time. An entry that is missing, damaged, or made by another user or for
another processor is computed again, and one that cannot be written is dropped.
"""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import hesspetsc
from hesspetsc._engine.errors import InstallationError

_MOST_BYTES = 2**28
# Entries that were compiled at installation, as scripts/setup does for the Numba kernels.
INSTALLED = Path(sys.prefix, "lib", "hesspetsc")
# What /proc/cpuinfo says of the instructions that a processor takes, on x86 and on Arm.
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")


def folder() -> Path | None:
    """Return the cache folder, or None if the cache is switched off or there is no home folder."""
    if (chosen := os.environ.get("HESSPETSC_CACHE")) is not None:
        return Path(chosen) if chosen else None
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base, "hesspetsc", "compiled") if os.path.isabs(base) else None


@functools.cache
def _processor() -> str:
    """Return a description of this processor's instruction set."""
    try:
        with open("/proc/cpuinfo") as stream:
            lines = list(iter(lambda: stream.readline().strip(), ""))
    except OSError:
        return platform.node()
    return platform.machine() + "".join(
        each for each in lines if each.startswith(_PROCESSOR_FIELDS)
    )


def key_of(parts: Iterable[object]) -> str:
    """Return the cache key of these parts, on this kind of processor."""
    return hashlib.sha256(repr([_processor(), *parts]).encode()).hexdigest()


def digest_of_sources(root: Path) -> str:
    """Hash the names and contents of all Python files below a folder, at any depth."""
    if not (paths := sorted(root.rglob("*.py"))):
        raise InstallationError(f"{root} holds no source files. Install hesspetsc again.")
    return key_of((str(path.relative_to(root)), path.read_bytes()) for path in paths)


# Covers the whole package, so that no moved or added file can leave a stale entry in use. It is
# taken on import, since the files may be edited while a job runs.
PACKAGE_DIGEST = digest_of_sources(Path(hesspetsc.__file__).parent)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return an entry, or None unless it is intact and this user's, root's or the installer's."""
    own, trusted = folder(), (0, os.getuid(), os.stat(sys.prefix).st_uid)
    for directory in () if own is None else (own, INSTALLED):
        with suppress(OSError), open(directory / key, "rb") as stream:
            checksum, content = stream.read(32), stream.read()
            is_trusted = os.fstat(stream.fileno()).st_uid in trusted
            if is_trusted and checksum == _checksum(key, content):
                return content
    return None


def write(key: str, content: bytes) -> None:
    """Store an entry atomically, so that any number of ranks may do so at once."""
    if (directory := folder()) is None:
        return
    with suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(prefix=key, dir=directory)
        try:
            with open(descriptor, "wb") as stream:
                stream.write(_checksum(key, content) + content)
            if directory.resolve() == INSTALLED.resolve():  # It serves every user.
                os.chmod(partial, 0o644)
            os.replace(partial, directory / key)
        except OSError:
            os.unlink(partial)
        _drop_oldest(directory)


def _drop_oldest(directory: Path) -> None:
    """Delete the oldest entries until the cache is within its size limit."""
    entries = [(path.stat(), path) for path in directory.glob("[0-9a-f]" * 64 + "*")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
