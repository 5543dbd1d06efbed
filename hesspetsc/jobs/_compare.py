"""`compare`: two spectra, such as AD's and SOSA's, and the angles between them."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, WriteError
from hesspetsc._engine.options import CompareOptions, two_hessians
from hesspetsc._engine.runtime.collective import on_every_rank, on_root, rest_until_all_arrive
from hesspetsc._engine.runtime.lifetime import collect_dropped_objects
from hesspetsc._engine.spectra.leading import wanted_modes
from hesspetsc._engine.spectra.spectrum_files import StoredSpectrum
from hesspetsc._engine.storage.files import FORMAT_VERSION, is_seen_by_all
from hesspetsc._engine.storage.plots import figures_of, save_figures
from hesspetsc._engine.storage.safe_files import lock_of, replacing
from hesspetsc._engine.storage.saving import provenance
from hesspetsc.jobs._angles import write_angles
from hesspetsc.jobs._model import Model
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run
from hesspetsc.jobs._spectrum import Eigensolve, planned

FIGURES = ("eigenvalues", "eigenvectors", "residuals", "angles")
Spectra = dict[Eigensolve, StoredSpectrum]


def compare(run: Run, options: CompareOptions, model: Model) -> Path:
    """Find and save both spectra and their angles, and return their folder. Collective."""
    asked = two_hessians("hessians", options.hessians) if options.hessians else model.kinds[:2]
    if len(kinds := [model.kind(each) for each in asked]) < 2:
        raise InputError(
            f"{model.name} has nothing to compare with. Give two matrices, or a problem that has a "
            "Gauss-Newton Hessian, as a sum of squares does. `spectrum` takes one Hessian."
        )
    members = (*(f"{kind}.h5" for kind in kinds), "angles.h5", "summary.json")
    with claimed_output(run, model, options.resume, members) as folder:
        model.describe()
        modes = wanted_modes(options.modes, model.size)
        # In a folder on the first node's own disk, only the first rank can write.
        is_shared = is_seen_by_all(run.comm, lock_of(folder / "summary.json"))
        if not model.can_split:
            model.reserve(options.groups, modes, options.solver)
        both = planned(run, options, model, modes, {kind: folder / f"{kind}.h5" for kind in kinds})
        both = _computed(run, options, model, both, is_shared)
        spectra = {each: each.report(run) for each in both}
        failure = " ".join(each.failure for each in both if each.failure)
        unchanged = not failure and all(each.has_enough for each in both)
        if unchanged and on_root(run.comm, lambda: _is_summarised(folder, spectra)):
            run.say(f"{folder} has enough pairs, and is left as it is.")
            return folder
        on_root(run.comm, lambda: _remove_outdated(folder))
        if run.was_stopped():
            raise NotConverged(failure or "Stopped before the angles; --resume continues.")
        _finish(run, model, folder, spectra, is_shared)
    if failure:
        raise NotConverged(failure)
    return run.announce(folder)


def _computed(
    run: Run, options: CompareOptions, model: Model, both: list[Eigensolve], is_shared: bool
) -> list[Eigensolve]:
    """Compute the spectra that are not done, if possible each on its own half of the ranks.

    That takes no longer than all ranks would together, and nothing has to be moved afterwards.
    """
    if not (pending := [each for each in both if not each.is_done]):
        return both
    comm, modes = run.comm, pending[0].modes
    if model.can_split:
        if len(pending) == 2 and comm.size > 1 and is_shared:
            half = 2 * comm.rank // comm.size
            comm, pending = comm.Split(half), [both[half]]
        model.reserve(options.groups, modes, options.solver, comm.size)
    mine: Eigensolve | Exception = pending[0]
    try:
        with model.solved(comm):
            for each in pending:
                each.compute(run, options, model)
    except (InputError, NotConverged, WriteError) as error:
        if comm == run.comm:
            raise
        mine = type(error)(str(error))  # The other half may still have something to save.
    if comm == run.comm:
        return both
    rest_until_all_arrive(run.comm)
    collect_dropped_objects(comm)
    comm.Free()
    for each in (by_rank := run.comm.allgather(mine)):
        if isinstance(each, Exception):
            raise each
    return [by_rank[0], by_rank[-1]]


def _is_summarised(folder: Path, spectra: Spectra) -> bool:
    """Whether the folder's summary is of these spectra. A kill may have left an earlier one."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        found = [summary[each.kind]["eigenvalues"] for each in spectra]
    except (OSError, ValueError, KeyError):
        return False
    return found == [each.eigenvalues.tolist() for each in spectra.values()]


def _remove_outdated(folder: Path) -> None:
    """Delete the summary, angles and figures of earlier spectra."""
    for name in ("summary.json", "angles.h5", *(f"{figure}.png" for figure in FIGURES)):
        (folder / name).unlink(missing_ok=True)


def _finish(run: Run, model: Model, folder: Path, spectra: Spectra, is_shared: bool) -> None:
    """Write the angles, the figures, and last the summary, which marks the folder as complete."""
    started, largest = time.perf_counter(), np.empty(0)
    if all(len(each.eigenvalues) for each in spectra.values()):
        largest = write_angles(run, list(spectra.values()), folder / "angles.h5")
    angle_seconds = time.perf_counter() - started

    def draw() -> None:
        figures = figures_of(folder, model.figures)
        save_figures({name: figures[name] for name in mine}, folder)

    # The maps of the eigenvectors take as long as the other figures together.
    ranks = run.comm.size if is_shared else 1
    drawers = (1, 0, 2, 3) if ranks > 3 else (1, 0, 1, 1)
    mine = [name for name, by in zip(FIGURES, drawers, strict=True) if by % ranks == run.comm.rank]
    if len(largest) and run.plots:
        on_every_rank(run.comm, draw if mine else lambda: None)

    def summarise() -> None:
        summary = {
            "format_version": FORMAT_VERSION,
            **provenance(run.comm, not any(each.failure for each in spectra)),
            "case": model.name,
            **{each.kind: _summary(each, stored) for each, stored in spectra.items()},
            "largest_principal_angle": largest.tolist(),
            "angle_seconds": angle_seconds,
            "seconds": time.perf_counter() - run.started,
        }
        with replacing(folder / "summary.json") as stream:
            stream.write(json.dumps(summary, indent=1).encode())

    on_root(run.comm, summarise)


def _summary(solve: Eigensolve, stored: StoredSpectrum) -> dict[str, Any]:
    return {
        "converged": bool(stored.attributes["converged"]),
        "modes": len(stored.eigenvalues),
        "hvp_count": solve.products,
        "seconds": solve.seconds,
        "largest_eigen_residual": float(stored.eigen_residual.max(initial=0.0)),
        "largest_orthogonality_residual": float(stored.orthogonality_residual.max(initial=0.0)),
        "eigenvalues": stored.eigenvalues.tolist(),
    }
