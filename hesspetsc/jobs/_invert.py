"""`invert`: the MAP estimate, saved as it goes."""

from __future__ import annotations

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, warn
from hesspetsc._engine.optimise import inversion
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.options import Default
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import (
    Group,
    Variable,
    counting_axis,
    kind_of_result,
    write_result,
)
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.inference.assumptions import (
    announce_assumptions,
    ice_prior,
    prior_settings,
    report_controls,
    set_likelihood,
)
from hesspetsc._glacier.inference.calibration import Calibration, calibration_settings
from hesspetsc._glacier.inference.fit import fits_of, report_thinning, warn_if_poor
from hesspetsc._glacier.inference.stored import restore_point
from hesspetsc._glacier.inference.twin import twin_case
from hesspetsc._glacier.observations import has_observations, is_built_in
from hesspetsc._glacier.options import InvertOptions
from hesspetsc._glacier.results.inversion_files import case_group
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS, control_maps, solution_variables
from hesspetsc._glacier.results.settings import case_settings
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._memory import groups_that_fit
from hesspetsc.jobs._outputs import claimed_output, draw_beside, resumed_result
from hesspetsc.jobs._run import Run, job

_MANY_STEPS = 40
_OPTIMISER_SETTINGS = ("hessian", "method", "gradient", "hessian_scale", "tolerance", "max_step")
_UNCHECKED = (
    "The fit has converged, but it was not checked to be a minimum, and may be a saddle. The check "
    "needs the KKT factorisation, and the default --hessian, --hessian-scale, --method, --gradient "
    "and TAO options. --resume with those makes it."
)
_SLOW_ADVICE = (
    "An inversion converges slowly when the errors do not cover the model's own: --calibrate "
    "finds them from the residuals, or give a larger --observation-error."
)
_HISTORY_UNITS = {
    "cost": "1",
    "gradient_norm": "1",
    "solves": "1",
    "seconds": "s",
    "rms_misfit": "m yr-1",
}


@job(InvertOptions)
def invert(run: Run, options: InvertOptions) -> Path:
    """Find the MAP estimate of the controls, given the case's observations. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: What was reached is saved, and `resume` continues it.
    """
    case, control, dhdt, calibrate = options.case, options.control, options.dhdt, options.calibrate
    solver_options = {name: getattr(options, name) for name in _OPTIMISER_SETTINGS}
    if dhdt is None and options.dhdt_error is not None:
        raise InputError("--dhdt-error needs --dhdt file, or --dhdt zero.")
    if options.smb is not None:
        case = dataclasses.replace(case, smb=options.smb)  # type: ignore[arg-type]
    with ExitStack() as held:
        path = held.enter_context(claimed_output(run, case, options.resume))
        problems.describe_case(run, case)
        on_root(run.comm, lambda: _warn_if_inverted_before(case))
        groups = groups_that_fit(run.comm, case, control, options.groups)
        observations = options.observations or _default_observations(case)
        options = dataclasses.replace(options, case=case, observations=observations)
        problem = held.enter_context(problems.new_problem(case, control, run.comm))
        settings = {
            **problems.functional_settings(options, "likelihood"),
            **case_settings(case, also=_fields_in_use(problem.control_names, dhdt)),
            **prior_settings(problem, options.prior_std, options.prior_length),
            "dhdt": dhdt,
            "dhdt_error": options.dhdt_error,
            "seed": options.seed if observations == "twin" else None,
        }
        if calibrate and observations == "model":
            raise InputError(
                "--calibrate has nothing to go by with --observations model, which fit exactly. "
                "Use the file's, or --observations twin."
            )
        given = settings | {"calibrate": calibrate}
        stored = resumed_result(run, path, options.resume, given)
        before = stored["attributes"] if stored else {}
        chosen = (options.hessian, options.method, options.hessian_scale, options.gradient)
        can_check = chosen == (None, "newton", 1, "ad")
        is_done = before.get("minimum_checked" if can_check else "converged")
        if is_done and before["tolerance"] <= options.tolerance:
            run.say(f"{path} has converged, and is left as it is.")
            return path
        _advise_on_thinning(run, case, dhdt)
        truth: dict[str, Variable] = {}
        if observations != "file":
            case, truth = twin_case(run, problem, settings)
            problem = held.enter_context(problems.new_problem(case, control, run.comm))
        set_likelihood(problem, settings)
        announce_assumptions(run, problem, settings)
        settings |= solver_options | {"hessian": options.hessian or Default.INVERSION_HESSIAN}
        if calibrate:
            settings |= calibration_settings(calibrate, settings, before)
        if stored is not None:
            restore_point(problem, path)
        recorder = Recorder(
            run, problem, path, settings, stored, truth, SaveClock(options.save_every)
        )
        failure, is_checked = None, False
        try:
            if calibrate:
                history = Calibration(
                    run, problem, settings, recorder, solver_options | {"groups": groups}
                ).run(is_resumed=stored is not None)
            else:
                with ice_prior(problem, settings) as prior:
                    history = inversion.invert(
                        problem, prior, groups=groups, monitor=recorder, **solver_options
                    )
            is_checked = history.minimum_checked
        except NotConverged as error:
            if not isinstance(error.partial, Inversion):
                raise
            failure = error
        recorder.save(converged=failure is None, minimum_checked=is_checked)
        if failure is None and not is_checked:
            run.say(_UNCHECKED)
        stopped = run.was_stopped()
        figures = draw_beside(run, path) if run.plots and not (failure and stopped) else []
        problems.report_solution(run, problem)
        errors_were_given = not stopped and calibrate not in ("errors", "both")
        if not stopped:
            report_controls(run, problem, settings)
            report_thinning(run, problem, dhdt)
        if errors_were_given:
            warn_if_poor(problem, settings)
    if failure is not None:
        advice = f" {_SLOW_ADVICE}" * errors_were_given
        raise NotConverged(f"{failure} {path} holds that point; --resume continues.{advice}")
    if errors_were_given and options.method == "newton" and recorder.steps > _MANY_STEPS:
        on_root(run.comm, lambda: warn(f"That took {recorder.steps} steps. {_SLOW_ADVICE}"))
    return run.announce(path, *figures)


def _default_observations(case: Case) -> str:
    """The file's observations if it has any, or a twin experiment on a built-in domain."""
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


def _fields_in_use(controls: tuple[str, ...], dhdt: str | None) -> tuple[str, ...]:
    """The case's optional fields that this inversion depends on, and `--resume` compares."""
    of_thinning = {None: (), "zero": ("smb", "dhdt_error"), "file": ("smb", "dhdt", "dhdt_error")}
    return of_thinning[dhdt] + ("thickness_error",) * ("thickness" in controls)


def _advise_on_thinning(run: Run, case: Case, dhdt: str | None) -> None:
    """Point to an observed dhdt that is not fitted, and warn of a fit with no mass balance."""
    if dhdt is None and case.dhdt is not None:
        run.say(
            "The case has an observed dhdt, which is not fitted. For a projection that starts with "
            "it, give --dhdt file --control all."
        )
    if dhdt is not None and case.smb is None:
        words = "--dhdt is fitted with no surface mass balance. Add a file that has smb, or --smb."
        on_root(run.comm, lambda: warn(words))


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
