"""What an eigensolve returns, and how that is saved and loaded."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import InnerProduct, basis_block, block_multiplier, new_basis
from hesspetsc._engine.linalg.noise import RowOrder
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc, checked_comm, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.spectra import spectrum_files
from hesspetsc._engine.spectra.orthogonality import departures_from_identity
from hesspetsc._engine.storage.files import Group, kind_of_result
from hesspetsc._engine.storage.safe_files import locked
from hesspetsc._engine.storage.saving import provenance
from hesspetsc._engine.storage.vector_layout import SpreadVectors, VectorLayout

# An eigenvalue below this fraction of the largest is zero to rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Record:
    """What a spectrum's file holds beside the pairs. Unknown residuals are NaN."""

    layout: VectorLayout
    residuals: np.ndarray
    mass: PETSc.Mat | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    is_loaded: bool = False


@dataclass(frozen=True, eq=False)
class Spectrum(Destroyable):
    """Eigenpairs in order of falling magnitude. As a context manager, it destroys itself.

    Attributes:
        eigenvalues: The eigenvalues, the same on every rank.
        eigenvectors: A column for each eigenvalue, or None if there is none: a BV cannot be empty.
        products: The number of matrix-vector products that finding them took, without SLEPc's own
            under a spectral transformation of an assembled matrix.
        record: What `save` writes beside the pairs. It is no part of the public interface.
    """

    eigenvalues: np.ndarray
    eigenvectors: SLEPc.BV
    products: int = 0
    record: Record | None = field(default=None, repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that the command `spectrum` writes, with the B of the pairs. Collective.

        It takes no product with the matrix, so `eigen_residual` is NaN where the eigensolve did not
        measure it. With a `checkpoint` it measures all.

        Args:
            path: A new file, or an earlier spectrum, which is replaced.

        Raises:
            InputError: There are no pairs, or the path holds something else.
        """
        self.require_alive()
        if self.eigenvectors is None:
            raise InputError("The spectrum has no eigenpairs to save.")
        path, comm, block = Path(path), mpi_comm(self.eigenvectors), basis_block(self.eigenvectors)
        count, like = len(block), self.eigenvectors.createVec()
        record = self.record or Record(spectrum_files.layout_of(like), np.full(count, np.nan))
        like.destroy()
        inner = InnerProduct(comm, block_multiplier(record.mass) if record.mass else np.asarray)
        by_mode = {
            "eigenvalues": self.eigenvalues,
            "eigen_residual": record.residuals,
            "orthogonality_residual": departures_from_identity(inner, block, np.arange(count)),
        }
        attributes = {**provenance(comm, True), "hvp_count": self.products, **record.attributes}
        beside = Group(attributes, spectrum_files.mass_variables(record.mass, record.layout))
        vectors = SpreadVectors(record.layout, block, np.arange(count), np.ones(count))
        with ExitStack() as held:
            on_root(comm, lambda: _claim(path, held))
            spectrum_files.write_spectrum(path, "spectrum", beside, vectors, by_mode)

    def destroy(self) -> None:
        """Free the eigenvectors. Collective."""
        for each in (self.eigenvectors, self.record.mass if self.record else None):
            if each is not None:
                each.destroy()


def _claim(path: Path, held: ExitStack) -> None:
    """Lock a file until `held` closes, unless writing it would destroy something else."""
    held.enter_context(locked(path, patience=2.0, option="path"))
    if path.exists() and path.stat().st_size and kind_of_result(path) != "spectrum":
        raise InputError(f"{path} exists, and is no spectrum. Choose another path.")


def load_spectrum(
    path: str | os.PathLike[str], comm: MPI.Comm | PETSc.Comm | None = None
) -> Spectrum:
    """Load a stored spectrum or a checkpoint, on any number of ranks. Collective.

    Args:
        path: A result of `spectrum`, `compare` or `Spectrum.save`, or a checkpoint of `eigenpairs`.
        comm: By default the world.

    Returns:
        The pairs. The rows are in the file's order, which is a DMDA's natural one, and are shared
        evenly among the ranks. `start` and `eigen_residuals` move them to their matrix's layout.

    Raises:
        InputError: The file is missing, damaged or of another kind.
    """
    comm = checked_comm(comm)
    stored = on_root(comm, lambda: spectrum_files.read_spectrum(Path(path)))
    values, layout = stored.eigenvalues, spectrum_files.even_layout(comm, stored)
    products, basis = stored.attributes.get("hvp_count", 0), None
    if len(values):
        like = PETSc.Vec().createMPI((len(layout.places), layout.size), comm=comm)
        basis = RowOrder(layout.places, layout.numbering).attach(new_basis(like, len(values)))
        like.destroy()
        basis_block(basis)[...] = spectrum_files.stored_vectors(stored, layout, len(values))
    kept = {name: stored.attributes.get(name) for name in ("converged", "leading", "certified")}
    mass = spectrum_files.stored_mass(stored, layout)
    return Spectrum(
        values, basis, products, Record(layout, stored.eigen_residual, mass, kept, True)
    )
