"""Stochastic descent within bounds."""

from typing import Self

import numpy as np

from streamproc.arrays import Array

_MOMENTUM, _MEMORY = 0.9, 0.99
_SMALLEST_GRADIENT = 1e-8


class Unknown:
    """A volume that moves by Adam's rule, at most about `stride` a step, and stays between its bounds."""

    def __init__(self, values: Array, bounds: tuple[float, float], stride: float) -> None:
        self.values = np.ascontiguousarray(values, np.float32)
        self._bounds = bounds
        self._stride = stride
        self._mean, self._square = np.zeros_like(self.values), np.zeros_like(self.values)
        self._steps = 0

    def descend(self, gradient: Array, pace: float) -> None:
        self._steps += 1
        self._mean += (gradient - self._mean) * ((1 - _MOMENTUM) / (1 - _MOMENTUM**self._steps))
        self._square += (gradient * gradient - self._square) * ((1 - _MEMORY) / (1 - _MEMORY**self._steps))
        self.values -= pace * self._stride * self._mean / (np.sqrt(self._square) + _SMALLEST_GRADIENT)
        np.clip(self.values, *self._bounds, out=self.values)

    def resampled(self, shape: tuple[int, ...]) -> Self:
        from scipy.ndimage import zoom

        factors = np.divide(shape, self.values.shape)
        values = zoom(self.values, factors, order=1, mode="nearest", grid_mode=True)
        return type(self)(values, self._bounds, self._stride)


def roughness_gradient(values: Array, knee: float) -> Array:
    """Of the total variation along the axes, rounded off as Huber's function is below steps of `knee`."""
    gradient = np.zeros_like(values)
    for axis in range(values.ndim):
        along, out = values.swapaxes(0, axis), gradient.swapaxes(0, axis)
        slope = np.clip((along[1:] - along[:-1]) * (1 / knee), -1, 1)
        out[1:] += slope
        out[:-1] -= slope
    return gradient
