"""The SSA of a case as a problem of the engine, on a DMDA."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, require_choice, require_positive
from hesspetsc._engine.linalg.blocks import as_vec
from hesspetsc._engine.models.jax import model
from hesspetsc._engine.models.jax.model import Point
from hesspetsc._engine.models.jax.probing import jacobian_stencil
from hesspetsc._engine.models.jax.problem import JaxProblem
from hesspetsc._engine.models.jax.stencil import Stencil, Term
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._glacier import functionals, thinning
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.coarse_start import can_coarsen, coarse_solution
from hesspetsc._glacier.controls import controls_named, refuse_sosa_of_thickness
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.observations import (
    SPEED,
    VELOCITY,
    Velocity,
    flow_observation,
    has_observations,
    likelihood_weights,
    root_weights,
    warn_of_no_observations,
)
from hesspetsc._glacier.options import CHOICES, Default, check_options
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA
from hesspetsc._glacier.physics.ssa_fields import ssa_fields
from hesspetsc._glacier.stiffness_matrix import stiffness_stencil
from hesspetsc._glacier.subdomain import patch_widths


def _sosa_forcing(equations: Any, *arguments: Any) -> Any:
    return equations.residual.sosa_forcing(*arguments)


class IceProblem(JaxProblem):
    """The shallow-shelf approximation (SSA) of a case, and a functional. All is collective.

    Args:
        case: The glacier. Every rank of `comm` passes the same one.
        functional: J, as for `set_functional`.
        control: What varies: "stiffness", "friction", "thickness", a list of those with commas,
            "both" for the first two, or "all".
        observations: As for `set_functional`.
        observation_error: As for `set_functional`.
        comm: A communicator of mpi4py or PETSc; by default the world.
        options_prefix: Goes before the PETSc options of the problem's solvers.

    Attributes:
        state: The velocity, in m/yr.
        control: The logarithm of a factor on each varied field. It starts at zero.
        control_names: The names of the control's components.
        case: The case that was given.

    Raises:
        InputError: The case has gaps under its ice, nothing holds the ice, or the control or the
            functional does not apply to it.
    """

    # The controls are logarithms, so one limit on an inversion's step suits every prior.
    max_step = Default.MAX_STEP

    def __init__(
        self,
        case: Case,
        functional: str | model.PatchFunction = Default.SPECTRUM_FUNCTIONAL,
        *,
        control: str = Default.CONTROL,
        observations: str | None = None,
        observation_error: float | None = None,
        comm: MPI.Comm | PETSc.Comm | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(case, Case):
            raise InputError("case must be a Case, such as hesspetsc.load_case returns.")
        self.controls = controls_named(control)
        comm = MPI.COMM_WORLD if comm is None else comm
        comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        widths = patch_widths(subdomain_of(case).shape, comm.size)
        # `part` and `geometry` cover this rank's subdomain of the grid.
        self.case, self.part = case, cut_for(case, comm)
        self.subdomain = subdomain = subdomain_of(self.part)
        self.geometry = geometry = find_geometry(self.part)
        self.owned_ice = geometry.ice[subdomain.inner]
        # The engine's MaskedProblem, from which a prior takes its grid.
        self.active_cells, self.cell_spacing = self.owned_ice, case.spacing
        self._ice = (
            None if subdomain_of(case).comm else subdomain.collect(geometry.ice, everywhere=True)
        )
        for each in self.controls:
            if not subdomain.count(each.acts_on(geometry)):
                raise InputError(f"The case has no {each.name} to vary. Use --control stiffness.")
        self.control_names = tuple(each.name for each in self.controls)
        controlled = tuple(each.coefficient for each in self.controls)
        self.ssa = SSA(case.physics, case.spacing, controlled, case.friction_when_afloat)
        da = PETSc.DMDA().create(
            sizes=subdomain.shape[::-1],
            proc_sizes=[len(each) for each in widths],
            ownership_ranges=[each.tolist() for each in widths],
            dof=2,
            stencil_width=1,
            boundary_type=("periodic" if case.periodic_x else "ghosted", "ghosted"),
            comm=comm,
        )
        super().__init__(
            da,
            self.ssa,
            functionals.IceSpeed(case.physics.speed_floor),
            controls=len(self.control_names),
            convex=True,
            cell_area=float(np.prod(case.spacing)),
            options_prefix=options_prefix,
        )
        da.destroy()
        if subdomain.comm is not None:  # PETSc's copy outlasts the caller's communicator.
            self.subdomain = dataclasses.replace(subdomain, comm=self.patch.comm)
            self.part = dataclasses.replace(self.part, subdomain=self.subdomain)  # type: ignore[call-arg]
        self._keep_subdomain(**ssa_fields(self.part, geometry, self.controls))
        # An energy's third derivatives reach no further than its second.
        self._equations = dataclasses.replace(self._equations, curvature_reach=1, known_local=True)
        self._coupled = ~geometry.fixed[subdomain.inner].all(axis=-1)
        self.state.array[:] = geometry.fixed_velocity[subdomain.inner].ravel()
        self.set_functional(
            functional, observations=observations, observation_error=observation_error
        )

    @property
    def ice(self) -> np.ndarray:
        """Whether each cell (y, x) of the whole grid holds ice that the model solves for."""
        return self._ice  # type: ignore[return-value]  # None only if the case is a subdomain.

    def _keep_subdomain(self, **fields: np.ndarray) -> None:
        """Give the kernels some fields that cover this rank's subdomain and its margin."""
        self._keep_fields({name: fields[name][self.subdomain.inner] for name in sorted(fields)})

    def set_functional(
        self,
        functional: str | model.PatchFunction,
        *,
        observations: str | None = None,
        observation_error: float | None = None,
        dhdt: str | None = None,
        dhdt_error: float | None = None,
    ) -> None:
        """Choose the functional J.

        Args:
            functional: The name of a functional, or a function like a `JaxProblem`'s. That finds
                `x`, `y`, `ice` and each field of the case, as `case_NAME`, among its fields.
            observations: What a misfit is against: the "file", or the "model"'s solution at the
                present control. By default the file, if it has any.
            observation_error: In m/yr. It replaces the case's errors in the "likelihood".
            dhdt: Makes the "likelihood" also fit grounded ice's rate of thickening, to that in
                the "file" or to "zero".
            dhdt_error: In m/yr. It replaces the case's error of that rate.

        Raises:
            InputError: The case lacks what the functional needs.
        """
        self._require_usable()
        require_choice("observations", observations or "file", ("file", "model"))
        require_positive("observation_error (--observation-error)", observation_error)
        check_options({"dhdt": dhdt, "dhdt_error": dhdt_error})
        if dhdt is not None and functional != "likelihood":
            raise InputError("Only the likelihood can fit dhdt.")
        case, floor = self.part, self.case.physics.speed_floor
        function: model.PatchFunction
        squared, reach = False, 0
        if callable(functional):
            function, reach = functional, 2
            x, y = np.meshgrid(case.x, case.y)
            fields = {f"case_{name}": values for name, values in case.fields().items()}
            self._keep_subdomain(**fields, x=x, y=y)
        elif functional == "speed":
            function = functionals.IceSpeed(floor)
        elif functional == "grounding-line-flux":
            function = functionals.GroundingLineFlux(self.ssa)
            weights = functionals.flux_weights(case, self.geometry)
            if not self.subdomain.count(weights):
                raise InputError("The case has no grounding line. Choose another functional.")
            self._keep_subdomain(flux_weight=weights)
        else:
            require_choice("functional", functional, CHOICES["functional"])
            observation = self._set_observations(functional, observations, observation_error)
            if functional == "absolute-misfit":
                function = functionals.AbsoluteMisfit(floor)
            else:
                function, squared = functionals.Misfit(observation.name, floor), True
                if dhdt is not None:
                    function, reach = thinning.MisfitWithThinning(function, self.ssa), 2
                    fields = thinning.thinning_fields(case, self.geometry, dhdt, dhdt_error)
                    self._keep_subdomain(**fields)
        self._functional = model.Functional(function, squared, 1, reach, not callable(functional))

    def thickening_rate(self) -> np.ndarray:
        """Compute the model's dh/dt without melt, once the likelihood has been given `dhdt`.

        Returns:
            The rate in m/yr, as an array (y, x) of this rank's own cells.

        Raises:
            InputError: No likelihood with `dhdt` has been set.
        """
        if "dhdt" not in self._fields:
            raise InputError('thickening_rate needs set_functional("likelihood", dhdt=...) first.')
        point = self._haloed(self.solve()), self._haloed(self.control), self._fields
        return thinning.thickening_rate(self.ssa, *point)

    def set_fields(self, /, **fields: np.ndarray | PETSc.Vec) -> None:
        """Refuse new fields, since they all follow from the case.

        Raises:
            InputError: Always.
        """
        raise InputError(
            "An IceProblem takes its fields from its case. Make another from "
            "dataclasses.replace(case, ...)."
        )

    def _set_observations(self, misfit: str, source: str | None, error: float | None) -> Velocity:
        """Keep a misfit's observed values and weights, and return what kind it compares."""
        case, ice = self.part, self.geometry.ice
        from_file = source != "model" and has_observations(case)
        if source == "file" and not from_file:
            raise InputError("The case has no observed vx and vy or speed. Name them with --var.")
        if source is None and not from_file:
            warn_of_no_observations(case)
        observation: Velocity = SPEED if misfit == "speed-misfit" else VELOCITY
        if misfit == "likelihood" and from_file:
            observation = flow_observation(case)
        observed = observation.observed(case) if from_file else np.zeros((*case.shape, 2))
        roots = root_weights(case, ice, observed)
        if misfit == "likelihood":
            errors = observation.errors(
                case, error if from_file else error or VELOCITY.default_error
            )
            roots = likelihood_weights(case, roots, errors, observation)
        if from_file:
            self._keep_subdomain(observed=np.where(np.isfinite(observed), observed, 0.0))
        else:
            self._set_fields({"observed": self.solve()})
        self._keep_subdomain(root_weight=roots)
        return observation

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """A context that holds viscosity and effective friction fixed, which makes SOSA exact."""
        self._set_fields({"frozen_velocity": self.solve()})
        try:
            yield
        finally:
            self._fields = {k: v for k, v in self._fields.items() if k != "frozen_velocity"}
            self._solved_at = None

    def _new_matrix(self) -> PETSc.Mat:
        """An empty K, with the rigid-body modes that algebraic multigrid needs."""
        mat = super()._new_matrix()
        rows, columns = self.patch.window
        x, y = np.meshgrid(self.subdomain.x[columns], self.subdomain.y[rows])
        x, y = x - self.subdomain.x.mean(), y - self.subdomain.y.mean()
        motions = ((x * 0 + 1, x * 0), (x * 0, x * 0 + 1), (-y, x))
        modes = [as_vec(np.stack(motion, axis=-1), self.state) for motion in motions]
        for mode in modes:
            mode.normalize()
        space = PETSc.NullSpace().create(vectors=modes, comm=mat.getComm())
        mat.setNearNullSpace(space)
        for each in (space, *modes):
            each.destroy()
        return mat

    def _first_guess(self) -> np.ndarray | None:
        """A coarser grid's solution, if the grid is large and the caller has given no guess."""
        given = self.geometry.fixed_velocity[self.subdomain.inner].ravel()
        has_guess = self.patch.comm.allreduce(int((self.state.array_r != given).any()))
        if has_guess or not can_coarsen(self.patch):
            return None
        control = self._haloed(self.control)
        return coarse_solution(self.patch, self.ssa, control, self._fields).ravel()

    def _state_jacobian(
        self, state: np.ndarray, control: np.ndarray, picard: bool = False
    ) -> Stencil:
        """K = dG/du, or with `picard` SOSA's K."""
        return stiffness_stencil(self.patch, self.ssa, state, control, self._fields, picard)

    def _sosa_forcing(self, carrier: np.ndarray, point: Point) -> Stencil:
        """The derivative of `SSA.sosa_forcing` by the control."""
        rest = (carrier, point.state, point.control, point.fields)
        return jacobian_stencil(
            self.patch, _sosa_forcing, self._equations, 1, point.control, *rest, what="SOSA's G_q"
        )

    def _jacobians(self, kind: str, point: Point) -> tuple[Stencil, Stencil]:
        if kind != "sosa":
            return super()._jacobians(kind, point)
        refuse_sosa_of_thickness(self.controls)
        operator = self._state_jacobian(point.state, point.control, picard=True)
        return operator, self._sosa_forcing(point.state, point)

    def _constraint_curvature(
        self, kind: str, point: Point, joint: np.ndarray, adjoint: np.ndarray
    ) -> Stencil:
        """The second derivatives of <adjoint, G>, or SOSA's approximation of them.

        SOSA has -div(phi dq H(lambda)) in beta's equation, and dq grad lambda : phi H(u) in H dq.
        Its frozen model is linear in u, so no term has two u-derivatives.
        """
        if kind != "sosa":
            return super()._constraint_curvature(kind, point, joint, adjoint)
        patch = self.patch
        adjoint = np.where(self.geometry.fixed[self.subdomain.inner], 0.0, adjoint)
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
