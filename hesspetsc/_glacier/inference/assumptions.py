"""What an inversion assumes of its prior and of its observations' errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.priors.matern import matern_prior
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, refuse_cells, warn_of_cells
from hesspetsc._glacier.observations import (
    DHDT,
    VELOCITY,
    LeastError,
    Observation,
    flow_observation,
)

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem


# The range to which a cell's thickness error, relative to its thickness, is held.
_RELATIVE_ERRORS = (0.01, 0.5)
# A thickness that moves by over so many prior deviations gets a warning.
_FAR = 3.0


def _relative_thickness_error(problem: IceProblem) -> tuple[np.ndarray, float] | None:
    """The case's thickness error over its thickness, and its rms on grounded ice. Collective.

    Gaps and floating ice get that rms. It is None without such an error or a thickness control.
    """
    case, subdomain, geometry = problem.part, problem.subdomain, problem.geometry
    if case.thickness_error is None or "thickness" not in problem.control_names:
        return None
    grounded, error = geometry.ice & ~geometry.floating, case.thickness_error
    refuse_cells(
        case, grounded & (error < 0), "thickness_error is negative in {cell}", "Mark them as gaps."
    )
    if not (count := subdomain.count(known := grounded & np.isfinite(error))):
        raise InputError(
            "thickness_error has no value on grounded ice, and `inspect` says why. Mend that, or "
            "give --var thickness_error=none."
        )
    relative = np.clip(error / np.where(known, geometry.thickness, 1.0), *_RELATIVE_ERRORS)
    rms = float(np.sqrt(subdomain.total(np.where(known, relative**2, 0.0)) / count))
    return np.where(known, relative, rms), rms


def prior_settings(
    problem: IceProblem, std: float | Sequence[float] | None, length: float | Sequence[float] | None
) -> dict[str, np.ndarray]:
    """Each control's prior deviation and length, from the options or its defaults. Collective."""
    controls, defaults = problem.controls, {c.name: c.prior_std for c in problem.controls}
    if errors := _relative_thickness_error(problem):
        defaults["thickness"] = errors[1]
    given = {
        "prior_std": np.ravel(list(defaults.values()) if std is None else std),
        "prior_length": np.ravel(
            [each.prior_length for each in controls] if length is None else length
        ),
    }
    for name, values in given.items():
        if len(values) not in (1, len(controls)):
            raise InputError(
                f"--{name.replace('_', '-')} has {len(values)} values. Give one, or one for each "
                f"control: {', '.join(each.name for each in controls)}."
            )
    return {name: np.resize(1.0 * values, len(controls)) for name, values in given.items()}


def _deviations(problem: IceProblem, settings: Mapping[str, Any]) -> list[Any]:
    """Each control's prior deviation: a number, or a map of this rank's cells. Collective."""
    stds = list(settings["prior_std"] * np.ones(len(problem.controls)))
    if errors := _relative_thickness_error(problem):
        index = problem.control_names.index("thickness")
        stds[index] = stds[index] * (errors[0][problem.subdomain.inner] / errors[1])
    return stds


def ice_prior(problem: IceProblem, settings: Mapping[str, Any]) -> Prior:
    """The Matern prior of an inversion, with the thickness's scaled by its error. Collective."""
    return matern_prior(problem, _deviations(problem, settings), settings["prior_length"])


def uniform_error(case: Case, settings: Mapping[str, Any], kind: Observation) -> float | None:
    """The error of this kind of observation in an inversion's settings, if they have one."""
    error, given = (settings.get(prefix + kind.error_option) for prefix in ("", "given_"))
    is_found = settings.get("calibrate") and given is None
    return LeastError(error) if error and is_found and case.completed else error


def set_likelihood(problem: IceProblem, settings: Mapping[str, Any]) -> None:
    """Make a problem's functional the likelihood that an inversion's settings describe."""
    errors = {k.error_option: uniform_error(problem.case, settings, k) for k in (VELOCITY, DHDT)}
    problem.set_functional("likelihood", observations="file", dhdt=settings.get("dhdt"), **errors)


def announce_assumptions(caller: Caller, problem: IceProblem, settings: Mapping[str, Any]) -> None:
    """Report the prior and the observations' errors, with the options that set them."""
    case = problem.case

    def errors(kind: Observation) -> str:
        error = uniform_error(case, settings, kind)
        words = f"of {error or kind.default_error:.4g} m/yr"
        if error is None and settings.get("calibrate") in ("errors", "both"):
            words, error = "to be calibrated", LeastError()
        if kind.has_errors(case) and isinstance(error, LeastError):
            return f"{words}, or the file's where larger"
        return "from the file" if error is None and kind.has_errors(case) else words

    priors = (np.atleast_1d(settings[name]) for name in ("prior_std", "prior_length"))
    for name, std, length in zip(problem.control_names, *priors, strict=True):
        caller.say(
            f"Prior of log {name}: deviation {std:g} (--prior-std), "
            f"length {length:g} m (--prior-length)"
            + ", varying as thickness_error does"
            * (name == "thickness" and case.thickness_error is not None)
        )
    caller.say(
        f"Observed {flow_observation(case).name}: errors {errors(VELOCITY)} (--observation-error), "
        f"independent every {VELOCITY.area(case) / 1e6:.4g} km2"
    )
    if source := settings.get("dhdt"):
        caller.say(
            f"Observed dhdt of grounded ice: {'zero' if source == 'zero' else 'from the file'} "
            f"(--dhdt), with errors {errors(DHDT)} (--dhdt-error), and more where the ice is fast"
        )


def report_controls(caller: Caller, problem: IceProblem, settings: Mapping[str, Any]) -> None:
    """Report how far each control has moved, in prior deviations. Collective."""
    patch, stds = problem.patch, _deviations(problem, settings)
    for index, name in enumerate(problem.control_names):
        change = abs(patch.owned(problem.control)[..., index])
        size, far = np.max(patch.comm.allgather([change.max(), (change / stds[index]).max()]), 0)
        caller.say(f"Largest change of log {name}: {size:.2f}, or {far:.1f} prior deviations")
        if name == "thickness":
            moved = np.zeros(problem.part.shape, bool)
            moved[problem.subdomain.inner] = change > _FAR * stds[index]
            warn_of_cells(
                problem.part,
                moved & problem.controls[index].acts_on(problem.geometry),
                f"The thickness has moved by over {_FAR:g} prior deviations in {{cell}}",
                "It may be making up for something else there: check the surface mass balance, "
                "the velocity and dhdt.",
            )
