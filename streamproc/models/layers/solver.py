"""The most probable maps and pattern of one band, by preconditioned conjugate gradients.

It minimises Σ w · (sample − A·x)² + xᵀ·Q·x. The unknowns x are kept as cosine modes across the track and
Fourier modes along it, where the priors Q are diagonal. If every row had been seen alike, A would leave the
modes apart too, and the preconditioner is the exact inverse for that case. What it gets wrong are long waves
near ends, gaps and edges, which it would share out among the maps at random and mend only slowly. So the solve
goes in stages. The first takes the samples to be far noisier than they are, on a few wide columns, which lets the
priors share out the large scales. Each later one trusts the samples more, on finer columns.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.models.layers.design import Design
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.shift_sum import ShiftSum

# Each stage has twice the columns of the one before, and at least this many.
LAST_STAGE, _FEWEST_COLUMNS = 4, 12
# The first stage takes the noise to be so strong that no mode's signal has more than this times its power.
_FIRST_RATIO = 10.0
_UNKNOWNS_PER_STEP = 2**20
_GROUP_RATIO = 1.25
_WIDEST_GROUP = 16


def groups(count: int) -> tuple[Array, Array]:
    """The first mode and the middle of each run of modes that are so alike that one can stand for all."""
    starts = [0]
    while (
        start := min(max(int(starts[-1] * _GROUP_RATIO), starts[-1] + 1), starts[-1] + _WIDEST_GROUP)
    ) < count:
        starts.append(start)
    return np.array(starts), (np.array(starts) + np.append(starts[1:], count) - 1) // 2


@dataclass(frozen=True, eq=False)
class Prior:
    """`variance` is [mode across, map, mode along]. `pattern` is a precision, [group across, bin, bin]."""

    variance: Array
    pattern: Array


@dataclass(frozen=True, eq=False)
class Modes:
    """The layout of the unknowns: for each mode across the track, every map's modes and then the pattern."""

    maps: int
    length: int
    bins: int

    @property
    def split(self) -> int:
        return self.maps * (self.length + 2)

    def zeros(self, cols: int) -> Array:
        return np.zeros((cols, self.split + self.bins + self.bins % 2), np.float32)

    def of_maps(self, x: Array) -> Array:
        """A complex view, [mode across, map, mode along]."""
        return x.view(np.complex64)[:, : self.split // 2].reshape(len(x), self.maps, -1)

    def of_pattern(self, x: Array) -> Array:
        return x[:, self.split : self.split + self.bins]

    def synthesised(self, x: Array) -> tuple[Array, Array]:
        """The maps, [column, map, row], and the pattern, [column, bin]."""
        columns = fft.idct(x, axis=0, norm="ortho")
        return fft.irfft(self.of_maps(columns), self.length, norm="ortho"), self.of_pattern(columns).copy()

    def analysed(self, maps: Array, pattern: Array) -> Array:
        columns = self.zeros(len(maps))
        self.of_maps(columns)[:], self.of_pattern(columns)[:] = fft.rfft(maps, norm="ortho"), pattern
        return np.asarray(fft.dct(columns, axis=0, norm="ortho", overwrite_x=True))


class Solver:
    """`gauge[group]` is the covariance of what is constant along the track: each map's mean and the pattern.

    These can stand in for one another exactly, so they are inverted together.
    """

    def __init__(self, design: Design, weight: Array, prior: Prior) -> None:
        (cols, maps, bins), length = design.operator.gains.shape, design.layout.length
        self.modes, self._operator = Modes(maps, length, bins), design.operator
        starts, middles = groups(cols)
        self._group = (np.searchsorted(starts, np.arange(cols), "right") - 1).astype(np.int64)
        self._precision = np.repeat(1 / prior.variance, 2, axis=2).reshape(cols, -1).astype(np.float32)
        self._pattern_precision = prior.pattern.astype(np.float32)
        # A mode along the track stands for its mirror image too.
        self._multiplicity = 2 + self.modes.zeros(1)[0]
        self._multiplicity[: self.modes.split : length + 2] = self._multiplicity[self.modes.split :] = 1

        plain, first, second = design.moments(weight.sum(axis=2))
        per_row = second / np.maximum(np.diff(design.operator.spans), 1)[..., None]
        self._curvature = design.curvature(per_row, np.arange(length // 2 + 1))
        self._sigma = np.sqrt(prior.variance[middles].transpose(0, 2, 1), dtype=float)
        self._joint = np.block(
            [[second.sum(axis=0) / length, first.T / length**0.5], [first / length**0.5, np.diag(plain)]]
        )
        self._joint_prior = np.zeros((len(middles), maps + bins, maps + bins))
        self._joint_prior[:, :maps, :maps] = np.eye(maps) / self._sigma[:, 0, :, None] ** 2
        self._joint_prior[:, maps:, maps:] = prior.pattern
        self._inverse, self.gauge = self._preconditioner(cols, 1.0)
        # The largest ratio of signal to noise among the modes of the layer and the clouds.
        ratios = self._sigma[:, 1:, :2] ** 2 * np.einsum("kff->kf", self._curvature).real[1:, :2]
        self._first_trust = min(_FIRST_RATIO / max(ratios.max(), 1e-30), 1.0)

    def improve(
        self, x: Array, values: Array, weight: Array, iterations: Mapping[int, int]
    ) -> Iterator[None]:
        """Run so many iterations in each of these stages, from 0 to `LAST_STAGE`."""
        widths = {stage: 2 ** (LAST_STAGE - stage) for stage in iterations}
        for stage in widths:
            while widths[stage] > 1 and len(x) // widths[stage] < _FEWEST_COLUMNS:
                widths[stage] //= 2
        levels = {1: (values * weight, weight)}
        for width in sorted(set(widths.values()) - {1}):
            weighted, total = levels[last := max(levels)]
            levels[width] = _joined(weighted, width // last), _joined(total, width // last)
        for stage, count in iterations.items():
            trust = self._first_trust ** (1 - stage / LAST_STAGE)
            yield from self._correct(x[: len(x) // widths[stage]], *levels[widths[stage]], trust, count)

    def _preconditioner(self, cols: int, trust: float) -> tuple[Array, Array]:
        """For the first modes across the track, with the priors' variances times `trust`."""
        count = self._group[cols - 1] + 1
        # In units of the priors, where the matrices are well scaled.
        outer = trust * self._sigma[:count, :, :, None] * self._sigma[:count, :, None]
        inverse = outer * np.linalg.inv(outer * self._curvature + np.eye(self.modes.maps))
        inverse[:, [0, -1]] = 0
        gauge = np.linalg.inv(self._joint + self._joint_prior[:count] / trust)
        return np.ascontiguousarray(inverse.transpose(0, 2, 3, 1), np.complex64), gauge

    def _correct(
        self, x: Array, weighted: Array, weight: Array, trust: float, iterations: int
    ) -> Iterator[None]:
        """Improve the first modes across the track, on as many columns."""
        modes, (gains, offsets, spans) = self.modes, self._operator
        width = len(gains) // len(x)
        operator = ShiftSum(_joined(gains, width) / np.float32(width), offsets, spans)
        priors = (self._precision, self._pattern_precision, self._group)
        inverse, gauge = (self._inverse, self.gauge) if trust == 1 else self._preconditioner(len(x), trust)
        maps, pattern = shift_sum.adjoint(operator, weighted, modes.length)
        fitted = shift_sum.normal(operator, weight, *modes.synthesised(x / np.float32(width**0.5)))
        residual = modes.analysed(maps - fitted[0], pattern - fitted[1]) / np.float32(width**0.5)
        _add_prior(residual, 1.0, x, -1 / trust, *priors)
        direction, preconditioned, previous, work = np.zeros_like(x), np.zeros_like(x), np.inf, 0
        for _ in range(iterations):
            _precondition(residual, inverse, gauge, self._group, modes.bins, preconditioned)
            size = _dot(residual, preconditioned, self._multiplicity)
            _combine(direction, size / previous, preconditioned, 1.0)
            image = modes.analysed(*shift_sum.normal(operator, weight, *modes.synthesised(direction)))
            _add_prior(image, 1 / width, direction, 1 / trust, *priors)
            curvature = _dot(direction, image, self._multiplicity)
            if not (size > 0 and curvature > 0):
                return
            _combine(x, 1.0, direction, size / curvature)
            _combine(residual, 1.0, image, -size / curvature)
            previous = size
            if (work := work + x.size) >= _UNKNOWNS_PER_STEP:
                work = 0
                yield


def _joined(array: Array, width: int) -> Array:
    """The sum of each `width` columns."""
    return array if width == 1 else np.asarray(array.reshape(-1, width, *array.shape[1:]).sum(axis=1))


@kernel
def _dot(a: Array, b: Array, multiplicity: Array) -> float:
    total = 0.0
    for col in range(len(a)):
        one, other, own = a[col], b[col], np.float32(0)
        for i in range(len(one)):
            own += one[i] * other[i] * multiplicity[i]
        total += own
    return total


@kernel
def _combine(target: Array, keep: float, source: Array, add: float) -> None:
    out, values, a, b = target.reshape(-1), source.reshape(-1), np.float32(keep), np.float32(add)
    for i in range(len(out)):
        out[i] = a * out[i] + b * values[i]


@kernel
def _add_prior(
    target: Array, keep: float, x: Array, add: float, precision: Array, pattern: Array, group: Array
) -> None:
    """target = keep · target + add · Q·x"""
    split, a, b = precision.shape[1], np.float32(keep), np.float32(add)
    for col in range(len(x)):
        out, own, diagonal, matrix = target[col], x[col], precision[col], pattern[group[col]]
        for i in range(split):
            out[i] = a * out[i] + b * diagonal[i] * own[i]
        for i in range(len(matrix)):
            total = 0.0
            for j in range(len(matrix)):
                total += np.float64(matrix[i, j]) * own[split + j]
            out[split + i] = a * out[split + i] + b * total


@kernel
def _precondition(x: Array, inverse: Array, gauge: Array, group: Array, bins: int, out: Array) -> None:
    maps, count = inverse.shape[2:]
    at = np.concatenate((2 * count * np.arange(maps), 2 * count * maps + np.arange(bins)))
    for col in range(len(x)):
        source, target = x[col].view(np.complex64), out[col].view(np.complex64)
        for f in range(maps):
            line = target[f * count : (f + 1) * count]
            line[:] = 0
            for g in range(maps):
                factors, values = inverse[group[col], f, g], source[g * count : (g + 1) * count]
                for k in range(count):
                    line[k] += factors[k] * values[k]
        matrix = gauge[group[col]]
        for i in range(len(at)):
            total = 0.0
            for j in range(len(at)):
                total += matrix[i, j] * x[col, at[j]]
            out[col, at[i]] = total
