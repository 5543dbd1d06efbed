"""The SSA of a case as a problem of the engine, on a DMDA."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError, require_choice, require_positive
from hesspetsc._engine.hessian.linearisation import Linearisation
from hesspetsc._engine.models.jax import model
from hesspetsc._engine.models.jax.grid_problem import GridProblem
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.options import check_options
from hesspetsc._engine.runtime.libraries import MPI, PETSc, checked_comm
from hesspetsc._glacier import functionals, thinning
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.controls import controls_named, refuse_sosa_of_thickness
from hesspetsc._glacier.discretisation import SSADiscretisation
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
from hesspetsc._glacier.options import InvertOptions, SpectrumOptions
from hesspetsc._glacier.physics.ssa import SSA
from hesspetsc._glacier.physics.ssa_fields import ssa_fields
from hesspetsc._glacier.subdomain import even_widths


class IceProblem(GridProblem):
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
        ice: Whether each cell (y, x) of the whole grid holds ice that the model solves for.

    Raises:
        InputError: The case has gaps under its ice, nothing holds the ice, or the control or the
            functional does not apply to it.
    """

    # The controls are logarithms, so one limit on an inversion's step suits every prior.
    max_step = InvertOptions.max_step
    discretisation: SSADiscretisation

    def __init__(
        self,
        case: Case,
        functional: str | model.PatchFunction = SpectrumOptions.functional,
        *,
        control: str = SpectrumOptions.control,
        observations: str | None = None,
        observation_error: float | None = None,
        comm: MPI.Comm | PETSc.Comm | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(case, Case):
            raise InputError("case must be a Case, such as hesspetsc.load_case returns.")
        self.controls = controls_named(control)
        comm = checked_comm(comm)
        widths = even_widths(subdomain_of(case).shape, comm.size)
        # `part` and `geometry` cover this rank's subdomain of the grid.
        self.case, self.part = case, cut_for(case, comm)
        self.subdomain = subdomain = subdomain_of(self.part)
        self.geometry = geometry = find_geometry(self.part)
        self.owned_ice = geometry.ice[subdomain.inner]
        # The defaults of a `matern_prior`'s mask and spacing.
        self.active_cells, self.cell_spacing = self.owned_ice, case.spacing
        # An inversion stores only std and length, so they must always give the same prior.
        self.stores_prior = True
        is_divided = subdomain_of(case).comm is not None  # Only a job's case is.
        self.ice: Any = None if is_divided else subdomain.collect(geometry.ice, everywhere=True)
        for each in self.controls:
            if not subdomain.count(each.acts_on(geometry)):
                raise InputError(f"The case has no {each.name} to vary. Use --control stiffness.")
        self.control_names = tuple(each.name for each in self.controls)
        controlled = tuple(each.coefficient for each in self.controls)
        if "thickness" not in controlled:
            self.hessian_kinds = ("ad", "sosa", "gauss-newton")
        ssa = SSA(case.physics, case.spacing, controlled, case.friction_when_afloat)
        patch = Patch(Decomposition(widths, comm), (False, case.periodic_x), width=1)
        discretisation = SSADiscretisation(patch, ssa, geometry.fixed[subdomain.inner])
        cell_area = float(np.prod(case.spacing))
        super().__init__(discretisation, len(self.controls), cell_area, options_prefix)
        if subdomain.comm is not None:  # PETSc's copy outlasts the caller's communicator.
            self.subdomain = dataclasses.replace(subdomain, comm=self.patch.comm)
            self.part = dataclasses.replace(self.part, subdomain=self.subdomain)  # type: ignore[call-arg]
        self.add_subdomain_fields(**ssa_fields(self.part, geometry, self.controls))
        self.state.array[:] = geometry.fixed_velocity[subdomain.inner].ravel()
        self.set_functional(
            functional, observations=observations, observation_error=observation_error
        )

    def _unfitted_control(self) -> list[np.ndarray | float] | None:
        """The control that takes an inversion's fit out of its case, or None for another case."""
        fields, inner = self.part.fields(), self.subdomain.inner
        fit = {name: fields[name][inner] for name in self.part.fitted if name in fields}
        return [-np.nan_to_num(fit.get(each.field, 0.0)) for each in self.controls] if fit else None

    def add_subdomain_fields(self, **fields: np.ndarray) -> None:
        """Give the kernels some fields that cover this rank's subdomain and its margin."""
        self.add_fields({name: fields[name][self.subdomain.inner] for name in sorted(fields)})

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
        # A `matern_prior` about the fit itself would count these observations twice.
        self.prior_mean = self._unfitted_control() if functional == "likelihood" else None
        self._require_usable()
        require_choice("observations", observations or "file", ("file", "model"))
        require_positive("observation_error (--observation-error)", observation_error)
        check_options({"dhdt": dhdt, "dhdt_error": dhdt_error}, InvertOptions)
        dhdt = None if dhdt == "none" else dhdt
        if dhdt is not None and functional != "likelihood":
            raise InputError("Only the likelihood can fit dhdt.")
        case, floor, ssa = self.part, self.case.physics.speed_floor, self.discretisation.ssa
        function: model.PatchFunction
        squared, reach = False, 0
        if callable(functional):
            function, reach = model.fresh_function("functional", functional), 2
            x, y = np.meshgrid(case.x, case.y)
            fields = {f"case_{name}": values for name, values in case.fields().items()}
            self.add_subdomain_fields(**fields, x=x, y=y)
        elif functional == "speed":
            function = functionals.IceSpeed(floor)
        elif functional == "grounding-line-flux":
            function = functionals.GroundingLineFlux(ssa)
            weights = functionals.flux_weights(case, self.geometry)
            if not self.subdomain.count(weights):
                raise InputError("The case has no grounding line. Choose another functional.")
            self.add_subdomain_fields(flux_weight=weights)
        else:
            require_choice("functional", functional, tuple(functionals.FUNCTIONALS))
            observation = self._set_observations(functional, observations, observation_error)
            if functional == "absolute-misfit":
                function = functionals.AbsoluteMisfit(floor)
            else:
                function, squared = functionals.Misfit(observation.name, floor), True
                if dhdt is not None:
                    slowest = floor * case.completed  # A stored fit keeps the cost that it had.
                    function, reach = thinning.MisfitWithThinning(function, ssa, slowest), 2
                    fields = thinning.thinning_fields(case, self.geometry, dhdt, dhdt_error)
                    self.add_subdomain_fields(**fields)
        is_own = not callable(functional)
        self.functional = model.LocalFunction("functional", function, 1, reach, is_own, squared)

    def thickening_rate(self) -> np.ndarray:
        """Compute the model's dh/dt without melt, once the likelihood has been given `dhdt`.

        Returns:
            The rate in m/yr, as an array (y, x) of this rank's own cells.

        Raises:
            InputError: No likelihood with `dhdt` has been set.
        """
        if "dhdt" not in self.fields:
            raise InputError('thickening_rate needs set_functional("likelihood", dhdt=...) first.')
        point = self.haloed(self.solve()), self.haloed(self.control), self.fields
        return thinning.thickening_rate(self.discretisation.ssa, *point)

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
            self.add_subdomain_fields(observed=np.where(np.isfinite(observed), observed, 0.0))
        else:
            self.add_fields({"observed": self.patch.owned(self.solve())})
        self.add_subdomain_fields(root_weight=roots)
        return observation

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """A context that holds viscosity and effective friction fixed, which makes SOSA exact."""
        self.add_fields({"frozen_velocity": self.patch.owned(self.solve())})
        try:
            yield
        finally:
            self.fields = {k: v for k, v in self.fields.items() if k != "frozen_velocity"}
            self.forget_solution()

    def linearise(self, kind: str = "ad") -> Linearisation:
        """Differentiate the model, as a `JaxProblem` does. `kind` may also be "sosa"."""
        if kind == "sosa":
            refuse_sosa_of_thickness(self.controls)
        return super().linearise(kind)
