"""One search of a stretch of the map for wave packets."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from streamproc.arrays import Array
from streamproc.config.detection import DetectionConfig
from streamproc.detection.concentric import is_one_way, loud_annulus, ring_through
from streamproc.detection.found import Found
from streamproc.detection.gabor import Peak, SearchSpace, peaks
from streamproc.detection.packet_fit import PacketShape, fitted, local_level, projection
from streamproc.detection.spectrum import curvature
from streamproc.detection.stretch import Stretch
from streamproc.detection.whitening import WhiteMap, relative_radiance
from streamproc.physics.constants import FWHM_SIGMAS

# These bound the time of a search, in a stretch of up to so many cells.
_MAX_PACKETS, _MAX_TRIES, _USUAL_CELLS = 16, 40, 35_000
# How far a peak's log p may lie above the limit, before and after its fit, as both the fit and a
# background without the packet raise its score.
_PEAK_SLACK, _FIT_SLACK = 5.5, 2.0
# An envelope shorter than this many wavelengths (σ) holds a single crest: a front, a streak or a spot.
# Up to the second number, it may still be one.
_FEWEST_WAVELENGTHS, _CLEARLY_PERIODIC = 0.45, 1.3
# A packet with this score and this share of the stretch has bent the background's spectrum.
_DOMINANT_SCORE, _DOMINANT_SHARE = 100.0, 0.25
# Pieces of one wavelength are tried as rings if their scores add up to this.
_RING_SCORE = 50.0
# What is fainter than this share of a packet cannot be told from the error of that packet's shape.
_DYNAMIC_RANGE = 0.06


def search_space(stretch: Stretch, settings: DetectionConfig, length_km: float) -> SearchSpace | None:
    """For a report that answers for this length of the stretch. None if it is too small or too empty."""
    curved = curvature(np.where(relative_radiance(stretch)[1] > 0, stretch.radiance, np.nan))
    side_km = min(stretch.radiance.shape) * stretch.cell_km
    lowest = max(0.9 / settings.longest_km, 1.25 / side_km)
    highest = min(1.05 / settings.shortest_packet_km, 0.4 / stretch.cell_km)
    if highest < 1.5 * lowest or np.isfinite(curved).mean() < 0.15 or not np.nan_to_num(curved).any():
        return None
    width_km = np.isfinite(curved).sum(axis=1).mean() * stretch.cell_km
    return SearchSpace(lowest, highest, float(width_km * length_km))


class PacketSearch:
    """Matching pursuit: each packet is fitted and subtracted before the next is looked for.

    The background is then learnt again without them, the search is repeated, and each is fitted once more.
    """

    def __init__(self, white: WhiteMap, space: SearchSpace, p_value: float) -> None:
        self._white, self._space, self._limit = white, space, float(np.log(p_value))
        self._taken: list[tuple[PacketShape, Array]] = []
        self._effort = max(float(white.seen.sum()) / _USUAL_CELLS, 1)

    def run(self) -> list[Found]:
        """The significant packets, strongest first."""
        # Rings that fill the stretch hide in the spectrum of the background.
        if loud := loud_annulus(self._white, self._space):
            frequency, image, score = loud
            if self._take_ring(image, frequency, max(0.5 * score, _RING_SCORE)):
                self._white.learn_background()
                self._refit()
        self._pursue()
        if not self._taken:
            return []
        self._white.learn_background()
        scores = self._refit()
        if self._gather_ring(scores) | self._pursue():
            self._white.learn_background()
            scores = self._refit()
        images = [image for _, image in self._taken]
        fits = [self._described(shape, score) for (shape, _), score in zip(self._taken, scores, strict=True)]
        ranked = sorted(range(len(fits)), key=lambda index: -fits[index].strength)
        parts = {
            weaker for stronger, weaker in combinations(ranked, 2) if fits[stronger].explains(fits[weaker])
        }
        self._restore([images[index] for index in parts])
        found = [
            self._peak_measured(fits[i]) for i in ranked if i not in parts and fits[i].log_p < self._limit
        ]
        self._restore([images[index] for index in ranked if index not in parts])
        return sorted(filter(self._is_wave, found), key=lambda each: each.log_p)

    def _restore(self, images: list[Array]) -> None:
        if images:
            self._white.subtract(-np.sum(images, axis=0))

    def _pursue(self) -> bool:
        """Whether it took any packet."""
        white, before, tried = self._white, len(self._taken), list[Peak]()
        for peak in peaks(white, self._space, self._limit + _PEAK_SLACK):
            if len(self._taken) >= _MAX_PACKETS * self._effort or len(tried) >= _MAX_TRIES * self._effort:
                break
            if any(_overlap(peak, other) > 0.25 for other in tried):
                continue
            tried.append(peak)
            shape, radius = PacketShape.of(peak), float(np.hypot(*peak.frequency))
            cutout = shape.cutout(white, all_directions=True)
            amplitude, score = projection(cutout, shape)
            if self._space.log_p(score, radius) >= self._limit + _PEAK_SLACK:
                continue
            if abs(amplitude) < _DYNAMIC_RANGE * self._amplitude_near(peak.place_km):
                continue
            shape = shape.times(amplitude)
            level, doubt = local_level(white, cutout, shape, subtracted=False)
            # Other packets may still be raising the level, so it is given the benefit of the doubt.
            log_p = self._space.log_p(score / level, radius, doubt / 3)
            if log_p >= self._limit + _PEAK_SLACK and score < 2 * _DOMINANT_SCORE:
                continue
            shape, score = fitted(white, shape, self._score_for_extras(radius))
            if self._space.log_p(score, radius) >= self._limit + _FIT_SLACK:
                continue
            self._taken.append(self._subtracted(shape))
            share = 2 * np.pi * np.prod(shape.sigmas_km) / (white.seen.sum() * white.cell_km**2)
            if score > _DOMINANT_SCORE and share > _DOMINANT_SHARE and len(self._taken) <= 2:
                white.learn_background()
                self._refit_one(len(self._taken) - 1)
        return len(self._taken) > before

    def _amplitude_near(self, place_km: Array) -> float:
        """The largest of the packets taken so far, each counting a third as much far from its envelope."""
        places = (np.stack([place_km, shape.anchor_km]).T for shape, _ in self._taken)
        pairs = [shape.envelope_and_phase(*at)[0] for (shape, _), at in zip(self._taken, places, strict=True)]
        return float(max((max(here, own / 3) for here, own in pairs), default=0))

    def _gather_ring(self, scores: list[float]) -> bool:
        """Rings may have been fitted as straight pieces. Whether one ring took the place of some."""
        white, radii = self._white, np.array([np.hypot(*shape.frequency) for shape, _ in self._taken])
        alike, weights = np.abs(np.log(radii[:, None] / radii)) < 0.1, np.maximum(scores, 1)
        totals = alike @ weights * (alike.sum(axis=1) > 1)
        if totals.max() < _RING_SCORE:
            return False
        group = np.flatnonzero(alike[totals.argmax()])
        along, across = np.transpose([self._taken[index][0].frequency for index in group])
        if is_one_way(np.arctan2(across, along), weights[group]):
            return False
        image = np.sum([self._taken[index][1] for index in group], axis=0)
        white.subtract(-image)
        frequency = float(np.average(radii[group], weights=weights[group]))
        if not self._take_ring(image, frequency, max(0.7 * totals.max(), 1.2 * weights[group].max())):
            white.subtract(image)
            return False
        self._taken = [each for index, each in enumerate(self._taken) if index not in group]
        return True

    def _take_ring(self, image: Array, frequency: float, needed: float) -> bool:
        """Whether rings like the image reach the score that is needed."""
        ring = ring_through(self._white, image, frequency)
        amplitude, score = projection(ring.cutout(self._white), ring)
        if score > 0.4 * needed:
            ring, score = fitted(self._white, ring.times(amplitude), 0.0)
        if score > needed:
            self._taken.append(self._subtracted(ring))
        return score > needed

    def _refit(self) -> list[float]:
        return [self._refit_one(index) for index in range(len(self._taken))]

    def _refit_one(self, index: int) -> float:
        shape, image = self._taken[index]
        self._restore([image])
        shape, score = fitted(self._white, shape, self._score_for_extras(np.hypot(*shape.frequency)))
        self._taken[index] = self._subtracted(shape)
        return score

    def _score_for_extras(self, frequency: float) -> float:
        """About the score of a packet that is just significant."""
        return self._space.log_p(18.0, frequency) + 18.0 - self._limit - _FIT_SLACK

    def _subtracted(self, shape: PacketShape) -> tuple[PacketShape, Array]:
        image = shape.image(self._white.along_km[:, None], self._white.across_km)
        self._white.subtract(image)
        return shape, image

    def _described(self, shape: PacketShape, score: float) -> Found:
        """Where the map is rougher than its background says, as over clouds, a packet counts for less."""
        cutout = shape.cutout(self._white, all_directions=True)
        level, doubt = local_level(self._white, cutout, shape, subtracted=True)
        found = Found.of(shape, self._white, max(score, 0.0) / level)
        doubt += self._white.doubt(found.frequency)
        return replace(found, log_p=self._space.log_p(found.score, 1 / found.wavelength_km, doubt))

    def _is_wave(self, found: Found) -> bool:
        """Call it with all packets in the map. An edge or a spot is also strong at other wavelengths."""
        crests = found.extent_km[0] / FWHM_SIGMAS / found.wavelength_km
        in_band = 0.95 * self._space.lowest < 1 / found.wavelength_km < 1.05 * self._space.highest
        if not in_band or crests < _FEWEST_WAVELENGTHS:
            return False
        if crests > _CLEARLY_PERIODIC:
            return True
        (_, own), (longer, longer_score), (shorter, shorter_score) = (
            projection(probe.cutout(self._white), probe)
            for probe in map(found.shape.retuned, (1.0, 0.5, 1.7))
        )
        clear = max(0.1 * own, 5.0)
        return not (
            (abs(longer) > 0.8 and longer_score > clear) or (abs(shorter) > 0.4 and shorter_score > 2 * clear)
        )

    def _peak_measured(self, found: Found) -> Found:
        """Call it with the packet's lesser parts in the map. A flat top is lower than the Gaussian's."""
        top = found.shape.narrowed(found.place_km, 6.0)
        excess, score = projection(top.cutout(self._white), top)
        clear = score * np.cos(np.angle(excess)) ** 2 > 4.5
        return replace(found, peak_ratio=float(np.clip(1 + excess.real, 0.6, 1.5))) if clear else found


def _overlap(first: Peak, second: Peak) -> float:
    """The correlation of two wavelets."""
    a, b = first.sigma_km, second.sigma_km
    (x, y), (u, v), (s, t) = (
        (first.place_km - second.place_km).tolist(),
        first.frequency.tolist(),
        second.frequency.tolist(),
    )
    apart = min((u - s) ** 2 + (v - t) ** 2, (u + s) ** 2 + (v + t) ** 2) * (2 * np.pi * a * b) ** 2
    return float(2 * a * b / (a * a + b * b) * np.exp(-(x * x + y * y + apart) / (2 * (a * a + b * b))))
