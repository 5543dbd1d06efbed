"""A spectrum's file: its pairs, their residuals, and the mass matrix of their inner product."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.sparse_terms import NoFactor, entries_of, values_at
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.linalg.noise import RowOrder, attached_order, natural_rows
from hesspetsc._engine.runtime.collective import shared_out
from hesspetsc._engine.runtime.libraries import MPI, PETSc, grid_of, mpi_comm
from hesspetsc._engine.storage.files import (
    Group,
    Variable,
    axes_of,
    counting_axis,
    open_result,
    read_attributes,
    read_vectors,
    write_result,
)
from hesspetsc._engine.storage.vector_layout import SpreadVectors, VectorLayout

KINDS = ("spectrum", "checkpoint")
_MASS = ("mass_row", "mass_column", "mass_value")


@dataclass(frozen=True, eq=False)
class StoredSpectrum:
    """A stored spectrum without its eigenvectors. `axes` has the coordinates of their axes."""

    path: Path
    attributes: dict[str, Any]
    eigenvalues: np.ndarray
    eigen_residual: np.ndarray
    orthogonality_residual: np.ndarray
    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def is_certified(self) -> bool:
        return bool(self.attributes.get("certified"))

    @property
    def may_not_lead(self) -> bool:
        """Whether the file is complete, but does not record that its pairs are the leading ones."""
        known = "leading" in self.attributes or not len(self.eigenvalues)
        return bool(self.attributes["converged"]) and not known


def layout_of(owner: PETSc.Vec | PETSc.Mat) -> VectorLayout:
    """Return how its vectors are stored: on a DMDA's own axes, or else by `row`. Collective."""
    size, grid = int(np.ravel(owner.getSize())[0]), grid_of(owner)
    axes = {"row": size}
    if grid is not None and np.prod(grid.getSizes()) * grid.getDof() == size:
        axes = dict(reversed(list(zip("xyz", grid.getSizes(), strict=False))))
        axes |= {"component": grid.getDof()} if grid.getDof() > 1 else {}
    order = attached_order(owner) or RowOrder(natural_rows(owner))
    return VectorLayout(mpi_comm(owner), axes, order.rows, order.numbering)


def mass_variables(mass: PETSc.Mat | None, layout: VectorLayout) -> dict[str, Variable]:
    """Return a mass matrix's nonzeros to store, or nothing for a shell. Collective."""
    if mass is None:
        return {}
    try:
        rows, columns, values = entries_of("B", mass)
    except NoFactor:
        return {}
    own = layout.places[rows], values_at(layout.comm, layout.places, columns), values
    parts = [np.concatenate(layout.comm.gather(each) or [each[:0]]) for each in own]
    entries = {name: Variable(("entry",), v, "1") for name, v in zip(_MASS, parts, strict=True)}
    return counting_axis("entry", len(parts[0]), first=0) | entries


def write_spectrum(
    path: Path,
    kind: str,
    beside: Group,
    vectors: SpreadVectors,
    by_mode: Mapping[str, np.ndarray],
    units: str = "1",
) -> None:
    """Write eigenvectors, their values and residuals `by_mode`, and what goes `beside` them."""
    variables = axes_of(vectors.layout) | counting_axis("mode", len(vectors.order))
    for name, values in by_mode.items():
        variables[name] = Variable(("mode",), values, units if name == "eigenvalues" else "1")
    variables["eigenvectors"] = Variable(("mode", *vectors.layout.dimensions), vectors, "1")
    attributes = {**beside.attributes, "numbering": vectors.layout.numbering or None}
    content = Group(attributes, {**variables, **beside.variables})
    write_result(vectors.layout.comm, path, kind, content)


def read_spectrum(path: Path, *kinds: str) -> StoredSpectrum:
    """Read everything of a spectrum or a checkpoint but its eigenvectors."""
    with open_result(path, *kinds or KINDS) as file:
        names = ("eigenvalues", "eigen_residual", "orthogonality_residual")
        scales = [axis[0] for axis in file["eigenvectors"].dims][1:]
        axes = {scale.name.lstrip("/"): scale[()] for scale in scales}
        return StoredSpectrum(
            path, read_attributes(file), axes=axes, **{name: file[name][()] for name in names}
        )


def even_layout(comm: MPI.Comm, stored: StoredSpectrum) -> VectorLayout:
    """Return the layout that gives each rank PETSc's default share of the rows, in natural order.

    In that order a cell's controls are neighbours, where a file has a map for each.
    """
    places = np.arange(np.prod(stored.shape)).reshape(stored.shape)
    if "control" in stored.axes:
        places = np.moveaxis(places, 0, -1)
    own = np.array_split(places.ravel(), comm.size)[comm.rank]
    axes = dict(zip(stored.axes, stored.shape, strict=True))
    return VectorLayout(comm, axes, own, stored.attributes.get("numbering", ""))


def stored_vectors(stored: StoredSpectrum, layout: VectorLayout, count: int) -> Block:
    """Read this rank's entries of the first `count` eigenvectors. Collective."""
    return read_vectors(stored.path, "eigenvectors", layout, np.empty((count, len(layout.places))))


def stored_mass(stored: StoredSpectrum, layout: VectorLayout) -> PETSc.Mat | None:
    """Read the mass matrix, if there is one, for the spectrum's `even_layout`. Collective."""
    places, sizes = layout.comm.gather(layout.places), (len(layout.places), layout.size)

    def read() -> list[Any]:
        with open_result(stored.path) as file:
            if _MASS[0] not in file:
                return [None] * len(places)
            rows, columns, values = (file[name][()] for name in _MASS)
        whole = scipy.sparse.csr_matrix((values, (rows, columns)), (layout.size,) * 2)
        return [whole[each] for each in places]

    if (own := shared_out(layout.comm, read)) is None:
        return None
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=layout.comm)


def require_comparable(a: StoredSpectrum, b: StoredSpectrum) -> None:
    """Refuse two spectra if one is empty, or if their vectors lie on different grids."""
    for stored in (a, b):
        if not len(stored.eigenvalues):
            raise InputError(f"{stored.path} holds no eigenpairs. Continue it with `resume`.")
    if a.attributes.get("numbering") != b.attributes.get("numbering"):
        raise InputError(
            f"{a.path} and {b.path} number their unknowns differently, since those of their "
            "elements depend on the ranks. Compute both on the same mesh and number of ranks."
        )
    fits = np.prod(a.shape) == np.prod(b.shape)
    if "row" not in a.axes | b.axes:
        fits = a.shape == b.shape and all(
            np.abs(a.axes[name] - b.axes[name]).max() <= np.ptp(a.axes[name][:2]) / 100
            for name in {"x", "y"} & set(a.axes) & set(b.axes)
        )
    if not fits:
        raise InputError(
            f"{a.path} and {b.path} differ in their grid or their controls: their vectors have "
            f"shapes {a.shape} and {b.shape}. Compute both on one grid, at one place."
        )
