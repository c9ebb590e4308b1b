"""Light along rays through a medium that glows and absorbs, and its gradient, without a matrix.

A voxel has an optical depth τ for each side's length of path, and in each band a radiance c, which is what
it would show if it were opaque. A ray that crosses it for l sides gains c·(1 − exp(−τl)), dimmed by all that
lies in front, and is dimmed by exp(−τl) from there on.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import in_parts, inlined, kernel
from streamproc.models.occlusion.cells import Cells

Triple = tuple[Any, Any, Any]

# A ray ends once it is this dim, which saves most of the work behind a surface.
_EXTINCT, _EXTINCT_IF_SOLID = 1e-4, 1e-2
_RAYS_PER_TAPE = 512
_LENGTH, _OPACITY, _REACHING, _MIDDLE, _SHADE = range(5)
_BY_DEPTH, _BY_LIGHT, _BY_SPREAD = range(3)
JITTER_VOXELS = 0.4
"""How far rays are moved at random during a fit."""
_EVEN_JITTER = JITTER_VOXELS / 4 * np.array([[-3, -1, 1], [-1, 3, -3], [1, -3, -1], [3, 1, 3]], np.float32)


class Medium:
    """τ and each band's c as fields on `cells`. Rays are as `pixel_rays` gives them.

    `background` is the radiance behind everything: one value, one a band, or a row for each ray.
    """

    def __init__(
        self, cells: Cells, depth: Array, radiances: Sequence[Array], background: Array | float = 0.0
    ) -> None:
        self.cells, self.background = cells, background
        self.values = np.stack([depth, *radiances], axis=1, dtype=np.float32)

    def render(self, rays: Array, smooth: bool = False) -> Array:
        """What each ray sees in each band. `smooth` averages over a fit's jitter, which hides the voxels."""
        nothing = np.empty((0, 0), np.float32)
        shifts = _EVEN_JITTER if smooth else np.zeros((1, 3))
        return np.asarray(
            np.mean([self._sweep(rays, each, nothing, 0, False, nothing) for each in shifts], 0)
        )

    def gradient(
        self,
        rays: Array,
        measured: Array,
        compactness: float = 0,
        jitter: Array | float = 0,
        solid: bool = False,
    ) -> Array:
        """The derivatives by τ and by each c, as rows, of this sum over the rays:

        ½·Σ (rendered − measured)² + ½·compactness·Σᵢⱼ qᵢ·qⱼ·|tᵢ − tⱼ|.

        The first sum is over the bands in which `measured` is not NaN. qᵢ is the light that reaches the
        camera from a voxel, as a mean over the bands, and tᵢ how far along the ray it lies. With `solid`, qᵢ
        is the share of the ray that the voxel stops, so that dark things count too. `jitter` is in voxels.
        """
        gradient = np.zeros_like(self.values)
        self._sweep(rays, jitter, measured, compactness, solid, gradient)
        return np.ascontiguousarray(gradient.T)

    def _sweep(
        self,
        rays: Array,
        jitter: Array | float,
        measured: Array,
        compactness: float,
        solid: bool,
        gradient: Array,
    ) -> Array:
        cells, bands = self.cells, self.values.shape[1] - 1
        # A shell is crossed on the way in and on the way out.
        longest = 2 * int(cells.sizes[:, :3].sum())
        voxels = np.empty((_RAYS_PER_TAPE, longest), np.int32)
        tape, crossed = np.empty((*voxels.shape, 5), np.float32), np.empty(_RAYS_PER_TAPE, np.int64)
        seen, residuals = np.empty((2, len(rays), bands), np.float32)
        shifts = np.empty((len(rays), 3), np.float32)
        # Until a ray is swept, its residuals hold its background.
        residuals[:], shifts[:] = self.background, jitter
        medium = (cells.spans, cells.sizes, cells.index, self.values, float(compactness), solid)
        for first in range(0, len(rays), _RAYS_PER_TAPE):
            some = slice(first, first + _RAYS_PER_TAPE)
            given = (rays[some], shifts[some], measured[some], residuals[some], seen[some])
            in_parts(_sweep_rays, *medium, *given, voxels, tape, crossed)
            if len(measured):
                _scatter(voxels, tape, crossed, residuals[some], gradient)
        return np.asarray(seen)


@inlined
def _span(half: Triple, start: Triple, inverse: Triple) -> tuple[float, float]:
    """Where a ray enters and leaves a grid. It misses unless the first is the smaller."""
    z, y, x = -start[0] * inverse[0], -start[1] * inverse[1], -start[2] * inverse[2]
    dz, dy, dx = half[0] * abs(inverse[0]), half[1] * abs(inverse[1]), half[2] * abs(inverse[2])
    return max(z - dz, y - dy, x - dx, 0.0), min(z + dz, y + dy, x + dx)


