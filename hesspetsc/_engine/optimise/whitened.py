"""The cost in the variables z, in which the prior is white: the control is mean + L z.

Working in them preconditions every method by the prior, and turns the generalised eigenproblem
H v = lambda (L L^T)^-1 v into a standard one for w = L^-1 v.
"""

from __future__ import annotations

from hesspetsc._engine.hessian.kkt_factor import TOLERANCE, KKTFactor, NoFactor
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_block
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import PETSc, grid_of
from hesspetsc._engine.runtime.lifetime import ShellContext

_DAMPING_GROWTH, _MOST_FACTORS = 4.0, 24


class WhitenedFactor(KKTFactor):
    """The KKT factorisation, which also inverts scale L^T H L + weight I. All is collective."""

    def __init__(
        self, hessian: PETSc.Mat, prior: WhitenedPrior, scale: float, options_prefix: str
    ) -> None:
        super().__init__(hessian, prior.precision(), scale, options_prefix)
        self.prior = prior

    def factor_definite(self, damping: float) -> tuple[float, bool]:
        """Factor with a weight of 1 + damping, raising that until the matrix is positive definite.

        Return that damping, and whether a lesser one showed negative eigenvalues.
        """
        has_failed = has_negative = False
        for _ in range(_MOST_FACTORS):
            try:
                self.factor(1 + damping)
                negative = self.negative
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

    def white_solve(self, white: Block, tolerance: float = TOLERANCE) -> Block:
        """As `solve`, in the whitened variables."""
        return self.prior.whiten(self.solve(self.prior.whiten_transposed(white), tolerance))


class Shell(ShellContext):
    """A shell matrix's context for a block map plus `added` I, since TAO shifts its Hessian."""

    def __init__(self, multiply: BlockMap) -> None:
        self.multiply_block, self.added = multiply, 0.0

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.multiply_block(as_block(x))[0] + self.added * x.array_r

    def shift(self, _mat: PETSc.Mat, amount: float) -> None:
        self.added += amount

    def as_matrix(self, prior: WhitenedPrior) -> PETSc.Mat:
        """Return the matrix, laid out as the control. The caller destroys it. Collective."""
        mat = PETSc.Mat().createPython(prior.root.getSizes(), self, prior.root.getComm())
        mat.setUp()
        if dm := grid_of(prior.root):
            mat.setDM(dm)
        return mat
