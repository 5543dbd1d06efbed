"""Bounds on the control's entries, and Newton's step within them."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, BlockMap, summed
from hesspetsc._engine.optimise.subspace import Step, Tolerance, newton_step
from hesspetsc._engine.priors.arguments import first_row, require_layout
from hesspetsc._engine.priors.prior import WhitenedPrior
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm

Bound: TypeAlias = "PETSc.Vec | float | None"

# The rounding that the way to whitened variables and back leaves, as a share of the control.
_ROUNDING = 1e-10
_MOST_ROUNDS = 50
_SHORTER_STEPS = 8
# Holding an entry puts a kink in the step, whose cost dwarfs the reduction that is sought.
_FACE_SHARE = 1e-6
_REMEMBERED = "hesspetsc_bounds"


def _limit(name: str, given: Bound, absent: float, prior: WhitenedPrior) -> np.ndarray:
    """Check one bound, and return this rank's entries of it, with `absent` where there is none."""
    if isinstance(given, PETSc.Vec):
        require_layout(name, given, prior.root)
        values = given.array_r
    elif given is None or isinstance(given, numbers.Real):
        values = np.full(len(prior.rows), absent if given is None else float(given))
    else:
        raise InputError(f"{name} must be a PETSc.Vec, a number or None, not {type(given)}.")
    if where := first_row(prior.root, np.isnan(values) | (values == -absent)):
        raise InputError(f"{name} is NaN or {-absent}, {where}. For no bound, give {absent}.")
    # TAO's own infinity is a quarter of the largest number.
    return np.where((prior.active > 0) & (np.abs(values) < 1e300), values, absent)


class Bounds:
    """Checked lower and upper bounds. Inactive entries have none. All is collective."""

    def __init__(self, given: Sequence[Bound], prior: WhitenedPrior) -> None:
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError("bounds must be a pair (lower, upper) of Vecs, numbers or None.")
        self.prior = prior
        self.lower = _limit("The lower bound", given[0], -np.inf, prior)
        self.upper = _limit("The upper bound", given[1], np.inf, prior)
        if where := first_row(prior.root, self.lower > self.upper):
            raise InputError(f"The lower bound is above the upper, {where}. Give (lower, upper).")

    def snapped(self, control: np.ndarray) -> np.ndarray | None:
        """Put entries within rounding of a bound on it. Return None if any is beyond one."""
        prior = self.prior
        size = (np.abs(control - prior.mean) / prior.std_estimate).max(initial=0.0)
        near = _ROUNDING * prior.comm.allreduce(size, op=MPI.MAX) * prior.std_estimate
        near += 4 * np.spacing(np.abs(prior.mean))
        below, above = self.lower - control, control - self.upper
        if prior.comm.allreduce(int((np.maximum(below, above) > 1e4 * near).any())):
            return None
        return np.where(below >= -near, self.lower, np.where(above >= -near, self.upper, control))

    def projected_gradient(self, control: np.ndarray, white_gradient: np.ndarray) -> np.ndarray:
        """Return a whitened gradient without its components at binding bounds."""
        gradient = self.prior.whiten_transposed(white_gradient[np.newaxis])
        free = ~_binding(control, self.lower, self.upper, gradient[0])
        return self.prior.colour_transposed(free * gradient)[0]

    def pressed(self, control: np.ndarray, white_gradient: np.ndarray) -> np.ndarray:
        """Flag the entries whose bounds bind with a gradient that is not zero."""
        gradient = self.prior.whiten_transposed(white_gradient[np.newaxis])[0]
        return _binding(control, self.lower, self.upper, gradient) & (gradient != 0)


def remember_bounds(control: PETSc.Vec, bounds: Bounds | None) -> None:
    """Keep an inversion's bounds with its control, since they also bound its posterior."""
    control.setAttr(_REMEMBERED, bounds and (bounds.lower, bounds.upper))


def touches_remembered_bounds(control: PETSc.Vec, values: np.ndarray) -> bool:
    """Return whether any value is on or past a bound of the last inversion. Collective."""
    lower, upper = control.getAttr(_REMEMBERED) or (-np.inf, np.inf)
    return bool(mpi_comm(control).allreduce(int(((values <= lower) | (values >= upper)).any())))


