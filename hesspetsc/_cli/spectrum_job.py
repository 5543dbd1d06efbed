"""One Hessian's spectrum, saved as it goes: the work of `spectrum`, and half that of `compare`."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._cli import problems, signals
from hesspetsc._cli.console import Progress
from hesspetsc._cli.outputs import SaveClock, provenance
from hesspetsc._errors import InputError, NotConverged, counted, warn
from hesspetsc._ice.case import Case
from hesspetsc._ice.physics import CONTROLS, DENSITY_UNITS
from hesspetsc._io.maps import control_dimensions
from hesspetsc._io.results import Group, Variable, counting_axis, write_result
from hesspetsc._io.safe_files import require_disk_space
from hesspetsc._io.settings import require_same_settings
from hesspetsc._io.spectrum_files import SLAB_BYTES, StoredSpectrum, read_spectrum
from hesspetsc._runtime.collective import on_every_rank
from hesspetsc._runtime.libraries import PETSc
from hesspetsc._spectra.leading import complete, open_search
from hesspetsc._spectra.search import DEFAULT_TOLERANCE, Search, Watcher
from hesspetsc._spectra.spectrum import ROUNDING

if TYPE_CHECKING:
    from hesspetsc._problems.ice_problem import IceProblem


@dataclass(frozen=True, eq=False)
class Plan:
    """`stored` is the spectrum that the job continues, if any."""

    path: Path
    modes: int
    threshold: float | None
    settings: dict[str, Any]
    stored: StoredSpectrum | None
    replaces_a_file: bool

    @property
    def is_done(self) -> bool:
        if self.stored is None:
            return False
        sizes, attributes = np.abs(self.stored.eigenvalues), self.stored.attributes
        threshold = self.threshold or 0.0
        if len(sizes) > self.modes or (sizes < threshold).any():
            return True
        cut_at = (
            attributes.get("min_eigenvalue", np.inf) if len(sizes) < attributes["modes"] else np.inf
        )
        return bool(attributes["converged"]) and (len(sizes) == self.modes or cut_at <= threshold)


def make_plan(arguments: argparse.Namespace, case: Case, kind: str, path: Path, modes: int) -> Plan:
    """Check all that can be checked before the work starts. Not collective."""
    settings = {"hessian": kind, **problems.functional_settings(arguments, case)}
    stored = read_spectrum(path) if arguments.resume and path.exists() else None
    plan = Plan(path, modes, arguments.min_eigenvalue, settings, stored, path.exists())
    if stored is not None:
        require_same_settings(path, stored.attributes, settings)
        before, now = (
            stored.attributes["eps_tol"],
            PETSc.Options().getReal("eps_tol", DEFAULT_TOLERANCE),
        )
        if now < before and len(stored.eigenvalues):
            raise InputError(
                f"{path} cannot be resumed: its pairs have -eps_tol {before:g}, and this run asks "
                f"for {now:g}. Give -eps_tol {before:g}, or choose another --output."
            )
    if not plan.is_done and plan.threshold is None:
        require_disk_space(path, 8 * modes * len(CONTROLS[arguments.control]) * case.thickness.size)
    return plan


class ProgressWatcher(Watcher):
    """Shows progress, and stops on a signal."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def progress(self, products: int, converged: int) -> None:
        self._progress.update(products, converged)

    def wants_stop(self) -> bool:
        return signals.stop_requested()


