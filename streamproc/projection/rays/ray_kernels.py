"""The walk of rays through voxels on the CPU, and the exact projector's kernel."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, kernel
from streamproc.projection.simd import (
    LANES,
    Lanes,
    add_integers,
    any_positive,
    floor,
    gather,
    larger,
    load,
    smaller,
    splat,
    store,
    where_positive,
)

_CHUNK = 32 * LANES
_STILL = 1e-20
# Where the scratch holds the segments' ends, their first voxels and their directions.
_ENDS, _VOXEL, _STEP, _SCRATCH = (LANES * row for row in (0, 6, 9, 12))

Shape = tuple[int, int, int]
Tape = tuple[Array, Array, Array]
"""What `walk` fills: the flat index of each voxel, the share of the segment in it, and its own scratch."""


def new_tape(shape: tuple[int, ...]) -> Tape:
    size = (sum(shape) + 3) * LANES
    return np.zeros(size, np.uint32), np.zeros(size, np.float32), np.zeros(_SCRATCH, np.float32)


@helper
def walk(
    knots: Array, first: int, segment: int, shape: Shape, low: Shape, high: Shape, shift: int, tape: Tape
) -> int:
    """List the voxels from `low` to before `high` that a segment of eight rays crosses, from ray `first` on.

    Rays go in step, without a branch. Entry `step · LANES + lane` of the tape is the lane's voxel at that
    step, for as many steps as are returned. A ray that has ended, or does not exist, has shares of 0.
    `shift` is added to the knots' rows.
    """
    voxels, shares, scratch = tape
    for lane in range(LANES):
        for i in range(6):
            exists = first + lane < len(knots)
            scratch[_ENDS + i * LANES + lane] = (
                knots[first + lane, segment + i // 3, i % 3] if exists else -1e9
            )
    z0, per_z, enter_z, leave_z = _course(scratch, 0, low[0], high[0])
    y0, per_y, enter_y, leave_y = _course(scratch, 1, low[1] - shift, high[1] - shift)
    x0, per_x, enter_x, leave_x = _course(scratch, 2, low[2], high[2])
    zero, one = splat(0), splat(1)
    t = smaller(larger(larger(enter_z, enter_y), larger(enter_x, zero)), one)
    end = smaller(smaller(leave_z, leave_y), smaller(leave_x, one))
    if not any_positive(end - t):
        return 0
    z, to_z = _first_face(scratch, 0, t, per_z, low[0], high[0])
    y, to_y = _first_face(scratch, 1, t, per_y, low[1] - shift, high[1] - shift)
    x, to_x = _first_face(scratch, 2, t, per_x, low[2], high[2])
    # Indices are integers in the lanes' bits. They pass through the head of the tape, which has that type.
    for lane in range(LANES):
        layer, row = int(scratch[_VOXEL + lane]), int(scratch[_VOXEL + LANES + lane]) + shift
        voxels[lane] = (layer * shape[1] + row) * shape[2] + int(scratch[_VOXEL + 2 * LANES + lane])
        voxels[LANES + lane] = int(scratch[_STEP + lane]) * shape[1] * shape[2]
        voxels[2 * LANES + lane] = int(scratch[_STEP + LANES + lane]) * shape[2]
        voxels[3 * LANES + lane] = int(scratch[_STEP + 2 * LANES + lane])
    at, step_z, step_y = load(voxels, 0), load(voxels, LANES), load(voxels, 2 * LANES)
    step_x, used = load(voxels, 3 * LANES), 0
    while True:
        # Each crossing is computed afresh, so no error builds up and none lies beyond `end`.
        next_z, next_y, next_x = (z - z0) * per_z, (y - y0) * per_y, (x - x0) * per_x
        reach = smaller(smaller(next_z, next_y), next_x)
        store(voxels, used, at)
        store(shares, used, larger(smaller(reach, end) - t, zero))
        t, used = larger(t, reach), used + LANES
        if not any_positive(end - t):
            return used // LANES
        reach = where_positive(end - t, reach, splat(-np.inf))
        z, at = z + _unless(next_z - reach, to_z), add_integers(at, _unless(next_z - reach, step_z))
        y, at = y + _unless(next_y - reach, to_y), add_integers(at, _unless(next_y - reach, step_y))
        x, at = x + _unless(next_x - reach, to_x), add_integers(at, _unless(next_x - reach, step_x))


@helper
def _course(scratch: Array, axis: int, low: int, high: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Along one axis: the start, the share of the segment to a voxel, and when it enters and leaves."""
    start = load(scratch, _ENDS + axis * LANES)
    delta = load(scratch, _ENDS + (3 + axis) * LANES) - start
    per_voxel = splat(1) / where_positive(delta * delta, delta, splat(_STILL))
    a, b = (splat(low) - start) * per_voxel, (splat(high) - start) * per_voxel
    return start, per_voxel, smaller(a, b), larger(a, b)


