"""The operator kappa^2 - Laplacian on a structured grid, by finite volumes."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.sparse_terms import values_at
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.linalg.matrices import is_finite
from hesspetsc._engine.linalg.noise import natural_rows
from hesspetsc._engine.priors.mass import diagonal_matrix
from hesspetsc._engine.runtime.libraries import MPI, PETSc, grid_of, mpi_comm

# The name under which a control may have, composed onto it, the DMDA that holds its coordinates.
COORDINATE_GRID = "hesspetsc_coordinate_grid"
# Coordinates may be off by this share of a cell, as those in single precision are.
_ROUNDING = 1e-3


def _gaps_along(grid: PETSc.DMDA, number: int) -> np.ndarray:
    """Return the distances across the faces of axis `number`, from a grid's coordinates."""
    comm, places = mpi_comm(grid), np.empty(grid.getSizes()[number])
    if len(places) == 1:
        return np.ones(2)
    span = slice(*grid.getRanges()[number])
    shape = [stop - start for start, stop in grid.getRanges()[::-1]]
    own = grid.getCoordinates().array_r.reshape(*shape, -1)[..., number]
    rows = np.moveaxis(own, -1 - number, -1).reshape(-1, span.stop - span.start)
    for where, values in comm.allgather((span, rows[0])):
        places[where] = values
    gaps = np.diff(places) * np.sign(places[-1] - places[0])
    fits = gaps.min() > 0 and np.abs(rows - places[span]).max() <= _ROUNDING * gaps.min()
    if comm.allreduce(int(not fits)):
        name = "xyz"[number]
        raise InputError(
            f"matern_prior needs a DMDA whose coordinate {name} rises or falls along its axis, and "
            "is constant along the others. Give `spacing`, to measure in the grid's own "
            "directions, or assemble the matrices yourself, and give them to Prior(root, mass=M)."
        )
    if np.ptp(gaps) <= 2 * _ROUNDING * gaps.mean():
        gaps = np.full(len(gaps), gaps.mean())
    gaps = np.pad(gaps, 1, "edge")
    if grid.getBoundaryType()[number] == PETSc.DM.BoundaryType.PERIODIC:
        gaps[[0, -1]] = gaps[[0, -1]].mean()  # The two outer faces are one.
    return gaps


