"""Eight single-precision lanes as a Numba value. LLVM maps them to AVX, SSE or NEON.

Nothing here checks bounds. `array` is any C-contiguous float32 array, and `at` is a flat index.
A uint32 array is loaded and stored bit for bit.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamproc.arrays import Array
from streamproc.jit import helper

LANES = 8
Lanes = Any
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_PAIR = ir.VectorType(ir.FloatType(), 2)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="float32x8")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _is_flat(array: Any) -> bool:
    return (
        isinstance(array, types.Array)
        and array.dtype in (types.float32, types.uint32)
        and array.layout == "C"
    )


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_lanes(array, types.intp), generate) if _is_flat(array) else None


@_intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _lanes), generate) if _is_flat(array) else None


@_intrinsic
def splat(_: Any, value: Any) -> Any:
    """The value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, arguments[0])

    return _lanes(types.float32), generate


def _define_operator(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)  # type: ignore[untyped-decorator]
    def _(_: Any) -> Any:
        return lambda a, b: _lanes if a == b == _lanes else None

    @lower_builtin(python_operator, _Lanes, _Lanes)  # type: ignore[untyped-decorator]
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _unary(name: str) -> Callable[..., Any]:
    def definition(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

        return _lanes(_lanes), generate

    return _intrinsic(definition)


def _choice(comparison: str) -> Callable[..., Any]:
    def definition(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return _lanes(_lanes, _lanes), generate

    return _intrinsic(definition)


square_root, floor = _unary("llvm.sqrt.v8f32"), _unary("llvm.floor.v8f32")
larger, smaller = _choice(">"), _choice("<")


@_intrinsic
def where_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], _VECTOR(None)), *arguments[1:])

    return _lanes(_lanes, _lanes, _lanes), generate


@_intrinsic
def any_positive(_: Any, test: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", arguments[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_lanes), generate


@_intrinsic
def add_integers(_: Any, a: Any, b: Any) -> Any:
    """The sum of lanes whose bits are integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = (builder.bitcast(each, _INTEGERS) for each in arguments)
        return builder.bitcast(builder.add(*whole), _VECTOR)

    return _lanes(_lanes, _lanes), generate


@_intrinsic
def flat_index(_: Any, rows: Any, cols: Any, width: Any) -> Any:
    """rows · width + cols as integers in the lanes' bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, col, stride = (builder.fptosi(each, _INTEGERS) for each in arguments)
        return builder.bitcast(builder.add(builder.mul(row, stride), col), _VECTOR)

    return _lanes(_lanes, _lanes, _lanes), generate


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, shift: Any = None) -> list[Any]:
    """Of array[indices[at + lane] + shift], for arguments that begin with `array`, `indices` and `at`."""
    array, indices, at = arguments[:3]
    first = builder.gep(context.make_array(signature.args[1])(context, builder, indices).data, [at])
    base = _address(context, builder, signature, (array, shift or at.type(0)))
    offsets = (builder.load(builder.gep(first, [lane])) for lane in map(cgutils.int32_t, range(LANES)))
    return [builder.gep(base, [builder.zext(each, at.type)]) for each in offsets]


def _pair_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    addresses = _addresses(context, builder, signature, arguments, arguments[3])
    return [builder.bitcast(each, _PAIR.as_pointer()) for each in addresses]