@helper
def _first_face(
    scratch: Array, axis: int, t: Lanes, per_voxel: Lanes, low: int, high: int
) -> tuple[Lanes, Lanes]:
    """The face that comes next after t, and the direction. The voxel and the direction go into `scratch`."""
    place = floor(load(scratch, _ENDS + axis * LANES) + t / per_voxel)
    voxel = smaller(larger(place, splat(low)), splat(high - 1))
    direction = where_positive(per_voxel, splat(1), splat(-1))
    store(scratch, _VOXEL + axis * LANES, voxel)
    store(scratch, _STEP + axis * LANES, direction)
    return voxel + larger(direction, splat(0)), direction


@helper
def _unless(later: Lanes, step: Lanes) -> Lanes:
    return where_positive(later, splat(0), step)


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
    tape: Tape,
) -> None:
    """image += A·volume, with the rays shared out; or volume += Aᵀ·image, with the volume shared out."""
    shape, flat = volume.shape, volume.reshape(volume.size)
    low, high, (voxels, shares, scratch) = (0, 0, 0), shape, tape
    if len(pixels) and not forward:
        # Cut along the rays, so that each falls mostly into one part.
        ray = len(knots) // 2
        if abs(knots[ray, -1, 0] - knots[ray, 0, 0]) < abs(knots[ray, -1, 2] - knots[ray, 0, 2]):
            low, high = (shape[0] * part // parts, 0, 0), (shape[0] * (part + 1) // parts, shape[1], shape[2])
        else:
            low, high = (0, 0, shape[2] * part // parts), (shape[0], shape[1], shape[2] * (part + 1) // parts)
    for first in range(0, len(pixels) if low[0] < high[0] and low[2] < high[2] else 0, LANES):
        if forward and first // _CHUNK % parts != part:
            continue
        rays = min(LANES, len(pixels) - first)
        for segment in range(lengths.shape[1]):
            used = LANES * walk(knots, first, segment, shape, low, high, row_shift, tape)
            if forward:
                total = splat(0)
                for entry in range(0, used, LANES):
                    total = total + load(shares, entry) * gather(flat, voxels, entry)
                store(scratch, 0, total)
            for lane in range(rays if used else 0):
                pixel, length = pixels[first + lane], lengths[first + lane, segment]
                if forward:
                    image[pixel] += scratch[lane] * length
                elif image[pixel] != 0:
                    _deposit(flat, voxels, shares, lane, used, image[pixel] * length)


@helper
def _deposit(flat: Array, voxels: Array, shares: Array, lane: int, used: int, value: float) -> None:
    # An ended ray stays in its last voxel, where each addition would wait for the one before.
    last = used - LANES + lane
    while last >= 0 and shares[last] == 0:
        last -= LANES
    for step in range(np.uint64(last // LANES + 1)):
        entry = np.uint64(step * np.uint64(LANES) + np.uint64(lane))
        flat[voxels[entry]] += shares[entry] * value
