"""Taking up a stored inversion: its case, its settings and its MAP estimate."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage.files import own_map, read_result
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.reading.parallel import read_in_subdomains
from hesspetsc._glacier.results.inversion_files import stored_case

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem

_INHERITED = (
    "case",
    "control",
    "prior_std",
    "prior_length",
    "observations",
    "observation_error",
    "dhdt",
    "dhdt_error",
    "calibrate",
    "given_observation_error",
    "given_dhdt_error",
)


def stored_inversion(comm: MPI.Comm, path: Path) -> tuple[Case, dict[str, Any]]:
    """This rank's part of the case that an inversion started from, and its settings. Collective."""
    attributes = on_root(comm, lambda: read_result(path, "invert", maps=False)["attributes"])
    if "unknowns" in attributes:
        raise InputError(
            f"{path} is a fit of your own model, and a result holds no code. Name it again, "
            "as in --model FILE.py:NAME."
        )
    case = read_in_subdomains(comm, [path], lambda ranks, _: stored_case(path, ranks), str)
    return case, {name: attributes.get(name) for name in _INHERITED}


def restore_point(problem: IceProblem, path: Path) -> None:
    """Give a problem a stored inversion's control, and its velocity as a guess. Collective."""
    for vec, names in (
        (problem.control, [f"log_{name}" for name in problem.control_names]),
        (problem.state, ["vx", "vy"]),
    ):
        maps = [own_map(problem.patch.comm, path, name, problem.subdomain.owned) for name in names]
        vec.array[:] = np.stack(maps, axis=-1).ravel()
