"""`spectrum`: one Hessian's leading eigenpairs, saved as they come. `compare` finds two such."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.options import BLOCK_SAVE_EVERY, SAVE_EVERY
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.spectra.checkpoint import Checkpoint, require_resumable
from hesspetsc._engine.spectra.leading import complete, open_search
from hesspetsc._engine.spectra.search import DEFAULT_TOLERANCE
from hesspetsc._engine.spectra.solver_options import solver_options
from hesspetsc._engine.spectra.spectrum import ROUNDING
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import SaveClock
from hesspetsc._engine.storage.spectrum_files import StoredSpectrum, read_spectrum
from hesspetsc._engine.storage.vector_layout import VectorLayout
from hesspetsc._glacier.controls import controls_named
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.options import CompareOptions, SpectrumOptions, wanted_modes
from hesspetsc._glacier.results.maps import control_dimensions, solution_variables
from hesspetsc._glacier.results.settings import result_to_resume
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._memory import groups_that_fit
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(SpectrumOptions)
def spectrum(run: Run, options: SpectrumOptions) -> Path:
    """Find one Hessian's leading eigenpairs, and save them as they converge. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: What was reached is saved, and `resume` continues it.
    """
    case, control = options.case, options.control
    with claimed_output(run, case, options.resume) as path:
        problems.describe_case(run, case)
        request = Request.of(options)
        groups = groups_that_fit(
            run.comm, case, control, options.groups, request.modes, request.solver
        )
        settings = problems.functional_settings(options, options.functional)
        (plan,) = on_root(run.comm, lambda: make_plans(settings, request, {options.hessian: path}))
        outcome = Outcome()
        if not plan.is_done:
            with problems.solved_problem(run, options, run.comm) as problem:
                outcome = compute(run, plan, problem, groups)
        if outcome.failure is not None:
            raise NotConverged(outcome.failure)
        run.say(describe(on_root(run.comm, lambda: read_spectrum(path)), outcome))
        if plan.has_enough:
            run.say(f"{path} has enough pairs, and is left as it is.")
            return path
    return run.announce(path)


@dataclass(frozen=True)
class Request:
    """The eigenpairs that a job wants, and how they are to be found and saved."""

    modes: int
    threshold: float | None
    solver: str
    certify: bool
    resume: bool
    save_every: float | None

    @staticmethod
    def of(options: CompareOptions) -> Request:
        modes = wanted_modes(options.modes, options.case, options.control)
        search = (options.min_eigenvalue, options.solver, options.certify)
        return Request(modes, *search, options.resume, options.save_every)


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked request for one spectrum. `stored` is the spectrum to resume from, if any."""

    path: Path
    request: Request
    settings: dict[str, Any]
    stored: StoredSpectrum | None
    replaces_a_file: bool

    @property
    def is_done(self) -> bool:
        """Whether the stored spectrum is known to answer the request, without any product."""
        overridden = set(solver_options("")) - {"eps_tol", "eps_nev", "eps_ncv", "eps_monitor"}
        unsure = self.stored is None or self.stored.may_not_lead or overridden
        return not unsure and self.has_enough

    @property
    def has_enough(self) -> bool:
        """Whether the stored spectrum has all the pairs asked for, and the certificate."""
        if self.stored is None or (self.request.certify and not self.stored.is_certified):
            return False
        sizes, attributes = np.abs(self.stored.eigenvalues), self.stored.attributes
        modes, threshold = self.request.modes, self.request.threshold or 0.0
        if len(sizes) > modes or (sizes < threshold).any():
            return True
        cut_at = (
            attributes.get("min_eigenvalue", np.inf) if len(sizes) < attributes["modes"] else np.inf
        )
        return bool(attributes["converged"]) and (len(sizes) == modes or cut_at <= threshold)


def make_plans(
    objective: Mapping[str, Any], request: Request, paths: Mapping[str, Path]
) -> list[Plan]:
    """Plan each kind of Hessian's spectrum, and check what can be before the work. Not collective.

    The `paths` share a folder, whose disk must hold them all.
    """
    plans = [_plan(objective, kind, request, path) for kind, path in paths.items()]
    sized = [each for each in plans if not each.has_enough and each.request.threshold is None]
    if sized:
        cells = objective["cells_x"] * objective["cells_y"]
        maps = len(controls_named(objective["control"])) * sum(each.request.modes for each in sized)
        require_disk_space([each.path for each in sized], 8 * maps * cells)
    return plans


