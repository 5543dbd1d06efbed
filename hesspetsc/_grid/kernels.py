"""Jitted kernels, on the CPU and in double precision whatever the host program's JAX settings."""

from __future__ import annotations

import functools
import inspect
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from hesspetsc._runtime import cache


def double_precision() -> Any:
    """A context in which JAX computes in float64."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax.experimental import enable_x64  # type: ignore[attr-defined]  # Before JAX 0.8.

    return enable_x64()


@functools.cache
def _processor() -> jax.Device:
    """Beside a GPU build of jaxlib, each rank would otherwise claim most of the GPU."""
    return jax.local_devices(backend="cpu")[0]


@contextmanager
def _own_settings() -> Iterator[None]:
    with double_precision(), jax.default_device(_processor()):
        yield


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


def _compiled(lowered: Any, hot: bool) -> Any:
    """From the cache, by the program's own text. JAX's cache is global, and written in place."""
    text = lowered.as_text()
    versions = jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    key = cache.key_of([text, hot, *versions, str(lowered.in_tree), lowered.args_info])
    if (content := cache.read(key)) is not None:
        with suppress(Exception):  # Whatever keeps it from loading, compiling mends.
            trees = lowered.in_tree, lowered.out_tree
            return serialize_executable.deserialize_and_load(
                content, *trees, _processor().client, [_processor()]
            )
    compiled = lowered.compile(_compiler_options(hot))
    # Code that calls out, to Python or to LAPACK, is tied to this process.
    if "custom_call" not in text:
        with suppress(ValueError, TypeError, pickle.PickleError, jax.errors.JaxRuntimeError):
            cache.write(key, serialize_executable.serialize(compiled)[0])
    return compiled


def kernel(*static: str, hot: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a function, to be compiled anew only when its `static` arguments or shapes change.

    Those come first. It returns NumPy arrays, which are read-only views of JAX's.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        assert tuple(inspect.signature(function).parameters)[: len(static)] == static

        @functools.lru_cache(maxsize=256)
        def executable(fixed: tuple[Any, ...], tree: Any, kinds: tuple[Any, ...]) -> Any:
            shapes = tree.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
            bound = functools.wraps(function)(lambda *rest: function(*fixed, *rest))
            del bound.__wrapped__
            return _compiled(jax.jit(bound).lower(*shapes), hot)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, rest = arguments[: len(static)], arguments[len(static) :]
            arrays, tree = jax.tree.flatten(rest)
            kinds = tuple((each.shape, each.dtype) for each in arrays)
            with _own_settings():
                return jax.tree.map(np.asarray, executable(fixed, tree, kinds)(*rest))

        return call

    return decorate


def constant(values: np.ndarray) -> jax.Array:
    """An array handed to JAX once, rather than at every call."""
    with _own_settings():
        return jax.device_put(values, _processor())
