"""A packet's amplitude and phase as each viewing angle saw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.detection.found import Found
from streamproc.models.track.angles import AngleMaps

# An angle must have seen this share of the packet, and this share of what the usual angle saw. One that saw
# another part of it has other clouds and other lumps of the layer, which pass for a lean.
_MIN_COVER, _LIKE_USUAL = 0.6, 0.97
_MIN_ANGLES = 6
# The usable cells must reach this share of its peak.
_MIN_PEAK = 0.5
# Of bent crests, only the part within about this angle of the peak's direction is used.
_ARC_RAD = 0.35


@dataclass(frozen=True, eq=False)
class AngleRows:
    """`AngleMaps` in a sixth of the room: columns in pairs, and half-precision multiples of `level`.

    `sigma` is the standard deviation of `departure`, and infinite where nothing was seen.
    """

    first_row: int
    level: float
    depth_km: float
    departure: Array
    sigma: Array
    tan_along: Array
    tan_across: Array
    delay_s: Array

    @classmethod
    def of(cls, maps: AngleMaps) -> Self:
        def paired(values: Array) -> Array:
            return np.asarray((values[..., :-1:2] + values[..., 1::2]) / 2)

        with np.errstate(all="ignore"):
            column, variance = paired(maps.column), paired(1 / maps.weight) / 2
            seen = (variance > 0) & np.isfinite(column + variance)
            level = float(np.abs(column[seen]).mean() if seen.any() else 0) or 1.0
            departure = np.where(seen, np.clip(column / level - 1, -6e4, 6e4), 0).astype(np.float16)
            sigma = np.where(seen, np.sqrt(variance) / level, np.inf).astype(np.float16)
        angles = np.array(maps.tan_along, float), paired(maps.tan_across), np.array(maps.delay_s, float)
        return cls(int(maps.first_row), level, float(maps.depth_km), departure, sigma, *angles)

    @property
    def stop_row(self) -> int:
        return self.first_row + int(self.departure.shape[1])


@dataclass(frozen=True, eq=False)
class Visibility:
    """For each angle, the complex amplitude at the packet's peak in units of radiance, and its noise.

    `length_km` is the σ along the track of the window through which they were taken.
    """

    amplitude: Array
    variance: Array
    tan_along: Array
    delay_s: Array
    tan_across: float
    length_km: float
    depth_km: float


def visibility(
    found: Found,
    blocks: Sequence[AngleRows],
    cell_km: float,
    first_across_km: float,
    trusted: Array,
    row: int,
) -> Visibility | None:
    """Demodulate each angle's map by the packet's shape, in the `trusted` cells, which begin at `row`."""
    trusted = trusted[:, :-1:2] & trusted[:, 1::2]
    along_km = (row + np.arange(len(trusted)) + 0.5) * cell_km
    across_km = first_across_km + (2 * np.arange(trusted.shape[1]) + 0.5) * cell_km
    near = found.shape.box(along_km, across_km)[0]
    trusted, along_km, row = trusted[near], along_km[near], row + int(near.start)
    envelope, phase = found.shape.envelope_and_phase(along_km[:, None], across_km)
    envelope /= found.amplitude
    held = np.zeros(len(trusted), bool)
    blocks = [b for b in blocks if b.sigma.shape[2] == trusted.shape[1]]
    for block in blocks:
        held[max(block.first_row - row, 0) : max(block.stop_row - row, 0)] = True
    # A hard edge would let the clouds' far greater power at long wavelengths leak in.
    sigmas = found.wavelength_km / cell_km * np.array([0.4, 0.2])
    inside = ndimage.gaussian_filter((trusted & held[:, None]).astype(np.float32), sigmas, mode="constant")
    window = envelope * trusted * held[:, None] * np.maximum(2 * inside - 1, 0) ** 2
    if (centre := found.shape.centre_km) is not None:
        outward = (along_km[:, None] - centre[0]) + 1j * (across_km - centre[1])
        window *= np.exp(
            -0.5 * (np.angle(outward * complex(*(found.place_km - centre)).conjugate()) / _ARC_RAD) ** 2
        )
    if not window.max(initial=0) > _MIN_PEAK:
        return None

    carrier, parts = window * np.exp(-1j * phase), list[tuple[AngleRows, Array]]()
    rows = np.flatnonzero(window.max(axis=1) > 0.003)
    for block in blocks:
        start, stop = max(block.first_row - row, rows[0]), min(block.stop_row - row, rows[-1] + 1)
        if start < stop:
            own = slice(start + row - block.first_row, stop + row - block.first_row)
            parts.append(
                (block, _sums(block, own, window[start:stop], envelope[start:stop], carrier[start:stop]))
            )
    # Each solve lays out its own bins, so the blocks join those of the one that holds most of the packet.
    main, sums = max(parts, key=lambda part: part[1][3].real.sum())
    joined = np.zeros_like(sums)
    for block, sums in parts:
        apart = np.abs(main.tan_along[:, None] - block.tan_along)
        near = apart.min(axis=0) <= np.ptp(main.tan_along) / max(len(apart) - 1, 1) / 2
        np.add.at(joined.swapaxes(0, 1), apart.argmin(axis=0)[near], sums.swapaxes(0, 1)[near])
    product, leak, total, weight, response, noise, tangent, delay = joined
    # Each column's mean goes, and with it whatever is fixed to the camera.
    means = np.divide(total.real, weight.real, out=np.zeros(weight.shape), where=weight.real > 0)
    response, noise, tangent, delay = (each.real.sum(axis=1) for each in (response, noise, tangent, delay))
    kept = (response > _MIN_COVER * (window * envelope).sum()) & np.isfinite(tangent + delay)
    if kept.any():
        kept &= response > _LIKE_USUAL * np.median(response[kept])
    if kept.sum() < _MIN_ANGLES:
        return None
    by_row, by_col = (window**2).sum(axis=1), (window * envelope).sum(axis=0)
    tan_across = np.nan_to_num(main.tan_across)
    return Visibility(
        amplitude=2 * (product - means * leak).sum(axis=1)[kept] / response[kept],
        variance=4 * noise[kept] / response[kept] ** 2,
        tan_along=tangent[kept] / response[kept],
        delay_s=delay[kept] / response[kept],
        tan_across=float(np.average(tan_across, weights=by_col)),
        length_km=float(np.sqrt(2 * np.cov(along_km, aweights=by_row, bias=True))),
        depth_km=main.depth_km,
    )


def _sums(block: AngleRows, rows: slice, window: Array, envelope: Array, carrier: Array) -> Array:
    """Sums along the track over one block, for each angle and column."""
    sigma = block.sigma[:, rows].astype(np.float32)
    seen = np.isfinite(sigma)
    column = (block.departure[:, rows].astype(np.float32) + 1) * np.float32(block.level) * seen
    variance, seen = (np.where(seen, sigma, 0) * np.float32(block.level)) ** 2, seen.astype(np.float32)

    def summed(values: Array, weights: Array) -> Array:
        if np.iscomplexobj(weights):
            return summed(values, weights.real) + 1j * summed(values, weights.imag)
        return np.asarray(np.einsum("brc,rc->bc", values, weights.astype(np.float32)), float)

    response = summed(seen, window * envelope)
    of_signal = [summed(values, weights) for weights in (carrier, window) for values in (column, seen)]
    angles = [
        np.where(response > 0, response * each[:, None], 0) for each in (block.tan_along, block.delay_s)
    ]
    return np.array([*of_signal, response, summed(variance, window**2), *angles])
