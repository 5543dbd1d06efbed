"""Matern priors on a DMDA or a finite-element mesh, of one, two or three dimensions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from hesspetsc._engine.errors import InputError, counted, require_positive, warn
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.collective import fail_together, on_every_rank
from hesspetsc._engine.runtime.libraries import MPI, PETSc, grid_of, mpi_comm

Deviations = float | np.ndarray | Sequence[float | np.ndarray]
_STD = "The prior's std"

# By dimension: kappa over the Robin coefficient that gives a straight edge the interior's variance.
_ROBIN_DIVISORS = {1: 1 + np.sqrt(2), 2: 1.42, 3: 1.0}


@runtime_checkable
class MaskedProblem(Protocol):
    """A problem that gives `matern_prior` the defaults of its `spacing` and its `mask`."""

    @property
    def cell_spacing(self) -> Sequence[float]:
        """(dx, dy, dz), as far as the grid has those axes."""

    @property
    def active_cells(self) -> np.ndarray:
        """Whether the control lives on each cell (z, y, x) that this rank owns."""


def _lattice_variance(kappa: float, steps: np.ndarray) -> float:
    """Return the diagonal of (kappa^2 - Laplacian)^-2 on an infinite grid with these spacings.

    The Fourier integral along the last axis has a closed form. Along the others, the quadrature
    points are crowded towards long waves, where the integrand peaks.
    """
    points = 4000 if len(steps) < 3 else 1000
    place = (np.arange(points) + 0.5) / points
    shift, weight = np.array(kappa**2), np.array(1.0)
    for step in steps[:-1]:
        shift = np.add.outer(shift, (2 * np.sin(np.pi * place**3 / 2) / step) ** 2)
        weight = np.multiply.outer(weight, 3 * place**2)
    along_last = (shift + 2 / steps[-1] ** 2) / (shift * (shift + 4 / steps[-1] ** 2)) ** 1.5
    return float(np.mean(along_last * weight))


def _positive(name: str, value: float | Sequence[float], count: int, of: str) -> np.ndarray:
    """Return `count` positive values, from an argument that gives one value or `count`."""
    values = np.atleast_1d(np.asarray(value, dtype=float))
    if values.shape not in ((1,), (count,)):
        raise InputError(f"{name} takes one value, or one for each of the {count} {of}.")
    for each in values:
        require_positive(name, each)
    return np.broadcast_to(values, count)


def _neighbours(da: PETSc.DMDA, numbers: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return the indices of each owned cell's neighbours along `axes`, or -1. Collective."""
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
    shifted = [np.roll(haloed, -way, -1 - axis)[inner] for axis in axes for way in (1, -1)]
    return np.where(numbers >= 0, shifted, -1).reshape(len(shifted), -1).T


def _owned_part(da: PETSc.DMDA, name: str, values: np.ndarray) -> np.ndarray:
    """Check the shape of a map of the global grid, and return this rank's subdomain of it."""
    shape = da.getSizes()[::-1]
    if np.shape(values) != shape:
        order = ", ".join("zyx"[-len(shape) :])
        raise InputError(f"{name} has shape {np.shape(values)}; ({order}) is {shape}.")
    return np.asarray(values)[tuple(slice(*span) for span in da.getRanges()[::-1])]


def _inside(problem: Problem, da: PETSc.DMDA, mask: np.ndarray | None) -> np.ndarray:
    """Return which of this rank's cells the fields live on."""
    if mask is None:
        if isinstance(problem, MaskedProblem):
            return problem.active_cells
        mask = np.broadcast_to(1, da.getSizes()[::-1])
    inside = _owned_part(da, "mask", mask) != 0
    if not np.isfinite(mask).all():
        raise InputError("mask has NaN or infinity. Give 0 where the fields do not live.")
    return inside


