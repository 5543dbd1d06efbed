"""`angles`: the principal angles between two stored spectra."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import InnerProduct, block_multiplier
from hesspetsc._engine.options import AnglesOptions
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.angles import angle_triangle
from hesspetsc._engine.spectra.spectrum_files import (
    StoredSpectrum,
    even_layout,
    read_spectrum,
    require_comparable,
    stored_mass,
    stored_vectors,
)
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.saving import provenance
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(AnglesOptions)
def angles(run: Run, options: AnglesOptions) -> Path:
    """Find the principal angles between two stored spectra, in their inner product. Collective."""
    sources = [Path(options.a), Path(options.b)]
    with claimed_output(run, sources) as path:
        both = on_root(run.comm, lambda: [read_spectrum(each) for each in sources])
        require_comparable(*both)
        write_angles(run, both, path, options.modes)
    return run.announce(path)


def _angle_table(run: Run, both: list[StoredSpectrum], count: int) -> np.ndarray:
    """Return the angles at each rank, in the inner product in which both are orthonormal."""
    layouts = [even_layout(run.comm, each) for each in both]
    blocks = [stored_vectors(*each, count) for each in zip(both, layouts, strict=True)]
    mass = stored_mass(both[0], layouts[0])
    inner = InnerProduct(run.comm, block_multiplier(mass) if mass else np.asarray)
    for stored, block in zip(both, blocks, strict=True):
        if not np.allclose(inner(block[:8], block[:8]), np.eye(len(block[:8])), rtol=0, atol=1e-4):
            raise InputError(
                f"{stored.path} has pairs of another inner product than {both[0].path} holds. Find "
                "both with the same assembled mass matrix, or give `principal_angles` their B."
            )
    return angle_triangle(inner, *blocks)


def write_angles(
    run: Run, both: list[StoredSpectrum], path: Path, most: int | None = None
) -> np.ndarray:
    """Compute and store the angles, and return the largest at each subspace rank. Collective."""
    comm, count = run.comm, min(len(each.eigenvalues[:most]) for each in both)
    with logged("Angles"):
        table = _angle_table(run, both, count)
    attributes = provenance(comm, all(each.attributes["converged"] for each in both))
    for name, each in zip("ab", both, strict=True):
        attributes[f"spectrum_{name}"] = str(each.path)
        attributes[f"hessian_{name}"] = each.attributes.get("hessian", each.path.stem)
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
