"""Vectors for kernels that treat several loads at once, one in each lane.

A load's periods depend on each other, so the compiler finds nothing to vectorise in them; different loads do
not. `Lanes` is LLVM's own vector type, which compiles to whatever instructions the processor has. In a kernel
it takes arithmetic, `min`, `max` and `abs`, also beside a plain number, and comparisons give a `Mask`. Each
operation rounds as it would for one number, so no load's result depends on those in the other lanes.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from dr_aggregator.flexibility.kernels.threads import kernel

WIDTH = 8  # a power of two; 16 spills out of the registers even with AVX-512

# These exist in compiled code only.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Table: TypeAlias = Any  # table[row, column] is `Lanes`, and table.cells[row, column, lane] is one of them

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_CELLS = types.Array(types.float64, 3, "C")


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


class _TableType(types.Type):
    pass


_LANES, _MASK, _TABLE = _LanesType("Lanes"), _MaskType("Mask"), _TableType("LaneTable")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)
register_model(_TableType)(lambda manager, kind: models.StructModel(manager, kind, [("cells", _CELLS)]))
make_attribute_wrapper(_TableType, "cells", "cells")


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments with each plain number repeated in all lanes."""
    operands = []
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, types.Number):
            number = context.cast(builder, value, kind, types.float64)
            single = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
            value = _shuffled(builder, single, single, [0] * WIDTH)
        operands.append(value)
    return operands


def _define(function: Any, takes: Any, gives: Any, emit: Callable[..., Any], operands: int = 2) -> None:
    """Let kernels apply one of Python's operators or built-in functions to lanes or masks."""

    def unary(x: Any) -> Any:
        return gives if x == takes else None

    def binary(x: Any, y: Any) -> Any:
        fits = all(v == takes or (takes == _LANES and isinstance(v, types.Number)) for v in (x, y))
        return gives if fits and takes in (x, y) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    type_callable(function)(lambda _: unary if operands == 1 else binary)
    own = type(takes)
    for kinds in [(own,)] if operands == 1 else [(own, own), (own, types.Number), (types.Number, own)]:
        lower_builtin(function, *kinds)(lower)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


def _builtin(name: str) -> Callable[..., Any]:
    """Call one of LLVM's functions. Lanes never hold a NaN that matters, so each is a single instruction."""

    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, operands, fastmath=("nnan", "nsz"))

    return emit


for _name, _emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _LANES, _LANES, getattr(ir.IRBuilder, _emit))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")):
    _define(getattr(operator, _name), _LANES, _MASK, _comparison(_symbol))
_define(min, _LANES, _LANES, _builtin("minnum"))
_define(max, _LANES, _LANES, _builtin("maxnum"))
_define(operator.neg, _LANES, _LANES, ir.IRBuilder.fneg, 1)
_define(abs, _LANES, _LANES, _builtin("fabs"), 1)
_define(operator.and_, _MASK, _MASK, ir.IRBuilder.and_)
_define(operator.or_, _MASK, _MASK, ir.IRBuilder.or_)
_define(operator.invert, _MASK, _MASK, ir.IRBuilder.not_, 1)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return a number in all lanes."""
    return _LANES(number), lambda *call: _operands(*call)[0]


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _LANES(_MASK, chosen, otherwise), lambda *call: call[1].select(*_operands(*call))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_MASK), lower


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = values[0]
        while half := rest.type.count // 2:
            halves = (_shuffled(builder, rest, rest, list(range(at, at + half))) for at in (0, half))
            rest = builder.fadd(*halves)
        return builder.extract_element(rest, _INDEX(0))

    return types.float64(_LANES), lower


@intrinsic
def in_lane(_: Any, lanes: Any, lane: Any) -> Any:
    return types.float64(_LANES, types.intp), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def with_lane(_: Any, lanes: Any, lane: Any, number: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return _LANES(_LANES, types.intp, types.float64), lower


def _address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Return a pointer to the vector that begins at this index of an array."""
    first = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )
    return builder.bitcast(first, _VECTOR.as_pointer())


