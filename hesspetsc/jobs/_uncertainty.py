"""`uncertainty`: the Laplace posterior about an inversion's result."""

from __future__ import annotations

from pathlib import Path

from hesspetsc._engine.errors import NotConverged, counted
from hesspetsc._engine.options import UncertaintyOptions
from hesspetsc._engine.posterior.laplace import find_posterior
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.spectra.leading import wanted_modes
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import provenance
from hesspetsc.jobs._model import FittedModel
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._plot import draw_beside
from hesspetsc.jobs._run import Run

_RECORDED = ("hessian", "hessian_scale", "solver", "min_eigenvalue", "seed", "probes")


def uncertainty(run: Run, options: UncertaintyOptions, model: FittedModel) -> Path:
    """Find and save the posterior, and return the result's path. Collective."""
    comm, source = run.comm, Path(options.inversion)
    with claimed_output(run, [source], inputs=model.sources) as path:
        on_root(comm, lambda: require_disk_space([path], 8 * (options.samples + 2) * model.size))
        posterior, failure = _find(run, options, model)
        with posterior:
            posterior.require_minimum()
            attributes = {name: getattr(options, name) for name in _RECORDED}
            attributes |= {"inversion": str(source), "certified": options.certify and not failure}
            content = _summary(run, model, posterior, options.probes) | Group(attributes, {})

            def save(count: int, converged: bool) -> None:
                layout, drawn = model.layout(), posterior.samples(count, options.seed)
                slabs = (layout.collect(each.array_r) for each in drawn)  # Drawn as it is written.
                samples = {"samples": Variable(("sample", *layout.dimensions), slabs, "1")}
                own = Group(provenance(comm, converged), counting_axis("sample", count) | samples)
                write_result(comm, path, "uncertainty", own | content)

            save(0, False)  # First, so that a failure or a kill while sampling loses only samples.
            try:
                if failure is None:
                    content |= model.checked_content(posterior)
                    if run.was_stopped():
                        failure = NotConverged("The check of the samples was stopped.")
                save(options.samples, failure is None)
            except NotConverged as error:
                failure = NotConverged(f"{failure or ''} No samples are saved. {error}".lstrip())
        figures = draw_beside(run, path, model.figures)
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the posterior, as far as it was found.")
    return run.announce(path, *figures)


def _find(
    run: Run, options: UncertaintyOptions, model: FittedModel
) -> tuple[Posterior, NotConverged | None]:
    """Return the posterior, and the error if its eigensolve stopped short."""
    modes = wanted_modes(options.modes, model.size)
    model.reserve(options.groups, modes, options.solver)
    is_minimum = model.restore(Path(options.inversion))
    try:
        posterior = find_posterior(
            model.problem,
            model.prior,
            modes,
            run.watcher(options.hessian, modes, run.comm),
            method=options.method,
            hessian=model.kind(options.hessian),
            solver=options.solver,
            hessian_scale=options.hessian_scale,
            groups=model.groups,
            min_eigenvalue=options.min_eigenvalue,
            certify=options.certify,
            is_minimum=is_minimum,
        )
    except NotConverged as error:
        if not isinstance(error.partial, Posterior):
            raise
        return error.partial, error
    return posterior, None


def _summary(run: Run, model: FittedModel, posterior: Posterior, probes: int) -> Group:
    """Report the posterior, and return all of it to store but its samples."""
    values, layout = posterior.eigenvalues, model.layout()
    if len(values):
        run.say(
            f"{counted(len(values), 'eigenvalue')} against the prior, first {values[0]:.6g}, "
            f"last {values[-1]:.6g}"
        )
    if posterior.informed_directions is not None:
        evidence = "unknown" if posterior.log_evidence is None else f"{posterior.log_evidence:.2f}"
        run.say(
            f"The {posterior.method} posterior: this Hessian's curvature is that of a minimum, the "
            f"data inform {counted(posterior.informed_directions, 'direction')}, and the log "
            f"evidence is {evidence}"
        )
    deviations = posterior.standard_deviations(probes)
    kind = "exact" if posterior.deviation_error is None else "estimates"
    kind = kind if posterior.method == "exact" else "low-rank estimates"
    run.say(f"The pointwise standard deviations are {kind}")
    names = ("method", "informed_directions", "log_evidence", "deviation_error")
    attributes = {name: getattr(posterior, name) for name in names} | {"deviations": kind}
    variables = counting_axis("mode", len(values))
    variables["eigenvalues"] = Variable(("mode",), values, "1")
    for name, vec in zip(("prior_std", "posterior_std"), deviations, strict=True):
        variables[name] = Variable(layout.dimensions, layout.collect(vec.array_r), "1")
    return model.posterior_content(posterior, deviations) | Group(attributes, variables)