@inlined
def _ends(half: float, size: int, near: float, far: float, shift: float) -> tuple[float, float]:
    """Along one axis, in voxels: where a stretch of a ray begins, and how far it goes."""
    scale = size / (2 * half)
    entry = min(max((near + half) * scale + shift, 0.0), size)
    return entry, min(max((far + half) * scale + shift, 0.0), size) - entry


@inlined
def _faces(
    entry: float, span: float, done: float, size: int, stride: int
) -> tuple[int, int, float, float, int]:
    """Along one axis, from the share `done` of a stretch on: the flat offset of the first voxel and to the
    next, the share up to the first face and between faces, and the faces left before the grid ends."""
    cell, gap = min(max(int(entry + done * span), 0), size - 1), 1 / abs(span) if span else 0.0
    if span < 0:
        return cell * stride, -stride, (entry - cell) * gap, gap, cell
    return cell * stride, stride, (cell + 1 - entry) * gap if span else np.inf, gap, size - 1 - cell


@kernel
def _forward(
    spans: Array,
    sizes: Array,
    index: Array,
    values: Array,
    ray: Array,
    shift: Array,
    extinct: float,
    voxels: Array,
    tape: Array,
) -> tuple[int, float]:
    """In through the shells, across the box and out again. Returns the tape's length and the transmission."""
    count, reaching, travelled = 0, 1.0, 0.0
    # Tuples, since every view of an array would have its references counted.
    z0, y0, x0 = start = np.float64(ray[0]), np.float64(ray[1]), np.float64(ray[2])
    dz, dy, dx = np.float64(ray[3]), np.float64(ray[4]), np.float64(ray[5])
    inverse = 1 / dz if dz else 1e30, 1 / dy if dy else 1e30, 1 / dx if dx else 1e30
    for leg in range(1 - len(spans), len(spans)):
        grid = abs(leg)
        half, nz, ny, nx = (
            (spans[grid, 0], spans[grid, 1], spans[grid, 2]),
            sizes[grid, 0],
            sizes[grid, 1],
            sizes[grid, 2],
        )
        near, far = _span(half, start, inverse)
        if leg:
            enter, leave = _span((spans[grid - 1, 0], spans[grid - 1, 1], spans[grid - 1, 2]), start, inverse)
            if enter < leave:
                near, far = (near, enter) if leg < 0 else (leave, far)
            elif leg > 0:
                continue
        if not near < far:
            continue
        entry_z, span_z = _ends(half[0], nz, z0 + near * dz, z0 + far * dz, shift[0])
        entry_y, span_y = _ends(half[1], ny, y0 + near * dy, y0 + far * dy, shift[1])
        entry_x, span_x = _ends(half[2], nx, x0 + near * dx, x0 + far * dx, shift[2])
        sides, per_voxel = (far - near) * spans[grid, 3], 1 / max(abs(span_z), abs(span_y), abs(span_x), 1.0)
        done = 0.0
        while done < 1:
            z, to_z, face_z, gap_z, left_z = _faces(entry_z, span_z, done, nz, ny * nx)
            y, to_y, face_y, gap_y, left_y = _faces(entry_y, span_y, done, ny, nx)
            x, to_x, face_x, gap_x, left_x = _faces(entry_x, span_x, done, nx, 1)
            at = sizes[grid, 3] + z + y + x
            while done < 1:
                voxel = index[np.uint64(at)]
                if voxel < -2:
                    done += (-1 - voxel) * per_voxel
                    break
                face = min(min(face_z, face_y), min(face_x, 1.0))
                if voxel >= 0:
                    length = max(face - done, 0.0) * sides
                    thick = values[np.uint64(voxel), 0] * length
                    # Most of a volume is nearly empty, where the series is both faster and more exact.
                    opacity = (
                        thick * (1 - thick * (0.5 - thick / 6)) if thick < 0.02 else 1 - math.exp(-thick)
                    )
                    step = np.uint64(count)
                    voxels[step], tape[step, _MIDDLE] = voxel, travelled + face * sides - length / 2
                    tape[step, _LENGTH], tape[step, _OPACITY], tape[step, _REACHING] = (
                        length,
                        opacity,
                        reaching,
                    )
                    count, reaching = count + 1, reaching * (1 - opacity)
                    if reaching <= extinct:
                        return count, reaching
                if face == face_x:
                    at, face_x, left_x = at + to_x, face_x + gap_x, left_x - 1
                elif face == face_y:
                    at, face_y, left_y = at + to_y, face_y + gap_y, left_y - 1
                else:
                    at, face_z, left_z = at + to_z, face_z + gap_z, left_z - 1
                done = face if (left_z | left_y | left_x) >= 0 else 1.0
        travelled += sides
    return count, reaching


