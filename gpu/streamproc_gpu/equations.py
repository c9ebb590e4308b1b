"""The layer model's normal equations on the GPU. Their scalars stay there too, so nothing is waited for."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.projection.layer_fit.equations import NormalEquations, Number
from streamproc.projection.layer_fit.shift_sum import ShiftSum
from streamproc_gpu.launch import Launcher


@lru_cache(16)
def _cosines(cols: int) -> Array:
    """The cosine transform as a matrix."""
    return np.ascontiguousarray(fft.dct(np.eye(cols), axis=0, norm="ortho"), np.float32)


@dataclass(frozen=True, eq=False)
class GpuEquations(NormalEquations):
    """The small matrices, which need double precision, are held for each mode instead of for each group."""

    xp: Any
    launch: Launcher
    cosines: Array
    multiplicity: Array
    constants: Array

    @classmethod
    def of(cls, host: NormalEquations, xp: Any, launch: Launcher) -> Self:
        def sent(array: Array, dtype: str = "float32") -> Array:
            return xp.asarray(np.ascontiguousarray(array, dtype))  # type: ignore[no-any-return]

        (gains, offsets, spans), modes, group = host.operator, host.modes, sent(host.group, "int32")
        return cls(
            modes,
            ShiftSum(sent(gains), sent(offsets, "int32"), sent(spans, "int32")),
            sent(host.weight),
            group,
            sent(host.precision),
            sent(host.pattern_precision, "float64")[group],
            sent(host.inverse.view(np.float32)),
            sent(host.gauge, "float64")[group],
            xp,
            launch,
            sent(_cosines(len(group))),
            sent(modes.multiplicity),
            sent(modes.constants, "int64"),
        )

    def data_term(self, x: Array, less: tuple[Array, Array] | None = None) -> Array:
        xp, modes, (cols, bins, rows) = self.xp, self.modes, self.weight.shape
        columns = xp.matmul(self.cosines.T, x)
        maps = xp.fft.irfft(modes.of_maps(columns), modes.length, norm="ortho")
        samples, sizes = xp.empty(self.weight.shape, "float32"), (modes.maps, bins, rows, modes.length)
        given = (self.weight, maps, modes.of_pattern(columns), *self.operator)
        self.launch("weigh_samples", samples.size, samples, *given, *sizes)
        maps, pattern = xp.empty((cols, modes.maps, modes.length), "float32"), samples.sum(axis=2)
        self.launch("gather_samples", maps.size, maps, samples, *self.operator, *sizes)
        if less:
            maps, pattern = maps - less[0], pattern - less[1]
        columns = xp.zeros(x.shape, "float32")
        columns.view("complex64")[:, : modes.split // 2] = xp.fft.rfft(maps, norm="ortho").reshape(cols, -1)
        modes.of_pattern(columns)[:] = pattern
        return xp.matmul(self.cosines, columns)  # type: ignore[no-any-return]

    def add_prior(self, target: Array, keep: float, x: Array, add: float) -> None:
        split, pattern = self.modes.split, self._times(self.pattern_precision, self.modes.of_pattern(x))
        sizes = (split, self.modes.bins, x.shape[1])
        self.launch("add_prior", x.size, target, keep, x, add, self.precision, pattern, *sizes)

    def precondition(self, x: Array, out: Array) -> None:
        sizes = (self.modes.maps, self.modes.length // 2 + 1, x.shape[1])
        self.launch("mix_maps", len(x) * self.modes.split // 2, out, x, self.inverse, self.group, *sizes)
        out[:, self.constants] = self._times(self.gauge, x[:, self.constants])

    def dot(self, a: Array, b: Array) -> Number:
        return (a * b * self.multiplicity).sum(dtype="float64")

    def ratio(self, a: Number, b: Number) -> Number:
        return self.xp.where((a > 0) & (b > 0), a / b, 0).astype("float32")

    def combine(self, target: Array, keep: Number, source: Array, add: Number) -> None:
        target *= keep
        target += add * source

    def _times(self, matrices: Array, vectors: Array) -> Array:
        return self.xp.matmul(matrices, vectors.astype("float64")[:, :, None])[:, :, 0].astype("float32")  # type: ignore[no-any-return]
