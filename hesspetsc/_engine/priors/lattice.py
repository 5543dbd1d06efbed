"""The operator kappa^2 - Laplacian on a DMDA, by finite volumes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.priors.mass import diagonal_matrix
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

# The name under which a control may have, composed onto it, the DMDA that holds its coordinates.
COORDINATE_GRID = "hesspetsc_coordinate_grid"
# Coordinates may be off by this share of a cell, as those in single precision are.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis of a grid, x being `number` 0. `gaps` are the distances across its cells' faces."""

    number: int
    gaps: np.ndarray

    @functools.cached_property
    def widths(self) -> np.ndarray:
        return (self.gaps[:-1] + self.gaps[1:]) / 2


def _gaps_along(grid: PETSc.DMDA, number: int) -> np.ndarray:
    """Return an axis's gaps, from a grid's coordinates. Collective."""
    comm, places = mpi_comm(grid), np.empty(grid.getSizes()[number])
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
    return np.pad(gaps, 1, "edge")


def _axis(da: PETSc.DMDA, number: int, spacing: np.ndarray | PETSc.DMDA) -> Axis:
    """Return an axis of a grid, from a spacing or from a grid's coordinates. Collective."""
    size = da.getSizes()[number]
    if isinstance(spacing, np.ndarray):
        return Axis(number, np.full(size + 1, spacing[number]))
    gaps = _gaps_along(spacing, number) if size > 1 else np.ones(2)
    if da.getBoundaryType()[number] == PETSc.DM.BoundaryType.PERIODIC:
        gaps[[0, -1]] = gaps[[0, -1]].mean()  # The two outer faces are one.
    return Axis(number, gaps)


def _neighbours(da: PETSc.DMDA, numbers: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Return the indices of each owned cell's next and last along `axes`, or -1. Collective."""
    kinds = PETSc.DM.BoundaryType
    edges = [each if each == kinds.PERIODIC else kinds.GHOSTED for each in da.getBoundaryType()]
    cells = PETSc.DMDA().create(
        sizes=da.getSizes(),
        proc_sizes=da.getProcSizes(),
        ownership_ranges=da.getOwnershipRanges(),
        boundary_type=edges,
        stencil_width=1,
        comm=da.getComm(),
    )
    owned, local = cells.createGlobalVec(), cells.createLocalVec()
    owned.array[:] = numbers.ravel() + 1.0
    cells.globalToLocal(owned, local)
    haloed = local.array_r.reshape(np.add(numbers.shape, 2)) - 1
    for each in (owned, local, cells):
        each.destroy()
    inner = (slice(1, -1),) * numbers.ndim
    shifted = [np.roll(haloed, -way, -1 - axis.number)[inner] for axis in axes for way in (1, -1)]
    return np.where(numbers >= 0, shifted, -1).reshape(len(shifted), -1).T


class Lattice:
    """The `count` fields of a DMDA, on this rank's cells that are `inside`. Collective.

    An axis of one cell does not count in the `dimension`. `volumes` are relative to the mean.
    """

    def __init__(
        self, da: PETSc.DMDA, spacing: np.ndarray | PETSc.DMDA, inside: np.ndarray
    ) -> None:
        numbers = [number for number, size in enumerate(da.getSizes()) if size > 1] or [0]
        self._da, self._axes = da, [_axis(da, number, spacing) for number in numbers]
        self.comm, self.count, self.dimension = mpi_comm(da), da.getDof(), len(numbers)
        own = (self.comm.exscan(inside.size) or 0) + np.arange(inside.size).reshape(-1, 1)
        beside = _neighbours(da, np.where(inside, own.reshape(inside.shape), -1), self._axes)
        self._columns = np.column_stack([own, beside])
        places = np.mgrid[tuple(slice(*span) for span in da.getRanges()[::-1])][::-1]
        along = [(axis, places[axis.number].ravel()) for axis in self._axes]
        self._widths = np.column_stack([axis.widths[at] for axis, at in along])
        self._gaps = np.column_stack([axis.gaps[at + by] for axis, at in along for by in (1, 0)])
        self._steps = np.array([axis.widths.mean() for axis in self._axes])
        self.volumes = (self._widths / self._steps).prod(axis=1)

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
        is_uniform = not any(np.ptp(axis.gaps) for axis in self._axes)
        return None if is_uniform else diagonal_matrix(self.comm, self.volumes.repeat(self.count))

    def helmholtz_matrix(
        self, kappas: np.ndarray, robins: np.ndarray, scales: np.ndarray
    ) -> PETSc.Mat:
        """Return scale (kappa^2 - Laplacian) for each field, with dq/dn + robin q = 0."""
        columns, sides = self._columns, 2 * self.dimension
        local, size = self.count * len(columns), self.count * math.prod(self._da.getSizes())
        nonzeros = min(sides + 1, local), min(sides, size - local)
        root = PETSc.Mat().createAIJ(((local, size),) * 2, self.count, nonzeros, comm=self.comm)
        for index, (kappa, robin, scale) in enumerate(zip(kappas, robins, scales, strict=True)):
            across_edges = robin / (1 + robin * self._gaps / 2)
            faces = np.where(columns[:, 1:] >= 0, 1 / self._gaps, across_edges)
            faces /= np.repeat(self._widths, 2, axis=1)
            values = np.column_stack([kappa**2 + faces.sum(axis=1), -faces])
            indices = np.where(columns >= 0, self.count * columns + index, -1)
            root.setValuesRCV(
                indices[:, :1].astype(PETSc.IntType, "C"),
                indices.astype(PETSc.IntType, "C"),
                np.ascontiguousarray(scale * self.volumes[:, np.newaxis] * values),
                PETSc.InsertMode.ADD_VALUES,
            )
        root.assemble()
        root.setDM(self._da)
        return root
