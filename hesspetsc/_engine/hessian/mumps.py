"""Factorisation of an indefinite matrix by MUMPS, with its inertia, determinant and inverse."""

from __future__ import annotations

import ctypes
import math
import sys
from contextlib import suppress

import numpy as np
import scipy.sparse

from hesspetsc._engine.hessian.sparse_terms import NoFactor
from hesspetsc._engine.linalg.blocks import Block, mat_solve
from hesspetsc._engine.runtime.libraries import MPI, PETSc, has_solver, petsc_message, python_errors
from hesspetsc._engine.runtime.memory import factor_bytes, free_address_space, memory_per_rank
from hesspetsc._engine.runtime.options import default_options
from hesspetsc._engine.runtime.profiling import logged

_SHARE_OF_MEMORY = 0.6
# Percent of extra workspace (ICNTL(14)), for the pivots that an indefinite matrix delays.
_EXTRA_WORKSPACE = (60, 400, 2000)
# MUMPS's error codes, from INFOG(1).
_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -17, -20)
_SHORT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_OUT_OF_MEMORY = "The KKT factorisation does not fit in memory."
# What selected inversion sets: the format of right-hand sides and of solutions, their number at a
# time, and its own flag.
_CHANGED_CONTROLS = (20, 21, 27, 30)
_COLUMNS_AT_A_TIME = 128
# Its selected inversion costs about one solve for every 60 entries.
_MOST_SELECTED = 512_000


def require_mumps(comm: MPI.Comm, unknowns: int) -> None:
    """Raise NoFactor if MUMPS is missing or the factors would not fit in memory. Collective."""
    if not has_solver("mumps"):
        raise NoFactor("This PETSc has no MUMPS, which the KKT factorisation needs.")
    if factor_bytes(unknowns) > _SHARE_OF_MEMORY * memory_per_rank(comm) * comm.size:
        raise NoFactor(_OUT_OF_MEMORY)


def memory_for_factor(comm: MPI.Comm) -> float:
    """Return the bytes that a rank's part of a KKT factorisation may take. Collective."""
    return _SHARE_OF_MEMORY * min(memory_per_rank(comm), free_address_space(comm))


