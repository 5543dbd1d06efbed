"""An inversion's posterior, carried forward to sea level by the adjoint's derivatives."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._engine.hessian.terms import block_map
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.options import Default
from hesspetsc._engine.posterior.laplace import find_posterior
from hesspetsc._engine.spectra.leading import wanted_modes
from hesspetsc._engine.spectra.search import Watcher
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, subdomain_of
from hesspetsc._glacier.controls import PARAMETERS
from hesspetsc._glacier.inference.assumptions import ice_prior, set_likelihood
from hesspetsc._glacier.inference.sliding_conversion import SlidingConversion
from hesspetsc._glacier.options import ProjectOptions
from hesspetsc._glacier.results.inversion_files import is_converted, restore_point, stored_inversion
from hesspetsc._glacier.solving import new_problem

# In m: the error of the thickness measurement whose worth `sounding_gain` maps.
SOUNDING_ERROR = 20.0


class ErrorBar:
    """The posterior of the inversion behind a projection. All is collective.

    It is held until `held` closes. `slopes` are sea level's derivatives (time, y, x, parameter),
    for the `PARAMETERS`.
    """

    def __init__(
        self, caller: Caller, inversion: Path, projected: Case, how: ProjectOptions, held: ExitStack
    ) -> None:
        case, settings = stored_inversion(caller.comm, inversion)
        if subdomain_of(case).shape != subdomain_of(projected).shape:
            raise InputError(f"The case is not on the grid of {inversion}, which it names.")
        new = projected.physics if is_converted(projected, inversion) else case.physics
        self._conversion = SlidingConversion(case.physics, new)
        if self._conversion:
            caller.say(
                f"The friction of {inversion} is converted from the {case.physics.sliding} to the "
                f"{projected.physics.sliding} sliding law, at equal drag in year 0."
            )
        if new != projected.physics or self._conversion.changes_other_physics:
            warn(f"The physics differ from those of {inversion}, so its fit no longer holds.")
        problem = held.enter_context(new_problem(case, settings["control"], caller.comm))
        self.problem, self.controls = problem, problem.control_names
        self.places = [PARAMETERS.index(name) for name in self.controls]
        is_minimum = restore_point(problem, inversion)
        set_likelihood(problem, settings)
        prior = held.enter_context(ice_prior(problem, settings))
        method, hessian = how.method or "exact", how.hessian or Default.HESSIAN
        caller.say(f"Finding the {method} posterior of {inversion}, with the Hessian {hessian}.")
        pairs = 1 if method == "exact" else wanted_modes(how.modes, problem.control.getSize())
        self._posterior = find_posterior(
            problem,
            prior,
            pairs,
            Watcher(),
            method=method,
            hessian=hessian,
            solver="block",
            summarised=False,
            is_minimum=is_minimum,
            pairs_precondition=True,
        )
        held.enter_context(self._posterior)
        self._posterior.require_minimum()

    def through_conversion(self, slopes: np.ndarray) -> np.ndarray:
        """The slopes by the fitted controls, which also move the velocity of the conversion."""
        if not self._conversion:
            return slopes
        problem = self.problem
        by_velocity = self._conversion.log_factor_slope(problem.patch.owned(problem.solve()))
        forces = slopes[..., [PARAMETERS.index("friction")]] * by_velocity
        point = problem.linearise()
        pull_back = block_map("G_q", point.control_jacobian, problem.control, problem.state, True)
        solver = LinearSolver(point.state_jacobian, "hessian_", point.positive_definite)
        try:
            chained = -pull_back(solver.solve(forces.reshape(len(forces), -1)))
        finally:
            solver.destroy()
        total = slopes.copy()
        total[..., self.places] += chained.reshape(*slopes.shape[:-1], -1)
        return total

    def _variances(self, slopes: np.ndarray, controls: frozenset[int]) -> np.ndarray:
        """The prior and posterior variance, in time, of these controls' part of sea level."""
        kept = [index in controls for index in range(len(self.controls))]
        per_area = slopes[..., self.places] * kept / self.problem.cell_area
        gradients = list(map(self.problem.patch.vec, per_area))
        try:
            return self._posterior.quantity_stds(gradients) ** 2
        finally:
            for each in gradients:
                each.destroy()

    def budget(self, slopes: np.ndarray) -> dict[str, np.ndarray]:
        """Sea level's deviations in time, and each control's share, by their names in a result.

        Sea level's error is a sum of one part for each control. A control's deviation is that of
        its part. Its share is that part's covariance with the sum, over the sum's variance. So the
        shares add up to 1, and one is negative if its part offsets the others'.
        """
        everything = frozenset(range(len(self.controls)))
        variances = functools.cache(functools.partial(self._variances, slopes))
        before, total = variances(everything)
        found = {"prior_std": np.sqrt(before), "std": np.sqrt(total)}
        for index, name in enumerate(self.controls):
            own, others = (variances(s)[1] for s in (frozenset([index]), everything - {index}))
            found[f"{name}_std"] = np.sqrt(own)
            found[f"{name}_share"] = (total + own - others) / np.where(total, 2 * total, np.inf)
        return {f"sea_level_{name}": values for name, values in found.items()}

    def sounding_gain(self, slope: np.ndarray) -> np.ndarray:
        """The share of sea level's variance that one measurement of each cell's thickness removes.

        It is the Kalman update's, cov(sea level, h)^2 / ((var(h) + error^2) var(sea level)).
        """
        problem, index = self.problem, self.controls.index("thickness")
        patch, inner = problem.patch, problem.subdomain.inner
        gradient = patch.vec(slope[..., self.places])
        vectors = self._posterior.covariance(gradient), *self._posterior.standard_deviations()
        variance = gradient.dot(vectors[0])
        covariance, _, deviation, control = (
            patch.owned(each)[..., index].copy() for each in (*vectors, problem.control)
        )
        for each in (gradient, *vectors):
            each.destroy()
        grounded = problem.controls[index].acts_on(problem.geometry)[inner]
        thickness = grounded * problem.geometry.thickness[inner] * np.exp(control)
        spread = (thickness * deviation) ** 2 + SOUNDING_ERROR**2
        return (thickness * covariance) ** 2 / spread / (variance or np.inf)

    def samples(self, count: int, seed: int) -> Iterator[np.ndarray]:
        """Posterior samples, as this rank's changes (y, x, control) from the MAP estimate."""
        patch, fitted = self.problem.patch, self.problem.control
        for sample in self._posterior.samples(count, seed):
            yield patch.owned(sample) - patch.owned(fitted)
            sample.destroy()

    def changed_fields(self, change: np.ndarray) -> dict[str, np.ndarray]:
        """What a change of the controls adds to the projected case's `log_` fields."""
        problem = self.problem
        found = {each.field: change[..., index] for index, each in enumerate(problem.controls)}
        if not self._conversion:
            return found
        state, control = problem.solve().array_r.copy(), problem.control.array_r.copy()
        fitted = self._conversion.log_factor(problem.patch.owned(problem.state))
        try:
            problem.control.array[:] = control + change.ravel()
            converted = self._conversion.log_factor(problem.patch.owned(problem.solve()))
        finally:
            problem.state.array[:], problem.control.array[:] = state, control
        return found | {"log_friction": found.get("log_friction", 0.0) + converted - fitted}
