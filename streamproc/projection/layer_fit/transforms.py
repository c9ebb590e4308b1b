"""Orthonormal Fourier and cosine transforms of many lines at once, in single precision.

A transform is a chain of small dense matrices, one for each butterfly of Cooley and Tukey's algorithm. Each
is applied to 16 lines side by side, which is up to twice as fast as SciPy on the layer model's maps.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, kernel
from streamproc.projection.simd import LANES, Lanes, aligned, copy_rectangle, load, splat, store

_LINES = 2 * LANES
# So many outputs of a butterfly are summed in registers.
_TILE = 4
# Storing a stage's outputs takes about as long as this many more inputs would.
_STAGE_COST = 5


class Chain(NamedTuple):
    """Tile t writes the places `outputs[t]` of the scratch, from the terms `ends[t]` to `ends[t + 1]`. Term i
    is the place `inputs[i]` times `factors[i]`.

    `source` and `target` are the first place and the length of the line that is given and of its transform.
    """

    ends: Array
    inputs: Array
    factors: Array
    outputs: Array
    source: tuple[int, int]
    target: tuple[int, int]


@lru_cache(16)
def fourier(length: int, inverse: bool) -> Chain:
    """`rfft` or `irfft` for an even length, with the real and imaginary parts of each mode side by side."""
    modes, is_imaginary = _packed(length)
    counts = np.where(inverse & (modes > 0) & (2 * modes < length), 2, 1)
    return _chain(np.arange(length), counts / length**0.5 + 0j, 2 * modes + is_imaginary, length + 2, inverse)


@lru_cache(32)
def cosine(length: int, inverse: bool) -> Chain:
    """`dct` or `idct`, which is the Fourier transform of the reordered line with each mode turned."""
    modes, is_imaginary = _packed(length)
    order = np.append(np.arange(0, length, 2), np.arange(1, length, 2)[::-1])
    turns = np.exp(-0.5j * np.pi * modes / length) * np.sqrt(np.where(modes, 2, 1) / length)
    places = np.where(is_imaginary, length - modes, modes)
    return _chain(order, np.where(is_imaginary, -turns, turns), places, length, inverse)


def along_rows(chain: Chain, source: Array, target: Array, count: int) -> None:
    """Transform the first `count` lines that lie end to end in each row of a C-contiguous matrix."""
    _transform(*chain, True, *_flat(source), *_flat(target), count, 0, len(source), _scratch(chain))


def down_columns(chain: Chain, source: Array, target: Array, columns: slice) -> None:
    """Transform these columns of a C-contiguous matrix, perhaps in place."""
    _transform(*chain, False, *_flat(source), *_flat(target), 1, columns.start, columns.stop, _scratch(chain))


def _flat(matrix: Array) -> tuple[Array, int]:
    assert matrix.flags.c_contiguous
    return matrix.reshape(-1), matrix.shape[1]


def _scratch(chain: Chain) -> Array:
    """Its last place takes the outputs that a tile has to spare."""
    size = (max(sum(chain.source), sum(chain.target)) + 1) * _LINES
    return aligned(size)[:size]


def _packed(length: int) -> tuple[Array, Array]:
    """For each of the numbers in a real line's spectrum: its mode, and whether it is the imaginary part."""
    places = np.arange(length)
    return (places + 1) // 2, (places > 0) & (places % 2 == 0)


