"""The posterior's covariance from its leading eigenpairs."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.errors import warn
from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.posterior.exact import saddle_error
from hesspetsc._engine.priors.mass import norm, ritz_ranges
from hesspetsc._engine.priors.prior import WhitenedPrior

# A stream of noise that a prior's sample and the eigensolver's start do not use.
_LANCZOS_STREAM = 2**40 + 3
_LANCZOS_STEPS = 30
# Leaving out an eigenvalue above this makes no deviation more than 1% too small.
_NEGLIGIBLE_CURVATURE = -0.02
_TRACE_STREAMS = range(2**40 + 64, 2**40 + 128)
# The largest standard error of a log determinant that is given.
_TRACE_ERROR = 0.1


class LowRankCovariance:
    """With the pairs (lambda, w) of L^T H L, the covariance of z is I - W D W^T.

    D is lambda / (1 + lambda). A pair at or below -1 is refused. All methods are collective.
    """

    def __init__(self, prior: WhitenedPrior, values: np.ndarray, vectors: Block) -> None:
        self._prior, self._comm = prior, prior.comm
        self.values, self.vectors = values, vectors
        if negative := int((values <= -1).sum()):
            raise saddle_error("the eigenpairs show", negative)
        self._variances = 1 / (1 + values)
        self.informed_directions: int | None = None
        self.log_determinant: float | None = None

    def _coefficients(self, block: Block) -> np.ndarray:
        """Return the components of each vector along the eigenvectors."""
        return summed(self._comm, block @ self.vectors.T)

    def _complement(self, block: Block) -> Block:
        """Project onto the orthogonal complement of the eigenvectors."""
        return block - self._coefficients(block) @ self.vectors

    def _scaled(self, block: Block, factors: np.ndarray) -> Block:
        """Scale the components along the eigenvectors. It projects twice, against rounding."""
        parts = self._coefficients(block)
        return self._complement(block - parts @ self.vectors) + (parts * factors) @ self.vectors

    def white_covariance(self, white: Block) -> Block:
        """Multiply by the covariance of z."""
        return self._scaled(white, self._variances)

    def covariance(self, block: Block) -> Block:
        """Multiply by the covariance of the control."""
        return self._prior.colour(self.white_covariance(self._prior.colour_transposed(block)))

    def samples(self, noise: Block) -> Block:
        """Turn white noise into samples of zero mean."""
        return self._prior.colour(self._scaled(noise, np.sqrt(self._variances)))

    def _shares_of_pairs(self) -> np.ndarray:
        """Return the parts of the prior's and the posterior's variances along the pairs."""
        shares, width = np.zeros((2, len(self._prior.rows))), self._prior.block_width
        for start in range(0, len(self.vectors), width):
            squares = self._prior.colour(self.vectors[start : start + width]) ** 2
            shares += squares.sum(axis=0), self._variances[start : start + width] @ squares
        return shares

    def selected_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's variances, those less the pairs' reduction, and their error bounds."""
        before, bounds = self._prior.selected_variances()
        shares = self._shares_of_pairs()
        # The difference cancels where the data inform most, which magnifies the pairs' errors.
        defect = self._coefficients(self.vectors) - np.eye(len(self.vectors))
        of_pairs = (np.linalg.norm(defect) + self._prior.solve_error) * shares.max(axis=0)
        after = before - shares[0] + shares[1]
        return np.array([before, after]), np.array([bounds, bounds + of_pairs])

    def probed_variances(self, blocks: Iterable[Block]) -> np.ndarray:
        """Return sums of squares: the pairs' exact shares, and an estimate of the rest."""
        found = self._shares_of_pairs()
        for block in blocks:
            found += (self._prior.colour(self._complement(block)) ** 2).sum(axis=0)
        return found

    def variances_along(self, block: Block) -> np.ndarray:
        """Return the prior's and the posterior's variance of g . control, for each vector g."""
        white = self._prior.colour_transposed(block)
        both = np.array([white, self._scaled(white, np.sqrt(self._variances))])
        return summed(self._comm, (both**2).sum(axis=-1))

    def quantity_variances(self, white: Block) -> np.ndarray:
        """Return the variance of `white` . z, with 0, 1, 2, ... of the pairs."""
        squares = self._coefficients(white)[0] ** 2
        outside = norm(self._comm, self._complement(white)) ** 2
        informed = np.append(0.0, np.cumsum(squares * self._variances))
        return outside + informed + np.append(np.cumsum(squares[::-1])[::-1], 0.0)

    def _omitted(self, multiply: BlockMap, block: Block) -> Block:
        """Multiply by the part of the whitened Hessian `multiply` that the pairs leave out."""
        return self._complement(multiply(self._complement(block)))

    def summarise(self, multiply: BlockMap) -> None:
        """Count the informed directions, and set log det(I + L^T H L) unless it is too uncertain.

        The omitted eigenvalues must be small, since a series in them is summed by random probes.
        """
        self.informed_directions = int((self.values > 1 + 1e-7).sum())
        probes = self._prior.active * np.sign(gaussian_noise(self._prior.rows, _TRACE_STREAMS))
        once = self._omitted(multiply, probes)
        series = probes * once - once**2 / 2 + once * self._omitted(multiply, once) / 3
        traces = summed(self._comm, series.sum(axis=1))
        if traces.std() <= _TRACE_ERROR * np.sqrt(len(traces)):
            self.log_determinant = float(np.log1p(self.values).sum() + traces.mean())

    def check_omitted_curvature(self, multiply: BlockMap, cut: float, remedy: str) -> None:
        """Warn if a spectrum `cut` at this magnitude omits negative curvature. Refuse a saddle."""
        if -cut >= _NEGLIGIBLE_CURVATURE:
            return
        start = self._complement(gaussian_noise(self._prior.rows, [_LANCZOS_STREAM]))
        omitted = functools.partial(self._omitted, multiply)
        least = next(ritz_ranges(self._comm, omitted, start, [_LANCZOS_STEPS]))[0]
        if least <= -1:
            raise saddle_error("Lanczos shows at least", 1)
        if least < _NEGLIGIBLE_CURVATURE:
            warn(
                "The spectrum was cut before some negative curvature, an eigenvalue at or below "
                f"{least:.3g}. In that direction the deviation is at least "
                f"{(1 + least) ** -0.5:.3g} times that given. {remedy}, or use "
                '`hessian="gauss-newton"`.'
            )
