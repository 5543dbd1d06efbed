"""`angles`: the principal angles between two stored spectra."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hesspetsc._engine.linalg.blocks import InnerProduct
from hesspetsc._engine.options import AnglesOptions
from hesspetsc._engine.runtime.collective import on_every_rank, on_root
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.angles import angle_triangle
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.saving import provenance
from hesspetsc._engine.storage.spectrum_files import (
    StoredSpectrum,
    read_spectrum,
    require_comparable,
    share_of_vectors,
)
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(AnglesOptions)
def angles(run: Run, options: AnglesOptions) -> Path:
    """Compute the principal angles between two stored spectra. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
    """
    sources = [Path(options.a), Path(options.b)]
    with claimed_output(run, sources) as path:
        first, second = on_root(run.comm, lambda: [read_spectrum(each) for each in sources])
        require_comparable(first, second)
        write_angles(run, first, second, path, options.modes)
    return run.announce(path)


def write_angles(
    run: Run, a: StoredSpectrum, b: StoredSpectrum, path: Path, most: int | None = None
) -> np.ndarray:
    """Compute and store the angles, and return the largest at each subspace rank. Collective."""
    comm = run.comm
    count = min(len(a.eigenvalues), len(b.eigenvalues), most or len(a.eigenvalues))
    with logged("Angles"):
        blocks = on_every_rank(
            comm,
            lambda: [share_of_vectors(each, count, comm.rank, comm.size) for each in (a, b)],
        )
        table = angle_triangle(InnerProduct(comm), *blocks)
    attributes = {
        **provenance(run.comm, all(each.attributes["converged"] for each in (a, b))),
        **{f"spectrum_{name}": str(each.path) for name, each in (("a", a), ("b", b))},
        **{f"hessian_{name}": each.attributes["hessian"] for name, each in (("a", a), ("b", b))},
    }
    variables = {
        **counting_axis("rank", count),
        **counting_axis("index", count),
        "principal_angles": Variable(("rank", "index"), table, "radian"),
    }
    write_result(comm, path, "angles", Group(attributes, variables))
    largest = table.diagonal()
    ranks = sorted({1, min(3, count), min(10, count), count})
    degrees = ", ".join(f"{np.degrees(largest[k - 1]):.1f} at rank {k}" for k in ranks)
    run.say(f"Largest principal angle, in degrees: {degrees}")
    return largest
