"""A caller's function of a pytree, traced once, and the jitted kernels of its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, BlockMap
from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.models.jax.kernels import float64_on_cpu

_CACHE_BYTES = 2**22
_MAKE_DOUBLE = (
    "Derivatives are in double precision, so drop any cast to float32, and make the arrays that it "
    "closes over with NumPy, or inside it."
)


def _copied(array: Any) -> jax.Array:
    return jax.device_put(array if isinstance(array, jax.Array) else array.copy())


def _trace(function: Callable[..., Any], arguments: Any, squared: bool) -> Any:
    """Return the function's jaxpr, having checked what it returns."""
    try:
        traced = jax.make_jaxpr(function)(*arguments)
    except TypeError as error:
        if "float32" in str(error) and "float64" in str(error):
            raise InputError(f"The function mixes precisions. {_MAKE_DOUBLE} {error}") from error
        raise
    shapes = [each.shape for each in traced.out_avals]
    if not shapes or not (squared or sum(map(np.prod, shapes)) == 1):
        raise InputError(
            f"The function must return a scalar, and returns arrays of shapes {shapes}. Sum them, "
            "or give `squared=True` if they are residuals."
        )
    if others := [each.dtype for each in traced.out_avals if each.dtype != np.float64]:
        raise InputError(f"The function returns {others[0]}, not float64. {_MAKE_DOUBLE}")
    return traced


class FunctionKernels:
    """The sum of `function(point, record)` over some records, and its derivatives. Not collective.

    The point is a flat array, and `records` a pytree of `count` rows. Make it in `float64_on_cpu`.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, records: Any, count: int, squared: bool
    ) -> None:
        record = jax.tree.map(
            lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), records
        )
        traced = _trace(function, (np.zeros(size), record), squared)
        # Later changes to the records, or to what the function closes over, must alter no Hessian.
        self._data = jax.tree.map(_copied, (traced.consts, jax.tree.leaves(records)))

        def outputs(point: jax.Array, data: Any) -> jax.Array:
            def of_record(record: list[jax.Array]) -> jax.Array:
                leaves = jax.core.eval_jaxpr(traced.jaxpr, data[0], point, *record)
                return jnp.concatenate([jnp.ravel(each) for each in leaves])

            return jax.vmap(of_record, axis_size=count)(data[1])

        def total(point: jax.Array, data: Any) -> tuple[jax.Array, jax.Array]:
            terms = (outputs(point, data) ** (2 if squared else 1)).sum(axis=1)
            return terms.sum(), terms

        gradient = jax.jit(jax.grad(total, has_aux=True))

        def linearise(kind: str, point: jax.Array, data: Any) -> Any:
            def slope(moved: jax.Array) -> jax.Array:
                if kind == "ad":
                    return gradient(moved, data)[0]
                # Gauss-Newton holds the residuals' Jacobian at the point.
                pullback = jax.vjp(lambda at: outputs(at, data), point)[1]
                return pullback(2 * outputs(moved, data))[0]

            # The Hessian is symmetric, so reverse mode serves, and `custom_vjp` allows no other.
            return jax.vjp(slope, point)[1]

        self._total, self._gradient = jax.jit(total), gradient
        self._linearise = jax.jit(linearise, static_argnums=0)
        self._one = jax.jit(lambda linear, vector: linear(vector)[0])
        self._batch = jax.jit(jax.vmap(self._one, (None, 0)))
        self._sizes: dict[str, Any] = {}

    def terms(self, point: np.ndarray) -> np.ndarray:
        """Return each record's term of the sum."""
        with float64_on_cpu():
            return np.asarray(self._total(point, self._data)[1])

    def gradient(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the gradient, and the `terms`."""
        with float64_on_cpu():
            return tuple(map(np.array, self._gradient(point, self._data)))

    def hessian(self, kind: str, point: np.ndarray) -> BlockMap:
        """Return the product with whole vectors. All products share one linearisation."""
        with float64_on_cpu():
            linear = self._linearise(kind, point, self._data)

        def multiply(block: Block) -> Block:
            images, done = np.empty(block.shape), 0
            with float64_on_cpu():
                # Each width would be compiled anew, so there are only two.
                if len(block) >= LANES and self._gains_by_batches(kind, linear, point):
                    for done in range(LANES, len(block) + 1, LANES):
                        images[done - LANES : done] = self._batch(
                            linear, block[done - LANES : done]
                        )
                for index in range(done, len(block)):
                    images[index] = self._one(linear, block[index])
            return images

        return multiply

    def _gains_by_batches(self, kind: str, linear: Any, vector: np.ndarray) -> bool:
        """Return whether a batch's work arrays fit in cache, or are less than what it shares.

        A batch reads the shared values once, but is twice as slow if its own arrays dominate.
        """
        if kind not in self._sizes:
            self._sizes[kind] = self._one.lower(linear, vector).compile().memory_analysis()
        sizes = self._sizes[kind]
        return LANES * sizes.temp_size_in_bytes <= max(sizes.argument_size_in_bytes, _CACHE_BYTES)
