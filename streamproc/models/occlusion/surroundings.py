"""What lies around the box in photographs of a scene: how to tell it is there, and grids to hold it."""

import math
from collections.abc import Iterable

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid

# How far each shell reaches beyond the box, in the box's mean half sides, and its voxels for one of the box.
_SHELLS = ((1.0, 0.2), (3.0, 0.15), (8.0, 0.1))
# With fewer, haze in a small box would stand in for the detail that the shells cannot hold.
_FEWEST_CELLS = 32**3
_LIT_SHARE_OF_WHITE = 0.15
_SMALLEST_IMAGE = 8


def fills_the_frame(images: Iterable[Array], background: float = 0.0) -> bool:
    """Whether most of the images' edges differ from the background, unlike those of an object set apart."""
    lit = []
    for image in images:
        contrast = image - np.float32(background)
        edge = np.r_[contrast[0], contrast[-1], contrast[:, 0], contrast[:, -1]]
        if min(image.shape) >= _SMALLEST_IMAGE and len(edge := edge[np.isfinite(edge)]):
            white = np.percentile(np.abs(contrast[np.isfinite(contrast)]), 99)
            lit.append(abs(np.median(edge)) > _LIT_SHARE_OF_WHITE * white)
    return bool(2 * sum(lit) > len(lit))


def shells_around(box: BoxGrid) -> list[BoxGrid]:
    """Ever larger and coarser grids with the box's centre. Each counts only outside the one before."""
    extent, shells = box.upper - box.lower, []
    for reach, share in _SHELLS:
        size = extent + reach * np.cbrt(extent.prod())
        side = np.cbrt(size.prod() / max(share * math.prod(box.shape), _FEWEST_CELLS))
        nx, ny, nz = (int(count) for count in np.ceil(size / side))
        size = side * np.array([nx, ny, nz])
        lower, diagonal = box.lower + (extent - size) / 2, float(np.linalg.norm(size))
        shells.append(BoxGrid(lower, np.full(3, side), (nz, ny, nx), diagonal, box.length_unit))
    return shells
