"""Filtered back-projection, the baseline."""

import numpy as np

from streamproc.arrays import Array
from streamproc.models.diffuse_surface.sinogram import Sinogram


def filtered_back_projection(sinogram: Sinogram, xs: Array, ys: Array) -> Array:
    """Absorption on a lattice of points, indexed [y, x], with the ramp filter."""
    cells = sinogram.cells
    lags = np.subtract.outer(*[np.arange(len(cells.offsets))] * 2)
    ramp = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(np.abs(lags), 1)) ** 2) / cells.pitch
    filtered = _filled(sinogram) @ ramp
    x, y = xs - cells.origin[0], ys[:, None] - cells.origin[1]
    image = np.zeros((len(ys), len(xs)))
    for angle, row in zip(cells.angles_rad, filtered, strict=True):
        image += np.interp(x * np.cos(angle) + y * np.sin(angle), cells.offsets, row)
    return image * np.pi / len(cells.angles_rad)


def _filled(sinogram: Sinogram) -> Array:
    """Gaps between views are interpolated along the angle. An offset that no view observed counts as 0."""
    # Half a turn on, the same lines return with their offsets reversed.
    full_turn = np.vstack([sinogram.absorbance, sinogram.absorbance[:, ::-1]])
    steps, filled = np.arange(len(full_turn)), np.zeros(sinogram.cells.shape)
    for column, values in enumerate(full_turn.T):
        if (seen := np.isfinite(values)).any():
            filled[:, column] = np.interp(steps[: len(filled)], steps[seen], values[seen], period=len(steps))
    return filled
