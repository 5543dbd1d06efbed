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


def _is_own(definition: Any) -> bool:
    return (definition.__module__ or "").startswith(_OWN)  # What `exec` defines has no module.


def _describe(value: Any) -> object:
    """Describe one of the package's functions or dataclasses, for JSON. Others raise TypeError."""
    owner = value if inspect.isfunction(value) else type(value)
    is_plain = value.__closure__ is None if owner is value else dataclasses.is_dataclass(value)
    if not (is_plain and _is_own(owner)) or "<" in owner.__qualname__:
        raise TypeError("A caller's function or object, or a closure, may depend on anything.")
    return owner.__module__, owner.__qualname__, {} if owner is value else vars(value)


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
    with suppress(TypeError):
        described = json.dumps((function, *static), default=_describe)
        return None if _is_monkeypatched() else (cache.PACKAGE_DIGEST, described)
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

    Code is cached by its trace. An entry by the kernel's source points to it, and saves tracing.
    JAX's own cache is not used: it is a global setting, and its writes are not atomic.
    """
    arrays, tree = jax.tree.flatten(shapes)
    settings = hot, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    by_source = None
    if (source := source_key(function, fixed)) is not None:
        kinds = [(each.shape, each.dtype) for each in arrays]
        by_source = cache.key_of([source, *settings, str(tree), kinds])
        used, key = json.loads(cache.read(by_source) or "[null, null]")
        if (compiled := _loaded(key)) is not None:
            return used, compiled

    used, lowered = _lowered(lambda *rest: function(*fixed, *rest), shapes)
    # LLVM's level 0 compiles twice as fast as 1, into slow code.
    level = 3 if hot else int(sum(arrays[index].size for index in used) >= _FEW_VALUES)
    key = by_source and cache.key_of(["code", by_source])
    if _self_contained(text := lowered.as_text(), len(used)):
        key = cache.key_of([text, str(lowered.out_tree), level, *settings])
    if (compiled := _loaded(key)) is None:
        compiled = lowered.compile(_compiler_options(level))
        # JAX does not serialise whole what it has loaded from its own cache.
        if key and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            with suppress(ValueError, TypeError, pickle.PickleError, jax.errors.JaxRuntimeError):
                cache.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
    if by_source:
        cache.write(by_source, json.dumps([used, key]).encode())
    return used, compiled


def _loaded(key: str | None) -> Any:
    """Return the executable in a cache entry, or None if there is none that loads."""
    if key and (content := cache.read(key)):
        with suppress(Exception):  # Whatever keeps it from loading, compiling mends.
            (code, takes, gives), cpu = pickle.loads(content), _cpu_device()
            return serialize_executable.deserialize_and_load(code, takes, gives, cpu.client, [cpu])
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
