"""What a model gives the forward solve, and the rule that ends that solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.runtime.libraries import MPI, PETSc

# The last Newton steps each cut the error a hundredfold, so a step this small leaves almost none.
STEP_TOLERANCE = 1e-8


@dataclass(frozen=True, kw_only=True)
class ForwardEquations:
    """The equations G(u) = 0 at one control. A state is this rank's part, as a flat array.

    Attributes:
        residual: G.
        new_matrix: Makes an empty matrix for K = dG/du.
        fill_jacobian: Writes K at a state into such a matrix.
        convex: Whether G is the gradient of a convex energy.
        require_finite: Raises NotConverged, in the model's own words, if a residual is not finite.
        first_guess: May improve on the state that the very first solve starts from.
        solve_linearised: Solves with K at the state of the last residual, for a model that keeps
            that factorisation for its Hessian. If G `is_linear`, no other is made.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    new_matrix: Callable[[], PETSc.Mat]
    fill_jacobian: Callable[[PETSc.Mat, np.ndarray], object]
    convex: bool
    require_finite: Callable[[np.ndarray], None]
    first_guess: Callable[[], np.ndarray | None] = lambda: None
    solve_linearised: Callable[[np.ndarray], np.ndarray] | None = None
    is_linear: bool = False


def relative_size(comm: MPI.Comm, step: np.ndarray, state: np.ndarray, start: np.ndarray) -> float:
    """Return a correction's size beside the state. A solve ends when it is small. Collective.

    A little of the `start` counts as state, for the sake of a solution that is zero.
    """
    change, size, first = norms(comm, np.array([step, state, start]))
    return 0.0 if change == 0 else float(change / max(size + 1e-6 * first, np.finfo(float).tiny))
