"""Eight numbers as one value, so that a short row costs one instruction and no loop set-up.

LLVM's own vectoriser guards every loop with checks that outweigh a row of a small matrix. It
splits these vectors to fit any processor.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Target
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

from ..plain_lanes import LANES, TILE

type Values = Sequence[Value]
# An intrinsic takes the types of its arguments, and returns its signature and what emits its code.
type Typed = tuple[Signature, Callable[..., Value]]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="bayes_ssm.lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
    matrix_type = signature.args[0]
    matrix = context.make_array(matrix_type)(context, builder, arguments[0])
    index = [context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, matrix_type, matrix, index)
    return builder.bitcast(item, _VECTOR.as_pointer())


@intrinsic
def load(typing: Context, matrix: types.Array, row: types.Integer, column: types.Integer) -> Typed:
    """Read ``matrix[row, column:column + LANES]``."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(matrix, row, column), emit


@intrinsic
def store(
    typing: Context, matrix: types.Array, row: types.Integer, column: types.Integer, value: _Lanes
) -> Typed:
    """Write ``matrix[row, column:column + LANES]``."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(matrix, row, column, value), emit


@intrinsic
def transpose_tile(
    typing: Context,
    out: types.Array,
    source: types.Array,
    row: types.Integer,
    column: types.Integer,
) -> Typed:
    """Write the ``TILE`` by ``TILE`` block at ``source[row, column]`` to ``out[column, row]``."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        def line(which: int, top: Value, below: int, left: Value) -> Value:
            matrix = context.make_array(signature.args[which])(context, builder, arguments[which])
            index = [builder.add(top, top.type(below)), left]
            item = cgutils.get_item_pointer(context, builder, signature.args[which], matrix, index)
            return builder.bitcast(item, ir.VectorType(ir.DoubleType(), TILE).as_pointer())

        def mix(first: Value, second: Value, *picks: int) -> Value:
            return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), TILE)(picks))

        i, j = arguments[2:]
        a, b, c, d = (builder.load(line(1, i, below, j), align=8) for below in range(TILE))
        for odd in (0, 1):
            upper, lower = (mix(*two, odd, odd + 4, odd + 2, odd + 6) for two in ((a, b), (c, d)))
            builder.store(mix(upper, lower, 0, 1, 4, 5), line(0, j, odd, i), align=8)
            builder.store(mix(upper, lower, 2, 3, 6, 7), line(0, j, odd + 2, i), align=8)
        return context.get_dummy_value()

    return types.none(out, source, types.intp, types.intp), emit


@intrinsic
def spread(typing: Context, number: types.Number) -> Typed:
    """Put one number in every lane."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

    return _lanes(types.float64), emit


@intrinsic
def multiply(typing: Context, left: _Lanes, right: _Lanes) -> Typed:
    """Return ``left * right``, lane by lane."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        return builder.fmul(*arguments)

    return _lanes(left, right), emit


@intrinsic
def multiply_add(typing: Context, left: _Lanes, right: _Lanes, addend: _Lanes) -> Typed:
    """Return ``left * right + addend``, lane by lane."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        product = builder.fmul(arguments[0], arguments[1], flags=("contract",))
        return builder.fadd(product, arguments[2], flags=("contract",))

    return _lanes(left, right, addend), emit


@intrinsic
def add_lanes(typing: Context, value: _Lanes) -> Typed:
    """Return the sum of the lanes."""

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        terms = [builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[i], terms[half + i]) for i in range(half)]
        return terms[0]

    return types.float64(value), emit
