"""Space carving: the voxels that every silhouette allows."""

from collections.abc import Iterable

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera


def vetoes(points: Array, silhouettes: Iterable[tuple[Camera, Array]]) -> Array:
    """For each point, how many views show it outside the object. A view that misses it has no say."""
    count = np.zeros(points.shape[:-1], np.int32)
    for camera, inside in silhouettes:
        rows, cols = (np.rint(each) for each in camera.project(points))
        seen = (rows >= 0) & (rows < camera.shape[0]) & (cols >= 0) & (cols < camera.shape[1])
        count[seen] += ~inside[rows[seen].astype(int), cols[seen].astype(int)]
    return count


def carve(grid: BoxGrid, silhouettes: Iterable[tuple[Camera, Array]], allowed_vetoes: int = 0) -> Array:
    """The visual hull on the grid, judged at the voxels' centres."""
    centres = grid.lower + grid.voxel * (np.moveaxis(np.indices(grid.shape)[::-1], 0, -1) + 0.5)
    return vetoes(centres, silhouettes) <= allowed_vetoes