def _deviations(
    da: PETSc.DMDA, std: Deviations, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Split `std` into a scalar for each control and a factor for each local entry. Collective.

    The standard deviation is their product. The factors are None unless `std` holds a map, which
    is of the global grid or of this rank's subdomain.
    """
    count, comm = da.getDof(), mpi_comm(da)
    is_map = isinstance(std, np.ndarray) and std.ndim == inside.ndim and std.shape != (count,)
    given: Any = [std] if is_map or np.isscalar(std) or not np.iterable(std) else std
    given = list(given)
    scalars = _positive(_STD, [1.0 if np.ndim(each) else each for each in given], count, "controls")
    if not any(map(np.ndim, given)):
        return scalars, None
    factors = np.ones((*inside.shape, count))
    for index, each in enumerate(given * (count // len(given))):
        if np.ndim(each):
            is_owned = comm.allreduce(np.shape(each) == inside.shape, op=MPI.LAND)
            own = each if is_owned else on_every_rank(comm, partial(_owned_part, da, _STD, each))
            factors[..., index] = np.where(inside, own, 1.0)
    if faulty := comm.allreduce(int((~(np.isfinite(factors) & (factors > 0))).sum())):
        raise InputError(
            f"{_STD} must be positive and finite wherever the fields live, and is not at "
            f"{counted(faulty, 'value')} of its maps."
        )
    return scalars, factors.ravel()


def _rescale(root: PETSc.Mat, factors: np.ndarray, control: PETSc.Vec) -> PETSc.Mat:
    """Multiply the prior's standard deviations by `factors`, and return its mass matrix.

    With D = diag(factors), `root` becomes D^-1 R D^-1 in place, and the mass matrix is D^-2.
    """
    scales = as_vec(1 / factors, control)
    root.diagonalScale(scales, scales)
    scales.pointwiseMult(scales, scales)
    mass = PETSc.Mat().createAIJ(root.getSizes(), nnz=(1, 0), comm=root.getComm())
    mass.setDiagonal(scales)
    mass.assemble()
    scales.destroy()
    return mass


def _finite_element_prior(elements: Any, std: Any, length: Any, prefix: str | None) -> Prior:
    """Make the prior of precision R M^-1 R on a FormProblem's `control_elements`. Collective."""
    dimension, count = elements.dimension, elements.count
    lengths = _positive("length", length, count, "components")
    kappas = np.sqrt(16 - 4 * dimension) / lengths
    smoothness = 2 - dimension / 2
    # The variance of (kappa^2 - Laplacian)^-1 times white noise, far from any boundary.
    variances = math.gamma(smoothness) / (4 * np.pi) ** (dimension / 2) / kappas ** (2 * smoothness)
    scales = np.sqrt(variances) / _positive("std", std, count, "components")
    with fail_together(elements.comm):
        root = elements.helmholtz_matrix(kappas, kappas / _ROBIN_DIVISORS[dimension], scales)
    mass = elements.mass_matrix()
    volumes = mass.getRowSum()
    spacing = (volumes.sum() / volumes.getSize()) ** (1 / dimension)
    volumes.destroy()
    if lengths.min() < spacing:
        warn(
            f"The prior's length, {lengths.min():.3g}, is under the mean spacing of the control's "
            f"nodes, {spacing:.3g}, so the prior misses its std. Check the length's units, or "
            "refine the mesh."
        )
    prior = Prior(root, mass=mass, options_prefix=prefix)
    if dimension < 3:  # DOLFINx's numbering, and so a sample, depends on the ranks anyway.
        prior.whitened.factorise_mass()
    for each in (root, mass):
        each.destroy()
    return prior


def matern_prior(
    problem: Problem,
    std: Deviations,
    length: float | Sequence[float],
    *,
    spacing: Sequence[float] | None = None,
    mask: np.ndarray | None = None,
) -> Prior:
    """Make a prior of independent Matern fields, R ~ kappa^2 - Laplacian. Collective.

    A Robin condition at the mask's edge keeps the variance from growing there.

    Args:
        problem: One on a DMDA, or a FormProblem, which takes no maps, `spacing` or `mask`.
        std: The standard deviation: one value or map, or a sequence with one for each control. A
            map is an array (z, y, x) of the whole grid, or of this rank's subdomain.
        length: The correlation length: one value, or one for each control. In d dimensions it is
            sqrt(16 - 4 d) / kappa; an axis of one cell does not count.
        spacing: (dx, dy, dz), as far as the grid has those axes. By default the problem's own,
            if it has one, and else equal sides.
        mask: The cells (z, y, x) that the fields live on. By default those that the problem
            solves for.

    Returns:
        The prior, with a mean of zero. The caller destroys it.

    Raises:
        InputError: The control has no DMDA, or an argument has a wrong shape or value.
    """
    control, prefix = control_of(problem), getattr(problem, "options_prefix", None)
    if elements := getattr(problem, "control_elements", None):
        if spacing is not None or mask is not None:
            raise InputError("A FormProblem's prior takes no spacing or mask: its mesh gives both.")
        return _finite_element_prior(elements, std, length, prefix)
    da = grid_of(control)
    if da is None:
        raise InputError(
            "matern_prior needs a FormProblem, or a control that a PETSc.DMDA made. On another "
            "mesh, assemble the matrices yourself, and give them to Prior(root, mass=M)."
        )
    count, sizes = da.getDof(), da.getSizes()
    if spacing is None:
        equal_sides = [problem.cell_area ** (1 / len(sizes))]
        spacing = problem.cell_spacing if isinstance(problem, MaskedProblem) else equal_sides
    axes = [axis for axis, size in enumerate(sizes) if size > 1] or [0]
    widths = _positive("spacing", spacing, len(sizes), "axes")[axes]
    inside = _inside(problem, da, mask)
    lengths = _positive("The prior's length", length, count, "controls")
    stds, factors = _deviations(da, std, inside)
    own = (mpi_comm(control).exscan(inside.size) or 0) + np.arange(inside.size).reshape(-1, 1)
    beside = _neighbours(da, np.where(inside, own.reshape(inside.shape), -1), axes)
    steps, local = np.repeat(widths, 2), control.getLocalSize()

    nonzeros = (min(len(steps) + 1, local), min(len(steps), control.getSize() - local))
    root = PETSc.Mat().createAIJ(
        (control.getSizes(),) * 2, count, nnz=nonzeros, comm=control.getComm()
    )
    kappas = np.sqrt(16 - 4 * len(axes)) / lengths
    for index, (kappa, deviation) in enumerate(zip(kappas, stds, strict=True)):
        robin = kappa / _ROBIN_DIVISORS[len(axes)]
        faces = np.where(beside >= 0, 1 / steps**2, robin / (steps * (1 + robin * steps / 2)))
        values = np.column_stack([kappa**2 + faces.sum(axis=1), -faces])
        columns = np.column_stack([own, beside])
        root.setValuesRCV(
            (count * own + index).astype(PETSc.IntType),
            np.where(columns >= 0, count * columns + index, -1).astype(PETSc.IntType, "C"),
            np.ascontiguousarray(values) * np.sqrt(_lattice_variance(kappa, widths)) / deviation,
            PETSc.InsertMode.ADD_VALUES,
        )
    root.assemble()
    mass = None if factors is None else _rescale(root, factors, control)
    root.setOption(PETSc.Mat.Option.SPD, True)
    root.setDM(da)
    active = as_vec(np.repeat(inside.ravel(), count), control)
    prior = Prior(root, mass=mass, active=active, options_prefix=prefix)
    for each in (root, mass, active):
        if each is not None:
            each.destroy()
    return prior
