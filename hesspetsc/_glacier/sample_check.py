"""A check of the Laplace approximation: the nonlinear and the linear model on the same samples."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.hessian.terms import block_map
from hesspetsc._engine.linalg.blocks import as_block
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.collective import rest_until_all_arrive
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._engine.storage.files import Group, Variable, counting_axis
from hesspetsc._glacier import capacity
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.results.maps import MAP, VELOCITY_UNITS
from hesspetsc._glacier.transient.error_bar import ErrorBar
from hesspetsc._glacier.transient.projection import IceLost, Projection

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

# The two spreads are of the same samples, so chance hardly moves their ratio.
_TOLERABLE_RATIO = 1.5
# The share of a sample over which a finite difference is taken.
_SMALL = 1e-3


def _compare(
    caller: Caller, name: str, units: str, nonlinear: np.ndarray, linear: np.ndarray
) -> tuple[float, float] | None:
    """Report and return the nonlinear and the linear spread of a quantity.

    The arrays have each sample's departure from the MAP estimate's value, and a spread is their
    rms, so it includes any shift. NaN marks a failed run. If all failed, there are no spreads.
    """
    solved = np.isfinite(nonlinear)
    if failed := int((~solved).sum()):
        warn(
            f"The model could not be solved on {failed} of {counted(len(solved), 'sample')}, which "
            "the comparison leaves out. The Gaussian posterior does not describe those."
        )
    if not solved.any():
        return None
    found, expected = (float(np.sqrt(np.mean(each[solved] ** 2))) for each in (nonlinear, linear))
    caller.say(
        f"On {counted(solved.sum(), 'sample')}, {name} spreads by {found:.4g} {units} in the "
        f"nonlinear model and by {expected:.4g} in the linear one, and its mean shifts by "
        f"{np.mean((nonlinear - linear)[solved]):+.4g}."
    )
    return found, expected


def check_by_samples(
    caller: Caller, problem: IceProblem, samples: Iterable[PETSc.Vec], slope: PETSc.Vec, name: str
) -> Group:
    """Run both models on each sample, and return what is to be stored. Collective.

    The problem's functional is the quantity of interest, and `slope` its gradient.
    """
    patch, value = problem.patch, problem.value()
    state, control, point = problem.state.copy(), problem.control.copy(), problem.linearise()
    forcing = block_map("G_q", point.control_jacobian, control, state, False)
    solver = LinearSolver(point.state_jacobian, "hessian_", point.positive_definite)
    quantities, squares = [], np.zeros((2, *patch.shape))
    try:
        for sample in samples:
            if caller.was_stopped():
                break
            change = as_block(sample) - as_block(control)
            linear = value + problem.cell_area * caller.comm.allreduce(change[0] @ slope.array_r)
            sample.copy(problem.control)
            state.copy(problem.state)
            try:
                quantities.append((problem.value(), linear))
            except NotConverged:
                quantities.append((np.nan, linear))
                continue
            moves = problem.state.array_r - state.array_r, solver.solve(forcing(change))
            squares += (np.reshape(np.vstack(moves), (2, *patch.shape, -1)) ** 2).sum(axis=-1)
    finally:
        solver.destroy()
        control.copy(problem.control)
        state.copy(problem.state)
    nonlinear, linear = np.reshape(quantities, (-1, 2)).T
    variables = {
        **counting_axis("check", len(linear)),
        "quantity_nonlinear": Variable(("check",), nonlinear, "m3 yr-1"),
        "quantity_linear": Variable(("check",), linear, "m3 yr-1"),
    }
    if (found := _compare(caller, name, "m3/yr", nonlinear - value, linear - value)) is None:
        return Group({}, variables)
    # One sample's linear departure may be near zero by chance.
    if np.isfinite(nonlinear).sum() > 1 and max(found) > _TOLERABLE_RATIO * min(found):
        warn(
            f"The Gaussian picture fails for {name}: on the same samples its spread is "
            f"{found[0]:.3g} m3/yr in the nonlinear model, and {found[1]:.3g} in the linear one. "
            "The stated deviation is the latter's, and the samples may not fit the observations."
        )
    spreads = np.sqrt(squares / np.isfinite(nonlinear).sum())
    for kind, spread in zip(("nonlinear", "linear"), spreads, strict=True):
        variables[f"velocity_spread_{kind}"] = Variable(MAP, patch.collect(spread), VELOCITY_UNITS)
    moving = spreads[1] > 0
    apart = moving & (spreads.max(axis=0) > _TOLERABLE_RATIO * spreads.min(axis=0))
    counts = caller.comm.allreduce(np.array([apart.sum(), moving.sum()]))
    caller.say(
        f"The velocity's spreads differ over {_TOLERABLE_RATIO:g} times on "
        f"{counts[0] / max(counts[1], 1):.0%} of the moving ice."
    )
    attributes = {"quantity_spread_nonlinear": found[0], "quantity_spread_linear": found[1]}
    return Group(attributes, variables)


def sea_level_of_samples(
    caller: Caller, projection: Projection, bar: ErrorBar, slopes: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sea level (sample, time) in the nonlinear model, and in the linear one. Collective.

    Each rank runs its own samples, if it has the memory for the whole grid.
    """
    problem, central = bar.problem, projection.sea_levels()
    ranks, subdomain, fits_thinning = caller.comm.size, problem.subdomain, "dhdt" in problem.fields
    ice_cells = subdomain.count(problem.geometry.ice)
    needed = capacity.bytes_per_rank(subdomain.cells, ice_cells, 1, 1, 0, 0)
    alone = count > 1 and 2 * needed < memory_per_rank(caller.comm)
    comm = MPI.COMM_SELF if alone else caller.comm
    case = cut_for(projection.ice.part, comm)
    caller.say(f"Running the model on {counted(count, 'sample')}.")
    nonlinear, linear = np.zeros((2, count, len(central)))
    own: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for index, change in enumerate(bar.samples(count, seed)):
        linear[index] = np.tensordot(slopes[..., bar.places], change, 3)
        for name, values in bar.changed_fields(change).items():
            on_window = np.zeros(problem.part.shape)
            on_window[subdomain.inner] = values
            received = subdomain_of(case).received(subdomain, on_window)
            if not alone or index % ranks == caller.comm.rank:
                own[index][name] = received
    for index, changes in own.items():
        if not comm.allreduce(int(caller.wants_stop())):
            nonlinear[index] = _sea_levels(caller, projection, case, changes, comm, fits_thinning)
    rest_until_all_arrive(caller.comm)
    if caller.was_stopped():
        raise NotConverged("the check of the samples was told to stop")
    nonlinear = caller.comm.allreduce(nonlinear) if alone else nonlinear
    linear = central + caller.comm.allreduce(linear)
    departures = nonlinear[:, -1] - central[-1], linear[:, -1] - central[-1]
    _compare(caller, "the last sea level", "mm", *departures)
    return nonlinear, linear


