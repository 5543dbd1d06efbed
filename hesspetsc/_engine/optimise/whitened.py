"""The cost in the variables z, in which the prior is white: the control is mean + L z.

Working in them preconditions every method by the prior, and turns the generalised eigenproblem
H v = lambda (L L^T)^-1 v into a standard one for w = L^-1 v.
"""

from __future__ import annotations

from typing import Any

from hesspetsc._engine.hessian.kkt_factor import KKTFactor, NoFactor
from hesspetsc._engine.hessian.kkt_matrix import Precision
from hesspetsc._engine.linalg.blocks import (
    Block,
    BlockMap,
    as_block,
    block_multiplier,
    python_context,
)
from hesspetsc._engine.priors.prior import Prior, WhitenedPrior
from hesspetsc._engine.runtime.libraries import PETSc, grid_of
from hesspetsc._engine.runtime.lifetime import Destroyable, ShellContext

_DAMPING_GROWTH, _MOST_FACTORS = 4.0, 24


class WhitenedHessian(ShellContext):
    """scale L^T H L + shift I, as the context of a shell matrix."""

    def __init__(self, prior: WhitenedPrior) -> None:
        self._prior = prior
        self.products = 0

    def move_to(self, hessian: PETSc.Mat, scale: float, shift: float) -> None:
        """Use this Hessian H, scale and shift from now on."""
        self._multiply, self._scale, self._shift = block_multiplier(hessian), scale, shift
        self._hessian = hessian
        inner: Any = python_context(hessian)
        self.group_count, self.match_tolerance = inner.group_count, inner.match_tolerance

    def whitening(self) -> tuple[PETSc.Mat, float, Precision]:
        """Return H, its scale and the prior's precision, from which the KKT matrix is made."""
        assert self._shift == 0
        return self._hessian, self._scale, self._prior.precision()

    def multiply_block(self, block: Block) -> Block:
        """Multiply a block of whitened vectors, and count the products."""
        self.products += len(block)
        product = self._prior.colour_transposed(self._multiply(self._prior.colour(block)))
        return self._scale * product + self._shift * block

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.multiply_block(as_block(x))[0]

    def as_matrix(self) -> PETSc.Mat:
        """Return this operator as a shell matrix, which the caller destroys. Collective."""
        return _new_shell(self._prior, self)


class WhitenedFactor(Destroyable):
    """(L^T H L + (1 + damping) I)^-1, by the KKT factorisation. All is collective.

    It raises NoFactor if that fails. The caller keeps the Hessian alive, and at its point, for as
    long as it factors, or solves to a finite tolerance.
    """

    def __init__(self, cell_area: float, options_prefix: str) -> None:
        self._area, self._prefix = cell_area, options_prefix
        self._kkt: KKTFactor | None = None

    def move_to(self, hessian: PETSc.Mat, prior: Prior) -> None:
        """Use this Hessian and prior from the next `factor` on."""
        self._prior = prior.whitened
        precision = self._prior.precision()
        if self._kkt is None:
            self._kkt = KKTFactor(hessian, precision, self._area, self._prefix)
        else:
            self._kkt.move_to(hessian, precision, self._area)

    def factor(self, damping: float = 0.0) -> int:
        """Factor the damped Hessian, and return the number of its negative eigenvalues."""
        assert self._kkt is not None
        self._kkt.factor(1 + damping)
        return self._kkt.negative

    def factor_definite(self, damping: float) -> tuple[float, bool]:
        """Factor, raising the damping until the matrix is positive definite.

        Return that damping, and whether a lesser one showed negative eigenvalues.
        """
        has_failed = has_negative = False
        for _ in range(_MOST_FACTORS):
            try:
                negative = self.factor(damping)
                has_negative |= negative > 0
            except NoFactor as error:
                # A second singular factorisation is not bad luck with the damping, so give up.
                if has_failed or not error.singular:
                    raise
                has_failed, negative = True, 1
            if not negative:
                return damping, has_negative
            damping = max(_DAMPING_GROWTH * damping, negative**0.5)
        raise NoFactor("No damping makes the Hessian positive definite.")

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


class _Shell(ShellContext):
    """A shell matrix's context for a block map plus `added` I, since TAO shifts its Hessian."""

    def __init__(self, multiply: BlockMap) -> None:
        self._multiply, self.added = multiply, 0.0

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._multiply(as_block(x))[0] + self.added * x.array_r

    def shift(self, _mat: PETSc.Mat, amount: float) -> None:
        self.added += amount


def shell_matrix(prior: WhitenedPrior, multiply: BlockMap) -> PETSc.Mat:
    """Return a shell matrix for a map on controls. Its context's `added` sums its shifts."""
    return _new_shell(prior, _Shell(multiply))


def _new_shell(prior: WhitenedPrior, context: ShellContext) -> PETSc.Mat:
    """Return a shell matrix with this context, laid out as the control."""
    root = prior.root
    shell = PETSc.Mat().createPython(root.getSizes(), context, root.getComm())
    shell.setUp()
    if dm := grid_of(root):
        shell.setDM(dm)
    return shell
