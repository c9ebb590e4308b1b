"""The ray marcher: quadrature through the layer and over the exposure, then down to the first opaque top."""

from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel

TOP_OF_CLOUDS_KM = 20.0
_EDGE_SOFTNESS = 0.08
# Rough clouds lower than this let the ground show through.
THIN_CLOUD_KM = 0.5
_MOST_CLOUD_STEPS = 100
# The tile of rough clouds is turned, so that a pass along x does not meet the same clouds again.
_TURN_COS, _TURN_SIN = np.cos(0.4), np.sin(0.4)
# Gaussians are cut off this many standard deviations from their middle.
_REACH_SIGMAS = 4.0


class Layer(NamedTuple):
    """One band's emission. Each row of a table is one thing.

    - `waves`: cycles per km in x and in y, cycles per second, phase in cycles, amplitude.
    - `packets`: x, y, the course's x and y, cycles per km along it and upwards, cycles per second, phase,
      1 / size, 1 / width, the crests' radius (0 for rings), the rings' radius, amplitude.
    - `spots`: x, y, sigma, amplitude.

    `swing` is the amplitude, cycles per km and phase of the level. `swath` holds a measured column and its
    smooth level, or nothing, and `swath_place` its texels per km in x and y and the x of its first row.
    """

    mean: float
    continuum: float
    sigma_km: float
    lumps: Array
    lump_texels_per_km: float
    waves: Array
    packets: Array
    spots: Array
    image: Array
    image_gain: float
    image_texels_per_km: float
    swing: tuple[float, float, float]
    swath: Array
    swath_place: tuple[float, float, float]


class Surface(NamedTuple):
    """`decks` holds (altitude, relief, threshold, reflectance, texels per km), highest first. Its last
    row, like the last of `fields`, is the land's.

    `rough` holds the height and reflectance of rough clouds, or nothing. `moon` is the moonlight, and its
    relative change with the x and y of the unit vector towards the camera.
    """

    fields: Array
    decks: Array
    water_reflectance: float
    soil_reflectance: float
    cities: Array
    city_brightness: float
    city_texels_per_km: float
    lambertian: float
    rough: Array
    rough_top_km: float
    rough_texels_per_km: float
    moon: tuple[float, float, float]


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


@inlined
def _bell(squared: float) -> float:
    """exp(−squared / 2) to 3e-4, likewise."""
    small = min(squared / 64, 1.0)
    root = 1 - small + small * small / 2
    square = root * root
    fourth = square * square
    sixteenth = (fourth * fourth) * (fourth * fourth)
    return sixteenth * sixteenth


@inlined
def _mirrored(texture: Array, u: float, v: float) -> float:
    """Bilinear, and reflected at the texture's edges."""
    last_u, last_v = texture.shape[0] - 1.001, texture.shape[1] - 1.001
    u = abs(u - 2 * last_u * np.floor(u / (2 * last_u) + 0.5))
    v = abs(v - 2 * last_v * np.floor(v / (2 * last_v) + 0.5))
    i, j, a, b, one = np.uint64(int(u)), np.uint64(int(v)), u - np.floor(u), v - np.floor(v), np.uint64(1)
    first = texture[i, j] + b * (texture[i, j + one] - texture[i, j])
    second = texture[i + one, j] + b * (texture[i + one, j + one] - texture[i + one, j])
    return float(first + a * (second - first))


@kernel
def _scale_by_level(layer: Layer, smooth: bool, x: Array, y: Array, out: Array) -> None:
    swing, per_km, phase = layer.swing
    if swing != 0:
        for i in range(len(x)):
            out[i] *= 1 + swing * _cosine(per_km * x[i] + phase)
    if len(layer.swath):
        texture, (per_x, per_y, first_km) = layer.swath[int(smooth)], layer.swath_place
        middle = (texture.shape[1] - 1) / 2
        for i in range(len(x)):
            out[i] *= _mirrored(texture, (x[i] - first_km) * per_x, y[i] * per_y + middle)


@kernel
def _add_slice(packet: Array, up_km: float, weight: float, rays: tuple[Array, ...], out: Array) -> None:
    """Add the packet's emission where the rays are `up_km` above the middle of the layer."""
    x, y, lean_x, lean_y, time_s = rays
    x0, y0, ahead, right = packet[0], packet[1], packet[2], packet[3]
    per_km, per_s, phase = packet[4], packet[6], packet[7] + packet[5] * up_km
    per_size, per_width, crest_km, ring_km = packet[8], packet[9], packet[10], packet[11]
    is_ring, amplitude = 1.0 * (crest_km == 0), weight * packet[12]
    for i in range(len(out)):
        dx, dy = x[i] + up_km * lean_x[i] - x0, y[i] + up_km * lean_y[i] - y0
        u, v = dx * ahead + dy * right, dy * ahead - dx * right
        way_km = np.sqrt((u + crest_km) * (u + crest_km) + v * v) - crest_km
        along = (u + is_ring * (way_km - ring_km - u)) * per_size
        aside = (1 - is_ring) * v * per_width
        envelope = _bell(along * along + aside * aside)
        out[i] += amplitude * envelope * _cosine(per_km * way_km - per_s * time_s[i] + phase)


