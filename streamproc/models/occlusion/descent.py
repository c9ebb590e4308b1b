"""Stochastic descent within bounds."""

from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

_MOMENTUM, _MEMORY = 0.9, 0.99
_SMALLEST_GRADIENT = 1e-8


class Unknown:
    """A field that moves by Adam's rule, at most about `stride` a step, and stays between its bounds."""

    def __init__(self, values: Array, bounds: tuple[float, float], stride: float) -> None:
        self.values = np.ascontiguousarray(values, np.float32)
        self._bounds = bounds
        self._stride = stride
        self._mean, self._square = np.zeros_like(self.values), np.zeros_like(self.values)
        self._steps = 0

    def descend(self, gradient: Array, pace: float) -> None:
        self._steps += 1
        rates = ((1 - each) / (1 - each**self._steps) for each in (_MOMENTUM, _MEMORY))
        numbers: list[Any] = [np.float32(each) for each in (*rates, pace * self._stride, *self._bounds)]
        _adam(self.values, self._mean, self._square, gradient, *numbers)

    def restarted(self, values: Array) -> Self:
        return type(self)(values, self._bounds, self._stride)


@kernel
def _adam(
    values: Array,
    mean: Array,
    square: Array,
    gradient: Array,
    fast: float,
    slow: float,
    stride: float,
    low: float,
    high: float,
) -> None:
    # Averages that decayed to nothing would end as subnormal numbers, which are slow.
    floor, smallest = np.float32(1e-30), np.float32(_SMALLEST_GRADIENT)
    for i in range(len(values)):
        mean[i] += (gradient[i] + floor - mean[i]) * fast
        square[i] += (gradient[i] * gradient[i] + floor - square[i]) * slow
        values[i] = min(max(values[i] - stride * mean[i] / (np.sqrt(square[i]) + smallest), low), high)


@kernel
def add_roughness(gradient: Array, values: Array, neighbours: Array, weight: float, knee: float) -> None:
    """Of the total variation along the axes, rounded off as Huber's function is below steps of `knee`."""
    limit, steepness = np.float32(weight), np.float32(weight / knee)
    for i in range(len(values)):
        total = np.float32(0)
        for axis in range(3):
            if neighbours[i, axis] >= 0:
                other = np.uint64(neighbours[i, axis])
                slope = min(max((values[other] - values[i]) * steepness, -limit), limit)
                gradient[other] += slope
                total += slope
        gradient[i] -= total
