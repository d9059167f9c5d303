"""Vectors as the processor has them.

LLVM will not vectorise a loop that reaches its neighbours through a table, so the kernels say it outright: `load`
gives a vector of `LANES` values, arithmetic mixes vectors and scalars, and `store` writes one back. LLVM splits the
vector into whatever registers the processor has. Nothing here checks bounds.

numba's disk cache watches only the file of each kernel: after editing this one, delete the `__pycache__` folders.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, event
from numba.extending import models, overload, register_model

from tvpatlak._shared import progress

LANES = 16
FLAGS = ("contract",)  # allow fused multiply-add, and nothing that reorders sums

intrinsic: Any = extending.intrinsic  # untyped, because callers do not pass the first argument
inlined: Any = njit(inline="always", error_model="numpy")


class _Compiling(event.Listener):
    TEXT = "Compiling, which is needed once"

    def on_start(self, _: object) -> None:
        progress.begin(self.TEXT)

    def on_end(self, _: object) -> None:
        progress.end(self.TEXT)


event.register("numba:compile", _Compiling())


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to keep compiled code
        return njit(nogil=True, error_model="numpy")(function)


@inlined
def span(start: int, stop: int) -> range:
    """The blocks from `start` to `stop`, one at a time."""
    return range(max(start, 0), stop)  # shown not to be negative, indices need no wrapping


@inlined
def accumulate(total: np.ndarray, spare: np.ndarray, values: Any) -> None:
    """Add a vector to `total`, in double precision. `spare` has room for one vector."""
    store(spare, 0, values)
    for lane in range(LANES):
        total[lane] += spare[lane]


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(Vector(array_type.dtype)).as_pointer())


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """The values of a contiguous array from flat position `index` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def store(typer: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, values), build


@intrinsic
def keep(typer: Any, values: Any, bits: Any) -> Any:
    """Zero the lanes whose bit is not set."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            builder.bitcast(args[1], ir.VectorType(ir.IntType(1), LANES)), args[0], args[0].type(None)
        )

    return values(values, types.uint16), build


@intrinsic
def sqrt(typer: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{LANES}f{values.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return values(values), build


def at(values: Any, index: int) -> Any:
    """In a kernel: `load` for an array, and a number as it is."""
    raise NotImplementedError


@overload(at, inline="always")
def _at(values, index):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return (
        (lambda values, index: load(values, index)) if isinstance(values, types.Array) else lambda values, index: values
    )


def _binary(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return instruction(builder, *(_widen(context, builder, value, kind, vector) for value, kind in pairs))

        return vector(left, right), build

    return apply


def _overload(symbol: Callable[..., Any], name: str) -> None:
    apply = _binary(lambda builder, left, right: getattr(builder, name)(left, right, flags=FLAGS))

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares the signatures)
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)


maximum = _binary(lambda builder, left, right: builder.select(builder.fcmp_ordered(">", left, right), left, right))
_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