class MumpsFactor:
    """An LDL^T or LU factorisation by MUMPS, whose solves are not checked. Collective.

    It reads `-<prefix>mat_mumps_*`. With `paired`, consecutive unknowns are eliminated in pairs.
    """

    def __init__(self, comm: MPI.Comm, prefix: str, symmetric: bool, paired: bool = False) -> None:
        self._comm, self._prefix, self._symmetric, self._paired = comm, prefix, symmetric, paired
        self._pattern: tuple[np.ndarray, ...] = ()
        self._extra_workspace = _EXTRA_WORKSPACE[0]
        self._mat, self._pc = PETSc.Mat(), PETSc.PC()

    @logged("HessFactor")
    def factor(self, rows: scipy.sparse.csr_matrix) -> None:
        """Factorise the matrix with these local rows, reusing the symbolic analysis if possible."""
        pattern = tuple(each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices))
        same = bool(self._pattern) and all(map(np.array_equal, pattern, self._pattern))
        if self._comm.allreduce(same, op=MPI.LAND):
            self._mat.setValuesCSR(*pattern, rows.data)
            self._mat.assemble()
        else:
            self.destroy()
            csr = (*pattern, rows.data)
            self._mat = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=self._comm)
            self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            self._mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._pattern = pattern
        while (code := self._try_factor()) < 0:
            self._pc.destroy()
            more = [percent for percent in _EXTRA_WORKSPACE if percent > self._extra_workspace]
            if code in _SHORT_OF_WORKSPACE and more:
                self._extra_workspace = more[0]
            elif code in _SHORT_OF_WORKSPACE + _SHORT_OF_MEMORY:
                raise NoFactor(_OUT_OF_MEMORY)
            elif code in _SINGULAR:
                raise NoFactor("The Hessian plus the prior's precision is singular.", singular=True)
            else:
                raise NoFactor(f"MUMPS failed to factorise the KKT matrix, with error {code}.")

    def _try_factor(self) -> int:
        """Run the factorisation once, and return INFOG(1), which is the same on all ranks."""
        if not self._pc:
            self._pc = PETSc.PC().create(self._comm)
            self._pc.setOptionsPrefix(self._prefix)
            self._pc.setOperators(self._mat)
            self._pc.setType("cholesky" if self._symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
        options = {
            "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count the last front's negative pivots.
            "mat_mumps_icntl_14": self._extra_workspace,
            # MUMPS reserves all that it is allowed, and touches only what it needs.
            "mat_mumps_icntl_23": int(memory_for_factor(self._comm) / 1e6) or 1,
            "mat_mumps_icntl_33": 1,  # The determinant.
            "mat_mumps_icntl_27": 64,  # Right-hand sides at a time.
        }
        if self._paired:
            # Unknowns that are ordered in pairs leave no zero on the diagonal to delay a pivot.
            options["mat_mumps_icntl_15"] = -2
        try:
            with default_options(self._prefix, options), python_errors():
                self._pc.setUp()
        except PETSc.Error as error:
            with suppress(PETSc.Error), python_errors():
                if (code := self._pc.getFactorMatrix().getMumpsInfog(1)) < 0:
                    return int(code)
            self._pc.destroy()
            raise NoFactor(f"MUMPS failed on the KKT matrix: {petsc_message(error)}.") from None
        return int(self._pc.getFactorMatrix().getMumpsInfog(1))

    def _require_control(self, index: int, needed_for: str) -> None:
        """Raise NoFactor if a user's option has switched off a control that a result needs."""
        if self._pc.getFactorMatrix().getMumpsIcntl(index) <= 0:
            option = f"-{self._prefix}mat_mumps_icntl_{index}"
            raise NoFactor(f"MUMPS gives no {needed_for} with this {option}. Leave it out.")

    def negative_pivots(self) -> int:
        """Return the number of negative eigenvalues of a symmetric matrix."""
        if self._comm.size > 1:
            self._require_control(13, "reliable inertia")
        return int(self._pc.getFactorMatrix().getMumpsInfog(12))

    def log_determinant(self) -> float:
        """Return log |det| of the matrix."""
        self._require_control(33, "determinant")
        factor = self._pc.getFactorMatrix()
        mantissa, exponent = factor.getMumpsRinfog(12), factor.getMumpsInfog(34)
        return math.log(abs(mantissa)) + exponent * math.log(2)

    def selected_inverse(self, wanted: np.ndarray) -> np.ndarray:
        """Return the inverse's diagonal at the local rows that a Boolean mask selects.

        This is MUMPS's selected inversion, ICNTL(30). The values are not refined.
        """
        comm, factor = self._comm, self._pc.getFactorMatrix()
        if comm.allreduce(int(wanted.sum())) > _MOST_SELECTED:
            raise NoFactor("The matrix needs MUMPS, whose selected inversion would take too long.")
        # MUMPS takes the pattern and returns its values on the first rank: one number for each row.
        masks = comm.gather(wanted) or [wanted[:0]]
        whole = np.concatenate(masks)
        starts, columns = np.append(0, np.cumsum(whole)), np.flatnonzero(whole)
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.zeros(len(columns))
        sizes = ((len(whole), factor.getSize()[0]),) * 2
        pattern = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        # petsc4py does not wrap this function.
        function = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__).MatMumpsGetInverseTranspose
        function.argtypes = ctypes.c_void_p, ctypes.c_void_p
        before = {index: factor.getMumpsIcntl(index) for index in _CHANGED_CONTROLS}
        try:
            factor.setMumpsIcntl(27, _COLUMNS_AT_A_TIME)
            if comm.allreduce(function(factor.handle, pattern.handle) != 0, op=MPI.LOR):
                raise NoFactor(
                    f"Selected inversion failed with MUMPS's error {factor.getMumpsInfog(1)}."
                )
            values = pattern.getValuesCSR()[2]
        finally:
            pattern.destroy()
            for index, value in before.items():  # PETSc leaves them set, which breaks later solves.
                factor.setMumpsIcntl(index, value)
        return comm.scatter(np.split(values, np.cumsum([each.sum() for each in masks])[:-1]))

    @logged("HessSolve")
    def solve(self, block: Block) -> Block:
        try:
            return mat_solve(self._pc.getFactorMatrix(), block)
        except PETSc.Error as error:
            raise NoFactor(f"A solve by MUMPS failed: {petsc_message(error)}.") from None

    def destroy(self) -> None:
        """Free the factors. `factor` may be called again."""
        self._pattern = ()
        self._pc.destroy()
        self._mat.destroy()