@kernel
def packet_columns(layer: Layer, x: Array, y: Array, lean_x: Array, lean_y: Array, time_s: Array) -> Array:
    """The packets' mean through the layer's depth, along rays that run `lean` for each kilometre up.

    Leaning crests turn through several cycles along a ray, so each packet has as many nodes as it needs.
    """
    out, sigma_km = np.zeros(len(x)), layer.sigma_km
    for packet in layer.packets:
        x0, y0, per_km, per_km_up = packet[0], packet[1], packet[4], packet[5]
        per_size, per_width, ring_km = packet[8], packet[9], packet[11]
        reach_km = ring_km + _REACH_SIGMAS * np.hypot(1 / min(per_size, per_width), sigma_km)
        first, last, steepest = len(x), 0, 0.0
        for i in range(len(x)):
            if (x[i] - x0) ** 2 + (y[i] - y0) ** 2 < reach_km**2:
                first, last = min(first, i), i + 1
                steepest = max(steepest, lean_x[i] ** 2 + lean_y[i] ** 2)
        if first >= last:
            continue
        # Evenly spaced nodes are exact but for an alias, which this spacing damps to exp(−8).
        turning = 2 * np.pi * sigma_km * (abs(per_km_up) + (per_km + per_size) * min(np.sqrt(steepest), 10))
        spacing = 2 * np.pi / (turning + _REACH_SIGMAS)
        count = int(np.ceil(7 / spacing))
        near = (x[first:last], y[first:last], lean_x[first:last], lean_y[first:last], time_s[first:last])
        for node in range(count):
            sigmas = (node - (count - 1) / 2) * spacing
            weight = spacing * np.exp(-(sigmas**2) / 2) / np.sqrt(2 * np.pi)
            _add_slice(packet, sigmas * sigma_km, weight, near, out[first:last])
    _scale_by_level(layer, False, x, y, out)
    return out


@kernel
def layer_columns(layer: Layer, x: Array, y: Array, time_s: Array) -> Array:
    """The vertical column at each place and time, with the continuum and without the packets."""
    if layer.mean == 0:
        return np.full(len(x), layer.continuum)
    out, lumps, scale = np.full(len(x), layer.mean), layer.lumps, layer.lump_texels_per_km
    if len(lumps):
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
    _scale_by_level(layer, False, x, y, out)
    out += layer.continuum
    return out


@inlined
def _step(value: float) -> float:
    return min(max(0.5 + value / (2 * _EDGE_SOFTNESS), 0.0), 1.0)


@inlined
def _turned(x: float, y: float, scale: float) -> tuple[float, float]:
    return (x * _TURN_COS + y * _TURN_SIN) * scale, (y * _TURN_COS - x * _TURN_SIN) * scale


@kernel
def _rough_tops(surface: Surface, x: Array, y: Array, lean_x: Array, lean_y: Array) -> Array:
    """Step down each ray, a texel at a time, to where it first goes under the clouds' top."""
    seen, tops, top_km = np.empty((3, len(x))), surface.rough[0], surface.rough_top_km
    brightness, scale = surface.rough[1], surface.rough_texels_per_km
    for i in range(len(x)):
        u, v = _turned(x[i], y[i], scale)
        per_u, per_v = _turned(lean_x[i], lean_y[i], scale)
        steps = int(min(top_km * np.sqrt(per_u**2 + per_v**2), _MOST_CLOUD_STEPS)) + 1
        step_km, at_km = top_km / steps, 0.0
        above_km = top_km - _tile(tops, u + top_km * per_u, v + top_km * per_v)
        for step in range(steps - 1, -1, -1):
            z_km = step * step_km
            gap_km = z_km - _tile(tops, u + z_km * per_u, v + z_km * per_v)
            if gap_km < 0:
                at_km = z_km + step_km * gap_km / (gap_km - max(above_km, 0.0))
                break
            above_km = gap_km
        opacity = min(at_km / THIN_CLOUD_KM, 1.0)
        seen[0, i], seen[2, i] = 1 - opacity, at_km
        seen[1, i] = opacity * _tile(brightness, u + at_km * per_u, v + at_km * per_v)
    return seen


