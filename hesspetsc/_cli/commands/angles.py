"""`angles`: the principal angles between two stored spectra."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from hesspetsc._cli.console import say
from hesspetsc._cli.outputs import announce, claimed_output, provenance
from hesspetsc._io.results import Group, Variable, counting_axis, write_result
from hesspetsc._io.spectrum_files import (
    StoredSpectrum,
    read_spectrum,
    require_comparable,
    share_of_vectors,
)
from hesspetsc._runtime.collective import on_every_rank, on_root
from hesspetsc._runtime.libraries import MPI
from hesspetsc._runtime.profiling import logged
from hesspetsc._spectra.angles import angle_triangle


def run(arguments: argparse.Namespace) -> None:
    with claimed_output(arguments, arguments.spectra) as path:
        a, b = on_root(MPI.COMM_WORLD, lambda: [read_spectrum(each) for each in arguments.spectra])
        require_comparable(a, b)
        write_angles(arguments, a, b, path, arguments.modes)
    announce(arguments, path)


def write_angles(
    arguments: argparse.Namespace,
    a: StoredSpectrum,
    b: StoredSpectrum,
    path: Path,
    most: int | None = None,
) -> np.ndarray:
    """Collective. Each rank reads its own band of both files. Returns each rank's largest angle."""
    world = MPI.COMM_WORLD
    count = min(len(a.eigenvalues), len(b.eigenvalues), most or len(a.eigenvalues))
    with logged("Angles"):
        blocks = on_every_rank(
            world,
            lambda: [share_of_vectors(each, count, world.rank, world.size) for each in (a, b)],
        )
        table = angle_triangle(world, *blocks)
    attributes = {
        **provenance(arguments, all(each.attributes["converged"] for each in (a, b))),
        **{f"spectrum_{name}": str(each.path) for name, each in (("a", a), ("b", b))},
        **{f"hessian_{name}": each.attributes["hessian"] for name, each in (("a", a), ("b", b))},
    }
    variables = {
        **counting_axis("rank", count),
        **counting_axis("index", count),
        "principal_angles": Variable(("rank", "index"), table, "radian"),
    }
    write_result(world, path, "angles", Group(attributes, variables))
    largest = table.diagonal()
    ranks = sorted({1, min(3, count), min(10, count), count})
    degrees = ", ".join(f"{np.degrees(largest[k - 1]):.1f} at rank {k}" for k in ranks)
    say(f"Largest principal angle, in degrees: {degrees}")
    return largest
