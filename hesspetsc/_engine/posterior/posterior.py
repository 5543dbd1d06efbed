"""The Laplace posterior, from the KKT factorisation or from the leading eigenpairs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, warn
from hesspetsc._engine.linalg.blocks import (
    Block,
    as_block,
    basis_block,
    block_width,
    new_basis,
    summed,
)
from hesspetsc._engine.linalg.matrices import norms
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.linalg.solver import reason_name
from hesspetsc._engine.optimise.whitened import Shell
from hesspetsc._engine.options import COUNT, WHOLE, Default, check_options
from hesspetsc._engine.posterior.chain import WARM_UP, Chain
from hesspetsc._engine.posterior.exact import ExactCovariance
from hesspetsc._engine.posterior.expansion import Expansion
from hesspetsc._engine.posterior.low_rank import LowRankCovariance
from hesspetsc._engine.posterior.variances import pointwise_variances
from hesspetsc._engine.priors.arguments import entries
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, SLEPc
from hesspetsc._engine.runtime.lifetime import Destroyable
from hesspetsc._engine.runtime.options import refused_options

_FIRST_SAMPLE_STREAM = 2**41
# Exact samples share factorisations, so many are made at once. A KKT vector is about this many
# times as long as a control.
_KKT_LENGTH, _MOST_SAMPLES = 4, 1024
_QUANTITIES_AT_ONCE = 16


class Posterior(Destroyable):
    """The Gaussian that `laplace` returns. All methods are collective, and need the prior alive.

    Away from the MAP estimate of a cost that is not quadratic, the Hessian is not the posterior's.
    Only its eigenpairs are then given, and all else raises InputError.

    Attributes:
        method: "exact", from the KKT factorisation, or "low-rank", from eigenpairs.
        eigenvalues: The leading ones of H v = lambda P v, P being the prior's precision.
        informed_directions: The number of all eigenvalues above 1. None if truncated at `k`.
        deviation_error: None if the last `standard_deviations` were exact for this Gaussian. If
            they were estimates, the largest relative error that their check found.
        acceptance: The share of its steps that the last `chain` accepted. None before any.
    """

    def __init__(
        self,
        expansion: Expansion,
        pairs: LowRankCovariance,
        reported: int,
        exact: ExactCovariance | None,
    ) -> None:
        self._expansion, self._prior = expansion, expansion.prior.whitened
        self._pairs, self._exact, self._gaussian = pairs, exact, exact or pairs
        self._basis: SLEPc.BV | None = None
        self.eigenvalues = pairs.values[:reported]
        self.informed_directions = self._gaussian.informed_directions
        self.method = "low-rank" if exact is None else "exact"
        self.deviation_error: float | None = None
        self.acceptance: float | None = None

    def require_minimum(self) -> None:
        """Raise InputError unless the Hessian is that of the MAP estimate. Not collective."""
        if self._expansion.objection:
            raise InputError(self._expansion.objection)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """Guard a public call: this posterior and its prior must be alive and unchanged."""
        self.require_alive()
        self.require_minimum()
        with self._prior.in_use():
            yield

    @property
    def mean(self) -> PETSc.Vec:
        """A new vector: the control, after the Newton step that its inversion left undone."""
        with self._in_use():
            return self._prior.vec(self._expansion.mean)

    @property
    def log_evidence(self) -> float | None:
        """-J - the prior's cost - log det(I + P^-1 H) / 2, at the mean.

        None if the Gaussian is truncated at `k`, or its pairs leave an error of over 0.05.
        """
        self.require_minimum()
        cost, volume = self._expansion.least_cost, self._gaussian.log_determinant
        return None if cost is None or volume is None else float(-cost - volume / 2)

    def _euclidean(self, name: str, gradient: PETSc.Vec) -> Block:
        """Check a caller's gradient of a quantity / cell_area, and return that of the quantity."""
        area = getattr(gradient, "cell_area", self._expansion.problem.cell_area)
        return area * entries(name, gradient, self._prior.root)[np.newaxis]

    def _whitened(self, gradient: PETSc.Vec) -> Block:
        """Check a caller's gradient, and return the quantity's gradient by z."""
        return self._prior.colour_transposed(self._euclidean("gradient", gradient))

    @property
    def eigenvectors(self) -> SLEPc.BV | None:
        """A column v for each eigenvalue, with v . P v = 1, or None if there are none.

        They are made on first use, and outlast the posterior.
        """
        self.require_alive()
        with self._prior.in_use():
            white = self._pairs.vectors[: len(self.eigenvalues)]
            if len(white) and (self._basis is None or not self._basis.handle):
                like = self._prior.vec(self._expansion.mean)
                basis = new_basis(like, len(white))
                like.destroy()
                columns, width = basis_block(basis), self._prior.block_width
                for part in (slice(start, start + width) for start in range(0, len(white), width)):
                    columns[part] = self._prior.colour(white[part])
                self._basis = basis
            return self._basis

    def covariance(self, vec: PETSc.Vec) -> PETSc.Vec:
        """Multiply a vector by the posterior's covariance.

        Args:
            vec: A vector laid out as the control.

        Returns:
            A new vector.

        Raises:
            InputError: `vec` is not finite, or has another layout.
        """
        with self._in_use():
            block = entries("vec", vec, self._prior.root)[np.newaxis]
            return self._prior.vec(self._gaussian.covariance(block))

    def samples(self, count: int, seed: int = Default.SEED) -> Iterator[PETSc.Vec]:
        """Sample the posterior.

        An exact posterior's samples have its standard deviation to 1e-4 in every direction. They
        may share further factorisations, so ask for all that you need in one call.

        Args:
            count: The number of samples.
            seed: The same seed gives the same samples on any number of ranks, wherever the
                prior's `sample` does.

        Returns:
            An iterator of new vectors. Advancing it is collective.

        Raises:
            InputError: `count` or `seed` is invalid.
            NotConverged: Exact samples cannot reach that accuracy.
        """
        with self._in_use():
            check_options({"samples": count, "seed": seed})
        return (
            self._prior.vec(self._expansion.mean + each)
            for _, departures in self._draws(count, seed)
            for each in departures
        )

    def _draws(self, count: int, seed: int) -> Iterator[tuple[Block, Block]]:
        """Yield blocks of white noise, each with the departures from the mean that it gives."""
        streams = range(_FIRST_SAMPLE_STREAM, _FIRST_SAMPLE_STREAM + count)
        prior, width = self._prior, self._prior.block_width
        if self._exact is not None:
            width = min(block_width(prior.comm, _KKT_LENGTH * prior.size), _MOST_SAMPLES)
        # Where samples outnumber the unknowns, their map from noise is cheaper as a matrix.
        by_matrix = self._exact is not None and prior.size < min(len(streams), width)
        rows, matrix = np.arange(prior.size) if by_matrix else prior.rows, None
        for part in (streams[start : start + width] for start in range(0, len(streams), width)):
            with self._in_use():
                noise = gaussian_noise(rows, part, seed)
                if by_matrix and matrix is None:
                    matrix = self._gaussian.samples(1.0 * np.equal.outer(rows, prior.rows))
                samples = self._gaussian.samples(noise) if matrix is None else noise @ matrix
            yield noise[:, prior.rows] if by_matrix else noise, samples

    def chain(self, steps: int, seed: int = Default.SEED) -> Iterator[PETSc.Vec]:
        """Run a Markov chain on the true posterior, by generalised pCN from this Gaussian.

        Each step runs the model once, as do 200 earlier ones that tune the step's length. A failed
        solve, or a step beyond the inversion's bounds, is a rejection. Steps are taken in batches,
        so whenever you get a state or an error, the problem is as you left it.

        Args:
            steps: The number of states.
            seed: As for `samples`.

        Returns:
            An iterator of new vectors. Advancing it is collective, and updates `acceptance`.

        Raises:
            InputError: `steps` or `seed` is invalid, or the problem has no `value`.
            NotConverged: After the last state, if the chain did not move.
        """
        with self._in_use():
            COUNT("steps", steps)
            WHOLE("seed", seed)
            chain = Chain(self._expansion, seed)

        def states(draws: Iterator[tuple[Block, Block]]) -> Iterator[PETSc.Vec]:
            while chain.steps < steps:
                with self._in_use():
                    visited = chain.advance(draws)
                for control, acceptance in visited:
                    self.acceptance = acceptance
                    yield self._prior.vec(control)
            chain.require_movement()

        return states(self._draws(WARM_UP + steps, seed))

    def standard_deviations(self, probes: int = Default.PROBES) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Compute pointwise standard deviations, by selected inversion.

        Where that is not possible, as with a shell prior, they are estimates. An InputWarning then
        says so, and `deviation_error` is set.

        Args:
            probes: Estimates have a relative standard error of 1 / sqrt(2 probes) or less. With
                no more unknowns than this, the deviations are always exact.

        Returns:
            New vectors: the prior's, and the posterior's.

        Raises:
            InputError: `probes` is not a positive integer.
        """
        with self._in_use():
            check_options({"probes": probes})
            variances, error, cause = pointwise_variances(self._prior, self._gaussian, probes)
            self.deviation_error = error
            if error is not None:
                warn(
                    "The pointwise standard deviations are estimates, with relative errors of up "
                    f"to about {error:.1e}. {cause} Raise `probes` for better ones."
                )
            before, after = np.sqrt(variances)
            return self._prior.vec(before), self._prior.vec(after)

    def quantity_std(self, gradient: PETSc.Vec) -> np.ndarray:
        """Compute the standard deviation of a linearised quantity of interest.

        Args:
            gradient: The quantity's gradient, as `hesspetsc.gradient` gives it.

        Returns:
            Its values with 0, 1, 2, ... of the reported pairs. The last is always this posterior's
            own: from the KKT factorisation, or from all the pairs that were found.

        Raises:
            InputError: `gradient` is not finite, or has another layout.
        """
        with self._in_use():
            block = self._euclidean("gradient", gradient)
            by_pairs = self._pairs.quantity_variances(self._prior.colour_transposed(block))
            own = by_pairs[-1] if self._exact is None else self._exact.quantity_variances(block)
            return np.sqrt(np.append(by_pairs[: max(len(self.eigenvalues), 1)], own))

    def quantity_stds(self, gradients: Sequence[PETSc.Vec]) -> np.ndarray:
        """Compute several quantities' standard deviations, with the full Hessian.

        An exact posterior solves for them in blocks. A low-rank one uses `quantity_std_by_cg`.

        Args:
            gradients: The quantities' gradients, as `hesspetsc.gradient` gives them.

        Returns:
            The prior's deviations and the posterior's, as two rows.

        Raises:
            InputError: It is not a list, or a gradient is not finite or has another layout.
            NotConverged: CG fails, or meets negative curvature.
        """
        if not isinstance(gradients, Sequence):
            raise InputError("gradients must be a list of vectors. For one, use quantity_std.")
        found = np.zeros((2, len(gradients)))
        with self._in_use():
            for start in range(0, len(gradients), _QUANTITIES_AT_ONCE):
                batch = range(len(gradients))[start : start + _QUANTITIES_AT_ONCE]
                block = np.vstack([self._euclidean(f"gradients[{i}]", gradients[i]) for i in batch])
                found[0, batch] = norms(self._prior.comm, self._prior.colour_transposed(block))
                if self._exact is not None:
                    found[1, batch] = np.sqrt(self._exact.quantity_variances(block))
            if self._exact is None:
                for index in np.flatnonzero(found[0]).tolist():
                    found[1, index] = self.quantity_std_by_cg(gradients[index])
        return found

    def low_rank_quantity_std(self, gradient: PETSc.Vec) -> np.ndarray:
        """As `quantity_std`, but from the reported pairs alone, whatever the method."""
        self.require_minimum()
        variances = self._pairs.quantity_variances(self._whitened(gradient))
        return np.sqrt(variances[: len(self.eigenvalues) + 1])

    def quantity_std_by_cg(self, gradient: PETSc.Vec, options_prefix: str = "") -> float:
        """Compute a quantity's standard deviation by CG with the full Hessian.

        The posterior's covariance preconditions it.

        Args:
            gradient: The quantity's gradient, as `hesspetsc.gradient` gives it.
            options_prefix: The solver reads `-<prefix>quantity_ksp_*`.

        Returns:
            The standard deviation, which does not depend on where the spectrum was truncated.

        Raises:
            InputError: `gradient` or a solver option is invalid.
            NotConverged: The solve fails, or meets negative curvature.
        """
        prior, prefix = self._prior, (options_prefix or "") + "quantity_"
        with self._in_use(), ExitStack() as held, fail_together(prior.comm):
            white = self._whitened(gradient)
            rhs, solution = prior.vec(white), prior.vec(0 * white)
            ksp = PETSc.KSP().create(rhs.getComm())
            mat = Shell(self._expansion.multiply).as_matrix(prior)
            for each in (rhs, solution, mat, ksp):
                held.callback(each.destroy)
            ksp.setOptionsPrefix(prefix)
            ksp.setOperators(mat)
            ksp.setType("cg")
            ksp.setTolerances(rtol=1e-4, max_it=5000)  # The variance's error is its square.
            pc = ksp.getPC()
            pc.setType("python")
            pc.setPythonContext(SimpleNamespace(apply=self._precondition))
            # A traceback can keep the PC until Python ends, when freeing its context would crash.
            held.callback(pc.setType, "none")
            with refused_options(prefix, "ksp_", "pc_"):
                if PETSc.Options(prefix).getString("ksp_type", "cg") == "cg":
                    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                ksp.setFromOptions()
                ksp.solve(rhs, solution)
            return math.sqrt(self._checked_variance(ksp, white, as_block(solution)))

    def _precondition(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._gaussian.white_covariance(as_block(x))[0]

    def _checked_variance(self, ksp: PETSc.KSP, white: Block, solution: Block) -> float:
        """Return the variance from a solve, or raise NotConverged if its residual is too large."""
        both = np.vstack([white, white - self._expansion.multiply(solution)])
        size, left = summed(
            self._prior.comm, (both * self._gaussian.white_covariance(both)).sum(axis=1)
        )
        variance = summed(self._prior.comm, both @ solution[0]).sum()
        if ksp.getConvergedReason() < 0:
            outcome = f"stopped with {reason_name(ksp)}"
        elif not left <= max(100 * ksp.getTolerances()[0], 1e-2) ** 2 * size:
            outcome = f"left a relative residual of {math.sqrt(left / size):.1e}"
        elif variance < 0:
            outcome = "met negative curvature"
        else:
            return float(variance)
        raise NotConverged(
            f"{ksp.getType().upper()} with the full Hessian {outcome}. If the Hessian is "
            'indefinite, use `hessian="gauss-newton"`; else take more `modes`.'
        )

    def destroy(self) -> None:
        """Free the Hessian and its factorisation."""
        self._basis = None
        if self._exact is not None:
            self._exact.destroy()
        self._expansion.hessian.destroy()