def _binding(
    point: np.ndarray, lower: np.ndarray, upper: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Flag the entries that are on a bound, and that steepest descent would take past it."""
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


class BoundedModel:
    """The cost's quadratic model, as a function of a change of the control within its bounds.

    `white_gradient` and `multiply` are its whitened gradient and Hessian. All is collective.
    """

    def __init__(
        self, bounds: Bounds, control: np.ndarray, white_gradient: np.ndarray, multiply: BlockMap
    ) -> None:
        self._prior, self._comm = bounds.prior, bounds.prior.comm
        self._lower, self._upper = bounds.lower - control, bounds.upper - control
        self._gradient = self._prior.whiten_transposed(white_gradient[np.newaxis])[0]
        self._white_multiply = multiply

    def newton_step(self, tolerance: Tolerance, enough: float) -> Step:
        """Return the whitened step to the model's minimum within the bounds.

        This is an active-set method: each round holds the entries whose bounds bind, and minimises
        over the others. The arguments are those of the function `newton_step`.
        """
        change, gradient, reduction = np.zeros_like(self._gradient), self._gradient, 0.0
        held = _binding(change, self._lower, self._upper, gradient)
        for _ in range(_MOST_ROUNDS):
            aim = self._minimum(change, gradient, held, tolerance)
            # Holding all that overshoot is quick, but need not go downhill. A shorter step does.
            inside, held = self._held_inside(aim, held, tolerance)
            found = self._best(inside[np.newaxis])
            if not (solved := found[2] > reduction):
                found = self._best(self._shortened(change, aim))
            gain, before = found[2] - reduction, held
            if not gain > 0:
                break
            change, gradient, reduction = found
            held = _binding(change, self._lower, self._upper, gradient)
            is_slight = gain <= min(tolerance.share, 1e-3) * reduction
            settled = is_slight or not self._any(held != before)
            if reduction >= enough or (solved and settled):
                break
        return Step(self._prior.whiten(change[np.newaxis])[0], reduction)

    def _any(self, flags: np.ndarray) -> bool:
        """Return whether any flag is set on any rank."""
        return bool(self._comm.allreduce(int(flags.any())))

    def _multiply(self, block: Block) -> Block:
        """Multiply by the Hessian in the control's variables."""
        return self._prior.whiten_transposed(self._white_multiply(self._prior.whiten(block)))

    def _minimum(
        self, change: np.ndarray, gradient: np.ndarray, held: np.ndarray, tolerance: Tolerance
    ) -> np.ndarray:
        """Minimise over the entries not `held`, ignoring their bounds. The prior preconditions."""
        colour, transposed = self._prior.colour, self._prior.colour_transposed
        step = newton_step(
            self._comm,
            lambda block: transposed(~held * self._multiply(~held * colour(block))),
            transposed(~held * gradient[np.newaxis])[0],
            replace(tolerance, share=min(tolerance.share, _FACE_SHARE)),
            np.inf,
        )
        return change + ~held * colour(step.change[np.newaxis])[0]

    def _held_inside(
        self, aim: np.ndarray, held: np.ndarray, tolerance: Tolerance
    ) -> tuple[np.ndarray, np.ndarray]:
        """Hold each entry that overshoots at its bound, and solve again, until none does."""
        while self._any(beyond := (aim < self._lower) | (aim > self._upper)):
            held, aim = held | beyond, np.clip(aim, self._lower, self._upper)
            gradient = self._gradient + self._multiply(aim[np.newaxis])[0]
            aim = self._minimum(aim, gradient, held, tolerance)
        return aim, held

    def _shortened(self, change: np.ndarray, aim: np.ndarray) -> Block:
        """Return backtracking points from `aim` towards `change`, projected onto the bounds."""
        step = aim - change
        to_bound = np.where(step > 0, self._upper, self._lower) - change
        meets = np.abs(step) > np.abs(to_bound)
        shares = to_bound[meets] / step[meets]
        first = self._comm.allreduce(shares[shares > 0].min(initial=1.0), op=MPI.MIN)
        lengths = np.geomspace(1.0, first * (1 + 1e-12), _SHORTER_STEPS)
        lengths = np.append(lengths, first / 8)
        return np.clip(change + lengths[:, np.newaxis] * step, self._lower, self._upper)

    def _best(self, changes: Block) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the best downhill change, the gradient there, and its predicted reduction."""
        images = self._multiply(changes)
        terms = np.array([changes @ self._gradient, (changes * images).sum(axis=1)])
        slopes, curvatures = summed(self._comm, terms)
        reductions = np.where(slopes < 0, -slopes - curvatures / 2, -np.inf)
        best = int(np.argmax(reductions))
        return changes[best], self._gradient + images[best], float(reductions[best])
