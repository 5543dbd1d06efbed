"""Solves with a slowly changing matrix, by CG with an earlier one's factor as preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.libraries import MPI

# The error allowed in each solution, relative to the solution, in the energy norm.
_TOLERANCE = 1e-8
# CG needs about this many iterations even with a recent factor.
_FEWEST_ITERATIONS = 9
# If a factorisation of n unknowns costs sqrt(n), an iteration costs the first of these, and the
# second for each vector. Measured on a nine-point stencil with two unknowns a cell.
_COSTS = (8, 7)


class LaggedSolver:
    """Solves with each of a sequence of symmetric positive definite matrices. Collective.

    It makes a new factor once an old one's iterations cost more than the mean solve since that was
    made, which keeps the mean cost least.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._solver: LinearSolver | None = None
        self._solutions = np.empty((0, 0))
        self._counts: list[int] = []

    def solve(
        self, multiply: BlockMap, new_solver: Callable[[], LinearSolver], block: Block
    ) -> Block:
        """Solve with the matrix that `multiply` applies, and that `new_solver` would factorise."""
        iteration = _COSTS[0] + _COSTS[1] * len(block)
        price = math.sqrt(self._comm.allreduce(block.shape[1])) / iteration
        counts, found = self._counts, None
        is_stale = bool(counts) and counts[-1] > (price + sum(counts)) / (1 + len(counts))
        if self._solver and self._solver.is_direct and price > _FEWEST_ITERATIONS and not is_stale:
            found = self._iterate(multiply, self._solver.solve, block, int(price) + 1)
        if found is None:
            self.close()
            self._solver, self._counts = new_solver(), []
            found = self._solver.solve(block)
        self._solutions = found
        return found

    def _iterate(
        self, multiply: BlockMap, precondition: BlockMap, block: Block, most: int
    ) -> Block | None:
        """Run CG on each vector from its last solution. Return None if `most` steps will not do."""

        def dots(left: Block, right: Block) -> np.ndarray:
            return summed(self._comm, np.einsum("ij,ij->i", left, right))[:, np.newaxis]

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            return above / np.where(below == 0, np.inf, below)  # A vector may be zero.

        is_like_last = len(self._solutions) == len(block)
        solutions = self._solutions.copy() if is_like_last else np.zeros_like(block)
        residuals = block - multiply(solutions)
        directions, errors, first = np.zeros_like(block), np.zeros((len(block), 1)), 0.0
        for count in range(1, most + 1):
            corrections = precondition(residuals)
            before, errors = errors, np.abs(dots(residuals, corrections))
            sizes = np.abs(dots(block, solutions)) + errors
            worst = math.sqrt(ratio(errors, sizes).max())
            if worst <= _TOLERANCE:
                self._counts.append(count)
                return solutions + corrections
            first = first or worst
            if not worst <= 10 * first * (_TOLERANCE / first) ** ((count - 1) / most):
                break
            directions *= ratio(errors, before)
            directions += corrections
            images = multiply(directions)
            lengths = ratio(errors, dots(directions, images))
            solutions += lengths * directions
            residuals -= lengths * images
        return None

    def close(self) -> None:
        """Free the factor. The next solve makes another."""
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None
