"""Pictures of a volume: the maximum or the integral along each pixel's ray."""

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.jit import in_parts, kernel
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.rays.ray_kernels import first_voxel


def x_ray(volume: Array, grid: BoxGrid, camera: Camera) -> Array:
    """Exact line integrals of a float32 volume."""
    return CpuBackend().trace(volume, 0, grid.trace(camera))


def maximum_intensity(volume: Array, grid: BoxGrid, camera: Camera, threshold: float = 0.0) -> Array:
    """The largest voxel that each ray crosses, but at least the threshold (Bellet 2019, equation 9)."""
    rays, image = grid.trace(camera), np.full(camera.shape, threshold, np.float32)
    in_parts(_raise_to_maximum, volume, rays.pixels, rays.knots.astype(float), image.reshape(-1))
    return image


@kernel
def _raise_to_maximum(
    part: int, parts: int, volume: Array, pixels: Array, knots: Array, image: Array
) -> None:
    for ray in range(len(pixels) * part // parts, len(pixels) * (part + 1) // parts):
        start, stop = knots[ray, 0], knots[ray, 1]
        dz, dy, dx = stop[0] - start[0], stop[1] - start[1], stop[2] - start[2]
        z, next_z, every_z, left_z = first_voxel(start[0], dz, 0.0, 0, volume.shape[0])
        y, next_y, every_y, left_y = first_voxel(start[1], dy, 0.0, 0, volume.shape[1])
        x, next_x, every_x, left_x = first_voxel(start[2], dx, 0.0, 0, volume.shape[2])
        t, largest = 0.0, image[pixels[ray]]
        while t < 1 and (left_x | left_y | left_z) >= 0:
            reach = min(next_z, min(next_y, next_x))
            # A ray through an edge touches voxels that it does not cross.
            if reach > t:
                largest = max(largest, volume[np.uint64(z), np.uint64(y), np.uint64(x)])
            t = reach
            if reach == next_x:
                x, next_x, left_x = x + (1 if dx > 0 else -1), next_x + every_x, left_x - 1
            elif reach == next_y:
                y, next_y, left_y = y + (1 if dy > 0 else -1), next_y + every_y, left_y - 1
            else:
                z, next_z, left_z = z + (1 if dz > 0 else -1), next_z + every_z, left_z - 1
        image[pixels[ray]] = largest
