"""SLEPc's Krylov-Schur, run on what remains once the pairs already found are projected out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_block, as_vec, copy_columns, summed
from hesspetsc._engine.linalg.factorisation import package_options, set_solver_defaults
from hesspetsc._engine.linalg.matrices import as_aij, is_plain_aij
from hesspetsc._engine.linalg.solver import reason_name
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, SLEPc, python_errors
from hesspetsc._engine.runtime.lifetime import Destroyable, ShellContext
from hesspetsc._engine.runtime.options import (
    default_options,
    given_options,
    is_set,
    refused_options,
)
from hesspetsc._engine.spectra import solver_options
from hesspetsc._engine.spectra.pencil import Pencil
from hesspetsc._engine.spectra.search import EXTRA_PAIRS, Search
from hesspetsc._engine.spectra.spectrum import ROUNDING

Configure = Callable[["SLEPc.EPS"], object]
_NO_START_VECTOR = 77  # PETSc's error code.
# SLEPc takes a second pass where the first leaves less than this of a vector. Its own is 0.71.
_LEFT_AFTER_ONE_PASS = 0.2
# Not SLEPc's REFINE_ALWAYS, which stops at two passes: near a breakdown a vector needs a third.
_LEFT_IN_A_REPAIR = 0.99
_TOLERABLE_OVERLAP = 1e-12
# A vector inherits the errors of the two before it, so two sound ones in a row start afresh.
_REPAIRED_VECTORS = 2
_SKETCH_VECTORS = 2
_COLUMNS_AT_ONCE = 32


def basis_size(wanted: int) -> int:
    """Return the default ncv: under SLEPc's 2k, as restarts cost less than orthogonalising."""
    return max(wanted + min(wanted, 55 + wanted // 20), wanted + 20)


class _Callback(ShellContext):
    """A map of blocks as a shell matrix or preconditioner.

    An exception must not pass through SLEPc, which would keep its basis locked. It is stored,
    and `fallback` times the input stands in: a zero product ends the Krylov sequence.
    """

    def __init__(self, action: BlockMap, failures: list[Exception], fallback: float) -> None:
        self._action, self._failures, self._fallback = action, failures, fallback

    def mult(self, _mat: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._failures:
            try:
                y.array[:] = self._action(as_block(x))[0]
                return
            except Exception as error:
                self._failures.append(error)
        y.array[:] = self._fallback * x.array_r

    multTranspose = mult


class OnePassGuard:
    """One Gram-Schmidt pass in place of SLEPc's two, while that keeps a BV orthogonal. Collective.

    A single pass lets errors grow as the Lanczos polynomials do at zero. That is hardly at all for
    a Hessian, whose eigenvalues crowd there, and fast for a spectrum that lies away from it. Where
    a random sketch of the basis shows such growth, the next vectors get two passes.
    """

    def __init__(self, pencil: Pencil, basis: SLEPc.BV) -> None:
        self._pencil, self._basis = pencil, basis
        self._generator = np.random.default_rng(0)
        self._sketch = np.zeros((_SKETCH_VECTORS, len(pencil.rows)))
        self._repair(0)

    def _repair(self, vectors: int) -> None:
        """Give this many of the next vectors two passes."""
        self._to_repair, kinds = vectors, SLEPc.BV.OrthogRefineType
        left = _LEFT_IN_A_REPAIR if vectors else _LEFT_AFTER_ONE_PASS
        self._basis.setOrthogonalization(SLEPc.BV.OrthogType.CGS, kinds.IFNEEDED, left)

    def _add(self, vectors: Block) -> None:
        self._sketch += self._generator.standard_normal((_SKETCH_VECTORS, len(vectors))) @ vectors

    def see(self, newest: Block) -> None:
        """Test the newest basis vector against the sketch, and then add it to the sketch."""
        if np.abs(self._pencil.inner(self._sketch, newest)).max() > _TOLERABLE_OVERLAP:
            self._repair(_REPAIRED_VECTORS)
        elif self._to_repair:
            self._repair(self._to_repair - 1)
        self._add(newest)

    def restart(self, kept: int) -> None:
        """Sketch the basis anew, after a restart that has kept this many vectors."""
        self._sketch[...] = 0.0
        self._repair(_REPAIRED_VECTORS)  # The next vector is coupled to all that were kept.
        for start in range(0, kept, _COLUMNS_AT_ONCE):
            self._add(copy_columns(self._basis, range(start, min(start + _COLUMNS_AT_ONCE, kept))))


class KrylovSchur(Destroyable):
    """SLEPc's EPS, set up by the caller's `configure` and then by the options. Collective."""

    def __init__(self, search: Search, configure: Configure | None) -> None:
        self._search, pencil = search, search.pencil
        self._known = search.vectors
        self._taken, self._rest_is_zero = 0, False
        self._failures: list[Exception] = []
        self._guard: OnePassGuard | None = None
        self._cut: tuple[Block, float] | None = None  # At a stop: the last vector v, and |A v|.
        self._shells = [self._shell(self._multiply, 0.0)]
        self._eps = eps = SLEPc.EPS().create(pencil.mat.getComm())
        eps.setOptionsPrefix(pencil.options_prefix or None)
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setTolerances(search.tolerance)
        eps.setDimensions(search.wanted)
        # SLEPc's form of `on_root`. By default each rank would trust its own LAPACK.
        eps.getDS().setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
        if pencil.B is None:
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        else:
            self._shells.append(self._shell(pencil.multiply_b, 1.0))
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setPurify(False)
        eps.setOperators(*self._shells)
        self._usual_passes = eps.getBV().getOrthogonalization()
        try:
            self._take_settings(configure)
        except Exception:
            self.destroy()
            raise

    def _take_settings(self, configure: Configure | None) -> None:
        search, eps = self._search, self._eps
        with fail_together(search.pencil.comm):
            if configure is not None:
                configure(eps)
            self._has_own_solver = eps.getST().getKSP().getPC().getType() is not None
            with refused_options(search.pencil.options_prefix, "eps_", "st_", "rg_"):
                eps.setFromOptions()
        solver_options.require_own_count(eps)
        search.tolerance = eps.getTolerances()[0]
        search.wants_leading = solver_options.wants_leading(eps)
        self.is_plain = solver_options.is_plain(eps) and not self._has_own_solver

    def _shell(self, action: BlockMap, fallback: float) -> PETSc.Mat:
        mat, context = self._search.pencil.mat, _Callback(action, self._failures, fallback)
        shell = PETSc.Mat().createPython(mat.getSizes(), context, mat.getComm())
        shell.setUp()
        return shell

    def _multiply(self, block: Block) -> Block:
        """Multiply by the matrix, deflated of the pairs that were already known.

        SLEPc forms Ritz pairs only when its basis is full, or at a breakdown. So at a stop it gets
        a zero product, which leaves a Ritz vector x with a residual of at most |x . v| |A v|.
        """
        search, pencil = self._search, self._search.pencil
        product = search.multiply(block, self._known)
        if search.stop_requested and self.is_plain and self._cut is None:
            image = pencil.solve_b(product)
            self._cut = block.copy(), np.sqrt(pencil.inner(image, image).item())
            return np.zeros_like(product)
        search.raise_if_stopped()
        if self._guard is not None:
            self._guard.see(block)
        return product

    def _stopping_test(
        self, _eps: SLEPc.EPS, iteration: int, limit: int, converged: int, wanted: int
    ) -> int:
        reason = SLEPc.EPS.ConvergedReason
        if converged >= wanted:
            return reason.CONVERGED_TOL
        if self._failures or self._cut or self._rest_is_zero or not self._search.missing:
            return reason.CONVERGED_USER
        return reason.DIVERGED_ITS if iteration >= limit else reason.CONVERGED_ITERATING

    def _take_locked_pairs(
        self, eps: SLEPc.EPS, _iteration: int, converged: int, ritz: list[complex], _errors: object
    ) -> None:
        """Add newly locked pairs to the search. This EPS monitor runs after each restart."""
        if self._failures:
            return
        search, values = self._search, np.real(ritz)
        zero = np.abs(values) <= ROUNDING * max(search.largest, np.abs(values).max(initial=0))
        self._rest_is_zero = bool(zero[: converged + 1].any())
        fresh = range(self._taken, min(converged, self._taken + search.missing + EXTRA_PAIRS))
        self._taken = converged
        places = np.compress(~zero[fresh], fresh).tolist()
        try:
            values, vectors = values[places], search.room_for(len(places))
            for vector, place in zip(vectors, places, strict=True):
                vector[:] = copy_columns(eps.getBV(), [place])
            if self._cut:
                errors = self._cut[1] * np.abs(search.pencil.inner(vectors, self._cut[0])[:, 0])
                count = np.argmin(np.append(errors <= search.tolerance * np.abs(values), False))
                self._add(values[:count], vectors[:count])
                return
            self._add(values, vectors)
            if self._guard is not None and search.missing:
                kept = int((len(ritz) - converged) * eps.getKrylovSchurRestart())
                self._guard.restart(converged + max(kept - 1, 0))
        except Exception as error:
            self._failures.append(error)

    def _take_final_pairs(self) -> None:
        """Add the converged pairs to the search, once EPSSolve has ended."""
        pencil = self._search.pencil
        count = min(self._eps.getConverged(), self._search.missing)
        values, vectors = np.empty(count), np.empty((count, len(pencil.rows)))
        for index in range(count):
            values[index] = self._eps.getEigenpair(index, pencil.template).real
            vectors[index] = pencil.template.array_r
        # Not every method of SLEPc's scales its vectors in B's norm.
        squares = summed(pencil.comm, (vectors * pencil.multiply_b(vectors)).sum(axis=1))
        self._add(values, vectors / np.sqrt(squares)[:, np.newaxis])

    def _add(self, values: np.ndarray, vectors: np.ndarray) -> None:
        self._search.pencil.project_out(vectors, self._known)
        self._search.add(values, vectors)

    def _prepare_plain(self) -> None:
        """Set up plain Lanczos: take pairs as they lock, and use the pencil's checked B^-1."""
        self._eps.setMonitor(self._take_locked_pairs)
        if self._eps.getBV().getOrthogonalization() == self._usual_passes and not given_options(
            self._search.pencil.options_prefix, "bv_orthog"
        ):
            self._guard = OnePassGuard(self._search.pencil, self._eps.getBV())
        if self._search.pencil.B is not None:
            ksp = self._eps.getST().getKSP()
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            inverse = _Callback(self._search.pencil.solve_b, self._failures, 0.0)
            ksp.getPC().setPythonContext(SimpleNamespace(apply=inverse.mult))

    def _prepare_general(self) -> None:
        """Set up any other method or spectral transformation, with assembled matrices if any."""
        pencil, st = self._search.pencil, self._eps.getST()
        mat = self._shells[0] if len(self._known) else as_aij(pencil.mat)
        mat = mat if is_plain_aij(mat) else self._shells[0]
        weight = None if pencil.B is None else as_aij(pencil.B)
        self._eps.setOperators(mat, weight)
        if not is_plain_aij(mat) and not is_set(pencil.options_prefix, "st_matmode"):
            st.setMatMode(SLEPc.ST.MatMode.SHELL)
        inverts = st.getType() in ("sinvert", "cayley")
        direct = self._eps.getType() not in ("gd", "jd", "lobpcg", "rqcg", "ciss")
        if direct and (inverts or weight is not None) and not self._has_own_solver:
            set_solver_defaults(st.getKSP(), mat if inverts else weight, definite=False)
            st.getKSP().setFromOptions()

    def solve(self) -> None:
        """Add pairs until there are enough, or the rest need block Lanczos.

        They do if they are zero to rounding, and if plain Lanczos breaks down or reaches limits
        that the user did not set, as it does in a tight cluster.
        """
        search, eps, pencil = self._search, self._eps, self._search.pencil
        self._known, prefix = search.vectors, pencil.options_prefix
        _, columns, projected = eps.getDimensions()
        has_limits = max(columns, projected, eps.getTolerances()[1]) > 0
        if max(columns, projected) < 0 and eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR:
            columns = basis_size(search.missing)
        first = pencil.random(1)
        pencil.project_out(first, search.vectors)
        start = as_vec(first, pencil.template)
        with (
            fail_together(pencil.comm),
            refused_options(prefix, "eps_", "st_", "rg_", always=not self.is_plain),
            default_options(prefix + "st_", package_options(pencil.size)),
        ):
            eps.setDimensions(search.missing, *(min(n, pencil.size) for n in (columns, projected)))
            eps.setInitialSpace([start])
            if eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR and not eps.getStoppingTest():
                eps.setStoppingTest(self._stopping_test)
            self._prepare_plain() if self.is_plain else self._prepare_general()
            try:
                with python_errors():
                    eps.solve()
            except PETSc.Error as error:
                # With B, some versions start from a product, and refuse one that is zero.
                self._rest_is_zero = self.is_plain and error.ierr == _NO_START_VECTOR
                if not self._rest_is_zero:
                    raise
            finally:
                start.destroy()
                if self._failures:
                    raise self._failures.pop()
        search.raise_if_stopped()
        if not self.is_plain:
            self._take_final_pairs()
        if search.missing and not self._rest_is_zero:
            at_limit = eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.DIVERGED_ITS
            if at_limit and (has_limits or not self.is_plain):
                raise search.out_of_iterations()
            if not self.is_plain:
                raise NotConverged(f"SLEPc's {eps.getType()} ended with {reason_name(eps)}")

    def destroy(self) -> None:
        for each in (self._eps, *self._shells):
            # After an error inside it, SLEPc's basis stays locked.
            with suppress(PETSc.Error), python_errors():
                each.destroy()
