"""The factor as a PETSc preconditioner."""

from __future__ import annotations

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block, as_block
from hesspetsc._engine.linalg.cholesky.distributed import DistributedFactor
from hesspetsc._engine.linalg.cholesky.factor import NOT_DEFINITE
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.profiling import logged

_LATEST = "hesspetsc_latest_factor"


class LatestFactor:
    """Keeps the latest `factor` of any matrix that it watches, beyond its solver's life."""

    factor: PanelCholesky | None = None

    def watch(self, mat: PETSc.Mat) -> None:
        """Drop the present factor, to make room for the one that this matrix is about to get."""
        self.factor = None
        mat.setAttr(_LATEST, self)


class PanelCholesky:
    """The context of a Python PC. PETSc calls `setUp` whenever the matrix has changed.

    A factor that is stored in `single` precision takes half the memory, and only preconditions.
    """

    _factor: DistributedFactor

    def __init__(self, single: bool = False) -> None:
        self._stored = "float32" if single else "float64"

    def setUp(self, pc: PETSc.PC) -> None:
        mat = pc.getOperators()[1]
        self.release()  # Two factors at once would double the peak of memory.
        with logged("HessCholesky"):
            csr = mat.getValuesCSR()
            factor = DistributedFactor(mpi_comm(mat), csr, mat.getBlockSize(), self._stored)
        if factor.negative:
            raise NotConverged(NOT_DEFINITE)
        self._factor = factor
        if (latest := mat.getAttr(_LATEST)) is not None:
            latest.factor = self

    def release(self) -> None:
        vars(self).pop("_factor", None)

    def solve(self, block: Block) -> Block:
        """Solve for each vector of a block. Collective."""
        return self._factor.solve(block)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.solve(as_block(x))[0]

    applyTranspose = apply

    def view(self, _pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if hasattr(self, "_factor") and viewer.getType() == "ascii":
            entries = self._factor.entries
            viewer.printfASCII(f"  Cholesky in panels: {entries} entries on the first rank\n")
