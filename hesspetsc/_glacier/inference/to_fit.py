"""The glacier as a model for `invert`: its observations, its prior and their calibration."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._engine.optimise import inversion
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.options import Default, OptimiserOptions, declared
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import Group, Variable, kind_of_result
from hesspetsc._glacier import solving
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.inference import assumptions
from hesspetsc._glacier.inference.calibration import Calibration, History, calibration_settings
from hesspetsc._glacier.inference.fit import fits_of, report_thinning, warn_if_poor
from hesspetsc._glacier.inference.stored import restore_point
from hesspetsc._glacier.inference.twin import twin_case
from hesspetsc._glacier.model import Glacier
from hesspetsc._glacier.observations import has_observations, is_built_in
from hesspetsc._glacier.options import InvertOptions
from hesspetsc._glacier.results.inversion_files import case_group
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS, control_maps
from hesspetsc._glacier.results.settings import case_settings

_MANY_STEPS = 40
_SLOW_ADVICE = (
    "An inversion converges slowly when the errors do not cover the model's own: --calibrate "
    "finds them from the residuals, or give a larger --observation-error."
)


class GlacierToFit(Glacier):
    """A case with observations, as the options of `invert` give it."""

    measure_units = {"rms_misfit": VELOCITY_UNITS}  # noqa: RUF012
    _options: InvertOptions

    def __init__(self, caller: Caller, options: InvertOptions) -> None:
        if options.dhdt is None and options.dhdt_error is not None:
            raise InputError("--dhdt-error needs --dhdt file, or --dhdt zero.")
        case = options.case
        if options.smb is not None:
            case = dataclasses.replace(case, smb=options.smb)
        observations = options.observations or _default_observations(case)
        if options.calibrate and observations == "model":
            raise InputError(
                "--calibrate has nothing to go by with --observations model, which fit exactly. "
                "Use the file's, or --observations twin."
            )
        super().__init__(caller, dataclasses.replace(options, case=case, observations=observations))
        names = [name for name in declared(OptimiserOptions) if name != "groups"]
        self.solver_options = {name: getattr(options, name) for name in names}
        self._truth: dict[str, Variable] = {}

    def _new_problem(self, case: Case) -> None:
        problem = solving.new_problem(case, self._control, self._caller.comm)
        self.problem = self._held.enter_context(problem)

    def prepare_fit(self, resumed: Path | None) -> dict[str, Any] | None:
        options, case, comm = self._options, self._case, self._caller.comm
        on_root(comm, lambda: _warn_if_inverted_before(case))
        self._new_problem(case)
        self._settings = {
            **solving.functional_settings(options, "likelihood"),
            **case_settings(case, also=_fields_in_use(self.problem.control_names, options.dhdt)),
            **assumptions.prior_settings(self.problem, options.prior_std, options.prior_length),
            "dhdt": options.dhdt,
            "dhdt_error": options.dhdt_error,
            "seed": options.seed if options.observations == "twin" else None,
        }
        given = self._settings | {"calibrate": options.calibrate}
        stored = None
        if resumed is not None:
            stored = on_root(comm, lambda: self.result_to_resume(resumed, "invert", given))
        self._resumed = resumed if stored else None
        self._before = stored["attributes"] if stored else {}
        return stored

    def fit(self, monitor: History) -> Inversion:
        caller, options, settings = self._caller, self._options, self._settings
        _advise_on_thinning(caller, self._case, options.dhdt)
        if options.observations != "file":
            observed, self._truth = twin_case(caller, self.problem, settings)
            self._new_problem(observed)
        problem = self.problem
        how: dict[str, Any] = self.solver_options | {"groups": self.groups}
        assumptions.set_likelihood(problem, settings)
        assumptions.announce_assumptions(caller, problem, settings)
        settings |= self.solver_options | {"hessian": options.hessian or Default.INVERSION_HESSIAN}
        if self._resumed:
            restore_point(problem, self._resumed)
        self._flow = fits_of(problem, None)[0]
        if options.calibrate:
            settings |= calibration_settings(options.calibrate, settings, self._before)
            return Calibration(caller, problem, settings, monitor, how).run(bool(self._resumed))
        with assumptions.ice_prior(problem, settings) as prior:
            return inversion.invert(problem, prior, monitor=monitor, **how)

    def measures(self) -> tuple[dict[str, float], str]:
        misfit = self._flow.rms_misfit()
        return {"rms_misfit": misfit}, f"misfit {misfit:.2f} m/yr rms, "

    def estimate(self) -> Group:
        problem = self.problem
        variables = (
            self.variables() | control_maps(problem, problem.control, "log_{}") | self._truth
        )
        variables.pop("control", None)
        if self._settings["dhdt"]:
            rate = problem.patch.collect(problem.thickening_rate())
            variables["dhdt"] = Variable(MAP, rate, VELOCITY_UNITS)
        attributes = {"case": self.name, **self._settings}
        return Group(attributes, variables, {"case": case_group(problem.part)})

    def report_fit(self, has_failed: bool, steps: int) -> str:
        caller, options, problem = self._caller, self._options, self.problem
        solving.report_solution(caller, problem)
        if caller.was_stopped():
            return ""
        assumptions.report_controls(caller, problem, self._settings)
        report_thinning(caller, problem, options.dhdt)
        if options.calibrate in ("errors", "both"):
            return ""
        warn_if_poor(problem, self._settings)
        if not has_failed and options.method == "newton" and steps > _MANY_STEPS:
            on_root(caller.comm, lambda: warn(f"That took {steps} steps. {_SLOW_ADVICE}"))
        return f" {_SLOW_ADVICE}"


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


def _advise_on_thinning(caller: Caller, case: Case, dhdt: str | None) -> None:
    """Point to an observed dhdt that is not fitted, and warn of a fit with no mass balance."""
    if dhdt is None and case.dhdt is not None:
        caller.say(
            "The case has an observed dhdt, which is not fitted. For a projection that starts with "
            "it, give --dhdt file --control all."
        )
    if dhdt is not None and case.smb is None:
        words = "--dhdt is fitted with no surface mass balance. Add a file that has smb, or --smb."
        on_root(caller.comm, lambda: warn(words))
