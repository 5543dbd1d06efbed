"""A KSP that solves for blocks of right-hand sides, and checks its solutions."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.blocks import (
    Block,
    block_multiplier,
    dense_view,
    map_columns,
    multiply_once,
)
from hesspetsc._engine.linalg.compiled import lanes_for
from hesspetsc._engine.linalg.factorisation import (
    has_negative_pivot,
    own_factor,
    package_options,
    set_solver_defaults,
    solves_blocks,
    uses_factor,
)
from hesspetsc._engine.linalg.groups import Groups
from hesspetsc._engine.linalg.matrices import (
    as_aij,
    is_finite,
    is_plain_aij,
    is_symmetric,
    norms,
    probes,
    usable_matrix,
)
from hesspetsc._engine.runtime.collective import on_every_rank
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm, petsc_message, python_errors
from hesspetsc._engine.runtime.lifetime import kept
from hesspetsc._engine.runtime.options import default_options, is_set, refused_options
from hesspetsc._engine.runtime.profiling import logged, timed

# PETSc's codes for a zero pivot, a package's own error, a missing diagonal and no convergence.
_PETSC_SOLVER_ERRORS = (71, 81, 76, 73, 91)
_DIRECT_RESIDUAL = 1e-8


def reason_name(solver: PETSc.Object) -> str:
    """Return the name of a KSP's, SNES's, EPS's or TAO's converged reason."""
    reasons = getattr(solver, "ConvergedReason", None) or solver.Reason
    names = {value: name for name, value in vars(reasons).items() if name.isupper()}
    code = solver.getConvergedReason()
    return names.get(code, str(code))


class LinearSolver:
    """Solves with a matrix, or with a caller's KSP, which it leaves unchanged. Collective.

    A matrix that is declared `definite` but is not symmetric is solved as a general one. Each of
    `groups` groups of ranks holds a factor, and solves for its share of a block.
    """

    def __init__(
        self,
        operator: PETSc.Mat | PETSc.KSP,
        options_prefix: str,
        definite: bool = True,
        groups: int = 1,
        single_solves: int = 0,
    ) -> None:
        self._borrowed = isinstance(operator, PETSc.KSP)
        if self._borrowed:
            self._ksp = kept("The KSP", operator, PETSc.KSP)
            mat = usable_matrix("The KSP's matrix", self._ksp.getOperators()[0])
        else:
            mat = usable_matrix("The matrix", operator)
            mat = as_aij(mat) if uses_factor(options_prefix) else mat
        self._comm = mpi_comm(mat)
        if len(set(mat.getSize())) > 1:
            raise InputError(f"The matrix has size {mat.getSize()}, and must be square.")
        most = self._comm.size if is_plain_aij(mat) and not self._borrowed else 1
        if not 1 <= groups <= most:
            limit = "(the number of ranks)" if most > 1 else "with this KSP or matrix"
            raise InputError(f"groups must be from 1 to {most} {limit}, not {groups}.")
        image = multiply_once(mat, probes(mat, 1))
        if not is_finite(self._comm, image):
            raise InputError(
                "The matrix of a linear solve holds NaN or infinity. A division by zero, or the "
                "derivative of a root at zero, is the usual cause."
            )
        self._size = norms(self._comm, image)[0] / np.sqrt(mat.getSize()[0])
        self._definite = definite = definite and is_symmetric(mat)
        self.group_count = groups
        self._groups = None
        if groups > 1:
            copy = mat.getRedundantMatrix(groups)
            rows = mat.getOwnershipRange(), copy.getOwnershipRange()
            self._groups = Groups(self._comm, *rows, leads=mpi_comm(copy).rank == 0)
            if definite:
                copy.setOption(PETSc.Mat.Option.SPD, True)
            mat = copy
        self._mat = mat
        self._multiply = block_multiplier(mat)
        self._multiply_transpose = block_multiplier(mat, transpose=True)
        self._solution, self._rhs = mat.createVecs()
        self._trials: dict[str, bool] = {}
        self._checked_lanes: set[int] = set()
        self._of_transpose: LinearSolver | None = None
        if not self._borrowed:
            self._ksp = PETSc.KSP().create(mat.getComm())
            self._ksp.setOptionsPrefix(options_prefix)
            self._ksp.setOperators(mat)
            with refused_options(options_prefix, "ksp_", "pc_"):
                set_solver_defaults(self._ksp, mat, definite, single_solves)
                with default_options(options_prefix, low_memory.tuning(self._ksp)):
                    self._ksp.setFromOptions()
        tuning = package_options(self._rhs.getSize()) | low_memory.tuning(self._ksp)
        with (
            logged("HessFactor"),
            default_options(options_prefix, {} if self._borrowed else tuning),
        ):
            if self._groups is None:
                self._set_up()
            else:
                on_every_rank(self._comm, self._set_up)

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP, which another solver of the same matrix may borrow."""
        return self._ksp

    @property
    def is_direct(self) -> bool:
        return self._ksp.getType() == "preonly"

    def _set_up(self) -> None:
        """Set up the KSP, and check a direct solver by trial solves and by its pivots."""
        what = "met a matrix that is singular" + " or not positive definite" * self._definite
        with refused_options(self._ksp.getOptionsPrefix() or "", "ksp_", "pc_"):
            try:
                with python_errors():
                    self._ksp.setUp()
            except NotConverged:
                raise self._failure(what) from None
            except PETSc.Error as error:
                if error.ierr not in _PETSC_SOLVER_ERRORS:
                    raise
                raise self._failure(what) from None
        self._own_factor = own_factor(self._ksp) if self.is_direct else None
        if self.is_direct and not self._passes_trial("forward"):
            raise self._failure(f"{what}, or is not an exact solver: its trial solve was wrong")
        if self.is_direct and not self._is_stable_under_refinement():
            raise self._failure("met a matrix that is singular to rounding")
        self._takes_blocks = solves_blocks(self._ksp)
        if self._definite and not self._borrowed and has_negative_pivot(self._ksp):
            raise self._failure("met a matrix that is not positive definite")

    def _failure(self, what: str) -> NotConverged:
        prefix = self._ksp.getOptionsPrefix() or ""
        kind = "cholesky" if own_factor(self._ksp) else self._ksp.getPC().getType()
        return NotConverged(
            f"The linear solver ({self._ksp.getType()} with {kind}) {what}. "
            f"Check the matrix, and the options -{prefix}ksp_* and -{prefix}pc_*."
        )

    @timed("HessCheck")
    def _passes_trial(self, mode: str) -> bool:
        """Return whether a direct solve in this mode has a small residual. It is tried once.

        The mode is "forward" or "transposed". No convergence test guards a direct solve.
        """
        if mode not in self._trials:
            multiply = self._multiply_transpose if mode == "transposed" else self._multiply
            comm = mpi_comm(self._mat)
            try:
                with python_errors():
                    wanted = multiply(probes(self._mat, 1))
                    errors = norms(comm, multiply(self._solve_as(mode, wanted)) - wanted)
                self._trials[mode] = (errors <= _DIRECT_RESIDUAL * norms(comm, wanted)).all()
            except (PETSc.Error, NotConverged):
                self._trials[mode] = False
        return self._trials[mode]

    @timed("HessCheck")
    def _is_stable_under_refinement(self) -> bool:
        """Return whether iterative refinement changes little. A pivot may be mere rounding."""
        if self._borrowed and self._mat.getNullSpace().handle:  # The caller has allowed for it.
            return True
        comm, wanted = mpi_comm(self._mat), probes(self._mat, 1)
        found = self._solve_as("forward", wanted)
        change = self._solve_as("forward", wanted - self._multiply(found))
        return bool(norms(comm, change) <= 1e-3 * norms(comm, found))

    def match_tolerance(self, outer: float) -> None:
        """Make iterative solves accurate enough for an outer iteration with this tolerance."""
        if not self._borrowed and not is_set(self._ksp.getOptionsPrefix(), "ksp_rtol"):
            self._ksp.setTolerances(rtol=max(1e-3 * outer, 1e-14))

    def solve(self, block: Block, transpose: bool = False) -> Block:
        """Solve for each vector of a block, or raise NotConverged. Collective.

        A right-hand side that is not finite gives NaN: the caller knows better where it arose.
        """
        if self._groups is None:
            return self.solve_in_group(block, transpose)
        return self._groups.apply(lambda share: self.solve_in_group(share, transpose), block)

    def solve_in_group(self, block: Block, transpose: bool = False) -> Block:
        """Solve for vectors that are laid out on this rank's group. Collective on the group."""
        comm = mpi_comm(self._mat)
        mode = "transposed" if transpose and not self._definite else "forward"
        with logged("HessSolve"):
            if not self.is_direct:
                return self._iterate(mode, block) if is_finite(comm, block) else block * np.nan
            if not self._passes_trial(mode):
                return self._solver_of_transpose().solve(block)
            if mode == "forward" and len(block) > 1 and self._takes_blocks:
                result = self._solve_block(block)
                if self._takes_blocks:
                    return result
            result = self._solve_as(mode, block)
            if not is_finite(comm, result) and is_finite(comm, block):
                raise self._failure("gave NaN or infinity")
            if self._own_factor is not None:
                self._check_sweeps_once(block, result)
            return result

    @timed("HessCheck")
    def _check_sweeps_once(self, block: Block, result: Block) -> None:
        """Check the first solve by each of our factor's kernels. The trial used the narrowest."""
        if (lanes := lanes_for(len(block))) <= 1 or lanes in self._checked_lanes:
            return
        if 0 < norms(mpi_comm(self._mat), block).max() < np.inf:
            if not self._has_small_residual(block, result):
                raise self._failure("got its solve of a block wrong")
            self._checked_lanes.add(lanes)

    def _solver_of_transpose(self) -> LinearSolver:
        """Return a solver of the explicit transpose, for a package whose transposed solve fails."""
        if self._borrowed or not is_plain_aij(self._mat):
            raise self._failure("does not solve with the transpose, which the adjoint needs")
        if self._of_transpose is None:
            prefix = (self._ksp.getOptionsPrefix() or "") + "transposed_"
            self._of_transpose = LinearSolver(self._mat.transpose(PETSc.Mat()), prefix, False)
        return self._of_transpose

    def _iterate(self, mode: str, block: Block) -> Block:
        """Solve iteratively and check the true residual, which a KSP's own test may not use."""
        comm = mpi_comm(self._mat)
        multiply = self._multiply if mode == "forward" else self._multiply_transpose
        try:
            with python_errors():
                result = self._solve_as(mode, block)
                residuals = norms(comm, multiply(result) - block)
        except PETSc.Error as error:
            raise self._failure(f"failed in a {mode} solve: {petsc_message(error)}") from None
        sizes = norms(comm, block)
        asked = self._ksp.getTolerances()[0]  # A preconditioned norm may differ by much.
        limit = max(np.clip(1e3 * asked, 1e-6, 1e-3), 10 * asked)
        if not (residuals <= limit * sizes + 1e-13 * self._size * norms(comm, result)).all():
            worst = np.max(residuals[sizes > 0] / sizes[sizes > 0], initial=0.0)
            raise self._failure(f"left a relative residual of {worst:.1e} in a {mode} solve")
        return result

    def _solve_block(self, block: Block) -> Block:
        """Solve by MatMatSolve, and clear `_takes_blocks` if a random sum's residual is large."""
        result, rows, comm = np.empty(block.shape), self._rhs.getSize(), mpi_comm(self._mat)
        with (
            dense_view(np.require(block, requirements=("C", "W")), rows, comm) as rhs,
            dense_view(result, rows, comm) as solution,
        ):
            try:  # KSP.matSolve is missing from petsc4py 3.18.
                with python_errors():
                    self._ksp.getPC().getFactorMatrix().matSolve(rhs, solution)
            except PETSc.Error:
                result[...] = np.nan
        self._takes_blocks = self._has_small_residual(block, result)
        return result

    def _has_small_residual(self, block: Block, result: Block) -> bool:
        """Return whether a random sum of a direct solver's solutions has a small residual."""
        comm = mpi_comm(self._mat)
        weights = np.random.default_rng(0).uniform(1, 2, (1, len(block)))
        wanted, found = weights @ block, weights @ result
        error = norms(comm, self._multiply(found) - wanted)
        allowed = _DIRECT_RESIDUAL * norms(comm, wanted) + 1e-13 * self._size * norms(comm, found)
        return bool(error <= allowed < np.inf)

    def _solve_as(self, mode: str, block: Block) -> Block:
        """Solve in the given mode, with no check of the residual."""
        if self._own_factor is not None:
            return self._own_factor.solve(block)

        def solve_one(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
            if self._ksp.getInitialGuessNonzero():
                solution.zeroEntries()
            (self._ksp.solve if mode == "forward" else self._ksp.solveTranspose)(rhs, solution)
            if self._ksp.getConvergedReason() < 0 and np.isfinite(rhs.norm()):
                raise self._failure(f"stopped with {reason_name(self._ksp)}")

        return map_columns(solve_one, self._rhs, self._solution, block)

    def destroy(self) -> None:
        """Drop our references. A caller's own stay valid."""
        self._multiply.destroy()
        self._multiply_transpose.destroy()
        for each in (self._of_transpose, self._rhs, self._solution, self._ksp, self._mat):
            if each is not None:
                each.destroy()
        self._own_factor = None
