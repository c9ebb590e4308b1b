"""The ray marcher: quadrature through the layer and over the exposure, then down to the first opaque top."""

from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel

TOP_OF_CLOUDS_KM = 20.0
_EDGE_SOFTNESS = 0.08


class Layer(NamedTuple):
    """`waves` holds (cycles per km in x, in y, cycles per second, phase in cycles, amplitude), and `spots`
    holds (x, y, sigma, amplitude)."""

    mean: float
    continuum: float
    lumps: Array
    lump_texels_per_km: float
    waves: Array
    spots: Array
    image: Array
    image_gain: float
    image_texels_per_km: float


class Surface(NamedTuple):
    """`decks` holds (altitude, relief, threshold, reflectance, texels per km), highest first. Its last
    row, like the last of `fields`, is the land's."""

    fields: Array
    decks: Array
    water_reflectance: float
    soil_reflectance: float
    cities: Array
    city_brightness: float
    city_texels_per_km: float
    lambertian: float


@inlined
def _tile(texture: Array, u: float, v: float) -> float:
    """Bilinear and periodic, for a square texture whose side is a power of two."""
    mask, floor_u, floor_v = len(texture) - 1, np.floor(u), np.floor(v)
    i, j, a, b = int(floor_u), int(floor_v), u - floor_u, v - floor_v
    i0, i1, j0, j1 = (
        np.uint64(i & mask),
        np.uint64((i + 1) & mask),
        np.uint64(j & mask),
        np.uint64((j + 1) & mask),
    )
    first = texture[i0, j0] + b * (texture[i0, j1] - texture[i0, j0])
    return float(first + a * (texture[i1, j0] + b * (texture[i1, j1] - texture[i1, j0]) - first))


@inlined
def _cosine(cycles: float) -> float:
    """cos(2π · cycles) to 4e-6, as a polynomial that the compiler can vectorise."""
    x = 2 * np.pi * (0.25 - abs(cycles - np.floor(cycles + 0.5)))
    x2 = x * x
    return float(x * (1 - x2 / 6 * (1 - x2 / 20 * (1 - x2 / 42 * (1 - x2 / 72)))))


@kernel
def layer_columns(layer: Layer, x: Array, y: Array, time_s: Array) -> Array:
    """The vertical column at each place and time, continuum included."""
    out, lumps, scale = np.full(len(x), layer.mean + layer.continuum), layer.lumps, layer.lump_texels_per_km
    if layer.mean == 0:
        return out
    for i in range(len(x)):
        out[i] += _tile(lumps, x[i] * scale, y[i] * scale)
    for wave in layer.waves:
        per_x, per_y, per_s, phase, amplitude = wave[0], wave[1], wave[2], wave[3], wave[4]
        for i in range(len(x)):
            out[i] += amplitude * _cosine(per_x * x[i] + per_y * y[i] - per_s * time_s[i] + phase)
    for spot in layer.spots:
        for i in range(len(x)):
            squared = ((x[i] - spot[0]) ** 2 + (y[i] - spot[1]) ** 2) / spot[2] ** 2
            if squared < 50:
                out[i] += spot[3] * np.exp(-squared / 2)
    if layer.image_gain != 0:
        image, (rows, cols) = layer.image, layer.image.shape
        for i in range(len(x)):
            u, v = x[i] * layer.image_texels_per_km, y[i] * layer.image_texels_per_km + (cols - 1) / 2
            top, left = int(np.floor(u)), int(np.floor(v))
            for row, down in ((top, top + 1 - u), (top + 1, u - top)):
                for col, across in ((left, left + 1 - v), (left + 1, v - left)):
                    out[i] += layer.image_gain * down * across * image[row % rows, col % cols]
    return out


@inlined
def _step(value: float) -> float:
    return min(max(0.5 + value / (2 * _EDGE_SOFTNESS), 0.0), 1.0)


