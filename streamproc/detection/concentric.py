"""First guesses at concentric rings, which no single wavelet resembles."""

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.detection.gabor import SearchSpace
from streamproc.detection.packet_fit import PacketShape
from streamproc.detection.whitening import WhiteMap

# An annulus of the spectrum is loud if its mean power has this ratio to the background's, and stands this
# many standard deviations above it.
_LOUD, _LOUD_SIGMAS = 1.6, 6.0


def loud_annulus(white: WhiteMap, space: SearchSpace) -> tuple[float, Array, float] | None:
    """The frequency that stands out most in all directions together, the map there, and its whole score."""
    step = 0.7 / (min(white.shape) * white.cell_km)
    annuli = np.rint(white.radii / step).astype(int)
    counts = np.maximum(np.bincount(annuli.ravel()), 1)
    ratios = np.bincount(annuli.ravel(), np.abs(white.spectrum).ravel() ** 2) / counts / white.seen.sum()
    independent, radii = counts * white.seen.mean(), np.arange(len(counts)) * step
    wanted = (radii > space.lowest) & (radii < space.highest) & (ratios > _LOUD)
    sigmas = np.where(wanted, (ratios - 1) * np.sqrt(independent), 0)
    if sigmas[best := int(sigmas.argmax())] < _LOUD_SIGMAS:
        return None
    near = np.abs(annuli - best) <= 1
    frequency = np.average(white.radii[near], weights=np.abs(white.spectrum[near]).astype(float) ** 4)
    rows, cols = np.nonzero(near)
    turns = np.arctan2(cols / white.shape[1], fft.fftfreq(white.shape[0])[rows])
    if is_one_way(turns, np.abs(white.spectrum[near]).astype(float) ** 2):
        return None
    image = fft.irfft2(white.spectrum * near, white.shape)
    return float(frequency), image, float((ratios[best] - 1) * independent[best])


def is_one_way(turns: Array, powers: Array) -> bool:
    """Whether the power lies in too narrow a fan of directions to come from rings."""
    return bool(abs(np.average(np.exp(2j * turns), weights=powers)) > 0.8)


def ring_through(white: WhiteMap, image: Array, frequency: float) -> PacketShape:
    """The rings that best match an image. Run backwards, their crests meet in phase at the centre."""
    offsets = (fft.fftfreq(size) * size * white.cell_km for size in white.shape)
    radii = np.hypot(*np.meshgrid(*offsets, indexing="ij"))
    kernel = np.exp(2j * np.pi * frequency * radii - (radii / (min(white.shape) * white.cell_km / 2)) ** 2)
    focus = np.abs(fft.ifft2(fft.fft2(image * white.seen) * fft.fft2(kernel.astype(np.complex64))))
    row, col = np.unravel_index(focus.argmax(), focus.shape)
    centre_km = np.array([white.along_km[row], white.across_km[col]])
    outward = (white.along_km[:, None] - centre_km[0]) + 1j * (white.across_km - centre_km[1])
    energy = (image * white.seen).astype(float) ** 2
    radius_km = max(np.average(np.abs(outward), weights=energy), 1 / frequency)
    sigma_km = np.sqrt(2 * np.average((np.abs(outward) - radius_km) ** 2, weights=energy))
    turn = np.angle(outward.flat[energy.argmax()])
    anchor_km = centre_km + radius_km * np.array([np.cos(turn), np.sin(turn)])
    return PacketShape.ring(centre_km, anchor_km, frequency, max(sigma_km, 1 / frequency))
