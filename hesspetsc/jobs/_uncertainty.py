"""`uncertainty`: the Laplace posterior about an inversion's result."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.hessian.shell import gradient
from hesspetsc._engine.linalg.blocks import as_block, summed
from hesspetsc._engine.posterior.laplace import find_posterior
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import provenance
from hesspetsc._glacier.case import subdomain_of
from hesspetsc._glacier.controls import controls_named
from hesspetsc._glacier.functionals import flux_weights
from hesspetsc._glacier.inference.assumptions import announce_assumptions, ice_prior, set_likelihood
from hesspetsc._glacier.inference.stored import restore_point, stored_inversion
from hesspetsc._glacier.options import UncertaintyOptions, wanted_modes
from hesspetsc._glacier.results.inversion_files import has_converged
from hesspetsc._glacier.results.maps import control_dimensions, on_grid, solution_variables
from hesspetsc._glacier.results.settings import case_settings
from hesspetsc._glacier.sample_check import check_by_samples
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._memory import groups_that_fit
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._run import Run, job


@job(UncertaintyOptions)
def uncertainty(run: Run, options: UncertaintyOptions) -> Path:
    """Find the Laplace approximation of the posterior of a stored inversion. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: The posterior is saved as far as it was found.
    """
    samples, seed = options.samples, options.seed
    source = Path(options.inversion)
    with claimed_output(run, [source]) as path, ExitStack() as held:
        comm = run.comm
        case, settings = stored_inversion(comm, source)
        control = settings["control"]
        modes = wanted_modes(options.modes, case, control)
        groups = groups_that_fit(comm, case, control, options.groups, modes, options.solver)
        control_bytes = 8 * len(controls_named(control)) * subdomain_of(case).cells
        on_root(comm, lambda: require_disk_space([path], (samples + 2) * control_bytes))
        problem = held.enter_context(problems.new_problem(case, control, comm))
        restore_point(problem, source)
        run.say(f"The assumptions of {source}:")
        announce_assumptions(run, problem, settings)
        has_line = problem.subdomain.count(flux_weights(problem.part, problem.geometry))
        quantity = options.quantity or ("grounding-line-flux" if has_line else "speed")
        problem.set_functional(quantity)
        value, slope = problem.value(), gradient(problem)

        set_likelihood(problem, settings)
        prior = ice_prior(problem, settings)
        held.enter_context(prior)
        watcher, failure = run.watcher(options.hessian, modes, comm), None
        try:
            posterior = find_posterior(
                problem,
                prior,
                modes,
                watcher,
                method=options.method,
                hessian=options.hessian,
                solver=options.solver,
                hessian_scale=options.hessian_scale,
                groups=groups,
                min_eigenvalue=options.min_eigenvalue,
                certify=options.certify,
                is_minimum=on_root(comm, lambda: has_converged(source)),
            )
        except NotConverged as error:
            if not isinstance(error.partial, Posterior):
                raise
            posterior, failure = error.partial, error
        held.enter_context(posterior).require_minimum()
        variables = _posterior_variables(run, problem, posterior, options.probes)
        by_pairs, deviation, by_cg = _quantity_std(run, posterior, slope, quantity, value)
        variables |= counting_axis("pairs", len(by_pairs), first=0)
        variables["quantity_std"] = Variable(("pairs",), by_pairs, "m3 yr-1")
        attributes: dict[str, Any] = {
            "inversion": str(source),
            **settings,
            **case_settings(case),
            "method": posterior.method,
            "informed_directions": posterior.informed_directions,
            "log_evidence": posterior.log_evidence,
            "hessian": options.hessian,
            "hessian_scale": options.hessian_scale,
            "solver": options.solver,
            "certified": options.certify and failure is None,
            "min_eigenvalue": options.min_eigenvalue,
            "seed": seed,
            "probes": options.probes,
            "deviations": _kind_of_deviations(posterior),
            "deviation_error": posterior.deviation_error,
            "quantity": quantity,
            "quantity_value": value,
            "quantity_deviation": deviation,
            "quantity_std_by_cg": by_cg,
        }

        def save(count: int, converged: bool) -> None:
            drawn = _sample_variables(problem, posterior, count, seed)
            content = Group(provenance(comm, converged) | attributes, variables | drawn)
            write_result(comm, path, "uncertainty", content)

        save(0, False)  # First, so that a failure or a kill while sampling loses only the samples.
        try:
            if options.check_samples and failure is None:
                problem.set_functional(quantity)
                drawn = posterior.samples(options.check_samples, seed)
                checked, spreads = check_by_samples(run, problem, drawn, slope, _label(quantity))
                variables, attributes = variables | checked, attributes | spreads
                if run.was_stopped():
                    failure = NotConverged("The check of the samples was stopped.")
            save(samples, failure is None)
        except NotConverged as error:
            failure = NotConverged(f"{failure or ''} No samples are saved. {error}".lstrip())
        figures = draw_beside(run, path) if run.plots else []
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the posterior, as far as it was found.")
    return run.announce(path, *figures)


def _posterior_variables(
    run: Run, problem: problems.IceProblem, posterior: Posterior, probes: int
) -> dict[str, Variable]:
    """Report the posterior, and return its eigenvalues and deviations to store."""
    values, controls = posterior.eigenvalues, problem.control_names
    if len(values):
        run.say(
            f"{counted(len(values), 'eigenvalue')} against the prior, first {values[0]:.6g}, "
            f"last {values[-1]:.6g}"
        )
    if posterior.method == "exact":
        run.say(
            "The exact posterior: this Hessian's curvature is that of a minimum, the data inform "
            f"{counted(posterior.informed_directions, 'direction')}, and the log evidence is "
            f"{posterior.log_evidence:.2f}"
        )
    before, after = posterior.standard_deviations(probes)
    run.say(f"The pointwise standard deviations are {_kind_of_deviations(posterior)}")
    for index, control in enumerate(problem.controls):
        name, acts = control.name, control.acts_on(problem.geometry)
        own = acts[problem.subdomain.inner]
        sums = [problem.patch.owned(vec)[..., index][own].sum() for vec in (before, after)]
        means = summed(run.comm, np.array(sums)) / max(problem.subdomain.count(acts), 1)
        run.say(f"Mean deviation of log {name}: prior {means[0]:.3f}, posterior {means[1]:.3f}")
    dimensions = control_dimensions(controls)
    return {
        **solution_variables(problem),
        **counting_axis("mode", len(values)),
        "eigenvalues": Variable(("mode",), values, "1"),
        "prior_std": Variable(dimensions, on_grid(problem, before), "1"),
        "posterior_std": Variable(dimensions, on_grid(problem, after), "1"),
    }


def _sample_variables(
    problem: problems.IceProblem, posterior: Posterior, count: int, seed: int
) -> dict[str, Variable]:
    """Return the samples to store, which are drawn only as they are written."""
    slabs = (problem.patch.collect_block(as_block(each)) for each in posterior.samples(count, seed))
    dimensions = ("sample", *control_dimensions(problem.control_names))
    return {**counting_axis("sample", count), "samples": Variable(dimensions, slabs, "1")}


def _kind_of_deviations(posterior: Posterior) -> str:
    """Say whether the last pointwise standard deviations were exact, for messages and results."""
    if posterior.method != "exact":
        return "low-rank estimates"
    return "exact" if posterior.deviation_error is None else "estimates"


def _label(quantity: str) -> str:
    return "integral of speed" if quantity == "speed" else quantity


def _quantity_std(
    run: Run, posterior: Posterior, slope: PETSc.Vec, name: str, value: float
) -> tuple[np.ndarray, float, float]:
    """Report a quantity of interest's posterior standard deviation, given its gradient `slope`.

    Return it three ways: for each number of eigenpairs, by the posterior's own method, and by CG.
    """
    by_pairs = posterior.low_rank_quantity_std(slope)
    deviation = posterior.quantity_std(slope)[-1]
    try:
        by_cg = posterior.quantity_std_by_cg(slope)
    except NotConverged as error:
        warn(f"The deviation of {name} is unchecked. {error}")
        by_cg = np.nan
    found = f"posterior {deviation:.4g}"
    if posterior.method != "exact":
        found = (
            f"with {counted(len(by_pairs) - 1, 'pair')} {deviation:.4g}, by CG on the full Hessian "
        )
        found += "unknown" if np.isnan(by_cg) else f"{by_cg:.4g}"
    run.say(f"{_label(name)} = {value:.5g} m3/yr. Its deviation: prior {by_pairs[0]:.4g}, {found}")
    return by_pairs, float(deviation), by_cg
