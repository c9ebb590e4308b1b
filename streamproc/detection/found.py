"""A packet that has been fitted: where it is, how large, and whether another is part of the same wave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.detection.packet_fit import PacketShape
from streamproc.detection.whitening import WhiteMap
from streamproc.physics.constants import FWHM_SIGMAS

# Crests give a centre if they turn through this angle within the envelope's width.
_RING_RAD = 0.7
# Two envelopes touch if both have this share of their peaks at one place.
_TOUCHING = 0.12


@dataclass(frozen=True, eq=False)
class Found:
    """A fitted shape, as it appears in the cells that were seen.

    `place_km` is its peak, where it has `amplitude` and `frequency`. `extent_km` is the full width at half
    maximum across the crests and along them, and `span_km` is where that begins and ends along the track.
    The map's own peak is `peak_ratio` times the shape's.
    """

    shape: PacketShape
    place_km: Array
    frequency: Array
    amplitude: float
    extent_km: tuple[float, float]
    span_km: tuple[float, float]
    score: float
    peak_seen: bool = True
    log_p: float = 0.0
    peak_ratio: float = 1.0

    @classmethod
    def of(cls, shape: PacketShape, white: WhiteMap, score: float) -> Self:
        box, step_km = shape.box(white.along_km[::2], white.across_km[::2]), 2 * white.cell_km
        if not white.seen[::2, ::2][box].any():
            box = np.s_[:, :]
        axes_km = white.along_km[::2][box[0]], white.across_km[::2][box[1]]
        rows, cols = np.nonzero(white.seen[::2, ::2][box])
        places = np.stack([axes_km[0][rows], axes_km[1][cols]], 1)
        everywhere = shape.envelope_and_phase(axes_km[0][:, None], axes_km[1])[0]
        envelope = everywhere[rows, cols].astype(float)
        envelope /= (top := envelope.max())
        # A high power finds the top of a peak, and the middle of a plateau.
        sharp = np.maximum(everywhere / everywhere.max(), 0.01) ** 12
        place = np.array([np.average(km, weights=sharp.sum(axis=1 - i)) for i, km in enumerate(axes_km)])
        if (distances := np.hypot(*(places - place).T)).min() > step_km:
            place = places[distances.argmin() if everywhere.max() < 1.1 * top else envelope.argmax()]
        bright = places[envelope >= 0.5]
        if (centre := shape.centre_km) is None:
            normal = shape.frequency / np.hypot(*shape.frequency)
            seen_km = np.ptp(bright @ np.array([normal, [-normal[1], normal[0]]]).T, axis=0) + step_km
            length, width = np.minimum(FWHM_SIGMAS * np.array(shape.sigmas_km), seen_km)
        else:
            radii = np.hypot(*(places - centre).T)
            ring_km = max(np.average(radii, weights=envelope**12), 1 / np.hypot(*shape.frequency))
            if np.hypot(*(place - centre)) < 0.9 * ring_km:
                place = places[np.argmax(envelope * np.exp(-(((radii - ring_km) / step_km) ** 2)))]
            length = np.ptp(radii[envelope >= 0.5]) + step_km / 2
            width = min(len(bright) * step_km**2 / length * 4 / np.pi, 2 * np.pi * ring_km)
        return cls(
            shape=shape,
            place_km=place,
            frequency=shape.frequency_at(place),
            amplitude=float(shape.envelope_and_phase(place[:1], place[1:])[0][0]),
            extent_km=(float(length), float(width)),
            span_km=(float(bright[:, 0].min()), float(bright[:, 0].max())),
            score=score,
            peak_seen=bool(everywhere.max() < 1.1 * top),
        )

    def to_fields(self) -> dict[str, Any]:
        """As JSON."""
        fields = vars(self) | vars(self.shape)
        return {name: np.asarray(value).tolist() for name, value in fields.items() if name != "shape"}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        own: dict[str, Any] = {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}
        return cls(PacketShape(own.pop("anchor_km"), own.pop("parameters"), tuple(own.pop("free"))), **own)

    @property
    def strength(self) -> float:
        """The root of its energy."""
        return self.amplitude * self.size_km

    @property
    def wavelength_km(self) -> float:
        return 1 / float(np.hypot(*self.frequency))

    @property
    def size_km(self) -> float:
        return float(np.sqrt(np.prod(self.extent_km)))

    @property
    def axis_sigmas_km(self) -> Array:
        """The envelope's standard deviations on cuts along the track and across it."""
        cos, sin = self.frequency * self.wavelength_km
        length, width = np.divide(self.extent_km, FWHM_SIGMAS)
        return np.asarray(1 / np.hypot(np.array([cos, sin]) / length, np.array([sin, cos]) / width))

    @property
    def centre_km(self) -> Array | None:
        """Of concentric rings. None if the crests bend too little to show one."""
        centre = self.shape.centre_km
        if centre is None or self.extent_km[1] < _RING_RAD * np.hypot(*(self.place_km - centre)):
            return None
        return centre

    def envelope_at(self, places_km: Array) -> Array:
        """As a share of the peak's."""
        return self.shape.envelope_and_phase(*np.atleast_2d(places_km).T)[0] / self.amplitude

    def mismatch(self, other: "Found", place_km: Array, harmonic: int = 1) -> float:
        """The difference of the two wave vectors at a place, in cycles per km."""
        own, theirs = harmonic * self.shape.frequency_at(place_km), other.shape.frequency_at(place_km)
        return float(min(np.hypot(*(own - theirs)), np.hypot(*(own + theirs))))

    def shares_centre(self, other: "Found") -> bool:
        own, theirs = self.centre_km, other.centre_km
        if own is None or theirs is None or abs(np.log(self.wavelength_km / other.wavelength_km)) > 0.35:
            return False
        radius_km = max(np.hypot(*(own - self.place_km)), np.hypot(*(theirs - other.place_km)))
        return bool(np.hypot(*(own - theirs)) < self.wavelength_km + 0.25 * radius_km)

    def explains(self, weaker: "Found") -> bool:
        """Whether the weaker one only mends this one's envelope, or is a harmonic of its crests."""
        there = float(self.envelope_at(weaker.place_km)[0])
        ratio, radius = weaker.amplitude / self.amplitude, 1 / self.wavelength_km
        # Two frequencies cannot be told apart within an envelope's bandwidth.
        bandwidth = FWHM_SIGMAS / (2 * np.pi * min(*self.extent_km, *weaker.extent_km))
        apart = self.mismatch(weaker, weaker.place_km)
        harmonic = min(self.mismatch(weaker, weaker.place_km, n) / n for n in (2, 3)) < 0.08 * radius
        centre = self.centre_km
        at_centre = centre is not None and np.hypot(*(centre - weaker.place_km)) < 1.5 * self.wavelength_km
        return bool(
            (apart < min(1.5 * bandwidth, 0.3 * radius) and there > 0.3 * min(ratio, 1))
            or (apart < max(4 * bandwidth, 0.2 * radius) and ratio < 0.3 and there > 0.02)
            or (harmonic and ratio < 0.4 and there > 0.3)
            or (apart < 0.8 * radius and ratio < 0.15 and there > 0.1)
            or (ratio < 0.06 and there > 0.1)
            or (at_centre and abs(np.log(weaker.wavelength_km * radius)) < 0.35)
            or self.shares_centre(weaker)
        )

    def repeats(self, earlier: "Found") -> bool:
        """Whether it is the same packet, fitted again in another stretch."""
        near = (
            np.hypot(*(self.place_km - earlier.place_km)) < 0.4 * min(self.size_km, earlier.size_km, 600) + 25
        )
        alike = self.mismatch(earlier, self.place_km) * self.wavelength_km < 0.15
        return bool(near and alike) or self.shares_centre(earlier)

    def continues(self, other: "Found") -> bool:
        """Whether the two are parts of one wave: their envelopes touch, and their crests run on."""
        between = np.linspace(self.place_km, other.place_km, 9)
        joint = np.minimum(self.envelope_at(between), other.envelope_at(between))
        side_by_side = np.hypot(*(self.place_km - other.place_km)) > 0.7 * min(self.size_km, other.size_km)
        return self.shares_centre(other) or bool(
            joint.max() > _TOUCHING
            and abs(np.log(self.wavelength_km / other.wavelength_km)) < 0.2
            and self.mismatch(other, between[joint.argmax()]) * self.wavelength_km
            < (0.2 + 0.35 * side_by_side)
        )
