"""`invert`: the most probable control, saved as it goes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._errors import InputError, NotConverged, warn
from hesspetsc._ice.case import Case
from hesspetsc._ice.observations import has_observations, is_built_in
from hesspetsc._inference import inversion
from hesspetsc._inference.inversion import Inversion
from hesspetsc._inference.matern import matern_prior
from hesspetsc._options import Default
from hesspetsc._results.files import (
    Group,
    Variable,
    counting_axis,
    kind_of_result,
    read_result,
    write_result,
)
from hesspetsc._results.inversion_files import case_group
from hesspetsc._results.saving import SaveClock, provenance
from hesspetsc._results.settings import require_same_settings
from hesspetsc._runtime.collective import on_root
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._inverse_problems import (
    Fit,
    announce_assumptions,
    prior_settings,
    report_controls,
    restore_point,
    twin_case,
)
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._room import groups_that_fit
from hesspetsc.jobs._run import Run, Shared, Unpack, job

_HISTORY_UNITS = {
    "cost": "1",
    "gradient_norm": "1",
    "solves": "1",
    "seconds": "s",
    "rms_misfit": "m yr-1",
}


@job
def invert(
    case: Case,
    *,
    hessian: str = Default.INVERSION_HESSIAN,
    control: str = Default.CONTROL,
    observations: str | None = None,
    observation_error: float | None = None,
    prior_std: float | Sequence[float] | None = None,
    prior_length: float | Sequence[float] | None = None,
    method: str = Default.METHOD,
    gradient: str = Default.GRADIENT,
    hessian_scale: float = Default.HESSIAN_SCALE,
    tolerance: float = Default.TOLERANCE,
    max_step: float = Default.MAX_STEP,
    groups: int | None = None,
    seed: int = Default.SEED,
    resume: bool = False,
    save_every: float | None = None,
    **shared: Unpack[Shared],
) -> Path:
    """Collective. The most probable control, given the case's observations."""
    run = Run("invert", **shared)
    steering: dict[str, Any] = {"hessian": hessian, "method": method, "gradient": gradient}
    steering |= {"hessian_scale": hessian_scale, "tolerance": tolerance, "max_step": max_step}
    with ExitStack() as held:
        claim = claimed_output(run, case, resume)
        path = held.enter_context(claim)
        problems.describe_case(run, case)
        on_root(run.comm, lambda: _warn_if_inverted_before(case))
        groups = groups_that_fit(run.comm, case, control, groups)
        observations = observations or _default_observations(case)
        question = problems.Question(control, "likelihood", observations, observation_error)
        settings = {
            **question.settings(case),
            **prior_settings(control, prior_std, prior_length),
            "seed": seed if observations == "twin" else None,
        }
        stored = on_root(run.comm, lambda: _stored(path, settings) if resume else None)
        before = stored["attributes"] if stored else {}
        if before.get("converged") and before["tolerance"] <= tolerance:
            run.say(f"{path} has converged, and is left as it is.")
            return path
        problem = held.enter_context(problems.new_problem(case, control, run.comm))
        prior = matern_prior(problem, settings["prior_std"], settings["prior_length"])
        held.enter_context(prior)
        truth: dict[str, Variable] = {}
        if observations != "file":
            case, truth = twin_case(run, problem, prior, settings["seed"], observation_error)
            problem = held.enter_context(problems.new_problem(case, control, run.comm))
        problem.set_functional(
            "likelihood", observations="file", observation_error=observation_error
        )
        announce_assumptions(run, problem, settings)
        if stored is not None:
            restore_point(problem, stored)
        clock, failure = SaveClock(save_every), None
        recorder = _Recorder(run, problem, path, settings | steering, stored, truth, clock)
        try:
            inversion.invert(problem, prior, groups=groups, monitor=recorder, **steering)
        except NotConverged as error:
            if not isinstance(error.partial, Inversion):
                raise
            failure = error
        recorder.save(converged=failure is None)
        stopped = run.was_stopped()
        figures = draw_beside(run, path) if run.plots and not (failure and stopped) else []
        problems.report_solution(run, problem)
        if not stopped:
            report_controls(run, problem, settings)
            recorder.fit.warn_if_poor()
    if failure is not None:
        advice = "" if stopped else " A larger --observation-error makes an easier problem."
        raise NotConverged(f"{failure} {path} holds that point; --resume continues.{advice}")
    return run.announce(path, *figures)


def _default_observations(case: Case) -> str:
    if has_observations(case):
        return "file"
    if not is_built_in(case):
        raise InputError(
            "The case has no observed vx and vy or speed. Add a file that has them, name them "
            "with --var, or make some up with --observations twin."
        )
    return "twin"


def _warn_if_inverted_before(case: Case) -> None:
    for source in case.sources[:1]:
        if source.is_file() and kind_of_result(source) == "invert":
            warn(
                f"{source.name} is an inversion, so the prior is now centred on its result, and "
                "its observations count twice. To go on with it instead, repeat its command with "
                "--resume."
            )


def _stored(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    if not path.exists():
        return None
    stored = read_result(path, "invert")
    require_same_settings(path, stored["attributes"], settings)
    return stored


@dataclasses.dataclass
class _Recorder:
    """The inversion's monitor: reports each step, and saves when that is due."""

    run: Run
    problem: problems.IceProblem
    path: Path
    settings: dict[str, Any]
    stored: dict[str, Any] | None
    truth: dict[str, Variable]
    clock: SaveClock

    def __post_init__(self) -> None:
        self.fit = Fit(self.problem)
        self._history = {name: list((self.stored or {}).get(name, ())) for name in _HISTORY_UNITS}

    def __call__(self, so_far: Inversion) -> bool:
        if self.stored is not None and len(so_far.cost) == 1:
            return self.run.wants_stop()  # The stored history ends on this point.
        latest = {name: values[-1] for name, values in dataclasses.asdict(so_far).items()}
        latest["rms_misfit"] = self.fit.rms_misfit()
        if self.stored is not None:
            for name in ("solves", "seconds"):
                latest[name] += self.stored[name][-1]
        for name, value in latest.items():
            self._history[name].append(value)
        self.run.say(
            f"step {len(self._history['cost']) - 1:3d}: cost {latest['cost']:11.2f}, gradient "
            f"{latest['gradient_norm']:.2e}, misfit {latest['rms_misfit']:.2f} m/yr rms, "
            f"{latest['solves']:,} solves, {latest['seconds']:.0f} s"
        )
        if self.run.comm.allreduce(int(self.clock.is_due())):
            self.save(converged=False)
        return self.run.wants_stop()

    def save(self, converged: bool) -> None:
        problem = self.problem
        with self.clock.saving():
            attributes = {
                **provenance(self.run.comm, converged),
                "case": problem.case.name,
                **self.settings,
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
            write_result(self.run.comm, self.path, "invert", content)
