"""The probe of the rule that a caller's function gives the same values on any subdomain.

It evaluates the function on the patch, and on other windows that share some cells with it. Wherever
a cell's whole stencil is shared, the values must agree. The colouring of the derivatives relies on
that, and so does any answer on several ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._engine.models.jax.kernels import double_precision
from hesspetsc._engine.models.jax.model import LocalFunction, Point, evaluate
from hesspetsc._engine.models.jax.patch import Patch

_ROUNDING = 1e-10
# The wider window goes the d-th root of this many cells beyond the patch, in d dimensions. JAX
# ignores an index beyond an array's end, so only a window that holds that index shows its effect.
_MARGIN_CELLS = 2**16


def _inner(shape: tuple[int, ...], width: int) -> tuple[slice, ...]:
    return tuple(slice(width, max(width, count - width)) for count in shape)


def _cuts(shape: tuple[int, ...], width: int) -> Iterator[tuple[Any, Any]]:
    """Yield indices of haloed cells to change, and of the owned cells whose stencils miss them.

    The first is the whole halo, whose zeros may be a field's least value. Then come stripes of
    growing thickness, so that for any cell and any place beyond its stencil, some cut parts them.
    """
    yield np.pad(np.zeros(shape, bool), width, constant_values=True), _inner(shape, width)
    for axis, count in enumerate(shape):
        places, colours, thickness = np.arange(count + 2 * width), 4 * width + 4, 1
        stencils = np.arange(count)[:, np.newaxis] + np.arange(2 * width + 1)
        before = (slice(None),) * axis
        while thickness + width < len(places):
            for colour in range(colours):
                changed = places // thickness % colours == colour
                if changed.any() and (spared := ~changed[stencils].any(axis=1)).any():
                    yield (*before, changed), (*before, spared)
            thickness = (colours - 1) * thickness - 2 * width + 1


class _Probe:
    """A function's values on a patch, to compare with those on other windows. Not collective."""

    def __init__(self, patch: Patch, model: LocalFunction, point: Point) -> None:
        self._patch, self._model, self._random = patch, model, np.random.default_rng(0)
        state, control, fields = jax.tree.map(np.asarray, point)
        # Off the point itself, where a zero state would hide a dependence, and a residual is noise.
        self._point = self._jittered(state, 0.05), self._jittered(control, 0.05), fields
        self._values = evaluate(model, *self._point)

    def _jittered(self, array: np.ndarray, least: float) -> np.ndarray:
        """Add random multiples, from `least` to a tenth, of the size of each component."""
        cells = tuple(range(self._patch.dimension))
        sizes = np.abs(array).max(cells, where=np.isfinite(array), initial=0.0)
        return array + np.where(sizes, sizes, 1.0) * self._random.uniform(least, 0.1, array.shape)

    def _widened(self, array: np.ndarray, margins: list[tuple[int, int]]) -> np.ndarray:
        return np.pad(array, margins + [(0, 0)] * (array.ndim - len(margins)), "edge")

    def _differs(self, values: np.ndarray, compared: Any = ...) -> np.ndarray:
        """Return the cells at which these values differ from the patch's, by more than rounding."""
        differs = np.zeros(values.shape, dtype=bool)
        differs[compared] = values[compared] != self._values[compared]
        if differs.any():
            sizes = np.nan_to_num(np.abs(self._values, dtype=float), posinf=0.0)
            noise = _ROUNDING * (sizes + np.median(sizes, tuple(range(self._patch.dimension))))
            differs &= ~np.isclose(values, self._values, 0.0, noise, equal_nan=True)
        return differs.reshape(*self._patch.shape, -1).any(axis=-1)

    def in_other_surroundings(self, same_owned_fields: bool = False) -> np.ndarray:
        """Return the cells whose values change with the arguments beyond their stencils."""
        patch, (arrays, tree) = self._patch, jax.tree.flatten(self._point)
        owned = _inner(arrays[0].shape[:-1], patch.width)
        halo = [(patch.width, patch.width)] * patch.dimension
        others = [self._jittered(self._widened(each[owned], halo), -0.1) for each in arrays]
        if same_owned_fields:
            for other, field in zip(others[2:], arrays[2:], strict=True):
                other[owned] = field[owned]
        faulty = np.zeros(patch.shape, dtype=bool)
        for changed, spared in _cuts(patch.shape, patch.width):
            window = [each.copy() for each in arrays]
            for array, other in zip(window, others, strict=True):
                array[changed] = other[changed]
            values = evaluate(self._model, *jax.tree.unflatten(tree, window))
            faulty |= self._differs(values, spared)
        return faulty

    def in_a_wider_window(self) -> np.ndarray:
        """Return the cells whose values change when the window grows towards the grid's edges."""
        patch = self._patch
        most = round(_MARGIN_CELLS ** (1 / patch.dimension))
        margins = [
            (min(span.start, most), min(count - span.stop, most))
            for span, count in zip(patch.window, patch.grid_shape, strict=True)
        ]
        window = jax.tree.map(lambda array: self._widened(array, margins), self._point)
        spans = zip(margins, patch.shape, strict=True)
        owned = tuple(slice(first, first + count) for (first, _), count in spans)
        try:
            return self._differs(evaluate(self._model, *window)[owned].reshape(self._values.shape))
        except (InputError, TypeError, ValueError, IndexError):  # It fits this patch's shape alone.
            return np.ones(patch.shape, dtype=bool)


def _promotes_ranks(model: LocalFunction, point: Point) -> bool:
    """Return whether a function broadcasts arrays that have different numbers of axes."""
    try:
        with double_precision(), jax.numpy_rank_promotion("raise"):
            jax.eval_shape(lambda *arguments: model.function(*arguments), *point)
    except ValueError:
        return True
    return False


def require_local(patch: Patch, model: LocalFunction, point: Point) -> None:
    """Refuse a function whose values near this point depend on the subdomain. Collective.

    On one rank the owned cells are the whole grid. So there a function may use its shape, a cell's
    place, and any owned cell of a field, unless it may have reached that by a slip in broadcasting.
    """
    probe = _Probe(patch, model, point)
    if place := patch.locate(probe.in_other_surroundings()):
        may_be_a_slip = _promotes_ranks(model, point)
        if patch.comm.size > 1 or may_be_a_slip or probe.in_other_surroundings(True).any():
            slip = (
                "It broadcasts arrays with different numbers of axes. If one has an axis of "
                "components, write state[..., 0] - field, or state - field[..., None]. "
            )
            raise InputError(
                f"The {model.name} is not local: distant cells change its value {place}. "
                f"{slip * may_be_a_slip}A cell's value may use only the cells within the stencil "
                f"width, which is {counted(patch.width, 'cell')}. A function sees one rank's "
                "subdomain with its halo, so it can take no sum or mean over the grid: compute "
                "such a constant beforehand. For a longer reach, give the DMDA a larger "
                "stencil_width; for a model that couples all cells, use a hesspetsc.Linearisation."
            )
    if patch.comm.size > 1 and (place := patch.locate(probe.in_a_wider_window())):
        raise InputError(
            f"The {model.name} is not local: its value depends on the subdomain's size or position "
            f"{place}. Each rank's arrays cover only its own subdomain, so .at[0], u.shape, arange "
            "and a mean are not those of the grid. Pass positions, data and masks of the boundary "
            "as `fields`, and choose between equations by jnp.where."
        )
