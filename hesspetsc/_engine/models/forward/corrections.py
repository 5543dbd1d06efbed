"""The size of Newton's corrections, field by field, and the rule that ends a forward solve.

A residual's norm proves nothing, since a few large equations can hide all the others. A correction
K^-1 G does not change when an equation is scaled, nor its size beside a field with that one's unit.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.models.forward.equations import ForwardEquations
from hesspetsc._engine.runtime.libraries import MPI

# Multiplies a residual by the inverse of a recent K.
Solve = Callable[[np.ndarray], np.ndarray]

# The last Newton steps each cut the error a hundredfold, so a step this small leaves almost none.
STEP_TOLERANCE = 1e-8
# The largest correction, beside the whole state, that may be put down to rounding errors.
WORST_ROUNDING = 1e-6
# This share of a field's first guess counts as part of it, for the sake of a solution that is zero.
_SHARE_OF_START = 1e-6
_TERM_ERROR, _DIFFERENCE_STEP = 1e-14, 1e-8


class Corrections:
    """Measures the corrections in one solve of these equations from `start`. All is collective."""

    def __init__(self, comm: MPI.Comm, equations: ForwardEquations, start: np.ndarray) -> None:
        self._comm, self._equations = comm, equations
        self._least = _SHARE_OF_START * self.norms(start)

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """Return the norm of each field of a vector."""
        parts = (vector[field] for field in self._equations.fields)
        with np.errstate(over="ignore"):
            return np.sqrt(summed(self._comm, np.array([part @ part for part in parts])))

    def sizes(self, state: np.ndarray) -> np.ndarray:
        """Return the size of each field of a state, beside which its corrections count."""
        return self.norms(state) + self._least

    def rounding(self, state: np.ndarray, solve: Solve, step: np.ndarray) -> np.ndarray:
        """Estimate each field's correction from rounding errors in the residual's terms.

        A field that is zero by symmetry consists of these. A random perturbation of the state
        shows the size of the terms, which then get random signs so that they do not cancel.
        """
        residual = self._equations.residual
        moves, signs = np.random.default_rng(self._comm.rank).standard_normal((2, len(state)))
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
