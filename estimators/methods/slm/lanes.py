"""Eight numbers that compiled code treats as one, so that a whole population is weighed in SIMD registers.

numba has no such type, and its vectoriser gains little on loops of eight. Operators work lane by lane, and a plain
number beside lanes takes their type. Each lane rounds as it would alone, so no result depends on the processor.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types

WIDTH = 8
Lanes: TypeAlias = Any
"""They exist in compiled code only. Integer lanes are unsigned."""

_numba: Any = extending
_INDEX = ir.IntType(32)
# Each operator's LLVM instruction for floats, and for integers.
_ARITHMETIC = {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", None),
    operator.mod: (None, "urem"),
    operator.and_: (None, "and_"),
    operator.or_: (None, "or_"),
    operator.xor: (None, "xor"),
    operator.rshift: (None, "lshr"),
}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.eq: "=="}
_CONVERSIONS = {
    (types.float32, types.float64): "fpext",
    (types.float64, types.float32): "fptrunc",
    (types.uint64, types.uint32): "trunc",
    (types.uint64, types.float64): "uitofp",
}


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@_numba.register_model(_LanesType)
class _LanesModel(_numba.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _joined(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, WIDTH), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, list[Any]]:
    """The type of the lanes among some operands, and all of them as such lanes."""
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, _LanesType))
    return dtype, [
        value if isinstance(kind, _LanesType) else _joined(builder, [context.cast(builder, value, kind, dtype)] * WIDTH)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _define(function: Callable[..., Any]) -> None:
    def result(left: Any, right: Any) -> _LanesType | None:
        kinds = {kind for kind in (left, right) if isinstance(kind, _LanesType)}
        if len(kinds) != 1:
            return None
        return _LanesType(types.boolean) if function in _COMPARISONS else kinds.pop()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype, operands = _operands(context, builder, signature.args, values)
        whole = not isinstance(dtype, types.Float)
        if function in _COMPARISONS:
            return (builder.icmp_unsigned if whole else builder.fcmp_ordered)(_COMPARISONS[function], *operands)
        return getattr(builder, str(_ARITHMETIC[function][whole]))(*operands)

    _numba.type_callable(function)(lambda _: result)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        _numba.lower_builtin(function, *kinds)(generate)


for _function in (*_ARITHMETIC, *_COMPARISONS):
    _define(_function)


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    return builder.gep(
        builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer()), [row]
    )


@_numba.intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a C-ordered array of `WIDTH` columns."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, array, *values), align=1)

    return _LanesType(array.dtype)(array, types.intp), generate


@_numba.intrinsic
def store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _row(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, _LanesType(array.dtype)), generate


@_numba.intrinsic
def numbered(_: Any) -> Any:
    """Each lane's own number, in 64 bits."""
    return _LanesType(types.uint64)(), lambda *_: ir.VectorType(ir.IntType(64), WIDTH)(list(range(WIDTH)))


@_numba.intrinsic
def repeated(_: Any, number: Any) -> Any:
    """That number in every lane."""
    return _LanesType(number)(number), lambda _, builder, __, values: _joined(builder, [values[0]] * WIDTH)


@_numba.intrinsic
def converted(_: Any, lanes: Any, dtype: Any) -> Any:
    """As `astype`, for the pairs of types in `_CONVERSIONS`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        instruction = getattr(builder, _CONVERSIONS[lanes.dtype, dtype.dtype])
        return instruction(values[0], ir.VectorType(context.get_value_type(dtype.dtype), WIDTH))

    return _LanesType(dtype.dtype)(lanes, dtype), generate


@_numba.intrinsic
def taken(_: Any, source: Any, indices: Any) -> Any:
    """As `source[indices]`, from lanes or from a flat contiguous array."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = [builder.extract_element(values[1], _INDEX(lane)) for lane in range(WIDTH)]
        if isinstance(source, _LanesType):
            return _joined(builder, [builder.extract_element(values[0], place) for place in places])
        first = context.make_array(source)(context, builder, values[0]).data
        return _joined(builder, [builder.load(builder.gep(first, [place])) for place in places])

    return _LanesType(source.dtype)(source, indices), generate


@_numba.intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """As `np.where`. `otherwise` may be a plain number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, signature.args[1:], values[1:])[1])

    return chosen(condition, chosen, otherwise), generate
