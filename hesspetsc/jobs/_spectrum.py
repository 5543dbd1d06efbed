"""`spectrum`: one Hessian's leading eigenpairs, saved as they come. `compare` finds two such."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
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
        kind, modes = model.kind(options.hessian), wanted_modes(options.modes, model.size)
        model.reserve(options.groups, modes, options.solver)
        (plan,) = make_plans(run, options, model, modes, {kind: path})
        outcome = Outcome()
        if not plan.is_done:
            with model.solved(run.comm):
                outcome = compute(run, options, model, plan)
        if outcome.failure is not None:
            raise NotConverged(outcome.failure)
        run.say(describe(on_root(run.comm, lambda: read_spectrum(path)), outcome))
        if plan.has_enough:
            run.say(f"{path} has enough pairs, and is left as it is.")
            return path
    return run.announce(path)


class Plan:
    """The eigenpairs that one file is to hold, and the `stored` spectrum to resume from, if any.

    It `has_enough` if that holds them all, with any certificate that is asked for. It `is_done` if
    no product is needed to know that they are the right ones.
    """

    def __init__(
        self, options: PairOptions, model: Model, modes: int, path: Path, settings: dict[str, Any]
    ) -> None:
        self.path, self.settings, self.replaces_a_file = path, settings, path.exists()
        self.modes, self.threshold = modes, options.min_eigenvalue
        self.stored, self.has_enough, self.is_done = None, False, False
        if not (options.resume and model.result_to_resume(path, "spectrum", settings)):
            return
        self.stored = stored = read_spectrum(path)
        require_resumable(stored, PETSc.Options().getReal("eps_tol", DEFAULT_TOLERANCE))
        count, least, before = len(stored.eigenvalues), self.threshold or 0.0, stored.attributes
        goes_below = bool((np.abs(stored.eigenvalues) < least).any())
        if options.certify and not stored.is_certified:
            # The certificate is saved with the pairs, so it must cover all that are stored.
            self.modes = count if goes_below else max(modes, count)
            self.threshold = None if goes_below else self.threshold
            return
        was_cut = count < before["modes"] and before.get("min_eigenvalue", np.inf) <= least
        is_whole = bool(before["converged"]) and (count == modes or was_cut)
        self.has_enough = count > modes or goes_below or is_whole
        overridden = set(solver_options("")) - {"eps_tol", "eps_nev", "eps_ncv", "eps_monitor"}
        self.is_done = self.has_enough and not (stored.may_not_lead or overridden)


def make_plans(
    run: Run, options: PairOptions, model: Model, modes: int, paths: Mapping[str, Path]
) -> list[Plan]:
    """Plan each kind of Hessian's spectrum, and check what can be before the work. Collective.

    The `paths` share a folder, whose disk must hold them all.
    """
    # The first is last, in case the model keeps the Hessian that it made for its settings.
    settings = {kind: {"hessian": kind, **model.settings(kind)} for kind in reversed(list(paths))}

    def check() -> list[Plan]:
        plans = [Plan(options, model, modes, path, settings[kind]) for kind, path in paths.items()]
        sized = [each for each in plans if not each.has_enough and each.threshold is None]
        if vectors := sum(each.modes for each in sized):
            require_disk_space([each.path for each in sized], 8 * vectors * model.size)
        return plans

    return on_root(run.comm, check)


@dataclass(frozen=True)
class Outcome:
    """An eigensolve's time and Hessian-vector products, and its `failure` message, if any."""

    failure: str | None = None
    seconds: float = 0.0
    products: int = 0


def compute(run: Run, options: PairOptions, model: Model, plan: Plan) -> Outcome:
    """Find and save the planned eigenpairs. Collective on the solved model's ranks."""
    started, kind, solver = time.perf_counter(), plan.settings["hessian"], options.solver
    file = Checkpoint(
        path=plan.path,
        kind="spectrum",
        stored=plan.stored,
        layout=model.layout(),
        clock=SaveClock(options.save_every, BLOCK_SAVE_EVERY if solver == "block" else SAVE_EVERY),
        attributes={"ranks": run.comm.size, "case": model.name, "solver": solver, **plan.settings},
        variables=model.variables(),
        units=model.units,
    )
    watcher, failure = run.watcher(kind, plan.modes, file.layout.comm), None
    with (
        model.hessian(kind) as mat,
        open_search(mat, plan.modes, model.mass, None, plan.threshold, watcher) as search,
    ):
        try:
            complete(search, solver, file, any_pairs=True, certify=options.certify)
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
        elif plan.threshold and len(search.leading()) == plan.modes:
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
