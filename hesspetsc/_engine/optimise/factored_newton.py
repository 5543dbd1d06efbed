"""Gauss-Newton steps that a KKT factorisation preconditions, where the prior alone is too weak."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.hessian.kkt_factor import NoFactor
from hesspetsc._engine.linalg.blocks import Block
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.subspace import Subspace
from hesspetsc._engine.optimise.whitened_factor import WhitenedFactor
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.lifetime import Destroyable

# A factorisation of n unknowns costs about as much as sqrt(n) Hessian products, or this many.
_FEWEST_PRODUCTS = 100
# An earlier point's factorisation is replaced if it needs more solves than this for a step.
_SOLVES_A_STEP = 12


class FactoredNewton(Destroyable):
    """Solves the Gauss-Newton equation at the objective's latest point. All is collective.

    CG needs a product for each direction that the data inform. Once a step has taken
    `most_products`, a factorisation is cheaper, and `is_started` from then on.
    """

    def __init__(self, objective: Objective, prior: Prior, options_prefix: str) -> None:
        self._objective, self._prior = objective, prior
        self._factor = WhitenedFactor(objective.cell_area, options_prefix, for_solves=True)
        unknowns = prior.whitened.comm.allreduce(int(prior.whitened.active.sum()))
        self.most_products = max(_FEWEST_PRODUCTS, int(np.sqrt(unknowns)))
        self.is_started = False

    def step(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """Return H^-1 g and its predicted reduction, or raise NoFactor."""
        objective = self._objective
        model = Subspace(objective.prior.comm, objective.curvature.multiply_block, gradient)
        settled = False
        if self.is_started:
            step, settled = model.improve(self._precondition, np.inf, _SOLVES_A_STEP)
        if not settled:
            self._factor.move_to(objective.linearise("gauss-newton"), self._prior)
            if self._factor.factor():
                raise NoFactor("The Gauss-Newton Hessian is not positive definite.")
            self.is_started = True
            step, _ = model.improve(self._precondition, np.inf, _SOLVES_A_STEP)
        return -step.change, step.predicted_reduction

    def _precondition(self, block: Block) -> Block:
        return self._factor.solve(block, np.inf)

    def destroy(self) -> None:
        self._factor.destroy()
        self.is_started = False
