"""The posterior's covariance from the KKT factorisation."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.optimise.whitened import WhitenedFactor
from hesspetsc._engine.posterior.exact_samples import (
    SOLVE_TOLERANCE,
    InverseRoot,
    fit_inverse_root,
    spectrum_bounds,
)
from hesspetsc._engine.priors.mass import chebyshev_series
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.runtime.libraries import PETSc

# An eigenvalue of exactly 1 makes H - P singular, and is not above 1.
_THRESHOLDS = (1.0, 1 + 1e-7, 1 + 1e-4)
_BULK_TOLERANCE = 1e-9
# A sample x of the noise z must have x . (H + P) x = z . z, to this relative error.
_ENERGY_TOLERANCE = 1e-3


def saddle_error(evidence: str, directions: int) -> InputError:
    """Return the refusal of a point at which no Gaussian exists."""
    return InputError(
        f"The point is not a minimum: {evidence} {counted(directions, 'direction')} of negative "
        "curvature, which the prior does not outweigh. Continue the inversion, or use "
        '`hessian="gauss-newton"`.'
    )


class ExactCovariance:
    """The covariance (scale H + P)^-1, in the control's variables. All is collective.

    It raises NoFactor if the KKT factorisation fails, and InputError at a saddle. Only a
    `summarised` one has `informed_directions` and `log_determinant`, which take further
    factorisations.
    """

    def __init__(
        self,
        hessian: PETSc.Mat,
        prior: WhitenedPrior,
        scale: float,
        options_prefix: str,
        summarised: bool = True,
    ) -> None:
        self._prior, self._precision = prior, prior.precision()
        self._factor = factor = WhitenedFactor(hessian, prior, scale, options_prefix)
        try:
            self.informed_directions = self._count_informed() if summarised else None
            factor.factor()
            if factor.negative:
                raise saddle_error("the inertia of the KKT matrix shows", factor.negative)
            self.log_determinant = factor.log_determinant() if summarised else None
        except (NoFactor, InputError):
            factor.destroy()
            raise

    def _count_informed(self) -> int:
        """Count the eigenvalues above 1, which are as many as the positive ones of H - P."""
        for threshold in _THRESHOLDS:
            try:
                self._factor.factor(-threshold)
                break
            except NoFactor as error:
                if threshold == _THRESHOLDS[-1] or not error.singular:
                    raise
        active = self._prior.comm.allreduce(int(self._prior.active.sum()))
        return active - self._factor.negative

    def _factored(self, weight: float = 1.0) -> WhitenedFactor:
        """Return the factor of scale H + weight P. One is held at a time, to save memory."""
        if self._factor.weight != weight:
            self._factor.factor(weight)
        return self._factor

    def covariance(self, block: Block) -> Block:
        """Multiply by the covariance."""
        return self._factored().solve(block)

    def white_covariance(self, white: Block) -> Block:
        """Multiply by the covariance of the whitened variables."""
        return self._factored().white_solve(white)

    def quantity_variances(self, block: Block) -> np.ndarray:
        """Return g . C g for each vector g of a block."""
        return summed(self._prior.comm, (self.covariance(block) * block).sum(axis=1))

    def selected_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's and the posterior's variances, and bounds on their errors."""
        both = self._prior.selected_variances(), self._factored().inverse_diagonal()
        values, bounds = map(np.array, zip(*both, strict=True))
        return values, bounds

    def _products(self, block: Block) -> np.ndarray:
        """Return g times C g entry by entry, for the prior's and the posterior's covariance."""
        of_prior = self._prior.colour(self._prior.colour_transposed(block))
        return block * np.array([of_prior, self._factored().solve(block, _BULK_TOLERANCE)])

    def probed_variances(self, blocks: Iterable[Block]) -> np.ndarray:
        """Estimate the prior's and the posterior's variance i as z_i (C z)_i, for its probe z."""
        return sum((self._products(block).sum(axis=1) for block in blocks), np.zeros((2, 1)))

    def variances_along(self, block: Block) -> np.ndarray:
        """Return the prior's and the posterior's variance of g . control, for each vector g."""
        return summed(self._prior.comm, self._products(block).sum(axis=-1))

    @functools.cached_property
    def _inverse_root(self) -> InverseRoot:
        """The rational function that `samples` applies."""
        bounds = spectrum_bounds(self._factored())
        return on_root(self._prior.comm, lambda: fit_inverse_root(*bounds))

    def _shifted_inverse(self, shift: float, block: Block) -> Block:
        """Multiply by (low + shift) (S + shift)^-1, in the control's variables."""
        given = (self._inverse_root.low + shift) * self._precision.multiply(block)
        return self._factored(1 + shift).solve(given, SOLVE_TOLERANCE)

    def samples(self, noise: Block) -> Block:
        """Turn white noise into samples of zero mean."""
        prior, root, precision = self._prior, self._inverse_root, self._factor.multiply

        def at_infinity(block: Block) -> Block:
            return prior.colour(prior.colour_transposed(precision(block))) / root.high

        poles: list[BlockMap] = [functools.partial(self._shifted_inverse, s) for s in root.shifts]
        poles.append(at_infinity)
        start = prior.colour(noise)
        found = root.constant * start
        for multiply, coefficients in zip(poles, root.coefficients, strict=True):
            found += chebyshev_series(multiply, 0.5, 0.5, coefficients, multiply(start))
        both = np.array([found * precision(found), noise**2 * prior.active])
        energy, wanted = summed(prior.comm, both.sum(axis=-1))
        if not (np.abs(energy - wanted) <= _ENERGY_TOLERANCE * wanted).all():
            raise NotConverged(
                "Rounding errors spoil the samples of the exact posterior: the data are up to "
                f"{root.high:.0e} times as precise as the prior. Check the observation errors, "
                "or use `samples=0`."
            )
        return found

    def destroy(self) -> None:
        self._factor.destroy()
