"""The layer model's operator on the CPU: a sum of maps, each shifted along the track by the viewing angle.

    sample[c, b, r] = pattern[c, b] + Σ_f gains[c, f, b] · fields[c, f, r + offsets[f, b]]

for column c, bin of viewing angle b and row r. Bin b has samples only in the rows `spans[b]`.
"""

from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, kernel
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.simd import LANES, Lanes, load, prefetch, splat, store

# Sums of this many rows stay in registers. Working copies have room for as many more.
_BLOCK = 4 * LANES
# A thread takes so many columns at a time. After each kernel it may have to wait for the interpreter's lock.
COLUMNS_AT_ONCE = 64
_NOTHING = np.empty((0, 0, 0), np.float32)


class ShiftSum(NamedTuple):
    gains: Array
    offsets: Array
    spans: Array


def residual(operator: ShiftSum, fields: Array, pattern: Array, samples: Array) -> Array:
    """The samples less their prediction, and 0 outside the spans."""
    (gains, offsets, spans), out = _plain(operator), np.empty(samples.shape, np.float32)

    def work(cols: slice) -> None:
        given = _floats(fields[cols]), _floats(pattern[cols]), _floats(samples[cols])
        own, line, _ = _scratch(fields.shape, samples.shape)
        _residual(gains[cols], offsets, spans, *given, out[cols], own, line)

    in_pieces(work, len(out), COLUMNS_AT_ONCE)
    return out


def adjoint(operator: ShiftSum, samples: Array, length: int, weight: Array = _NOTHING) -> tuple[Array, Array]:
    """Fields of this length, and a pattern, from the samples or from those times a `weight`."""
    fields = np.empty((0, operator.gains.shape[1], length), np.float32)
    return _spread(operator, samples, weight, fields, np.empty((0, 0), np.float32))


def normal(operator: ShiftSum, weight: Array, fields: Array, pattern: Array) -> tuple[Array, Array]:
    """AᵀWA, keeping the samples of only one column at a time."""
    return _spread(operator, weight, _NOTHING, fields, pattern)


def _spread(
    operator: ShiftSum, values: Array, weight: Array, fields: Array, pattern: Array
) -> tuple[Array, Array]:
    out, sums = np.empty((len(values), *fields.shape[1:]), np.float32), np.empty(values.shape[:2], np.float32)
    gains, offsets, spans = _plain(operator)

    def work(cols: slice) -> None:
        given = _floats(fields[cols]), _floats(pattern[cols]), _floats(values[cols]), _floats(weight[cols])
        _normal(
            gains[cols], offsets, spans, *given, out[cols], sums[cols], *_scratch(out.shape, values.shape)
        )

    in_pieces(work, len(out), COLUMNS_AT_ONCE)
    return out, sums


def _plain(operator: ShiftSum) -> tuple[Array, Array, Array]:
    """One layout and type for each array, so that the kernels are compiled once."""
    offsets, spans = (np.ascontiguousarray(each, np.int64) for each in operator[1:])
    return _floats(operator.gains), offsets, spans


def _floats(array: Array) -> Array:
    return np.ascontiguousarray(array, np.float32)


