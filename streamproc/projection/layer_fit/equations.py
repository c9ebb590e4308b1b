"""The layer model's normal equations on the CPU: what conjugate gradients do with a vector of modes."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import for_kernels, kernel
from streamproc.projection.layer_fit import shift_sum, transforms
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.layer_fit.shift_sum import COLUMNS_AT_ONCE, ShiftSum

# A thread transforms about so many numbers across the track at a time.
_NUMBERS_AT_ONCE = 2**18
# And it inverts about so many matrices.
_MATRICES_AT_ONCE = 2048

Number = Any
"""A float, or on a device an array of no dimensions."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The layout of the unknowns: for each mode across the track, every map's modes and then the pattern."""

    maps: int
    length: int
    bins: int

    @property
    def split(self) -> int:
        return self.maps * (self.length + 2)

    @cached_property
    def multiplicity(self) -> Array:
        """A mode along the track stands for its mirror image too, but for the constant one."""
        counts = 2 + self.zeros(1)[0]
        counts[: self.split : self.length + 2] = counts[self.split :] = 1
        return np.asarray(counts)

    @cached_property
    def constants(self) -> Array:
        """Where each map's mean and the pattern lie among the unknowns."""
        return np.append(np.arange(0, self.split, self.length + 2), self.split + np.arange(self.bins))

    def zeros(self, cols: int) -> Array:
        return np.zeros((cols, self.split + self.bins + self.bins % 2), np.float32)

    def of_maps(self, x: Array) -> Array:
        """A complex view, [mode across, map, mode along]."""
        return x.view(np.complex64)[:, : self.split // 2].reshape(len(x), self.maps, -1)

    def of_pattern(self, x: Array) -> Array:
        return x[:, self.split : self.split + self.bins]

    def synthesised(self, x: Array) -> tuple[Array, Array]:
        """The maps, [column, map, row], and the pattern, [column, bin]."""
        return self.in_rows(_in_columns(x))

    def analysed(self, maps: Array, pattern: Array) -> Array:
        columns = self.zeros(len(maps))
        self.put(maps, pattern, columns)
        return _in_cosines(columns)

    def in_rows(self, columns: Array) -> tuple[Array, Array]:
        """The maps and the pattern, from each column's modes along the track."""
        maps, chain = (
            np.empty((len(columns), self.maps * self.length), np.float32),
            transforms.fourier(self.length, True),
        )
        transforms.along_rows(chain, columns, maps, self.maps)
        return maps.reshape(len(maps), self.maps, -1), self.of_pattern(columns).copy()

    def put(self, maps: Array, pattern: Array, columns: Array) -> None:
        """The inverse of `in_rows`."""
        lines = for_kernels(maps).reshape(len(maps), -1)
        transforms.along_rows(transforms.fourier(self.length, False), lines, columns, self.maps)
        self.of_pattern(columns)[:] = pattern


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """AᵀWA, the priors Q and the preconditioner, for as many modes across the track as `weight` has columns.

    Q is `precision[mode across]` on the maps and the matrix `pattern_precision[group]` on the pattern. The
    preconditioner is `inverse[group, map, map, mode along]`, and `gauge[group]` on `Modes.constants`.
    """

    modes: Modes
    operator: ShiftSum
    weight: Array
    group: Array
    precision: Array
    pattern_precision: Array
    inverse: Array
    gauge: Array

    def data_term(self, x: Array, less: tuple[Array, Array] | None = None) -> Array:
        """AᵀWA·x, `less` these maps and this pattern."""
        columns, (gains, offsets, spans) = _in_columns(x), self.operator

        def work(own: slice) -> None:
            operator = ShiftSum(gains[own], offsets, spans)
            maps, pattern = shift_sum.normal(operator, self.weight[own], *self.modes.in_rows(columns[own]))
            if less:
                maps, pattern = maps - less[0][own], pattern - less[1][own]
            self.modes.put(maps, pattern, columns[own])

        in_pieces(work, len(x), COLUMNS_AT_ONCE)
        return _in_cosines(columns)

    def add_prior(self, target: Array, keep: float, x: Array, add: float) -> None:
        """target = keep · target + add · Q·x"""
        priors = (self.precision, self.pattern_precision, self.group)
        _add_prior(target, np.float32(keep), x, np.float32(add), *priors)

    def precondition(self, x: Array, out: Array) -> None:
        def work(own: slice) -> None:
            _mix_maps(x[own].view(np.complex64), self.inverse, self.group[own], out[own].view(np.complex64))
            _mix_constants(x[own], self.gauge, self.group[own], self.modes.constants, out[own])

        in_pieces(work, len(x), COLUMNS_AT_ONCE)

    def dot(self, a: Array, b: Array) -> Number:
        return _dot(a, b, self.modes.multiplicity)

    def ratio(self, a: Number, b: Number) -> Number:
        """0 unless both are positive."""
        return a / b if a > 0 and b > 0 else 0.0

    def combine(self, target: Array, keep: Number, source: Array, add: Number) -> None:
        """target = keep · target + add · source"""
        _combine(target.reshape(-1), np.float32(keep), source.reshape(-1), np.float32(add))


def _in_columns(x: Array) -> Array:
    return _across(for_kernels(x), np.empty(x.shape, np.float32), inverse=True)


def _in_cosines(columns: Array) -> Array:
    """It overwrites the columns."""
    return _across(columns, columns, inverse=False)


def _across(source: Array, out: Array, inverse: bool) -> Array:
    work = partial(transforms.down_columns, transforms.cosine(len(source), inverse), source, out)
    in_pieces(work, source.shape[1], (_NUMBERS_AT_ONCE // len(source) // 64 + 1) * 64)
    return out


def mode_covariances(sigma: Array, curvature: Array) -> Array:
    """(curvature[k] + diag(sigma[group, k])⁻²)⁻¹ as [group, map, map, k], for a Hermitian `curvature`."""
    count, modes, maps = sigma.shape
    out, turned = np.empty((count, maps, maps, modes), np.complex64), curvature.transpose(1, 2, 0)
    sigma, real, imaginary = (
        np.ascontiguousarray(each, float) for each in (sigma.transpose(0, 2, 1), turned.real, turned.imag)
    )

    def work(own: slice) -> None:
        re, im = np.empty((2, maps + 1, maps, modes))
        _invert(sigma[own], real, imaginary, re, im, out[own].view(np.float32))

    in_pieces(work, count, max(_MATRICES_AT_ONCE // modes, 1))
    return out


@kernel
def _invert(sigma: Array, given_re: Array, given_im: Array, re: Array, im: Array, out: Array) -> None:
    """Gauss–Jordan elimination of all modes at once. In units of the priors every pivot is at least 1.

    The spare last row of `re` and `im` holds the pivot's column.
    """
    count, maps, modes = sigma.shape
    for group in range(count):
        for f in range(maps):
            for g in range(maps):
                for k in range(modes):
                    scale = sigma[group, f, k] * sigma[group, g, k]
                    re[f, g, k], im[f, g, k] = scale * given_re[f, g, k] + (f == g), scale * given_im[f, g, k]
        for p in range(maps):
            for f in range(maps):
                for k in range(modes):
                    re[maps, f, k], im[maps, f, k] = 1 / re[f, p, k] if f == p else re[f, p, k], im[f, p, k]
                    re[f, p, k], im[f, p, k] = f == p, 0
            for g in range(maps):
                for k in range(modes):
                    re[p, g, k] *= re[maps, p, k]
                    im[p, g, k] *= re[maps, p, k]
                for f in range(maps):
                    for k in range(modes if f != p else 0):
                        a, b, c, d = re[maps, f, k], im[maps, f, k], re[p, g, k], im[p, g, k]
                        re[f, g, k] -= a * c - b * d
                        im[f, g, k] -= a * d + b * c
        for f in range(maps):
            for g in range(maps):
                for k in range(modes):
                    scale = sigma[group, f, k] * sigma[group, g, k]
                    out[group, f, g, 2 * k], out[group, f, g, 2 * k + 1] = (
                        scale * re[f, g, k],
                        scale * im[f, g, k],
                    )


@kernel
def _dot(a: Array, b: Array, multiplicity: Array) -> float:
    total = 0.0
    for col in range(len(a)):
        own = np.float32(0)
        for i in range(len(multiplicity)):
            own += a[col, i] * b[col, i] * multiplicity[i]
        total += float(own)
    return total


@kernel
def _combine(target: Array, keep: np.float32, source: Array, add: np.float32) -> None:
    for i in range(len(target)):
        target[i] = keep * target[i] + add * source[i]


@kernel
def _add_prior(
    target: Array, keep: np.float32, x: Array, add: np.float32, precision: Array, pattern: Array, group: Array
) -> None:
    split, bins = np.uint64(precision.shape[1]), np.uint64(pattern.shape[1])
    for col in range(len(x)):
        for i in range(split):
            target[col, i] = keep * target[col, i] + add * precision[col, i] * x[col, i]
        for i in range(bins):
            total = 0.0
            for j in range(bins):
                total += np.float64(pattern[group[col], i, j]) * x[col, split + j]
            target[col, split + i] = keep * target[col, split + i] + add * total


@kernel
def _mix_maps(x: Array, inverse: Array, group: Array, out: Array) -> None:
    maps, count = np.uint64(inverse.shape[2]), np.uint64(inverse.shape[3])
    for col in range(len(x)):
        own = group[col]
        for f in range(maps):
            for k in range(count):
                out[col, f * count + k] = 0
            for g in range(maps):
                for k in range(count):
                    out[col, f * count + k] += inverse[own, f, g, k] * x[col, g * count + k]


@kernel
def _mix_constants(x: Array, gauge: Array, group: Array, at: Array, out: Array) -> None:
    for col in range(len(x)):
        for i in range(len(at)):
            total = 0.0
            for j in range(len(at)):
                total += gauge[group[col], i, j] * x[col, np.uint64(at[j])]
            out[col, at[i]] = total
