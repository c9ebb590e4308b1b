"""Random walks from the camera, which collect sunlight at every collision."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc_sim.clouds.vectors import Vector, dot, moved, place, span, turned

_ESCAPED, _DROPLET, _AIR, _GROUND = range(4)
_PILOT_PATHS = 48
_MIN_SHARE = 0.08
_ROULETTE_WEIGHT = 0.02
_NUDGE_M = 1e-4
# Roberts' R3 sequence spreads a pixel's paths evenly over its area and over their first flight.
_EVEN = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


class Medium(NamedTuple):
    """`cells[z, y, x]` holds, per metre, the droplets' extinction, that with the air's, and the most of that
    within `reach_m`; then the optical depth to the sun. `phase` is tabulated by the sine of half the angle,
    whole and with its peak smoothed. `quantiles` are those of the angle's cosine. `sunward` takes an offset
    within a cell to how much nearer the sun it is."""

    cells: Array
    lower: Vector
    cell: Vector
    upper: Vector
    reach_m: float
    sun: Vector
    sunward: Vector
    air_depth: float
    scale_m: float
    droplet_albedo: float
    surface_albedo: float
    phase: Array
    quantiles: Array


@kernel
def sun_depths(extinction: Array, step: Array) -> Array:
    """The sum of the extinction at every `step` (x, y, z, in cells) from each cell's centre."""
    nz, ny, nx = extinction.shape
    depths = np.zeros_like(extinction)
    for k, j, i in np.ndindex(nz, ny, nx):
        x, y, z, total = i + 0.5, j + 0.5, k + 0.5, -0.5 * extinction[k, j, i]
        while 0 <= x < nx and 0 <= y < ny and z < nz:
            total += extinction[int(z), int(y), int(x)]
            x, y, z = x + step[0], y + step[1], z + step[2]
        depths[k, j, i] = total
    return depths


@kernel
def _walk(medium: Medium, at: Vector, way: Vector, budget: float, random: Generator) -> tuple[float, bool]:
    """One path's estimate of the radiance, and whether the first thing that it met was a droplet.

    `budget` is the optical depth of the first flight. In the box, flights are by delta tracking.
    """
    cells, lower, cell, upper, reach_m, sun, _, air_depth, scale_m, _, _, phase, quantiles = medium
    radiance, weight, order, cloudy = 0.0, 1.0, 0, False
    while True:
        enter, leave = span(lower, upper, at, way)
        event, in_box = _ESCAPED, enter < leave
        if enter > 0 or not in_box:
            above = air_depth * math.exp(-at[2] / scale_m)
            reached, climb = above - budget * way[2], way[2] or 1e-30
            distance = math.inf
            if reached >= air_depth and way[2] < 0:
                event, distance = _GROUND, -at[2] / climb
            elif reached > 0:
                event, distance = _AIR, (scale_m * math.log(air_depth / reached) - at[2]) / climb
            if in_box and enter < distance:
                event = _ESCAPED
                budget = random.standard_exponential()
            elif event == _ESCAPED:
                return radiance, cloudy
            else:
                at, in_box = moved(at, way, distance), False
        if in_box:
            distance = enter
            k, j, i = place(lower, cell, cells.shape, moved(at, way, distance))
            while event == _ESCAPED and distance < leave:
                most = cells[k, j, i, 2]
                collides = budget < most * reach_m
                distance += budget / most if collides else reach_m
                budget = random.standard_exponential() if collides else budget - most * reach_m
                k, j, i = place(lower, cell, cells.shape, moved(at, way, distance))
                if collides and distance < leave:
                    drawn = most * random.random()
                    event = (
                        _DROPLET
                        if drawn < cells[k, j, i, 0]
                        else _AIR
                        if drawn < cells[k, j, i, 1]
                        else event
                    )
            at = moved(at, way, min(distance, leave + _NUDGE_M))
            if event == _ESCAPED:
                budget = random.standard_exponential()
                continue

        lit, depth = at, air_depth * math.exp(-at[2] / scale_m) / sun[2] if not in_box else 0.0
        enter, leave = (0.0, 1.0) if in_box else span(lower, upper, at, sun)
        if enter < leave:
            if not in_box:
                lit = moved(at, sun, enter)
                depth -= air_depth * math.exp(-lit[2] / scale_m) / sun[2]
            k, j, i = place(lower, cell, cells.shape, lit)
            centre = (
                lower[0] + (i + 0.5) * cell[0],
                lower[1] + (j + 0.5) * cell[1],
                lower[2] + (k + 0.5) * cell[2],
            )
            depth += max(
                cells[k, j, i, 3] - cells[k, j, i, 0] * dot(moved(lit, centre, -1.0), medium.sunward), 0
            )

        to_sun = dot(way, sun)
        if event == _DROPLET:
            weight *= medium.droplet_albedo
            cloudy |= order == 0
            bins = len(quantiles) - 1
            share = phase[min(order, 1), int(bins * math.sqrt(max(1 - to_sun, 0) / 2))] / (4 * math.pi)
            drawn = bins * random.random()
            cosine = quantiles[int(drawn)] + (drawn - int(drawn)) * (
                quantiles[int(drawn) + 1] - quantiles[int(drawn)]
            )
        elif event == _AIR:
            share = 3 / (16 * math.pi) * (1 + to_sun * to_sun)
            # The root of c³ + 3c = 8u − 4 has Rayleigh's distribution.
            cosine = 2 * math.sinh(math.asinh(4 * random.random() - 2) / 3)
        else:
            weight *= medium.surface_albedo
            share, cosine, way = sun[2] / math.pi, math.sqrt(1 - random.random()), (0.0, 0.0, 1.0)
        radiance += weight * share * math.exp(-depth)
        if weight < _ROULETTE_WEIGHT:
            if random.random() * _ROULETTE_WEIGHT >= weight:
                return radiance, cloudy
            weight = _ROULETTE_WEIGHT
        way, budget, order = turned(way, cosine, random), random.standard_exponential(), order + 1


@kernel
def render_row(medium: Medium, top: Array, bottom: Array, paths: int, random: Generator) -> Array:
    """A few paths find how cloudy a pixel is, and so how many it needs. Counting them would bias it."""
    radiance, ray = np.zeros(len(top) - 1), np.zeros(6)
    for col in range(len(radiance)):
        count = _PILOT_PATHS
        for _ in range(2):
            total, hits = 0.0, 0
            across, down, first = random.random(), random.random(), random.random()
            for _ in range(count):
                across, down, first = (across + _EVEN[0]) % 1, (down + _EVEN[1]) % 1, (first + _EVEN[2]) % 1
                for i in range(6):
                    left = top[col, i] + down * (bottom[col, i] - top[col, i])
                    right = top[col + 1, i] + down * (bottom[col + 1, i] - top[col + 1, i])
                    ray[i] = left + across * (right - left)
                length = math.sqrt(ray[3] ** 2 + ray[4] ** 2 + ray[5] ** 2)
                way = (ray[3] / length, ray[4] / length, ray[5] / length)
                value, cloudy = _walk(medium, (ray[0], ray[1], ray[2]), way, -math.log(1 - first), random)
                total, hits = total + value, hits + cloudy
            radiance[col] = total / count
            count = int(paths * max((hits + 1) / (_PILOT_PATHS + 1), _MIN_SHARE))
    return radiance
