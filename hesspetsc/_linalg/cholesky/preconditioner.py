"""The factor as a PETSc preconditioner. On several ranks, each factors the whole matrix."""

from __future__ import annotations

import numpy as np

from hesspetsc._linalg.blocks import Block, as_block
from hesspetsc._linalg.cholesky.factor import Cholesky
from hesspetsc._runtime.libraries import PETSc, mpi_comm
from hesspetsc._runtime.profiling import logged


class PanelCholesky:
    """The context of a Python PC. PETSc calls `setUp` whenever the matrix has changed."""

    _factor: Cholesky

    def setUp(self, pc: PETSc.PC) -> None:
        mat = pc.getOperators()[1]
        self._comm, self._own = mpi_comm(mat), slice(*mat.getOwnershipRange())
        starts, columns, entries = mat.getValuesCSR()
        vars(self).pop("_factor", None)  # Before its successor takes as much memory.
        with logged("HessCholesky"):
            starts = np.append(0, np.cumsum(self._joined(np.diff(starts))))
            whole = starts, self._joined(columns), self._joined(entries)
            self._factor = Cholesky(*whole, mat.getBlockSize())

    def _joined(self, own: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return own
        counts = self._comm.allgather(len(own))
        whole = np.empty(sum(counts), own.dtype)
        self._comm.Allgatherv(np.ascontiguousarray(own), (whole, counts))
        return whole

    def solve(self, block: Block) -> Block:
        """Collective."""
        if self._comm.size == 1:
            return self._factor.solve(block)
        return self._factor.solve(np.array([self._joined(each) for each in block]))[:, self._own]

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.solve(as_block(x))[0]

    applyTranspose = apply

    def view(self, _pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if hasattr(self, "_factor") and viewer.getType() == "ascii":
            viewer.printfASCII(f"  Cholesky in panels: {self._factor.structure.entries} entries\n")
