"""CPU kernels of the exact projector: the length of each ray in each voxel."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

_CHUNK = 256


@kernel
def _clip(start: float, delta: float, low: int, high: int, enter: float, leave: float) -> tuple[float, float]:
    if delta == 0:
        return (enter, leave) if low <= start < high else (1.0, 0.0)
    a, b = (low - start) / delta, (high - start) / delta
    return max(enter, min(a, b)), min(leave, max(a, b))


@kernel
def first_voxel(start: float, delta: float, t: float, low: int, high: int) -> tuple[int, float, float, int]:
    """The voxel at t, when the ray next leaves it, the interval between faces, and how many lie ahead."""
    voxel = min(max(int(np.floor(start + t * delta)), low), high - 1)
    if delta == 0:
        return voxel, np.inf, 0.0, 0
    if delta > 0:
        return voxel, (voxel + 1 - start) / delta, 1 / delta, high - 1 - voxel
    return voxel, (voxel - start) / delta, -1 / delta, voxel - low


@kernel
def _walk(
    volume: Array,
    shape: tuple[int, int, int],
    bounds: tuple[int, int, int, int, int, int],
    start: tuple[float, float, float],
    delta: tuple[float, float, float],
    deposit: float,
) -> float:
    """The mean of the flat volume along a segment, within `bounds`; or, given a deposit, add that."""
    t, end = _clip(start[0], delta[0], bounds[0], bounds[1], 0.0, 1.0)
    t, end = _clip(start[1], delta[1], bounds[2], bounds[3], t, end)
    t, end = _clip(start[2], delta[2], bounds[4], bounds[5], t, end)
    if not t < end:
        return 0.0
    z, next_z, every_z, left_z = first_voxel(start[0], delta[0], t, bounds[0], bounds[1])
    y, next_y, every_y, left_y = first_voxel(start[1], delta[1], t, bounds[2], bounds[3])
    x, next_x, every_x, left_x = first_voxel(start[2], delta[2], t, bounds[4], bounds[5])
    at = (z * shape[1] + y) * shape[2] + x
    step_z = shape[1] * shape[2] * (1 if delta[0] > 0 else -1)
    step_y, step_x = shape[2] * (1 if delta[1] > 0 else -1), 1 if delta[2] > 0 else -1
    total = 0.0
    while True:
        reach = min(min(next_z, next_y), min(next_x, end))
        if deposit == 0:
            total += (reach - t) * volume[np.uint64(at)]
        else:
            volume[np.uint64(at)] += (reach - t) * deposit
        t = reach
        if reach == next_x:
            at, next_x, left_x = at + step_x, next_x + every_x, left_x - 1
        elif reach == next_y:
            at, next_y, left_y = at + step_y, next_y + every_y, left_y - 1
        elif reach == next_z:
            at, next_z, left_z = at + step_z, next_z + every_z, left_z - 1
        else:
            return total
        if (left_x | left_y | left_z) < 0:
            return total


@kernel
def trace(
    part: int,
    parts: int,
    forward: bool,
    volume: Array,
    row_shift: int,
    pixels: Array,
    knots: Array,
    lengths: Array,
    image: Array,
) -> None:
    """image = A·volume, with the rays shared out; or volume += Aᵀ·image, with the volume shared out."""
    if len(pixels) == 0:
        return
    shape, flat = (volume.shape[0], volume.shape[1], volume.shape[2]), volume.reshape(-1)
    limits = np.array([0, shape[0], 0, shape[1], 0, shape[2]])
    if not forward:
        # Cut along the rays, so that each falls mostly into one part.
        middle = knots[len(knots) // 2]
        axis = 0 if abs(middle[-1, 0] - middle[0, 0]) < abs(middle[-1, 2] - middle[0, 2]) else 2
        limits[2 * axis], limits[2 * axis + 1] = (
            shape[axis] * part // parts,
            shape[axis] * (part + 1) // parts,
        )
    bounds = (limits[0], limits[1], limits[2], limits[3], limits[4], limits[5])
    first, stride = (part * _CHUNK, parts * _CHUNK) if forward else (0, _CHUNK)
    for chunk in range(first, len(pixels), stride):
        for ray in range(chunk, min(chunk + _CHUNK, len(pixels))):
            total, value = 0.0, 0.0 if forward else np.float64(image[pixels[ray]])
            if not forward and value == 0:
                continue
            for i in range(lengths.shape[1]):
                z, y, x = (
                    np.float64(knots[ray, i, 0]),
                    np.float64(knots[ray, i, 1]),
                    np.float64(knots[ray, i, 2]),
                )
                delta = (knots[ray, i + 1, 0] - z, knots[ray, i + 1, 1] - y, knots[ray, i + 1, 2] - x)
                mean = _walk(flat, shape, bounds, (z, y + row_shift, x), delta, value * lengths[ray, i])
                total += mean * lengths[ray, i]
            if forward:
                image[pixels[ray]] = total
