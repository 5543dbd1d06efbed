"""Linear operators on a grid, as a coefficient for each cell and neighbour.

A function's Jacobian becomes one by colouring. The patch's halo is coloured with it, so a periodic
grid may have any number of cells.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hesspetsc._engine.linalg.blocks import Block, BlockMap, aligned_zeros, summed
from hesspetsc._engine.models.jax.kernels import constant, kernel
from hesspetsc._engine.models.jax.patch import Patch, haloed_shape
from hesspetsc._engine.runtime.profiling import logged

# Kernels are compiled for only these numbers of vectors, whatever a block's width.
BATCHES = (4, 1)


Offset = tuple[int, ...]


class Term(NamedTuple):
    """A stencil entry, from component `column` of the cell at `offset` to component `row`."""

    row: int
    offset: Offset
    column: int


def box_offsets(reach: int, dimension: int) -> list[Offset]:
    """List the offsets, such as (dy, dx), of a box stencil of this width."""
    return list(itertools.product(range(-reach, reach + 1), repeat=dimension))


def shifted(haloed: np.ndarray, halo: int, offset: Offset) -> np.ndarray:
    """Return for each owned cell the value at this offset from it. The last axes are the grid's."""
    counts = haloed.shape[-len(offset) :]
    spans = (slice(halo + by, count - halo + by) for by, count in zip(offset, counts, strict=True))
    index: Any = (..., *spans)
    return haloed[index]


@kernel("terms", "rows", "halo", hot=True)
def _apply(
    terms: tuple[Term, ...], rows: int, halo: int, coefficients: jax.Array, haloed: jax.Array
) -> jax.Array:
    totals = [jnp.zeros((len(haloed), *coefficients.shape[1:]))] * rows
    for index, term in enumerate(terms):
        neighbour = shifted(haloed[..., term.column], halo, term.offset)  # type: ignore[arg-type]
        totals[term.row] = totals[term.row] + coefficients[index] * neighbour
    return jnp.stack(totals, axis=-1)


