"""The SSA with a thickness that changes: one forward Euler step, and its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from hesspetsc._engine.linalg.lagged import LaggedSolver
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.models.jax.kernels import constant, kernel
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.physics import flotation, mass_budget
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.melt import StepForcing
from hesspetsc._glacier.physics.ssa import Fields
from hesspetsc._glacier.physics.ssa_fields import bed_fields, control_exponents, material_fields
from hesspetsc._glacier.physics.transport import TransientModel, outflow_rates
from hesspetsc._glacier.problem import IceProblem
from hesspetsc._glacier.transient import adjoint
from hesspetsc._glacier.transient.calving import Regions
from hesspetsc._glacier.transient.fields import face_fields, friction_everywhere, true_area_ratios
from hesspetsc._glacier.transient.forcing import Forcing
from hesspetsc._glacier.transient.scenario import Scenario

# The adjoint of an Euler step. It takes adjoints (vector, y, x) of the new thickness, the step's
# length and its forcing. It gives those of the old thickness, and each one's of the other fields.
AdjointStep = Callable[[np.ndarray, float, StepForcing], tuple[np.ndarray, list[Fields]]]

# In years: a step so short that its change of thickness gives the rate, whatever limits melt.
_MOMENT = 1e-3

grounded_fraction = kernel()(flotation.grounded_fraction)
_thickness_fields = kernel("self")(TransientModel.thickness_fields)
_discharge = kernel("self")(TransientModel.discharge)
_euler_step = kernel("self")(TransientModel.euler_step)


@kernel()
def _largest_outflow_rate(velocity: jax.Array, fields: Fields) -> jax.Array:
    return jax.numpy.max(sum(rate.clip(0.0) for rate in outflow_rates(velocity, fields)))


@kernel("model")
def _melt_decay(model: TransientModel, fields: Fields, forcing: StepForcing) -> jax.Array:
    def melt(thickness: jax.Array) -> jax.Array:
        changed = {**fields, "wide_thickness": thickness}
        return model.melt_rate(changed | model.thickness_fields(changed), forcing)

    slopes = jax.jvp(melt, (fields["wide_thickness"],), (fields["wide_ice"],))[1]
    return (fields["remaining"] * slopes).max(initial=0.0)


def added(first: Fields, second: Fields) -> dict[str, Any]:
    """Sum two dictionaries of derivatives by field name. A missing name counts as zero."""
    return {**first, **second, **{k: first[k] + second[k] for k in first if k in second}}


class TransientProblem(Destroyable):
    """A glacier whose thickness changes. All is collective, and arrays cover the owned cells.

    It takes over `flow`, the SSA whose thickness it sets.
    """

    def __init__(self, flow: IceProblem, scenario: Scenario) -> None:
        self.flow, self.patch, self.subdomain = flow, flow.patch, flow.subdomain
        self.part, self.geometry, self.owned_ice = flow.part, flow.geometry, flow.owned_ice
        settings = scenario.melt, scenario.partial_melt, scenario.physics_version
        self.model = TransientModel(flow.discretisation.ssa, *settings)
        part, geometry, physics = flow.part, flow.geometry, flow.part.physics
        inner = self.subdomain.inner
        self.initial_thickness = geometry.thickness[inner]
        self._flotation_thickness = (-geometry.bed[inner]).clip(0.0) / physics.density_ratio
        ratios = true_area_ratios(part, geometry)
        self.has_true_area = ratios is not None
        ground = flow.cell_area * (np.ones(part.shape) if ratios is None else ratios)[inner]
        self._gigatonnes_per_m = ground * physics.ice_density / mass_budget.KILOGRAMS_A_GIGATONNE
        friction = friction_everywhere(part, geometry, scenario.physics_version)
        flow.add_subdomain_fields(**material_fields(part, geometry, friction))
        flow.add_subdomain_fields(**bed_fields(part, geometry, self.model.widest_margin))
        self.regions = Regions(part, geometry, friction[inner])
        self.forcing = Forcing(part, geometry, scenario)
        fields = {k: np.array(v[inner], float) for k, v in face_fields(part, geometry).items()}
        fields |= {f"wide_{k}": self._widened(flow.fields[k]) for k in ("thickness", "bed", "ice")}
        above = physics.above_flotation(fields.pop("wide_thickness"), fields["wide_bed"])
        fields["initial_fraction"] = grounded_fraction(above, fields["wide_ice"])
        fields["gigatonnes_per_m"] = self.patch.with_halo(self._gigatonnes_per_m)
        self.fields = {**flow.fields, **{name: constant(each) for name, each in fields.items()}}
        self.fields["initial_grounded"] = flow.fields["grounded"]
        self._latest: tuple[np.ndarray, dict[str, Any]] = np.empty(0), {}

    def _widened(self, haloed: Any) -> np.ndarray:
        """A field with one halo, given a second."""
        return self.patch.with_halo(np.asarray(haloed)[OWNED], 2)

    def start(self) -> None:
        """Solve for year 0's velocity. A melt from mass conservation follows from its fluxes."""
        self.initial_velocity = self.patch.owned(self.flow.solve()).copy()
        if self.model.melt == "balance":
            observed = self.part.fields().get("dhdt", np.zeros(self.part.shape))
            observed = np.where(np.isfinite(observed), observed, 0.0)[self.subdomain.inner]
            self.forcing.set_shelf_melt(self.initial_thickening(melt=0) - observed)

    def initial_thickening(self, smb: float = 1, melt: float = 1) -> np.ndarray:
        """dh/dt in year 0, with these factors on the first year's mean forcing."""
        point = self.initial_thickness, self.initial_velocity
        following = self.euler_step(*point, _MOMENT, self.forcing.over(smb=smb, melt=melt))[0]
        return (following - point[0]) / _MOMENT

    def volume(self, thickness: np.ndarray) -> float:
        """The integral of a thickness over the whole map, in m3."""
        return self.flow.cell_area * self.patch.comm.allreduce(float(thickness.sum()))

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
        share = mass_budget.share_below_flotation(self.part.physics)
        counted = self.mass(above + share * below) - share * icebergs
        return counted / mass_budget.GIGATONNES_A_MILLIMETRE

    def sea_level_gradient(self, thickness: np.ndarray) -> np.ndarray:
        """Sea level's derivative by each cell's thickness, in mm/m.

        Where ice has calved, it is that by the iceberg's thickness. Later steps leave those cells
        alone, so their adjoint arrives unchanged at the stage that calved them.
        """
        share = mass_budget.share_below_flotation(self.part.physics)
        shares = np.where(thickness > self._flotation_thickness, 1.0, share) * self.owned_ice
        return -shares * self._gigatonnes_per_m / mass_budget.GIGATONNES_A_MILLIMETRE

    def grounded(self, thickness: np.ndarray) -> np.ndarray:
        """Each cell's grounded fraction at this thickness."""
        fields = self._at(thickness)
        return fields["grounded"][OWNED] * fields["remaining"]

    def loose(self, thickness: np.ndarray) -> np.ndarray:
        """The cells that calve: ice that nothing holds at this thickness, or has calved before."""
        return self.regions.loose(self.grounded(thickness))

    def calve(self, thickness: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove these cells' ice. Return the thickness and this rank's mass budget (`GAINS`)."""
        lost = thickness * cells
        gains = {
            "edge_gain": -self.flow.cell_area * lost.sum(),
            "iceberg_mass_gain": -(self._gigatonnes_per_m * lost).sum(),
        }
        return thickness - lost, np.array([gains.get(name, 0.0) for name in mass_budget.GAINS])

    def discharge(self, thickness: np.ndarray, velocity: np.ndarray) -> float:
        """The flux across the grounding line and grounded fronts, in Gt/yr."""
        own = _discharge(self.model, self._state_fields(thickness, velocity))
        return self.patch.comm.allreduce(float(own))

    def _at(self, thickness: np.ndarray) -> dict[str, Any]:
        """The fields at this thickness. The latest are kept."""
        if not self.patch.comm.allreduce(np.array_equal(self._latest[0], thickness), op=MPI.LAND):
            fields = {**self.fields, "wide_thickness": self.patch.with_halo(thickness, 2)}
            fields |= _thickness_fields(self.model, fields)
            fields["remaining"] = self.regions.remaining(thickness)
            self._latest = thickness.copy(), fields
        return self._latest[1]

    def _state_fields(self, thickness: np.ndarray, velocity: np.ndarray) -> dict[str, Any]:
        """All that the `TransientModel` reads, at this thickness and velocity."""
        return self._at(thickness) | {"velocity": self.patch.with_halo(velocity)}

    def _set_thickness(self, thickness: np.ndarray) -> None:
        """Give the SSA this thickness. Where ice has calved, its velocity is prescribed."""
        fields, flow = self._at(thickness), self.flow
        if fields["grounded"] is not flow.fields["grounded"]:  # Or else its solution may stand.
            remaining = self.patch.with_halo(fields["remaining"])[..., np.newaxis]
            changed = {name: fields[name] for name in ("thickness", "grounded")}
            flow.fields = {**flow.fields, **changed, "free": np.asarray(fields["free"]) * remaining}
            flow.forget_solution()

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
        own = _melt_decay(self.model, self._at(thickness), forcing)
        return self.patch.comm.allreduce(float(own), op=MPI.MAX)

    def euler_step(
        self, thickness: np.ndarray, velocity: np.ndarray, years: float, forcing: StepForcing
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a forward Euler step. Return the thickness and this rank's mass budget (`GAINS`)."""
        fields = self._state_fields(thickness, velocity)
        return _euler_step(self.model, fields, np.array(years, float), forcing)

    @contextmanager
    def linearised(
        self, thickness: np.ndarray, velocity: np.ndarray, lagged: LaggedSolver | None = None
    ) -> Iterator[AdjointStep]:
        """A context with the adjoint of an Euler step from this solution of the SSA.

        All the adjoint vectors are solved for as one block: by `lagged`, or else by a factor of K.
        """
        patch, flow, fields = self.patch, self.flow, self._state_fields(thickness, velocity)
        with logged("Linearise"):
            self._set_thickness(thickness)
            flow.forward.latest.factor = None  # Making the stencil takes much memory too.
            control = flow.haloed(flow.control)
            stencil = flow.discretisation.state_jacobian(fields["velocity"], control, flow.fields)

        def new_solver() -> LinearSolver:
            with logged("Linearise"):
                matrix = flow.assembled(stencil)
                try:
                    return LinearSolver(matrix, flow.options_prefix + "hessian_")
                finally:
                    matrix.destroy()

        def adjoint_step(
            adjoints: np.ndarray, years: float, forcing: StepForcing
        ) -> tuple[np.ndarray, list[Fields]]:
            step = fields, np.array(years, float), forcing
            found = [adjoint.euler_step_vjp(self.model, each, *step) for each in adjoints]
            forces = np.array([patch.add_halo(each.pop("velocity")).ravel() for each in found])
            for index, response in enumerate(-solve(forces).reshape(-1, *velocity.shape)):
                seeds = response, found[index].pop("grounded")
                found[index] = added(found[index], adjoint.momentum_vjp(self.model, seeds, fields))
            earlier = [patch.add_halo(each.pop("wide_thickness")) for each in found]
            return np.array(earlier) * self.owned_ice, found

        with ExitStack() as held:
            if lagged is None:
                held.callback((solver := new_solver()).destroy)
            solve = partial(lagged.solve, stencil.apply, new_solver) if lagged else solver.solve
            yield adjoint_step

    def by_initial_thickness(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Sea level's derivative by year 0's thickness, under a fixed surface and fixed fields.

        An adjoint sweep began at the thickness `last`, and has reached year 0 as `first`.
        """
        at_start, at_end = map(self.sea_level_gradient, (self.initial_thickness, last))
        # A lower bed also raises the thickness of flotation, against which sea level is counted.
        deepening = (self._flotation_thickness > 0) / self.part.physics.density_ratio
        return first - at_start + (at_start - at_end) * deepening

    def by_parameters(self, totals: list[Any], by_start: np.ndarray) -> np.ndarray:
        """Derivatives (vector, parameter, y, x) by the `PARAMETERS`, by the chain rule.

        Each vector has its `totals` of derivatives by the fields, and one by year 0's thickness.
        """
        patch, start, fields = self.patch, self.initial_thickness, self.fields
        if self.model.melt == "balance":  # Its melt follows from the Euler step of `start`.
            seeds = np.array([self.forcing.by_shelf_melt(each) for each in totals]) / _MOMENT
            with self.linearised(start, self.initial_velocity) as adjoint_step:
                earlier, by_fields = adjoint_step(seeds, _MOMENT, self.forcing.over(melt=0))
            totals, by_start = list(map(added, totals, by_fields)), by_start + earlier - seeds
        names = "thickness", "bed", "true_bed", "surface_anomaly", "draft_anomaly"
        wide = {name: self._widened(fields[name]) for name in names}
        coefficients = {k: np.asarray(fields[k])[OWNED] for k in ("hardness", "friction")}
        exponents = control_exponents(self.part, self.geometry, tuple(CONTROLS.values()))
        exponents, slopes = np.moveaxis(exponents[self.subdomain.inner], -1, 0), []
        for total, direct in zip(totals, by_start, strict=True):
            by = {k: patch.add_halo(total[k]) * each for k, each in coefficients.items()}
            through = adjoint.thickness_control_vjp(self.model, total, fields, wide)
            by["thickness"] = patch.add_halo(through) + start * direct
            by_controls = exponents * [by[each.coefficient] for each in CONTROLS.values()]
            slopes.append([*by_controls, *total["log_scales"]])
        return np.array(slopes)

    def destroy(self) -> None:
        self.flow.destroy()
