"""The glacier as a model for `invert`: its observations, its prior and their calibration."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise import inversion
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.options import Default, OptimiserOptions, declared
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import Group, Variable, kind_of_result
from hesspetsc._glacier import solving
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.geometry import find_geometry
from hesspetsc._glacier.inference import assumptions
from hesspetsc._glacier.inference.calibration import Calibration, History, calibration_settings
from hesspetsc._glacier.inference.fit import Fit, report_thinning, warn_if_poor
from hesspetsc._glacier.model import Glacier
from hesspetsc._glacier.observations import (
    DHDT,
    VELOCITY,
    Observation,
    has_observations,
    is_built_in,
)
from hesspetsc._glacier.options import InvertOptions
from hesspetsc._glacier.results.inversion_files import case_group, restore_point
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS, control_maps
from hesspetsc._glacier.results.settings import case_settings, resumed_case

_NOISE_STREAM = 2**42
_SLOW_ADVICE = (
    " An inversion converges slowly when the errors do not cover the model's own: --calibrate "
    "finds them from the residuals, or give a larger --observation-error."
)


class GlacierToFit(Glacier):
    """A case with observations, as the options of `invert` give it."""

    measure_units = {"rms_misfit": VELOCITY_UNITS}  # noqa: RUF012
    _options: InvertOptions

    def _case_and_control(self) -> tuple[Case, str]:
        comm, asked = self._caller.comm, self._options
        case, self._before = resumed_case(comm, asked)
        if asked.smb is not None:
            case = dataclasses.replace(case, smb=np.array(asked.smb))
        observations = asked.observations or _default_observations(case)
        chosen: dict[str, Any] = {"control": "stiffness", "dhdt": "none", "calibrate": "none"}
        if self._before.get("result") == "invert":
            chosen = {name: self._before.get(name, value) for name, value in chosen.items()}
        elif observations == "file" and case.sources:
            on_root(comm, lambda: _refuse_inversion(case.sources[0]))
            chosen = _defaults_of_real_glacier(cut_for(case, comm), asked)
        self._chosen = {k: value for k, value in chosen.items() if getattr(asked, k) is None}
        options = dataclasses.replace(asked, case=case, observations=observations, **self._chosen)
        unset: dict[str, Any] = {name: None for name in chosen if getattr(options, name) == "none"}
        self._options = options = dataclasses.replace(options, **unset)
        if options.dhdt is None and options.dhdt_error is not None:
            raise InputError("--dhdt-error needs --dhdt file, or --dhdt zero.")
        if options.calibrate and observations == "model":
            raise InputError(
                "--calibrate has nothing to go by with --observations model, which fit exactly. "
                "Use the file's, or --observations twin."
            )
        names = [name for name in declared(OptimiserOptions) if name != "groups"]
        self.solver_options = {name: getattr(options, name) for name in names}
        return case, str(options.control)

    def describe(self) -> None:
        super().describe()
        if self._chosen and self._case.sources:
            flags = " ".join(f"--{name} {value}" for name, value in self._chosen.items())
            self._caller.say(f"{'As stored' if self._before else 'Chosen for this case'}: {flags}")

    def prepare_fit(self, resumed: Path | None) -> dict[str, Any] | None:
        options, case, comm = self._options, self._case, self._caller.comm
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
        return stored

    def fit(self, monitor: History) -> Inversion:
        caller, options, settings = self._caller, self._options, self._settings
        self._truth: dict[str, Variable] = {}
        if options.observations != "file":
            self._observe_twin()
        problem = self.problem
        how: dict[str, Any] = self.solver_options | {"groups": self.groups}
        assumptions.set_likelihood(problem, settings)
        if not self._resumed:
            _refuse_assumptions(options)
        if options.calibrate:
            settings |= calibration_settings(options.calibrate, settings, self._before)
        assumptions.announce_assumptions(caller, problem, settings)
        settings |= self.solver_options | {"hessian": options.hessian or Default.INVERSION_HESSIAN}
        if self._resumed:
            restore_point(problem, self._resumed)
        self._flow = Fit(problem)
        if options.calibrate:
            is_default = "calibrate" in self._chosen
            calibration = Calibration(caller, problem, settings, monitor, how, is_default)
            return calibration.run(bool(self._resumed))
        with assumptions.ice_prior(problem, settings) as prior:
            return inversion.invert(problem, prior, monitor=monitor, **how)

    def _observe_twin(self) -> None:
        """Give the problem synthetic observations, and keep the maps of the truth behind them.

        With a seed, the truth is drawn from the prior, and the noise is that of a cell's mean.
        With none, the observations are the model's own solution.
        """
        problem, settings, say = self.problem, self._settings, self._caller.say
        case, seed, inner = problem.part, settings["seed"], problem.subdomain.inner
        noise = np.zeros((3, *case.shape))
        if seed is not None:
            say(f"A twin experiment: the truth is drawn from the prior (--seed {seed}).")
            with assumptions.ice_prior(problem, settings) as prior:
                prior.sample(seed).copy(problem.control)
            self._truth = control_maps(problem, problem.control, "true_log_{}")
            streams = range(_NOISE_STREAM, _NOISE_STREAM + len(noise))
            noise.flat[:] = gaussian_noise(problem.subdomain.numbers().ravel(), streams, seed)

        def observed(kind: Observation, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
            """Noisy values (component, y, x) on the ice. No rank reads those in its margin."""
            whole = np.full((*case.shape, kind.count), np.nan)
            whole[inner] = values
            errors = kind.errors(case, settings[kind.error_option])
            noise = noise * errors[..., 0] * np.sqrt(kind.area(case) / problem.cell_area)
            return np.where(problem.geometry.ice, np.moveaxis(whole, -1, 0) + noise, np.nan)

        unused: dict[str, Any] = dict.fromkeys(("speed", "weight", *VELOCITY.error_roles))
        case = dataclasses.replace(case, **unused)
        vx, vy = observed(VELOCITY, problem.patch.owned(problem.solve()), noise[:2])
        case = dataclasses.replace(case, vx=vx, vy=vy)
        if settings["dhdt"] == "file":
            problem.set_functional("likelihood", observations="model", dhdt="zero")
            (dhdt,) = observed(DHDT, problem.thickening_rate()[..., np.newaxis], noise[2:])
            case = dataclasses.replace(case, dhdt=dhdt)
        self._new_problem(case)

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

    def report_fit(self) -> str:
        caller, options, problem = self._caller, self._options, self.problem
        solving.report_solution(caller, problem)
        if caller.was_stopped():
            return ""
        assumptions.report_controls(caller, problem, self._settings)
        if options.dhdt:
            report_thinning(caller, problem, options.dhdt)
        if options.calibrate in ("errors", "both"):
            misfit, error = self._flow.rms_misfit(), self._settings["observation_error"]
            if error > max(2 * misfit, VELOCITY.default_error):
                caller.say(
                    f"The misfit is {misfit:.3g} m/yr rms. Neighbouring observations share their "
                    f"errors, so each counts as if its error were {error:.3g} m/yr."
                )
            return ""
        warn_if_poor(problem, self._settings)
        return _SLOW_ADVICE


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


def _refuse_inversion(source: Path) -> None:
    if source.is_file() and kind_of_result(source) == "invert":
        raise InputError(
            f"{source.name} is an inversion, and to fit it again would count its observations "
            "twice. To go on with it, repeat its command with --resume."
        )


def _refuse_assumptions(options: InvertOptions) -> None:
    case, length = options.case, options.prior_length
    if options.dhdt and case.smb is None:
        raise InputError(
            "dhdt cannot be fitted with no surface mass balance. Add a file that has smb, or give "
            "a uniform --smb. --dhdt none fits the velocity alone."
        )
    if length is not None and np.min(length) < min(case.spacing) / 4:
        raise InputError(
            f"A prior's length of {np.min(length):g} m is under a quarter of a cell, so it ties no "
            "cell to the next. --prior-length is in metres."
        )


def _defaults_of_real_glacier(case: Case, asked: InvertOptions) -> dict[str, Any]:
    """Fit all that is observed, by the fields that can explain it, with its errors. Collective."""
    geometry, count = find_geometry(case), subdomain_of(case).count
    grounded, dhdt = geometry.ice & ~geometry.floating, "none"
    if case.dhdt is not None and count(grounded):
        # A dhdt that could not be read has no value at all. It is chosen, and so refused.
        is_of_shelf = count(known := np.isfinite(case.dhdt)) and not count(known & grounded)
        dhdt = "none" if is_of_shelf else "file"
    control = "both" if count(geometry.friction) else "stiffness"
    if (asked.dhdt or dhdt) != "none" and count(grounded):
        control = "all" if control == "both" else "stiffness,thickness"
    calibrate = "errors" if asked.observation_error is None else "none"
    return {"control": control, "dhdt": dhdt, "calibrate": calibrate}


def _fields_in_use(controls: tuple[str, ...], dhdt: str | None) -> tuple[str, ...]:
    """The case's optional fields that this inversion depends on, and `--resume` compares."""
    of_thinning = {None: (), "zero": ("smb", "dhdt_error"), "file": ("smb", "dhdt", "dhdt_error")}
    return of_thinning[dhdt] + ("thickness_error",) * ("thickness" in controls)
