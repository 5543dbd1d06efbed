"""Jitted kernels, on the CPU and in double precision whatever the host program's JAX settings."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import json
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from hesspetsc._engine.runtime import cache

# A kernel that reads fewer values runs for milliseconds even without optimisation.
_FEW_VALUES = 8192
_OWN = "hesspetsc."
# The packages whose functions the package's modules import by name.
_LIBRARIES = {
    *("hesspetsc", "jax", "numpy", "scipy", "numba", "matplotlib", "typing_extensions"),
    *sys.stdlib_module_names,
}


class _UserDefined(Exception):
    """Raised on meeting a caller's function or object, which may depend on anything."""


def _is_own(definition: Any) -> bool:
    return (definition.__module__ or "").startswith(_OWN)  # What `exec` defines has no module.


def _describe(value: Any) -> object:
    """Describe a static argument in plain values for a cache key, or raise _UserDefined."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_describe(each) for each in value]
    owner = value if inspect.isfunction(value) else type(value)
    if not _is_own(owner) or getattr(owner, "__closure__", None) or "<" in owner.__qualname__:
        raise _UserDefined
    if owner is not value and not dataclasses.is_dataclass(value):
        raise _UserDefined
    fields = {} if owner is value else vars(value)
    return owner.__module__, owner.__qualname__, {k: _describe(v) for k, v in fields.items()}


def _is_monkeypatched() -> bool:
    """Return whether a function of the package has been replaced by one from outside it."""
    modules = [vars(each) for name, each in list(sys.modules.items()) if name.startswith(_OWN)]
    items = [item for names in modules for item in names.values()]
    classes = [each for each in items if inspect.isclass(each) and _is_own(each)]
    items += [item for each in classes for item in vars(each).values()]
    homes = {each.__module__ or "builtins" for each in items if inspect.isfunction(each)}
    return any(home.partition(".")[0] not in _LIBRARIES for home in homes)


def source_key(function: Any, static: tuple[Any, ...]) -> object:
    """Return a cache key, or None unless the package's source and `static` determine the kernel."""
    try:
        return (
            None if _is_monkeypatched() else (cache.PACKAGE_DIGEST, _describe((function, *static)))
        )
    except _UserDefined:
        return None


def double_precision() -> Any:
    """Return a context in which JAX computes in float64."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax.experimental import enable_x64  # type: ignore[attr-defined]  # Before JAX 0.8.

    return enable_x64()


@functools.cache
def _cpu_device() -> jax.Device:
    """Return the CPU device. With a GPU build of jaxlib, each rank would claim most of the GPU."""
    return jax.local_devices(backend="cpu")[0]


@contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Let JAX compute in float64 and on the CPU, within this context alone."""
    with double_precision(), jax.default_device(_cpu_device()):
        yield


@functools.cache
def _compiler_options(level: int) -> dict[str, Any]:
    """Return the XLA options for an optimisation level."""
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    # The older emitters are three times as fast to compile, in those versions that have them.
    # Those versions also drop each `optimization_barrier` before it can stop a fusion.
    older = {**options, "xla_cpu_use_fusion_emitters": False}
    older["xla_disable_hlo_passes"] = "cse_barrier_expander"
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=older).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older


def _self_contained(text: str, arguments: int) -> bool:
    """Return whether a lowered program's text holds all its constants and has no custom call."""
    header = re.search(r"@main\(.*", text)
    takes = len(re.findall(r"%arg\d+:", header[0])) if header else -1
    return takes == arguments and "custom_call" not in text and "elided" not in text


def _lowered(function: Callable[..., Any], shapes: Any) -> tuple[list[int], Any]:
    """Return the indices of the arrays that a function reads, and its program on those alone.

    So a field that only another function reads does not make this one a new program.
    """
    from jax.extend.core import jaxpr_as_fun  # A run that compiles nothing saves the import.

    # A host may forbid the promotions that the physics rely on. `locality` finds a caller's slips.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    jaxpr, arrays = traced.jaxpr, jax.tree.leaves(shapes)
    read = {id(each) for equation in jaxpr.eqns for each in equation.invars}
    read |= {id(each) for each in jaxpr.outvars}
    used = [index for index, each in enumerate(jaxpr.invars) if id(each) in read]

    def on_used(*values: jax.Array) -> Any:
        given = dict(zip(used, values, strict=True))
        flat = jaxpr_as_fun(traced)(*map(given.get, range(len(arrays))))
        return jax.tree.unflatten(jax.tree.structure(results), flat)

    return used, jax.jit(on_used, keep_unused=True).lower(*(arrays[index] for index in used))


