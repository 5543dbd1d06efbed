"""The Laplace posterior, from eigenpairs of the misfit's Hessian against the prior's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hesspetsc._adjoint import shell
from hesspetsc._adjoint.linearisation import Problem
from hesspetsc._errors import NotConverged, counted, warn
from hesspetsc._inference.prior import Prior
from hesspetsc._inference.whitened import WhitenedHessian
from hesspetsc._linalg.blocks import Block, as_block, summed
from hesspetsc._linalg.noise import gaussian_noise
from hesspetsc._linalg.solver import reason_name
from hesspetsc._options import Default, check_options
from hesspetsc._runtime.collective import fail_together
from hesspetsc._runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._runtime.lifetime import Destroyable
from hesspetsc._spectra.leading import complete, expected_products, open_search
from hesspetsc._spectra.search import Watcher

_WIDTH = 64
# Streams of noise that a prior's sample and the eigensolver's start do not use.
_SIGN_STREAM, _FIRST_SAMPLE_STREAM = 2**40, 2**41


class Posterior(Destroyable):
    """What `laplace` returns. All methods are collective.

    With the pairs (lambda, w) of R^-1 H R^-1, the covariance is R^-1 (I - W D W^T) R^-1, where
    D = lambda / (1 + lambda). `eigenvalues` holds all that were found; those at or below -1 are
    left out of the rest.
    """

    def __init__(self, mean: PETSc.Vec, prior: Prior, hessian: PETSc.Mat, scale: float) -> None:
        self._mean, self._prior, self._hessian, self._scale = mean.copy(), prior, hessian, scale
        self._comm = mpi_comm(mean)
        self._curvature = WhitenedHessian(prior)
        self._curvature.move_to(hessian, scale, 0.0)
        self._matrix = self._curvature.as_matrix()

    def _keep(self, values: np.ndarray, vectors: Block) -> None:
        self.eigenvalues, self._vectors = values, vectors
        self._values = np.where(values > -1, values, 0.0)

    def _shrink(self, block: Block, fractions: np.ndarray | float) -> Block:
        """(I - W diag(fractions) W^T) z."""
        return block - (summed(self._comm, block @ self._vectors.T) * fractions) @ self._vectors

    def _white_covariance(self, block: Block) -> Block:
        return self._shrink(block, self._values / (1 + self._values))

    def covariance(self, vec: PETSc.Vec) -> PETSc.Vec:
        """The covariance matrix times a vector."""
        colour = self._prior._colour
        return self._prior._vec(colour(self._white_covariance(colour(as_block(vec)))))

    def samples(self, count: int, seed: int = 0) -> Iterator[PETSc.Vec]:
        """Controls drawn from the posterior, the same on any number of ranks."""
        streams = range(_FIRST_SAMPLE_STREAM, _FIRST_SAMPLE_STREAM + count)
        for start in range(0, count, _WIDTH):
            noise = gaussian_noise(self._prior._rows, streams[start : start + _WIDTH], seed)
            for draw in self._prior._colour(self._shrink(noise, 1 - (1 + self._values) ** -0.5)):
                yield self._prior._vec(draw + self._mean.array_r)

    def standard_deviations(self, probes: int = Default.PROBES) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The prior's and the posterior's, entry by entry. Both are sums of squares.

        The pairs' share is exact. The rest is probed with `probes` vectors of random signs that
        between them cover each entry once: exact up to that many entries, and unbiased beyond.
        """
        check_options({"probes": probes})
        colour = self._prior._colour
        groups, count = self._probe_groups(probes)
        signs = np.sign(gaussian_noise(self._prior._rows, [_SIGN_STREAM]))
        rest = np.zeros(len(groups))
        for start in range(0, count, _WIDTH):
            block = signs * (groups == np.arange(start, min(start + _WIDTH, count))[:, np.newaxis])
            rest += (colour(self._shrink(block, 1.0)) ** 2).sum(axis=0)
        before, after = rest, rest.copy()
        for start in range(0, len(self._values), _WIDTH):
            squares = colour(self._vectors[start : start + _WIDTH]) ** 2
            before += squares.sum(axis=0)
            after += (squares / (1 + self._values[start : start + _WIDTH, np.newaxis])).sum(axis=0)
        return self._prior._vec(np.sqrt(before)), self._prior._vec(np.sqrt(after))

    def _probe_groups(self, probes: int) -> tuple[np.ndarray, int]:
        """Each entry's probe. On a grid, those that share one lie on a wide lattice."""
        rows, size, dm = self._prior._rows, self._mean.getSize(), grid_of(self._prior.root)
        if size <= probes or not dm or probes < dm.getDof():
            return rows % probes, min(size, probes)
        fields, columns = dm.getDof(), dm.getSizes()[0]
        period = math.isqrt(probes // fields)
        cell, field = np.divmod(rows, fields)
        y, x = np.divmod(cell, columns)
        return ((y % period) * period + x % period) * fields + field, period**2 * fields

    def quantity_std(self, gradient: PETSc.Vec) -> np.ndarray:
        """The standard deviation of a quantity with 0, 1, 2, ... of the pairs.

        `gradient` is the quantity's, as `hesspetsc.gradient` gives it.
        """
        white = self._prior._colour(self._scale * as_block(gradient))
        squares = summed(self._comm, self._vectors @ white[0]) ** 2
        outside = self._comm.allreduce(float((self._shrink(white, 1.0) ** 2).sum()))
        informed = np.append(0.0, np.cumsum(squares / (1 + self._values)))
        return np.sqrt(outside + informed + np.append(np.cumsum(squares[::-1])[::-1], 0.0))

    def quantity_std_by_cg(self, gradient: PETSc.Vec, options_prefix: str = "") -> float:
        """The same with the whole Hessian, by CG that the pairs precondition.

        It answers to `-<prefix>quantity_ksp_*`, and raises NotConverged where it fails.
        """
        white = self._prior._vec(self._prior._colour(self._scale * as_block(gradient)))
        solution, ksp = white.duplicate(), PETSc.KSP().create(white.getComm())
        self._curvature.move_to(self._hessian, self._scale, 1.0)
        try:
            ksp.setOptionsPrefix(options_prefix + "quantity_")
            ksp.setOperators(self._matrix)
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=1e-4, max_it=5000)  # The variance's error is its square.
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Preconditioner(self))
            ksp.setFromOptions()
            ksp.solve(white, solution)
            if ksp.getConvergedReason() < 0:
                raise NotConverged(
                    f"CG with the whole Hessian stopped with {reason_name(ksp)}. If the Hessian "
                    "is indefinite, use --hessian gauss-newton; else take more --modes."
                )
            return math.sqrt(max(white.dot(solution), 0.0))
        finally:
            for each in (ksp, white, solution):
                each.destroy()

    def destroy(self) -> None:
        for each in (self._matrix, self._hessian, self._mean):
            each.destroy()


