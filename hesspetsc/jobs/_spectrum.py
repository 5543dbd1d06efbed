"""`spectrum`: one Hessian's leading eigenpairs, saved as they come. `compare` finds two such."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.options import BLOCK_SAVE_EVERY, SAVE_EVERY, PairOptions, SpectrumOptions
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.spectra.checkpoint import Checkpoint, require_resumable
from hesspetsc._engine.spectra.leading import complete, open_search, wanted_modes
from hesspetsc._engine.spectra.search import DEFAULT_TOLERANCE
from hesspetsc._engine.spectra.solver_options import solver_options
from hesspetsc._engine.spectra.spectrum import ROUNDING
from hesspetsc._engine.spectra.spectrum_files import StoredSpectrum, read_spectrum
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import SaveClock
from hesspetsc.jobs._model import Model
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run


def spectrum(run: Run, options: SpectrumOptions, model: Model) -> Path:
    """Find and save the pairs, and return the result's path. Collective."""
    with claimed_output(run, model, options.resume) as path:
        model.describe()
        request = Request.of(options, model)
        model.reserve(options.groups, request.modes, request.solver)
        (plan,) = make_plans(run, model, request, {model.kind(options.hessian): path})
        outcome = Outcome()
        if not plan.is_done:
            with model.solved(run.comm):
                outcome = compute(run, plan, model)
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
    def of(options: PairOptions, model: Model) -> Request:
        modes = wanted_modes(options.modes, model.size)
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


def make_plans(run: Run, model: Model, request: Request, paths: Mapping[str, Path]) -> list[Plan]:
    """Plan each kind of Hessian's spectrum, and check what can be before the work. Collective.

    The `paths` share a folder, whose disk must hold them all.
    """
    # The first is last, in case the model keeps the Hessian that it made for its settings.
    settings = {kind: {"hessian": kind, **model.settings(kind)} for kind in reversed(list(paths))}

    def check() -> list[Plan]:
        plans = [_plan(model, settings[kind], request, path) for kind, path in paths.items()]
        sized = [each for each in plans if not each.has_enough and each.request.threshold is None]
        if vectors := sum(each.request.modes for each in sized):
            require_disk_space([each.path for each in sized], 8 * vectors * model.size)
        return plans

    return on_root(run.comm, check)


def _plan(model: Model, settings: dict[str, Any], request: Request, path: Path) -> Plan:
    resumes = request.resume and model.result_to_resume(path, "spectrum", settings)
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


def _checkpoint(run: Run, plan: Plan, model: Model) -> Checkpoint:
    """The file that the eigensolver saves to. Collective."""
    request = plan.request
    least = BLOCK_SAVE_EVERY if request.solver == "block" else SAVE_EVERY
    about = {"ranks": run.comm.size, "case": model.name, "solver": request.solver}
    return Checkpoint(
        path=plan.path,
        kind="spectrum",
        stored=plan.stored,
        layout=model.layout(),
        clock=SaveClock(request.save_every, least),
        attributes={**about, **plan.settings},
        variables=model.variables(),
        units=model.units,
    )


@dataclass(frozen=True)
class Outcome:
    """An eigensolve's time and Hessian-vector products, and its `failure` message, if any."""

    failure: str | None = None
    seconds: float = 0.0
    products: int = 0


def compute(run: Run, plan: Plan, model: Model) -> Outcome:
    """Find and save the planned eigenpairs. Collective on the solved model's ranks."""
    started, kind, request = time.perf_counter(), plan.settings["hessian"], plan.request
    file, failure = _checkpoint(run, plan, model), None
    watcher = run.watcher(kind, request.modes, file.layout.comm)
    with (
        model.hessian(kind) as mat,
        open_search(mat, request.modes, model.mass, None, request.threshold, watcher) as search,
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
    note = f"; {negative} negative" * (negative > 0)
    return (
        f"{kind}: {counted(len(values), 'eigenvalue')} by size, first {values[0]:.6g}, "
        f"last {values[-1]:.6g} ({work}); residuals up to "
        f"{stored.eigen_residual.max():.1e}{'; certified' * stored.is_certified}{note}"
    )
