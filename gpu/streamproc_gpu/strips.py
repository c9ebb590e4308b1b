"""The layer model's strips on the GPU. The samples are on the device already; the rest is small."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.projection.layer_fit.strip import MOMENTS, ROWS_PER_NODE, Prior, Sight, Step, white_noise
from streamproc.projection.layer_fit.strip_samples import band_reach
from streamproc.projection.simd import LANES
from streamproc_gpu.banded import solve_banded
from streamproc_gpu.launch import Launcher


class Strips:
    def __init__(self, xp: Any, launch: Launcher) -> None:
        self._xp = xp
        self._launch = launch
        self._memory: Array = xp.empty(0, "float32")

    def solve(self, sight: Sight, prior: Prior, estimate: Array, noise_offset: int) -> Step:
        (nodes, per_node, _), reach = estimate.shape, band_reach(sight.spans, sight.eyes, sight.drops)
        unknowns = self._sent(estimate, np.float32)
        matrix = self._blank_matrix(LANES, nodes * per_node, reach + 1)
        sides = self._xp.zeros((LANES, 2, nodes * per_node), "float32")
        system = (matrix, sides, reach)
        self._each_sample("add_samples", sight, prior.scale, unknowns, self._white, noise_offset, *system)
        spreads = (prior.layer_sigma, prior.layer_correlation, prior.sheet_sigma, prior.sheet_correlation)
        mean = self._sent(prior.mean, np.float32)
        self._launch(
            "add_prior", unknowns.size, unknowns, mean, per_node, *spreads, prior.frozen_rows, *system
        )
        solutions = self._xp.asnumpy(solve_banded(self._xp, self._launch, matrix, sides))
        return Step(*solutions.transpose(1, 2, 0).reshape(2, *estimate.shape))

    def moments(self, sight: Sight, scale: float, estimate: Array) -> Array:
        moments = self._xp.zeros((len(estimate) * ROWS_PER_NODE, MOMENTS, LANES), "float32")
        self._each_sample("add_moments", sight, scale, self._sent(estimate, np.float32), moments)
        return np.asarray(self._xp.asnumpy(moments))

    def _blank_matrix(self, *shape: int) -> Array:
        """In memory that is kept. Its size varies, and the pool would add a block for each new record."""
        size = math.prod(shape)
        if size > self._memory.size:
            self._memory = self._xp.empty(2 * size, "float32")
        matrix = self._memory[:size].reshape(shape)
        matrix.fill(0)
        return matrix

    @cached_property
    def _white(self) -> Array:
        return self._sent(white_noise(), np.float32)

    def _sent(self, array: Array, dtype: type) -> Array:
        return self._xp.asarray(np.ascontiguousarray(array, dtype))  # type: ignore[no-any-return]

    def _each_sample(self, kernel: str, sight: Sight, scale: float, unknowns: Array, *more: Any) -> None:
        longest = sight.spans[:, 2].max()
        spans, eyes = self._sent(sight.spans, np.int32), self._sent(sight.eyes, np.float32)
        arrays = (sight.samples, spans, eyes, self._sent(sight.drops, np.float32), unknowns)
        numbers = (longest, len(unknowns), len(sight.drops) - 1, sight.thickness, sight.lambertian, scale)
        self._launch(kernel, len(spans) * longest * LANES, *arrays, *numbers, *more)
