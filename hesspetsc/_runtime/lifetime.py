"""Destroying PETSc objects at a known point, since destruction is collective."""

from __future__ import annotations

import atexit
import ctypes
import sys
from typing import Any, TypeVar

from hesspetsc._runtime.libraries import MPI, PETSc

Owner = TypeVar("Owner", bound="Destroyable")


class Destroyable:
    """Makes a class that has `destroy` a context manager."""

    def destroy(self) -> Any:
        raise NotImplementedError

    def __enter__(self: Owner) -> Owner:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


# PETSc 3.18 loses objects that are queued while it empties the queue. So those that a shell
# matrix holds are kept here until it has finished.
_remains: list[object] | None = None


def collect_dropped_objects(comm: MPI.Comm | PETSc.Comm) -> None:
    """Collective. Free the parallel objects that Python has dropped on every rank.

    petsc4py only queues them, because ranks may drop them at different times.
    """
    global _remains
    _remains = []
    try:
        PETSc.garbage_cleanup(comm)
    finally:
        _remains = None


# The handles of the Python shell matrices that PETSc has not destroyed yet.
_living_shells: set[int] = set()


class ShellContext:
    """The base of a shell matrix's context. PETSc calls both methods."""

    def create(self, mat: PETSc.Mat) -> None:
        _living_shells.add(mat.handle)

    def destroy(self, mat: PETSc.Mat) -> None:
        _living_shells.discard(mat.handle)
        if _remains is not None:
            _remains.extend(vars(self).values())


@atexit.register
def _pin_living_shells() -> None:
    """PETSc empties its queue after Python has ended, when destroying a shell would crash.

    One more reference prevents that. A dropped shell has no Python object left to hold it.
    """
    for handle in _living_shells:
        library = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)
        library.PetscObjectReference(ctypes.c_void_p(handle))
