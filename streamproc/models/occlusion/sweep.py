"""Light along rays through a medium that glows and absorbs, and its gradient, without a matrix.

A voxel has an optical depth τ for each side's length of path, and a radiance c, which is what it would
show if it were opaque. A ray that crosses it for l sides gains c·(1 − exp(−τl)), dimmed by all that lies
in front, and is dimmed by exp(−τl) from there on.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import in_parts, kernel

# A ray ends once it is this dim, which saves most of the work behind a surface.
_EXTINCT = 1e-4
# The tape of one chunk of rays should stay in the cache.
_TAPE_ENTRIES = 1 << 17
_LENGTH, _OPACITY, _REACHING = range(3)


@dataclass(frozen=True, eq=False)
class Medium:
    """τ and c as float32 volumes, and the radiance of what lies behind them."""

    depth: Array
    radiance: Array
    background: float = 0.0

    def render(self, rays: Array) -> Array:
        """What each ray sees. A row of `rays` is its entry and exit, in voxels, and its length in sides."""
        return self._sweep(rays, np.empty(0, np.float32), 0.0, np.empty((2, 0), np.float32))

    def gradient(self, rays: Array, measured: Array, compactness: float = 0.0) -> Array:
        """The derivatives by τ and by c, stacked, of this sum over the rays:

        ½·(rendered − measured)² + ½·compactness·Σᵢⱼ qᵢ·qⱼ·|tᵢ − tⱼ|,

        where qᵢ is the light that reaches the camera from a voxel, and tᵢ how far along the ray it lies.
        """
        gradient = np.zeros((2, *self.depth.shape), np.float32)
        self._sweep(rays, measured, compactness, gradient.reshape(2, -1))
        return gradient

    def _sweep(self, rays: Array, measured: Array, compactness: float, gradient: Array) -> Array:
        longest = sum(self.depth.shape)
        chunk = max(_TAPE_ENTRIES // longest, 1024)
        voxels, tape = np.empty((chunk, longest), np.int64), np.empty((chunk, longest, 3), np.float32)
        crossed, seen = np.empty(chunk, np.int64), np.empty(len(rays), np.float32)
        for first in range(0, len(rays), chunk):
            some = slice(first, first + chunk)
            fields = (self.depth, self.radiance, float(self.background), float(compactness))
            in_parts(_sweep_rays, *fields, rays[some], measured[some], voxels, tape, crossed, seen[some])
            if len(measured):
                _scatter(voxels, tape, crossed[: len(seen[some])], gradient)
        return seen


@kernel
def _faces(entry: float, leave: float, size: int, stride: int) -> tuple[int, int, float, float, int]:
    """Along one axis: the flat offset of the first voxel and to the next, the share of the ray up to the
    first face and between faces, and the faces left before the grid ends."""
    cell, span = min(max(int(entry), 0), size - 1), leave - entry
    if span > 0:
        return cell * stride, stride, (cell + 1 - entry) / span, 1 / span, size - 1 - cell
    if span < 0:
        return cell * stride, -stride, (cell - entry) / span, -1 / span, cell
    return cell * stride, 0, np.inf, 0.0, 0


@kernel
def _forward(
    depth: Array, radiance: Array, ray: Array, voxels: Array, tape: Array
) -> tuple[int, float, float]:
    """From the camera outward. Fills the tape; returns its length, the light gained and the transmission."""
    nz, ny, nx = depth.shape
    tau, c = depth.reshape(-1), radiance.reshape(-1)
    z, to_z, face_z, gap_z, left_z = _faces(np.float64(ray[0]), np.float64(ray[3]), nz, ny * nx)
    y, to_y, face_y, gap_y, left_y = _faces(np.float64(ray[1]), np.float64(ray[4]), ny, nx)
    x, to_x, face_x, gap_x, left_x = _faces(np.float64(ray[2]), np.float64(ray[5]), nx, 1)
    at, done, light, reaching, count = z + y + x, 0.0, 0.0, 1.0, 0
    while done < 1 and reaching > _EXTINCT and (left_z | left_y | left_x) >= 0:
        face = min(min(face_z, face_y), min(face_x, 1.0))
        length = max(face - done, 0.0) * ray[6]
        thick = tau[np.uint64(at)] * length
        # Most of a volume is nearly empty, where the series is both faster and more exact.
        opacity = thick * (1 - thick * (0.5 - thick / 6)) if thick < 0.02 else 1 - math.exp(-thick)
        voxels[count] = at
        tape[count, _LENGTH], tape[count, _OPACITY], tape[count, _REACHING] = length, opacity, reaching
        light += reaching * opacity * c[np.uint64(at)]
        reaching *= 1 - opacity
        done, count = face, count + 1
        if face == face_x:
            at, face_x, left_x = at + to_x, face_x + gap_x, left_x - 1
        elif face == face_y:
            at, face_y, left_y = at + to_y, face_y + gap_y, left_y - 1
        else:
            at, face_z, left_z = at + to_z, face_z + gap_z, left_z - 1
    return count, light, reaching


@kernel
def _reverse(
    c: Array, behind: float, residual: float, compactness: float, light: float, voxels: Array, tape: Array
) -> None:
    """Back toward the camera. Leaves each voxel's derivatives by τ and by c in the tape's first columns.

    `behind` is what the light that enters a voxel from its far side costs. Carrying it needs no division
    by a transmission, so an opaque voxel is no special case.
    """
    # Σ qᵢ·|t − tᵢ| over the ray's light, and its slope toward the camera, from the far end on.
    apart, nearer = 0.0, 0.0
    for i in range(len(voxels)):
        gained = tape[i, _REACHING] * tape[i, _OPACITY] * c[np.uint64(voxels[i])]
        apart += tape[i, _LENGTH] * (nearer + gained / 2)
        nearer += gained
    slope = -light
    for i in range(len(voxels) - 1, -1, -1):
        length, opacity, reaching = tape[i, _LENGTH], tape[i, _OPACITY], tape[i, _REACHING]
        radiance = c[np.uint64(voxels[i])]
        apart += slope * length / 2
        cost = residual + compactness * apart
        slope += 2 * reaching * opacity * radiance
        apart += slope * length / 2
        contrast = cost * radiance - behind
        tape[i, 0], tape[i, 1] = reaching * (1 - opacity) * length * contrast, reaching * opacity * cost
        behind += opacity * contrast


@kernel
def _sweep_rays(
    part: int,
    parts: int,
    depth: Array,
    radiance: Array,
    background: float,
    compactness: float,
    rays: Array,
    measured: Array,
    voxels: Array,
    tape: Array,
    crossed: Array,
    seen: Array,
) -> None:
    for r in range(len(rays) * part // parts, len(rays) * (part + 1) // parts):
        crossed[r], light, reaching = _forward(depth, radiance, rays[r], voxels[r], tape[r])
        seen[r] = light + reaching * background
        if len(measured):
            residual, path = light + reaching * background - measured[r], voxels[r, : crossed[r]]
            _reverse(radiance.reshape(-1), residual * background, residual, compactness, light, path, tape[r])


@kernel
def _scatter(voxels: Array, tape: Array, crossed: Array, gradient: Array) -> None:
    """On one thread, so that the sums do not depend on how many there are."""
    for r in range(len(crossed)):
        for i in range(crossed[r]):
            at = np.uint64(voxels[r, i])
            gradient[0, at] += tape[r, i, 0]
            gradient[1, at] += tape[r, i, 1]