@kernel
def _from_below(surface: Surface, layer: Layer, ground: Array, top: Array, time_s: Array) -> Array:
    """Light reflected or emitted beneath the layer. A surface is lit by the column right above it."""
    count, decks, cities = ground.shape[1], surface.decks, surface.cities
    x, y = ground[0], ground[1]
    lean_x, lean_y = (top[0] - x) / TOP_OF_CLOUDS_KM, (top[1] - y) / TOP_OF_CLOUDS_KM
    clear, reflectance, height_km = np.ones(count), np.zeros(count), np.zeros(count)
    for deck in range(len(decks) - 1):
        field = surface.fields[deck]
        base_km, relief_km, threshold, brightest, scale = (
            decks[deck, 0],
            decks[deck, 1],
            decks[deck, 2],
            decks[deck, 3],
            decks[deck, 4],
        )
        for i in range(count):
            if clear[i] == 0:
                continue
            excess = (
                _tile(field, (x[i] + base_km * lean_x[i]) * scale, (y[i] + base_km * lean_y[i]) * scale)
                - threshold
            )
            if excess <= -_EDGE_SOFTNESS:
                continue
            at_km = base_km + relief_km * min(max(excess, 0.0), 1.0)
            excess = (
                _tile(field, (x[i] + at_km * lean_x[i]) * scale, (y[i] + at_km * lean_y[i]) * scale)
                - threshold
            )
            seen = clear[i] * _step(excess)
            reflectance[i] += seen * brightest * (0.6 + 0.4 * min(max(excess, 0.0), 1.0))
            height_km[i] += seen * at_km
            clear[i] -= seen
    lights, land_field, scale, city_scale = (
        np.zeros(count),
        surface.fields[-1],
        decks[-1, 4],
        surface.city_texels_per_km,
    )
    for i in range(count):
        if clear[i] > 0:
            land = _step(_tile(land_field, x[i] * scale, y[i] * scale))
            reflectance[i] += clear[i] * (
                land * surface.soil_reflectance + (1 - land) * surface.water_reflectance
            )
            if land > 0:
                lights[i] = (
                    clear[i]
                    * land
                    * surface.city_brightness
                    * _tile(cities, x[i] * city_scale, y[i] * city_scale)
                )
    overhead = layer_columns(layer, x + height_km * lean_x, y + height_km * lean_y, time_s)
    return np.asarray(
        (reflectance * overhead + lights) * (surface.lambertian + (1 - surface.lambertian) / ground[2])
    )


@kernel
def march(
    part: int,
    parts: int,
    layer: Layer,
    surface: Surface,
    nodes: Array,
    weights: Array,
    times_s: Array,
    image: Array,
) -> None:
    """Fill `image` with the mean radiance over `times_s`.

    `nodes[time, level]` holds x, y and the cosine of the zenith angle on a lattice that spans the image.
    The levels are the ground, the top of the clouds, and then one for each of the quadrature's `weights`.
    """
    rows, cols = image.shape
    levels, count = nodes.shape[1], nodes.shape[3]
    place = np.arange(cols) * (count - 1) / (cols - 1)
    left = np.minimum(place.astype(np.uint64), np.uint64(count - 2))
    across, along_row, rays = place - left, np.empty(count), np.empty((levels, 3, cols))
    for row in range(part, rows, parts):
        upper = min(row * (count - 1) // (rows - 1), count - 2)
        down = row * (count - 1) / (rows - 1) - upper
        total = np.zeros(cols)
        for sample in range(len(times_s)):
            for level in range(levels):
                for which in range(3):
                    lattice, line = nodes[sample, level, which], rays[level, which]
                    for node in range(count):
                        along_row[node] = lattice[upper, node] + down * (
                            lattice[upper + 1, node] - lattice[upper, node]
                        )
                    for col in range(cols):
                        first = along_row[left[col]]
                        line[col] = first + across[col] * (along_row[left[col] + np.uint64(1)] - first)
            time_s = np.full(cols, times_s[sample])
            total += _from_below(surface, layer, rays[0], rays[1], time_s)
            for level in range(2, levels):
                column = layer_columns(layer, rays[level, 0], rays[level, 1], time_s)
                total += weights[level - 2] * column / rays[level, 2]
        for col in range(cols):
            image[row, col] = total[col] / len(times_s)
