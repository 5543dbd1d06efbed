"""SLEPc's Krylov-Schur, run on what remains once the pairs already found are projected out."""

from __future__ import annotations

import numpy as np

from hesspetsc._linalg.blocks import as_block, as_vec, copy_columns, summed
from hesspetsc._linalg.factorisation import package_options, set_solver_defaults
from hesspetsc._runtime.libraries import PETSc, SLEPc
from hesspetsc._runtime.options import default_options
from hesspetsc._spectra.search import SPARE_PAIRS, Search
from hesspetsc._spectra.spectrum import ROUNDING


def basis_size(wanted: int) -> int:
    """Columns of the basis. Below SLEPc's 2k, as orthogonalisation costs more than restarts."""
    return max(wanted + min(wanted, 60 + wanted // 4), wanted + 20)


class _Run:
    """The shell matrix's context and the solver's callbacks.

    An exception must not pass through SLEPc, which would keep its basis locked. It is stored,
    and a zero product then ends the Krylov sequence.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.known = search.vectors
        self.taken = 0
        self.rest_is_zero = False
        self.failure: Exception | None = None

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        pencil = self.search.pencil
        if self.failure is None:
            try:
                product = self.search.multiply(as_block(x))
                self.search.raise_if_stopped()
            except Exception as error:
                self.failure = error
        if self.failure is not None:
            y.zeroEntries()
            return
        if len(self.known):
            parts = summed(pencil.comm, product @ self.known.T)
            product = product - pencil.weigh(parts @ self.known)
        y.array[:] = product[0]

    def stopping_test(
        self, _eps: SLEPc.EPS, iteration: int, limit: int, converged: int, wanted: int
    ) -> int:
        reason = SLEPc.EPS.ConvergedReason
        if converged >= wanted:
            return reason.CONVERGED_TOL
        if self.failure is not None or self.rest_is_zero or not self.search.missing:
            return reason.CONVERGED_USER
        return reason.DIVERGED_ITS if iteration >= limit else reason.CONVERGED_ITERATING

    def take_locked_pairs(
        self, eps: SLEPc.EPS, _iteration: int, converged: int, ritz: list[complex], _errors: object
    ) -> None:
        """After a restart, the basis begins with the converged vectors, which no longer change."""
        if self.failure is not None:
            return
        values = np.real(ritz)
        zero = np.abs(values) <= ROUNDING * max(self.search.largest, np.abs(values).max(initial=0))
        self.rest_is_zero = bool(zero[: converged + 1].any())
        fresh = range(self.taken, min(converged, self.taken + self.search.missing + SPARE_PAIRS))
        self.taken = converged
        keep = ~zero[fresh]
        try:
            self.add(values[fresh][keep], copy_columns(eps.getBV(), fresh)[keep])
        except Exception as error:
            self.failure = error

    def take_final_pairs(self, eps: SLEPc.EPS) -> None:
        vec = self.search.pencil.template
        count = min(eps.getConverged(), self.search.missing)
        values, vectors = np.empty(count), np.empty((count, vec.getLocalSize()))
        for index in range(count):
            values[index] = eps.getEigenpair(index, vec).real
            vectors[index] = vec.array_r
        self.add(values, vectors)

    def add(self, values: np.ndarray, vectors: np.ndarray) -> None:
        self.search.pencil.project_out(vectors, self.known)
        self.search.add(values, vectors)


def _create_solver(search: Search, shell: PETSc.Mat) -> SLEPc.EPS:
    pencil = search.pencil
    eps = SLEPc.EPS().create(shell.getComm())
    eps.setOptionsPrefix(pencil.options_prefix or None)
    eps.setOperators(shell, pencil.B)
    eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    eps.setTolerances(search.tolerance)
    if pencil.B is None:
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    else:
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setPurify(False)
        set_solver_defaults(eps.getST().getKSP(), pencil.B, definite=True)
    eps.setFromOptions()
    wanted = search.missing
    columns, projected = (
        search.options.getInt(name, PETSc.DECIDE) for name in ("eps_ncv", "eps_mpd")
    )
    if columns == projected == PETSc.DECIDE and eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR:
        columns = basis_size(wanted)
    eps.setDimensions(wanted, min(columns, pencil.size), min(projected, pencil.size))
    return eps


def krylov_schur(search: Search) -> bool:
    """Collective. Add pairs until there are enough, or the rest are zero to rounding.

    Returns whether these are the largest in magnitude, which the user's options may change.
    """
    pencil, run = search.pencil, _Run(search)
    shell = PETSc.Mat().createPython(pencil.mat.getSizes(), run, pencil.mat.getComm())
    shell.setUp()
    eps = _create_solver(search, shell)
    first = pencil.random(1)
    pencil.project_out(first, search.vectors)
    start = as_vec(first, pencil.template)
    try:
        eps.setInitialSpace([start])
        locking = eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR and eps.getKrylovSchurLocking()
        by_magnitude = eps.getWhichEigenpairs() == SLEPc.EPS.Which.LARGEST_MAGNITUDE
        eps.setStoppingTest(run.stopping_test)
        if locking and by_magnitude:
            eps.setMonitor(run.take_locked_pairs)
        with default_options(pencil.options_prefix + "st_", package_options(pencil.size)):
            eps.solve()
        if run.failure is not None:
            raise run.failure
        if not (locking and by_magnitude):
            run.take_final_pairs(eps)
        if search.missing and not run.rest_is_zero:
            raise search.out_of_iterations()
        return by_magnitude
    finally:
        run.failure = None
        for each in (eps, shell, start):
            each.destroy()
