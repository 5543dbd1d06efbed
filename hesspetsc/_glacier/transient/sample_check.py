"""A check of sea level's error bar: the nonlinear model, run on samples of the posterior."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.runtime.collective import rest_until_all_arrive
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._glacier import capacity
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.inference.sample_check import TOLERABLE_RATIO
from hesspetsc._glacier.transient.error_bar import ErrorBar
from hesspetsc._glacier.transient.projection import IceLost, Projection


def sea_level_of_samples(
    caller: Caller, projection: Projection, bar: ErrorBar, slopes: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sea level (sample, time) in the nonlinear model, and in the linear one. Collective.

    Each rank runs its own samples, if it has the memory for the whole grid.
    """
    problem, central = bar.problem, projection.sea_levels()
    ranks, subdomain = caller.comm.size, problem.subdomain
    ice_cells = subdomain.count(problem.geometry.ice)
    needed = capacity.bytes_per_rank(subdomain.cells, ice_cells, 1, 1, 0, 0)
    alone = count > 1 and 2 * needed < memory_per_rank(caller.comm)
    comm = MPI.COMM_SELF if alone else caller.comm
    case = cut_for(projection.ice.part, comm)
    caller.say(f"Running the model on {counted(count, 'sample')}.")
    nonlinear, linear = np.zeros((2, count, len(central)))
    waiting = {}
    for index, change in enumerate(bar.samples(count, seed)):
        linear[index] = np.tensordot(slopes[..., bar.places], change, 3)
        logarithms: dict[str, Any] = {}
        for name, values in bar.changed_fields(change).items():
            haloed = np.zeros(problem.part.shape)
            haloed[subdomain.inner] = values
            received = subdomain_of(case).received(subdomain, haloed)
            logarithms[name] = case.fields().get(name, 0.0) + received
        if not alone or index % ranks == caller.comm.rank:
            waiting[index] = dataclasses.replace(case, **logarithms)
        if not alone or index % ranks == ranks - 1 or index == count - 1:
            for own, sampled in waiting.items():
                nonlinear[own] = _sea_levels(caller, projection, sampled, comm)
            waiting.clear()
            rest_until_all_arrive(caller.comm)
            if caller.was_stopped():
                raise NotConverged("the check of the samples was told to stop")
    nonlinear = caller.comm.allreduce(nonlinear) if alone else nonlinear
    linear = central + caller.comm.allreduce(linear)
    _compare(caller, nonlinear[:, -1] - central[-1], linear[:, -1] - central[-1])
    return nonlinear, linear


def _sea_levels(
    caller: Caller, projection: Projection, case: Case, comm: MPI.Comm
) -> np.ndarray | float:
    """The sea level of another case under a projection's scenario, or NaN if that run fails."""
    try:
        with Projection(case, projection.scenario, comm) as other:
            while not other.is_finished:
                if comm.allreduce(int(caller.wants_stop())):
                    return np.nan
                other.step()
            return other.sea_levels()
    except (NotConverged, IceLost):
        return np.nan


def _compare(caller: Caller, nonlinear: np.ndarray, linear: np.ndarray) -> None:
    """Report the rms of both models' departures from the MAP estimate's sea level."""
    solved = np.isfinite(nonlinear)
    if failed := int((~solved).sum()):
        warn(
            f"The model could not be run on {failed} of {counted(len(solved), 'sample')}, "
            "which the comparison leaves out. The error bar does not describe those."
        )
    if not solved.any():
        return
    found, expected = (np.sqrt(np.mean(each[solved] ** 2)) for each in (nonlinear, linear))
    caller.say(
        f"On {counted(solved.sum(), 'sample')}, the last sea level spreads by {found:.4g} mm "
        f"in the nonlinear model and by {expected:.4g} in the linear one, and its mean shifts "
        f"by {np.mean((nonlinear - linear)[solved]):+.4g}."
    )
    if solved.sum() > 1 and max(found, expected) > TOLERABLE_RATIO * min(found, expected):
        warn(
            f"The Gaussian picture fails for sea level: on the same samples it spreads by "
            f"{found:.3g} mm in the nonlinear model, and by {expected:.3g} in the linear one, "
            "whose deviation is the one stated."
        )