@kernel
def _reverse(
    values: Array,
    behind: float,
    residuals: Array,
    compactness: float,
    solid: bool,
    voxels: Array,
    tape: Array,
) -> None:
    """Back toward the camera. Leaves in the tape what `_scatter` needs for each voxel's derivatives.

    `behind` is what the light that enters a voxel from its far side costs. Carrying it needs no division
    by a transmission, so an opaque voxel is no special case.
    """
    # The light before a voxel less that beyond it, and the same of its moment, give Σ qⱼ·|t − tⱼ|.
    excess, moment, bands = 0.0, 0.0, len(residuals)
    for i in range(len(voxels) if compactness else 0):
        total = 0.0
        for band in range(0 if solid else bands):
            total += values[np.uint64(voxels[i]), np.uint64(band + 1)]
        tape[i, _SHADE] = 1.0 if solid else total / bands
        gained = tape[i, _REACHING] * tape[i, _OPACITY] * tape[i, _SHADE]
        excess, moment = excess + gained, moment + gained * tape[i, _MIDDLE]
    for back in range(len(voxels)):
        step = np.uint64(len(voxels) - 1 - back)
        voxel, length, opacity = np.uint64(voxels[step]), tape[step, _LENGTH], tape[step, _OPACITY]
        reaching, middle = tape[step, _REACHING], tape[step, _MIDDLE]
        cost, spread, share = 0.0, 0.0, reaching * opacity
        if compactness:
            shade, spread = tape[step, _SHADE], compactness * (middle * excess - moment)
            cost, excess, moment = (
                spread * shade,
                excess - 2 * share * shade,
                moment - 2 * share * shade * middle,
            )
        for band in range(bands):
            cost += residuals[np.uint64(band)] * values[voxel, np.uint64(band + 1)]
        tape[step, _BY_DEPTH] = reaching * (1 - opacity) * length * (cost - behind)
        tape[step, _BY_LIGHT], tape[step, _BY_SPREAD] = share, 0.0 if solid else share * spread / bands
        behind += opacity * (cost - behind)


@kernel
def _sweep_rays(
    part: int,
    parts: int,
    spans: Array,
    sizes: Array,
    index: Array,
    values: Array,
    compactness: float,
    solid: bool,
    rays: Array,
    shifts: Array,
    measured: Array,
    residuals: Array,
    seen: Array,
    voxels: Array,
    tape: Array,
    crossed: Array,
) -> None:
    extinct = _EXTINCT_IF_SOLID if solid else _EXTINCT
    for r in range(len(rays) * part // parts, len(rays) * (part + 1) // parts):
        path, steps = voxels[r], tape[r]
        count, reaching, behind = 0, 1.0, 0.0
        if not math.isnan(rays[r, 3]):
            count, reaching = _forward(spans, sizes, index, values, rays[r], shifts[r], extinct, path, steps)
        for band in range(seen.shape[1]):
            background, column = residuals[r, band], np.uint64(band + 1)
            light = reaching * background
            for i in range(count):
                light += steps[i, _REACHING] * steps[i, _OPACITY] * values[np.uint64(path[i]), column]
            seen[r, band] = light
            if len(measured):
                residuals[r, band] = 0 if math.isnan(measured[r, band]) else light - measured[r, band]
                behind += residuals[r, band] * background
        if len(measured):
            crossed[r] = count
            _reverse(values, behind, residuals[r], compactness, solid, path[:count], steps)


@kernel
def _scatter(voxels: Array, tape: Array, crossed: Array, residuals: Array, gradient: Array) -> None:
    """On one thread, so that the sums do not depend on how many there are."""
    for r in range(len(residuals)):
        for i in range(crossed[r]):
            gradient[np.uint64(voxels[r, i]), 0] += tape[r, i, _BY_DEPTH]
        for band in range(residuals.shape[1]):
            residual, column = residuals[r, band], np.uint64(band + 1)
            for i in range(crossed[r]):
                gradient[np.uint64(voxels[r, i]), column] += (
                    residual * tape[r, i, _BY_LIGHT] + tape[r, i, _BY_SPREAD]
                )
