"""Gaussian priors, given by a square root of their precision."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.options import Default, check_options
from hesspetsc._engine.priors.arguments import entries
from hesspetsc._engine.priors.mass import diagonal_matrix, norm
from hesspetsc._engine.priors.whitened_prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable, kept


class Prior(Destroyable):
    """A Gaussian prior on the control, of precision R M^-1 R. Collective.

    R and M are symmetric positive definite, laid out as the control, and must not change.

    Args:
        root: R, or a vector that is its diagonal. With no `mass`, that vector holds the reciprocal
            of each entry's standard deviation.
        mass: M. By default the identity.
        mean: By default zero.
        active: Entries where it is zero stay at the mean. Neither matrix may couple them to the
            others.
        options_prefix: R's solver reads `-<prefix>prior_ksp_*`.

    Raises:
        InputError: An argument breaks these conditions.
        NotConverged: An iterative solver for R fails.
    """

    def __init__(
        self,
        root: PETSc.Mat | PETSc.Vec,
        *,
        mass: PETSc.Mat | None = None,
        mean: PETSc.Vec | None = None,
        active: PETSc.Vec | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if isinstance(root, PETSc.Vec):
            diagonal = kept("root", root, PETSc.Vec)
            root = diagonal_matrix(mpi_comm(diagonal), diagonal.array_r)
            if dm := grid_of(diagonal):
                root.setDM(dm)
        # What the package's algorithms work with. It is no part of the public interface.
        self.whitened = WhitenedPrior(root, mass, mean, active, options_prefix)

    @property
    def root(self) -> PETSc.Mat:
        """A new reference to R."""
        self.require_alive()
        return kept("root", self.whitened.root, PETSc.Mat)

    def sample(self, seed: int = Default.SEED) -> PETSc.Vec:
        """Sample the prior. Collective.

        Args:
            seed: The same seed gives the same sample on any number of ranks, unless the
                unknowns are numbered by rank, as a FormProblem's are.

        Returns:
            A new vector, laid out as the control.

        Raises:
            InputError: The seed is invalid, or the prior's matrices have changed.
        """
        prior = self.whitened
        with prior.in_use():
            check_options({"seed": seed})
            return prior.vec(prior.mean + prior.colour(gaussian_noise(prior.rows, [0], seed)))

    def cost(self, control: PETSc.Vec) -> float:
        """Evaluate the prior's term of an inversion's cost. Collective.

        Args:
            control: The point m.

        Returns:
            (m - mean) . R M^-1 R (m - mean) / 2.

        Raises:
            InputError: m is not finite or has another layout, or the matrices have changed.
        """
        prior = self.whitened
        with prior.in_use():
            departure = entries("control", control, prior.root) - prior.mean
            return norm(prior.comm, prior.whiten(departure[np.newaxis])) ** 2 / 2

    def destroy(self) -> None:
        """Free the factorisation. The caller's matrices stay as they are. Collective."""
        self.whitened.destroy()


def require_prior(prior: object) -> None:
    """Raise InputError unless this is a `Prior`."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior must be a hesspetsc.Prior, such as Prior(root), not a {type(prior).__name__}."
        )
