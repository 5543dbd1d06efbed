"""The Laplace posterior, from eigenpairs of the misfit's Hessian against the prior's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from hesspetsc._adjoint import shell
from hesspetsc._adjoint.linearisation import Problem
from hesspetsc._errors import NotConverged, counted, warn
from hesspetsc._inference.arguments import control_of, entries
from hesspetsc._inference.low_rank import WIDTH, LowRank
from hesspetsc._inference.petsc_errors import SolverErrors
from hesspetsc._inference.prior import Prior, require_prior
from hesspetsc._inference.whitened import WhitenedHessian, shell_matrix
from hesspetsc._linalg.blocks import Block, BlockMap, as_block, basis_block, new_basis, summed
from hesspetsc._linalg.noise import gaussian_noise
from hesspetsc._linalg.solver import reason_name
from hesspetsc._options import Default, check_options
from hesspetsc._runtime.collective import fail_together
from hesspetsc._runtime.libraries import PETSc, SLEPc
from hesspetsc._runtime.lifetime import Destroyable
from hesspetsc._spectra.leading import complete, expected_products, open_search
from hesspetsc._spectra.search import Watcher

_FIRST_SAMPLE_STREAM = 2**41
# Leaving out an eigenvalue above this makes no deviation more than 1% too small.
_NEGLIGIBLE_CURVATURE = -0.02


class Posterior(Destroyable):
    """What `laplace` returns. All methods are collective, and need the prior to be alive.

    `eigenvalues` are those of H v = lambda P v, P being the prior's precision. It holds all that
    were found; those at or below -1 are left out of the covariance.
    """

    def __init__(self, mean: PETSc.Vec, prior: Prior, hessian: PETSc.Mat, scale: float) -> None:
        self._mean, self._prior = mean.array_r.copy(), prior
        self._hessian, self._scale = hessian, scale
        self._curvature = WhitenedHessian(prior)
        self._curvature.move_to(hessian, scale, 0.0)
        self._matrix = self._curvature.as_matrix()
        self._basis: SLEPc.BV | None = None

    def _keep(self, values: np.ndarray, vectors: Block) -> None:
        self.eigenvalues, self._pairs = values, LowRank(self._prior, values, vectors)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        self.require_alive()
        with self._prior._in_use():
            yield

    def _whitened(self, name: str, vec: PETSc.Vec) -> Block:
        return self._prior._colour_transposed(entries(name, vec, self._prior._root)[np.newaxis])

    @property
    def eigenvectors(self) -> SLEPc.BV | None:
        """A column v for each eigenvalue, with v . P v = 1, or None if there are none.

        They are made on first use, and outlast the posterior.
        """
        with self._in_use():
            white = self._pairs.vectors
            if len(white) and (self._basis is None or not self._basis.handle):
                like = self._prior._vec(self._mean)
                basis = new_basis(like, len(white))
                like.destroy()
                columns = basis_block(basis)
                for part in (slice(start, start + WIDTH) for start in range(0, len(white), WIDTH)):
                    columns[part] = self._prior._colour(white[part])
                self._basis = basis
            return self._basis

    def covariance(self, vec: PETSc.Vec) -> PETSc.Vec:
        """The covariance matrix times a vector."""
        with self._in_use():
            white = self._pairs.covariance(self._whitened("vec", vec))
            return self._prior._vec(self._prior._colour(white))

    def samples(self, count: int, seed: int = Default.SEED) -> Iterator[PETSc.Vec]:
        """Controls drawn from the posterior, the same on any number of ranks."""
        with self._in_use():
            check_options({"samples": count, "seed": seed})
        return self._draws(range(_FIRST_SAMPLE_STREAM, _FIRST_SAMPLE_STREAM + count), seed)

    def _draws(self, streams: range, seed: int) -> Iterator[PETSc.Vec]:
        for start in range(0, len(streams), WIDTH):
            with self._in_use():
                noise = gaussian_noise(self._prior._rows, streams[start : start + WIDTH], seed)
                draws = self._prior._colour(self._pairs.draws(noise))
            for draw in draws:
                self._prior.require_alive()
                yield self._prior._vec(draw + self._mean)

    def standard_deviations(self, probes: int = Default.PROBES) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The prior's and the posterior's, entry by entry. Both are sums of squares.

        The pairs' share is exact. The rest is probed with `probes` vectors of random signs that
        between them cover each entry once: exact up to that many entries, and unbiased beyond.
        """
        with self._in_use():
            check_options({"probes": probes})
            before, after = self._pairs.variances(probes)
            return self._prior._vec(np.sqrt(before)), self._prior._vec(np.sqrt(after))

    def quantity_std(self, gradient: PETSc.Vec) -> np.ndarray:
        """The standard deviation of a quantity with 0, 1, 2, ... of the pairs.

        `gradient` is the quantity's, as `hesspetsc.gradient` gives it.
        """
        with self._in_use():
            white = self._scale * self._whitened("gradient", gradient)
            return np.sqrt(self._pairs.quantity_variances(white))

    def quantity_std_by_cg(self, gradient: PETSc.Vec, options_prefix: str = "") -> float:
        """The same with the whole Hessian, by CG that the pairs precondition.

        It answers to `-<prefix>quantity_ksp_*`, and raises NotConverged where it fails.
        """
        prior, prefix = self._prior, (options_prefix or "") + "quantity_"
        with self._in_use(), ExitStack() as held, fail_together(prior._comm):
            white = self._scale * self._whitened("gradient", gradient)
            rhs, solution = prior._vec(white), prior._vec(0 * white)
            ksp = PETSc.KSP().create(rhs.getComm())
            errors = SolverErrors(prefix, ("ksp_", "pc_"))
            mat = shell_matrix(prior, errors.watched(self._curvature.multiply_block))
            for each in (rhs, solution, mat, ksp):
                held.callback(each.destroy)
            self._curvature.move_to(self._hessian, self._scale, 1.0)
            ksp.setOptionsPrefix(prefix)
            ksp.setOperators(mat)
            ksp.setType("cg")
            ksp.setTolerances(rtol=1e-4, max_it=5000)  # The variance's error is its square.
            pc = ksp.getPC()
            pc.setType("python")
            pc.setPythonContext(_Preconditioner(self._pairs.covariance))
            # An error's traceback can keep it until Python has ended, when freeing it would crash.
            held.callback(pc.setType, "none")
            with errors:
                if PETSc.Options(prefix).getString("ksp_type", "cg") == "cg":
                    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                ksp.setFromOptions()
                ksp.solve(rhs, solution)
            return math.sqrt(self._checked_variance(ksp, white, as_block(solution)))

    def _checked_variance(self, ksp: PETSc.KSP, white: Block, solution: Block) -> float:
        both = np.vstack([white, white - self._curvature.multiply_block(solution)])
        size, left = summed(self._prior._comm, (both * self._pairs.covariance(both)).sum(axis=1))
        variance = summed(self._prior._comm, both @ solution[0]).sum()
        if ksp.getConvergedReason() < 0:
            outcome = f"stopped with {reason_name(ksp)}"
        elif not left <= max(100 * ksp.getTolerances()[0], 1e-2) ** 2 * size:
            outcome = f"left a relative residual of {math.sqrt(left / size):.1e}"
        elif variance < 0:
            outcome = "met negative curvature"
        else:
            return float(variance)
        raise NotConverged(
            f"{ksp.getType().upper()} with the whole Hessian {outcome}. If the Hessian is "
            "indefinite, use --hessian gauss-newton; else take more --modes."
        )

    def destroy(self) -> None:
        self._basis = None
        for each in (self._matrix, self._hessian):
            each.destroy()