class _Saver(ProgressWatcher):
    def __init__(
        self, arguments: argparse.Namespace, plan: Plan, problem: IceProblem, progress: Progress
    ) -> None:
        super().__init__(progress)
        self._arguments, self._plan, self._problem = arguments, plan, problem
        self._solution = problems.solution_variables(problem)
        # Krylov-Schur restarts anyway; the block solver must do so in order to save.
        self._clock = SaveClock(arguments.save_every, 30.0 if arguments.solver == "block" else 2.0)
        self.saved = 0 if plan.stored is None else len(plan.stored.eigenvalues)

    def wants_save(self) -> bool:
        return self._clock.is_due()

    def save(self, search: Search, converged: bool = False) -> None:
        plan, order = self._plan, search.leading()
        earlier = {} if plan.stored is None else plan.stored.attributes
        vector = control_dimensions(self._problem._shelf.controls)
        residuals = search.residuals()
        with self._clock.saving():
            attributes = {
                **provenance(self._arguments, converged),
                "case": self._problem.case.name,
                **plan.settings,
                "modes": plan.modes,
                "min_eigenvalue": plan.threshold,
                "solver": self._arguments.solver,
                "eps_tol": search.tolerance,
                "hvp_count": search.products,
                "hvp_count_total": search.products + earlier.get("hvp_count_total", 0),
            }
            units = DENSITY_UNITS[plan.settings["functional"]]
            variables = {
                **self._solution,
                **counting_axis("mode", len(order)),
                "eigenvalues": Variable(("mode",), search.values[order], units),
                "eigen_residual": Variable(("mode",), residuals, "1"),
                "orthogonality_residual": Variable(
                    ("mode",), search.orthogonality_residuals(), "1"
                ),
                "eigenvectors": Variable(
                    ("mode", *vector), self._slabs(search, search.signs()), "1"
                ),
            }
            write_result(search.pencil.comm, plan.path, "spectrum", Group(attributes, variables))
        self.saved = len(order)

    def _slabs(self, search: Search, signs: np.ndarray) -> Iterator[np.ndarray | None]:
        """A few vectors at a time, so that no rank holds them all."""
        order, step = search.leading(), max(SLAB_BYTES // (8 * search.pencil.size), 1)
        for start in range(0, len(order), step):
            places = order[start : start + step]
            block = search.vectors[places] * signs[places, np.newaxis]
            yield self._problem._patch.collect_block(block)


@dataclass(frozen=True)
class Outcome:
    """`failure` says why the spectrum is not complete, if it is not."""

    failure: str | None = None
    seconds: float = 0.0
    products: int = 0


def compute(arguments: argparse.Namespace, plan: Plan, problem: IceProblem, groups: int) -> Outcome:
    """Collective on the problem's ranks."""
    started, patch, kind = time.perf_counter(), problem._patch, plan.settings["hessian"]
    progress = Progress(kind.upper(), plan.modes, patch.comm)
    saver, failure = _Saver(arguments, plan, problem, progress), None
    with (
        problems.hessian_for_spectrum(problem, kind, plan.modes, arguments.solver, groups) as mat,
        open_search(mat, plan.modes, None, None, plan.threshold, saver) as search,
    ):
        if plan.stored is not None:
            stored = plan.stored
            on_every_rank(patch.comm, lambda: _restore(search, stored, patch.window))
        try:
            complete(search, arguments.solver)
        except NotConverged as error:
            failure = str(error)
        finally:
            progress.close()
        # Only a run that has ended by itself may replace a result with one that has no more pairs.
        replaces = plan.stored is None and not (search.stop_requested and plan.replaces_a_file)
        if failure is None or len(search.leading()) > saver.saved or replaces:
            saver.save(search, converged=failure is None)
        if failure is not None:
            kept = f"{plan.path} holds them" if saver.saved else f"{plan.path} has none of them"
            failure = f"{kind.upper()}: {failure} {kept}; --resume continues."
        elif plan.threshold and len(search.leading()) == plan.modes:
            warn(f"All {plan.modes} pairs lie above --min-eigenvalue. Raise --modes to reach it.")
        return Outcome(failure, time.perf_counter() - started, search.products)


def _restore(search: Search, stored: StoredSpectrum, window: tuple[slice, slice]) -> None:
    for block in stored.vectors_in(window, len(stored.eigenvalues)):
        part = slice(len(search.values), len(search.values) + len(block))
        search.add(stored.eigenvalues[part], block, stored.eigen_residual[part])


def describe(stored: StoredSpectrum, outcome: Outcome) -> str:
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
        f"{stored.eigen_residual.max():.1e}{note}"
    )
