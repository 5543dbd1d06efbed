"""The MAP estimate: by the package's Newton-CG loop, or by one of TAO's solvers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.solver import reason_name
from hesspetsc._engine.optimise.bounds import Bound, Bounds, remember_bounds
from hesspetsc._engine.optimise.newton_cg import NewtonCG
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.progress import Inversion, Progress
from hesspetsc._engine.optimise.second_order import random_direction
from hesspetsc._engine.optimise.tao import Optimiser
from hesspetsc._engine.options import Default, check_options
from hesspetsc._engine.priors.arguments import control_of
from hesspetsc._engine.priors.mass import norm
from hesspetsc._engine.priors.prior import Prior, require_prior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.profiling import logged

# The steps of the gradient's test, as shares of the distance from the prior's mean.
_STEPS = (1e-4, 1e-3)
_LARGEST_ERROR, _AGREEMENT = 0.02, 0.2


def invert(
    problem: Problem,
    prior: Prior,
    *,
    hessian: str | None = None,
    method: str = Default.METHOD,
    gradient: str = Default.GRADIENT,
    hessian_scale: float = Default.HESSIAN_SCALE,
    tolerance: float | None = None,
    max_step: float | Literal["auto"] | None = "auto",
    bounds: tuple[Bound, Bound] | None = None,
    groups: int = 1,
    monitor: Callable[[Inversion], object] | None = None,
    configure: Callable[[PETSc.TAO], object] | None = None,
    options_prefix: str | None = None,
) -> Inversion:
    """Move `problem.control` to the MAP estimate, the minimum of J + `prior.cost`. Collective.

    It starts from the present control. After any error the control is the best one reached.

    Args:
        problem: The model and its misfit J.
        prior: The prior on its control.
        hessian: The Hessian for every step. By default Gauss-Newton, if the problem has it, and
            then the AD Hessian, which also finds the way off a saddle.
        method: "newton" or "lbfgs".
        gradient: "ad" or "sosa".
        hessian_scale: A factor on the misfit's Hessian.
        tolerance: It has converged when a Newton step on the exact gradient would lower the cost by
            less than this. By default 0.1, or 1e-4 of the prior's cost if that is less.
        max_step: The most that any entry changes in a step, or None for no limit. By default the
            problem's own `max_step`, if it has one. Or else it is three prior standard deviations,
            and grows where the cost proves nearly linear.
        bounds: (lower, upper), each a Vec, a number or None. The model is never run outside them.
        groups: As for `hesspetsc.hessian`.
        monitor: Gets the history after each step, and stops the run by returning true on any rank.
        configure: Gets the TAO after it has read its options.
        options_prefix: TAO reads `-<prefix>tao_*`. By default the problem's prefix.

    Returns:
        The history. Its `minimum_checked` says whether the last point is proven to be a minimum.
        That takes the trust-region phase, and so the default Hessian, method and gradient, and no
        bounds.

    Raises:
        InputError: An argument or option is invalid, the first guess has no finite cost, or a
            finite difference contradicts the gradient of a problem of your own.
        NotConverged: The run ended before it converged. Its `partial` is the history.
    """
    require_prior(prior)
    whitened = prior.whitened
    # An error on some ranks must end the job before they reach a collective `destroy`.
    with whitened.in_use(), logged("Inference"), ExitStack() as held, fail_together(whitened.comm):
        check_options({"hessian": hessian, "method": method, "gradient": gradient})
        check_options({"hessian_scale": hessian_scale, "tolerance": tolerance, "groups": groups})
        check_options({"monitor": monitor, "configure": configure})
        control_of(problem)
        if options_prefix is None:
            options_prefix = getattr(problem, "options_prefix", None) or ""
        if isinstance(max_step, str) and max_step == "auto":
            max_step = getattr(problem, "max_step", None) or max_step
        else:
            check_options({"max_step": max_step})
        box = None if bounds is None else Bounds(bounds, whitened)
        remember_bounds(problem.control, box)
        kinds = (hessian, gradient)
        objective = Objective(problem, whitened, kinds, hessian_scale, max_step, box, groups)
        held.callback(objective.drop_hessian)
        optimiser = Optimiser(objective, options_prefix, held)
        progress = Progress(objective, optimiser.tao, tolerance, monitor, configure is not None)
        newton = NewtonCG(objective, progress, hessian is None, options_prefix)
        held.callback(newton.release)
        try:
            optimiser.run(method, configure, newton, progress)
            history, reason = progress.history, reason_name(optimiser.tao)
            has_failed = not (progress.converged or progress.stopped or "_MAX" in reason)
            is_saddle = has_failed and newton.is_saddle()
            newton.release()  # Its Hessian must not outlive the model's next run.
            cause = _failure_cause(reason, progress, objective, options_prefix)
            if has_failed:
                progress.loosen()
            objective.return_to_accepted()
            is_automatic = getattr(problem, "has_automatic_derivatives", False)
            if not (is_automatic or gradient == "sosa" or progress.stopped):
                _require_true_gradient(objective, progress.tolerance.reduction)
                objective.return_to_accepted()
        except BaseException:
            objective.restore_control()
            raise
        if progress.converged:
            return replace(history, minimum_checked=newton.minimum_checked)
        if is_saddle:
            cause = f"the Hessian has negative curvature there, and {cause}"
        elif (has_failed or not (newton.checks_curvature or progress.stopped)) and (
            objective.predicts_less_than(progress.tolerance)
        ):
            return history
        raise NotConverged(
            f"The inversion stopped at a cost of {history.cost[-1]:.6g}, after "
            f"{counted(len(history.cost) - 1, 'step')} in this run: {cause}.",
            history,
        )


def _failure_cause(reason: str, progress: Progress, objective: Objective, prefix: str) -> str:
    """Say why an inversion ended unconverged, and what to do about it."""
    if progress.stopped:
        return "the run was told to stop"
    if reason == "DIVERGED_MAXITS":
        return f"the iteration limit was reached. Raise -{prefix}tao_max_it"
    if reason == "DIVERGED_MAXFCN":
        return f"the limit on runs of the model was reached. Raise -{prefix}tao_max_funcs"
    advice = 'Try `hessian="gauss-newton"` with `gradient="ad"`'
    if objective.safest_kind == "ad":
        advice = "Check that the cost is smooth, and bounded below"
    return f"no step lowers the cost ({reason}). {objective.trouble or advice}"


def _require_true_gradient(objective: Objective, tolerance: float) -> None:
    """Raise InputError if a central difference contradicts the gradient at the accepted point.

    A wrong gradient vanishes at a point that is no minimum. Noise in the cost and its third
    derivative give errors that change with the step, so an error counts only if a second step shows
    the same. It must also be large enough to hide a reduction of `tolerance`. Collective.
    """
    prior, start, bounds = objective.prior, objective.accepted, objective.bounds
    comm, gradient = prior.comm, objective.gradient()
    length = norm(comm, start.white) or start.typical_length
    parts = gradient - start.white, random_direction(objective)[0]
    way = parts[0] / (norm(comm, parts[0]) or 1.0) + parts[1] / (2 * norm(comm, parts[1]) or 1.0)
    if bounds is not None:
        change = prior.colour(way[np.newaxis])
        room = np.minimum(start.control - bounds.lower, bounds.upper - start.control)
        way = prior.whiten(change * (room > _STEPS[-1] * length * np.abs(change)))[0]
    claimed, of_prior = (comm.allreduce(float(each @ way)) for each in (parts[0], start.white))
    least = max(_LARGEST_ERROR * abs(claimed), (2 * tolerance) ** 0.5)
    errors = []
    for step in (share * length for share in _STEPS):
        above, below = (objective.move_to(start.white + each * way) for each in (step, -step))
        errors.append((above - below) / (2 * step) - of_prior - claimed)
        if not least < abs(errors[-1]) < np.inf:
            return
    if abs(errors[1] - errors[0]) < _AGREEMENT * abs(errors[1]):
        raise InputError(
            "The problem's gradient is not that of its value(): along one direction it gives J a "
            f"slope of {claimed:.3g}, and a finite difference {claimed + errors[1]:.3g}. Check "
            "the terms that `linearise` returns, which are those of J / `cell_area`."
        )
