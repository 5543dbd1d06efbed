"""The kernels as machine code for this processor.

Numba compiles them once, and later runs load the object code with llvmlite alone. That saves the
second that Numba takes to import, and keeps the code in the package's own checked cache.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import json
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from hesspetsc._engine.runtime import cache
from hesspetsc._engine.runtime.libraries import MPI

# A kernel's annotations are its signature.
Indices: TypeAlias = Any
Longs: TypeAlias = Any
Doubles: TypeAlias = Any
Panels: TypeAlias = Any  # Of the type in which the factor is stored.
_ARRAYS = {"Indices": "int32", "Longs": "int64", "Doubles": "float64"}

SYMBOL_PREFIX = "hesspetsc_"
_LINKED = (SYMBOL_PREFIX, "llvm.", "sqrt")


def _machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        opt=3,
        codemodel="jitdefault",
        jit=True,
    )


def _object_code(kernel: Callable[..., int], arrays: dict[str, str], key: str) -> list[Any]:
    """Return a kernel's arguments' types and its object code in hex, from the cache or Numba."""
    import numba
    from llvmlite import binding

    key = cache.key_of([key, kernel.__name__])
    if (content := cache.read(key)) is None:
        kinds = {name: numba.types.CPointer(getattr(numba, item)) for name, item in arrays.items()}
        arguments = list(kernel.__annotations__.values())[:-1]
        signature = numba.int64(*(kinds.get(name, numba.int64) for name in arguments))
        compiled = numba.cfunc(signature, error_model="numpy")(kernel)
        module = binding.parse_assembly(compiled.inspect_llvm())
        module.get_function(compiled.native_name).name = SYMBOL_PREFIX + kernel.__name__
        # LLVM would end the process on a symbol that it cannot find.
        for function in module.functions:
            if function.is_declaration and not function.name.startswith(_LINKED):
                raise ImportError(f"this Numba's code needs {function.name}")
        content = json.dumps([arguments, _machine().emit_object(module).hex()]).encode()
        cache.write(key, content)
    return json.loads(content)


def _compile(arrays: dict[str, str], key: str) -> bytes:
    """Return each kernel's `_object_code` by its name, as JSON."""
    names = "numeric", "solve", "inverse", "symbolic", "overlap", "secular"
    sources = (f"{__package__}.{name}_kernels" for name in names)
    kernels = [each for name in sources for each in importlib.import_module(name).KERNELS]
    if MPI.COMM_WORLD.rank % 2:  # So each rank finds half of the work in the cache.
        kernels.reverse()
    return json.dumps({each.__name__: _object_code(each, arrays, key) for each in kernels}).encode()


def _register_symbols() -> None:
    """Tell LLVM of the functions that the kernels call: SciPy's BLAS, and one of their own."""
    from llvmlite import binding
    from scipy.linalg import cython_blas

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for name in ("dsyrk", "dsymm", "dgemm", "dtrsm"):
        capsule = cython_blas.__pyx_capi__[name]
        signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
        binding.add_symbol(SYMBOL_PREFIX + name, address)
    # Numba links each kernel alone, into code that is never run. Our own engine has the real one.
    binding.add_symbol(SYMBOL_PREFIX + "eliminate", 1)


class _Array:
    """A ctypes argument that checks an array. NumPy's ndpointer takes three times as long."""

    def __init__(self, dtype: str) -> None:
        self._dtype = np.dtype(dtype)

    def from_param(self, array: np.ndarray) -> ctypes.c_void_p:
        if array.dtype != self._dtype or not array.flags.c_contiguous:
            raise TypeError(f"A kernel needs a contiguous array of {self._dtype}.")
        return ctypes.c_void_p(array.ctypes.data)


def _callable(address: int, arguments: list[str], arrays: dict[str, str]) -> Callable[..., int]:
    """Wrap a kernel's address in a function that checks each array's type and layout."""
    kinds: Any = [_Array(arrays[name]) if name in arrays else ctypes.c_int64 for name in arguments]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(address)


def kernels(stored: str = "float64") -> SimpleNamespace:
    """Return the kernels for a factor of this dtype, or raise ImportError if they cannot load."""
    return _loaded(stored)


@functools.cache
def _loaded(stored: str) -> SimpleNamespace:
    from llvmlite import binding

    _register_symbols()
    arrays = _ARRAYS | {"Panels": stored}
    sources = cache.digest_of_sources(Path(__file__).parent)
    key = cache.key_of([stored, sources, *map(metadata.version, ("numba", "llvmlite"))])
    if (content := cache.read(key)) is None:
        try:
            content = _compile(arrays, key)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # The kernels use Numba's internals, which any release may move.
            raise ImportError(
                f"Numba {metadata.version('numba')} did not compile the kernels "
                f"({type(error).__name__})"
            ) from error
        cache.write(key, content)
    table = json.loads(content)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    for _, code in table.values():
        engine.add_object_file(binding.ObjectFileRef.from_data(bytes.fromhex(code)))
    engine.finalize_object()
    functions = {
        name: _callable(engine.get_function_address(SYMBOL_PREFIX + name), arguments, arrays)
        for name, (arguments, _) in table.items()
    }
    return SimpleNamespace(**functions, engine=engine)  # The code lives as long as its engine.
