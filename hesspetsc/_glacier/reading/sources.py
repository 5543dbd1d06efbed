"""The groups of a case's open files, as sources of its variables."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hesspetsc._engine.errors import InputError, reading

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Source:
    """One group of an open file, not yet read or decoded. The root group's name is empty.

    With `free_names`, variables are named after a raster's file or bands, in any words.
    """

    path: Path
    name: str
    group: xr.Dataset
    free_names: bool


def local_path(source: str | os.PathLike[str]) -> Path:
    """Return a source as a path, refusing URLs, pipes and devices."""
    text = os.fspath(source)
    if re.match(r"[A-Za-z][\w+.-]*::?/|/vsi", text) and not os.path.lexists(text):
        raise InputError(f"{text} is an address, and only local files are read. Download it.")
    if os.path.exists(text) and not (os.path.isfile(text) or os.path.isdir(text)):
        raise InputError(f"{text} is a pipe or a device. Save its content as a file.")
    return Path(text)


def open_sources(path: Path, stack: ExitStack) -> list[Source]:
    """Open every group of a file. They stay open until the stack closes."""
    # Importing xarray takes most of a second, which a case that is no gridded file is spared.
    from hesspetsc._glacier.reading.formats import open_groups

    with reading(path):
        groups, is_raster = open_groups(path, stack)
    return [Source(path, name, group, is_raster) for name, group in groups.items()]
