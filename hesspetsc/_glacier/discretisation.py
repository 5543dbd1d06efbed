"""The SSA on a patch: its K in closed form, its coarse start, and SOSA's terms."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from hesspetsc._engine.models.jax.discretisation import Discretisation
from hesspetsc._engine.models.jax.grid_problem import GridProblem
from hesspetsc._engine.models.jax.model import Equations, Point
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.stencil import Stencil, Term, jacobian_stencil
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._glacier import coarse_start
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.stiffness_matrix import stiffness_stencil


def _sosa_forcing(equations: Any, *arguments: Any) -> Any:
    return equations.residual.sosa_forcing(*arguments)


class SSADiscretisation(Discretisation):
    """The SSA. `fixed` flags the prescribed velocities (y, x, component) of the owned cells."""

    def __init__(self, patch: Patch, ssa: SSA, fixed: np.ndarray) -> None:
        # An energy's third derivatives reach no further than its second.
        equations = Equations(ssa, halo=1, curvature_reach=1, known_local=True)
        super().__init__(patch, equations, 2, convex=True, coupled=~fixed.all(axis=-1))
        self.ssa, self.fixed, self.starts_coarse = ssa, fixed, True
        self.fields = (slice(None),)  # The velocity's components share one unit.

    def new_matrix(self) -> PETSc.Mat:
        """An empty K, with the rigid-body modes that algebraic multigrid needs."""
        mat, cells = super().new_matrix(), np.dstack(np.mgrid[self.patch.window][::-1])
        places = self.patch.vec(cells * self.ssa.spacing)
        mat.setNearNullSpace(modes := PETSc.NullSpace().createRigidBody(places))
        modes.destroy(), places.destroy()
        return mat

    def first_guess(
        self, state: np.ndarray, control: np.ndarray, fields: Fields
    ) -> np.ndarray | None:
        """A coarser grid's solution, if the grid is large and the caller has given no guess."""
        given = np.asarray(fields["fixed_velocity"])[OWNED].ravel()
        has_guess = self.patch.comm.allreduce(int((state != given).any()))
        if has_guess or not (self.starts_coarse and coarse_start.can_coarsen(self.patch)):
            return None
        return self.coarse_solution(control, fields).ravel()

    def coarse_solution(self, control: np.ndarray, fields: Fields) -> np.ndarray:
        """The coarse grid's velocity on the owned cells, or NotConverged."""
        patch, ssa, means = coarse_start.coarse_model(self.patch, self.ssa, control, fields)
        discretisation = SSADiscretisation(patch, ssa, ~means["free"])
        discretisation.starts_coarse = False
        with GridProblem(discretisation) as coarse:
            coarse.add_fields(means)
            coarse.state.array[:] = means["fixed_velocity"].ravel()
            velocity = patch.owned(coarse.solve())
            found = coarse_start.interpolated(patch, velocity, means["ice"], self.patch)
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
