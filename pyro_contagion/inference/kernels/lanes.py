"""A Numba type for `WIDTH` floats side by side, with `+`, `*`, `/` and `max` lane by lane.

The compiler vectorises only a kernel's innermost loop. With genes there, every partial sum goes
through memory. With genes in these lanes, the sums stay in registers. LLVM fits the lanes to
whatever vectors the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .runtime import inline, kernel

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[:2]
    pairs = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True)
    places = [context.cast(builder, value, given, types.intp) for value, given in pairs]
    array = context.make_array(kind)(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, places)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _is_plain(array: Any, index: Any) -> bool:
    is_array = isinstance(array, types.Array)
    return (
        is_array
        and array.dtype == types.float64
        and array.layout == "C"
        and array.ndim == len(index)
    )


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `WIDTH` values of a C-ordered array from this index on. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (Lanes()(array, index), generate) if _is_plain(array, index) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.none(array, index, Lanes()), generate) if _is_plain(array, index) else None


@intrinsic
def each(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return Lanes()(types.float64), generate


def _define(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, args: instruction(builder, *args)

    @overload(function)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's
        return (lambda a, b: apply(a, b)) if a == b == Lanes() else None


for _add in (operator.add, operator.iadd):
    _define(_add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@kernel
def matrix(n_rows: int, n_columns: int) -> np.ndarray:
    """An empty matrix of lanes. Each begins on a cache line, which halves the cost of a load."""
    size = n_rows * n_columns * WIDTH
    spare = np.empty(size + 8)
    first = -np.int64(spare.ctypes.data >> np.uint64(3)) % 8
    return spare[first : first + size].reshape(n_rows, n_columns, WIDTH)


@inline
def _entry(values: np.ndarray, row: int, column: int, transposed: bool) -> Any:
    return load(values, (column, row, 0) if transposed else (row, column, 0))


@inline
def multiply(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, turn_left: bool, turn_right: bool
) -> None:
    """The product of two matrices of lanes, each transposed or not.

    Four rows and two columns at a time share their loads, and keep the adders busy.
    """
    n_rows, n_columns = out.shape[:2]
    for top in range(0, n_rows, 4):
        rows = top, min(top + 1, n_rows - 1), min(top + 2, n_rows - 1), min(top + 3, n_rows - 1)
        for near in range(0, n_columns, 2):
            far = min(near + 1, n_columns - 1)
            a = b = c = d = e = f = g = h = each(0.0)
            for i in range(right.shape[1 if turn_right else 0]):
                r, s = _entry(right, i, near, turn_right), _entry(right, i, far, turn_right)
                p, q = _entry(left, rows[0], i, turn_left), _entry(left, rows[1], i, turn_left)
                a, b, c, d = a + p * r, b + p * s, c + q * r, d + q * s
                p, q = _entry(left, rows[2], i, turn_left), _entry(left, rows[3], i, turn_left)
                e, f, g, h = e + p * r, f + p * s, g + q * r, h + q * s
            _store_pair(out, rows[0], near, far, a, b)
            _store_pair(out, rows[1], near, far, c, d)
            _store_pair(out, rows[2], near, far, e, f)
            _store_pair(out, rows[3], near, far, g, h)


@inline
def _store_pair(out: np.ndarray, row: int, near: int, far: int, first: Any, second: Any) -> None:
    store(out, (row, near, 0), first)
    store(out, (row, far, 0), second)