class Lattice:
    """The fields of a control on a grid of `shape`, (z, y, x), as a `Space`. All is collective.

    The control is a vector of a DMDA, or else holds one field in row-major order. `spacing` is
    (dx, dy, dz), or a DMDA with coordinates. An axis of one cell does not count in the `dimension`.
    """

    def __init__(
        self, control: PETSc.Vec, shape: tuple[int, ...], spacing: Any, mask: np.ndarray | None
    ) -> None:
        self.comm, self.shape = mpi_comm(control), shape
        self._da: Any = grid_of(control)
        self._sizes, self.count = control.getSizes(), control.getSize() // math.prod(shape)
        self._rows, self._whole = natural_rows(control), (*shape, self.count)
        *places, self.components = np.unravel_index(self._rows, self._whole)
        self._places, inside = tuple(places), np.ones(len(self._rows), bool)
        if mask is not None:
            inside = (values := self.local_values("mask", mask)) != 0
            if not is_finite(self.comm, values):
                raise InputError("mask has NaN or infinity. Give 0 where the fields do not live.")
            if not self.comm.allreduce(int(inside.sum())):
                raise InputError("mask is zero everywhere, so the fields have no cell to live on.")
        numbers = [number for number, size in enumerate(shape[::-1]) if size > 1] or [0]
        gaps = [
            np.full(shape[-1 - number] + 1, spacing[number])
            if isinstance(spacing, np.ndarray)
            else _gaps_along(spacing, number)
            for number in numbers
        ]
        self.dimension, self._is_uniform = len(numbers), not any(map(np.ptp, gaps))
        self._steps = np.array([np.mean(each[:-1] + each[1:]) / 2 for each in gaps])
        # For each local entry, axis and side: the gap, and the neighbour's index or -1.
        ends = (np.add.outer(places[-1 - number], [1, 0]) for number in numbers)
        self._gaps = np.stack([each[at] for each, at in zip(gaps, ends, strict=True)], axis=1)
        self._beside = self._neighbours(control, inside, numbers)
        self._cell_volumes = (self._gaps.mean(axis=2) / self._steps).prod(axis=1)
        self.volumes = inside * self._cell_volumes

    def _neighbours(self, control: PETSc.Vec, inside: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Return the index of each entry's next and last along these axes, if both are inside."""
        da, natural = self._da, np.empty(self._gaps.shape, int)
        for side, (index, number) in itertools.product((0, 1), enumerate(numbers)):
            size, place = self.shape[-1 - number], self._places[-1 - number]
            wraps = bool(da) and da.getBoundaryType()[number] == PETSc.DM.BoundaryType.PERIODIC
            other, stride = place + 1 - 2 * side, math.prod(self._whole[-1 - number :])
            exists = inside & (wraps | (other % size == other))
            natural[:, index, side] = np.where(
                exists, self._rows + (other % size - place) * stride, -1
            )
        indices = as_vec(np.where(inside, np.arange(*control.getOwnershipRange()), -1), control)
        in_order = da.createNaturalVec() if da else indices
        if da:
            da.globalToNatural(indices, in_order)
        natural[natural >= 0] = values_at(self.comm, in_order.array_r, natural[natural >= 0])
        indices.destroy(), in_order.destroy()
        return natural

    def local_values(self, name: str, values: Any) -> np.ndarray:
        """Return each local entry's value in a map of the grid, or of this rank's subdomain."""
        own = self._da and tuple(stop - start for start, stop in self._da.getRanges()[::-1])
        if self.comm.allreduce(np.shape(values) == own, op=MPI.LAND):
            return np.repeat(values, self.count)
        if wrong := set(self.comm.allgather(np.shape(values))) - {self.shape}:
            order = ", ".join("zyx"[-len(self.shape) :])
            raise InputError(f"{name} has shape {min(wrong)}; ({order}) is {self.shape}.")
        return np.asarray(values)[self._places]

    def variance(self, kappa: float) -> float:
        """Return the diagonal of (kappa^2 - Laplacian)^-2 on an infinite grid of the mean spacing.

        The Fourier integral along the last axis has a closed form. Along the others, the quadrature
        points are crowded towards long waves, where the integrand peaks.
        """
        steps = self._steps
        points = 4000 if len(steps) < 3 else 1000
        place = (np.arange(points) + 0.5) / points
        shift, weight = np.array(kappa**2), np.array(1.0)
        for step in steps[:-1]:
            shift = np.add.outer(shift, (2 * np.sin(np.pi * place**3 / 2) / step) ** 2)
            weight = np.multiply.outer(weight, 3 * place**2)
        along_last = (shift + 2 / steps[-1] ** 2) / (shift * (shift + 4 / steps[-1] ** 2)) ** 1.5
        return float(np.mean(along_last * weight))

    def mass_matrix(self) -> PETSc.Mat | None:
        """Return a new matrix of the cells' relative volumes, or None if they are all equal."""
        return None if self._is_uniform else diagonal_matrix(self.comm, self._cell_volumes)

    def helmholtz_matrix(
        self, kappas: np.ndarray, robins: np.ndarray, scales: np.ndarray
    ) -> PETSc.Mat:
        """Return scale (kappa^2 - Laplacian) for each field, with dq/dn + robin q = 0."""
        (local, size), sides, gaps = self._sizes, 2 * self.dimension, self._gaps
        nonzeros = min(sides + 1, local), min(sides, size - local)
        root = PETSc.Mat().createAIJ((self._sizes,) * 2, self.count, nonzeros, comm=self.comm)
        robin = robins[self.components].reshape(-1, 1, 1)
        faces = np.where(self._beside >= 0, 1 / gaps, robin / (1 + robin * gaps / 2))
        faces = (faces / gaps.mean(axis=2, keepdims=True)).reshape(-1, sides)
        values = np.column_stack([kappas[self.components] ** 2 + faces.sum(axis=1), -faces])
        values *= (scales[self.components] * self._cell_volumes)[:, np.newaxis]
        rows = (self.comm.exscan(local) or 0) + np.arange(local).reshape(-1, 1)
        columns = np.hstack([rows, self._beside.reshape(-1, sides)])
        indices = (each.astype(PETSc.IntType, "C") for each in (rows, columns))
        root.setValuesRCV(*indices, np.ascontiguousarray(values), PETSc.InsertMode.ADD_VALUES)
        root.assemble()
        if self._da:
            root.setDM(self._da)
        return root
