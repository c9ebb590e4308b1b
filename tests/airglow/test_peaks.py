"""Undamping, on a map whose damping is known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft

from streamproc.models.layers.peaks import undamped
from streamproc.models.layers.solver import groups
from streamproc.models.layers.spectra import group_of

SIGMA = 0.01


def solved_and_undamped(signal, cell_km):
    """The Wiener filter's map of a white layer with this signal added, and what undamping makes of it."""
    cols, length = signal.shape
    layout = SimpleNamespace(cols=cols, length=length, cell_km=cell_km)
    ones = np.ones((cols, length // 2 + 1), np.float32)
    spectra = SimpleNamespace(
        design=SimpleNamespace(layout=layout),
        variance=SIGMA**2 * ones[:, None],
        seen_share=ones[:, None],
        colour=ones,
        wave_floor=0 * ones,
    )
    # As under clouds, little is kept of what hardly changes along the track.
    along = groups(ones.shape[1])[1] / (length * cell_km)
    resolved = np.tile(1 - 0.7 / (1 + (along * 500) ** 2), (len(groups(cols)[0]), 1))
    kept = resolved[0, group_of(ones.shape[1])]
    layer, noise = np.random.default_rng(1).normal(0, SIGMA, (2, cols, length))
    layer, noise = (
        fft.dct(fft.rfft(each, norm="ortho"), axis=0, norm="ortho") for each in (layer + signal, noise)
    )
    solved = (kept * layer + np.sqrt(kept * (1 - kept)) * noise).astype(np.complex64)
    both = solved, undamped(solved, spectra, resolved, np.ones(signal.shape))
    return [fft.irfft(fft.idct(each, axis=0, norm="ortho"), norm="ortho") for each in both]


@pytest.mark.parametrize("cell_km", [3.0, 8.0])
def test_a_packet_with_crests_along_the_track_gets_its_amplitude_back(cell_km):
    y, x = np.ogrid[: int(600 / cell_km), : int(1600 / cell_km) // 2 * 2]
    y, x = y * cell_km - 250, x * cell_km - 500
    packet = 0.025 * np.exp(-(x**2 + y**2) / (2 * 90**2)) * np.cos(2 * np.pi * y / 40)
    solved, whole = solved_and_undamped(packet, cell_km)
    assert np.vdot(solved, packet) / np.vdot(packet, packet) < 0.6
    assert np.vdot(whole, packet) / np.vdot(packet, packet) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("shape", [(200, 532), (16, 4)])
def test_a_map_without_waves_stays_as_it_was_solved(shape):
    solved, whole = solved_and_undamped(np.zeros(shape), 3.0)
    assert np.std(whole - solved) < 0.01 * np.std(solved)
