"""Arrays as compiled code sees them: C arrays of scalars, vectors or pairs of vectors.

``view[i][j]`` is one multiplication and one load. There are no negative indices, slices or bounds
checks, which also makes these much quicker to compile than numba's own arrays.
"""

# numba's extension API has no annotations.
# mypy: allow-untyped-calls, allow-untyped-decorators

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import NativeValue, lower_builtin, models, register_model, unbox
from numba.np.numpy_support import from_dtype
from numpy.typing import NDArray

from airmean.sim.engine.simd import LANES, VectorType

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
