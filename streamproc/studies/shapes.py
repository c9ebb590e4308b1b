"""Line integrals of simple shapes, by formula. They use none of the projectors' geometry."""

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.camera import PinholeCamera, WireCamera


def pixel_rays(camera: WireCamera, shape: tuple[int, ...], samples: int = 1) -> tuple[Array, Array]:
    """A pinhole's position, and unit directions [sample, row, column] spread evenly over each pixel."""
    assert isinstance(camera, PinholeCamera)
    rows, cols = np.indices(shape)
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    pixels = np.array([np.stack([cols + x, rows + y, np.ones(shape)], -1) for x in offsets for y in offsets])
    directions = pixels @ np.linalg.inv(np.array(camera.K) @ camera.R).T
    return np.array(camera.position), directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def chords_of_box(origin: Array, directions: Array, half_sides: Array | float) -> Array:
    """For a box that is centred on zero, seen from outside."""
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = (-half_sides - origin) / directions, (half_sides - origin) / directions
    enter, leave = np.fmin(first, second).max(axis=-1), np.fmax(first, second).min(axis=-1)
    return np.asarray(np.maximum(leave - enter, 0))


def chords_of_ball(origin: Array, directions: Array, radius: float) -> Array:
    return np.asarray(2 * np.sqrt(np.maximum(radius**2 - origin @ origin + (directions @ origin) ** 2, 0)))
