"""Factorisations of A - s B, whose inertia counts the eigenvalues above the shift s."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from hesspetsc._engine.hessian.kkt_factor import KKTFactor
from hesspetsc._engine.hessian.kkt_matrix import Precision
from hesspetsc._engine.hessian.mumps import MumpsFactor, require_mumps
from hesspetsc._engine.hessian.sparse_terms import NoFactor, diagonal_entries, entries_of
from hesspetsc._engine.linalg.blocks import Block, python_context
from hesspetsc._engine.linalg.matrices import norms, probes
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.spectra.pencil import Pencil

_BACKWARD_ERROR = 1e-11


def shifted_factor(pencil: Pencil) -> _ShiftedMatrix | _ShiftedHessian:
    """Return the KKT factorisation for a Hessian, or a direct one for an assembled matrix.

    Its `count_above` factorises at a nonzero shift, and returns the number of eigenvalues above it.
    All calls are collective, and raise NoFactor if they fail.
    """
    context = python_context(pencil.mat)
    if hasattr(context, "derivatives"):
        return _ShiftedHessian(pencil, pencil.mat, 1.0, _b_as_precision(pencil))
    if hasattr(context, "whitening") and pencil.B is None:
        return _ShiftedHessian(pencil, *context.whitening())  # type: ignore[attr-defined]
    return _ShiftedMatrix(pencil)


class _ShiftedMatrix:
    """MUMPS's L D L^T of an assembled A - s B, checked by the backward error of a solve."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, (first, end) = pencil, pencil.mat.getOwnershipRange()
        require_mumps(pencil.comm, 0)
        identity = diagonal_entries(first, np.ones(end - first))
        of_b = identity if pencil.B is None else entries_of("B", pencil.B)
        self._parts = entries_of("The matrix", pencil.mat), of_b
        self._mumps = MumpsFactor(pencil.comm, pencil.options_prefix + "whole_", symmetric=True)

    def count_above(self, shift: float) -> int:
        pencil, (of_a, of_b) = self._pencil, self._parts
        parts = zip(of_a, of_b._replace(values=-shift * of_b.values), strict=True)
        rows, columns, values = map(np.concatenate, parts)
        shape = len(pencil.rows), pencil.size
        self._mumps.factor(scipy.sparse.csr_matrix((values, (rows, columns)), shape))
        self._shift, noise = shift, probes(pencil.mat, 1)
        images = pencil.multiply(noise), shift * pencil.multiply_b(noise)
        wanted = images[0] - images[1]
        error, *sizes = norms(
            pencil.comm, np.vstack([wanted - self._multiply(self._refined_solve(wanted)), *images])
        )
        if not error <= _BACKWARD_ERROR * sum(sizes):
            raise NoFactor("A solve with the shifted matrix's factor is wrong.", singular=True)
        return pencil.size - self._mumps.negative_pivots()

    def _multiply(self, block: Block) -> Block:
        if not np.isfinite(norms(self._pencil.comm, block)).all():
            raise NoFactor("The shifted matrix is singular.", singular=True)
        return self._pencil.multiply(block) - self._shift * self._pencil.multiply_b(block)

    def _refined_solve(self, block: Block) -> Block:
        found = self._mumps.solve(block)
        return found + self._mumps.solve(block - self._multiply(found))

    def destroy(self) -> None:
        self._mumps.destroy()


class _ShiftedHessian:
    """The KKT factorisation for the matrix `scale` L^T H L, where `precision` is (L L^T)^-1.

    With B as the precision, that matrix has the eigenvalues of the pencil (H, B).
    """

    def __init__(
        self, pencil: Pencil, hessian: PETSc.Mat, scale: float, precision: Precision
    ) -> None:
        self._pencil, self._hessian = pencil, hessian
        self._scale, self._precision = scale, precision
        self._inactive = pencil.comm.allreduce(int((precision.active <= 0).sum()))
        self._kkt = KKTFactor(hessian, precision, scale, pencil.options_prefix)

    def count_above(self, shift: float) -> int:
        # The system is divided by the shift, so that its pivots do not depend on units.
        self._kkt.move_to(self._hessian, self._precision, self._scale / abs(shift))
        self._kkt.factor(-math.copysign(1.0, shift))
        return self._pencil.size - self._kkt.negative - self._inactive * (shift > 0)

    def destroy(self) -> None:
        self._kkt.destroy()
        if self._hessian is self._pencil.mat and self._pencil.B is None:  # Our own identity.
            self._precision.root.destroy()


def _b_as_precision(pencil: Pencil) -> Precision:
    """Return B, or the identity, in the KKT matrix's form of a precision: B B^-1 B."""
    first, end = pencil.mat.getOwnershipRange()
    numbers, ones = np.arange(end - first + 1, dtype=PETSc.IntType), np.ones(end - first)
    if pencil.B is not None:
        entries_of("B", pencil.B)  # So that the refusal of a shell names B, and not a prior.
        return Precision(pencil.B, pencil.B, ones, pencil.multiply_b)
    csr = numbers, numbers[:-1] + first, ones
    root = PETSc.Mat().createAIJ(pencil.mat.getSizes(), csr=csr, comm=pencil.comm)
    return Precision(root, None, ones, lambda block: block)
