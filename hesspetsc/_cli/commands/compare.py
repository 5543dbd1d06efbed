"""`compare`: the AD and SOSA spectra, and the angles between them."""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._cli import problems, signals
from hesspetsc._cli.commands.angles import write_angles
from hesspetsc._cli.console import say
from hesspetsc._cli.outputs import announce, claimed_output, provenance
from hesspetsc._cli.room import groups_that_fit
from hesspetsc._cli.spectrum_job import Outcome, Plan, compute, describe, make_plan
from hesspetsc._errors import InputError, NotConverged, WriteError
from hesspetsc._ice.case import Case
from hesspetsc._io.results import FORMAT_VERSION
from hesspetsc._io.safe_files import replacing
from hesspetsc._io.spectrum_files import StoredSpectrum, read_spectrum
from hesspetsc._runtime.collective import on_root, rest_until_all_arrive
from hesspetsc._runtime.libraries import MPI

KINDS = ("ad", "sosa")
FILES = ("ad.h5", "sosa.h5", "angles.h5", "summary.json")
FIGURES = ("eigenvalues", "eigenvectors", "residuals", "angles")


def run(arguments: argparse.Namespace) -> None:
    world = MPI.COMM_WORLD
    with claimed_output(arguments, arguments.case, FILES) as folder:
        case = problems.read_case(arguments)
        modes = problems.wanted_modes(arguments, case, arguments.control)
        plans = on_root(
            world,
            lambda: {k: make_plan(arguments, case, k, folder / f"{k}.h5", modes) for k in KINDS},
        )
        pending = [plan for plan in plans.values() if not plan.is_done]
        signals.stop_on_signals()
        outcomes = {kind: Outcome() for kind in KINDS} | _compute_all(arguments, case, pending)
        failure = " ".join(each.failure for each in outcomes.values() if each.failure)
        stopped = world.allreduce(int(signals.stop_requested()))
        signals.exit_on_signals()
        spectra = on_root(world, lambda: {kind: read_spectrum(plans[kind].path) for kind in KINDS})
        for kind in KINDS:
            say(describe(spectra[kind], outcomes[kind]))
        if pending or not on_root(world, lambda: _is_summarised(folder, spectra)):
            on_root(world, lambda: _remove_outdated(folder))
            if stopped:
                raise NotConverged(failure or "Stopped before the angles; --resume continues.")
            _finish(arguments, folder, spectra, outcomes)
        else:
            say(f"{folder} has enough pairs, and is left as it is.")
            return
    if failure:
        raise NotConverged(failure)
    announce(arguments, folder)


def _compute_all(
    arguments: argparse.Namespace, case: Case, plans: list[Plan]
) -> dict[str, Outcome]:
    """Each Hessian gets its own half of the ranks, which solves the flow for itself.

    That takes no longer than all ranks would together, and nothing has to be moved afterwards.
    """
    if not plans:
        return {}
    world, comm = MPI.COMM_WORLD, MPI.COMM_WORLD
    if len(plans) == 2 and world.size > 1:
        half = 2 * world.rank // world.size
        comm, plans = world.Split(half), [plans[half]]
    groups = groups_that_fit(arguments, case, arguments.control, plans[0].modes, comm.size)

    def work() -> dict[str, Outcome] | Exception:
        try:
            problem = problems.solved_problem(arguments, case, comm)
            return {
                each.settings["hessian"]: compute(arguments, each, problem, groups)
                for each in plans
            }
        except (InputError, NotConverged, WriteError) as error:
            return error  # The other half may still have something to save.

    mine = work()
    rest_until_all_arrive(world)
    outcomes: dict[str, Outcome] = {}
    for each in world.allgather(
        mine if not isinstance(mine, NotConverged) else NotConverged(str(mine))
    ):
        if isinstance(each, Exception):
            raise each
        outcomes = each | outcomes
    return outcomes


def _is_summarised(folder: Path, spectra: dict[str, StoredSpectrum]) -> bool:
    """A kill may have left the summary and the angles of earlier spectra."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        return all(summary[k]["eigenvalues"] == spectra[k].eigenvalues.tolist() for k in KINDS)
    except (OSError, ValueError, KeyError):
        return False


def _remove_outdated(folder: Path) -> None:
    for name in ("summary.json", "angles.h5", *(f"{figure}.png" for figure in FIGURES)):
        (folder / name).unlink(missing_ok=True)


def _finish(
    arguments: argparse.Namespace,
    folder: Path,
    spectra: dict[str, StoredSpectrum],
    outcomes: dict[str, Outcome],
) -> None:
    """The angles, the figures, and last the summary, whose presence marks the folder as whole."""
    started, largest = time.perf_counter(), np.empty(0)
    if all(len(each.eigenvalues) for each in spectra.values()):
        largest = write_angles(arguments, spectra["ad"], spectra["sosa"], folder / "angles.h5")
    angle_seconds = time.perf_counter() - started

    def draw_and_summarise() -> None:
        if len(largest) and not arguments.no_plots:
            from hesspetsc._plots.drawing import figures_of, save_figures

            save_figures(figures_of(folder), folder)
        summary = {
            "format_version": FORMAT_VERSION,
            **provenance(arguments, not any(each.failure for each in outcomes.values())),
            "case": spectra["ad"].attributes["case"],
            **{kind: _summary(spectra[kind], outcomes[kind]) for kind in KINDS},
            "largest_principal_angle": largest.tolist(),
            "angle_seconds": angle_seconds,
            "seconds": time.perf_counter() - arguments.started,
        }
        with replacing(folder / "summary.json") as stream:
            stream.write(json.dumps(summary, indent=1).encode())

    on_root(MPI.COMM_WORLD, draw_and_summarise)


def _summary(stored: StoredSpectrum, outcome: Outcome) -> dict[str, Any]:
    return {
        "converged": bool(stored.attributes["converged"]),
        "modes": len(stored.eigenvalues),
        "hvp_count": outcome.products,
        "seconds": outcome.seconds,
        "largest_eigen_residual": float(stored.eigen_residual.max(initial=0.0)),
        "largest_orthogonality_residual": float(stored.orthogonality_residual.max(initial=0.0)),
        "eigenvalues": stored.eigenvalues.tolist(),
    }
