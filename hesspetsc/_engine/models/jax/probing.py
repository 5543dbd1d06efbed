"""The Jacobian of a function of one patch, as a stencil, by colouring.

The patch's halo is coloured with it, so a periodic grid may have any number of cells.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.models.jax.finite import require_finite
from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.stencil import Offset, Stencil, Term, box_offsets
from hesspetsc._engine.runtime.profiling import logged


@kernel("function", "model", "period")
def _coloured_products(
    function: Callable[..., jax.Array], model: Hashable, period: int, point: jax.Array, rest: Any
) -> jax.Array:
    """Return the Jacobian's product with each colour: one component of every `period`-th cell."""
    _, derivative = jax.linearize(lambda value: function(model, value, *rest), point)
    *places, component = jnp.indices(point.shape, sparse=True)
    phase = places[0] % period
    for place in places[1:]:
        phase = phase * period + place % period
    colours = phase * point.shape[-1] + component

    def respond(colour: jax.Array) -> jax.Array:
        return derivative((colours == colour).astype(float))

    return jax.lax.map(respond, jnp.arange(period ** len(places) * point.shape[-1]))


def _by_offset(
    responses: np.ndarray, reach: int, margin: int
) -> Iterator[tuple[Offset, np.ndarray]]:
    """Yield each offset with its coefficients (row, column, y, x), from the colours' products."""
    period, (*shape, rows) = 2 * reach + 1, responses.shape[1:]
    responses = responses.reshape(*[period] * len(shape), -1, *shape, rows)
    phases = [range(min(period, count)) for count in shape]
    spans = ([slice(first, None, period) for first in firsts] for firsts in phases)
    cells_of_phases = list(itertools.product([slice(None)], *spans))
    for offset in box_offsets(reach, len(shape)):
        planes = np.empty(responses.shape[len(shape) :])
        colours = (
            [(first + margin + by) % period for first in firsts]
            for firsts, by in zip(phases, offset, strict=True)
        )
        for colour, cells in zip(itertools.product(*colours), cells_of_phases, strict=True):
            planes[cells] = responses[colour][cells]
        yield offset, np.ascontiguousarray(np.moveaxis(planes, -1, 0))


def jacobian_stencil(
    patch: Patch,
    function: Callable[..., jax.Array],
    model: Hashable,
    reach: int,
    point: np.ndarray,
    *rest: Any,
    what: str,
) -> Stencil:
    """Return the Jacobian of `function(model, point, *rest)` by `point`, as a stencil. Collective.

    `point` has a halo. The function's value at a cell depends on cells up to `reach` away. It
    covers the owned cells, or the halo too, whose values are then added to their owners'.
    `what` names the result in a message.
    """
    with logged("HessProbe"):
        responses = _coloured_products(function, model, 2 * reach + 1, point, rest)
        margin = (len(point) - responses.shape[1]) // 2
        planes_at = dict(_by_offset(responses, reach, margin))
        cells = tuple(range(-patch.dimension, 0))
        in_use = summed(patch.comm, np.array([each.any(axis=cells) for each in planes_at.values()]))
        coefficients = {}
        for (offset, planes), used in zip(planes_at.items(), in_use, strict=True):
            for row, column in np.argwhere(used).tolist():
                plane = planes[row, column]
                coefficients[Term(row, offset, column)] = plane if margin else patch.add_halo(plane)
        require_finite(patch, what, coefficients.values())
        rows = responses.shape[-1]
        del responses  # The stencil is about to take as much again.
        return Stencil(patch, rows, point.shape[-1], coefficients)
