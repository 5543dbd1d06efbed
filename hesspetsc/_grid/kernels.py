"""Jitted kernels in double precision, whatever the host program's JAX settings."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def double_precision() -> Any:
    """A context in which JAX computes in float64."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax.experimental import enable_x64  # type: ignore[attr-defined]  # Before JAX 0.8.

    return enable_x64()


@functools.cache
def _compiler_options(hot: bool) -> dict[str, Any]:
    """Compiling takes longer than running, except for the kernels of a product."""
    options: dict[str, Any] = {} if hot else {"xla_backend_optimization_level": 1}
    # The older emitters are three times as fast to compile, in those versions that have them.
    older = {**options, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=older).lower().compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older


def kernel(*static: str, hot: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a function, to be compiled anew only when its `static` arguments or shapes change.

    It returns NumPy arrays, which are read-only views of JAX's.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:
            return jax.jit(
                function, static_argnames=static, compiler_options=_compiler_options(hot)
            )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            with double_precision():
                return jax.tree.map(np.asarray, jitted()(*arguments))

        return call

    return decorate


def constant(values: np.ndarray) -> jax.Array:
    """An array handed to JAX once, rather than at every call."""
    with double_precision():
        return jax.device_put(values)
