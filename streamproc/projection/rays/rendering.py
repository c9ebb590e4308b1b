"""Pictures of a volume: the maximum or the integral along each pixel's ray."""

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.jit import in_parts, kernel
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.rays.ray_kernels import Tape, new_tape, walk
from streamproc.projection.simd import LANES


def x_ray(volume: Array, grid: BoxGrid, camera: Camera) -> Array:
    """Exact line integrals of a float32 volume."""
    return CpuBackend().trace(volume, 0, grid.trace(camera))


def maximum_intensity(volume: Array, grid: BoxGrid, camera: Camera, threshold: float = 0.0) -> Array:
    """The largest voxel that each ray crosses, but at least the threshold (Bellet 2019, equation 9)."""
    rays, image = grid.trace(camera), np.full(camera.shape, threshold, np.float32)
    given = (np.require(volume, np.float32, ["C", "W"]), rays.pixels, rays.knots, image.reshape(-1))
    in_parts(lambda part, parts: _raise_to_maximum(part, parts, *given, new_tape(volume.shape)))
    return image


@kernel
def _raise_to_maximum(
    part: int, parts: int, volume: Array, pixels: Array, knots: Array, image: Array, tape: Tape
) -> None:
    flat, (voxels, shares, _) = volume.reshape(volume.size), tape
    for first in range(part * LANES, len(pixels), parts * LANES):
        for entry in range(LANES * walk(knots, first, 0, volume.shape, (0, 0, 0), volume.shape, 0, tape)):
            if shares[entry] > 0:
                pixel = pixels[first + entry % LANES]
                image[pixel] = max(image[pixel], flat[voxels[entry]])
