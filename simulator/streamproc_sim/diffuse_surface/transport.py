"""The light that reaches the inside of the wall, per unit of area and of the beam's power.

The skin spreads the beam as Lambert's law does, and lets out whatever reaches it again. Light that arrives
unscattered is known exactly; the rest is traced photon by photon. Each result is a pair: the reference
object, which absorbs nothing, and the target. Heights count from the beam.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import map_coordinates

from streamproc.arrays import Array
from streamproc.jit import kernel, map_threads
from streamproc_sim.diffuse_surface.specimen import Specimen, absorption_along, within_wall

_TURN_BINS = 120
_BIN_HEIGHT = 0.2
_BATCHES = 4


def unscattered(
    specimen: Specimen,
    scattering: float,
    entry: Array,
    normal: Array,
    wall: Array,
    normals: Array,
    heights: Array,
) -> Array:
    """At `heights[row, point]` above the points of the wall."""
    chords = wall - entry
    squares = (chords**2).sum(axis=1) + heights**2
    cosines = np.maximum(-chords @ normal, 0) * np.maximum((chords * normals).sum(axis=1), 0) / squares
    lengths = np.sqrt(squares)
    clear = cosines / (np.pi * squares) * np.exp(-scattering * lengths)
    return np.array([clear, clear * np.exp(-specimen.mean_absorption(entry, wall) * lengths)])


def scattered(specimen: Specimen, photons: Array, wall: Array, heights: Array) -> Array:
    """From a histogram of the photons over their angle about the axis and their height, up or down."""
    edges = np.linspace(-np.pi, np.pi, _TURN_BINS + 1)
    outward = np.column_stack([np.cos(edges), np.sin(edges)])
    corners, _ = specimen.first_hit(2 * outward, -outward)
    areas = np.linalg.norm(np.diff(corners, axis=0), axis=1) * 2 * _BIN_HEIGHT
    levels = np.arange(0, np.nanmax(np.abs(heights), initial=0) + 2 * _BIN_HEIGHT, _BIN_HEIGHT)
    turn, height, bounces, _, transmission = photons.T
    at = np.broadcast_arrays(
        np.maximum(np.abs(heights) / _BIN_HEIGHT - 0.5, 0),
        (np.arctan2(wall[:, 1], wall[:, 0]) + np.pi) / (2 * np.pi) * _TURN_BINS - 0.5,
    )
    pair = []
    for weights in (1.0 * (bounces > 0), transmission * (bounces > 0)):
        span = ((0, levels[-1]), (-np.pi, np.pi))
        counts, *_ = np.histogram2d(
            np.abs(height), turn, (len(levels) - 1, _TURN_BINS), span, weights=weights
        )
        pair.append(
            map_coordinates(counts / areas / len(photons), np.nan_to_num(at), order=1, mode="grid-wrap")
        )
    return np.array(pair)


def trace_photons(
    specimen: Specimen, scattering: float, entry: Array, normal: Array, count: int, seed: Sequence[int]
) -> Array:
    """A row for each photon as it leaves: angle, height, scatterings, path length and transmission."""
    shape = (specimen.faces, specimen.inradius, specimen.rods, specimen.body)
    randoms = np.random.default_rng(seed).spawn(_BATCHES)
    each = -(-count // _BATCHES)
    return np.vstack(
        map_threads(lambda random: _trace(*shape, scattering, entry, normal, each, random), randoms)
    )


@kernel
def _trace(
    faces: Array,
    inradius: float,
    rods: Array,
    body: float,
    scattering: float,
    entry: Array,
    normal: Array,
    count: int,
    random: np.random.Generator,
) -> Array:
    photons = np.empty((count, 5))
    for photon in range(count):
        # Lambert's law: uniform on a disc, lifted to the hemisphere.
        sideways, dz, squared = _in_disc(random)
        inward = math.sqrt(1 - squared)
        dx, dy = -inward * normal[0] - sideways * normal[1], -inward * normal[1] + sideways * normal[0]
        x, y, z, bounces, length, depth = entry[0], entry[1], 0.0, 0, 0.0, 0.0
        while True:
            free, to_wall = (
                random.standard_exponential() / scattering,
                within_wall(faces, inradius, x, y, dx, dy)[1],
            )
            step = min(free, to_wall)
            depth += step * absorption_along(rods, body, x, y, step * dx, step * dy)
            x, y, z, length = x + step * dx, y + step * dy, z + step * dz, length + step
            if to_wall <= free:
                break
            # Marsaglia's map from the disc to the sphere.
            u, v, squared = _in_disc(random)
            dx, dy, dz = 2 * u * math.sqrt(1 - squared), 2 * v * math.sqrt(1 - squared), 1 - 2 * squared
            bounces += 1
        photons[photon] = math.atan2(y, x), z, float(bounces), length, math.exp(-depth)
    return photons


@kernel
def _in_disc(random: np.random.Generator) -> tuple[float, float, float]:
    while True:
        u, v = 2 * random.random() - 1, 2 * random.random() - 1
        if u * u + v * v < 1:
            return u, v, u * u + v * v
