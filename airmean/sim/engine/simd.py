"""Explicit vectors for numba, so that speed never depends on an auto-vectoriser.

A value here is an LLVM vector of float32 or int32, which LLVM splits into whatever registers the
CPU has. Arithmetic is element by element. A scalar stands for every element, and a short vector
is repeated to the length of a long one. Integers wrap, and ``>>`` keeps the sign.

Nothing is approximated or reordered, so all CPUs with a fused multiply-add give the same bits.
The functions exist only in compiled code.

``view[i][j]`` is one multiplication and one load. There are no negative indices, slices or bounds
checks, which also makes these much quicker to compile than numba's own arrays.
"""


# numba's extension API has no annotations.
# mypy: allow-untyped-calls, allow-untyped-decorators

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import NativeValue, intrinsic, lower_builtin, models, register_model, unbox
from numba.np.numpy_support import from_dtype
from numpy.typing import NDArray

LANES = 16
"""Realizations that advance together: one AVX-512 register, two of AVX2 or four of NEON."""

Vector = Any
"""A vector in compiled code. Only numba knows its type."""


class VectorType(types.Type):
    """What numba knows of a vector."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.element, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _shuffle(builder: Any, first: Any, second: Any, indices: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(first, second, mask)


def _widest(kinds: Sequence[Any]) -> VectorType | None:
    found = [kind for kind in kinds if isinstance(kind, VectorType)]
    return max(found, key=lambda kind: kind.width, default=None)


def _broadcast(context: Any, builder: Any, call: Any, values: Sequence[Any]) -> list[Any]:
    """Bring each argument of a call to the type of its result."""
    result, operands = call.return_type, []
    for value, kind in zip(values, call.args, strict=True):
        if not isinstance(kind, VectorType):
            scalar = context.cast(builder, value, kind, result.element)
            single = ir.Constant(ir.VectorType(scalar.type, 1), None)
            value = builder.insert_element(single, scalar, ir.IntType(32)(0))
        indices = [index % value.type.count for index in range(result.width)]
        operands.append(_shuffle(builder, value, value, indices))
    return operands


def _define_operator(function: Any, on_integers: str, on_floats: str | None = None) -> None:
    class _OperatorTemplate(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            result = _widest(kinds)
            return result and signature(result, *kinds)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        name = on_floats if call.return_type.element == types.float32 else on_integers
        return getattr(builder, str(name))(*_broadcast(context, builder, call, values))

    infer_global(function)(_OperatorTemplate)
    for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(function, *kinds)(emit)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.and_, "and_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "ashr")


def _elementwise(kinds: Sequence[Any], operation: Callable[..., Any]) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return operation(builder, *_broadcast(context, builder, call, values))

    return signature(_widest(kinds), *kinds), emit


def _llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    element = "f32" if isinstance(kind.element, ir.FloatType) else "i32"
    declared = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(kind, [kind] * len(operands)),
        f"llvm.{name}.v{kind.count}{element}",
    )
    return builder.call(declared, operands)


def _intrinsic(define: Callable[..., Any]) -> Callable[..., Vector]:
    return intrinsic(prefer_literal=True)(define)


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Give a b + c, rounded once."""
    return _elementwise((a, b, c), lambda builder, *abc: _llvm(builder, "fmuladd", *abc))


@_intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Give the square root."""
    return _elementwise((x,), lambda builder, value: _llvm(builder, "sqrt", value))


@_intrinsic
def clip(_: Any, x: Any, low: Any, high: Any) -> Any:
    """Limit x to [low, high]."""

    def operation(builder: Any, x: Any, low: Any, high: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", x, low), x, low)
        return builder.select(builder.fcmp_ordered("<", x, high), x, high)

    return _elementwise((x, low, high), operation)


@_intrinsic
def rotate(_: Any, x: Any, places: Any) -> Any:
    """Rotate the bits of integers to the left."""
    return _elementwise((x, places), lambda builder, x, by: _llvm(builder, "fshl", x, x, by))


@_intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial from a tuple of its coefficients, the highest power first."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, values[1])
        result, *rest = _broadcast(context, builder, signature(x, *coefficients), terms)
        for term in rest:
            result = _llvm(builder, "fmuladd", result, values[0], term)
        return result

    return signature(x, x, coefficients), emit


def _convert(kind: VectorType, element: Any, instruction: str) -> tuple[Any, Any]:
    result = VectorType(element, kind.width)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], context.get_value_type(result))

    return signature(result, kind), emit


@_intrinsic
def to_float(_: Any, x: Any) -> Any:
    """Round integers to floats."""
    return _convert(x, types.float32, "sitofp")


@_intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """Read the bits of floats as integers, or the reverse."""
    return _convert(x, types.int32 if x.element == types.float32 else types.float32, "bitcast")


@_intrinsic
def join(_: Any, first: Any, second: Any) -> Any:
    """Put two vectors end to end, to make a pair."""
    result = VectorType(first.element, 2 * first.width)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(result.width))

    return signature(result, first, first), emit


@_intrinsic
def split(_: Any, pair: Any) -> Any:
    """Give the two halves of a pair."""
    half = VectorType(pair.element, pair.width // 2)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        ranges = range(half.width), range(half.width, pair.width)
        halves = [_shuffle(builder, values[0], values[0], indices) for indices in ranges]
        return context.make_tuple(builder, call.return_type, halves)

    return signature(types.UniTuple(half, 2), pair), emit


@_intrinsic
def first_lane(_: Any, x: Any) -> Any:
    """Give a vector's first element."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.extract_element(values[0], ir.IntType(32)(0))

    return signature(x.element, x), emit


