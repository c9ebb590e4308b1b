"""The sphere-voxel projector: each voxel is a ball, and a ray takes from every ball that it enters."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera
from streamproc.geometry.rays import Rays
from streamproc.jit import in_parts, kernel
from streamproc.projection.projector import Plan, Projector

_ON_FACE = 1e-3


class SphereProjector(Projector):
    """A hit counts by its chord, or else always the same. Either way a ball holds what its voxel would.

    Balls are round in voxel units, so unequal sides make them ellipsoids. The kernel runs on the CPU.
    """

    def plan(self, camera: Camera) -> Plan:
        return self.grid.trace(camera)

    def _forward(self, volume: Array, plans: Sequence[Plan]) -> list[Array]:
        host, images = self.backend.download(volume), [np.zeros(rays.shape, np.float32) for rays in plans]
        for image, rays in zip(images, plans, strict=True):
            self._run(True, host, rays, image)
        return [self.backend.upload(image) for image in images]

    def _adjoint(self, images: Sequence[Array], plans: Sequence[Plan], out: Array) -> None:
        host = np.zeros(out.shape, np.float32)
        for image, rays in zip(images, plans, strict=True):
            self._run(False, host, rays, self.backend.download(image))
        out += self.backend.upload(host)

    def _run(self, forward: bool, volume: Array, rays: Rays, image: Array) -> None:
        ball = (float(self.settings.sphere_radius), self.settings.chord_weights)
        geometry = (rays.first_row - self.grid.first_row, rays.pixels, rays.knots, rays.lengths)
        in_parts(_trace, forward, volume, *geometry, *ball, image.reshape(-1))


@kernel
def _trace(
    part: int,
    parts: int,
    forward: bool,
    volume: Array,
    row_shift: int,
    pixels: Array,
    knots: Array,
    lengths: Array,
    radius: float,
    chords: bool,
    image: Array,
) -> None:
    """image = A·volume, with the rays shared out; or volume += Aᵀ·image, with the layers shared out."""
    shape, flat = volume.shape, volume.reshape(-1)
    strides = (shape[1] * shape[2], shape[2], 1)
    low = (0 if forward else shape[0] * part // parts, 0, 0)
    high = (shape[0] if forward else shape[0] * (part + 1) // parts, shape[1], shape[2])
    per_hit = 1.5 / (np.pi * radius**3) if chords else 1 / (np.pi * radius**2)
    start, unit, last = np.empty(3), np.empty(3), lengths.shape[1] - 1
    for ray in range(part if forward else 0, len(pixels), parts if forward else 1):
        total, value = 0.0, 0.0 if forward else image[pixels[ray]]
        for segment in range(last + 1):
            span, a, on_face = 0.0, 0, False
            for axis in range(3):
                start[axis] = knots[ray, segment, axis] + (row_shift if axis == 1 else 0)
                unit[axis] = knots[ray, segment + 1, axis] - knots[ray, segment, axis]
                span += unit[axis] ** 2
                a = axis if abs(unit[axis]) > abs(unit[a]) else a
                on_face |= not _ON_FACE < start[axis] < shape[axis] - _ON_FACE
            span = np.sqrt(span)
            if span == 0 or (value == 0 and not forward):
                continue
            for axis in range(3):
                unit[axis] /= span
            # A ball belongs to the segment that passes nearest. Balls stick out of the grid's faces.
            first = -2 * radius - 1 if segment == 0 and on_face else 0.0
            stop = span + 2 * radius + 1 if segment == last else span
            b, c, scale = (a + 1) % 3, (a + 2) % 3, per_hit * lengths[ray, segment] / span
            reach_b, reach_c = (
                radius * np.hypot(1, unit[b] / unit[a]),
                radius * np.hypot(1, unit[c] / unit[a]),
            )
            ends = (start[a] + first * unit[a], start[a] + stop * unit[a])
            for i in range(
                max(int(min(ends) - radius - 1), low[a]), min(int(max(ends) + radius + 1), high[a])
            ):
                da = i + 0.5 - start[a]
                at_b, at_c = start[b] + da * unit[b] / unit[a] - 0.5, start[c] + da * unit[c] / unit[a] - 0.5
                for j in range(
                    max(int(np.ceil(at_b - reach_b)), low[b]), min(int(at_b + reach_b + 1), high[b])
                ):
                    db = j + 0.5 - start[b]
                    for k in range(
                        max(int(np.ceil(at_c - reach_c)), low[c]), min(int(at_c + reach_c + 1), high[c])
                    ):
                        dc = k + 0.5 - start[c]
                        along = da * unit[a] + db * unit[b] + dc * unit[c]
                        half_chord_squared = radius**2 - (da * da + db * db + dc * dc - along * along)
                        if half_chord_squared > 0 and first <= along < stop:
                            weight = scale * (np.sqrt(half_chord_squared) if chords else 1.0)
                            voxel = i * strides[a] + j * strides[b] + k * strides[c]
                            if forward:
                                total += weight * flat[voxel]
                            else:
                                flat[voxel] += weight * value
        if forward:
            image[pixels[ray]] = total
