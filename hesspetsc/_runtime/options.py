"""Defaults that petsc4py can only set through the options database."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hesspetsc._runtime.libraries import PETSc


def is_set(prefix: str | None, name: str) -> bool:
    return bool(PETSc.Options(prefix).hasName(name))


@contextmanager
def default_options(prefix: str | None, defaults: Mapping[str, object]) -> Iterator[None]:
    """Set those options that the user has not, and remove them again on leaving."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
