"""Matern priors on a DMDA or a finite-element mesh, of one, two or three dimensions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from hesspetsc._engine.errors import InputError, counted, require_positive
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.lattice import COORDINATE_GRID, Lattice
from hesspetsc._engine.priors.matern_fields import MaternFields
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.priors.whitened_prior import WhitenedPrior
from hesspetsc._engine.runtime.collective import fail_together, on_every_rank
from hesspetsc._engine.runtime.libraries import MPI, PETSc, grid_of, mpi_comm

Values = float | np.ndarray | Sequence[float | np.ndarray]
_STD, _LENGTH = "The prior's std", "The prior's length"


@runtime_checkable
class MaskedProblem(Protocol):
    """A problem that gives `matern_prior` the defaults of its `spacing` and its `mask`."""

    @property
    def cell_spacing(self) -> Sequence[float]:
        """(dx, dy, dz), as far as the grid has those axes."""

    @property
    def active_cells(self) -> np.ndarray:
        """Whether the control lives on each cell (z, y, x) that this rank owns."""


def _one_for_each(name: str, value: Any, count: int, of: str = "controls") -> np.ndarray:
    """Return `count` values, from an argument that gives one value or `count`."""
    values = np.atleast_1d(value)
    if values.shape not in ((1,), (count,)) or values.dtype.kind not in "iuf":
        raise InputError(f"{name} takes one value, or one for each of the {count} {of}.")
    return np.broadcast_to(values.astype(float), count)


def _positive(name: str, value: Any, count: int, of: str = "controls") -> np.ndarray:
    """Return `_one_for_each`, having checked that they are positive."""
    values = _one_for_each(name, value, count, of)
    for each in values:
        require_positive(name, each)
    return values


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
    if not mpi_comm(da).allreduce(int(inside.sum())):
        raise InputError("mask is zero everywhere, so the fields have no cell to live on.")
    return inside


def _split(
    name: str, values: Values, count: int, da: PETSc.DMDA | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Split values into a scalar for each control and a factor for each local entry. Collective.

    The factors are None unless there is a map, of the whole grid or of this rank's subdomain.
    """
    if da is None:
        return _one_for_each(name, values, count), None
    comm, shape = mpi_comm(da), tuple(stop - start for start, stop in da.getRanges()[::-1])
    given: Any = values if np.iterable(values) and not np.isscalar(values) else [values]
    if isinstance(values, np.ndarray):
        if values.shape == (*da.getSizes()[::-1], count) and len(values) != count:
            given = np.moveaxis(values, -1, 0)
        elif values.ndim == len(shape) and values.shape != (count,):
            given = [values]
    given = list(given)
    scalars = _one_for_each(name, [1.0 if np.ndim(each) else each for each in given], count)
    if not any(map(np.ndim, given)):
        return scalars, None
    factors = np.ones((*shape, count))
    for index, each in enumerate(given * (count // len(given))):
        if np.ndim(each):
            is_owned = comm.allreduce(np.shape(each) == shape, op=MPI.LAND)
            own = each if is_owned else on_every_rank(comm, partial(_owned_part, da, name, each))
            factors[..., index] = own
    return scalars, factors.ravel()


def _deviations(
    std: Values, fields: MaternFields, da: PETSc.DMDA | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return `std` as `_split` does, having checked it where the fields live. Collective."""
    scalars, factors = _split(_STD, std, fields.space.count, da)
    if factors is not None:
        factors = np.where(fields.volumes, factors, 1.0)
        usable = np.isfinite(factors) & (factors > 0)
        if faulty := fields.space.comm.allreduce(int((~usable).sum())):
            raise InputError(
                f"{_STD} must be positive and finite wherever the fields live, and is not at "
                f"{counted(faulty, 'value')} of its maps."
            )
    return _positive(_STD, scalars, len(scalars)), factors


def _mean(mean: Values, fields: MaternFields, da: PETSc.DMDA | None) -> np.ndarray:
    """Return the local entries of the mean, with zero for gaps beyond the mask. Collective."""
    scalars, factors = _split("mean, if it is no PETSc.Vec,", mean, fields.space.count, da)
    values = scalars[fields.components] * (1.0 if factors is None else factors)
    return np.where(np.isnan(values) & (fields.volumes == 0), 0.0, values)


def _kappas(lengths: np.ndarray, dimension: int) -> np.ndarray:
    """Return the kappas with which the correlation falls to about 0.14 at these distances."""
    return np.sqrt(16 - 4 * dimension) / lengths


def _grid_fields(
    problem: Problem, da: PETSc.DMDA, lengths: np.ndarray, spacing: Any, mask: Any, prefix: Any
) -> MaternFields:
    """Return the fields of a DMDA. Collective."""
    if spacing is None and isinstance(problem, MaskedProblem):
        spacing = problem.cell_spacing
    grid = problem.control.query(COORDINATE_GRID) or da
    if spacing is None and not grid.getCoordinates():
        spacing = problem.cell_area ** (1 / da.getDim())
        if lengths.min() < spacing:
            raise InputError(
                f"{_LENGTH}, {lengths.min():.3g}, is under one cell, whose side is taken to be "
                f"{spacing:.3g} from cell_area. That prior would be white noise. Give the DMDA "
                "coordinates, or give `spacing`, in the length's units."
            )
    steps = grid if spacing is None else _positive("spacing", spacing, da.getDim(), "axes")
    inside = _inside(problem, da, mask)
    lattice, count = Lattice(da, steps, inside), len(lengths)
    components = np.tile(np.arange(count), inside.size)
    volumes = np.repeat(inside.ravel() * lattice.volumes, count)
    kappas = _kappas(lengths, lattice.dimension)
    return MaternFields(lattice, lattice.variance, components, volumes, kappas, prefix)


def _element_fields(elements: Any, lengths: np.ndarray, prefix: Any) -> MaternFields:
    """Return the fields of a FormProblem's `control_elements`. Collective."""
    dimension, kappas = elements.dimension, _kappas(lengths, elements.dimension)

    def variance(kappa: float) -> float:
        smoothness = 2 - dimension / 2
        return math.gamma(smoothness) / (4 * np.pi) ** (dimension / 2) / kappa ** (2 * smoothness)

    def diagonal(scales: np.ndarray) -> np.ndarray:
        with fail_together(elements.comm), ExitStack() as held:
            held.callback((mat := elements.helmholtz_matrix(kappas, kappas, scales)).destroy)
            return mat.getDiagonal().array_r.copy()

    mass = elements.mass_matrix()
    volumes, total = mass.getDiagonal().array_r.copy(), mass.getRowSum().sum()
    spacing = (total / mass.getSize()[0]) ** (1 / dimension)
    mass.destroy()
    components = np.zeros(len(volumes), int)
    if elements.count > 1:  # However an element orders its entries, their scales tell them apart.
        numbers = np.arange(1.0, elements.count + 1)
        components = np.rint(diagonal(numbers) / diagonal(numbers**0)).astype(int) - 1
    if lengths.min() < spacing:
        raise InputError(
            f"{_LENGTH}, {lengths.min():.3g}, is under the mean spacing of the control's nodes, "
            f"{spacing:.3g}, so the mesh cannot hold such a field. Check the length's units, or "
            "refine the mesh."
        )
    return MaternFields(elements, variance, components, volumes, kappas, prefix)


def matern_prior(
    problem: Problem,
    std: Values,
    length: float | Sequence[float],
    *,
    mean: PETSc.Vec | Values | None = None,
    spacing: Sequence[float] | None = None,
    mask: np.ndarray | None = None,
) -> Prior:
    """Make a prior of independent Matern fields, R ~ kappa^2 - Laplacian. Collective.

    A Robin condition at the mask's edge keeps the variance from growing there. Each field has its
    `std` to 10% in the root mean square, and its `length` to 20% in the mean. Where a narrow or
    periodic domain, or large cells, would spoil that, kappa and R's scale are fitted to 3%.

    Args:
        problem: One on a DMDA; a FunctionProblem whose control is one array (z, y, x); or a
            FormProblem, which takes no maps, `spacing` or `mask`.
        std: The standard deviation: one value or map, or a sequence with one for each control. A
            map is an array (z, y, x) of the whole grid, or of this rank's subdomain.
        length: The distance at which the correlation is about 0.14: one value, or one for each
            control. On a wide domain of d dimensions it is sqrt(16 - 4 d) / kappa.
        mean: A vector laid out as the control, or values and maps as for `std`. By default zero.
        spacing: (dx, dy, dz), as far as the grid has those axes. By default the problem's own if
            it has one, or else from the DMDA's coordinates, or else equal sides of `cell_area`.
        mask: The cells (z, y, x) that the fields live on. By default those that the problem
            solves for.

    Returns:
        The prior. The caller destroys it.

    Raises:
        InputError: The control has no DMDA, an argument has a wrong shape or value, or the grid or
            mesh cannot hold such a field.
    """
    if not 1 <= len(shape := getattr(problem, "control_shape", ())) <= 3:
        return make_matern_prior(problem, std, length, mean, spacing, mask, fit=True)
    # The control's rows do not end where a DMDA's subdomains do, so each rank makes the whole grid.
    control, is_vec = control_of(problem), isinstance(mean, PETSc.Vec)
    with fail_together(mpi_comm(control)):
        da = PETSc.DMDA().create(sizes=shape[::-1], stencil_width=1, comm=PETSc.COMM_SELF)
        grid: Any = SimpleNamespace(control=da.createGlobalVec(), cell_area=1.0)
        given = None if is_vec else mean
        with make_matern_prior(grid, std, length, given, spacing, mask, fit=True) as whole:
            return _distributed(whole.whitened, control, mean if is_vec else None)


def _distributed(whole: WhitenedPrior, like: PETSc.Vec, mean: PETSc.Vec | None) -> Prior:
    """Lay out a prior that each rank holds whole as `like`, with another `mean` if one is given."""
    (first, end), precision = like.getOwnershipRange(), whole.precision()

    def own_rows(mat: PETSc.Mat) -> PETSc.Mat:
        starts, columns, values = mat.getValuesCSR()
        own = slice(starts[first], starts[end])
        csr = starts[first : end + 1] - starts[first], columns[own], values[own]
        return PETSc.Mat().createAIJ((like.getSizes(),) * 2, csr=csr, comm=like.getComm())

    return Prior(
        own_rows(precision.root),
        mass=None if precision.mass is None else own_rows(precision.mass),
        mean=as_vec(whole.mean[first:end], like) if mean is None else mean,
        active=as_vec(whole.active[first:end], like),
    )


def make_matern_prior(
    problem: Problem,
    std: Values,
    length: float | Sequence[float],
    mean: PETSc.Vec | Values | None = None,
    spacing: Sequence[float] | None = None,
    mask: np.ndarray | None = None,
    *,
    fit: bool,
) -> Prior:
    """Do the work of `matern_prior`. Collective.

    Without `fit`, kappa and R's scale are those of an infinite grid. The prior is then a fixed and
    smooth function of `std` and `length`, so that these can be stored for it, or calibrated.
    """
    control, prefix, da = control_of(problem), getattr(problem, "options_prefix", None), None
    if elements := getattr(problem, "control_elements", None):
        if spacing is not None or mask is not None:
            raise InputError("A FormProblem's prior takes no spacing or mask: its mesh gives both.")
        lengths = _positive(_LENGTH, length, elements.count)
        fields = _element_fields(elements, lengths, prefix)
    elif (da := grid_of(control)) is not None:
        lengths = _positive(_LENGTH, length, da.getDof())
        fields = _grid_fields(problem, da, lengths, spacing, mask, prefix)
    else:
        raise InputError(
            "matern_prior needs a FormProblem, a control that a PETSc.DMDA made, or one array of 1 "
            "to 3 axes. On another mesh, assemble the matrices yourself, and give them to "
            "Prior(root, mass=M). For independent entries, give Prior the vector of 1 / std."
        )
    stds, factors = _deviations(std, fields, da)
    with ExitStack() as held:
        if mean is not None and not isinstance(mean, PETSc.Vec):
            mean = own = as_vec(_mean(mean, fields, da), control)
            held.callback(own.destroy)
        prior = fields.prior(stds, factors, mean)
        if fit and fields.may_miss(prior.whitened, stds, factors, lengths):
            prior.destroy()
            prior = fields.fitted(lengths).prior(stds, factors, mean)
    if elements and elements.dimension < 3:  # DOLFINx's numbering depends on the ranks anyway.
        prior.whitened.factorise_mass()
    return prior