@_intrinsic
def moments(_: Any, x: Any, count: Any) -> Any:
    """Give the sum of the first ``count`` elements and that of their squares, in float64."""

    def add_up(builder: Any, terms: Any) -> Any:
        while (half := terms.type.count // 2) > 0:
            low, high = range(half), range(half, 2 * half)
            terms = builder.fadd(*(_shuffle(builder, terms, terms, part) for part in (low, high)))
        return builder.extract_element(terms, ir.IntType(32)(0))

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        counts = signature(VectorType(types.int32, x.width), count)
        (limit,) = _broadcast(context, builder, counts, values[1:])
        wanted = builder.icmp_signed("<", limit.type(list(range(x.width))), limit)
        kept = builder.select(wanted, values[0], values[0].type(None))
        wide = builder.fpext(kept, ir.VectorType(ir.DoubleType(), x.width))
        sums = [add_up(builder, wide), add_up(builder, builder.fmul(wide, wide))]
        return context.make_tuple(builder, call.return_type, sums)

    return signature(types.UniTuple(types.float64, 2), x, count), emit


_CACHE_LINE_BYTES = 64


class View:
    """An array to hand to compiled code. Python reads and writes it through ``array``."""

    def __init__(self, source: NDArray[Any], width: int | None) -> None:
        # A vector that straddles two cache lines costs two loads.
        raw = np.empty(source.nbytes + _CACHE_LINE_BYTES, dtype=np.uint8)
        aligned = raw[-raw.ctypes.data % _CACHE_LINE_BYTES :][: source.nbytes]
        self.array: NDArray[Any] = aligned.view(source.dtype).reshape(source.shape)
        self.array[...] = source
        item, shape = from_dtype(source.dtype), source.shape
        if width is not None:
            assert shape[-1] == width
            item, shape = VectorType(item, width), shape[:-1]
        self._fields = (self.array.ctypes.data, *shape)
        self._numba_type_ = _ViewType(item, len(shape))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: int) -> Any:
        return self.array[index]

    def __setitem__(self, index: int, item: Any) -> None:
        self.array[index] = item


def scalars(source: NDArray[Any]) -> View:
    """Copy an array."""
    return View(source, None)


def vectors(source: NDArray[Any]) -> View:
    """Copy a (..., LANES) array into a (...) array of vectors."""
    return View(source, LANES)


def pairs(source: NDArray[Any]) -> View:
    """Copy a (..., 2 LANES) array into a (...) array of pairs of vectors."""
    return View(source, 2 * LANES)


class _ViewType(types.Type):
    def __init__(self, item: Any, axes: int) -> None:
        self.item, self.axes = item, axes
        self.entry: Any = item if axes == 1 else _ViewType(item, axes - 1)
        super().__init__(f"view({item}, {axes})")


@register_model(_ViewType)
class _ViewModel(models.PrimitiveModel):
    """A pointer, then the length of each axis."""

    def __init__(self, manager: Any, kind: _ViewType) -> None:
        pointer = manager.lookup(kind.item).get_value_type().as_pointer()
        fields = [pointer, *[cgutils.intp_t] * kind.axes]
        super().__init__(manager, kind, ir.LiteralStructType(fields))


@unbox(_ViewType)
def _unbox(kind: _ViewType, view: Any, c: Any) -> Any:
    boxed = c.pyapi.object_getattr_string(view, "_fields")
    address, *shape = (c.pyapi.tuple_getitem(boxed, index) for index in range(1 + kind.axes))
    pointer_type = c.context.get_value_type(kind.item).as_pointer()
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), pointer_type)
    lengths = [c.builder.ptrtoint(c.pyapi.long_as_voidptr(each), cgutils.intp_t) for each in shape]
    c.pyapi.decref(boxed)
    return NativeValue(cgutils.make_anonymous_struct(c.builder, [pointer, *lengths]))


def _declare(function: Any, result: Any) -> None:
    class _ViewTemplate(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            return result(*kinds) if isinstance(kinds[0], _ViewType) else None

    infer_global(function)(_ViewTemplate)


_declare(len, lambda view: signature(types.intp, view))
_declare(operator.getitem, lambda view, index: signature(view.entry, view, index))
_declare(operator.setitem, lambda view, index, _: signature(types.none, view, index, view.item))


def _locate(context: Any, builder: Any, call: Any, values: Any) -> list[Any]:
    """Give the address of an entry, then the lengths of its axes."""
    pointer, _, *shape = cgutils.unpack_tuple(builder, values[0], 1 + call.args[0].axes)
    offset = context.cast(builder, values[1], call.args[1], types.intp)
    for length in shape:
        offset = builder.mul(offset, length)
    return [builder.gep(pointer, [offset], inbounds=True), *shape]


@lower_builtin(len, _ViewType)
def _length(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@lower_builtin(operator.getitem, _ViewType, types.Integer)
def _get(context: Any, builder: Any, call: Any, values: Any) -> Any:
    pointer, *shape = _locate(context, builder, call, values)
    if shape:
        return cgutils.make_anonymous_struct(builder, [pointer, *shape])
    return builder.load(pointer, align=1)


@lower_builtin(operator.setitem, _ViewType, types.Integer, types.Any)
def _set(context: Any, builder: Any, call: Any, values: Any) -> Any:
    (pointer,) = _locate(context, builder, call, values)
    builder.store(values[2], pointer, align=1)
    return context.get_dummy_value()
