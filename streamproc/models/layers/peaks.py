"""Waves stand out of the layer's spectrum where they lie, and get back what its isotropic prior took.

A solve keeps the share r of each mode of the layer, which is small for crests that run along the track,
because those have little parallax. Let M keep only the peaks of the spectra of overlapping tiles. Then

    x ← solved + (1 − r) · M x

converges on a map that has its packets in full, and is as it was solved everywhere else. A faint train that
fills the window shows better in the window's own modes, which are divided by r.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.design import LAYER
from streamproc.models.layers.spectra import Spectra, group_of

_TILE_KM, _SHORTEST_KM = 420.0, 12.0
# A packet counts by half at this many times the expected power, which is smoothed over so many frequencies.
_PACKET_POWER, _PACKET_WIDTH = 8.0, 0.6
# Each round can add what was solved once more, so this also bounds the gain.
_ROUNDS = 5
# A train begins at this many times the expected power, and is this many modes wide. Its gain is bounded.
_TRAIN_POWER, _TRAIN_WIDTH, _MOST_TRAIN_GAIN = 2.0, 1.5, 3.0


class _Tiles:
    """Between a map's modes and the spectra of tiles that overlap by half. `modes` undoes `spectra`."""

    def __init__(self, shape: tuple[int, int], half: int) -> None:
        self._shape, self.half = shape, half
        taper = np.sin(np.pi * (np.arange(2 * half, dtype=np.float32) + 0.5) / (2 * half))
        self._taper = np.outer(taper, taper)

    def spectra(self, modes: Array) -> Array:
        """[tile across, tile along, frequency across, frequency along]"""
        image = fft.irfft(fft.idct(modes, axis=0, norm="ortho"), self._shape[1], norm="ortho")
        image = np.pad(image, [(self.half, self.half + -size % self.half) for size in self._shape])
        tiles = sliding_window_view(image, self._taper.shape)[:: self.half, :: self.half]
        return np.asarray(fft.rfft2(tiles * self._taper))

    def modes(self, spectra: Array) -> Array:
        half, (cols, length) = self.half, self._shape
        parts = (fft.irfft2(spectra) * self._taper).reshape(*spectra.shape[:2], 2, half, 2, half)
        parts = parts[1:, :, 0] + parts[:-1, :, 1]
        image = (parts[:, 1:, :, 0] + parts[:, :-1, :, 1]).swapaxes(1, 2).reshape(len(parts) * half, -1)
        return np.asarray(fft.dct(fft.rfft(image[:cols, :length], norm="ortho"), axis=0, norm="ortho"))


def undamped(layer: Array, spectra: Spectra, resolved: Array, view_shares: Array) -> Array:
    """The solved layer's modes, [across, along], as they would be if the prior followed their peaks.

    `resolved` is for the grouped modes, and `view_shares` is indexed [column, row of the samples].
    """
    layout = spectra.design.layout
    cell_km = max(layout.cell_km, _SHORTEST_KM / 2)
    cols, pairs = (max(int(n * layout.cell_km / cell_km), 1) for n in (layout.cols, layout.length // 2))
    half = fft.next_fast_len(int(np.clip(_TILE_KM / cell_km / 2, 2, max(cols, pairs, 2))), real=True)
    used, whole = np.s_[:cols, : pairs + 1], layer.copy()
    kept = resolved[np.ix_(group_of(layout.cols)[:cols], group_of(layer.shape[1])[: pairs + 1])]
    solved, kept = layer[used], np.clip(kept, 0.01, 0.999, dtype=np.float32)
    expected = (kept * spectra.variance[:, LAYER][used] * spectra.colour[used]).astype(np.float32)
    # The prior's floor lets the clouds in, but where there is no wave it holds nothing of its own.
    floor = spectra.wave_floor[used] * spectra.seen_share[:, LAYER][used] / spectra.variance[:, LAYER][used]
    sigma = np.sqrt(expected * (1 - kept * floor), dtype=np.float32)
    packets = _with_packets(solved, kept, sigma, _Tiles((cols, 2 * pairs), half))

    seen = max(float(view_shares.clip(0, 1).sum()), 1) / (layout.cols * layout.length)
    trains = _train_shares(np.abs(solved) ** 2 / (expected * seen))
    whole[used] = packets + trains * (solved / np.maximum(kept, 1 / _MOST_TRAIN_GAIN) - packets)
    return whole


def _with_packets(solved: Array, kept: Array, sigma: Array, tiles: _Tiles) -> Array:
    power = np.abs(tiles.spectra(solved / sigma)) ** 2 / (tiles.half**2 * _PACKET_POWER)
    power = ndimage.gaussian_filter(power, _PACKET_WIDTH, mode=("wrap", "mirror"), truncate=2, axes=(2, 3))
    peaks, whole = 1 - 1 / (1 + np.square(np.square(np.minimum(power, 100)))), solved
    for _ in range(_ROUNDS):
        whole = solved + (1 - kept) * tiles.modes(peaks * tiles.spectra(whole))
    return whole


def _train_shares(power: Array) -> Array:
    """The share of each mode that belongs to a long train, from its power over the expected one."""
    # What is constant along the track may be the camera's.
    power[:, 0] = 0
    excess = np.maximum(ndimage.gaussian_filter(power, _TRAIN_WIDTH) - _TRAIN_POWER, 0)
    excess[:, 0] = 0
    return np.asarray(excess / (1 + excess))
