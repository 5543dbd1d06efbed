"""A problem on a structured grid: its vectors and fields, its solve and its linearisation."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from hesspetsc._engine.errors import NotConverged, require_choice
from hesspetsc._engine.hessian.linearisation import KINDS, Curvature, Linearisation
from hesspetsc._engine.models.forward.driver import ForwardSolver
from hesspetsc._engine.models.forward.equations import ForwardEquations
from hesspetsc._engine.models.jax import model
from hesspetsc._engine.models.jax.discretisation import Discretisation
from hesspetsc._engine.models.jax.kernels import constant
from hesspetsc._engine.models.jax.locality import require_local
from hesspetsc._engine.models.jax.model import LocalFunction, Point
from hesspetsc._engine.models.jax.patch import USUAL_CAUSES
from hesspetsc._engine.models.jax.stencil import Stencil, jacobian_stencil
from hesspetsc._engine.runtime.collective import fail_together, on_every_rank
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import Destroyable, kept
from hesspetsc._engine.runtime.profiling import logged


class GridProblem(Destroyable):
    """The problem of a discretisation, whose patch it owns. All methods are collective.

    Set `functional` before the first value or derivative. `fields` has the functions' data with
    halos. It is replaced and never changed, since earlier linearisations keep it.
    """

    keeps_linearisations = has_automatic_derivatives = True
    hessian_kinds: tuple[str, ...] = ("ad", "gauss-newton")
    functional: LocalFunction

    def __init__(
        self,
        discretisation: Discretisation,
        controls: int = 1,
        cell_area: float = 1.0,
        options_prefix: str | None = None,
    ) -> None:
        self.discretisation, self.patch = discretisation, discretisation.patch
        self.cell_area, self.options_prefix = cell_area, options_prefix or ""
        self.state = self.patch.vec(np.zeros((*self.patch.shape, discretisation.components)))
        self.control = self.patch.vec(np.zeros((*self.patch.shape, controls)))
        self.fields: model.Fields = {}
        self.forward = ForwardSolver(self.state, self.options_prefix)
        self._solved_at: tuple[np.ndarray, np.ndarray] | None = None
        self._probed: set[LocalFunction] = set()

    @property
    def newton_steps(self) -> int:
        """The total number of steps of the forward solves that converged."""
        return self.forward.steps

    def _require_usable(self) -> None:
        """Refuse a destroyed problem, state or control, on which PETSc would crash."""
        self.require_alive()
        kept("The problem's own state", self.state, PETSc.Vec).destroy()
        kept("The problem's own control", self.control, PETSc.Vec).destroy()

    def add_fields(self, owned: Mapping[str, np.ndarray]) -> None:
        """Add or replace fields, given on the owned cells. The solution is taken to stand."""
        haloed = {name: constant(self.patch.with_halo(values)) for name, values in owned.items()}
        self.fields = {**self.fields, **haloed}

    def forget_solution(self) -> None:
        """Make the next `solve` solve, after a change to the fields that the residual reads."""
        self._solved_at = None

    def to_vec(self, values: np.ndarray) -> PETSc.Vec:
        """Distribute a whole-grid array.

        Args:
            values: An array such as (y, x) or (y, x, component), the same on every rank.

        Returns:
            A new global vector on the problem's grid.

        Raises:
            InputError: The array does not have the grid's shape, or does not hold real numbers.
        """
        self._require_usable()
        owned = on_every_rank(self.patch.comm, lambda: self.patch.owned_part("The array", values))
        return self.patch.vec(owned.reshape(*self.patch.shape, -1))

    def to_array(self, vec: PETSc.Vec) -> np.ndarray:
        """Gather a vector on every rank.

        Args:
            vec: A vector on the problem's grid, such as a state, a control or a gradient.

        Returns:
            A whole-grid array, such as (y, x, component).

        Raises:
            InputError: The vector is not on the problem's grid.
        """
        self._require_usable()
        owned = on_every_rank(self.patch.comm, lambda: self.patch.owned_part("The vector", vec))
        planes = np.moveaxis(owned.reshape(*self.patch.shape, -1), -1, 0)
        return np.moveaxis(self.patch.collect(planes, everywhere=True), 0, -1)  # type: ignore[arg-type]

    def haloed(self, vec: PETSc.Vec) -> np.ndarray:
        """Return a copy of a vector's own cells, with their halo."""
        return self.patch.with_halo(self.patch.owned(vec))

    def assembled(self, state_jacobian: Stencil, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble K, into `matrix` if given. Its factor will precondition later forward solves."""
        matrix = self.discretisation.new_matrix() if matrix is None else matrix
        self.forward.latest.watch(matrix)
        self.discretisation.fill(matrix, state_jacobian)
        return matrix

    def _point(self) -> Point:
        return Point(self.haloed(self.state), self.haloed(self.control), self.fields)

    def _probe_once(self, function: LocalFunction) -> None:
        """Refuse a function whose values depend on the subdomain, unless it has been probed."""
        if not function.known_local and function not in self._probed:
            require_local(self.patch, function, self._point())
            self._probed.add(function)

    def solve(self) -> PETSc.Vec:
        """Solve G(u, q) = 0 by Newton's method from the current state, unless it is up to date.

        Returns:
            The problem's own `state`, not a copy.

        Raises:
            NotConverged: Newton's method failed, or met a value that is not finite. `state` is
                unchanged, and the exception's `partial` is the last iterate.
            InputError: The residual has the wrong shape or reads beyond the stencil width, or K is
                not symmetric though `convex` is set.
        """
        self._require_usable()
        present = self.state.array_r, self.control.array_r
        stale = self._solved_at is None or not all(map(np.array_equal, self._solved_at, present))
        if self.patch.comm.allreduce(int(stale)):
            with fail_together(self.patch.comm), logged("Forward"):
                self._probe_once(self.discretisation.equations)
                for name, vec in (("control", self.control), ("state", self.state)):
                    owned = [self.patch.owned(vec)]
                    self.patch.require_finite(f"The {name}", owned, "Give it finite values.")
                start = self.state.array_r.copy()
                self.state.array[:] = self.forward.solve(self._forward_equations(), start)
            self._solved_at = self.state.array_r.copy(), self.control.array_r.copy()
        return self.state

    def _forward_equations(self) -> ForwardEquations:
        """Return the equations at the present control and fields."""
        patch, control, grid = self.patch, self.haloed(self.control), self.discretisation

        def haloed(state: np.ndarray) -> np.ndarray:
            return patch.with_halo(state.reshape(*patch.shape, -1))

        def residual(state: np.ndarray) -> np.ndarray:
            with logged("HessResidual"):
                return model.evaluate(grid.equations, haloed(state), control, self.fields).ravel()

        def fill_jacobian(matrix: PETSc.Mat, state: np.ndarray) -> None:
            self.forward.latest.factor = None  # Making the stencil takes much memory too.
            self.assembled(grid.state_jacobian(haloed(state), control, self.fields), matrix)

        return ForwardEquations(
            residual=residual,
            new_matrix=grid.new_matrix,
            fill_jacobian=fill_jacobian,
            convex=grid.convex,
            require_finite=lambda force: patch.require_finite("The residual", [force]),
            fields=grid.fields,
            first_guess=lambda: grid.first_guess(self.state.array_r, control, self.fields),
        )

    def _value_and_gradients(self, point: Point) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        """Return J, and this patch's contribution to the partial derivatives of J / cell_area."""
        self._probe_once(self.functional)
        local, gradients = model.value_and_gradients(self.functional, *point)
        value = self.cell_area * self.patch.comm.allreduce(float(local))
        if not np.isfinite(value):
            self.patch.require_finite("The functional", [model.evaluate(self.functional, *point)])
            raise NotConverged(f"The functional's sum overflows. {USUAL_CAUSES}")
        return value, gradients

    def value(self) -> float:
        """Evaluate the functional at the current control, solving the model if necessary.

        Returns:
            J, on every rank.

        Raises:
            NotConverged: The forward solve failed, or J is not finite.
            InputError: A function has the wrong shape, or reads beyond the stencil width.
        """
        self.solve()
        with fail_together(self.patch.comm):
            return self._value_and_gradients(self._point())[0]

    def linearise(self, kind: str = "ad") -> Linearisation:
        """Differentiate the model at the current control. `hessian` and `gradient` call this.

        Args:
            kind: "ad", "gauss-newton", or "sosa" for a model that has that approximation.

        Returns:
            The derivatives of G and of J / `cell_area`, which later changes do not alter.

        Raises:
            NotConverged: The forward solve failed, or a derivative is not finite.
            InputError: The problem has no such kind, or a function is unusable.
        """
        require_choice("kind", kind, KINDS)
        self.solve()
        patch, point = self.patch, self._point()
        with fail_together(patch.comm):
            self._probed.clear()  # A branch that reads distant cells may be taken only here.
            self._probe_once(self.discretisation.equations)
            self.forward.latest.factor = None  # Making the stencils takes much memory too.
            state_jacobian, control_jacobian = self.discretisation.jacobians(kind, point)
            by_state, by_control = map(patch.add_halo, self._value_and_gradients(point)[1])
            patch.require_finite("The functional's derivative", [by_state, by_control])
            return Linearisation(
                state_jacobian=self.assembled(state_jacobian),
                control_jacobian=control_jacobian,
                state_gradient=patch.vec(by_state),
                control_gradient=patch.vec(by_control),
                curvature=functools.partial(self._curvature, kind, self.functional, point),
                positive_definite=self.discretisation.convex,
            )

    def _curvature(
        self, kind: str, cost: LocalFunction, at: Point, adjoint: PETSc.Vec
    ) -> Curvature:
        """Return the Lagrangian's second derivatives. Gauss-Newton drops those of <adjoint, G>."""
        joint = np.concatenate([at.state, at.control], axis=-1)
        is_linearised = kind == "gauss-newton" and cost.squared
        gradient = model.misfit_gradient if is_linearised else model.functional_gradient
        arguments = (gradient, cost, cost.curvature_reach, joint, at.state, at.fields)
        total = jacobian_stencil(self.patch, *arguments, what="The functional's second derivative")
        if kind != "gauss-newton" and adjoint.norm() != 0:
            total += self.discretisation.curvature(kind, at, joint, self.patch.owned(adjoint))
        state = range(at.state.shape[-1])
        control = range(len(state), joint.shape[-1])
        return Curvature(
            state_state=total.part(state, state),
            state_control=total.part(state, control),
            control_control=total.part(control, control),
        )

    def destroy(self) -> None:
        """Free the problem's vectors and grids. Its Hessians stay valid."""
        self.forward.latest.factor = None
        self.state.destroy()
        self.control.destroy()
        self.patch.destroy()