class _Preconditioner:
    def __init__(self, posterior: Posterior) -> None:
        self._inverse = posterior._white_covariance

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._inverse(as_block(x))[0]


def laplace(
    problem: Problem,
    prior: Prior,
    k: int,
    *,
    hessian: str = Default.HESSIAN,
    hessian_scale: float = Default.HESSIAN_SCALE,
    groups: int = 1,
    solver: str = Default.SOLVER,
    min_eigenvalue: float | None = None,
    options_prefix: str | None = None,
) -> Posterior:
    """Collective. The Gaussian about the problem's present control, from k eigenpairs.

    J is the negative logarithm of the likelihood. `solver` and the arguments after it are those
    of `eigenpairs`. If fewer pairs converge, NotConverged has their posterior as its `partial`.
    """
    check_options({"hessian_scale": hessian_scale})
    prior._require_layout(problem.control)
    mat = shell.hessian(
        problem, hessian, groups=groups, expected_products=expected_products(k, solver)
    )
    mat.scale(hessian_scale)
    return find_posterior(problem, prior, mat, k, solver, min_eigenvalue, options_prefix, Watcher())


def find_posterior(
    problem: Problem,
    prior: Prior,
    mat: PETSc.Mat,
    k: int,
    solver: str,
    min_eigenvalue: float | None,
    options_prefix: str | None,
    watcher: Watcher,
) -> Posterior:
    """Collective. The posterior takes over the Hessian `mat`."""
    posterior = Posterior(problem.control, prior, mat, problem.cell_area)
    prefix = getattr(problem, "options_prefix", "") if options_prefix is None else options_prefix
    with (
        fail_together(mpi_comm(mat)),
        open_search(posterior._matrix, k, None, prefix, min_eigenvalue, watcher) as search,
    ):
        try:
            complete(search, solver)
        except NotConverged as error:
            error.partial = posterior
            raise
        finally:
            order = search.leading()
            posterior._keep(search.values[order], search.vectors[order])
            _warn_about(posterior.eigenvalues, search.pencil.size, k, min_eigenvalue)
    return posterior


def _warn_about(values: np.ndarray, dimension: int, k: int, threshold: float | None) -> None:
    last = threshold if threshold and len(values) < k else np.abs(values).min(initial=np.inf)
    if len(values) < dimension and 1 < last < np.inf:
        remedy = "Lower --min-eigenvalue to 1" if threshold and len(values) < k else "Raise --modes"
        hint = "" if threshold else "; with --min-eigenvalue 1 it stops where there are enough"
        warn(
            f"The spectrum was cut at an eigenvalue of {last:.3g}, which is above 1, so the "
            f"posterior's deviations are too large. {remedy}{hint}."
        )
    if negative := int((values <= -1).sum()):
        warn(
            f"The spectrum has {counted(negative, 'eigenvalue')} at or below -1 "
            f"(down to {values.min():.3g}): the point is not a minimum, and such pairs are left "
            "out. Continue the inversion, or use --hessian gauss-newton."
        )