def _compiled(
    function: Callable[..., Any], fixed: tuple[Any, ...], shapes: Any, hot: bool
) -> tuple[list[int], Any]:
    """Return the indices of the arrays that a kernel reads, and its executable.

    The package's cache is searched by the kernel's source, then by its trace, which is slower.
    JAX's own cache is not used: it is a global setting, and its writes are not atomic.
    """
    arrays, tree = jax.tree.flatten(shapes)
    settings = hot, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    by_source = by_trace = None
    if (source := source_key(function, fixed)) is not None:
        kinds = [(each.shape, each.dtype) for each in arrays]
        by_source = cache.key_of([source, *settings, str(tree), kinds])
        if (entry := cache.read(by_source)) is not None:
            indices, _, code = entry.partition(b"\n")
            if (compiled := _deserialised(code)) is not None:
                return json.loads(indices), compiled

    used, lowered = _lowered(lambda *rest: function(*fixed, *rest), shapes)
    # LLVM's level 0 compiles twice as fast as 1, into slow code.
    level = 3 if hot else int(sum(arrays[index].size for index in used) >= _FEW_VALUES)
    if _self_contained(text := lowered.as_text(), len(used)):
        by_trace = cache.key_of([text, str(lowered.out_tree), level, *settings])
    content = cache.read(by_trace) if by_trace else None
    if (compiled := _deserialised(content)) is None:
        compiled = lowered.compile(_compiler_options(level))
        content = _serialised(compiled) if by_source or by_trace else None
        if by_trace and content:
            cache.write(by_trace, content)
    if by_source and content:
        cache.write(by_source, json.dumps(used).encode() + b"\n" + content)
    return used, compiled


def _deserialised(content: bytes | None) -> Any:
    """Return the executable in a cache entry, or None if there is none that loads."""
    if content is not None:
        with suppress(Exception):  # Whatever keeps it from loading, compiling mends.
            code, takes, gives = pickle.loads(content)
            device = _cpu_device()
            return serialize_executable.deserialize_and_load(
                code, takes, gives, device.client, [device]
            )
    return None


def _serialised(compiled: Any) -> bytes | None:
    """Return a cache entry for an executable, or None if JAX cannot make one."""
    # JAX does not serialise whole what it has loaded from its own cache.
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with suppress(ValueError, TypeError, pickle.PickleError, jax.errors.JaxRuntimeError):
            return pickle.dumps(serialize_executable.serialize(compiled))
    return None


def kernel(*static: str, hot: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a function, to be compiled anew only when its `static` arguments or shapes change.

    Static arguments come first. Results are read-only NumPy views of JAX's arrays. A `hot` kernel
    runs often enough to be worth full optimisation.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        assert tuple(inspect.signature(function).parameters)[: len(static)] == static

        @functools.lru_cache(maxsize=256)
        def executable(fixed: tuple[Any, ...], tree: Any, kinds: tuple[Any, ...]) -> Any:
            shapes = tree.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
            return _compiled(function, fixed, shapes, hot)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, rest = arguments[: len(static)], arguments[len(static) :]
            arrays, tree = jax.tree.flatten(rest)
            kinds = tuple((each.shape, each.dtype) for each in arrays)
            with float64_on_cpu():
                used, compiled = executable(fixed, tree, kinds)
                return jax.tree.map(np.asarray, compiled(*(arrays[index] for index in used)))

        return call

    return decorate


def constant(values: np.ndarray) -> jax.Array:
    """Put an array on JAX's CPU device once, so that kernels do not copy it at every call."""
    with float64_on_cpu():
        return jax.device_put(values, _cpu_device())