@_intrinsic
def gather(_: Any, array: Any, indices: Any, at: Any) -> Any:
    """array[indices[at + lane]]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _VECTOR(ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, signature, arguments)):
            lanes = builder.insert_element(lanes, builder.load(address), cgutils.int32_t(lane))
        return lanes

    return _lanes(array, indices, types.intp), generate


def _shuffled(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(cgutils.int32_t, len(order))(list(order)))


@_intrinsic
def gather_pairs(_: Any, array: Any, indices: Any, at: Any, shift: Any) -> Any:
    """array[indices[at + lane] + shift], and the values after those."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [
            builder.load(each, align=4) for each in _pair_addresses(context, builder, signature, arguments)
        ]
        while len(parts) > 2:
            joined = range(2 * parts[0].type.count)
            parts = [_shuffled(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        sides = [_shuffled(builder, parts[0], parts[1], range(side, 2 * LANES, 2)) for side in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sides)

    return types.UniTuple(_lanes, 2)(array, indices, types.intp, types.intp), generate


@_intrinsic
def scatter_pairs(_: Any, array: Any, indices: Any, at: Any, shift: Any, first: Any, second: Any) -> Any:
    """The transpose of `gather_pairs`. Pairs may overlap, but then each waits for the one before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, address in enumerate(_pair_addresses(context, builder, signature, arguments)):
            pair = _shuffled(builder, arguments[4], arguments[5], (lane, LANES + lane))
            builder.store(builder.fadd(builder.load(address, align=4), pair), address, align=4)
        return context.get_dummy_value()

    return types.void(array, indices, types.intp, types.intp, _lanes, _lanes), generate


@_intrinsic
def store_line(
    _: Any, indices: Any, count: Any, start: Any, step: Any, bits: Any, first: Any, strides: Any
) -> Any:
    """The flat indices of `count` places on a line that has two in each slice, and up to `2 * LANES` more.

    `start` and `step` are a row and a column with `bits` bits of fraction. `first` is the index of the first
    slice and the half of it in which the line starts. `strides` are those of slices, rows and columns.
    """
    size = 2 * LANES
    vector = ir.VectorType(cgutils.int32_t, size)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def spread(value: Any) -> Any:
            narrow = builder.trunc(value, cgutils.int32_t)
            one = builder.insert_element(vector(ir.Undefined), narrow, cgutils.int32_t(0))
            return builder.shuffle_vector(one, one, vector(None))

        def ramped(base: Any, places: Any, rise: Any) -> Any:
            return cgutils.alloca_once_value(builder, builder.add(base, builder.mul(places, rise)))

        def advanced(running: Any, places: int, rise: Any) -> Any:
            now = builder.load(running)
            builder.store(builder.add(now, builder.mul(vector([places] * size), rise)), running)
            return now

        starts, steps, (base, half), (deep, *pitches) = (
            [spread(each) for each in cgutils.unpack_tuple(builder, arguments[i])] for i in (2, 3, 5, 6)
        )
        places, count = vector(list(range(size))), arguments[1]
        slices = ramped(base, builder.lshr(builder.add(places, half), vector([1] * size)), deep)
        sides = [ramped(start, places, step) for start, step in zip(starts, steps, strict=True)]
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(size)) as (at, _):
            flat = advanced(slices, size // 2, deep)
            for side, step, pitch in zip(sides, steps, pitches, strict=True):
                voxel = builder.ashr(advanced(side, size, step), spread(arguments[4]))
                flat = builder.add(flat, builder.mul(voxel, pitch))
            address = _address(context, builder, signature, (arguments[0], at))
            builder.store(flat, builder.bitcast(address, vector.as_pointer()), align=4)
        return context.get_dummy_value()

    whole, pair, triple = types.int64, types.UniTuple(types.int64, 2), types.UniTuple(types.int64, 3)
    return types.void(indices, whole, pair, pair, whole, pair, triple), generate


@_intrinsic
def transpose(_: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy the columns of a square whose rows lie `pitch` apart to rows `step` apart, perhaps in place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(first: int) -> list[Any]:
            array, start, stride = arguments[first : first + 3]
            data = context.make_array(signature.args[first])(context, builder, array).data
            places = (builder.add(start, builder.mul(stride, stride.type(row))) for row in range(LANES))
            return [builder.bitcast(builder.gep(data, [each]), _VECTOR.as_pointer()) for each in places]

        square = [builder.load(each, align=4) for each in rows(0)]
        # Each round swaps one bit of the row's number with that bit of the lane's.
        for bit in (4, 2, 1):
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            for row in (each for each in range(LANES) if not each & bit):
                a, b = square[row], square[row + bit]
                square[row] = _shuffled(builder, a, b, low)
                square[row + bit] = _shuffled(builder, a, b, [lane + bit for lane in low])
        for value, address in zip(square, rows(3), strict=True):
            builder.store(value, address, align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


@_intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch a value into the second cache. `at` may lie outside the array.

    A fetch into the first would hold one of its few slots for misses until memory answers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        to_read_and_keep_as_data = map(cgutils.int32_t, (0, 2, 1))
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *to_read_and_keep_as_data])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@_intrinsic
def ramp(_: Any, first: Any) -> Any:
    """first, first + 1 and so on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(_splat(builder, arguments[0]), _VECTOR([float(lane) for lane in range(LANES)]))

    return _lanes(types.float32), generate


def aligned(size: int) -> Array:
    """Room for at least so many numbers, which starts on a line of the cache."""
    line = 2 * LANES
    room = np.empty(size + line, np.float32)
    return room[-room.ctypes.data // room.itemsize % line :]


@helper
def accumulate(array: Any, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@helper
def copy_rectangle(
    turned: bool, rows: int, cols: int, source: Any, at: int, pitch: int, target: Any, to: int, step: int
) -> None:
    """Copy a rectangle, or its transpose, between flat arrays whose rows are `pitch` and `step` apart."""
    whole_rows, whole_cols = rows - rows % LANES * turned, cols - cols % LANES
    for row in range(0, whole_rows, LANES if turned else 1):
        for col in range(0, whole_cols, LANES):
            if turned:
                transpose(source, at + row * pitch + col, pitch, target, to + col * step + row, step)
            else:
                # The hardware does not foresee a walk down the columns.
                prefetch(source, at + row * pitch + col + 4 * LANES)
                prefetch(target, to + row * step + col + 4 * LANES)
                store(target, to + row * step + col, load(source, at + row * pitch + col))
    for row in range(rows):
        col = whole_cols if row < whole_rows else 0
        while col < cols:
            place = col * step + row if turned else row * step + col
            target[np.uint64(to + place)] = source[np.uint64(at + row * pitch + col)]
            col += 1
