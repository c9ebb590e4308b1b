"""Sharpening a solved volume, tile by tile, with the solver's own response to a point there."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.solver import Solver


def deconvolve(solver: Solver, volume: Array, views: Sequence[Measurement], profile: Array | None) -> Array:
    """`volume` is what the solver made of these views from `solver.start`. This costs one more solve."""
    backend, settings = solver.projector.backend, solver.settings
    assert settings.deconvolution is not None
    solved = backend.download(volume)
    strength = float(np.abs(solved).mean())
    if strength == 0:
        return volume
    counts = [-(-size // settings.psf_tile) for size in solved.shape]
    centres = [
        ((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip(counts, solved.shape, strict=True)
    ]
    points = np.zeros_like(solved)
    points[np.ix_(*centres)] = strength
    probed = [
        replace(view, data=view.data + image * view.mask)
        for view, image in zip(views, solver.predict(points, views), strict=True)
    ]
    again = solver.start(views, profile)
    for _ in solver.solve(again, probed):
        pass
    responses = (backend.download(again) - solved) / strength
    return backend.upload(sharpened(solved, responses, centres, settings.deconvolution))


def sharpened(volume: Array, responses: Array, centres: Sequence[Array], regularization: float) -> Array:
    """`responses` holds the spread of a unit point at each crossing of `centres`.

    The filter is (H* + λ) / (|H|² + λ): the inverse where H is strong, and 1 where the views say nothing.
    """
    halves = [-(-size // len(at)) for size, at in zip(volume.shape, centres, strict=True)]
    margins = [(half, half) for half in halves]
    padded, responses = np.pad(volume, margins, "symmetric"), np.pad(responses, margins)
    out = np.zeros_like(padded)
    for tile in product(*(range(len(at)) for at in centres)):
        block = tuple(
            slice(at[i], at[i] + 2 * half) for at, i, half in zip(centres, tile, halves, strict=True)
        )
        own, blend = np.ones((), np.float32), np.ones((), np.float32)
        for at, i, half in zip(centres, tile, halves, strict=True):
            offsets = np.arange(-half, half)
            own = np.multiply.outer(own, np.abs(offsets) <= half / 2)
            blend = np.multiply.outer(blend, np.interp(at[i] + offsets, at, np.arange(len(at)) == i))
        transfer = fft.rfftn(fft.ifftshift(responses[block] * own))
        # The solver has the level right already, so the mean and the slowest changes must stay.
        transfer /= max(float(np.abs(transfer).max()), 1e-30)
        gain = (transfer.conj() + regularization) / (np.abs(transfer) ** 2 + regularization)
        gain[0, 0, 0] = 1
        out[block] += blend * fft.irfftn(gain * fft.rfftn(padded[block]), blend.shape)
    return out[tuple(slice(half, -half) for half in halves)]