class _Preconditioner:
    def __init__(self, inverse: BlockMap) -> None:
        self._inverse = inverse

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
    require_prior(prior)
    with prior._in_use():
        check_options({"hessian_scale": hessian_scale, "solver": solver})
        entries("The problem's control", control_of(problem), prior._root)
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
        open_search(posterior._matrix, k, None, prefix, min_eigenvalue, watcher) as search,
        fail_together(prior._comm),
    ):
        failure = None
        try:
            with fail_together(prior._comm):
                complete(search, solver)
        except NotConverged as error:
            failure, error.partial = error, posterior
        order = search.leading()
        values = search.values[order]
        posterior._keep(values, search.vectors[order] * search.signs()[order, np.newaxis])
        by_threshold = min_eigenvalue and len(values) < k and failure is None
        cut = min_eigenvalue if by_threshold else np.abs(values).min(initial=np.inf)
        cut = float(cut) if len(values) < search.pencil.size else 0.0  # type: ignore[arg-type]
        least = 0.0
        if failure is None and -cut < _NEGLIGIBLE_CURVATURE:
            least = posterior._pairs.least_left_out(posterior._curvature.multiply_block)
        _warn_about(values, cut, least, min_eigenvalue, bool(by_threshold))
        if failure is not None:
            raise failure
    return posterior


def _warn_about(
    values: np.ndarray, cut: float, least: float, threshold: float | None, by_threshold: bool
) -> None:
    """`least` bounds an eigenvalue that is smaller in size than `cut`, and so was left out."""
    sentences = []
    if 1 < cut < np.inf:
        remedy = "Lower --min-eigenvalue to 1" if by_threshold else "Raise --modes"
        hint = "" if threshold else "; with --min-eigenvalue 1 it stops where there are enough"
        sentences.append(
            f"The spectrum was cut at an eigenvalue of {cut:.3g}, which is above 1, so the "
            f"posterior's deviations are too large. {remedy}{hint}."
        )
    if least < _NEGLIGIBLE_CURVATURE:
        remedy = "Lower --min-eigenvalue" if by_threshold else "Raise --modes"
        effect = "the point is not a minimum. Continue the inversion"
        if least > -1:
            effect = (
                f"the deviation is at least {(1 + least) ** -0.5:.3g} times that given. {remedy}"
            )
        sentences.append(
            "The spectrum was cut before some negative curvature, an eigenvalue at or below "
            f"{least:.3g}. In that direction {effect}, or use --hessian gauss-newton."
        )
    if sentences:
        warn(" ".join(sentences))
    if negative := int((values <= -1).sum()):
        warn(
            f"The spectrum has {counted(negative, 'eigenvalue')} at or below -1 (down to "
            f"{values.min():.3g}): the point is not a minimum, and this negative curvature is "
            "left out. Continue the inversion, or use --hessian gauss-newton."
        )
