"""The variables that describe a result's grid, and fields of the controls on it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from hesspetsc._engine.linalg.blocks import as_block
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.storage.files import Variable
from hesspetsc._glacier.case import Case, Cover, place, subdomain_of

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

MAP = ("y", "x")
VELOCITY_UNITS = "m yr-1"


def axis_variables(case: Case) -> dict[str, Variable]:
    """The coordinates x and y, and the grid mapping if the case has one."""
    variables = {
        name: Variable(
            (name,),
            getattr(subdomain_of(case), name),
            "m",
            {"standard_name": f"projection_{name}_coordinate", "axis": name.upper()},
        )
        for name in MAP
    }
    if case.projection:
        variables["crs"] = Variable((), np.int32(0), "1", case.projection)
    return variables


def control_dimensions(controls: tuple[str, ...]) -> tuple[str, ...]:
    """The dimensions of a stored control vector."""
    return ("control", *MAP) if len(controls) > 1 else MAP


def on_grid(problem: IceProblem, vec: PETSc.Vec) -> Any:
    """A vector as a map (y, x), or (component, y, x), on rank 0; None elsewhere. Collective."""
    whole = problem.patch.collect_block(as_block(vec))
    return None if whole is None else whole[0, 0] if whole.shape[1] == 1 else whole[0]


def solution_variables(problem: IceProblem, state: PETSc.Vec | None = None) -> dict[str, Variable]:
    """The grid, the mask and the velocity, which every result on a grid holds. Collective."""
    case, controls = problem.part, problem.control_names
    flags = {
        "flag_values": np.array([Cover.ICE_FREE, Cover.GROUNDED, Cover.FLOATING], np.int8),
        "flag_meanings": "ice_free grounded_ice floating_ice",
    }
    mask = subdomain_of(case).collect(problem.geometry.cover.astype(np.int8))
    variables = {**axis_variables(case), "mask": Variable(MAP, mask, "1", flags)}
    if len(controls) > 1:
        variables["control"] = Variable(("control",), np.array(controls, h5py.string_dtype()), "1")
    velocity = on_grid(problem, problem.state if state is None else state)
    maps = [None] * 3 if velocity is None else [*velocity, np.hypot(*velocity)]
    for name, values in zip(("vx", "vy", "speed"), maps, strict=True):
        variables[name] = Variable(MAP, values, VELOCITY_UNITS)
    return variables


def control_maps(problem: IceProblem, vec: PETSc.Vec, pattern: str) -> dict[str, Variable]:
    """A map for each control in a vector, whose name fills the pattern. Collective."""
    whole = problem.patch.collect_block(as_block(vec))
    return {
        pattern.format(name): Variable(MAP, None if whole is None else whole[0, index], "1")
        for index, name in enumerate(problem.control_names)
    }


def largest(problem: IceProblem, values: np.ndarray) -> tuple[float, str]:
    """The largest value of a map on the ranks' own cells, and its place in words. Collective."""
    row, column = np.unravel_index(values.argmax(), values.shape)
    cell = (problem.patch.window[0].start + row, problem.patch.window[1].start + column)
    value, cell = problem.patch.comm.allreduce((values.max(), cell), op=MPI.MAX)
    return value, place(problem.case, *cell)
