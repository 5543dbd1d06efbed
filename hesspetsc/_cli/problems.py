"""From a command's arguments to its case, its solved problem, and its Hessian."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._adjoint.shell import hessian
from hesspetsc._cli.console import say
from hesspetsc._cli.options import PHYSICS_HELP
from hesspetsc._errors import InputError, counted, warn
from hesspetsc._ice.case import Case, place
from hesspetsc._ice.observations import has_observations
from hesspetsc._ice.physics import CONTROLS
from hesspetsc._io.cases import load_case
from hesspetsc._io.maps import MAP, grid_variables, velocity_variables
from hesspetsc._io.results import Variable
from hesspetsc._io.settings import case_settings
from hesspetsc._linalg.blocks import as_block
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI, PETSc
from hesspetsc._spectra.leading import expected_products

if TYPE_CHECKING:
    from hesspetsc._problems.ice_problem import IceProblem

DEFAULT_MODES = 50
IMPLAUSIBLE_SPEED = 20e3


def read_case(arguments: argparse.Namespace) -> Case:
    """Collective. One rank reads the files, and every rank gets the case."""
    given = {name: getattr(arguments, name) for name in (*PHYSICS_HELP, "sliding")}
    passed_on = (
        "cells",
        "friction",
        "bounds",
        "spacing",
        "time",
        "keep_zeros",
        "ignore_projection",
    )
    case = on_root(
        MPI.COMM_WORLD,
        lambda: load_case(
            *arguments.case,
            physics={name: value for name, value in given.items() if value is not None},
            variables=dict(arguments.var),
            units=dict(arguments.units),
            report=say,
            **{name: getattr(arguments, name) for name in passed_on},
        ),
    )
    (rows, columns), (dx, dy) = case.shape, case.spacing
    ranks = MPI.COMM_WORLD.size
    say(
        f"{case.name}: {columns} x {rows} cells of {dx:.6g} x {dy:.6g} m, "
        f"on {counted(ranks, 'rank')}"
    )
    return case


def wanted_modes(arguments: argparse.Namespace, case: Case, control: str) -> int:
    """`--modes`, or else `-eps_nev`, or else as many of the default as there are."""
    dimension = len(CONTROLS[control]) * case.thickness.size
    modes = arguments.modes or PETSc.Options().getInt("eps_nev", min(DEFAULT_MODES, dimension))
    if not 1 <= modes <= dimension:
        raise InputError(
            f"--modes is {modes:,}, and the Hessian's dimension is {dimension:,}. Ask for 1 to "
            f"{dimension:,}."
        )
    return modes


def new_problem(case: Case, control: str = "stiffness", comm: MPI.Comm | None = None) -> IceProblem:
    """Collective. Not yet solved."""
    from hesspetsc._problems.ice_problem import IceProblem  # JAX loads once the input is good.

    return IceProblem(case, "speed", control=control, comm=comm)


def solved_problem(
    arguments: argparse.Namespace, case: Case, comm: MPI.Comm | None = None
) -> IceProblem:
    """Collective. With the command's control and functional."""
    problem = new_problem(case, arguments.control, comm)
    problem.set_functional(
        arguments.functional,
        observations=arguments.observations,
        observation_error=arguments.observation_error,
    )
    report_solution(problem)
    return problem


def report_solution(problem: IceProblem) -> None:
    """Collective. Solve, and print the speed."""
    patch = problem._patch
    speed = np.linalg.norm(patch.owned(problem.solve()), axis=-1)
    row, column = np.unravel_index(speed.argmax(), speed.shape)
    where = (patch.window[0].start + row, patch.window[1].start + column)
    largest, where = patch.comm.allreduce((speed.max(), where), op=MPI.MAX)
    mean = patch.comm.allreduce(speed.sum()) / problem.ice.sum()
    say(
        f"Largest speed {largest:.1f} m/yr, mean over the ice {mean:.1f} m/yr "
        f"({counted(problem.newton_steps, 'step')} of the forward solver in all)"
    )
    if too_fast := patch.comm.allreduce(int((speed > IMPLAUSIBLE_SPEED).sum())):
        warn(
            f"The ice is faster than 20 km/yr in {counted(too_fast, 'cell')}, up to "
            f"{largest / 1e3:,.1f} km/yr at "
            f"{place(problem.case, *where)}. Check the friction and the geometry there."
        )


def hessian_for_spectrum(
    problem: IceProblem, kind: str, modes: int, solver: str, groups: int
) -> PETSc.Mat:
    return hessian(problem, kind, groups=groups, expected_products=expected_products(modes, solver))


def functional_settings(arguments: argparse.Namespace, case: Case) -> dict[str, Any]:
    """All that decides the problem, and so must be the same for `--resume`."""
    functional = getattr(arguments, "functional", "likelihood")
    source = arguments.observations or ("file" if has_observations(case) else "model")
    return {
        "control": arguments.control,
        "functional": functional,
        "observations": None if functional in ("speed", "grounding-line-flux") else source,
        "observation_error": arguments.observation_error if functional == "likelihood" else None,
        **case_settings(case),
    }


def on_grid(problem: IceProblem, vec: PETSc.Vec) -> Any:
    """Collective. (y, x), or (component, y, x), on rank 0, and None elsewhere."""
    whole = problem._patch.collect_block(as_block(vec))
    return None if whole is None else whole[0, 0] if whole.shape[1] == 1 else whole[0]


def solution_variables(problem: IceProblem, state: PETSc.Vec | None = None) -> dict[str, Variable]:
    """Collective. The grid, the ice and the velocity, which every result on a grid holds."""
    return {
        **grid_variables(problem.case, problem._geometry.cover, problem._shelf.controls),
        **velocity_variables(on_grid(problem, problem.state if state is None else state)),
    }


def control_maps(problem: IceProblem, vec: PETSc.Vec, pattern: str) -> dict[str, Variable]:
    """Collective. A map for each control, whose name fills the pattern."""
    whole = problem._patch.collect_block(as_block(vec))
    return {
        pattern.format(name): Variable(MAP, None if whole is None else whole[0, index], "1")
        for index, name in enumerate(problem._shelf.controls)
    }
