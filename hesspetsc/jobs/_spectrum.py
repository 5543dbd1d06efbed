"""`spectrum`: one Hessian's leading eigenpairs, saved as they come. `compare` finds two such."""

from __future__ import annotations

import time
from collections.abc import Mapping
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
        (solve,) = planned(run, options, model, modes, {kind: path})
        if not solve.is_done:
            with model.solved(run.comm):
                solve.compute(run, options, model)
        if solve.failure is not None:
            raise NotConverged(solve.failure)
        solve.report(run)
        if solve.has_enough:
            run.say(f"{path} has enough pairs, and is left as it is.")
            return path
    return run.announce(path)


class Eigensolve:
    """One file's eigenpairs: those that are wanted, those that it holds, and how the solve went.

    It `has_enough` if the file holds them all, with any certificate that is asked for. It `is_done`
    if no product is needed to know that they are the right ones.
    """

    failure: str | None = None
    seconds, products = 0.0, 0

    def __init__(
        self, options: PairOptions, model: Model, modes: int, path: Path, settings: dict[str, Any]
    ) -> None:
        self.path, self._settings, self._existed = path, settings, path.exists()
        self.kind, self.modes, self.threshold = settings["hessian"], modes, options.min_eigenvalue
        self._stored, self.has_enough, self.is_done = None, False, False
        if not (options.resume and model.result_to_resume(path, "spectrum", settings)):
            return
        self._stored = stored = read_spectrum(path)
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

    def compute(self, run: Run, options: PairOptions, model: Model) -> None:
        """Find and save the eigenpairs. Collective on the solved model's ranks."""
        started, solver = time.perf_counter(), options.solver
        least = BLOCK_SAVE_EVERY if solver == "block" else SAVE_EVERY
        about = {"ranks": run.comm.size, "case": model.name, "solver": solver}
        file = Checkpoint(
            path=self.path,
            kind="spectrum",
            stored=self._stored,
            layout=model.layout(),
            clock=SaveClock(options.save_every, least),
            attributes=about | self._settings,
            variables=model.variables(),
            units=model.units,
        )
        watcher = run.watcher(self.kind, self.modes, file.layout.comm)
        with (
            model.hessian(self.kind) as mat,
            open_search(mat, self.modes, model.mass, None, self.threshold, watcher) as search,
        ):
            try:
                complete(search, solver, file, any_pairs=True, certify=options.certify)
            except NotConverged as error:
                self.failure = str(error)
            if self.has_enough:
                return
            # Only a run that has ended by itself may replace a result by one with no more pairs.
            replaces = self._stored is None and not (search.stop_requested and self._existed)
            if self.failure is None or file.has_more(search) or replaces:
                file.save(search, converged=self.failure is None)
            if self.failure is not None:
                kept = f"{self.path} {'holds' if file.saved else 'has none of'} them"
                self.failure = f"{self.kind.upper()}: {self.failure} {kept}; --resume continues."
            elif self.threshold and len(search.leading()) == self.modes:
                warn("All the pairs lie above --min-eigenvalue. Raise --modes to reach it.")
            self.seconds, self.products = time.perf_counter() - started, search.products

    def report(self, run: Run) -> StoredSpectrum:
        """Report the spectrum that the file now holds, and return it. Collective."""
        stored = on_root(run.comm, lambda: read_spectrum(self.path))
        values, line = stored.eigenvalues, "no eigenpairs"
        if len(values):
            work = f"{counted(self.products, 'product')} in {self.seconds:.1f} s"
            negative = int((values < -ROUNDING * abs(values[0])).sum())
            line = (
                f"{counted(len(values), 'eigenvalue')} by size, first {values[0]:.6g}, "
                f"last {values[-1]:.6g} ({work if self.seconds else 'stored'}); residuals up to "
                f"{stored.eigen_residual.max():.1e}{'; certified' * stored.is_certified}"
            ) + f"; {negative} negative" * (negative > 0)
        run.say(f"{self.kind.upper()}: {line}")
        return stored


def planned(
    run: Run, options: PairOptions, model: Model, modes: int, paths: Mapping[str, Path]
) -> list[Eigensolve]:
    """Prepare each kind of Hessian's spectrum, and check what can be before the work. Collective.

    The `paths` share a folder, whose disk must hold them all.
    """
    # The first is last, in case the model keeps the Hessian that it made for its settings.
    settings = {kind: {"hessian": kind, **model.settings(kind)} for kind in reversed(list(paths))}

    def check() -> list[Eigensolve]:
        found = [Eigensolve(options, model, modes, paths[kind], settings[kind]) for kind in paths]
        sized = [each for each in found if not each.has_enough and each.threshold is None]
        if vectors := sum(each.modes for each in sized):
            require_disk_space([each.path for each in sized], 8 * vectors * model.size)
        return found

    return on_root(run.comm, check)
