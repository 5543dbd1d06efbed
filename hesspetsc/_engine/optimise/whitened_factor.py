"""The KKT factorisation, applied in the variables in which the prior is white."""

from __future__ import annotations

from hesspetsc._engine.hessian.kkt_factor import KKTFactor
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import Destroyable


class WhitenedFactor(Destroyable):
    """(L^T H L + (1 + damping) I)^-1, by the KKT factorisation. All is collective.

    It raises NoFactor if that fails. The caller keeps the Hessian alive, and at its point, for as
    long as it factors, or solves to a finite tolerance. `for_solves` is as for KKTFactor.
    """

    def __init__(self, cell_area: float, options_prefix: str, for_solves: bool = False) -> None:
        self._area, self._prefix, self._for_solves = cell_area, options_prefix, for_solves
        self._kkt: KKTFactor | None = None

    def move_to(self, hessian: PETSc.Mat, prior: Prior) -> None:
        """Use this Hessian and prior from the next `factor` on."""
        self._prior = prior.whitened
        precision = self._prior.precision()
        if self._kkt is None:
            self._kkt = KKTFactor(hessian, precision, self._area, self._prefix, self._for_solves)
        else:
            self._kkt.move_to(hessian, precision, self._area)

    def factor(self, damping: float = 0.0) -> int:
        """Factor the damped Hessian, and return the number of its negative eigenvalues."""
        assert self._kkt is not None
        self._kkt.factor(1 + damping)
        return self._kkt.negative

    def solve(self, block: Block, tolerance: float) -> Block:
        """Solve for whitened right-hand sides, with iterative refinement to `tolerance`."""
        assert self._kkt is not None
        prior = self._prior
        return prior.whiten(self._kkt.solve(prior.whiten_transposed(block), tolerance))

    def log_determinant(self) -> float:
        """Return log det(H + (1 + damping) P), in the control's own variables."""
        assert self._kkt is not None
        return self._kkt.log_determinant()

    def destroy(self) -> None:
        if self._kkt is not None:
            self._kkt.destroy()
            self._kkt = None
