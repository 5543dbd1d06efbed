"""A Markov chain on the true posterior, by generalised pCN (Pinski et al. 2015).

With the Laplace approximation written as mean + A w, for white noise w, a step proposes
sqrt(1 - beta^2) w + beta z, where z is new noise. That leaves the Gaussian as it is, so Metropolis'
rule weighs only the excess of the true cost over |w|^2 / 2. An error in A costs acceptance, and
does not change the chain's law.

pCN hardly enters a tail that is wider than the Gaussian's, and then sticks there. So the more
proposals the warm-up rejects, the more of the later steps are those of a random walk, w + beta z.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.linalg.blocks import Block, summed
from hesspetsc._engine.optimise.bounds import touches_remembered_bounds
from hesspetsc._engine.posterior.expansion import Expansion
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.lifetime import collect_dropped_objects

# These first steps tune the proposal, and are left out: a chain that adapts has another law.
WARM_UP = 200
_ACCEPTANCE, _LEAST_BETA, _MOST_WALKS = 0.35, 1e-8, 1 / 3
# A random walk on a Gaussian mixes best with this step, over the root of the dimension.
_WALK_STEP = 2.4


class Chain:
    """A chain that starts at the mean. `steps` counts from the warm-up's end. All is collective."""

    def __init__(self, expansion: Expansion, seed: int) -> None:
        if not hasattr(expansion.problem, "value"):
            raise InputError("A chain needs the problem's `value()`, which returns J.")
        self._expansion, self._random = expansion, np.random.default_rng(seed)
        self._prior = prior = expansion.prior.whitened
        self._size = prior.comm.allreduce(prior.active.sum())
        # A point is w, the control, and the control whitened by the prior. Each is linear in w.
        mean = expansion.mean
        self._point = self._first = self._centre = np.array([0 * mean, mean, prior.white_of(mean)])
        self._beta, self._walk_share, self._squared_jumps = 1.0, 0.0, 0.0
        self.steps, self._accepted = -WARM_UP, 0

    def _costs_at(self, point: Block) -> tuple[float, float]:
        """Return the true cost and the Gaussian's. The first is infinite where there is none."""
        problem, comm, (white, control, whitened) = self._expansion.problem, self._prior.comm, point
        misfit = math.inf
        if not touches_remembered_bounds(problem.control, control):
            problem.control.array[:] = control
            with suppress(NotConverged), fail_together(comm):
                misfit = float(problem.value())
        own = misfit / comm.size + whitened @ whitened / 2, white @ white / 2
        cost, gaussian = summed(comm, np.array(own)).tolist()
        return cost if math.isfinite(cost) else math.inf, gaussian

    def advance(self, draws: Iterator[tuple[Block, Block]]) -> list[tuple[np.ndarray, float]]:
        """Step for each z and A z of the next block. Return controls, each with the acceptance."""
        prior, visited = self._prior, []
        collect_dropped_objects(prior.root.getComm())
        with self._expansion.restoring(), fail_together(prior.comm):
            self._expansion.refill()  # The caller may have run the model, and draws need H.
            noise, departures = next(draws)
            if self.steps == -WARM_UP:
                self._costs = self._costs_at(self._point)
            for draw in np.stack([noise * prior.active, departures, prior.whiten(departures)], 1):
                before, is_accepted = self._point[0], self._step(draw)
                self.steps += 1
                if self.steps <= 0:
                    self._tune(is_accepted)
                    continue
                self._accepted += is_accepted
                self._squared_jumps += np.sum((self._point[0] - before) ** 2)
                visited.append((self._point[1], self._accepted / self.steps))
        return visited

    def _step(self, draw: Block) -> bool:
        """Propose a step of a random length, and return whether it was taken."""
        beta = self._beta * self._random.lognormal()
        is_walk = self._random.random() < self._walk_share and self.steps >= 0
        if is_walk:
            trial = self._point + beta * _WALK_STEP / math.sqrt(self._size) * draw
        else:
            beta, offset = min(beta, 1.0), self._point - self._centre
            trial = self._centre + math.sqrt(1 - beta**2) * offset + beta * draw
        costs = self._costs_at(trial)
        rise = costs[0] - self._costs[0] - (0.0 if is_walk else costs[1] - self._costs[1])
        if is_accepted := rise < self._random.exponential():
            self._point, self._costs = trial, costs
        return is_accepted

    def _tune(self, is_accepted: bool) -> None:
        """Move beta towards the wanted acceptance, by Robbins and Monro's falling gains."""
        change = 4 * (is_accepted - _ACCEPTANCE) / math.sqrt(WARM_UP + self.steps)
        self._beta = min(max(self._beta * math.exp(change), _LEAST_BETA), 1.0)
        self._walk_share = min(self._walk_share + 2 * (not is_accepted) / WARM_UP, _MOST_WALKS)
        self._first = self._point

    def require_movement(self) -> None:
        """Raise NotConverged if the chain stood still, or only crept.

        Steps that add up to under a tenth of the Gaussian's deviation may suit a far narrower
        posterior. But the chain then turns back often, and ends nearer than a random walk would.
        """
        own = self._squared_jumps, np.sum((self._point[0] - self._first[0]) ** 2)
        jumps, drift = summed(self._prior.comm, np.array(own))
        if jumps <= min(0.1**2 * self._size, 10 * drift) or self._beta == _LEAST_BETA:
            raise NotConverged(
                f"The chain did not move, or hardly: it accepted {self._accepted:,} of "
                f"{counted(self.steps, 'step')}, each about {self._beta:.1g} of a deviation long. "
                "Take more steps. If that fails too, the posterior is far from its Laplace "
                "approximation, or the model fails near the MAP estimate."
            )
