"""The KKT factorisation, which inverts the reduced Hessian plus a prior precision."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import scipy.sparse

from hesspetsc._engine.hessian.kkt_matrix import KKTMatrix, Precision
from hesspetsc._engine.hessian.mumps import MumpsFactor, require_mumps
from hesspetsc._engine.hessian.sparse_terms import NoFactor as NoFactor
from hesspetsc._engine.hessian.unpivoted import UnpivotedFactor, can_do_without_pivoting
from hesspetsc._engine.linalg.blocks import Block, BlockMap, block_multiplier, summed
from hesspetsc._engine.linalg.matrices import norms, probes
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable

TOLERANCE = 1e-10
# Iterative refinement stalls at the rounding error of Hessian products, which may be this large.
_WORST_ERROR = 1e-4
_MOST_REFINEMENTS = 12
_ERROR_PROBES = 4
# The rms of 16 Gaussian values is under a quarter of their deviation with a probability of 6e-8.
_DIAGONAL_PROBES, _DIAGONAL_MARGIN = 16, 4.0


class KKTFactor(Destroyable):
    """Solves with A = scale H + weight P, for a matrix H from `hessian`, without forming H.

    H must stay alive and at its linearisation point. Failures raise NoFactor, and a later `factor`
    may still succeed. MUMPS reads `-<prefix>whole_mat_mumps_*`. All methods are collective.
    With None for H, it factorises the prior's precision alone. The package's own factor is tried
    first, and MUMPS's takes over for a matrix that is small or needs pivoting.
    """

    def __init__(
        self,
        hessian: PETSc.Mat | None,
        precision: Precision,
        scale: float,
        options_prefix: str = "",
    ) -> None:
        self._comm, self._prefix = mpi_comm(precision.root), options_prefix + "whole_"
        self._mumps = MumpsFactor(self._comm, self._prefix, symmetric=True, paired=True)
        self.move_to(hessian, precision, scale)
        self._direct: MumpsFactor | UnpivotedFactor = self._mumps
        unknowns = 2 * (self._kkt.state_count + self._kkt.control_count)
        self._may_be_unpivoted = can_do_without_pivoting(self._comm, unknowns, self._prefix)

    def move_to(self, hessian: PETSc.Mat | None, precision: Precision, scale: float) -> None:
        """Assemble the KKT matrix for another Hessian or prior. `factor` must follow."""
        terms, stretch, shift = {}, 0.0, 0.0
        self._hessian: BlockMap = np.zeros_like
        if hessian is not None:
            context = hessian.getPythonContext()
            terms, (stretch, shift) = context.derivatives.actions, context.scale_and_shift
            self._hessian = block_multiplier(hessian)
        states = terms["state_jacobian"].getSize()[0] if "state_jacobian" in terms else 0
        require_mumps(self._comm, 2 * (states + precision.root.getSize()[0]))
        self._kkt = KKTMatrix(terms, precision, scale * stretch, scale * shift)
        self._precision, self._scale = precision, scale
        self._noise = probes(precision.root, _ERROR_PROBES + 1)
        self._log_divisor: float | None = None
        self.weight = math.nan

    def factor(self, weight: float = 1.0) -> None:
        """Factorise and check A, and set `negative` to its number of negative eigenvalues."""
        kkt, self.weight = self._kkt, math.nan
        if self._may_be_unpivoted:
            self._release()  # Two factors at once would double the peak of memory.
            kkt.set_order(pivoted=False)
            with suppress(NoFactor):
                self._direct = UnpivotedFactor(self._comm, kkt.rows(weight), kkt.state_rows)
                return self._check(weight)
            # A count, with its negative weight, may meet a tiny pivot that other weights will not.
            self._direct, self._may_be_unpivoted = self._mumps, weight < 0
        kkt.set_order(pivoted=True)
        self._mumps.factor(kkt.rows(weight))
        return self._check(weight)

    def _check(self, weight: float) -> None:
        """Solve for a known solution, then set `weight`. `negative` has no other check."""
        kkt = self._kkt
        self.negative = self._direct.negative_pivots() - kkt.extra_negative_eigenvalues(weight)
        wanted = self._noise[:1] * kkt.units * kkt.active
        given = np.vstack([self.multiply(wanted, weight), self._noise[1:] / kkt.units * kkt.active])
        found, self._solved_probes = np.split(self._unchecked(given), [1])
        found = self._refined(given[:1], found, weight, _WORST_ERROR / 100)
        error, size = norms(self._comm, np.vstack([found - wanted, wanted]) / kkt.units)
        if not error <= 10 * _WORST_ERROR * size or self.negative < 0:
            raise _inaccurate(error / size)
        self.weight = weight

    def multiply(self, block: Block, weight: float = 1.0) -> Block:
        """Return A times a block, matrix-free."""
        image = self._scale * self._hessian(block) + weight * self._precision.multiply(block)
        return image * self._kkt.active

    def _unchecked(self, block: Block) -> Block:
        """Solve once with the factors."""
        return self._kkt.controls(self._direct.solve(self._kkt.right_hand_sides(block)))

    def solve(self, block: Block, tolerance: float = TOLERANCE) -> Block:
        """Return A^-1 times a block, refined to a relative `tolerance` or to rounding error.

        With an infinite tolerance only the factors are used, so H need not be alive.
        """
        assert not math.isnan(self.weight), "There is no factor."
        block = block * self._kkt.active
        solutions = self._unchecked(block)
        if tolerance < math.inf:
            return self._refined(block, solutions, self.weight, tolerance)
        if not np.isfinite(norms(self._comm, solutions / self._kkt.units)).all():
            raise _inaccurate(math.inf)
        return solutions

    def _refined(self, block: Block, solutions: Block, weight: float, tolerance: float) -> Block:
        """Improve solutions by iterative refinement, since MUMPS can be wrong and report no error.

        The error of a random combination is A^-1 r, for its residual r. For Gaussian noise z,
        (A^-1 z) . r = z . (A^-1 r), so stored solutions A^-1 z estimate its norm with no solve.
        """
        factors, before = np.random.default_rng(0).uniform(1, 2, (1, len(block))), math.inf
        units = self._kkt.units
        for _ in range(_MOST_REFINEMENTS):
            sizes, given = np.split(norms(self._comm, np.vstack([solutions / units, block])), 2)
            if not np.isfinite(sizes).all() or (sizes[given > 0] == 0).any():
                raise _inaccurate(1.0)
            mix = factors / np.where(sizes > 0, sizes, np.inf)
            residual = mix @ block - self.multiply(mix @ solutions, weight)
            error = np.sqrt(np.mean(summed(self._comm, self._solved_probes @ residual[0]) ** 2))
            if error <= tolerance or before / 4 < error <= _WORST_ERROR:
                return solutions
            if not error < before:
                break
            before = error
            solutions = solutions + self._unchecked(block - self.multiply(solutions, weight))
        raise _inaccurate(error)

    def inverse_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A^-1's local diagonal by selected inversion, and a bound on each entry's error.

        It has the error E of unrefined solves. With d the diagonal's root, one step of refinement
        gives E (z / d) for Gaussian z, whose entry i has a deviation of at least |E_ii| / d_i.
        """
        kkt = self._kkt
        diagonal = np.zeros(len(kkt.active))
        try:
            diagonal[kkt.active] = self._direct.selected_inverse(kkt.control_rows())
        except NoFactor:  # PETSc refuses to solve with a factor on which MUMPS has failed.
            self._release()
            raise
        diagonal *= kkt.units**2
        roots = np.sqrt(np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, np.inf))
        noise = probes(self._precision.root, _DIAGONAL_PROBES) / roots
        errors = self._unchecked(noise - self.multiply(self._unchecked(noise), self.weight))
        spread = np.sqrt(np.mean(errors**2, axis=0) * np.abs(diagonal))
        return diagonal, _DIAGONAL_MARGIN * spread

    def log_determinant(self) -> float:
        """Return log |det(I + (weight P)^-1 scale H)|."""
        if self._log_divisor is None:
            self._log_divisor = 2 * sum(map(self._log_determinant_of, self._kkt.divisors()))
        return self._direct.log_determinant() - self._log_divisor

    def _log_determinant_of(self, rows: scipy.sparse.csr_matrix) -> float:
        """Return log |det| of K or R."""
        if not rows.shape[1]:
            return 0.0
        part = MumpsFactor(self._comm, self._prefix, symmetric=False)
        try:
            part.factor(rows)
            return part.log_determinant()
        finally:
            part.destroy()

    def _release(self) -> None:
        """Free the factors. `factor` may be called again."""
        self._direct, self.weight = self._mumps, math.nan
        self._mumps.destroy()

    def destroy(self) -> None:
        self._release()


def _inaccurate(error: float) -> NoFactor:
    return NoFactor(
        f"A solve with the KKT factorisation is wrong by {error:.0e} of its size. The "
        "Hessian plus the prior's precision may be nearly singular.",
        singular=True,
    )
