"""What a model gives the forward solve, and the rule that says when its equations are solved.

A residual's norm proves nothing, since a few large equations can hide all the others. A correction
K^-1 G does not change when an equation is scaled, nor its size beside a field with that one's unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.linalg.matrices import probes
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.runtime.profiling import logged

# Multiplies a residual by the inverse of a recent K.
Solve = Callable[[np.ndarray], np.ndarray]

# The last Newton steps each cut the error a hundredfold, so a step this small leaves almost none.
STEP_TOLERANCE = 1e-8
# The largest correction, beside the whole state, that may be put down to rounding errors.
WORST_ROUNDING = 1e-6
# This share of a field's first guess counts as part of it, for the sake of a solution that is zero.
_SHARE_OF_START = 1e-6
_TERM_ERROR, _DIFFERENCE_STEP = 1e-14, 1e-8


@dataclass(frozen=True, kw_only=True)
class ForwardEquations:
    """The equations G(u) = 0 at one control. A state is this rank's part, as a flat array.

    Attributes:
        residual: G.
        new_matrix: Makes an empty matrix for K = dG/du.
        fill_jacobian: Writes K at a state into such a matrix.
        convex: Whether G is the gradient of a convex energy.
        fields: For each field of the state, the index of its entries. Fields may differ in units.
        require_finite: May raise NotConverged for a residual, to say where it is not finite.
        first_guess: May improve on the state that the very first solve starts from.
        solve_linear: For a linear G, solves with the factorisation that the model keeps.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    new_matrix: Callable[[], PETSc.Mat]
    fill_jacobian: Callable[[PETSc.Mat, np.ndarray], object]
    convex: bool
    fields: tuple[slice | np.ndarray, ...]
    require_finite: Callable[[np.ndarray], None] = lambda _force: None
    first_guess: Callable[[], np.ndarray | None] = lambda: None
    solve_linear: Callable[[np.ndarray], np.ndarray] | None = None


@logged("HessCheck")
def rows_against_convexity(matrix: PETSc.Mat, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Flag K's local rows that are not symmetric, and those whose diagonal is not positive.

    Each entry is measured against its own diagonal entries, since fields can differ in units.
    Collective.
    """
    probe, image = matrix.createVecs()
    diagonal = matrix.getDiagonal(image).array_r.copy()
    root = np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))
    probe.array[:] = probes(matrix, 1)[0] / root
    matrix.mult(probe, image)
    product = image.array_r / root
    matrix.multTranspose(probe, image)
    skew = np.abs(image.array_r / root - product) / np.maximum(np.abs(product), 1.0)
    probe.destroy(), image.destroy()
    return skew > tolerance, diagonal <= 0


class Corrections:
    """Measures the corrections in one solve of these equations from `start`. All is collective."""

    def __init__(self, comm: MPI.Comm, equations: ForwardEquations, start: np.ndarray) -> None:
        self.comm, self.equations = comm, equations
        self._least = _SHARE_OF_START * self.norms(start)

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """Return the norm of each field of a vector."""
        parts = (vector[field] for field in self.equations.fields)
        with np.errstate(over="ignore"):
            return np.sqrt(summed(self.comm, np.array([part @ part for part in parts])))

    def sizes(self, state: np.ndarray) -> np.ndarray:
        """Return the size of each field of a state, beside which its corrections count."""
        return self.norms(state) + self._least

    def rounding(self, state: np.ndarray, solve: Solve, step: np.ndarray) -> np.ndarray:
        """Estimate each field's correction from rounding errors in the residual's terms.

        A field that is zero by symmetry consists of these. A random perturbation of the state
        shows the size of the terms, which then get random signs so that they do not cancel.
        """
        residual = self.equations.residual
        moves, signs = np.random.default_rng(self.comm.rank).standard_normal((2, len(state)))
        moves *= _DIFFERENCE_STEP * (np.abs(state) + np.abs(step))
        terms = residual(state + moves) - residual(state)
        terms = np.nan_to_num(terms, nan=0.0, posinf=0.0, neginf=0.0)
        return _TERM_ERROR / _DIFFERENCE_STEP * self.norms(solve(terms * signs))

    def is_negligible(
        self, step: np.ndarray, state: np.ndarray, solve: Solve, tolerance: float = STEP_TOLERANCE
    ) -> bool:
        """Return whether each field's correction is small beside that field, or mere rounding."""
        changes, sizes = self.norms(step), self.sizes(state)
        allowed, may_be_rounding = tolerance * sizes, changes.sum() < WORST_ROUNDING * sizes.sum()
        if may_be_rounding and (changes > STEP_TOLERANCE * sizes).any():
            allowed += self.rounding(state, solve, step)
        return bool((changes <= allowed).all())
