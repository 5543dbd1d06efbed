"""Newton's equation in whitened variables, by CG in its Lanczos form."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hesspetsc._linalg.blocks import BlockMap, block_multiplier, summed
from hesspetsc._runtime.libraries import MPI, PETSc, mpi_comm

_MOST_ITERATIONS = 600
_BASIS_BYTES = 2**30
# The prior alone gives a curvature of 1. Less than this is not trusted.
_LEAST_CURVATURE = 0.25


def newton_step(
    comm: MPI.Comm, multiply: BlockMap, gradient: np.ndarray, tolerance: float, enough: float
) -> tuple[np.ndarray, float]:
    """Collective. H^-1 g, and the fall in the cost that it promises, g . H^-1 g / 2.

    It stops when the promise levels off or passes `enough`: the residual is a poor guide, as a
    few stiff directions dominate it. The basis is kept orthogonal, without which CG finds those
    directions again and again. Negative curvature counts by its size, so the step is downhill.
    """
    size = float(np.sqrt(comm.allreduce(gradient @ gradient)))
    if size == 0:
        return gradient.copy(), 0.0
    room = _BASIS_BYTES // (8 * comm.allreduce(len(gradient), op=MPI.MAX))
    basis = np.empty((max(min(_MOST_ITERATIONS, room), 30) + 1, len(gradient)))
    basis[0] = gradient / size
    diagonal: list[float] = []
    beside: list[float] = []
    promises = [0.0]
    for count in range(1, len(basis)):
        known, following = basis[:count], np.array(multiply(basis[count - 1 : count])[0])
        diagonal.append(comm.allreduce(float(known[-1] @ following)))
        for against in (known[-2:], known):
            following -= summed(comm, against @ following) @ against
        curvatures, axes = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        weights = axes @ (size * axes[0] / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        promises.append(comm.bcast(size * weights[0] / 2))
        beside.append(np.sqrt(comm.allreduce(float(following @ following))))
        exhausted = beside[-1] <= 1e-13 * max(map(abs, diagonal))
        if exhausted or promises[-1] >= enough or _has_settled(promises, tolerance):
            break
        basis[count] = following / beside[-1]
    return weights @ known, promises[-1]


def _has_settled(promises: list[float], tolerance: float) -> bool:
    """Whether the last iterations added little. Near the end, which it decides, it looks longer."""
    window = max(15 if promises[-1] < 10 * tolerance else 4, len(promises) // 4)
    gain = abs(promises[-1] - promises[-window - 1 :][0])
    return gain <= min(tolerance, 0.1) * promises[-1]


class NewtonSolver:
    """The context of TAO's KSP. `promise` is that of the last step."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.promise = np.inf

    def solve(self, ksp: PETSc.KSP, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        multiply = block_multiplier(ksp.getOperators()[0])
        step.array[:], self.promise = newton_step(
            mpi_comm(ksp), multiply, gradient.array_r, self._tolerance, np.inf
        )
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
