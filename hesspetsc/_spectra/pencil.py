"""The eigenproblem A x = lambda B x, as operations on blocks."""

from __future__ import annotations

import itertools

import numpy as np

from hesspetsc._errors import InputError
from hesspetsc._linalg.blocks import Block, block_multiplier, summed
from hesspetsc._linalg.noise import gaussian_noise, natural_rows
from hesspetsc._linalg.solver import LinearSolver
from hesspetsc._runtime.collective import fail_together
from hesspetsc._runtime.libraries import PETSc, mpi_comm


class Pencil:
    """A symmetric matrix and the inner product of its eigenproblem. All methods are collective."""

    def __init__(self, mat: PETSc.Mat, B: PETSc.Mat | None, options_prefix: str = "") -> None:
        for name, matrix in (("mat", mat), ("B", mat if B is None else B)):
            if not isinstance(matrix, PETSc.Mat) or not matrix:
                raise InputError(f"{name} must be a PETSc.Mat that has not been destroyed.")
        self.comm = mpi_comm(mat)
        self.size, columns = mat.getSize()
        if self.size != columns:
            raise InputError(f"The matrix is {self.size} by {columns}; it must be square.")
        if B is not None and self.comm.allreduce(int(B.getSizes() != mat.getSizes())):
            raise InputError("B must have the matrix's size, and its rows on the same ranks.")
        self.mat, self.B, self.options_prefix = mat, B, options_prefix
        self.template = mat.createVecRight()
        self.rows = natural_rows(mat)
        self._multiply = block_multiplier(mat)
        self._weigh = None if B is None else block_multiplier(B)
        self._weight_solver: LinearSolver | None = None
        self._streams = itertools.count(1)

    def multiply(self, block: Block) -> Block:
        """A x, which must be finite."""
        with fail_together(self.comm):
            product = self._multiply(block)
        if not np.isfinite(summed(self.comm, np.array([product.sum()]))[0]):
            raise InputError("A product with the matrix gave NaN or infinity. Check its entries.")
        return product

    def weigh(self, block: Block) -> Block:
        """B x."""
        return block if self._weigh is None else self._weigh(block)

    def unweigh(self, block: Block) -> Block:
        """B^-1 x."""
        if self.B is None:
            return block
        if self._weight_solver is None:
            self._weight_solver = LinearSolver(self.B, self.options_prefix + "st_")
        return self._weight_solver.solve(block)

    def inner(self, left: Block, right: Block) -> np.ndarray:
        """The matrix of B inner products."""
        return summed(self.comm, self.weigh(right) @ left.T).T

    def project_out(self, block: Block, basis: Block) -> np.ndarray:
        """Remove in place the block's parts along an orthonormal basis, and return them."""
        parts = self.inner(basis, block)
        if len(basis):
            block -= parts.T @ basis
        return parts

    def random(self, count: int) -> Block:
        return gaussian_noise(self.rows, itertools.islice(self._streams, count))

    def require_symmetric(self, tolerance: float) -> None:
        """Compare x.Ay with y.Ax for random x and y, which takes two products."""
        probes = self.random(2)
        images = {"The matrix": self.multiply(probes), "B": self.weigh(probes)}
        for name, image in images.items():
            pairs = summed(self.comm, probes @ image.T)
            size = np.sqrt(summed(self.comm, np.array([np.vdot(image, image)]))[0])
            asymmetry = abs(pairs[0, 1] - pairs[1, 0])
            if not asymmetry <= tolerance * size:
                raise InputError(
                    f"{name} is not symmetric: it differs from its transpose by about "
                    f"{asymmetry / size:.0e} of its size. Symmetrise it or, if its products "
                    "come from iterative solves, tighten their tolerance."
                )
        if pairs.diagonal().min() <= 0:
            raise InputError("B is not positive definite.")

    def destroy(self) -> None:
        self.template.destroy()
        if self._weight_solver is not None:
            self._weight_solver.destroy()
