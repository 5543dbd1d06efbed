"""Computing the Laplace approximation: the choice of method, and the leading eigenpairs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted, warn
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.optimise.bounds import touches_remembered_bounds
from hesspetsc._engine.options import MODES, Default, PosteriorOptions, check_options
from hesspetsc._engine.posterior.exact import ExactCovariance
from hesspetsc._engine.posterior.expansion import CurvatureShell, Expansion
from hesspetsc._engine.posterior.low_rank import LowRankCovariance
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.priors.arguments import control_of, entries
from hesspetsc._engine.priors.prior import Prior, require_prior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._engine.spectra.leading import (
    basis_vectors,
    complete,
    expected_products,
    open_search,
)
from hesspetsc._engine.spectra.search import Search, Watcher
from hesspetsc._engine.spectra.spectrum import ROUNDING

# Leaving out eigenvalues of a smaller magnitude changes no standard deviation by 2%.
_NEGLIGIBLE_EIGENVALUE = 0.038
# With so few unknowns, all the pairs cost little.
_FEW_UNKNOWNS = 256
_FEWEST_PAIRS, _SHARE_OF_MEMORY = 32, 0.6


def laplace(
    problem: Problem,
    prior: Prior,
    k: int | None = None,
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
        k: The number of leading eigenpairs to report. By default 50.
        method: "exact" or "low-rank". By default exact if the KKT factorisation allows, and else
            low-rank, with as many pairs as keep every deviation within 2%. Only "low-rank" with
            a `k` truncates the Gaussian at those pairs.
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
        InputError: An argument is invalid, the control is at a saddle or on a bound of its last
            inversion, or the method is not possible.
        NotConverged: Fewer pairs converged. Its `partial` is the posterior with those.
    """
    require_prior(prior)
    options: dict[str, Any] = {"method": method, "hessian": hessian, "hessian_scale": hessian_scale}
    options |= {"groups": groups, "solver": solver, "min_eigenvalue": min_eigenvalue}
    with prior.whitened.in_use():
        check_options(options, PosteriorOptions)
        entries("The problem's control", control_of(problem), prior.whitened.root)
    if touches_remembered_bounds(problem.control, problem.control.array_r):
        raise InputError(
            "The control lies on a bound of its inversion, where the posterior is not near any "
            "Gaussian. Widen the bounds, invert for a control that needs none, such as a "
            "logarithm, or hold those entries with the prior's `mean` and `active`."
        )
    return find_posterior(problem, prior, k, Watcher(), options_prefix=options_prefix, **options)


def find_posterior(
    problem: Problem,
    prior: Prior,
    k: int | None,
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
    is_minimum: bool = False,
    pairs_precondition: bool = False,
    begin: Callable[[Search], object] = lambda search: None,
) -> Posterior:
    """Do the work of `laplace` on checked arguments, with a watcher of the search. Collective.

    Unless `summarised`, the posterior has no `informed_directions` and no `log_evidence`. With
    `is_minimum`, an inversion vouches for the control, which is then the mean as it is. `begin`
    may give the search stored pairs, and a saver. With `pairs_precondition`, the caller finds its
    deviations by CG on the full Hessian, so a short spectrum is no fault.
    """
    prefix = getattr(problem, "options_prefix", "") if options_prefix is None else options_prefix
    whitened, is_truncated = prior.whitened, method == "low-rank" and k is not None
    k = min(MODES, whitened.size) if k is None else k
    products = expected_products(k, solver)
    expansion = Expansion(problem, prior, hessian, hessian_scale, groups, products)
    mat, multiply = expansion.hessian, expansion.curvature
    exact, obstacle, failure = None, "", None
    with ExitStack() as held, ExitStack() as unless_found:
        unless_found.callback(mat.destroy)
        matrix = CurvatureShell(expansion).as_matrix(whitened)
        held.callback(matrix.destroy)
        search = held.enter_context(open_search(matrix, k, None, prefix, min_eigenvalue, watcher))
        with fail_together(whitened.comm):
            try:
                if method != "low-rank":
                    exact = ExactCovariance(mat, whitened, problem.cell_area, prefix, summarised)
                    unless_found.callback(exact.destroy)
            except NoFactor as error:
                obstacle = f"The exact posterior is not available. {error} "
            if obstacle and method == "exact":
                raise InputError(f'{obstacle}`method="low-rank"` gives an approximate one.')
            try:
                with fail_together(whitened.comm):
                    begin(search)
                    complete(search, solver, certify=certify)
                    if exact is None and not is_truncated:
                        _find_enough_pairs(search, solver, obstacle)
            except NotConverged as error:
                failure = error
            order = search.leading()
            vectors = search.vectors[order] * search.signs()[order, np.newaxis]
            pairs = LowRankCovariance(whitened, search.values[order], vectors)
            sizes = np.abs(pairs.values)
            reported = int((sizes[:k] >= (min_eigenvalue or 0.0)).sum())
            if failure is None and exact is None and not is_truncated and summarised:
                pairs.summarise(multiply)
            elif failure is None and is_truncated and reported < whitened.size:
                cut = sizes[-1] if reported == k else search.threshold
                remedy = "Raise `modes`" if reported == k else "Lower `min_eigenvalue`"
                if cut > 1 and not pairs_precondition:
                    warn(
                        f"The spectrum was cut at an eigenvalue of {cut:.3g}, which is above 1, so "
                        f"the posterior's deviations are too large. {remedy}."
                    )
                pairs.check_omitted_curvature(multiply, cut, remedy)
            if not is_minimum and (exact is not None or failure is None):
                expansion.seek_minimum((exact or pairs).white_covariance)
        unless_found.pop_all()
    posterior = Posterior(expansion, pairs, reported, exact)
    if failure is not None:
        failure.partial = posterior
        raise failure
    return posterior


def _find_enough_pairs(search: Search, solver: str, obstacle: str) -> None:
    """Extend a search to every pair that matters, or refuse. `obstacle` leads the message."""
    comm, size = search.pencil.comm, search.pencil.size
    remedy = '`method="low-rank"` gives the Gaussian of the leading pairs alone.'
    # A basis of the whole space leaves only the rounding errors of a dense eigensolve.
    rounding = ROUNDING if size > _FEW_UNKNOWNS else np.finfo(float).eps * size**0.5
    if rounding * search.largest > _NEGLIGIBLE_EIGENVALUE:
        raise InputError(
            f"{obstacle}The largest eigenvalue is {search.largest:.1e}, so rounding hides those "
            f"near 1. Check the errors, or rescale the control. {remedy}"
        )
    rows = comm.allreduce(len(search.pencil.rows), op=MPI.MAX)
    memory = _SHARE_OF_MEMORY * memory_per_rank(comm)
    least = 0.0 if size <= _FEW_UNKNOWNS else _NEGLIGIBLE_EIGENVALUE
    search.threshold = min(search.threshold or least, least)
    while True:
        wanted = min(max(2 * search.wanted, _FEWEST_PAIRS), size) if least else size
        if 8 * rows * basis_vectors(wanted, solver, rows) > memory:
            raise InputError(
                f"{obstacle}Deviations within 2% take over {counted(search.wanted, 'eigenpair')}, "
                f"and more do not fit in memory. Use more nodes. {remedy}"
            )
        search.wanted = wanted
        complete(search, solver)
        if wanted == size or len(search.leading()) < wanted:
            break
    search.threshold = 0.0
