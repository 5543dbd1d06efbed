"""The SSA with a thickness that changes: one forward Euler step, and its adjoint."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from hesspetsc._engine.linalg.blocks import BlockMap
from hesspetsc._engine.linalg.lagged import LaggedSolver
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.models.jax.kernels import constant, kernel
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.geometry import Geometry
from hesspetsc._glacier.physics import flotation, mass_budget
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.melt import StepForcing
from hesspetsc._glacier.physics.ssa import Fields
from hesspetsc._glacier.physics.ssa_fields import bed_fields, control_exponents, material_fields
from hesspetsc._glacier.physics.transport import EulerStep, TransientModel, outflow_rates
from hesspetsc._glacier.problem import IceProblem
from hesspetsc._glacier.transient import adjoint
from hesspetsc._glacier.transient.calving import Regions
from hesspetsc._glacier.transient.fields import face_fields, friction_everywhere, true_area_ratios
from hesspetsc._glacier.transient.forcing import Forcing

# The adjoint of an Euler step. It takes adjoints (vector, y, x) of the new thickness, the step's
# length, scales and forcing. It gives those of the old thickness, and each one's of the fields.
AdjointStep = Callable[
    [np.ndarray, float, np.ndarray, StepForcing], tuple[np.ndarray, list[Fields]]
]

# In years: a step so short that its change of thickness gives the rate, whatever limits melt.
_MOMENT = 1e-3
_WITHOUT_MELT = np.array([1.0, 0.0])

grounded_fraction = kernel()(flotation.grounded_fraction)
_grounded = kernel("self")(TransientModel.grounded)
_floored = kernel("self")(TransientModel.floored)
_discharge = kernel("self")(TransientModel.discharge)


@kernel("model")
def _euler_step(model: TransientModel, *arguments: Any) -> EulerStep:
    return model.euler_step(*arguments)


@kernel()
def _largest_outflow_rate(velocity: jax.Array, fields: Fields) -> jax.Array:
    return jax.numpy.max(sum(rate.clip(0.0) for rate in outflow_rates(velocity, fields)))


@kernel("model")
def _melt_decay(
    model: TransientModel, thickness: jax.Array, fields: Fields, forcing: StepForcing
) -> jax.Array:
    def melt(h: jax.Array) -> jax.Array:
        return model.melt_rate(h, {**fields, "grounded": model.grounded(h, fields)}, forcing)

    slopes = jax.jvp(melt, (thickness,), (fields["wide_ice"],))[1]
    return (fields["remaining"] * slopes).max(initial=0.0)


def added(*terms: Fields) -> dict[str, Any]:
    """Sum dictionaries of derivatives by field name. A missing name counts as zero."""
    names = {name for term in terms for name in term}
    return {name: sum(term[name] for term in terms if name in term) for name in names}


class TransientProblem(Destroyable):
    """A glacier whose thickness changes. All is collective, and arrays cover the owned cells.

    It takes over `flow`, the SSA whose thickness it sets. `melt` is a key of `MELT_LAWS`. `forcing`
    makes the forcing of this rank's part of the case. `physics_version` is a `Scenario`'s.
    """

    def __init__(
        self,
        flow: IceProblem,
        melt: str = "field",
        partial_melt: bool = False,
        forcing: Callable[[Case, Geometry], Forcing] = Forcing,
        physics_version: int = 2,
    ) -> None:
        self.flow, self.patch, self.subdomain = flow, flow.patch, flow.subdomain
        self.case, self.part, self.geometry = flow.case, flow.part, flow.geometry
        self.owned_ice, self.cell_area = flow.owned_ice, flow.cell_area
        self.model = TransientModel(flow.discretisation.ssa, melt, partial_melt, physics_version)
        part, geometry, physics = flow.part, flow.geometry, flow.case.physics
        inner = self.subdomain.inner
        self.initial_thickness = geometry.thickness[inner]
        self._flotation_thickness = (-geometry.bed[inner]).clip(0.0) / physics.density_ratio
        ratios = true_area_ratios(part, geometry)
        self.has_true_area = ratios is not None
        ground = self.cell_area * (np.ones(part.shape) if ratios is None else ratios)[inner]
        self._gigatonnes_per_m = ground * physics.ice_density / mass_budget.KILOGRAMS_A_GIGATONNE
        self._exponents = control_exponents(part, geometry, tuple(CONTROLS.values()))[inner]
        friction = friction_everywhere(part, geometry, physics_version)
        flow.add_subdomain_fields(**material_fields(part, geometry, friction))
        flow.add_subdomain_fields(**bed_fields(part, geometry, self.model.widest_margin))
        friction = np.asarray(flow.fields["friction"])[OWNED]
        self.regions = Regions(self.patch, part, geometry, friction)
        self.forcing = forcing(part, geometry)
        without_halo = face_fields(part, geometry)
        fields = {name: np.array(values[inner], float) for name, values in without_halo.items()}
        for name in ("bed", "ice"):
            fields[f"wide_{name}"] = self.with_two_halos(np.asarray(flow.fields[name])[OWNED])
        above = physics.above_flotation(
            self.with_two_halos(self.initial_thickness), fields["wide_bed"]
        )
        fields["initial_fraction"] = grounded_fraction(above, fields["wide_ice"])
        fields["gigatonnes_per_m"] = self.patch.with_halo(self._gigatonnes_per_m)
        fields["remaining"] = self.owned_ice
        self.fields = {
            **flow.fields,
            **{name: constant(each) for name, each in fields.items()},
            "initial_grounded": flow.fields["grounded"],
        }
        self._latest_thickness: tuple[np.ndarray, np.ndarray, dict[str, Any]] | None = None

    def start(self) -> None:
        """Solve for year 0's velocity. A melt from mass conservation follows from its fluxes."""
        self.initial_velocity = self.patch.owned(self.flow.solve()).copy()
        if self.model.melt == "balance":
            observed = self.part.fields().get("dhdt", np.zeros(self.part.shape))
            observed = np.where(np.isfinite(observed), observed, 0.0)[self.subdomain.inner]
            self.forcing.set_shelf_melt(self.initial_thickening(_WITHOUT_MELT) - observed)

    def initial_thickening(self, scales: np.ndarray) -> np.ndarray:
        """dh/dt in year 0, with these `scales` on the first year's mean forcing."""
        point = self.initial_thickness, self.initial_velocity
        following = self.euler_step(*point, _MOMENT, scales, self.forcing.over(0.0, 1.0))[0]
        return (following - point[0]) / _MOMENT

    def through_balance(
        self, adjoints: np.ndarray, totals: list[Fields]
    ) -> tuple[np.ndarray, list[Fields]]:
        """Add to year 0's adjoints and a sweep's sums what acts through the melt of `start`."""
        by_melt = [self.forcing.by_shelf_melt(each["melt"], each["draft_law"]) for each in totals]
        seeds = np.array(by_melt) / _MOMENT
        step = _MOMENT, _WITHOUT_MELT, self.forcing.over(0.0, 1.0)
        with self.linearised(self.initial_thickness, self.initial_velocity) as adjoint_step:
            earlier, by_fields = adjoint_step(seeds, *step)
        return adjoints + earlier - seeds, list(map(added, totals, by_fields))

    def with_two_halos(self, values: np.ndarray) -> np.ndarray:
        """The owned values with a halo two cells wide."""
        return self.patch.with_halo(values, 2)

    def volume(self, thickness: np.ndarray) -> float:
        """The integral of a thickness over the whole map, in m3."""
        return self.cell_area * self.patch.comm.allreduce(float(thickness.sum()))

    def mass(self, thickness: np.ndarray) -> float:
        """The mass of a thickness of ice on the ground's true area, in Gt."""
        return self.patch.comm.allreduce(float((self._gigatonnes_per_m * thickness).sum()))

    def above_flotation(self, thickness: np.ndarray) -> np.ndarray:
        """The part of each cell's thickness beyond that at which it would float."""
        return np.maximum(thickness - self._flotation_thickness, 0.0)

    def sea_level(self, thickness: np.ndarray, icebergs: float) -> float:
        """The rise of the sea since year 0, in mm. Summing each cell's change keeps its digits.

        `icebergs` is the mass of the loose ice that has calved, in Gt. It floats on, unmelted.
        """
        above = self.above_flotation(self.initial_thickness) - self.above_flotation(thickness)
        below = self.initial_thickness - thickness - above
        share = mass_budget.share_below_flotation(self.case.physics)
        counted = self.mass(above + share * below) - share * icebergs
        return counted / mass_budget.GIGATONNES_A_MILLIMETRE

    def sea_level_gradient(self, thickness: np.ndarray) -> np.ndarray:
        """Sea level's derivative by each cell's thickness, in mm/m.

        Where ice has calved, it is that by the iceberg's thickness. Later steps leave those cells
        alone, so their adjoint arrives unchanged at the stage that calved them.
        """
        share = mass_budget.share_below_flotation(self.case.physics)
        shares = np.where(thickness > self._flotation_thickness, 1.0, share) * self.owned_ice
        return -shares * self._gigatonnes_per_m / mass_budget.GIGATONNES_A_MILLIMETRE

    def grounded(self, thickness: np.ndarray) -> np.ndarray:
        """Each cell's grounded fraction at this thickness."""
        fields = self._at(thickness)[1]
        return fields["grounded"][OWNED] * fields["remaining"]

    def loose(self, thickness: np.ndarray) -> np.ndarray:
        """The cells that calve: ice that nothing holds at this thickness, or has calved before."""
        return self.regions.loose(self.grounded(thickness))

    def calve(self, thickness: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove these cells' ice. Return the thickness and this rank's mass budget (`GAINS`)."""
        lost = thickness * cells
        gains = {
            "edge_gain": -self.cell_area * lost.sum(),
            "iceberg_mass_gain": -(self._gigatonnes_per_m * lost).sum(),
        }
        return thickness - lost, np.array([gains.get(name, 0.0) for name in mass_budget.GAINS])

    def discharge(self, thickness: np.ndarray, velocity: np.ndarray) -> float:
        """The flux across the grounding line and grounded fronts, in Gt/yr."""
        own = _discharge(self.model, *self._kernel_arguments(thickness, velocity))
        return self.patch.comm.allreduce(float(own))

    def _at(self, thickness: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """The thickness with two halos, and the fields that go with it. The latest are kept."""
        latest = self._latest_thickness
        is_known = latest is not None and np.array_equal(latest[0], thickness)
        if not self.patch.comm.allreduce(is_known, op=MPI.LAND) or latest is None:
            wide = self.with_two_halos(thickness)
            changed = {
                "remaining": self.regions.remaining(thickness),
                "grounded": _grounded(self.model, wide, self.fields),
            }
            latest = self._latest_thickness = thickness.copy(), wide, {**self.fields, **changed}
        return latest[1:]

    def _kernel_arguments(
        self, thickness: np.ndarray, velocity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The thickness and the velocity with their halos, and the fields that go with them."""
        wide, fields = self._at(thickness)
        return wide, self.patch.with_halo(velocity), fields

    def _set_thickness(self, thickness: np.ndarray) -> None:
        """Give the SSA this thickness. Where ice has calved, its velocity is prescribed."""
        wide, fields = self._at(thickness)
        if fields["grounded"] is self.flow.fields["grounded"]:  # Its solution may stand.
            return
        remaining = self.patch.with_halo(fields["remaining"])
        changed = {
            "thickness": _floored(self.model, wide, self.fields),
            "grounded": fields["grounded"],
            "free": np.asarray(self.fields["free"]) * remaining[..., np.newaxis],
        }
        self.flow.fields = {**self.flow.fields, **changed}
        self.flow.forget_solution()

    def velocity(self, thickness: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Solve the SSA at this thickness, with Newton's method started from a guess."""
        self._set_thickness(thickness)
        flow = self.flow
        if flow.forward.cold_state is None:  # It sets the scale of the residual.
            flow.forward.cold_state = flow.state.array_r.copy()
        flow.state.array[:] = guess.ravel()
        return self.patch.owned(flow.solve()).copy()

    def largest_outflow_rate(self, velocity: np.ndarray) -> float:
        """The largest share of its ice that a cell gives off in a year, for the CFL limit."""
        own = _largest_outflow_rate(self.patch.with_halo(velocity), self.fields)
        return self.patch.comm.allreduce(float(own), op=MPI.MAX)

    def melt_decay(self, thickness: np.ndarray, forcing: StepForcing) -> float:
        """The fastest rate, in 1/yr, at which a cell's melt undoes a thickening.

        It is large where ice freezes on and begins to ground, since that shuts the freezing off.
        """
        own = _melt_decay(self.model, *self._at(thickness), forcing)
        return self.patch.comm.allreduce(float(own), op=MPI.MAX)

    def euler_step(
        self,
        thickness: np.ndarray,
        velocity: np.ndarray,
        years: float,
        scales: np.ndarray,
        forcing: StepForcing,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a forward Euler step. Return the thickness and this rank's mass budget (`GAINS`).

        `scales` multiply the surface mass balance and the melt.
        """
        point = self._kernel_arguments(thickness, velocity)
        return _euler_step(self.model, *point, np.array(years, float), scales, forcing)

    @contextmanager
    def linearised(
        self, thickness: np.ndarray, velocity: np.ndarray, lagged: LaggedSolver | None = None
    ) -> Iterator[AdjointStep]:
        """A context with the adjoint of an Euler step from this solution of the SSA.

        All the adjoint vectors are solved for as one block: by `lagged`, or else by a factor of K.
        """
        patch, flow = self.patch, self.flow
        point = self._kernel_arguments(thickness, velocity)
        with logged("Linearise"):
            self._set_thickness(thickness)
            flow.forward.latest.factor = None  # Making the stencil takes much memory too.
            control = flow.haloed(flow.control)
            stencil = flow.discretisation.state_jacobian(point[1], control, flow.fields)

        def new_solver() -> LinearSolver:
            with logged("Linearise"):
                matrix = flow.assembled(stencil)
                try:
                    return LinearSolver(matrix, flow.options_prefix + "hessian_")
                finally:
                    matrix.destroy()

        def adjoint_step(
            adjoints: np.ndarray, years: float, scales: np.ndarray, forcing: StepForcing
        ) -> tuple[np.ndarray, list[Fields]]:
            step = np.array(years, float), scales, forcing
            direct = [adjoint.euler_step_vjp(self.model, each, *point, *step) for each in adjoints]
            forces = np.array([patch.add_halo(each[1]).ravel() for each in direct])
            responses = -solve(forces).reshape(len(forces), *velocity.shape)
            through = [adjoint.momentum_vjp(self.model, each, *point) for each in responses]
            earlier, by_fields = [], []
            for (by_transport, _, of_transport), (by_ssa, of_ssa) in zip(
                direct, through, strict=True
            ):
                total = added(of_transport, of_ssa)
                by_flotation, of_flotation = adjoint.flotation_vjp(
                    self.model, total.pop("grounded"), point[0], self.fields
                )
                earlier.append(patch.add_halo(by_transport + by_ssa + by_flotation))
                by_fields.append(total | of_flotation)
            return np.array(earlier) * self.owned_ice, by_fields

        with ExitStack() as held:
            solve: BlockMap
            if lagged is None:
                held.callback((solver := new_solver()).destroy)
                solve = solver.solve
            else:
                solve = functools.partial(lagged.solve, stencil.apply, new_solver)
            yield adjoint_step

    def by_parameters(self, by_fields: Fields, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Sea level's derivatives (y, x, parameter) for the `PARAMETERS`, from an adjoint sweep.

        `last` is the thickness that the sweep started from. It ended with the adjoint `first` in
        year 0, and with the sums `by_fields`.
        """
        start = self.initial_thickness
        at_start, at_end = self.sea_level_gradient(start), self.sea_level_gradient(last)
        names = "thickness", "bed", "true_bed", "surface_anomaly", "draft_anomaly"
        wide = {name: self.with_two_halos(np.asarray(self.fields[name])[OWNED]) for name in names}
        by_fields = {**by_fields, "initial_thickness": first - at_start}
        pulled = adjoint.coefficients_vjp(self.model, by_fields, self.fields, wide)
        by = {name: self.patch.add_halo(pulled[name]) for name in sorted(pulled)}
        # A lower bed also raises the thickness of flotation, against which sea level is counted.
        deepening = start * (self._flotation_thickness > 0) / self.case.physics.density_ratio
        by["thickness"] = by["thickness"] + (at_start - at_end) * deepening
        by_controls = np.dstack([by[each.coefficient] for each in CONTROLS.values()])
        return np.dstack([by_controls * self._exponents, *by_fields["log_scales"]])

    def destroy(self) -> None:
        self.flow.destroy()
