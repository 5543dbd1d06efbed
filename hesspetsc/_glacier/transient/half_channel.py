"""One half of a channel that is symmetric about its centre line, in the place of the whole."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.discretisation import SSADiscretisation
from hesspetsc._glacier.physics.ssa import SSA, Fields
from hesspetsc._glacier.problem import IceProblem

_FEWEST_ROWS = 3  # Of any case.


class _MirroredSSA(SSA):
    """The SSA with a line of symmetry beyond its last row.

    A free-slip wall is not quite one, since the surface's slope is one-sided beside a wall.
    """

    def __call__(self, velocity: Array, control: Array, fields: Fields) -> Array:
        def mirrored(values: Array, signs: tuple[int, ...] = (1,)) -> Array:
            if values.shape[:2] != velocity.shape[:2]:  # It is not a field of the SSA.
                return values
            return jnp.concatenate([values[:-1], jnp.array(signs) * values[-2:-1]])

        fields = {name: mirrored(values) for name, values in fields.items()}
        return super().__call__(mirrored(velocity, (1, -1)), mirrored(control), fields)


def half_channel(case: Case, options_prefix: str | None = None) -> IceProblem:
    """The SSA of the half of a symmetric case that has the lower y, on one rank.

    Its ice must span the channel, and may have no prescribed flow across it.
    """
    rows = len(case.y) // 2
    fields = {name: values[:rows] for name, values in case.fields().items()}
    half = dataclasses.replace(case, y=case.y[:rows], **fields)  # type: ignore[arg-type]
    flow = IceProblem(half, "speed", comm=MPI.COMM_SELF, options_prefix=options_prefix)
    walled = flow.discretisation
    mirrored = _MirroredSSA(**vars(walled.ssa))
    flow.discretisation = SSADiscretisation(flow.patch, mirrored, walled.fixed)
    return flow


def can_be_halved(case: Case) -> bool:
    """Whether the centre line runs between two rows, with enough rows on either side."""
    return len(case.y) % 2 == 0 and len(case.y) >= 2 * _FEWEST_ROWS


def both_halves(values: np.ndarray) -> np.ndarray:
    """A scalar field (y, x) of a half channel, with its mirror image."""
    return np.concatenate([values, values[::-1]])
