"""Computing the Laplace approximation: the choice of method, and the leading eigenpairs."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, warn
from hesspetsc._engine.hessian import shell
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.optimise.whitened import WhitenedHessian
from hesspetsc._engine.options import Default, PosteriorOptions, check_options
from hesspetsc._engine.posterior.exact import ExactCovariance
from hesspetsc._engine.posterior.low_rank import (
    NEGLIGIBLE_CURVATURE,
    LowRankCovariance,
    warn_about_truncation,
)
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.priors.arguments import control_of, entries
from hesspetsc._engine.priors.prior import Prior, require_prior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.spectra.leading import complete, expected_products, open_search
from hesspetsc._engine.spectra.search import Watcher


def laplace(
    problem: Problem,
    prior: Prior,
    k: int,
    *,
    method: str | None = None,
    hessian: str = Default.HESSIAN,
    hessian_scale: float = Default.HESSIAN_SCALE,
    groups: int = 1,
    solver: str = Default.SOLVER,
    min_eigenvalue: float | None = None,
    options_prefix: str | None = None,
) -> Posterior:
    """Compute the Laplace approximation of the posterior at the present control. Collective.

    Args:
        problem: Its J is the negative log likelihood, and its control the MAP estimate.
        prior: The prior on the control. It must outlive the posterior.
        k: The number of leading eigenpairs.
        method: "exact" or "low-rank". By default exact if the KKT factorisation allows, and else
            low-rank, with a warning.
        hessian: "ad", "sosa" or "gauss-newton".
        hessian_scale: A factor on the misfit's Hessian.
        groups: As for `hesspetsc.hessian`.
        solver: As for `eigenpairs`.
        min_eigenvalue: As for `eigenpairs`.
        options_prefix: As for `eigenpairs`. By default the problem's prefix.

    Returns:
        The posterior. The caller destroys it. It holds the Hessian, so the terms that `linearise`
        returned must stay as they are until then.

    Raises:
        InputError: An argument is invalid, or `method` is "exact" and that is not possible.
        NotConverged: Fewer pairs converged. Its `partial` is the posterior with those.
    """
    require_prior(prior)
    with prior.whitened.in_use():
        options = {"method": method, "hessian_scale": hessian_scale, "solver": solver}
        check_options(options, PosteriorOptions)
        entries("The problem's control", control_of(problem), prior.whitened.root)
    return find_posterior(
        problem,
        prior,
        k,
        Watcher(),
        method=method,
        hessian=hessian,
        hessian_scale=hessian_scale,
        groups=groups,
        solver=solver,
        min_eigenvalue=min_eigenvalue,
        options_prefix=options_prefix,
    )


def find_posterior(
    problem: Problem,
    prior: Prior,
    k: int,
    watcher: Watcher,
    *,
    method: str | None,
    hessian: str,
    solver: str,
    hessian_scale: float = Default.HESSIAN_SCALE,
    groups: int = 1,
    min_eigenvalue: float | None = None,
    options_prefix: str | None = None,
    certify: bool = False,
    summarised: bool = True,
) -> Posterior:
    """Do the work of `laplace` on checked arguments, with a watcher of the search. Collective.

    Unless `summarised`, the posterior has no `informed_directions` and no `log_evidence`.
    """
    prefix = getattr(problem, "options_prefix", "") if options_prefix is None else options_prefix
    # The Hessian is made last, since any call of a caller's model may refill its matrices.
    cost = None
    if summarised and method != "low-rank" and hasattr(problem, "value"):
        with fail_together(prior.whitened.comm):
            cost = problem.value() + prior.cost(problem.control)
    products = expected_products(k, solver)
    mat = shell.hessian(problem, hessian, groups=groups, expected_products=products)
    mat.scale(hessian_scale)
    whitened, mean, scale = prior.whitened, problem.control.array_r.copy(), problem.cell_area
    curvature = WhitenedHessian(whitened)
    curvature.move_to(mat, scale, 0.0)
    exact, log_evidence, obstacle, failure = None, None, "", None
    with ExitStack() as held:
        matrix = curvature.as_matrix()
        held.callback(matrix.destroy)
        search = held.enter_context(open_search(matrix, k, None, prefix, min_eigenvalue, watcher))
        held.enter_context(fail_together(whitened.comm))
        if method != "low-rank":
            try:
                exact = ExactCovariance(mat, whitened, scale, prefix, summarised)
            except NoFactor as error:
                obstacle = f"The exact posterior is not available. {error}"
        if obstacle and method == "exact":
            mat.destroy()
            raise InputError(f'{obstacle} `method="low-rank"` gives an approximate one.')
        if exact is not None and exact.log_determinant is not None and cost is not None:
            log_evidence = float(-cost - exact.log_determinant / 2)
        try:
            with fail_together(whitened.comm):
                complete(search, solver, certify=certify)
        except NotConverged as error:
            failure = error
        order = search.leading()
        vectors = search.vectors[order] * search.signs()[order, np.newaxis]
        pairs = LowRankCovariance(whitened, search.values[order], vectors)
        posterior = Posterior(mean, whitened, mat, scale, pairs, exact, log_evidence)
        if exact is None:
            is_whole = len(pairs.values) >= search.pencil.size
            _warn_about_pairs(pairs, curvature, k, min_eigenvalue, is_whole, failure is None)
        if obstacle:
            warn(f"{obstacle} The low-rank method is used instead.")
        if failure is not None:
            failure.partial = posterior
            raise failure
    return posterior


def _warn_about_pairs(
    pairs: LowRankCovariance,
    curvature: WhitenedHessian,
    k: int,
    threshold: float | None,
    is_whole: bool,
    converged: bool,
) -> None:
    """Find where the spectrum was truncated and what it omits, and warn if that matters."""
    values = pairs.values
    by_threshold = bool(threshold) and len(values) < k and converged
    cut = threshold if threshold and by_threshold else float(np.abs(values).min(initial=np.inf))
    cut, least = 0.0 if is_whole else cut, 0.0
    if converged and -cut < NEGLIGIBLE_CURVATURE:
        least = pairs.lowest_omitted_eigenvalue(curvature.multiply_block)
    warn_about_truncation(values, cut, least, threshold, by_threshold)
