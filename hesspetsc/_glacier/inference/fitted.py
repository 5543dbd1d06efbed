"""The glacier as a model for `uncertainty`: a stored inversion, and a quantity of interest."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.hessian.shell import gradient
from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.storage.files import Group, Variable, counting_axis
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.functionals import flux_weights
from hesspetsc._glacier.inference.assumptions import announce_assumptions, ice_prior, set_likelihood
from hesspetsc._glacier.model import Glacier
from hesspetsc._glacier.options import UncertaintyOptions
from hesspetsc._glacier.results.inversion_files import restore_point, stored_inversion
from hesspetsc._glacier.results.settings import case_settings
from hesspetsc._glacier.sample_check import check_by_samples


class FittedGlacier(Glacier):
    """The case, prior and likelihood that an inversion's result holds."""

    _options: UncertaintyOptions

    def _case_and_control(self) -> tuple[Case, str]:
        case, self._settings = stored_inversion(self._caller.comm, Path(self._options.inversion))
        return case, self._settings["control"]

    def restore(self, inversion: Path) -> bool:
        caller, settings = self._caller, self._settings
        problem = self._new_problem(self._case)
        is_minimum = restore_point(problem, inversion)
        caller.say(f"The assumptions of {inversion}:")
        announce_assumptions(caller, problem, settings)
        has_line = problem.subdomain.count(flux_weights(problem.part, problem.geometry))
        self._quantity = self._options.quantity or ("grounding-line-flux" if has_line else "speed")
        self._label = "integral of speed" if self._quantity == "speed" else self._quantity
        problem.set_functional(self._quantity)
        self._value, self._slope = problem.value(), gradient(problem)
        set_likelihood(problem, settings)
        self.prior = self._held.enter_context(ice_prior(problem, settings))
        return is_minimum

    def posterior_content(self, posterior: Posterior, deviations: Sequence[PETSc.Vec]) -> Group:
        caller, problem = self._caller, self.problem
        for index, control in enumerate(problem.controls):
            acts = control.acts_on(problem.geometry)
            own = acts[problem.subdomain.inner]
            sums = np.array([problem.patch.owned(vec)[..., index][own].sum() for vec in deviations])
            before, after = summed(caller.comm, sums) / max(problem.subdomain.count(acts), 1)
            caller.say(
                f"Mean deviation of log {control.name}: prior {before:.3f}, posterior {after:.3f}"
            )
        by_pairs, deviation, by_cg = self._quantity_std(posterior)
        attributes = {
            **self._settings,
            **case_settings(self._case),
            "quantity": self._quantity,
            "quantity_value": self._value,
            "quantity_deviation": deviation,
            "quantity_std_by_cg": by_cg,
        }
        variables = self.variables() | counting_axis("pairs", len(by_pairs), first=0)
        variables["quantity_std"] = Variable(("pairs",), by_pairs, "m3 yr-1")
        return Group(attributes, variables)

    def _quantity_std(self, posterior: Posterior) -> tuple[np.ndarray, float, float]:
        """Report the quantity's posterior standard deviation, and return it three ways.

        They are: for each number of eigenpairs, by the posterior's own method, and by CG.
        """
        by_pairs = posterior.low_rank_quantity_std(self._slope)
        deviation = posterior.quantity_std(self._slope)[-1]
        try:
            by_cg = posterior.quantity_std_by_cg(self._slope)
        except NotConverged as error:
            warn(f"The deviation of {self._quantity} is unchecked. {error}")
            by_cg = np.nan
        found = f"posterior {deviation:.4g}"
        if posterior.informed_directions is None:
            found = f"with {counted(len(by_pairs) - 1, 'pair')} {deviation:.4g}, "
            found += "by CG on the full Hessian " + (
                "unknown" if np.isnan(by_cg) else f"{by_cg:.4g}"
            )
        self._caller.say(
            f"{self._label} = {self._value:.5g} m3/yr. Its deviation: prior {by_pairs[0]:.4g}, "
            f"{found}"
        )
        return by_pairs, float(deviation), by_cg

    def checked_content(self, posterior: Posterior) -> Group:
        if not self._options.check_samples:
            return Group({}, {})
        self.problem.set_functional(self._quantity)
        drawn = posterior.samples(self._options.check_samples, self._options.seed)
        return check_by_samples(self._caller, self.problem, drawn, self._slope, self._label)
