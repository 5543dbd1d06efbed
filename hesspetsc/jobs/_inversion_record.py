"""An inversion's history: reported step by step, and saved with its point."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc._glacier.inference.fit import fits_of
from hesspetsc._glacier.results.inversion_files import case_group
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS, control_maps, solution_variables
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._run import Run

_HISTORY_UNITS = {
    "cost": "1",
    "gradient_norm": "1",
    "solves": "1",
    "seconds": "s",
    "rms_misfit": "m yr-1",
}


@dataclasses.dataclass
class Recorder:
    """The inversion's monitor: reports each step, and saves when that is due.

    It can follow one inversion after another. `settings` are saved as they then stand.
    """

    run: Run
    problem: problems.IceProblem
    path: Path
    settings: dict[str, Any]
    stored: dict[str, Any] | None
    truth: dict[str, Variable]
    clock: SaveClock

    def __post_init__(self) -> None:
        self._fit, *_ = fits_of(self.problem, None)
        self._history = {name: list((self.stored or {}).get(name, ())) for name in _HISTORY_UNITS}

    @property
    def steps(self) -> int:
        return max(len(self._history["cost"]) - 1, 0)

    def __call__(self, so_far: Inversion) -> bool:
        """Record and report the latest step, and return whether to stop."""
        if len(so_far.cost) == 1:
            self._spent = {name: (self._history[name] or [0])[-1] for name in ("solves", "seconds")}
            if self._history["cost"]:  # The history has this point; calibration changes its cost.
                if "calibrate" in self.settings:
                    self._history["cost"][-1] = so_far.cost[0]
                    self._history["gradient_norm"][-1] = so_far.gradient_norm[0]
                return self.run.wants_stop()
        latest = {
            name: getattr(so_far, name)[-1] for name in _HISTORY_UNITS if name != "rms_misfit"
        }
        latest["rms_misfit"] = self._fit.rms_misfit()
        for name, spent in self._spent.items():
            latest[name] += spent
        for name, value in latest.items():
            self._history[name].append(value)
        self.run.say(
            f"step {self.steps:3d}: cost {latest['cost']:11.2f}, gradient "
            f"{latest['gradient_norm']:.2e}, misfit {latest['rms_misfit']:.2f} m/yr rms, "
            f"{latest['solves']:,} solves, {latest['seconds']:.0f} s"
        )
        if self.run.comm.allreduce(int(self.clock.is_due())):
            self.save(converged=False)
        return self.run.wants_stop()

    def save(self, converged: bool, minimum_checked: bool = False) -> None:
        """Write the result as it now stands. Collective."""
        problem = self.problem
        with self.clock.saving():
            attributes = {
                **provenance(self.run.comm, converged),
                "minimum_checked": minimum_checked,
                "case": problem.case.name,
                **self.settings,
            }
            variables = {
                **solution_variables(problem),
                **control_maps(problem, problem.control, "log_{}"),
                **self.truth,
                **counting_axis("iteration", len(self._history["cost"]), first=0),
                **{
                    name: Variable(("iteration",), np.array(self._history[name]), units)
                    for name, units in _HISTORY_UNITS.items()
                },
            }
            variables.pop("control", None)
            if self.settings["dhdt"]:
                rate = problem.patch.collect(problem.thickening_rate())
                variables["dhdt"] = Variable(MAP, rate, VELOCITY_UNITS)
            content = Group(attributes, variables, {"case": case_group(problem.part)})
            write_result(self.run.comm, self.path, "invert", content)
