"""A case's files and their variables, which stay on disk until a window of one is read."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError, reading
from hesspetsc._engine.options import PathName
from hesspetsc._glacier.reading.decoding import UNNAMED, decoded, text_attribute
from hesspetsc._glacier.reading.names import name_within

if TYPE_CHECKING:
    import xarray as xr


def listed(given: Any, refusal: str) -> Sequence[PathName]:
    """Return an argument that must be one or more paths as a list."""
    paths: Any = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError(refusal)
    return paths


def local_paths(sources: Iterable[PathName]) -> list[Path]:
    """Return the sources as paths, each file once, refusing URLs, pipes and devices."""
    paths = {}
    for text in (os.fspath(each) for each in sources):
        if re.match(r"[A-Za-z][\w+.-]*::?/|/vsi", text) and not os.path.lexists(text):
            raise InputError(f"{text} is an address, and only local files are read. Download it.")
        if os.path.exists(text) and not (os.path.isfile(text) or os.path.isdir(text)):
            raise InputError(f"{text} is a pipe or a device. Save its content as a file.")
        paths[Path(text).resolve()] = Path(text)
    return list(paths.values())


class File:
    """A gridded file, open until `held` closes. Then it has no `groups`, and can be pickled."""

    def __init__(self, path: Path, held: ExitStack) -> None:
        self.path, self._absolute = path, path.absolute()
        self._version = self._open(path, held)

    def _open(self, path: Path, held: ExitStack) -> tuple[int, int]:
        # Importing xarray takes most of a second, which a case that is no gridded file is spared.
        from hesspetsc._glacier.reading.formats import open_groups

        with reading(path):
            self.groups, self.is_raster = open_groups(path, held)
        held.callback(self.groups.clear)
        return path.stat().st_size, path.stat().st_mtime_ns

    def reopen(self, held: ExitStack) -> None:
        if not self.groups and self._open(self._absolute, held) != self._version:
            raise InputError(f"{self.path} has changed since the case was loaded. Load it again.")

    def variables(self) -> list[FileVariable]:
        """Return the numeric variables of every group."""
        return [
            FileVariable(self, group, name)
            for group, dataset in self.groups.items()
            for name, each in dataset.variables.items()
            if each.dtype.kind in "iufb"
        ]


@dataclass(frozen=True)
class FileVariable:
    """A variable of a file. The root group's name is empty."""

    file: File
    group: str
    name: str

    def __str__(self) -> str:
        return f"{self.path_in_file} in {self.file.path.name}"

    def summary(self) -> str:
        """Describe its units, its shape and its title."""
        units, title = self.text("units") or "no units", self.text("long_name")
        shape = " x ".join(map(str, self.stored.shape))
        return f"{self} [{units}], {shape}" + f": {title[:80]}" * bool(title)

    @property
    def path_in_file(self) -> str:
        return f"{self.group}/{self.name}".lstrip("/")

    @property
    def stored(self) -> xr.Variable:
        """The variable as the file has it, neither read nor decoded."""
        return self.file.groups[self.group].variables[self.name]

    def text(self, attribute: str) -> str:
        return text_attribute(self.stored.attrs, attribute)

    def siblings(self) -> dict[str, FileVariable]:
        """Return the numeric variables of its group, by name."""
        return {each.name: each for each in self.file.variables() if each.group == self.group}

    def window(self, index: Mapping[str, int | slice], *last: str) -> xr.Variable:
        """Read some stored numbers, with these dimensions `last`."""
        with reading(self.file.path):
            return self.stored[index].compute().transpose(..., *last)

    def values(self, index: Mapping[str, int | slice] | None = None, *last: str) -> np.ndarray:
        """Read and decode a window, or else the whole."""
        return decoded(self.window(index or {}, *last))

    @functools.cached_property
    def key(self) -> str:
        """Its name as the tables of `names` spell it. A raster may be named in any words."""
        return next(filter(None, map(name_within, self.labels)), self.name.lower())

    @property
    def labels(self) -> list[str]:
        """The free text that names a raster's band: its own, and its file's if it is alone."""
        if not self.file.is_raster:
            return []
        return [self.name] + [self.file.path.stem] * (len(self.file.groups[""].data_vars) == 1)

    def spellings(self) -> set[str]:
        """Return the names by which --var may refer to the variable."""
        path, own = self.file.path, {self.name, self.path_in_file, f"/{self.path_in_file}"}
        if self.file.is_raster:
            bands = list(self.file.groups[""].data_vars)
            own |= {f"{word}{bands.index(self.name) + 1}" for word in ("band_", "band", "")}
            own |= {path.stem, path.name, str(path)} if len(bands) == 1 else set()
        return own | {f"{file}:{name}" for name in own for file in (path, path.name)}

    def is_time(self, dimension: str) -> bool:
        """Return whether a dimension is time, or has no name and so may be."""
        if re.match(rf"time|year|month|t$|{UNNAMED}", dimension.lower()):
            return True
        axis = self.siblings().get(dimension)
        return axis is not None and (axis.text("axis") == "T" or " since " in axis.text("units"))

    def time_methods(self) -> list[str]:
        """Return the CF cell methods along time, less a climatology's mean over its years."""
        text = self.text("cell_methods").lower()
        return re.findall(r"\btime\w*: *(?:\w+: *)*(?!mean over years)(\w+)\b(?!:)", text)

    @property
    def long_sizes(self) -> dict[str, int]:
        """The sizes of the dimensions that are longer than 1."""
        return {name: size for name, size in self.stored.sizes.items() if size > 1}

    @property
    def has_layers(self) -> bool:
        """Whether the variable has a third spatial dimension, such as depth."""
        return sum(not self.is_time(name) for name in self.long_sizes) > 2


def listing(variables: list[FileVariable], most: int = 30) -> str:
    """Join the first names for a message."""
    shown = ", ".join(each.path_in_file for each in variables[:most])
    return (shown or "none") + ", ..." * (len(variables) > most)
