"""The cost in the variables z = R m, in which the prior is white.

Working in them preconditions every method by the prior, and turns the generalised eigenproblem
H v = lambda R^2 v into a standard one for w = R v.
"""

from __future__ import annotations

from typing import Any

from hesspetsc._inference.prior import Prior
from hesspetsc._linalg.blocks import Block, as_block, block_multiplier, python_context
from hesspetsc._runtime.libraries import PETSc, grid_of
from hesspetsc._runtime.lifetime import ShellContext


class WhitenedHessian(ShellContext):
    """scale R^-1 H R^-1 + shift I, as the context of a shell matrix."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self.products = 0

    def move_to(self, hessian: PETSc.Mat, scale: float, shift: float) -> None:
        self._multiply, self._scale, self._shift = block_multiplier(hessian), scale, shift
        inner: Any = python_context(hessian)
        self.group_count, self.match_tolerance = inner.group_count, inner.match_tolerance

    def multiply_block(self, block: Block) -> Block:
        self.products += len(block)
        product = self._prior._colour(self._multiply(self._prior._colour(block)))
        return self._scale * product + self._shift * block

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.multiply_block(as_block(x))[0]

    def shift(self, _mat: PETSc.Mat, amount: float) -> None:
        self._shift += amount

    def as_matrix(self) -> PETSc.Mat:
        """Collective. The caller destroys it."""
        root = self._prior.root
        shell = PETSc.Mat().createPython(root.getSizes(), self, root.getComm())
        shell.setUp()
        if dm := grid_of(root):
            shell.setDM(dm)
        return shell
