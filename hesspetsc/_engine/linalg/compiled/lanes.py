"""SIMD vectors for Numba, which LLVM maps to the registers of the processor at hand."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

from hesspetsc._engine.linalg.compiled import LANES

_INT = ir.IntType(32)
# The widest vectors of which a kernel's six fit in the registers.
REGISTER_LANES = LANES * (2 if binding.get_host_cpu_features().get("avx512f") else 1)


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


def _address(builder: Any, array: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())


def _spread(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, vector.count)(None))


def loader(count: int) -> Any:
    """Return the intrinsic `load(array, index)` for a vector of this many lanes."""

    @intrinsic
    def load(_typing: Any, array: Any, _index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            return builder.load(_address(builder, given[0], given[1], vector), align=8)

        return Lanes(count)(array, types.int64), emit

    return load


@intrinsic
def store(_typing: Any, array: Any, _index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(builder, given[0], given[1], given[2].type), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, lanes), emit


@intrinsic
def times(_typing: Any, _number: Any, lanes: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.fmul(_spread(builder, given[0], given[1].type), given[1])

    return lanes(types.float64, lanes), emit


@intrinsic
def add_times(_typing: Any, total: Any, _number: Any, lanes: Any) -> Any:
    """Return total + number * lanes, as a fused multiply-add where there is one."""

    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        product = builder.fmul(
            _spread(builder, given[1], given[2].type), given[2], flags=["contract"]
        )
        return builder.fadd(given[0], product, flags=["contract"])

    return lanes(total, types.float64, lanes), emit


@intrinsic
def prefetch(_typing: Any, array: Any, _index: Any) -> Any:
    """Prefetch an entry into the cache. The index may point past the array."""

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        address = _address(builder, given[0], given[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        hint = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


@intrinsic
def offset(_typing: Any, array: Any, _index: Any) -> Any:
    """Return a pointer to the array from this index on."""
    return array(array, types.int64), lambda _c, builder, _s, given: builder.gep(
        given[0], given[1:]
    )
