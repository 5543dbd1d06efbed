"""A model's terms as the entries of sparse matrices, where they have any."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hesspetsc._errors import NotConverged
from hesspetsc._linalg.matrices import as_aij, is_plain_aij
from hesspetsc._runtime.libraries import MPI, PETSc

if TYPE_CHECKING:
    from hesspetsc._adjoint.linearisation import Action


class NoFactor(NotConverged):
    """The whole Hessian cannot be factored. The message is a sentence that says why."""


class Entries(NamedTuple):
    """This rank's rows of a matrix. Rows are numbered from its first, and columns globally."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> Entries:
        return Entries(*(each[chosen] for each in self))

    def largest(self, count: int) -> np.ndarray:
        """The size of the largest entry in each of `count` rows."""
        sizes = np.zeros(count)
        np.maximum.at(sizes, self.rows, np.abs(self.values))
        return sizes


def diagonal_entries(first: int, values: np.ndarray) -> Entries:
    return Entries(np.arange(len(values)), first + np.arange(len(values)), values)


def entries_of(name: str, action: Action, transpose: bool = False) -> Entries:
    """Collective. Those that are not zero, of a stencil or a matrix, or of its transpose."""
    if hasattr(action, "entries"):
        found = Entries(*(action.transposed() if transpose else action).entries())  # type: ignore[union-attr]
    elif isinstance(action, PETSc.Mat) and is_plain_aij(plain := as_aij(action)):
        mat = plain.transpose(PETSc.Mat()) if transpose else plain
        starts, columns, values = mat.getValuesCSR()
        found = Entries(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values)
        for each in (mat, plain):
            if each is not action:
                each.destroy()
    else:
        raise NoFactor(f"{name} gives only its products, and a factor needs its entries.")
    return found.where(found.values != 0)


def values_at(comm: MPI.Comm, own: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Collective. A distributed array's values at these global places. `own` is this rank's."""
    starts = np.cumsum([0, *comm.allgather(len(own))])
    first = starts[comm.rank]
    here = (places >= first) & (places < first + len(own))
    wanted, repeats = np.unique(places[~here], return_inverse=True)
    asked = comm.alltoall(np.split(wanted, np.searchsorted(wanted, starts[1:-1])))
    answers = np.concatenate(comm.alltoall([own[each - first] for each in asked]))
    found = np.empty(len(places), own.dtype)
    found[here], found[~here] = own[places[here] - first], answers[repeats]
    return found