def _scratch(fields: tuple[int, ...], samples: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """For one column: its fields, one line, and its samples with room before and after.

    The kernels clear what they need to, as `np.zeros` would let go of the interpreter's lock.
    """
    (_, terms, length), (_, bins, rows) = fields, samples
    shapes = (terms, length + _BLOCK), (max(length, rows) + _BLOCK,), (bins, rows + 2 * _BLOCK)
    own, line, padded = (np.empty(shape, np.float32) for shape in shapes)
    return own, line, padded


@helper
def _copy_column(fields: Array, col: int, own: Array) -> None:
    for term in range(fields.shape[1]):
        for i in range(fields.shape[2]):
            own[term, i] = fields[col, term, i]


@helper
def _store_block(out: Array, at: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@helper
def _predict(
    gains: Array, offsets: Array, spans: Array, col: int, angle: int, level: float, own: Array, line: Array,
    samples: Array,
) -> None:  # fmt: skip
    """Meanwhile the next column's line of `samples` comes from memory."""
    ahead = ((col + 1) * samples.shape[1] + angle) * samples.shape[2]
    for row in range(spans[angle, 0], spans[angle, 1], _BLOCK):
        prefetch(samples, ahead + row)
        prefetch(samples, ahead + row + 2 * LANES)
        a = b = c = d = splat(level)
        for term in range(len(own)):
            at, gain = term * own.shape[1] + row + offsets[term, angle], splat(gains[col, term, angle])
            a, b = a + gain * load(own, at), b + gain * load(own, at + LANES)
            c, d = c + gain * load(own, at + 2 * LANES), d + gain * load(own, at + 3 * LANES)
        _store_block(line, row, a, b, c, d)


@kernel
def _residual(
    gains: Array,
    offsets: Array,
    spans: Array,
    fields: Array,
    pattern: Array,
    samples: Array,
    out: Array,
    own: Array,
    line: Array,
) -> None:
    for col in range(len(samples)):
        _copy_column(fields, col, own)
        for angle in range(len(spans)):
            _predict(gains, offsets, spans, col, angle, pattern[col, angle], own, line, samples)
            for row in range(out.shape[2]):
                out[col, angle, row] = 0
            for row in range(np.uint64(spans[angle, 0]), np.uint64(spans[angle, 1])):
                out[col, angle, row] = samples[col, angle, row] - line[row]


@kernel
def _normal(
    gains: Array,
    offsets: Array,
    spans: Array,
    fields: Array,
    pattern: Array,
    values: Array,
    weight: Array,
    out: Array,
    sums: Array,
    own: Array,
    line: Array,
    samples: Array,
) -> None:
    """Aᵀ·(values · A·x), or without fields Aᵀ·(values · weight), or without that too Aᵀ·values."""
    for row in range(len(line)):
        line[row] = 1
    for angle in range(len(samples)):
        for row in range(samples.shape[1]):
            samples[angle, row] = 0
    for col in range(len(values)):
        if len(fields):
            _copy_column(fields, col, own)
        for angle in range(len(spans)):
            if len(fields):
                _predict(gains, offsets, spans, col, angle, pattern[col, angle], own, line, values)
            elif len(weight):
                for row in range(np.uint64(spans[angle, 0]), np.uint64(spans[angle, 1])):
                    line[row] = weight[col, angle, row]
            total = np.float32(0)
            for row in range(np.uint64(spans[angle, 0]), np.uint64(spans[angle, 1])):
                samples[angle, row + np.uint64(_BLOCK)] = value = values[col, angle, row] * line[row]
                total += value
            sums[col, angle] = total
        term = 0
        while term < out.shape[1]:
            # Two maps that move together are summed from the same samples.
            other = min(term + 1, out.shape[1] - 1)
            for angle in range(len(spans)):
                other = other if offsets[other, angle] == offsets[term, angle] else term
            for place in range(0, out.shape[2], _BLOCK):
                a = b = c = d = e = f = g = h = splat(0)
                for angle in range(len(spans)):
                    first = place - offsets[term, angle]
                    if spans[angle, 0] - _BLOCK < first < spans[angle, 1]:
                        at = angle * samples.shape[1] + _BLOCK + first
                        one, two = splat(gains[col, term, angle]), splat(gains[col, other, angle])
                        low, high = load(samples, at), load(samples, at + LANES)
                        a, b, e, f = a + one * low, b + one * high, e + two * low, f + two * high
                        low, high = load(samples, at + 2 * LANES), load(samples, at + 3 * LANES)
                        c, d, g, h = c + one * low, d + one * high, g + two * low, h + two * high
                _store_block(own, term * own.shape[1] + place, a, b, c, d)
                _store_block(own, other * own.shape[1] + place, e, f, g, h)
            term = other + 1
        for term in range(out.shape[1]):
            for place in range(out.shape[2]):
                out[col, term, place] = own[term, place]
