"""A KSP that solves for blocks of right-hand sides, and checks its solutions.

The one check is of the true residual, which a KSP's own test may not use. It applies to every
solve, except where a direct solver runs code that has already passed it.
"""

from __future__ import annotations

import functools
from contextlib import suppress

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.linalg import low_memory
from hesspetsc._engine.linalg.blocks import (
    Block,
    BlockMap,
    block_multiplier,
    map_columns,
    mat_solve,
    multiply_once,
)
from hesspetsc._engine.linalg.compiled import sweep_widths
from hesspetsc._engine.linalg.factorisation import (
    has_negative_pivot,
    own_factor,
    package_options,
    set_solver_defaults,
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
from hesspetsc._engine.runtime.profiling import logged

# PETSc's codes for a zero pivot, a package's own error, a missing diagonal and no convergence.
_PETSC_SOLVER_ERRORS = (71, 81, 76, 73, 91)
_DIRECT_RESIDUAL = 1e-8


def reason_name(solver: PETSc.Object) -> str:
    """Return the name of a KSP's, SNES's, EPS's or TAO's converged reason."""
    reasons = getattr(solver, "ConvergedReason", None) or solver.Reason
    names = {value: name for name, value in vars(reasons).items() if name.isupper()}
    code = solver.getConvergedReason()
    return names.get(code, str(code))


@logged("HessCheck")
def is_singular_to_rounding(mat: PETSc.Mat, solve: BlockMap) -> bool:
    """Return whether refining a direct solve changes much, since a pivot is mere rounding."""
    comm, wanted = mpi_comm(mat), probes(mat, 1)
    found = solve(wanted)
    return not norms(comm, solve(wanted - multiply_once(mat, found))) <= 1e-3 * norms(comm, found)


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
        self._multiply = {each: block_multiplier(mat, each) for each in (False, True)}
        self._solution, self._rhs = mat.createVecs()
        # The widths of a direct solver's sweeps that have passed the check.
        self._proven_lanes: set[int] = set()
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
        """Set up the KSP, and check a direct solver by a trial solve and by its pivots."""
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
        if self.is_direct and not self._passes_trial(transpose=False):
            raise self._failure(f"{what}, or is not an exact solver: its trial solve was wrong")
        knows_null_space = self._borrowed and self._mat.getNullSpace().handle
        is_checked = self.is_direct and not knows_null_space
        if is_checked and is_singular_to_rounding(self._mat, self._unchecked):
            raise self._failure("met a matrix that is singular to rounding")
        pc = self._ksp.getPC()
        has_factor = self.is_direct and pc.getType() in ("cholesky", "lu")
        # SuperLU_DIST returns garbage when a block's width differs from the one before.
        self._takes_blocks = has_factor and pc.getFactorSolverType() != "superlu_dist"
        if self._definite and not self._borrowed and has_negative_pivot(self._ksp):
            raise self._failure("met a matrix that is not positive definite")

    def _failure(self, what: str) -> NotConverged:
        prefix = self._ksp.getOptionsPrefix() or ""
        kind = "cholesky" if own_factor(self._ksp) else self._ksp.getPC().getType()
        return NotConverged(
            f"The linear solver ({self._ksp.getType()} with {kind}) {what}. "
            f"Check the matrix, and the options -{prefix}ksp_* and -{prefix}pc_*."
        )

    def _passes_trial(self, transpose: bool) -> bool:
        """Return whether a solve for a random solution, which hides no error, passes the check."""
        try:
            image = self._multiply[transpose](probes(self._mat, 1))
            self._check(image, self._unchecked(image, transpose), transpose)
        except (PETSc.Error, NotConverged):
            return False
        self._proven_lanes.add(1)
        return True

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
        comm, transpose = mpi_comm(self._mat), transpose and not self._definite
        if transpose and self._of_transpose is not None:
            return self._of_transpose.solve(block)
        with logged("HessSolve"):
            if not self.is_direct and not is_finite(comm, block):
                return block * np.nan
            if self._takes_blocks and len(block) > 1 and not transpose:
                with suppress(PETSc.Error, NotConverged):
                    result = mat_solve(self._ksp.getPC().getFactorMatrix(), block)
                    self._check(block, result)
                    return result
                self._takes_blocks = False
            result = self._unchecked(block, transpose)
            lanes = {1} if self._own_factor is None else set(sweep_widths(len(block)))
            is_trusted = lanes <= self._proven_lanes and is_finite(comm, result)
            if not is_trusted and self._check(block, result, transpose) and self.is_direct:
                self._proven_lanes |= lanes
            return result

    @functools.cached_property
    def _of_transpose(self) -> LinearSolver | None:
        """A solver of the explicit transpose, if a direct solver's own transposed solve fails."""
        if not self.is_direct or self._passes_trial(transpose=True):
            return None
        if self._borrowed or not is_plain_aij(self._mat):
            raise self._failure("does not solve with the transpose, which the adjoint needs")
        prefix = (self._ksp.getOptionsPrefix() or "") + "transposed_"
        return LinearSolver(self._mat.transpose(PETSc.Mat()), prefix, definite=False)

    @logged("HessCheck")
    def _check(self, block: Block, result: Block, transpose: bool = False) -> bool:
        """Raise NotConverged if a residual is large. Return False if the block could show none."""
        comm, limit = mpi_comm(self._mat), _DIRECT_RESIDUAL
        if self.is_direct:  # One product with a random sum serves the whole block.
            weights = np.random.default_rng(0).uniform(1, 2, (1, len(block)))
            block, result = weights @ block, weights @ result
        else:
            asked = self._ksp.getTolerances()[0]  # The KSP may test a preconditioned residual.
            limit = max(np.clip(1e3 * asked, 1e-6, 1e-3), 10 * asked)
        if not is_finite(comm, block):
            return False
        if not is_finite(comm, result):
            raise self._failure("gave NaN or infinity")
        sizes, errors = norms(comm, block), norms(comm, self._multiply[transpose](result) - block)
        allowed = limit * sizes + 1e-13 * self._size * norms(comm, result)
        if not ((errors <= allowed) & (allowed < np.inf)).all():
            worst = np.max(errors[sizes > 0] / sizes[sizes > 0], initial=0.0)
            which = "transposed " * transpose
            raise self._failure(f"left a relative residual of {worst:.1e} in a {which}solve")
        return bool(sizes.any())

    def _unchecked(self, block: Block, transpose: bool = False) -> Block:
        """Solve by the package's own factor, or by the KSP for one vector at a time."""
        if self._own_factor is not None:
            return self._own_factor.solve(block)

        def solve_one(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
            if self._ksp.getInitialGuessNonzero():
                solution.zeroEntries()
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(rhs, solution)
            if self._ksp.getConvergedReason() < 0 and np.isfinite(rhs.norm()):
                raise self._failure(f"stopped with {reason_name(self._ksp)}")

        try:
            return map_columns(solve_one, self._rhs, self._solution, block)
        except PETSc.Error as error:
            raise self._failure(f"failed: {petsc_message(error)}") from None

    def destroy(self) -> None:
        """Drop our references. A caller's own stay valid."""
        if of_transpose := vars(self).get("_of_transpose"):
            of_transpose.destroy()
        for each in (*self._multiply.values(), self._rhs, self._solution, self._ksp, self._mat):
            each.destroy()
        self._own_factor = None
