"""A scenario's runs: the one with melt, and perhaps one without, which is subtracted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.errors import counted
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.physics.mass_budget import GIGATONNES_A_MILLIMETRE, share_below_flotation
from hesspetsc._glacier.transient.fields import land_margin
from hesspetsc._glacier.transient.scenario import Scenario


class IceLost(Exception):
    """Nothing is left to project."""


class Projection(Destroyable):
    """A scenario's `main` run, and the `drift` run without melt if that is to be subtracted.

    Methods are collective on `comm`.
    """

    def __init__(self, case: Case, scenario: Scenario, times: np.ndarray, comm: MPI.Comm) -> None:
        from hesspetsc._glacier.problem import IceProblem  # JAX loads slowly.
        from hesspetsc._glacier.transient.problem import TransientProblem
        from hesspetsc._glacier.transient.time_stepping import Trajectory

        self.scenario, self.times = scenario, times
        self.ice = TransientProblem(IceProblem(case, "speed", comm=comm), scenario)
        self.ice.start()
        melts = (True, False)[: 1 + scenario.subtract_drift]
        self.runs = [Trajectory(self.ice, times, scenario.time_step, each) for each in melts]
        self.main, self.drift = self.runs[0], self.runs[1] if scenario.subtract_drift else None

    @property
    def time(self) -> float:
        """The year that every run has reached."""
        return min(each.latest.time for each in self.runs)

    @property
    def reached(self) -> int:
        """The number of output times that all runs have."""
        return min(len(each.records) for each in self.runs)

    @property
    def is_finished(self) -> bool:
        return all(each.is_finished for each in self.runs)

    def step(self) -> None:
        """Take a time step of the run that is behind. Raise IceLost if its ice has thinned away."""
        behind = min(self.runs, key=lambda each: (len(each.records), each is self.drift))
        behind.step()
        least = self.ice.part.physics.min_thickness
        halfway = (least + self.ice.initial_thickness) / 2
        thickness = behind.latest.thickness
        is_thin = not self.ice.volume(thickness > np.minimum(2 * least, halfway))
        if is_thin and self.ice.volume(thickness):  # A run whose ice has all calved goes on.
            raise IceLost(
                f"all the ice is lost, but for the {least:g} m that keep its front in place. Check "
                "the signs and units of --smb and the melt, or give fewer --years"
            )

    def sea_levels(self) -> np.ndarray:
        """Sea level in mm at each output time so far, less the drift run's."""
        main, *others = (each.sea_levels()[: self.reached] for each in self.runs)
        return main - sum(others)

    def sensitivities(self, every_time: bool, watch: Callable[[float], object]) -> np.ndarray:
        """The main run's `Trajectory.sensitivities`, less the drift run's."""
        main, *others = (each.sensitivities(every_time, watch) for each in self.runs)
        return main - sum(others)

    def doubts(self) -> list[str]:
        """Warnings of where the model meets its limits: calved ice, and margins on land."""
        ice, found = self.ice, []
        remaining = ice.regions.remaining(self.main.latest.thickness)
        if count := ice.patch.comm.allreduce(int((~remaining & (ice.initial_thickness > 0)).sum())):
            calved = -self.main.gains()["iceberg_mass_gain"]
            rise = calved[-1] * share_below_flotation(ice.part.physics) / GIGATONNES_A_MILLIMETRE
            found.append(
                f"Ice came afloat with nothing to hold it in {counted(count, 'cell')}, and calved: "
                f"{calved[-1]:.4g} Gt, the first by year {self.main.times[(calved > 0).argmax()]:g}"
                f". Sea level counts it as icebergs, whose melting would add {rise:.2g} mm."
            )
        if count := ice.subdomain.count(land_margin(ice.part, ice.geometry)):
            found.append(
                f"The ice ends on land in {counted(count, 'cell')}. What flows past that margin is "
                "taken to melt there, and counts as sea level."
            )
        return found

    def destroy(self) -> None:
        self.ice.destroy()
