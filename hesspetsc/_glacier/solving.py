"""From a job's case to its solved problem, and the reports on both."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import counted, warn
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.observations import has_observations, is_built_in
from hesspetsc._glacier.options import ControlOptions, FunctionalOptions
from hesspetsc._glacier.physics.constants import IMPLAUSIBLE_SPEED
from hesspetsc._glacier.results.maps import largest
from hesspetsc._glacier.results.settings import case_settings

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

_SILENT_SECONDS = 15.0


def functional_settings(options: ControlOptions, functional: str) -> dict[str, Any]:
    """All that decides the problem, and so must be the same for `--resume`. Collective."""
    source = options.observations or ("file" if has_observations(options.case) else "model")
    return {
        "control": options.control,
        "functional": functional,
        "observations": source if FUNCTIONALS[functional].is_misfit else None,
        "observation_error": options.observation_error if functional == "likelihood" else None,
        **case_settings(options.case),
    }


class Pacer:
    """Reports a long loop: some lines always, and others only after 15 s of silence."""

    def __init__(self, caller: Caller) -> None:
        self._caller, self._last = caller, time.monotonic()

    def say(self, line: str) -> None:
        self._last = time.monotonic()
        self._caller.say(line)

    def say_if_due(self, line: str) -> None:
        if time.monotonic() > self._last + _SILENT_SECONDS:
            self.say(line)


def describe_case(caller: Caller, case: Case) -> None:
    """Report the case's grid and the number of ranks."""
    (rows, columns), (dx, dy) = subdomain_of(case).shape, case.spacing
    caller.say(
        f"{case.name}: {columns} x {rows} cells of {dx:.6g} x {dy:.6g} m, "
        f"on {counted(caller.comm.size, 'rank')}"
    )


def new_problem(case: Case, control: str, comm: MPI.Comm) -> IceProblem:
    """The case's problem, not yet solved. Collective."""
    from hesspetsc._glacier.problem import IceProblem  # JAX loads once the input is good.

    return IceProblem(case, "speed", control=control, comm=comm)


def solved_problem(caller: Caller, options: FunctionalOptions, comm: MPI.Comm) -> IceProblem:
    """The case's problem, solved and reported. Collective on `comm`, some of the job's ranks."""
    case = options.case
    problem = new_problem(case, options.control, comm)
    problem.set_functional(
        options.functional,
        observations=options.observations,
        observation_error=options.observation_error,
    )
    wants_data = FUNCTIONALS[options.functional].is_misfit and options.observations is None
    if wants_data and is_built_in(case) and not has_observations(case):
        caller.say(
            f"{case.name} has no observations: the misfit is against the model's own solution."
        )
    report_solution(caller, problem)
    return problem


def report_solution(caller: Caller, problem: IceProblem) -> None:
    """Solve the SSA and report the speed, with a warning if it is implausible. Collective."""
    patch = problem.patch
    speed = np.linalg.norm(patch.owned(problem.solve()), axis=-1)
    fastest, where = largest(problem, speed)
    mean = patch.comm.allreduce(speed.sum()) / problem.subdomain.count(problem.geometry.ice)
    caller.say(
        f"Largest speed {fastest:.1f} m/yr, mean over the ice {mean:.1f} m/yr "
        f"({counted(problem.newton_steps, 'step')} of the forward solver in all)"
    )
    if too_fast := patch.comm.allreduce(int((speed > IMPLAUSIBLE_SPEED).sum())):
        warn(
            f"The ice is faster than 20 km/yr in {counted(too_fast, 'cell')}, up to "
            f"{fastest / 1e3:,.1f} km/yr at {where}. Check the friction and the geometry there."
        )
