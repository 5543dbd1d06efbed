"""Matern priors on a DMDA or a finite-element mesh, of one, two or three dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted, require_positive
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.lattice import COORDINATE_GRID, Lattice
from hesspetsc._engine.priors.matern_fields import MaternFields, Space
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.libraries import PETSc, grid_of

Values = float | np.ndarray | Sequence[float | np.ndarray]
_STD, _LENGTH = "The prior's std", "The prior's length"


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


def _split(name: str, values: Values, space: Space) -> tuple[np.ndarray, np.ndarray | None]:
    """Split values into a scalar for each control and a factor for each local entry. Collective.

    The factors are None unless there is a map.
    """
    if not isinstance(space, Lattice):
        return _one_for_each(name, values, space.count), None
    count, shape = space.count, space.shape
    given: Any = values if np.iterable(values) and not np.isscalar(values) else [values]
    if isinstance(values, np.ndarray):
        if values.shape == (*shape, count) and len(values) != count:
            given = np.moveaxis(values, -1, 0)
        elif values.ndim == len(shape) and values.shape != (count,):
            given = [values]
    given = list(given)
    scalars = _one_for_each(name, [1.0 if np.ndim(each) else each for each in given], count)
    if not any(map(np.ndim, given)):
        return scalars, None
    factors = np.ones(len(space.components))
    for index, each in enumerate(given * (count // len(given))):
        if np.ndim(each):
            np.copyto(factors, space.local_values(name, each), where=space.components == index)
    return scalars, factors


def _lattice(problem: Problem, length: Any, spacing: Any, mask: Any) -> Lattice:
    """Return the grid of a problem's control. Collective."""
    da = grid_of(problem.control)
    shape = da.getSizes()[::-1] if da else getattr(problem, "control_shape", ())
    if not 1 <= len(shape) <= 3:
        raise InputError(
            "matern_prior needs a FormProblem, a control that a PETSc.DMDA made, or one array of 1 "
            "to 3 axes. On another mesh, assemble the matrices yourself, and give them to "
            "Prior(root, mass=M). For independent entries, give Prior the vector of 1 / std."
        )
    spacing = getattr(problem, "cell_spacing", None) if spacing is None else spacing
    mask = getattr(problem, "active_cells", None) if mask is None else mask
    grid = problem.control.query(COORDINATE_GRID) or da
    if spacing is None and not (grid and grid.getCoordinates()):
        spacing = problem.cell_area ** (1 / len(shape))
        if (least := _positive(_LENGTH, length, da.getDof() if da else 1).min()) < spacing:
            raise InputError(
                f"{_LENGTH}, {least:.3g}, is under one cell, whose side is taken to be "
                f"{spacing:.3g} from cell_area. That prior would be white noise. Give the DMDA "
                "coordinates, or give `spacing`, in the length's units."
            )
    steps = grid if spacing is None else _positive("spacing", spacing, len(shape), "axes")
    return Lattice(problem.control, shape, steps, mask)


def _require_resolved(elements: Any, length: float) -> None:
    """Refuse a length under the mean spacing of a FormProblem's control nodes. Collective."""
    sums = elements.mass_matrix().getRowSum()
    if length < (spacing := (sums.sum() / sums.getSize()) ** (1 / elements.dimension)):
        raise InputError(
            f"{_LENGTH}, {length:.3g}, is under the mean spacing of the control's nodes, "
            f"{spacing:.3g}, so the mesh cannot hold such a field. Check the length's units, or "
            "refine the mesh."
        )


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
    A problem that sets `stores_prior` keeps those of an infinite grid. Its prior is then a fixed
    and smooth function of `std` and `length`, so that these can be stored for it, or calibrated.

    Args:
        problem: One on a DMDA; a FunctionProblem whose control is one array (z, y, x); or a
            FormProblem, which takes no maps, `spacing` or `mask`.
        std: The standard deviation: one value or map, or a sequence with one for each control. A
            map is an array (z, y, x) of the whole grid, or of this rank's subdomain.
        length: The distance at which the correlation is about 0.14: one value, or one for each
            control. On a wide domain of d dimensions it is sqrt(16 - 4 d) / kappa.
        mean: A vector laid out as the control, or values and maps as for `std`. By default the
            problem's `prior_mean` if it has one, or else zero.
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
    control, elements = control_of(problem), getattr(problem, "control_elements", None)
    if elements and (spacing is not None or mask is not None):
        raise InputError("A FormProblem's prior takes no spacing or mask: its mesh gives both.")
    space = elements or _lattice(problem, length, spacing, mask)
    lengths = _positive(_LENGTH, length, space.count)
    stds, factors = _split(_STD, std, space)
    _positive(_STD, stds, space.count)
    if factors is not None:
        factors = np.where(space.volumes, factors, 1.0)
        if faulty := space.comm.allreduce(int((~(np.isfinite(factors) & (factors > 0))).sum())):
            raise InputError(
                f"{_STD} must be positive and finite wherever the fields live, and is not at "
                f"{counted(faulty, 'value')} of its maps."
            )
    mean = getattr(problem, "prior_mean", None) if mean is None else mean
    if mean is not None and not isinstance(mean, PETSc.Vec):
        means, maps = _split("mean, if it is no PETSc.Vec,", mean, space)
        values = means[space.components] * (1.0 if maps is None else maps)
        mean = as_vec(np.where(np.isnan(values) & (space.volumes == 0), 0.0, values), control)
    # With these kappas, the correlation falls to about 0.14 at the lengths.
    kappas = np.sqrt(16 - 4 * space.dimension) / lengths
    fields = MaternFields(space, kappas, getattr(problem, "options_prefix", None))
    prior = fields.prior(stds, factors, mean)
    if elements:  # Only now, since elements that have no such prior are the first thing to mend.
        _require_resolved(elements, lengths.min())
    may_fit = not getattr(problem, "stores_prior", False)
    if may_fit and fields.may_miss(prior.whitened, stds, factors, lengths):
        prior.destroy()
        prior = fields.fitted(lengths).prior(stds, factors, mean)
    if elements and elements.dimension < 3:  # DOLFINx's numbering depends on the ranks anyway.
        prior.whitened.factorise_mass()
    return prior
