"""The posterior's covariance from its leading eigenpairs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.errors import counted, warn
from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.priors.lanczos import norm, ritz_ranges
from hesspetsc._engine.priors.whitened_prior import WhitenedPrior

# A stream of noise that a prior's sample and the eigensolver's start do not use.
_LANCZOS_STREAM = 2**40 + 3
_LANCZOS_STEPS = 30
# Leaving out an eigenvalue above this makes no deviation more than 1% too small.
NEGLIGIBLE_CURVATURE = -0.02


class LowRankCovariance:
    """With the pairs (lambda, w) of L^T H L, the covariance of z is I - W D W^T.

    D is lambda / (1 + lambda), and zero for a pair at or below -1. All methods are collective.
    """

    def __init__(self, prior: WhitenedPrior, values: np.ndarray, vectors: Block) -> None:
        self._prior, self._comm = prior, prior.comm
        self.values, self.vectors = values, vectors
        self._variances = 1 / (1 + np.where(values > -1, values, 0.0))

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

    def covariance(self, white: Block) -> Block:
        """Multiply by the covariance of z."""
        return self._scaled(white, self._variances)

    def samples(self, noise: Block) -> Block:
        """Turn white noise into samples of z with zero mean."""
        return self._scaled(noise, np.sqrt(self._variances))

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
        return summed(self._comm, (np.array([white, self.samples(white)]) ** 2).sum(axis=-1))

    def quantity_variances(self, white: Block) -> np.ndarray:
        """Return the variance of `white` . z, with 0, 1, 2, ... of the pairs."""
        squares = self._coefficients(white)[0] ** 2
        outside = norm(self._comm, self._complement(white)) ** 2
        informed = np.append(0.0, np.cumsum(squares * self._variances))
        return outside + informed + np.append(np.cumsum(squares[::-1])[::-1], 0.0)

    def lowest_omitted_eigenvalue(self, multiply: BlockMap) -> float:
        """Return a Ritz value: if negative, an upper bound on the lowest omitted eigenvalue."""
        start = self._complement(gaussian_noise(self._prior.rows, [_LANCZOS_STREAM]))
        ranges = ritz_ranges(
            self._comm,
            lambda block: self._complement(multiply(self._complement(block))),
            start,
            [_LANCZOS_STEPS],
        )
        return next(ranges)[0]


def warn_about_truncation(
    values: np.ndarray, cut: float, least: float, threshold: float | None, by_threshold: bool
) -> None:
    """Warn if the pairs omit large eigenvalues or negative curvature, or show a saddle.

    `cut` is the magnitude at which the spectrum was truncated, and `least` an upper bound on the
    lowest omitted eigenvalue.
    """
    sentences = []
    if 1 < cut < np.inf:
        remedy = "Lower `min_eigenvalue` to 1" if by_threshold else "Raise `modes`"
        hint = "" if threshold else "; with `min_eigenvalue=1` it stops where there are enough"
        sentences.append(
            f"The spectrum was cut at an eigenvalue of {cut:.3g}, which is above 1, so the "
            f"posterior's deviations are too large. {remedy}{hint}."
        )
    if least < NEGLIGIBLE_CURVATURE:
        remedy = "Lower `min_eigenvalue`" if by_threshold else "Raise `modes`"
        effect = "the point is not a minimum. Continue the inversion"
        if least > -1:
            effect = (
                f"the deviation is at least {(1 + least) ** -0.5:.3g} times that given. {remedy}"
            )
        sentences.append(
            "The spectrum was cut before some negative curvature, an eigenvalue at or below "
            f'{least:.3g}. In that direction {effect}, or use `hessian="gauss-newton"`.'
        )
    if sentences:
        warn(" ".join(sentences))
    if negative := int((values <= -1).sum()):
        warn(
            f"The spectrum has {counted(negative, 'eigenvalue')} at or below -1 (down to "
            f"{values.min():.3g}): the point is not a minimum, and this negative curvature is "
            'left out. Continue the inversion, or use `hessian="gauss-newton"`.'
        )
