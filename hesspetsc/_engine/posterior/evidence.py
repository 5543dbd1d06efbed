"""Empirical Bayes: the correlation of the residuals, and the evidence for a prior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from hesspetsc._engine.linalg.blocks import Block, summed
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.priors.prior import Prior

_LEAST_CORRELATION = 0.05
# With 32 probes, the traces have a sixth of the noise that the data leave in the parameters.
_PROBE_STREAMS = range(2**36, 2**36 + 32)
_SOLVE_TOLERANCE = 1e-6
_DIFFERENCE_STEP = 1e-4


def correlation_area(residuals: np.ndarray, count: int) -> float:
    """Return the residuals' correlation area in cells: the sum over their autocorrelation peak.

    `residuals` is (y, x, component). `count` of its values are observed, and the others zero.
    """
    padded = [2 * size for size in residuals.shape[:2]]
    power = (np.abs(np.fft.rfft2(residuals, padded, axes=(0, 1))) ** 2).sum(axis=-1)
    products = np.fft.fftshift(np.fft.irfft2(power, padded))
    centre = residuals.shape[:2]
    correlations = products / products[centre]
    # A small sample shows correlations of about 1 / sqrt(count) by chance.
    least = min(max(_LEAST_CORRELATION, 2 / np.sqrt(count)), 0.5)
    regions, _ = scipy.ndimage.label(correlations > least)
    return float(correlations[regions == regions[centre]].sum())


class Evidence:
    """The marginal likelihood of the linearised model. All is collective.

    With A the whitened Gauss-Newton Hessian that `factor` holds, B = I - A^-1 is the resolution
    matrix. Traces with B are Hutchinson estimates from seeded probes.
    """

    def __init__(self, factor: WhitenedFactor) -> None:
        self._factor, self._prior, self._comm = factor, factor.prior, factor.prior.comm
        self._probes = self._prior.active * np.sign(
            gaussian_noise(self._prior.rows, _PROBE_STREAMS)
        )
        self._resolved_probes = self._resolved(self._probes)

    def _resolved(self, block: Block) -> Block:
        """Multiply by the resolution matrix B."""
        return block - self._factor.white_solve(block, _SOLVE_TOLERANCE)

    def _trace(self, images: Block) -> float:
        """Estimate tr(B X), given the products of X with the probes."""
        return self._comm.allreduce(float(np.vdot(self._resolved_probes, images))) / len(images)

    @property
    def fitted_values(self) -> float:
        """The trace of B: the effective number of parameters that the data determine."""
        return self._trace(self._probes)

    def derivatives(
        self,
        prior_of: Callable[[np.ndarray], Prior],
        logarithms: np.ndarray,
        control: np.ndarray,
        misfit_gradient: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log evidence's gradient by the prior's log parameters, and their information.

        `prior_of` makes the prior for such `logarithms`. With D the whitened precision's derivative
        and z the MAP estimate, the results are (tr(B D) - z . D z) / 2 and the average information
        matrix, (D z) . B (D' z) / 2.
        """
        prior = self._prior
        white = prior.white_of(control)[np.newaxis]
        white_gradient = white + prior.colour_transposed(misfit_gradient[np.newaxis])
        estimate = white - self._factor.white_solve(white_gradient, _SOLVE_TOLERANCE)
        block = np.vstack([estimate, self._probes])
        coloured, traces, moved = prior.colour(block), [], []
        for offset in _DIFFERENCE_STEP * np.eye(len(logarithms)):
            with prior_of(logarithms + offset) as other:
                precise = other.whitened.precision().multiply(coloured)
            images = (prior.colour_transposed(precise) - block) / _DIFFERENCE_STEP
            traces.append(self._trace(images[1:]))
            moved.append(images[0])
        changes = np.array(moved)
        gradient = (traces - summed(self._comm, changes @ estimate[0])) / 2
        information = summed(self._comm, changes @ self._resolved(changes).T) / 2
        return gradient, (information + information.T) / 2
