"""Photographs of painted balls on the floor of a painted room, by first hits."""

import numpy as np

from streamproc.calibration.view import View
from support import look_at

BALLS = [((0, 0, -0.3), 0.5), ((0.55, -0.5, -0.55), 0.25), ((-0.5, 0.45, 0.2), 0.3)]
ROOM = np.array([[-5, -6, -0.8], [6, 4.5, 3]])


def photograph(camera, seed):
    """Indexed [row, column, colour], from 0 to 1."""
    origins, directions = camera.pixel_rays()
    distance = np.max((ROOM[:, None, None] - origins) / directions, axis=0).min(axis=-1)
    for centre, radius in BALLS:
        along = np.sum((centre - origins) * directions, axis=-1)
        depth = radius**2 - np.sum((origins + along[..., None] * directions - centre) ** 2, axis=-1)
        distance = np.where(depth > 0, np.minimum(distance, along - np.sqrt(np.abs(depth))), distance)
    random = np.random.default_rng(seed)
    waves = random.normal(size=(3, 24)) * np.geomspace(0.5, 10, 24)
    paint = np.sin((origins + distance[..., None] * directions) @ waves + random.uniform(0, 7, 24))
    return (0.5 + 0.45 * np.tanh(paint @ random.normal(0, 0.2, (24, 3)))).astype(np.float32)


def room_views(count, pixels, seed=0):
    """Cameras all around, one colour after another as a data set sends them."""
    turns = 2 * np.pi * np.arange(count) / count
    cameras = [
        look_at(
            (3 * np.cos(a), 3 * np.sin(a), 1 + 0.6 * np.sin(5 * a)), (0, 0, -0.2), pixels, (pixels, pixels)
        )
        for a in turns
    ]
    images = [photograph(camera, seed) for camera in cameras]
    return [
        View(camera, image[..., colour].copy(), np.ones(camera.shape), meta={"colour": colour})
        for colour in range(3)
        for camera, image in zip(cameras, images, strict=True)
    ]