def _sea_levels(
    caller: Caller,
    projection: Projection,
    case: Case,
    changes: dict[str, Any],
    comm: MPI.Comm,
    fits_thinning: bool,
) -> np.ndarray | float:
    """A projection's sea level with these changes to its `log_` fields, or NaN if that run fails.

    A Gaussian sample fits the observed thinning only to first order. The rest is far more than the
    data allow, and would drive the run, so it is taken off the grounded ice's surface mass balance.
    """

    def changed(share: float) -> Projection:
        totals = {k: case.fields().get(k, 0.0) + share * each for k, each in changes.items()}
        sample = dataclasses.replace(case, **totals)
        return Projection(sample, projection.scenario, projection.times, comm)

    def thickening(share: float) -> np.ndarray:
        with changed(share) as start:
            return start.ice.initial_thickening(smb=0, melt=0)

    try:
        with changed(1.0) as other:
            if fits_thinning:
                linear = (fitted := thickening(0.0)) + (thickening(_SMALL) - fitted) / _SMALL
                other.ice.forcing.correct_smb(linear - other.ice.initial_thickening(smb=0, melt=0))
            while not other.is_finished:
                if comm.allreduce(int(caller.wants_stop())):
                    return np.nan
                other.step()
            return other.sea_levels()
    except (NotConverged, IceLost):
        return np.nan
