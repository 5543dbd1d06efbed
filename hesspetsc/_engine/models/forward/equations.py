"""What a model gives the forward solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hesspetsc._engine.runtime.libraries import PETSc


@dataclass(frozen=True, kw_only=True)
class ForwardEquations:
    """The equations G(u) = 0 at one control. A state is this rank's part, as a flat array.

    Attributes:
        residual: G.
        new_matrix: Makes an empty matrix for K = dG/du.
        fill_jacobian: Writes K at a state into such a matrix.
        convex: Whether G is the gradient of a convex energy.
        require_finite: Raises NotConverged, in the model's own words, if a residual is not finite.
        fields: For each field of the state, the index of its entries. Fields may differ in units.
        first_guess: May improve on the state that the very first solve starts from.
        solve_linear: For a linear G, solves with the factorisation that the model keeps.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    new_matrix: Callable[[], PETSc.Mat]
    fill_jacobian: Callable[[PETSc.Mat, np.ndarray], object]
    convex: bool
    require_finite: Callable[[np.ndarray], None]
    fields: tuple[slice | np.ndarray, ...]
    first_guess: Callable[[], np.ndarray | None] = lambda: None
    solve_linear: Callable[[np.ndarray], np.ndarray] | None = None
