"""A view as a solver needs it, and the fit of predictions to it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.projector import Plan, Projector


@dataclass(frozen=True, eq=False)
class Measurement:
    """`data` and `mask` (1 for a pixel in use) are on the device. `lowest` is the smallest value, or 0."""

    plan: Plan
    data: Array
    mask: Array
    lowest: float

    @classmethod
    def of(cls, projector: Projector, plan: Plan, image: Array, valid: Array) -> Self:
        data = np.where(valid, image, 0)
        upload = projector.backend.upload
        return cls(plan, upload(data), upload(valid), min(float(data.min()), 0.0))


@dataclass(frozen=True)
class Fit:
    """RMSE, and RRSE: the RMSE over the standard deviation of the data."""

    rmse: float
    rrse: float

    @classmethod
    def of(cls, images: Iterable[tuple[Array, Array, Array]]) -> Self:
        """Over all the pixels in use of (data, prediction, mask) triples."""
        return cls.from_sums(sum((_sums(*each) for each in images), np.zeros(4)))

    @classmethod
    def from_sums(cls, sums: Array) -> Self:
        """From the number of pixels in use, and their sums of data, squared data and squared residuals."""
        count, total, squares, errors = sums.tolist()
        if count == 0:
            return cls(0.0, 0.0)
        # Constant data have no spread to compare with; their level stands in.
        spread = squares - total * total / count
        scale = spread if spread > 1e-12 * squares else squares or errors or 1.0
        return cls((errors / count) ** 0.5, (errors / scale) ** 0.5)


def _sums(data: Array, predicted: Array, mask: Array) -> Array:
    if isinstance(data, np.ndarray) and data.shape == np.shape(predicted) == np.shape(mask):
        return CpuBackend().residual_sums([(data, predicted, mask)])
    used, residual = (data * mask).astype("float64"), ((data - predicted) * mask).astype("float64")
    return np.array([float(each.sum(dtype="float64")) for each in (mask, used, used**2, residual**2)])
