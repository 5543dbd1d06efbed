"""`invert`: the most probable control, saved as it goes."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._cli import problems, signals
from hesspetsc._cli.console import say
from hesspetsc._cli.inverse_problems import (
    Fit,
    announce_assumptions,
    prior_settings,
    report_controls,
    restore_point,
    twin_case,
)
from hesspetsc._cli.outputs import SaveClock, announce, claimed_output, draw_beside, provenance
from hesspetsc._cli.room import groups_that_fit
from hesspetsc._errors import InputError, NotConverged, warn
from hesspetsc._ice.domains import EXTENTS
from hesspetsc._ice.observations import has_observations
from hesspetsc._inference.inversion import Inversion, invert
from hesspetsc._inference.prior import matern_prior
from hesspetsc._io.inversion_files import case_group
from hesspetsc._io.results import (
    Group,
    Variable,
    counting_axis,
    kind_of_result,
    read_result,
    write_result,
)
from hesspetsc._io.settings import require_same_settings
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI

if TYPE_CHECKING:
    from hesspetsc._problems.ice_problem import IceProblem

_HISTORY_UNITS = {
    "cost": "1",
    "gradient_norm": "1",
    "solves": "1",
    "seconds": "s",
    "rms_misfit": "m yr-1",
}
_METHOD_OPTIONS = ("hessian", "method", "gradient", "hessian_scale", "tolerance", "max_step")


def run(arguments: argparse.Namespace) -> None:
    world = MPI.COMM_WORLD
    with claimed_output(arguments, arguments.case) as path:
        case = problems.read_case(arguments)
        on_root(world, lambda: _warn_if_inverted_before(Path(arguments.case[0])))
        groups = groups_that_fit(arguments, case, arguments.control)
        if arguments.observations is None and not has_observations(case):
            if arguments.case[0] not in EXTENTS:
                raise InputError(
                    "The case has no observed vx and vy or speed. Add a file that has them, name "
                    "them with --var, or make some up with --observations twin."
                )
            arguments.observations = "twin"
        settings = {
            **problems.functional_settings(arguments, case),
            **prior_settings(arguments),
            "seed": arguments.seed if arguments.observations == "twin" else None,
        }
        stored = on_root(world, lambda: _stored(path, settings) if arguments.resume else None)
        before = stored["attributes"] if stored else {}
        if before.get("converged") and before["tolerance"] <= arguments.tolerance:
            say(f"{path} has converged, and is left as it is.")
            return
        signals.stop_on_signals()
        problem = problems.new_problem(case, arguments.control)
        prior = matern_prior(problem, settings["prior_std"], settings["prior_length"])
        truth: dict[str, Variable] = {}
        if arguments.observations in ("twin", "model"):
            case, truth = twin_case(arguments, problem, prior)
            problem = problems.new_problem(case, arguments.control)
        problem.set_functional(
            "likelihood", observations="file", observation_error=arguments.observation_error
        )
        announce_assumptions(problem, settings)
        if stored is not None:
            restore_point(problem, stored)
        recorder = _Recorder(arguments, problem, path, settings, stored, truth)
        failure = None
        try:
            options = {name: getattr(arguments, name) for name in _METHOD_OPTIONS}
            invert(problem, prior, groups=groups, monitor=recorder, **options)
        except NotConverged as error:
            if not isinstance(error.partial, Inversion):
                raise
            failure = error
        recorder.save(converged=failure is None)
        stopped = world.allreduce(int(signals.stop_requested()))
        figures = [] if failure and stopped else draw_beside(arguments, path)
        problems.report_solution(problem)
        if not stopped:
            report_controls(problem, settings)
            recorder.fit.warn_if_poor()
    if failure is not None:
        advice = "" if stopped else " A larger --observation-error makes an easier problem."
        raise NotConverged(f"{failure} {path} holds that point; --resume continues.{advice}")
    announce(arguments, path, *figures)


def _warn_if_inverted_before(source: Path) -> None:
    if source.is_file() and kind_of_result(source) == "invert":
        warn(
            f"{source} is an inversion, so the prior is now centred on its result, and its "
            "observations count twice. To go on with it instead, repeat its command with --resume."
        )


def _stored(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    if not path.exists():
        return None
    stored = read_result(path, "invert")
    require_same_settings(path, stored["attributes"], settings)
    return stored


@dataclasses.dataclass
class _Recorder:
    """The inversion's monitor: prints each step, and saves when that is due."""

    arguments: argparse.Namespace
    problem: IceProblem
    path: Path
    settings: dict[str, Any]
    stored: dict[str, Any] | None
    truth: dict[str, Variable]

    def __post_init__(self) -> None:
        self.fit = Fit(self.problem)
        self._clock = SaveClock(self.arguments.save_every)
        self._history = {name: list((self.stored or {}).get(name, ())) for name in _HISTORY_UNITS}

    def __call__(self, inversion: Inversion) -> bool:
        if self.stored is not None and len(inversion.cost) == 1:
            return signals.stop_requested()  # The stored history ends on this point.
        latest = {name: values[-1] for name, values in dataclasses.asdict(inversion).items()}
        latest["rms_misfit"] = self.fit.rms_misfit()
        if self.stored is not None:
            for name in ("solves", "seconds"):
                latest[name] += self.stored[name][-1]
        for name, value in latest.items():
            self._history[name].append(value)
        say(
            f"step {len(self._history['cost']) - 1:3d}: cost {latest['cost']:11.2f}, gradient "
            f"{latest['gradient_norm']:.2e}, misfit {latest['rms_misfit']:.2f} m/yr rms, "
            f"{latest['solves']:,} solves, {latest['seconds']:.0f} s"
        )
        if MPI.COMM_WORLD.allreduce(int(self._clock.is_due())):
            self.save(converged=False)
        return signals.stop_requested()

    def save(self, converged: bool) -> None:
        problem = self.problem
        with self._clock.saving():
            attributes = {
                **provenance(self.arguments, converged),
                "case": problem.case.name,
                **self.settings,
                **{name: getattr(self.arguments, name) for name in _METHOD_OPTIONS},
            }
            variables = {
                **problems.solution_variables(problem),
                **problems.control_maps(problem, problem.control, "log_{}"),
                **self.truth,
                **counting_axis("iteration", len(self._history["cost"]), first=0),
                **{
                    name: Variable(("iteration",), np.array(self._history[name]), units)
                    for name, units in _HISTORY_UNITS.items()
                },
            }
            variables.pop("control", None)
            content = Group(attributes, variables, {"case": case_group(problem.case)})
            write_result(MPI.COMM_WORLD, self.path, "invert", content)
