"""`uncertainty`: the Laplace posterior about an inversion's result."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._adjoint.shell import gradient
from hesspetsc._cli import problems
from hesspetsc._cli.console import Progress, say
from hesspetsc._cli.inverse_problems import announce_assumptions, restore_point
from hesspetsc._cli.outputs import announce, claimed_output, draw_beside, provenance
from hesspetsc._cli.room import groups_that_fit
from hesspetsc._cli.spectrum_job import ProgressWatcher
from hesspetsc._errors import NotConverged, counted, warn
from hesspetsc._ice.observations import flux_weights
from hesspetsc._inference.posterior import Posterior, find_posterior
from hesspetsc._inference.prior import matern_prior
from hesspetsc._io.inversion_files import stored_case, warn_if_unconverged
from hesspetsc._io.maps import control_dimensions
from hesspetsc._io.results import Group, Variable, counting_axis, read_result, write_result
from hesspetsc._io.safe_files import require_disk_space
from hesspetsc._io.settings import case_settings
from hesspetsc._linalg.blocks import as_block, summed
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI, PETSc

if TYPE_CHECKING:
    from hesspetsc._problems.ice_problem import IceProblem

_INHERITED = ("case", "control", "prior_std", "prior_length", "observations", "observation_error")
_OWN = ("hessian", "hessian_scale", "solver", "min_eigenvalue", "seed", "probes")


def run(arguments: argparse.Namespace) -> None:
    world, source = MPI.COMM_WORLD, arguments.inversion
    with claimed_output(arguments, [source]) as path:
        stored, case = on_root(world, lambda: (read_result(source, "invert"), stored_case(source)))
        on_root(world, lambda: warn_if_unconverged(source))
        settings = {name: stored["attributes"].get(name) for name in _INHERITED}
        control = settings["control"]
        modes = problems.wanted_modes(arguments, case, control)
        groups = groups_that_fit(arguments, case, control, modes)
        on_root(
            world, lambda: require_disk_space(path, 8 * arguments.samples * case.thickness.size)
        )
        problem = problems.new_problem(case, control)
        restore_point(problem, stored)
        say(f"As given to invert for {source}:")
        announce_assumptions(problem, settings)
        has_line = flux_weights(case, problem._geometry).any()
        quantity = arguments.quantity or ("grounding-line-flux" if has_line else "speed")
        problem.set_functional(quantity)
        value, slope = problem.value(), gradient(problem)

        problem.set_functional("likelihood", observation_error=settings["observation_error"])
        prior = matern_prior(problem, settings["prior_std"], settings["prior_length"])
        mat = problems.hessian_for_spectrum(
            problem, arguments.hessian, modes, arguments.solver, groups
        )
        mat.scale(arguments.hessian_scale)
        progress, failure = Progress(arguments.hessian.upper(), modes, world), None
        try:
            how = (
                modes,
                arguments.solver,
                arguments.min_eigenvalue,
                None,
                ProgressWatcher(progress),
            )
            posterior = find_posterior(problem, prior, mat, *how)
        except NotConverged as error:
            posterior, failure = error.partial, error
        finally:
            progress.close()
        variables = _posterior_variables(arguments, problem, posterior)
        by_pairs, by_cg = _quantity_std(posterior, slope, quantity, value)
        variables |= counting_axis("pairs", len(by_pairs), first=0)
        variables["quantity_std"] = Variable(("pairs",), by_pairs, "m3 yr-1")
        attributes: dict[str, Any] = {
            **provenance(arguments, failure is None),
            "inversion": str(source),
            **settings,
            **case_settings(case),
            **{name: getattr(arguments, name) for name in _OWN},
            "quantity": quantity,
            "quantity_value": value,
            "quantity_std_by_cg": by_cg,
        }
        write_result(world, path, "uncertainty", Group(attributes, variables))
        figures = draw_beside(arguments, path)
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the posterior of those.")
    announce(arguments, path, *figures)


def _posterior_variables(
    arguments: argparse.Namespace, problem: IceProblem, posterior: Posterior
) -> dict[str, Variable]:
    values, controls = posterior.eigenvalues, problem._shelf.controls
    if len(values):
        say(
            f"{counted(len(values), 'eigenvalue')} against the prior, first {values[0]:.6g}, "
            f"last {values[-1]:.6g}"
        )
    before, after = posterior.standard_deviations(arguments.probes)
    sums = np.array([problem._patch.owned(vec).sum(axis=(0, 1)) for vec in (before, after)])
    for name, means in zip(
        controls, summed(MPI.COMM_WORLD, sums).T / problem.ice.sum(), strict=True
    ):
        say(f"Mean deviation of log {name}: prior {means[0]:.3f}, posterior {means[1]:.3f}")
    dimensions = control_dimensions(controls)
    draws = posterior.samples(arguments.samples, arguments.seed)
    slabs = (problem._patch.collect_block(as_block(draw)) for draw in draws)
    return {
        **problems.solution_variables(problem),
        **counting_axis("mode", len(values)),
        **counting_axis("sample", arguments.samples),
        "eigenvalues": Variable(("mode",), values, "1"),
        "prior_std": Variable(dimensions, problems.on_grid(problem, before), "1"),
        "posterior_std": Variable(dimensions, problems.on_grid(problem, after), "1"),
        "samples": Variable(("sample", *dimensions), slabs, "1"),
    }


def _quantity_std(
    posterior: Posterior, slope: PETSc.Vec, name: str, value: float
) -> tuple[np.ndarray, float]:
    by_pairs = posterior.quantity_std(slope)
    try:
        by_cg = posterior.quantity_std_by_cg(slope)
    except NotConverged as error:
        warn(f"The deviation of {name} is unchecked. {error}")
        by_cg = np.nan
    label = "integral of speed" if name == "speed" else name
    say(
        f"{label} = {value:.5g} m3/yr. Its deviation: prior {by_pairs[0]:.4g}, with "
        f"{counted(len(by_pairs) - 1, 'pair')} {by_pairs[-1]:.4g}, with the whole Hessian "
        + ("unknown" if np.isnan(by_cg) else f"{by_cg:.4g}")
    )
    return by_pairs, by_cg
