"""How well a model fits the observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._engine.options import flag
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.observations import (
    DHDT,
    Velocity,
    flow_observation,
    observed_thinning,
    root_weights,
)
from hesspetsc._glacier.physics.constants import OWNED

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

# A misfit of so many times the observations' errors gets a warning.
_POOR = 1.5


class Fit:
    """How near a problem is to one kind of observation, which has so many `values` in `cells`."""

    def __init__(self, problem: IceProblem, dhdt: str | None = None) -> None:
        """It is the fit of the flow or, given the source of that, of `dhdt`. Collective."""
        case, geometry, subdomain = problem.part, problem.geometry, problem.subdomain
        observation = flow_observation(case) if dhdt is None else DHDT
        if dhdt is None:
            observed = observation.observed(case)
            weight = root_weights(case, geometry.ice, observed)[..., 0] ** 2
        else:
            observed = observed_thinning(case, geometry.ice & ~geometry.floating, dhdt)
            weight = 1.0 * np.isfinite(observed[..., 0])
        self._problem, self.observation = problem, observation
        self._total_weight = subdomain.total(weight)
        self.cells, self.values = weight > 0, subdomain.count(weight) * observation.count
        self._roots = np.sqrt(weight[subdomain.inner])[..., np.newaxis]
        self.observed = np.where(self._roots > 0, observed[subdomain.inner], 0.0)

    def residuals(self) -> np.ndarray:
        """Modelled less observed (y, x, component), times the weights' roots. Collective."""
        problem = self._problem
        if isinstance(self.observation, Velocity):
            modelled = self.observation.modelled(problem.patch.owned(problem.solve()))
        else:
            modelled = problem.thickening_rate()[..., np.newaxis]
        return self._roots * (modelled - self.observed)

    def rms_misfit(self) -> float:
        """The weighted root-mean-square misfit, in m/yr. Collective."""
        squares = self._problem.patch.comm.allreduce((self.residuals() ** 2).sum())
        return float(np.sqrt(squares / self._total_weight))

    def misfit_over_error(self, uniform_error: float | None) -> float:
        """The rms of misfit over error, where a cell counts as at most one observation."""
        problem, observation = self._problem, self.observation
        errors = observation.errors(problem.part, uniform_error)[problem.subdomain.inner]
        scaled = self.residuals() / np.where(errors > 0, errors, np.inf)
        squares = problem.patch.comm.allreduce((scaled**2).sum())
        share = min(problem.cell_area / observation.area(problem.case), 1.0)
        return float(np.sqrt(squares * share / (observation.count * self._total_weight)))


def fits_of(problem: IceProblem, dhdt: str | None) -> list[Fit]:
    """The fit of the flow, and then that of dh/dt if the likelihood has it. Collective."""
    return [Fit(problem)] if dhdt is None else [Fit(problem), Fit(problem, dhdt)]


def mean_thickening(problem: IceProblem) -> np.ndarray:
    """The grounded ice's mean dh/dt: modelled, and observed with its gaps filled. Collective."""
    grounded = problem.geometry.ice & ~problem.geometry.floating
    rates = np.stack([problem.thickening_rate(), np.asarray(problem.fields["dhdt"])[OWNED][..., 0]])
    sums = problem.patch.comm.allreduce(rates[:, grounded[problem.subdomain.inner]].sum(axis=1))
    return sums / problem.subdomain.count(grounded)


def report_thinning(caller: Caller, problem: IceProblem, dhdt: str) -> None:
    """Report the modelled and observed rates of change of the grounded ice's mass. Collective."""
    fit, geometry = Fit(problem, dhdt), problem.geometry
    area = problem.cell_area * problem.subdomain.count(geometry.ice & ~geometry.floating)
    modelled, observed = mean_thickening(problem) * area * problem.case.physics.ice_density / 1e12
    caller.say(
        f"The grounded ice gains {modelled:+.3g} Gt/yr (observed: {observed:+.3g}), and dhdt is "
        f"off by {fit.rms_misfit():.3g} m/yr rms."
    )


def warn_if_poor(problem: IceProblem, settings: Mapping[str, Any]) -> None:
    """Warn of each misfit that is well above the errors that were given. Collective."""
    for fit in fits_of(problem, settings.get("dhdt")):
        option = fit.observation.error_option
        if (ratio := fit.misfit_over_error(settings.get(option))) > _POOR:
            warn(
                f"The misfit of {fit.observation.name} is {ratio:.1f} times its errors, so the "
                f"controls may be making up for the model. Raise {flag(option)}, find it with "
                "--calibrate, vary more with --control both or all, or use a finer grid."
            )
