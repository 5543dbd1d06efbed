"""Gaussian priors, given by a square root of their precision."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hesspetsc._adjoint.linearisation import Problem
from hesspetsc._errors import InputError, require_positive
from hesspetsc._grid.patch import Patch
from hesspetsc._linalg.blocks import Block, as_block, as_vec, block_multiplier
from hesspetsc._linalg.factorisation import default_groups
from hesspetsc._linalg.noise import gaussian_noise, natural_rows
from hesspetsc._linalg.solver import LinearSolver
from hesspetsc._runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._runtime.lifetime import Destroyable
from hesspetsc._runtime.memory import memory_per_rank

_ROBIN_DIVISOR = 1.42
_EXPECTED_SOLVES = 2000


class Prior(Destroyable):
    """Collective. A control with mean zero and precision R^2, `root` being R.

    R is symmetric positive definite, and laid out as the control. Its solver answers to
    `-<prefix>prior_ksp_*`. Entries where the vector `active` is zero stay at zero; R must not
    couple them to the others.
    """

    def __init__(
        self, root: PETSc.Mat, *, active: PETSc.Vec | None = None, options_prefix: str | None = None
    ) -> None:
        self.root = root
        self._rows = natural_rows(root)
        self._active = np.ones(len(self._rows)) if active is None else 1.0 * (active.array_r != 0)
        self._whiten = block_multiplier(root)
        prefix = (options_prefix or "") + "prior_"
        groups = 1
        if root.getType().endswith("aij"):
            comm = mpi_comm(root)
            groups = default_groups(comm.size, memory_per_rank(comm), root.getSize()[0], prefix)
        self._solver = LinearSolver(root, prefix, True, groups, _EXPECTED_SOLVES)

    def _colour(self, block: Block) -> Block:
        """R^-1 z: white noise becomes a draw from the prior."""
        return self._solver.solve(block * self._active)

    def _require_layout(self, control: PETSc.Vec) -> None:
        if mpi_comm(control).allreduce(int(control.getLocalSize() != len(self._rows))):
            raise InputError("The prior's root must have the control's size and layout on ranks.")

    def _vec(self, row: np.ndarray) -> PETSc.Vec:
        dm = grid_of(self.root)
        like = dm.createGlobalVec() if dm else self.root.createVecRight()
        vec = as_vec(row, like)
        like.destroy()
        return vec

    def sample(self, seed: int = 0) -> PETSc.Vec:
        """Collective. A draw that is the same on any number of ranks."""
        return self._vec(self._colour(gaussian_noise(self._rows, [0], seed)))

    def cost(self, control: PETSc.Vec) -> float:
        """Collective. |R m|^2 / 2."""
        white = self._whiten(as_block(control))
        return mpi_comm(control).allreduce(float(np.vdot(white, white))) / 2

    def destroy(self) -> None:
        """Collective. Free the factor."""
        self._solver.destroy()


def _lattice_variance(kappa: float, dx: float, dy: float) -> float:
    """The diagonal of (kappa^2 - Laplacian)^-2 on an endless grid.

    The sum over waves along y has a closed form. Those along x are crowded towards long ones,
    where the integrand peaks.
    """
    place = (np.arange(4000) + 0.5) / 4000
    shift = kappa**2 + (2 * np.sin(np.pi * place**3 / 2) / dx) ** 2
    along_y = (shift + 2 / dy**2) / (shift * (shift + 4 / dy**2)) ** 1.5
    return float(np.mean(along_y * 3 * place**2))


def _per_control(name: str, value: float | Sequence[float], controls: int) -> np.ndarray:
    values = np.atleast_1d(np.asarray(value, dtype=float))
    if values.shape not in ((1,), (controls,)):
        raise InputError(f"{name} takes one value, or one for each of the {controls} controls.")
    for each in values:
        require_positive(name, each)
    return np.broadcast_to(values, controls)


def matern_prior(
    problem: Problem,
    std: float | Sequence[float],
    length: float | Sequence[float],
    *,
    spacing: tuple[float, float] | None = None,
    mask: np.ndarray | None = None,
) -> Prior:
    """Collective. Independent Matern fields, R ~ kappa^2 - Laplacian, for a problem on a DMDA.

    `std` and the correlation `length`, sqrt(8) / kappa, are one value or one for each control.
    `spacing` is (dx, dy) and `mask` (y, x) the cells that the fields live on: by default those
    of an IceProblem, and else square cells and the whole grid. A Robin condition at the mask's
    edge keeps the variance from swelling there.
    """
    control, case = problem.control, getattr(problem, "case", None)
    patch, count = Patch(grid_of(control)), control.getBlockSize()
    dx, dy = spacing or (case.spacing if case else (np.sqrt(problem.cell_area),) * 2)
    mask = getattr(problem, "ice", np.ones(patch.grid_shape)) if mask is None else mask
    if np.shape(mask) != patch.grid_shape:
        raise InputError(f"mask has shape {np.shape(mask)}; (y, x) is {patch.grid_shape}.")
    kappas = np.sqrt(8) / _per_control("The prior's length (--prior-length)", length, count)
    stds = _per_control("The prior's std (--prior-std)", std, count)
    inside = np.asarray(mask)[patch.window] != 0
    numbers = patch.with_halo(np.where(inside, patch.owned_numbers() + 1.0, 0.0), 1) - 1
    beside = np.stack(
        [numbers[1:-1, 2:], numbers[1:-1, :-2], numbers[2:, 1:-1], numbers[:-2, 1:-1]]
    )
    beside = np.where(inside, beside, -1).reshape(4, -1).T
    steps, own = np.array([dx, dx, dy, dy]), patch.owned_numbers().reshape(-1, 1)

    sizes = (control.getSizes(),) * 2
    room = (min(5, control.getLocalSize()), min(4, control.getSize() - control.getLocalSize()))
    root = PETSc.Mat().createAIJ(sizes, count, nnz=room, comm=control.getComm())
    for index, (kappa, deviation) in enumerate(zip(kappas, stds, strict=True)):
        robin = kappa / _ROBIN_DIVISOR
        faces = np.where(beside >= 0, 1 / steps**2, robin / (steps * (1 + robin * steps / 2)))
        values = np.column_stack([kappa**2 + faces.sum(axis=1), -faces])
        columns = np.column_stack([own, beside])
        root.setValuesRCV(
            (count * own + index).astype(PETSc.IntType),
            np.where(columns >= 0, count * columns + index, -1).astype(PETSc.IntType, "C"),
            np.ascontiguousarray(values) * np.sqrt(_lattice_variance(kappa, dx, dy)) / deviation,
            PETSc.InsertMode.ADD_VALUES,
        )
    root.assemble()
    root.setOption(PETSc.Mat.Option.SPD, True)
    root.setDM(grid_of(control))
    active = as_vec(np.repeat(inside.ravel(), count), control)
    patch.destroy()
    prior = Prior(root, active=active, options_prefix=getattr(problem, "options_prefix", None))
    active.destroy()
    return prior
