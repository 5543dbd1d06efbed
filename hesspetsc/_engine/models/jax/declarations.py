"""Checks of what a caller declares of a model: boundary types, stencil width and convexity."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError, NotConverged, warn
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.models.jax.model import Fields
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.probing import not_local
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

_ROUNDING = 1e-10
_ASYMMETRY = 1e-9


def require_function(name: str, function: object) -> None:
    """Refuse a residual or functional that is not callable or not hashable."""
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, control, fields).")
    try:
        hash(function)
    except TypeError:
        raise InputError(
            f"{name} must be hashable, since its compiled kernels are kept. Freeze its dataclass, "
            "or call it from a plain function."
        ) from None


def patch_of(da: PETSc.DMDA) -> Patch:
    """Check a caller's DMDA, and return this rank's patch of it. Collective."""
    if not isinstance(da, PETSc.DMDA) or not da or da.getType() != "da":
        raise InputError("The grid must be a PETSc.DMDA that has not been destroyed.")
    counts = [stop - start for start, stop in da.getRanges()]
    if mpi_comm(da).allreduce(int(not counts or not all(counts))):
        raise InputError("The DMDA must be set up, with a cell or more on every rank.")
    kinds = PETSc.DM.BoundaryType
    names = {value: name for name, value in vars(kinds).items() if name.isupper()}
    for axis, kind in zip("xyz", da.getBoundaryType(), strict=False):
        if kind not in (kinds.NONE, kinds.GHOSTED, kinds.PERIODIC):
            raise InputError(
                f"The DMDA's boundary type along {axis} is {names.get(kind, kind)}, and a "
                "JaxProblem takes NONE, GHOSTED or PERIODIC. Use GHOSTED, and write the edge's "
                "condition into the residual: a field of ones is zero in the halo beyond it."
            )
    widths = tuple(np.array(each, int) for each in reversed(da.getOwnershipRanges()))
    periodic = tuple(kind == kinds.PERIODIC for kind in reversed(da.getBoundaryType()))
    return Patch(Decomposition(widths, mpi_comm(da)), periodic, da.getStencilWidth())


def require_local(
    patch: Patch,
    name: str,
    evaluate: Callable[..., np.ndarray],
    state: np.ndarray,
    control: np.ndarray,
    fields: Fields,
) -> None:
    """Refuse a function whose values depend on cells beyond the stencil width. Collective.

    It perturbs all arguments in one half of the patch, and compares values in the other half. The
    base point is perturbed too, since a product with a zero state would hide a dependence.
    On one rank a sum over a field is the constant that was meant, so it only gets a warning.
    """
    random = np.random.default_rng(0)

    def perturbed(array: ArrayLike, cells: tuple[slice, ...]) -> np.ndarray:
        copy = np.array(array)
        size = np.abs(copy[np.isfinite(copy)]).max(initial=0.0) or 1.0
        copy[cells] += size * random.uniform(0.05, 0.1, copy[cells].shape)
        return copy

    start = perturbed(state, ()), perturbed(control, ())
    before = evaluate(*start, fields)
    noise = _ROUNDING * np.abs(before[np.isfinite(before)]).max(initial=0.0)

    def place_that_changes(with_fields: bool) -> str:
        changed = np.zeros(before.shape, dtype=bool)
        for (axis, count), upper in itertools.product(enumerate(patch.shape), (False, True)):
            half, lead = (count + 1) // 2, (slice(None),) * axis
            far = (*lead, slice(half + 2 * patch.width, None) if upper else slice(count - half))
            watched = (*lead, slice(half) if upper else slice(count - half, None))
            moved = {k: perturbed(v, far) for k, v in fields.items()} if with_fields else fields
            after = evaluate(*(perturbed(each, far) for each in start), moved)
            changed[watched] |= ~np.isclose(after, before, 0.0, noise, equal_nan=True)[watched]
        return patch.locate(changed.reshape(*patch.shape, -1).any(axis=-1))

    if place := place_that_changes(with_fields=True):
        error = not_local(name, patch.width, f"distant cells change its value {place}")
        if patch.comm.size > 1 or place_that_changes(with_fields=False):
            raise error
        warn(f"This is right on one rank only, and is refused on more. {error}")


def require_convex(patch: Patch, matrix: PETSc.Mat) -> None:
    """Check that K's diagonal is positive, and that K scaled by it is symmetric. Collective."""

    def locate(rows: np.ndarray) -> str:
        return patch.locate(rows.reshape(*patch.shape, -1).any(axis=-1))

    probe, image = matrix.createVecs()
    try:
        matrix.getDiagonal(image)
        diagonal = image.array_r.copy()
        root = np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))
        probe.array[:] = gaussian_noise(natural_rows(matrix), [0])[0] / root
        matrix.mult(probe, image)
        product = image.array_r / root
        matrix.multTranspose(probe, image)
        skew = np.abs(image.array_r / root - product) / np.maximum(np.abs(product), 1.0)
    finally:
        probe.destroy()
        image.destroy()
    if place := locate(skew > _ASYMMETRY):
        raise InputError(
            f"convex=True says that K = dG/du is symmetric, but it is not {place}. Advection, or "
            "rows that fix a boundary value, usually cause this. Leave convex out."
        )
    # Only this point may be at fault, so a line search can still step back from it.
    if place := locate(diagonal <= 0):
        raise NotConverged(
            f"convex=True says that K = dG/du is positive definite, but its diagonal is not "
            f"positive {place}. Change the residual's sign, or leave convex out."
        )
