"""The Jacobian of a function of one patch, as a stencil, by colouring.

The patch's halo is coloured with it, so a periodic grid may have any number of cells.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hesspetsc._grid.kernels import kernel
from hesspetsc._grid.patch import Patch
from hesspetsc._grid.stencil import Stencil, Term
from hesspetsc._linalg.blocks import summed
from hesspetsc._runtime.profiling import logged


@kernel("function", "model", "period")
def _responses(
    function: Callable[..., jax.Array], model: Hashable, period: int, point: jax.Array, rest: Any
) -> jax.Array:
    """The derivative along each colour: one component, in every `period`-th row and column."""
    _, derivative = jax.linearize(lambda value: function(model, value, *rest), point)
    y, x, component = jnp.indices(point.shape, sparse=True)
    colours = ((y % period) * period + x % period) * point.shape[-1] + component
    return jax.lax.map(
        lambda colour: derivative((colours == colour).astype(float)),
        jnp.arange(period**2 * point.shape[-1]),
    )


def jacobian_stencil(
    patch: Patch,
    function: Callable[..., jax.Array],
    model: Hashable,
    reach: int,
    point: np.ndarray,
    *rest: Any,
) -> Stencil:
    """Collective. Differentiate `function(model, point, *rest)` with respect to `point`.

    `point` has a halo. The function's value at a cell depends on cells up to `reach` away. It
    covers the owned cells, or the halo too, whose values are then added to their owners'.
    """
    with logged("HessProbe"):
        period, columns = 2 * reach + 1, point.shape[-1]
        responses = _responses(function, model, period, point, rest)
        *shape, rows = responses.shape[1:]
        responses = responses.reshape(period, period, columns, *shape, rows)
        margin = (point.shape[0] - shape[0]) // 2
        offsets = range(-reach, reach + 1)
        coefficients = {}
        for dy, dx in itertools.product(offsets, offsets):
            planes = np.empty((columns, *shape, rows))
            for y, x in itertools.product(range(period), range(period)):
                colour = (y + margin + dy) % period, (x + margin + dx) % period
                planes[:, y::period, x::period] = responses[colour][:, y::period, x::period]
            planes = np.ascontiguousarray(np.moveaxis(planes, -1, 0))
            in_use = summed(patch.comm, planes.any(axis=(2, 3)))
            for row, column in np.argwhere(in_use).tolist():
                plane = planes[row, column]
                coefficients[Term(row, dy, dx, column)] = plane if margin else patch.add_halo(plane)
        return Stencil(patch, rows, columns, coefficients)
