"""ADMM for  ½·Σ (R·x − A)² / variance + λ·TV(x)  subject to  0 ≤ x ≤ the physical bound.

Each of the three terms gets a copy of what it acts on: R·x, the gradient of x, and x. The step in x would
need the inverse of their joint normal matrix. A proximal term swaps that for a larger matrix which the
cosine transform diagonalises, so an iteration costs one projection and one transpose.
"""

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.models.diffuse_surface.chords import Matrix, upper_bound
from streamproc.solvers.measurement import Fit

# The bound is a minimum over hundreds of noisy chords, so each is given this much room.
_BOUND_SIGMAS = 4.0
# These set the pace, not the result. They suit an image of about 1 and a TV term of weight 1.
_GRADIENT_PENALTY = 3.0
_BOX_PENALTY = 0.5
_DATA_PENALTY = 15.0
_OVER_RELAXATION = 1.7
_BACKTRACKING = 1.2


class Admm:
    """`support` marks the voxels that may absorb. TV does not count the step at its border.

    λ is `tv` times the noise that the data term's gradient has in a typical voxel, so `tv` has no unit
    and holds for any noise and any number of views.
    """

    def __init__(
        self,
        matrix: Matrix,
        data: Array,
        variance: Array,
        support: Array,
        tv: float,
        start: Array | None = None,
    ) -> None:
        self._matrix = matrix
        sigma, chords = np.sqrt(variance), matrix @ np.ones(support.size, np.float32)
        self._unit = float((np.abs(data) + sigma).max() / chords.mean())
        self._data = (data / self._unit).astype(np.float32)
        bound = upper_bound(matrix, (data + _BOUND_SIGMAS * sigma) / self._unit).reshape(support.shape)
        self._bound = np.where(support, bound, 0)
        self._linked = np.zeros((2, *support.shape), np.float32)
        self._linked[0, :-1] = support[1:] & support[:-1]
        self._linked[1, :, :-1] = support[:, 1:] & support[:, :-1]

        voxels, precision = float(support.sum()), self._unit**2 / variance
        squares = np.add.reduceat(matrix.data.astype(float) ** 2, matrix.indptr[:-1])
        self.tv_weight = float(tv * np.sqrt(squares @ (1 / variance) / voxels))
        weight = precision / (self.tv_weight * self._unit)
        penalty = np.minimum(weight, _DATA_PENALTY * np.sqrt(voxels) / squares.sum())
        self._penalty = penalty.astype(np.float32)
        self._trust = (weight / (weight + penalty)).astype(np.float32)

        rows, cols = (2 - 2 * np.cos(np.pi * np.arange(n, dtype=np.float32) / n) for n in support.shape)
        self._laplacian = rows[:, None] + cols
        # Projecting and back-projecting blurs by 1 / frequency. The factor here suits a flat image.
        self._blur = 1 / np.sqrt(self._laplacian + 2 / voxels)
        self._blur *= float(penalty @ chords**2 / voxels / self._blur[0, 0])

        self._x = np.zeros(support.shape, np.float32)
        if start is not None:
            self._x += np.clip(start / self._unit, 0, self._bound)
        self._projected = matrix @ self._x.ravel()
        self._copies = self._originals()
        self._duals = [np.zeros_like(each) for each in self._copies]

    @property
    def image(self) -> Array:
        """The copy that obeys the bounds."""
        return self._copies[2] * np.float32(self._unit)

    def fit(self) -> Fit:
        predicted = self._matrix @ self.image.ravel()
        return Fit.of([(self._data * self._unit, predicted, np.ones_like(predicted))])

    def iterate(self, count: int) -> None:
        for _ in range(count):
            originals = self._originals()
            wanted = [
                copy + _OVER_RELAXATION * (original - copy) + dual
                for original, copy, dual in zip(originals, self._copies, self._duals, strict=True)
            ]
            self._copies = [
                wanted[0] + self._trust * (self._data - wanted[0]),
                wanted[1] * (1 - 1 / np.maximum(_GRADIENT_PENALTY * np.hypot(*wanted[1]), 1)),
                np.clip(wanted[2], 0, self._bound),
            ]
            self._duals = [each - copy for each, copy in zip(wanted, self._copies, strict=True)]
            data, gradient, box = (
                original - copy + dual
                for original, copy, dual in zip(originals, self._copies, self._duals, strict=True)
            )
            slope = (self._matrix.T @ (self._penalty * data)).reshape(box.shape)
            self._descend(slope + _GRADIENT_PENALTY * _gradient_transposed(gradient) + _BOX_PENALTY * box)

    def _originals(self) -> list[Array]:
        return [self._projected, self._linked * _gradient(self._x), self._x]

    def _descend(self, slope: Array) -> None:
        """The blur only stands in for RᵀR, so it is raised until it is the larger along the step taken."""
        waves = fft.dctn(slope, norm="ortho")
        while True:
            step_waves = waves / (self._blur + _GRADIENT_PENALTY * self._laplacian + _BOX_PENALTY)
            step = fft.idctn(step_waves, norm="ortho")
            projected = self._matrix @ step.ravel()
            if not self._penalty @ projected**2 > np.vdot(self._blur, step_waves**2):
                break
            self._blur *= _BACKTRACKING
        self._x, self._projected = self._x - step, self._projected - projected


def _gradient(image: Array) -> Array:
    return np.array([np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])])


def _gradient_transposed(field: Array) -> Array:
    """For a field that is 0 where `_gradient` is: in the last row and the last column."""
    zero = np.float32(0)
    return np.asarray(-np.diff(field[0], axis=0, prepend=zero) - np.diff(field[1], axis=1, prepend=zero))