def _prefetch(builder: Any, address: Any) -> None:
    """Ask for memory that will soon be read. This is only a hint, so any address is safe."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _INDEX(0), _INDEX(2), _INDEX(1)])


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.UniTuple(types.intp, 2))
    place = [*cgutils.unpack_tuple(builder, index), context.get_constant(types.intp, 0)]
    return _address(context, builder, _CELLS, builder.extract_value(values[0], 0), place)


type_callable(operator.getitem)(lambda _: lambda table, index: _LANES if table == _TABLE else None)
type_callable(operator.setitem)(
    lambda _: lambda table, index, lanes: types.none if (table, lanes) == (_TABLE, _LANES) else None
)


@lower_builtin(operator.getitem, _TableType, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _TableType, types.BaseTuple, _LanesType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _cell(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic
def _as_table(_: Any, cells: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.incref(builder, _CELLS, values[0])
        return cgutils.make_anonymous_struct(builder, values)

    return _TABLE(_CELLS), lower


@kernel
def new_table(rows: int, columns: int) -> Table:
    """Return an unfilled table, placed so that no vector straddles a cache line."""
    size = rows * columns * WIDTH
    memory = np.empty(size + 8)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // 8
    return _as_table(memory[skip : skip + size].reshape(rows, columns, WIDTH))


def _transposed(builder: Any, tile: list[Any]) -> list[Any]:
    for bit in (1 << k for k in range(WIDTH.bit_length() - 1)):
        # Swap this bit of the row's number with that of the column's.
        low = [WIDTH + k - bit if k & bit else k for k in range(WIDTH)]
        high = [pick + bit for pick in low]
        tile = [
            _shuffled(builder, tile[k & ~bit], tile[k | bit], high if k & bit else low) for k in range(WIDTH)
        ]
    return tile


@intrinsic
def read_tile(_: Any, source: Any, rows: Any, column: Any, out: Any, row: Any) -> Any:
    """Set out.cells[row, t, lane] to source[rows[lane], t] for `WIDTH` columns t from `column` on.

    The same tile of the following rows is fetched meanwhile, so that memory works while the kernel computes.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, indices, start, table, target = values
        numbers, index, tile = context.make_array(rows)(context, builder, indices).data, start.type, []
        for lane in range(WIDTH):
            number = builder.load(builder.gep(numbers, [index(lane)]))
            tile.append(builder.load(_address(context, builder, source, array, [number, start]), align=8))
            _prefetch(
                builder, _address(context, builder, source, array, [builder.add(number, index(WIDTH)), start])
            )
        cells = builder.extract_value(table, 0)
        for k, vector in enumerate(_transposed(builder, tile)):
            place = [target, builder.add(start, index(k)), index(0)]
            builder.store(vector, _address(context, builder, _CELLS, cells, place), align=8)
        return context.get_dummy_value()

    return (types.none(source, rows, types.intp, _TABLE, types.intp), lower) if source.layout == "C" else None


@intrinsic
def write_tile(_: Any, source: Any, row: Any, column: Any, out: Any, rows: Any) -> Any:
    """Set out[rows[lane], t] to source.cells[row, t, lane] for `WIDTH` columns t from `column` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, origin, start, array, indices = values
        numbers, index = context.make_array(rows)(context, builder, indices).data, start.type
        cells = builder.extract_value(table, 0)
        places = [[origin, builder.add(start, index(k)), index(0)] for k in range(WIDTH)]
        tile = [builder.load(_address(context, builder, _CELLS, cells, place), align=8) for place in places]
        for lane, vector in enumerate(_transposed(builder, tile)):
            place = [builder.load(builder.gep(numbers, [index(lane)])), start]
            builder.store(vector, _address(context, builder, out, array, place), align=8)
        return context.get_dummy_value()

    return (types.none(_TABLE, types.intp, types.intp, out, rows), lower) if out.layout == "C" else None
