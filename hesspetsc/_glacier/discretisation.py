"""The SSA on a patch: its K in closed form, its coarse start, and SOSA's terms."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from jax import Array
from scipy import ndimage

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.models.jax.discretisation import Discretisation
from hesspetsc._engine.models.jax.grid_problem import GridProblem
from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._engine.models.jax.model import LocalFunction, Point
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.stencil import Stencil, Term, jacobian_stencil
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.stiffness_matrix import stiffness_stencil

# Under this many cells, a coarse start saves less time than its kernels take to compile.
FEWEST_CELLS = 2**17
_COARSENING = 4
# Cubic interpolation reads two coarse cells to each side, and a subdomain may start in mid-cell.
_HALO = 3


def _sosa_forcing(equations: Any, *arguments: Any) -> Any:
    return equations.function.sosa_forcing(*arguments)


class SSADiscretisation(Discretisation):
    """The SSA. `fixed` flags the prescribed velocities (y, x, component) of the owned cells."""

    def __init__(self, patch: Patch, ssa: SSA, fixed: np.ndarray) -> None:
        # An energy's third derivatives reach no further than its second.
        equations = LocalFunction("residual", ssa, halo=1, curvature_reach=1, known_local=True)
        super().__init__(patch, equations, 2, convex=True, coupled=~fixed.all(axis=-1))
        self.ssa, self.fixed, self.starts_coarse = ssa, fixed, True
        self.fields = (slice(None),)  # The velocity's components share one unit.

    def new_matrix(self) -> PETSc.Mat:
        """An empty K, with the rigid-body modes that algebraic multigrid needs."""
        mat, (y, x) = super().new_matrix(), np.mgrid[self.patch.window]
        places = self.patch.vec(np.dstack([x, y]) * self.ssa.spacing)
        mat.setNearNullSpace(modes := PETSc.NullSpace().createRigidBody(places))
        modes.destroy(), places.destroy()
        return mat

    def first_guess(
        self, state: np.ndarray, control: np.ndarray, fields: Fields
    ) -> np.ndarray | None:
        """A coarser grid's solution, if the grid is large and the caller has given no guess."""
        given = np.asarray(fields["fixed_velocity"])[OWNED].ravel()
        has_guess = self.patch.comm.allreduce(int((state != given).any()))
        is_large = np.prod(self.patch.grid_shape) >= FEWEST_CELLS
        is_wide = np.concatenate(self.patch.parts.widths).min() >= _COARSENING
        if has_guess or not (self.starts_coarse and is_large and is_wide):
            return None
        return self.coarse_solution(control, fields).ravel()

    def coarse_solution(self, control: np.ndarray, fields: Fields) -> np.ndarray:
        """The coarse grid's velocity on the owned cells, or NotConverged.

        The coarse model has the block means of the fine one's viscosity coefficient, friction and
        driving stress. So it needs no second geometry, and feels the same force at a ragged calving
        front. A coarse cell belongs to the rank that has its first fine cell.
        """
        fine, (dx, dy) = self.patch, self.ssa.spacing
        ends = (-(-np.cumsum(each) // _COARSENING) for each in fine.parts.widths)
        parts = Decomposition(tuple(np.diff(each, prepend=0) for each in ends), fine.comm)
        patch, spacing = Patch(parts, fine.periodic, 1), (_COARSENING * dx, _COARSENING * dy)
        ssa = SSA(self.ssa.physics, spacing, controlled=(), friction_when_afloat=True)
        means = _coarse_fields(fine, _coefficients(self.ssa, control, fields), fields)
        discretisation = SSADiscretisation(patch, ssa, ~means["free"])
        discretisation.starts_coarse = False
        with GridProblem(discretisation) as coarse:
            coarse.add_fields(means)
            coarse.state.array[:] = means["fixed_velocity"].ravel()
            found = _interpolated(patch, patch.owned(coarse.solve()), means["ice"], fine)
        free, given = (np.asarray(fields[name])[OWNED] for name in ("free", "fixed_velocity"))
        return free * found + given

    def state_jacobian(self, state: np.ndarray, control: np.ndarray, fields: Fields) -> Stencil:
        return stiffness_stencil(self.patch, self.ssa, state, control, fields)

    def _sosa_forcing(self, carrier: np.ndarray, point: Point) -> Stencil:
        """The derivative of `SSA.sosa_forcing` by the control."""
        rest = (carrier, point.state, point.control, point.fields)
        return jacobian_stencil(
            self.patch, _sosa_forcing, self.equations, 1, point.control, *rest, what="SOSA's G_q"
        )

    def jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        if kind != "sosa":
            return super().jacobians(kind, point)
        arguments = self.ssa, point.state, point.control, point.fields
        operator = stiffness_stencil(self.patch, *arguments, picard=True)
        return operator, self._sosa_forcing(point.state, point)

    def curvature(self, kind: str, point: Point, joint: np.ndarray, adjoint: np.ndarray) -> Stencil:
        """The second derivatives of <adjoint, G>, or SOSA's approximation of them.

        SOSA has -div(phi dq H(lambda)) in beta's equation, and dq grad lambda : phi H(u) in H dq.
        Its frozen model is linear in u, so no term has two u-derivatives.
        """
        if kind != "sosa":
            return super().curvature(kind, point, joint, adjoint)
        patch = self.patch
        adjoint = np.where(self.fixed, 0.0, adjoint)
        mixed = self._sosa_forcing(patch.with_halo(adjoint), point)
        terms = {
            term._replace(column=2 + term.column): plane
            for term, plane in mixed.coefficients.items()
        }
        work = self._sosa_forcing(point.state, point).transposed().apply(adjoint.reshape(1, -1))
        work = work.reshape(*patch.shape, -1)
        exponents = np.asarray(point.fields["control_exponents"])[OWNED]
        for (i, first), (j, second) in itertools.product(enumerate(self.ssa.controlled), repeat=2):
            if first == second:
                terms[Term(2 + i, (0, 0), 2 + j)] = work[..., i] * exponents[..., j]
        return Stencil(patch, joint.shape[-1], joint.shape[-1], terms)


@kernel("ssa")
def _coefficients(ssa: SSA, control: Array, fields: Fields) -> dict[str, Array]:
    """The fine model's coefficients on the owned cells, with the controls in them."""
    fields = ssa.thickened(control, fields)
    return {
        "hardness": ssa.column_hardness(control, fields)[OWNED],
        "friction": ssa.sliding_coefficient(control, fields)[OWNED],
        "load": ssa.load(fields),
    }


def _block_means(patch: Patch, values: np.ndarray) -> np.ndarray:
    """The mean over each of this rank's coarse cells. What lies beyond the grid counts as zero."""
    values = patch.with_halo(values, _COARSENING)
    for axis, span in enumerate(patch.window):
        firsts = np.arange(-span.start % _COARSENING, span.stop - span.start, _COARSENING)
        members = _COARSENING + np.add.outer(firsts, np.arange(_COARSENING))
        values = values.take(members, axis).mean(axis + 1)
    return values


def _coarse_fields(patch: Patch, own: Fields, fields: Fields) -> dict[str, np.ndarray]:
    """The coarse SSA's fields. Any ice, or any prescribed velocity, marks a whole coarse cell."""
    ice, free, given = (np.asarray(fields[k])[OWNED] for k in ("ice", "free", "fixed_velocity"))
    is_icy = _block_means(patch, ice) > 0
    prescribed = _block_means(patch, ice[..., np.newaxis] * (1 - free))
    return {
        "ice": is_icy,
        "inside": np.ones(is_icy.shape),
        "thickness": np.ones(is_icy.shape),
        "side_shares": np.full((*is_icy.shape, 4), 0.5),
        "hardness": _block_means(patch, ice * own["hardness"]),
        "friction": _block_means(patch, ice * own["friction"]),
        "given_load": _block_means(patch, free * own["load"]),
        "free": is_icy[..., np.newaxis] & (prescribed == 0),
        "fixed_velocity": _block_means(patch, given) / np.where(prescribed > 0, prescribed, 1.0),
    }


def _interpolated(coarse: Patch, velocity: np.ndarray, ice: np.ndarray, fine: Patch) -> np.ndarray:
    """The coarse velocity on the owned fine cells, by Keys's cubic convolution."""
    is_missing = coarse.with_halo(ice, _HALO) == 0
    nearest = ndimage.distance_transform_edt(is_missing, return_indices=True)[1]
    values = coarse.with_halo(velocity, _HALO)[tuple(nearest)]
    for axis, (span, of_coarse) in enumerate(zip(fine.window, coarse.window, strict=True)):
        places = (np.arange(span.start, span.stop) + 0.5) / _COARSENING - 0.5
        cells = np.floor(places).astype(int)[:, np.newaxis] + np.arange(-1, 3)
        apart = np.abs(cells - places[:, np.newaxis])
        weights = np.where(
            apart < 1, (1.5 * apart - 2.5) * apart**2 + 1, (1 - apart) * (2 - apart) ** 2 / 2
        )
        lines = np.moveaxis(values, axis, 0)[cells - of_coarse.start + _HALO]
        values = np.moveaxis(np.einsum("ik,ik...->i...", weights, lines), 0, axis)
    return values
