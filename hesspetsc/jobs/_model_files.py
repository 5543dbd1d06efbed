"""Running the function that FILE.py:NAME or module:NAME names. No result's content comes here."""

from __future__ import annotations

import importlib
import inspect
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.libraries import MPI


def build_model(text: str, comm: MPI.Comm) -> tuple[Any, list[Path]]:
    """Return what the named function gives for `comm`, and the file that holds it. Collective.

    An error in the user's own code is raised as it is, with its traceback.
    """
    where, _, name = text.rpartition(":")
    if text.endswith(".py"):
        raise InputError(f"Name the function in {text} that makes the model, as in {text}:build.")
    module = _run_file(Path(where)) if where.endswith(".py") else _import(where)
    if not callable(function := getattr(module, name, None)):
        known = (
            k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__
        )
        raise InputError(f"{where} has no function {name}. It has: {', '.join(known) or 'none'}.")
    try:
        inspect.signature(function).bind(comm)
    except TypeError:
        raise InputError(f"{text} must take one argument, the MPI communicator.") from None
    return function(comm), [Path(module.__file__)] if module.__file__ else []


def _run_file(path: Path) -> ModuleType:
    """Run a file as a module that can import its neighbours, as a script can."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check its name and folder.")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    module = sys.modules["hesspetsc_model"] = ModuleType("hesspetsc_model")
    module.__file__ = str(path.resolve())
    # From its source, since cached bytecode misses an edit that is made within a second.
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def _import(name: str) -> ModuleType:
    """Import a module, which may be in the working directory, as `python -m` would."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # The module is there, and lacks another.
            raise
        raise InputError(f"There is no module {name}. For a file, write FILE.py:NAME.") from None
