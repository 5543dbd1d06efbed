"""Solves with one matrix, set up once and applied to blocks."""

from __future__ import annotations

import numpy as np

from hesspetsc._errors import InputError, NotConverged
from hesspetsc._linalg.blocks import Block, as_block, dense_view, map_columns
from hesspetsc._linalg.factorisation import is_direct, package_options, set_solver_defaults
from hesspetsc._linalg.groups import Groups
from hesspetsc._linalg.noise import gaussian_noise
from hesspetsc._runtime.collective import on_every_rank
from hesspetsc._runtime.libraries import PETSc, mpi_comm
from hesspetsc._runtime.options import default_options, is_set
from hesspetsc._runtime.profiling import logged

_PETSC_ZERO_PIVOT_ERRORS = (71, 81)


def reason_name(solver: PETSc.Object) -> str:
    """The name of a KSP's, SNES's or TAO's converged reason."""
    reasons = getattr(solver, "ConvergedReason", None) or solver.Reason
    names = {value: name for name, value in vars(reasons).items() if name.isupper()}
    code = solver.getConvergedReason()
    return names.get(code, str(code))


class LinearSolver:
    """Collective. Factors a matrix, or borrows a caller's KSP, which it leaves as it is."""

    def __init__(
        self,
        operator: PETSc.Mat | PETSc.KSP,
        options_prefix: str,
        definite: bool = True,
        groups: int = 1,
        single_solves: int = 0,
    ) -> None:
        self._borrowed = isinstance(operator, PETSc.KSP)
        self._definite = definite
        self._comm = mpi_comm(operator)
        most = 1 if self._borrowed else self._comm.size
        if not 1 <= groups <= most:
            limit = "with a KSP of your own" if self._borrowed else "(the number of ranks)"
            raise InputError(f"groups must be from 1 to {most} {limit}, not {groups}.")
        self.group_count = groups
        self._copy = self._groups = None
        if groups > 1:
            self._copy = copy = operator.getRedundantMatrix(groups)
            rows = operator.getOwnershipRange(), copy.getOwnershipRange()
            self._groups = Groups(self._comm, *rows, leads=mpi_comm(copy).rank == 0)
            if definite:
                copy.setOption(PETSc.Mat.Option.SPD, True)
        if self._borrowed:
            self._ksp = operator
        else:
            mat = operator if self._copy is None else self._copy
            self._ksp = PETSc.KSP().create(mat.getComm())
            self._ksp.setOptionsPrefix(options_prefix)
            self._ksp.setOperators(mat)
            set_solver_defaults(self._ksp, mat, definite, single_solves)
            self._ksp.setFromOptions()
        self._solution, self._rhs = self._ksp.getOperators()[0].createVecs()
        tuning = {} if self._borrowed else package_options(self._rhs.getSize())
        with logged("HessFactor"), default_options(options_prefix, tuning):
            if self._groups is None:
                self._set_up()
            else:
                on_every_rank(self._comm, self._set_up)

    def _set_up(self) -> None:
        try:
            self._ksp.setUp()
        except PETSc.Error as error:
            if error.ierr not in _PETSC_ZERO_PIVOT_ERRORS:
                raise
            raise self._failure("met a matrix that is singular or not positive definite") from None
        if self._ksp.getType() != "preonly":
            return
        # No convergence test guards a direct solve, so try one whose answer is known.
        mat = self._ksp.getOperators()[0]
        self._solution.array[:] = gaussian_noise(np.arange(*mat.getOwnershipRange()), [0])[0]
        wanted = self._rhs.duplicate()
        mat.mult(self._solution, wanted)
        self._solve_here(as_block(wanted), transpose=False)
        mat.mult(self._solution, self._rhs)
        self._rhs.axpy(-1.0, wanted)
        residual, size = self._rhs.norm(), wanted.norm()
        wanted.destroy()
        if not residual <= 1e-8 * size:
            raise self._failure(f"left a relative residual of {residual / size:.1e}")

    def _failure(self, what: str) -> NotConverged:
        prefix = self._ksp.getOptionsPrefix() or ""
        return NotConverged(
            f"The linear solver ({self._ksp.getType()} with {self._ksp.getPC().getType()}) {what}. "
            f"Check the matrix, and the options -{prefix}ksp_* and -{prefix}pc_*."
        )

    def match_tolerance(self, outer: float) -> None:
        """Make iterative solves accurate enough for an outer iteration with this tolerance."""
        if not self._borrowed and not is_set(self._ksp.getOptionsPrefix(), "ksp_rtol"):
            self._ksp.setTolerances(rtol=max(1e-3 * outer, 1e-14))

    def solve(self, block: Block, transpose: bool = False) -> Block:
        """Collective. Raises NotConverged rather than return a wrong solution."""
        if self._groups is None:
            return self.solve_in_group(block, transpose)
        return self._groups.apply(lambda share: self.solve_in_group(share, transpose), block)

    def solve_in_group(self, block: Block, transpose: bool = False) -> Block:
        """Collective on this rank's group, for vectors that are laid out on it."""
        with logged("HessSolve"):
            return self._solve_here(block, transpose)

    def _solve_here(self, block: Block, transpose: bool) -> Block:
        transpose = transpose and not self._definite
        if len(block) > 1 and not transpose and is_direct(self._ksp):
            result = np.empty(block.shape)
            rows, comm = self._rhs.getSize(), self._ksp.getComm()
            with (
                dense_view(np.require(block, requirements=("C", "W")), rows, comm) as rhs,
                dense_view(result, rows, comm) as solution,
            ):
                # KSP.matSolve is missing from petsc4py 3.18.
                self._ksp.getPC().getFactorMatrix().matSolve(rhs, solution)
            return result

        def solve_one(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
            if self._ksp.getInitialGuessNonzero():
                solution.zeroEntries()
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(rhs, solution)
            if self._ksp.getConvergedReason() < 0:
                raise self._failure(f"stopped with {reason_name(self._ksp)}")

        return map_columns(solve_one, self._rhs, self._solution, block)

    def destroy(self) -> None:
        self._rhs.destroy()
        self._solution.destroy()
        if not self._borrowed:
            self._ksp.destroy()
        if self._copy is not None:
            self._copy.destroy()
