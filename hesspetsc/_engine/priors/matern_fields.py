"""Matern fields on a grid or mesh, fitted to the deviation and length that were asked for.

Formulae give kappa and R's scale where the domain is wide beside the length, and the cells resolve
it. Elsewhere both are measured, and corrected. With C the covariance and A = kappa^2 - Laplacian,
the length at an entry is 4 sqrt(diag(A^-1 C) / diag(C)). In d dimensions that is the formula's
sqrt(16 - 4 d) / kappa, so it needs no d, and holds in a channel or a slab too. All is collective.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import block_multiplier, summed
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.priors.mass import diagonal_matrix
from hesspetsc._engine.priors.prior import Prior, WhitenedPrior
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import MPI, PETSc

# By dimension: kappa over the Robin coefficient that gives a straight edge the interior's variance.
_ROBIN_DIVISORS = {1: 1 + np.sqrt(2), 2: 1.42, 3: 1.0}
# A field is fitted if its rms deviation is off by over this share, or its mean length by twice it.
_TOLERANCE = 0.1
# So many entries of each field show whether it may be, by this stricter tolerance.
_SAMPLED_ENTRIES, _SUSPICIOUS = 16, 0.06
# A fit ends when each entry's deviation, and the mean length, are within this share.
_FITTED, _MOST_STEPS = 0.03, 20
# A field whose points are on average more correlated than this is as long as its domain can show.
_CONSTANT = 0.5
# Without selected inversion, each entry's variance takes a solve.
_MOST_SOLVES = 2**15


class Space(Protocol):
    """A grid or a mesh of some `dimension`, with `count` fields.

    Each local entry has its field in `components`, and its share of the domain or 0 in `volumes`.
    """

    comm: MPI.Comm
    dimension: int
    count: int
    components: np.ndarray
    volumes: np.ndarray

    def variance(self, kappa: float) -> float:
        """Return the variance of an unscaled field, far from any edge."""

    def mass_matrix(self) -> PETSc.Mat | None:
        """Return a new mass matrix, or None for the identity."""

    def helmholtz_matrix(
        self, kappas: np.ndarray, robins: np.ndarray, scales: np.ndarray
    ) -> PETSc.Mat:
        """Return scale (kappa^2 - Laplacian) for each field, with dq/dn + robin q = 0."""


def _variances(prior: WhitenedPrior) -> np.ndarray:
    """Return the variance of each local entry, or one where it is not active."""
    with suppress(NoFactor):
        variances, errors = prior.selected_variances()
        if prior.comm.allreduce(bool((errors <= 1e-5 * variances).all()), op=MPI.LAND):
            return np.where(prior.active, variances, 1.0)
    if prior.size > _MOST_SOLVES:
        raise InputError(
            "The prior misses its std or length on this domain. Correcting that needs MUMPS's "
            "selected inversion, which is missing or has failed. Choose a length that is well "
            "between a cell's size and the domain's width, or give Prior(root) your own matrix."
        )
    variances = np.zeros(len(prior.rows))
    for first in range(0, prior.size, prior.block_width):
        units = 1.0 * (prior.rows == np.arange(first, first + prior.block_width)[:, np.newaxis])
        variances += summed(prior.comm, (prior.colour_transposed(units) ** 2).sum(axis=1)) @ units
    return np.where(prior.active, variances, 1.0)


@dataclass(frozen=True, eq=False)
class MaternFields:
    """Independent fields, whose R are multiples of W (kappa^2 - Laplacian) W. W is `weights`."""

    space: Space
    kappas: np.ndarray
    prefix: str | None
    weights: np.ndarray | None = None

    def _scales(self) -> np.ndarray:
        return np.sqrt([self.space.variance(kappa) for kappa in self.kappas])

    def prior(
        self,
        stds: np.ndarray | float = 1.0,
        factors: np.ndarray | None = None,
        mean: PETSc.Vec | None = None,
        shifts: np.ndarray | float = 0.0,
    ) -> Prior:
        """Return the prior whose deviations are each field's `stds` times each entry's `factors`.

        With D = diag(factors), R becomes D^-1 R D^-1, and M becomes D^-1 M D^-1. `shifts` are added
        to kappa^2 in the operator alone.
        """
        space, robins = self.space, self.kappas / _ROBIN_DIVISORS[self.space.dimension]
        with fail_together(space.comm):
            kappas = np.sqrt(self.kappas**2 + shifts)
            root = space.helmholtz_matrix(kappas, robins, self._scales() / stds)
        mass, vec = space.mass_matrix(), root.createVecRight()
        if self.weights is not None:
            vec.array[:] = self.weights
            root.diagonalScale(vec, vec)
        if factors is not None:
            mass = mass or diagonal_matrix(space.comm, np.ones(len(factors)))
            vec.array[:] = 1 / factors
            root.diagonalScale(vec, vec)
            mass.diagonalScale(vec, vec)
        root.setOption(PETSc.Mat.Option.SPD, True)
        vec.array[:] = self.space.volumes
        try:
            return Prior(root, mass=mass, mean=mean, active=vec, options_prefix=self.prefix)
        finally:
            for each in filter(None, (root, mass, vec)):
                each.destroy()

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Sum local values over each field."""
        return summed(
            self.space.comm, 1.0 * np.bincount(self.space.components, values, self.space.count)
        )

    def _means(self, values: np.ndarray) -> np.ndarray:
        """Average local values over each field's domain."""
        return self._sums(self.space.volumes * values) / self._sums(self.space.volumes)

    def may_miss(
        self,
        prior: WhitenedPrior,
        stds: np.ndarray,
        factors: np.ndarray | None,
        lengths: np.ndarray,
    ) -> bool:
        """Return whether a few entries of the `prior` that these arguments gave are off."""
        multiply, scales = block_multiplier(prior.root), self._scales() / stds
        with np.errstate(divide="ignore"):  # The least keys are a draw in proportion to volume.
            keys = np.abs(gaussian_noise(prior.rows, [2**37])[0]) / self.space.volumes
        units = np.zeros((_SAMPLED_ENTRIES, len(keys)))
        for index in range(self.space.count):
            own = np.where(self.space.components == index, keys, np.inf)
            least = np.sort(np.concatenate(prior.comm.allgather(np.sort(own)[: len(units)])))
            units += own == np.resize(least[np.isfinite(least)], (len(units), 1))
        # The fields are independent, so one solve serves an entry of each.
        columns = prior.colour(prior.colour_transposed(units))
        wanted = stds[self.space.components] * (1.0 if factors is None else factors)
        variances, ratios, energies = (
            np.array([self._sums(row) for row in columns * other])
            for other in (units, units / wanted**2, multiply(columns))
        )
        of_deviations = np.sqrt(np.mean(np.log(ratios) ** 2, axis=0)) / 2
        of_lengths = np.log(16 * scales * energies / variances / lengths**2).mean(axis=0) / 2
        return not np.max([of_deviations, abs(of_lengths) / 2]) <= _SUSPICIOUS

    def misses(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of each entry's deviation, and of each field's relative length."""
        with self.prior() as prior:
            variances, counts = _variances(prior.whitened), self._sums(self.space.volumes)
            average = prior.whitened.colour_transposed(
                (self.space.volumes / np.sqrt(variances))[None]
            )
        # The variance's derivative by kappa^2 is -2 diag(A^-1 C).
        shifts = 0.1 / lengths**2
        with self.prior(shifts=shifts) as prior:
            slopes = self._means(np.log(variances / _variances(prior.whitened))) / shifts
        of_lengths = np.log(8 * slopes / lengths**2) / 2
        of_lengths[(of_lengths < 0) & (self._sums(average[0] ** 2) > _CONSTANT * counts**2)] = 0.0
        return np.log(variances) / 2, of_lengths

    def fitted(self, lengths: np.ndarray) -> MaternFields:
        """Return fields of deviation one and of these lengths. Those that have both are kept."""
        of_entries, of_lengths = self.misses(lengths)
        is_off = np.maximum(np.sqrt(self._means(of_entries**2)), abs(of_lengths) / 2) > _TOLERANCE
        fields, weights = self, np.ones(len(of_entries))
        for _ in range(_MOST_STEPS):
            of_entries *= is_off[self.space.components]
            of_lengths *= is_off & ~(abs(of_lengths) <= _FITTED)
            worst = np.abs(np.append(of_entries, of_lengths)).max()
            if self.space.comm.allreduce(bool(worst <= _FITTED), op=MPI.LAND):
                return fields
            # A deviation falls as W^2 where W is smooth, and as W where it is rough. A length falls
            # as kappa, or as its root between close edges. These powers converge in every case.
            level = self._means(of_entries)[self.space.components]
            weights = weights * np.exp(level / 2 + (of_entries - level) / 1.5)
            kappas = fields.kappas * np.exp(1.25 * of_lengths)
            fields = replace(fields, kappas=kappas, weights=weights)
            of_entries, of_lengths = fields.misses(lengths)
        raise InputError(
            "No Matern field on this grid or mesh has the prior's std and length. Check the "
            "length's units, or give Prior(root, mass=M) matrices of your own."
        )