@cache
def _radices(length: int, is_first: bool = True) -> tuple[int, tuple[int, ...]]:
    """The least cost of a number in the line, and the factors that give it. The first stage is real."""
    choices = []
    for radix in (each for each in range(min(length, 2), length + 1) if length % each == 0):
        cost, later = _radices(length // radix, False) if radix < length else (0, ())
        inputs = radix if is_first else 2 * radix
        choices.append((cost + inputs + -inputs % _TILE + _STAGE_COST, (radix, *later)))
    return min(choices)


def _chain(order: Array, gains: Array, places: Array, size: int, transposed: bool) -> Chain:
    """The packed spectrum of `line[order]`, each mode times its `gains`, at these `places` among `size`."""
    length, span, held = len(order), 1, order
    butterflies: list[tuple[Array, Array, Array]] = []
    for stage, radix in enumerate(_radices(length)[1], 1):
        # Each spectrum of `span` numbers is joined with those of the lines that interleave with its own.
        (short, was_imaginary), (modes, is_imaginary) = _packed(span), _packed(span * radix)
        given, is_last = held.reshape(radix, -1, span).swapaxes(0, 1), span * radix == length
        held = stage * length + (places if is_last else np.arange(length)).reshape(-1, span * radix)
        twiddles = np.exp(-2j * np.pi * np.outer(modes, np.arange(radix)) / (span * radix))
        twiddles *= (np.where(is_imaginary, -1j, 1) * (gains if is_last else 1))[:, None]
        aliases = np.minimum(modes % span, -modes % span)
        parts = np.where(was_imaginary, np.where(aliases == modes % span, 1j, -1j)[:, None], 1)
        for mode in range(span // 2 + 1):
            own, taken = aliases == mode, short == mode
            matrix = (twiddles[own, :, None] * parts[own][:, None, taken]).real.reshape(own.sum(), -1)
            butterflies.append((given[..., taken].reshape(len(held), -1), matrix, held[:, own]))
        span *= radix
    lines = (0, length), (stage * length, size)
    if transposed:
        butterflies = [(outputs, matrix.T, inputs) for inputs, matrix, outputs in reversed(butterflies)]
    tiles = [_tiles(*each, spare=sum(lines[1])) for each in butterflies]
    terms, inputs, factors, outputs = map(np.concatenate, zip(*tiles, strict=True))
    return Chain(
        np.append(0, np.cumsum(terms)).astype(np.uint32),
        (inputs * _LINES).astype(np.uint32),
        factors.astype(np.float32),
        (outputs * _LINES).astype(np.uint32),
        *(lines[::-1] if transposed else lines),
    )


def _tiles(inputs: Array, matrix: Array, outputs: Array, spare: int) -> tuple[Array, Array, Array, Array]:
    """For butterflies that share a matrix: each tile's number of terms, and the rest as in a `Chain`."""
    (count, terms), tiles = inputs.shape, -(-len(matrix) // _TILE)
    factors, places = np.zeros((tiles * _TILE, terms)), np.full((count, tiles * _TILE), spare)
    factors[: len(matrix)], places[:, : len(matrix)] = matrix, outputs
    return (
        np.full(count * tiles, terms),
        inputs.repeat(tiles, axis=0).ravel(),
        np.tile(factors.reshape(tiles, _TILE, terms).swapaxes(1, 2).reshape(-1, _TILE), (count, 1)),
        places.reshape(-1, _TILE),
    )


@helper
def _put(scratch: Array, at: int, low: Lanes, high: Lanes) -> None:
    store(scratch, at, low)
    store(scratch, at + LANES, high)


@kernel
def _transform(
    ends: Array,
    inputs: Array,
    factors: Array,
    outputs: Array,
    given: tuple[int, int],
    made: tuple[int, int],
    in_rows: bool,
    source: Array,
    pitch: int,
    target: Array,
    step: int,
    count: int,
    start: int,
    stop: int,
    scratch: Array,
) -> None:
    """The rows, or else the columns, from `start` to `stop` of two flattened matrices."""
    # No tile writes the imaginary parts of the real modes.
    for at in range(0, len(scratch), LANES):
        store(scratch, at, splat(0))
    for first in range(start, stop, _LINES):
        lines = min(stop - first, _LINES)
        for index in range(count):
            rows, cols = (lines, given[1]) if in_rows else (given[1], lines)
            at = first * pitch + index * given[1] if in_rows else first
            copy_rectangle(in_rows, rows, cols, source, at, pitch, scratch, given[0] * _LINES, _LINES)
            for tile in range(len(outputs)):
                a = b = c = d = e = f = g = h = splat(0)
                for term in range(ends[tile], ends[tile + 1]):
                    low, high = load(scratch, inputs[term]), load(scratch, inputs[term] + LANES)
                    one, two = splat(factors[term, 0]), splat(factors[term, 1])
                    a, b, c, d = a + one * low, b + one * high, c + two * low, d + two * high
                    one, two = splat(factors[term, 2]), splat(factors[term, 3])
                    e, f, g, h = e + one * low, f + one * high, g + two * low, h + two * high
                _put(scratch, outputs[tile, 0], a, b)
                _put(scratch, outputs[tile, 1], c, d)
                _put(scratch, outputs[tile, 2], e, f)
                _put(scratch, outputs[tile, 3], g, h)
            to = first * step + index * made[1] if in_rows else first
            copy_rectangle(in_rows, made[1], lines, scratch, made[0] * _LINES, _LINES, target, to, step)