@kernel
def cloud_tops(surface: Surface, x: Array, y: Array, lean_x: Array, lean_y: Array) -> Array:
    """For rays that end on the ground at x and y: the share that gets there, and the clouds' reflectance
    and height."""
    if len(surface.rough):
        return _rough_tops(surface, x, y, lean_x, lean_y)
    count, decks, tops = len(x), surface.decks, np.zeros((3, len(x)))
    clear, reflectance, height_km = tops[0], tops[1], tops[2]
    clear[:] = 1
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
    return tops


@kernel
def _from_below(surface: Surface, layer: Layer, ground: Array, top: Array, time_s: Array) -> Array:
    """Light reflected or emitted beneath the layer.

    Decks are lit by the column right above them. Rough clouds are lit by the whole sky, so they show the
    layer's level and none of its structure.
    """
    count, decks, cities = ground.shape[1], surface.decks, surface.cities
    x, y = ground[0], ground[1]
    lean_x, lean_y = (top[0] - x) / TOP_OF_CLOUDS_KM, (top[1] - y) / TOP_OF_CLOUDS_KM
    tops = cloud_tops(surface, x, y, lean_x, lean_y)
    clear, reflectance, height_km = tops[0], tops[1], tops[2]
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
    if len(surface.rough):
        overhead = np.full(count, layer.mean)
        _scale_by_level(layer, True, x, y, overhead)
        overhead += layer.continuum
    else:
        overhead = layer_columns(layer, x + height_km * lean_x, y + height_km * lean_y, time_s)
    moonlight, moon_x, moon_y = surface.moon
    if moonlight != 0:
        for i in range(count):
            overhead[i] += moonlight * (1 + (moon_x * lean_x[i] + moon_y * lean_y[i]) * ground[2, i])
    return np.asarray(
        (reflectance * overhead + lights) * (surface.lambertian + (1 - surface.lambertian) / ground[2])
    )


@kernel
def _spread(nodes: Array, row: int, lines: Array) -> None:
    """Interpolate one row of each lattice to the image's columns."""
    count, cols = nodes.shape[-1], lines.shape[1]
    lattices = nodes.reshape(-1, count, count)
    for col in range(cols):
        left = min(col * (count - 1) // (cols - 1), count - 2)
        across = col * (count - 1) / (cols - 1) - left
        for line in range(len(lines)):
            first = lattices[line, row, left]
            lines[line, col] = first + across * (lattices[line, row, left + 1] - first)


@kernel
def march(
    part: int,
    parts: int,
    layer: Layer,
    surface: Surface,
    nodes: Array,
    weights: Array,
    depth_km: float,
    times_s: Array,
    image: Array,
) -> None:
    """Fill `image` with the mean radiance over `times_s`.

    `nodes[time, level]` holds x, y and the cosine of the zenith angle on a lattice that spans the image.
    The levels are the ground, the top of the clouds, and then one for each of the quadrature's `weights`,
    the first and last of which are `depth_km` apart.
    """
    rows, cols = image.shape
    levels, count = nodes.shape[1], nodes.shape[3]
    rays, spread = np.empty((levels, 3, cols)), -1
    above, below = np.empty((len(times_s), rays.size)), np.empty((len(times_s), rays.size))
    flat, middle, lean = rays.reshape(-1), np.empty((3, cols)), np.empty((3, cols))
    for row in range(part, rows, parts):
        upper = min(row * (count - 1) // (rows - 1), count - 2)
        if upper != spread:
            spread = upper
            _spread(nodes, upper, above.reshape(-1, cols))
            _spread(nodes, upper + 1, below.reshape(-1, cols))
        down = row * (count - 1) / (rows - 1) - upper
        total = np.zeros(cols)
        for sample in range(len(times_s)):
            first, second = above[sample], below[sample]
            for i in range(len(flat)):
                flat[i] = first[i] + down * (second[i] - first[i])
            time_s = np.full(cols, times_s[sample])
            total += _from_below(surface, layer, rays[0], rays[1], time_s)
            for level in range(2, levels):
                column = layer_columns(layer, rays[level, 0], rays[level, 1], time_s)
                weight, cosine = weights[level - 2], rays[level, 2]
                for col in range(cols):
                    total[col] += weight * column[col] / cosine[col]
            if len(layer.packets) and layer.mean != 0:
                high, low = rays[-1], rays[2]
                for which in range(3):
                    for col in range(cols):
                        middle[which, col] = (high[which, col] + low[which, col]) / 2
                        lean[which, col] = (high[which, col] - low[which, col]) / depth_km
                column = packet_columns(layer, middle[0], middle[1], lean[0], lean[1], time_s)
                for col in range(cols):
                    total[col] += column[col] / middle[2, col]
        for col in range(cols):
            image[row, col] = total[col] / len(times_s)