def _plan(objective: Mapping[str, Any], kind: str, request: Request, path: Path) -> Plan:
    settings = {"hessian": kind, **objective}
    resumes = request.resume and result_to_resume(path, "spectrum", settings)
    stored = read_spectrum(path) if resumes else None
    if stored is not None and request.certify and not stored.is_certified:
        # The certificate is saved with the pairs, so it must cover all that are stored.
        sizes, threshold = np.abs(stored.eigenvalues), request.threshold
        if threshold and (sizes < threshold).any():
            request = replace(request, modes=len(sizes), threshold=None)
        request = replace(request, modes=max(request.modes, len(sizes)))
    if stored is not None:
        require_resumable(stored, PETSc.Options().getReal("eps_tol", DEFAULT_TOLERANCE))
    return Plan(path, request, settings, stored, path.exists())


def _checkpoint(run: Run, plan: Plan, problem: problems.IceProblem) -> Checkpoint:
    """The file that the eigensolver saves to, with eigenvectors as maps. Collective."""
    patch, controls, request = problem.patch, problem.control_names, plan.request
    shape = (len(controls), *patch.grid_shape)
    cells = np.ix_(range(len(controls)), *(range(side.start, side.stop) for side in patch.window))
    places = np.moveaxis(np.ravel_multi_index(cells, shape), 0, -1).ravel()
    dimensions = control_dimensions(controls)
    least = BLOCK_SAVE_EVERY if request.solver == "block" else SAVE_EVERY
    about = {"ranks": run.comm.size, "case": problem.case.name, "solver": request.solver}
    return Checkpoint(
        path=plan.path,
        kind="spectrum",
        stored=plan.stored,
        layout=VectorLayout(
            patch.comm, dict(zip(dimensions, shape[-len(dimensions) :], strict=True)), places
        ),
        clock=SaveClock(request.save_every, least),
        attributes={**about, **plan.settings},
        variables=solution_variables(problem),
        units=FUNCTIONALS[plan.settings["functional"]].units,
    )


@dataclass(frozen=True)
class Outcome:
    """An eigensolve's time and Hessian-vector products, and its `failure` message, if any."""

    failure: str | None = None
    seconds: float = 0.0
    products: int = 0


def compute(run: Run, plan: Plan, problem: problems.IceProblem, groups: int) -> Outcome:
    """Find and save the planned eigenpairs. Collective on the problem's ranks."""
    started, kind, request = time.perf_counter(), plan.settings["hessian"], plan.request
    watcher = run.watcher(kind, request.modes, problem.patch.comm)
    file, failure = _checkpoint(run, plan, problem), None
    with (
        problems.hessian_for_spectrum(problem, kind, request.modes, request.solver, groups) as mat,
        open_search(mat, request.modes, None, None, request.threshold, watcher) as search,
    ):
        try:
            complete(search, request.solver, file, any_pairs=True, certify=request.certify)
        except NotConverged as error:
            failure = str(error)
        # Only a run that has ended by itself may replace a result with one that has no more pairs.
        replaces = plan.stored is None and not (search.stop_requested and plan.replaces_a_file)
        if plan.has_enough:
            return Outcome(failure)
        if failure is None or file.has_more(search) or replaces:
            file.save(search, converged=failure is None)
        if failure is not None:
            kept = f"{plan.path} holds them" if file.saved else f"{plan.path} has none of them"
            failure = f"{kind.upper()}: {failure} {kept}; --resume continues."
        elif request.threshold and len(search.leading()) == request.modes:
            warn("All the pairs lie above --min-eigenvalue. Raise --modes to reach it.")
        return Outcome(failure, time.perf_counter() - started, search.products)


def describe(stored: StoredSpectrum, outcome: Outcome) -> str:
    """A spectrum's summary for the console."""
    values, kind = stored.eigenvalues, stored.attributes["hessian"].upper()
    if not len(values):
        return f"{kind}: no eigenpairs"
    work = (
        f"{counted(outcome.products, 'product')} in {outcome.seconds:.1f} s"
        if outcome.seconds
        else "stored"
    )
    negative = int((values < -ROUNDING * abs(values[0])).sum())
    note = (
        f"\n  {negative} negative, since the case is no minimum of the functional without a prior"
        * (negative > 0)
    )
    return (
        f"{kind}: {counted(len(values), 'eigenvalue')} by size, first {values[0]:.6g}, "
        f"last {values[-1]:.6g} ({work}); residuals up to "
        f"{stored.eigen_residual.max():.1e}{'; certified' * stored.is_certified}{note}"
    )
