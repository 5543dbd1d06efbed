"""The PETSc options database: queries, temporary defaults, and errors that options cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.libraries import PETSc, petsc_message, python_errors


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


def given_options(prefix: str, *families: str) -> list[str]:
    """List the options set under a prefix that begin with one of `families`, such as "ksp_"."""
    names = (name.lower() for name in PETSc.Options().getAll())
    starts = tuple(prefix.lower() + family for family in families)
    return [name[len(prefix) :] for name in names if name.startswith(starts)]


@contextmanager
def refused_options(prefix: str, *families: str, always: bool = False) -> Iterator[None]:
    """Turn a PETSc error into an InputError that names the user's options of these families.

    If there are no such options, the error passes unchanged, unless `always` is set.
    """
    try:
        with python_errors():
            yield
    except PETSc.Error as error:
        names = given_options(prefix, *families)
        if not (names or always):
            raise
        values = PETSc.Options().getAll()
        given = " ".join(f"-{prefix}{n} {values.get(prefix + n) or ''}".strip() for n in names)
        raise InputError(
            f"PETSc cannot work with {given or 'what `configure` has set'}: {petsc_message(error)}."
        ) from None
