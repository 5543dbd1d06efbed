"""Checks of what a caller declares of a model: its functions, boundary types and convexity."""

from __future__ import annotations

import functools

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.models.jax.model import PatchFunction
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

_ASYMMETRY = 1e-9


def fresh_function(name: str, function: PatchFunction) -> PatchFunction:
    """Check a caller's residual or functional, and return it as a function that no kernel has met.

    Kernels are kept by function, and this one may read constants that have changed since.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, control, fields).")
    return functools.partial(function)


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