class WholeGrid:
    """Stands in for a Patch, on vectors that a rank holds in full, in PETSc's global ordering.

    Construction is collective, and the methods are local.
    """

    def __init__(self, patch: Patch) -> None:
        self.shape = patch.grid_shape
        self._periodic = patch.periodic
        self._windows = patch.comm.allgather(patch.window)

    def _subdomains(
        self, block: Block, cells: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each subdomain's views of a block and of an array (vector, y, x, component)."""
        start = 0
        for window in self._windows:
            part = cells[(slice(None), *window)]
            yield block[:, start : start + part[0].size].reshape(part.shape), part
            start += part[0].size

    def fill_halos(self, block: Block, haloed: np.ndarray) -> None:
        halo = (haloed.shape[1] - self.shape[0]) // 2
        owned = (slice(halo, halo + count) for count in self.shape)
        for given, wanted in self._subdomains(block, haloed[(slice(None), *owned)]):
            wanted[...] = given
        for axis, periodic in enumerate(self._periodic, start=1):
            if periodic and halo:
                along, count = np.moveaxis(haloed, axis, 0), self.shape[axis - 1]
                beyond = np.r_[-halo:0, count : count + halo]
                along[halo + beyond] = along[halo + beyond % count]

    def store(self, cells: np.ndarray, block: Block) -> None:
        for wanted, given in self._subdomains(block, cells):
            wanted[...] = given


class Stencil:
    """An operator from `columns` components a cell to `rows`, with the same terms on every rank.

    All that depends on the linearisation point is in the coefficients, so a product is one
    multiply-add for each term and cell. `patch` is a Patch or, only for `apply`, a WholeGrid.
    """

    def __init__(
        self, patch: Any, rows: int, columns: int, coefficients: dict[Term, np.ndarray]
    ) -> None:
        self.patch, self.rows, self.columns = patch, rows, columns
        self.terms = tuple(sorted(coefficients))
        self.halo = max((abs(by) for term in self.terms for by in term.offset), default=0)
        self._planes = aligned_zeros((len(self.terms), *patch.shape))
        self.coefficients = dict(zip(self.terms, self._planes, strict=True))
        for term, plane in self.coefficients.items():
            plane[...] = coefficients[term]
        self._inputs: dict[int, np.ndarray] = {}

    @functools.cached_property
    def _constants(self) -> jax.Array:
        return constant(self._planes)

    def apply(self, block: Block) -> Block:
        """Return the operator times a block. Collective on a patch."""
        result = np.empty((len(block), self.rows * math.prod(self.patch.shape)))
        start = 0
        while start < len(block):
            end = start + next(size for size in BATCHES if size <= len(block) - start)
            self.patch.store(self._apply_batch(block[start:end]), result[start:end])
            start = end
        return result

    def _apply_batch(self, block: Block) -> np.ndarray:
        if len(block) not in self._inputs:
            shape = (len(block), *haloed_shape(self.patch.shape, self.halo), self.columns)
            self._inputs[len(block)] = aligned_zeros(shape)
        haloed = self._inputs[len(block)]
        self.patch.fill_halos(block, haloed)
        with logged("HessKernel"):
            return _apply(self.terms, self.rows, self.halo, self._constants, haloed)

    def __add__(self, other: Stencil) -> Stencil:
        total = dict(self.coefficients)
        for term, plane in other.coefficients.items():
            total[term] = total.get(term, 0.0) + plane
        return Stencil(self.patch, self.rows, self.columns, total)

    def part(self, rows: range, columns: range) -> Stencil | None:
        """Return the block between these ranges of components, or None if it is zero."""
        kept = {
            term._replace(row=term.row - rows.start, column=term.column - columns.start): plane
            for term, plane in self.coefficients.items()
            if term.row in rows and term.column in columns
        }
        return Stencil(self.patch, len(rows), len(columns), kept) if kept else None

    def transposed(self) -> Stencil:
        """Return the transposed operator. Collective."""
        moved = {}
        for term, plane in self.coefficients.items():
            back = tuple(-by for by in term.offset)
            haloed = self.patch.with_halo(plane, self.halo)
            moved[Term(term.column, back, term.row)] = shifted(haloed, self.halo, back)
        return Stencil(self.patch, self.columns, self.rows, moved)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nonzeros as local rows, global columns and values. Duplicates add up."""
        numbers = self.patch.cell_numbers(self.halo)
        cells = np.array([shifted(numbers, self.halo, term.offset).ravel() for term in self.terms])
        planes = self._planes.reshape(len(self.terms), self.patch.cells)
        terms, own = np.nonzero((cells.reshape(planes.shape) >= 0) & (planes != 0))
        components = np.array([(term.row, term.column) for term in self.terms], int).reshape(-1, 2)
        rows, columns = components[terms].T
        others = cells.reshape(planes.shape)[terms, own].astype(int)
        return self.rows * own + rows, self.columns * others + columns, planes[terms, own]

    def on_whole_vectors(self) -> BlockMap:
        """Replicate the operator, and return its product with vectors held in full. Collective."""
        planes = self.patch.collect(self._planes, everywhere=True)
        coefficients = dict(zip(self.terms, planes, strict=True))
        return Stencil(WholeGrid(self.patch), self.rows, self.columns, coefficients).apply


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


def _by_offset(responses: np.ndarray, reach: int, margin: int) -> np.ndarray:
    """Turn the colours' products (colour, y, x, row) into planes (offset, row, column, y, x)."""
    period, (*shape, rows) = 2 * reach + 1, responses.shape[1:]
    box = (period,) * len(shape)
    by_colour = np.moveaxis(responses.reshape(*box, -1, *shape, rows), -1, len(box))
    planes = np.empty((math.prod(box), *by_colour.shape[len(box) :]))
    phases = np.array(list(np.ndindex(box)))
    cells: Any = [(..., *(slice(first, None, period) for first in phase)) for phase in phases]
    for plane, offset in zip(planes, box_offsets(reach, len(box)), strict=True):
        for colour, at in zip(((phases + margin + offset) % period).tolist(), cells, strict=True):
            plane[at] = by_colour[tuple(colour)][at]
    return planes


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
        planes, offsets = _by_offset(responses, reach, margin), box_offsets(reach, patch.dimension)
        del responses  # The stencil is about to take as much again.
        in_use, coefficients = summed(patch.comm, planes.any(tuple(range(3, planes.ndim)))), {}
        for index, row, column in np.argwhere(in_use).tolist():
            plane, term = planes[index, row, column], Term(row, offsets[index], column)
            coefficients[term] = plane if margin else patch.add_halo(plane)
        patch.require_finite(what, coefficients.values())
        return Stencil(patch, planes.shape[1], point.shape[-1], coefficients)
