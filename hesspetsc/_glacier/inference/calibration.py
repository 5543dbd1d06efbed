"""Calibration of the observations' error and of the prior, by empirical Bayes.

Short fits alternate with new estimates: the error from the residuals, the prior from the evidence.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.hessian.shell import hessian
from hesspetsc._engine.optimise import inversion
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.options import Default, flag
from hesspetsc._engine.posterior.evidence import Evidence, correlation_area
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.inference.assumptions import ice_prior, set_likelihood, uniform_error
from hesspetsc._glacier.inference.fit import Fit, fits_of, mean_thickening
from hesspetsc._glacier.observations import DHDT, SPEED, VELOCITY, LeastError
from hesspetsc._glacier.results.settings import CALIBRATED

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

_PRIOR = ("prior_std", "prior_length")
_STEPS_A_ROUND = {"newton": 4, "lbfgs": 50}
_MOST_ROUNDS = 40
# Limits on the change of a calibrated value's logarithm in one round. Under the first the evidence
# is used, under the second the fit is run to convergence, and under the third that fit is accepted.
_NEAR, _SETTLED, _ACCEPTED = 0.35, 0.05, 0.1
_LONGEST_CHANGE = np.log(2.0)
# The prior's parameters are taken to be within about a factor of ten of those given.
_PULL = 1 / np.log(10.0) ** 2
# The errors' largest correlation area, in observations. Without a cap, the misfit of a first guess
# would pass for one large correlated error, and the fit would never start.
_LARGEST_AREA = 10.0
# The residuals' fewest degrees of freedom. With fewer, the estimated error runs away to zero.
_FEWEST_DEGREES = 3.0
# With fewer observed values than this, their degrees of freedom are counted from the first round.
_FEW_VALUES = 100
# In m/yr. A smoothed map of dh/dt has no noise to find, and a tighter fit of real ice converges
# very slowly.
_LEAST_DHDT_ERROR = 0.3
# The grounded ice's mean dh/dt must be met to this share of it, or to so many m/yr.
_OF_MEAN_DHDT, _MEAN_DHDT_ERROR = 0.1, 0.1
# In m/yr. The SSA is no nearer than this to any real flow, however smooth its map.
_LEAST_VELOCITY_ERROR = 1.0
_OF_MEDIAN_SPEED = 0.1
# The factor on an error in a finite difference.
_LOOSER = 1.02


def calibration_settings(
    calibrate: str, given: Mapping[str, Any], stored: Mapping[str, Any]
) -> dict[str, Any]:
    """A calibration's settings: the values given, and those that a `stored` one has found."""
    found = {name: stored[name] for name in CALIBRATED if name in stored}
    found |= {name: np.atleast_1d(found[name]) for name in _PRIOR if name in found}
    return {
        "calibrate": calibrate,
        **{f"given_{name}": given[name] for name in CALIBRATED},
        **found,
    }


class History(Protocol):
    """The monitor of all of a calibration's fits."""

    @property
    def steps(self) -> int:
        """The optimiser's steps so far, over all fits."""

    def __call__(self, so_far: Inversion) -> bool:
        """Record a step, and return whether to stop."""


def _cautious_error(problem: IceProblem) -> float:
    """The least velocity error of a default fit, since a tighter one takes noise for soft ice."""
    case = problem.case
    if not VELOCITY.has_errors(case):
        return VELOCITY.default_error
    # Good measurements of slow ice would be lost under the whole default error.
    speeds = np.linalg.norm(SPEED.observed(case), axis=-1)
    share = _OF_MEDIAN_SPEED * problem.subdomain.median(
        np.where(case.thickness > 0, speeds, np.nan)
    )
    return float(np.clip(share, _LEAST_VELOCITY_ERROR, VELOCITY.default_error))


class Calibration:
    """Finds the values and fits the problem with them. All is collective.

    `settings` is changed in place, and always holds the values of the present fit, so that it can
    be saved at any step. `solver_options` go to `invert`. One that `is_default` keeps a given
    error of dhdt, and does not lower the velocity's default error.
    """

    def __init__(
        self,
        caller: Caller,
        problem: IceProblem,
        settings: dict[str, Any],
        history: History,
        solver_options: Mapping[str, Any],
        is_default: bool,
    ) -> None:
        self._caller, self._problem, self._settings = caller, problem, settings
        self._history, self._solver_options = history, solver_options
        self._fits = fits_of(problem, settings["dhdt"])
        is_held = is_default and settings["given_dhdt_error"] is not None
        self._calibrated = self._fits[:1] if is_held else self._fits
        self._least_error = _cautious_error(problem) if is_default else _LEAST_VELOCITY_ERROR
        self._most_dhdt_error = np.inf
        self._of_errors = self._settings["calibrate"] != "prior"
        self._of_prior = self._settings["calibrate"] != "errors"
        self._first_step = history.steps
        # The degrees of freedom that the fit takes from each kind of observation.
        self._fitted_values = dict.fromkeys(self._fits, 0.0)
        self._can_factor, self._is_near = True, not self._of_errors
        self._last_step, self._longest = np.zeros(len(self._logarithms())), _LONGEST_CHANGE

    def run(self, is_resumed: bool) -> Inversion:
        """Alternate fits and estimates, and return the last fit, or raise NotConverged."""
        if self._of_errors:
            self._settings |= {} if is_resumed else self._errors()
            self._report("Trying")
        is_last = False
        for _ in range(_MOST_ROUNDS):
            set_likelihood(self._problem, self._settings)
            with self._prior_of(self._logarithms()) as prior:
                history = self._invert(prior, is_last)
                found, change = self._estimate(prior)
            if is_last and change < _ACCEPTED:
                self._report("Calibrated")
                return history
            is_last, kept = change < _SETTLED, dict(self._settings)
            self._settings |= found
            self._report("Trying")
        self._settings |= kept
        raise self._unfinished(f"It still moved by {np.expm1(change):.0%} in a round.", history)

    def _logarithms(self, prefix: str = "") -> np.ndarray:
        """The logarithms of the prior's deviations, and then of its lengths."""
        return np.log(np.concatenate([self._settings[prefix + name] for name in _PRIOR]))

    def _prior_of(self, logarithms: np.ndarray) -> Prior:
        values = np.exp(logarithms).reshape(2, -1)
        return ice_prior(self._problem, dict(zip(_PRIOR, values, strict=True)))

    def _invert(self, prior: Prior, to_the_end: bool) -> Inversion:
        """Take one round's few steps, or run to convergence. -tao_max_it counts all rounds."""
        options = dict(self._solver_options)
        steps = np.inf if to_the_end else _STEPS_A_ROUND[options["method"]]
        left = np.inf
        if not to_the_end:
            options["hessian"] = options["hessian"] or Default.INVERSION_HESSIAN
            options["tolerance"] = max(options["tolerance"], 1.0)

        def share_the_limit(tao: PETSc.TAO) -> None:
            nonlocal left
            left = tao.getMaximumIterations() - (self._history.steps - self._first_step)
            tao.setMaximumIterations(max(left, 1))  # PETSc refuses 0.

        def monitor(so_far: Inversion) -> bool:
            return self._history(so_far) or len(so_far.cost) > min(steps, left)

        try:
            history = inversion.invert(
                self._problem, prior, monitor=monitor, configure=share_the_limit, **options
            )
        except NotConverged as error:
            history = error.partial
            if not isinstance(history, Inversion):
                raise
            if len(history.cost) > left:
                raise self._unfinished("The limit of -tao_max_it was reached.", history) from None
            if len(history.cost) <= steps:
                raise self._unfinished(str(error), history) from None
        if not to_the_end and self._caller.was_stopped():
            raise self._unfinished("It was told to stop.", history)
        return history

    def _unfinished(self, cause: str, history: Inversion) -> NotConverged:
        steps = counted(self._history.steps, "step")
        return NotConverged(f"The calibration is unfinished, after {steps}. {cause}", history)

    def _estimate(self, prior: Prior) -> tuple[dict[str, Any], float]:
        """New estimates of the calibrated values, and the largest change of their logarithms."""
        found: dict[str, Any] = {}
        if self._of_errors and self._settings["dhdt"] and self._problem.case.completed:
            # A wide error explains any residual, and so would give up the observed loss of ice.
            modelled, observed = mean_thickening(self._problem)
            if abs(modelled - observed) > max(_OF_MEAN_DHDT * abs(observed), _MEAN_DHDT_ERROR):
                self._most_dhdt_error = self._settings["dhdt_error"] / 2
        self._is_near = self._is_near or self._change(self._errors()) < _NEAR
        if self._can_factor and (self._is_near or self._fits[0].values < _FEW_VALUES):
            try:
                found = self._from_evidence(prior)
            except NoFactor as error:
                self._do_without_factor(error)
        if self._of_errors:
            found |= self._errors()
        return found, self._change(found)

    def _change(self, found: Mapping[str, Any]) -> float:
        return max(abs(np.log(value / self._settings[name])).max() for name, value in found.items())

    def _do_without_factor(self, error: NoFactor) -> None:
        """Go on without the KKT factorisation, which only the errors' calibration can."""
        if self._of_prior:
            raise InputError(
                f"The prior cannot be calibrated without the KKT factorisation. {error} Use "
                "--calibrate errors, or a larger --spacing."
            ) from None
        self._can_factor = False
        self._fitted_values = {fit: fit.values / 2 for fit in self._fits}
        self._caller.say(f"The fit is taken to absorb half of the noise. {error}")

    def _errors(self) -> dict[str, float]:
        """The estimated error of each kind of observation, by its option's name."""
        return {fit.observation.error_option: self._error(fit) for fit in self._calibrated}

    def _error(self, fit: Fit) -> float:
        """The error of independent observations that would say as much as these correlated ones."""
        problem, kind, subdomain = self._problem, fit.observation, self._problem.subdomain
        error = uniform_error(problem.case, self._settings, kind)
        own, errors = fit.residuals(), kind.errors(problem.part, error)
        # A prescribed velocity is often the observed one, and then has no residual.
        cells = fit.cells & (kind is DHDT or ~problem.geometry.fixed.all(axis=-1))
        values = subdomain.count(cells) * kind.count
        if (degrees := values - self._fitted_values[fit]) < _FEWEST_DEGREES and kind is not DHDT:
            raise InputError(
                f"The fit leaves too few of the {fit.values:,} observed values' degrees of freedom "
                f"for --calibrate to find their error. Give {flag(kind.error_option)} instead."
            )
        share = max(degrees, _FEWEST_DEGREES) / values
        if kind is DHDT and error:
            own = own * error / errors[subdomain.inner]
        elif isinstance(error, LeastError):
            # Residuals say nothing of this error where the file's own is larger. The better half of
            # the observations always counts, so that some are left.
            errors = np.where(cells, errors.max(axis=-1), np.nan)
            cells = errors <= subdomain.median(errors)
            values = subdomain.count(cells) * kind.count
        residuals = problem.patch.collect(np.moveaxis(own, -1, 0) * cells[subdomain.inner])
        in_a_cell = problem.cell_area / kind.area(problem.case)

        def estimate() -> float:
            assert residuals is not None
            variance = (residuals**2).sum() / (share * values) * in_a_cell
            if kind is DHDT:
                # Its residuals are correlated only while it is underfitted, and would keep it so.
                return max(min(float(np.sqrt(variance)), self._most_dhdt_error), _LEAST_DHDT_ERROR)
            area = correlation_area(np.moveaxis(residuals, 0, -1), values) if variance else 1.0
            area = min(area, _LARGEST_AREA / min(in_a_cell, 1.0))
            return max(float(np.sqrt(variance * area)), self._least_error)

        return on_root(self._caller.comm, estimate)

    @contextmanager
    def _factored(self, prior: Prior) -> Iterator[tuple[PETSc.Mat, WhitenedFactor]]:
        """The Gauss-Newton Hessian at the present point, and its KKT factorisation."""
        problem = self._problem
        with (
            hessian(problem, "gauss-newton", groups=self._solver_options["groups"]) as mat,
            WhitenedFactor(
                mat, prior.whitened, problem.cell_area, problem.options_prefix
            ) as factor,
        ):
            factor.factor()
            if factor.negative:
                raise NoFactor("The factor of the Gauss-Newton Hessian has the wrong inertia.")
            yield mat, factor

    def _from_evidence(self, prior: Prior) -> dict[str, Any]:
        """Count the fit's degrees of freedom, and take a Newton step up the evidence."""
        problem, flow, *others = self._problem, *self._fits
        # A kind's degrees of freedom are log det's derivative by the logarithm of its weight.
        looser = {}
        for fit in others if self._of_errors else ():
            option = fit.observation.error_option
            set_likelihood(problem, self._settings | {option: self._settings[option] * _LOOSER})
            with self._factored(prior) as (_, factor):
                looser[fit] = factor.log_determinant()
            set_likelihood(problem, self._settings)
        with self._factored(prior) as (mat, factor):
            evidence, now = Evidence(factor), self._logarithms()
            self._fitted_values[flow] = evidence.fitted_values
            for fit, log_determinant in looser.items():
                fitted = (factor.log_determinant() - log_determinant) / (2 * np.log(_LOOSER))
                self._fitted_values[fit] = fitted
                self._fitted_values[flow] -= fitted
            if not (self._of_prior and self._is_near):
                return {}
            point = problem.control.array_r, problem.cell_area * mat.gradient.array_r
            gradient, information = evidence.derivatives(self._prior_of, now, *point)
        gradient -= _PULL * (now - self._logarithms("given_"))
        step = np.linalg.solve(information + _PULL * np.eye(len(now)), gradient)
        if step @ self._last_step < -0.7 * self._last_step @ self._last_step:  # An oscillation.
            self._longest = abs(self._last_step).max() / 2
        else:
            self._longest = min(1.5 * self._longest, _LONGEST_CHANGE)
        step *= self._longest / max(abs(step).max(), self._longest)
        self._last_step = step = self._caller.comm.bcast(step)
        values = np.exp(now + step)
        return dict(zip(_PRIOR, values.reshape(2, -1), strict=True))

    def _report(self, verb: str) -> None:
        settings, say = self._settings, self._caller.say
        for fit in self._calibrated if self._of_errors else ():
            option = fit.observation.error_option
            say(f"{verb}: errors of {settings[option]:.4g} m/yr ({flag(option)})")
        if self._of_prior:
            priors = (settings[name] for name in _PRIOR)
            for name, std, length in zip(self._problem.control_names, *priors, strict=True):
                say(
                    f"{verb}: log {name} has deviation {std:.3g} (--prior-std), "
                    f"length {length:.0f} m (--prior-length)"
                )
