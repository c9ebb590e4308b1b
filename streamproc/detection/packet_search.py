"""One search of a stretch of the map for wave packets."""

from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from streamproc.arrays import Array
from streamproc.config.detection import DetectionConfig
from streamproc.detection.concentric import is_one_way, loud_annulus, ring_through
from streamproc.detection.found import Found
from streamproc.detection.gabor import Peak, SearchSpace, peaks
from streamproc.detection.packet_fit import PacketShape, fitted, local_level, projection, split
from streamproc.detection.spectrum import curvature
from streamproc.detection.stretch import Stretch
from streamproc.detection.whitening import WhiteMap
from streamproc.physics.constants import FWHM_SIGMAS

# These bound the time of a search, in a stretch of up to so many squares of the shortest wavelength.
_MAX_PACKETS, _MAX_TRIES, _USUAL_SQUARES = 16, 40, 4300
# How far a peak's log p may lie above the limit, before and after its fit, as both the fit and a
# background without the packet raise its score.
_PEAK_SLACK, _FIT_SLACK = 5.5, 2.0
# A packet is beyond doubt if its log p lies this far under the limit.
_SURE = 15.0
# Wavelets reach a little beyond the shortest wavelength that is listed.
_BAND_EDGE = 0.98
# An envelope shorter than this many wavelengths (σ) holds a single crest: a front, a streak or a spot.
# Up to the second number, it may still be one.
_FEWEST_WAVELENGTHS, _CLEARLY_PERIODIC = 0.45, 1.3
# Crests within this angle of the track are streaks if other spacings have this share of their score, and at
# least this much.
_STREAK_RAD, _STREAK_SHARE, _STREAK_SCORE = 0.38, 0.15, 10.0
# The same for four wider spacings, on a patch that is brighter than the crests are high.
_BRIGHT_STREAK_SHARE, _BRIGHT_STREAK_SCORE = 0.08, 7.0
# A packet with this score and this share of the stretch has bent the background's spectrum.
_DOMINANT_SCORE, _DOMINANT_SHARE = 100.0, 0.25
# So many of the strongest packets are tried as pairs.
_MOST_SPLITS = 3
# Pieces of one wavelength are tried as rings if their scores add up to this.
_RING_SCORE = 50.0
# Any two packets of one wavelength lie on some rings. So rings must explain this share of what their pieces
# do, or this many times what the best wavelet does.
_RING_SHARE, _RING_WAVELETS = 0.97, 3.0
# A wavelet is put down to a packet that accounts for this share of its score.
_OWED = 0.1
# What is fainter than this share of a packet cannot be told from the error of that packet's shape.
_DYNAMIC_RANGE = 0.06


def search_space(stretch: Stretch, settings: DetectionConfig, length_km: float) -> SearchSpace | None:
    """For a report that answers for this length of the stretch. None if it is too small or too empty."""
    curved = curvature(np.where(stretch.relative[1] > 0, stretch.radiance, np.nan))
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
        self._effort = max(float(white.seen.sum()) * (white.cell_km * space.highest) ** 2 / _USUAL_SQUARES, 1)

    def run(self) -> list[Found]:
        """The significant packets, strongest first."""
        candidates = self._candidates()
        # Rings that fill the stretch hide in the spectrum of the background.
        if loud := loud_annulus(self._white, self._space):
            frequency, image, score = loud
            alike = [
                each.score for each in candidates if abs(np.log(np.hypot(*each.frequency) / frequency)) < 0.2
            ]
            if self._take_ring(
                image, frequency, max(0.5 * score, _RING_SCORE, _RING_WAVELETS * max(alike, default=0))
            ):
                self._white.learn_background()
                self._refit()
                candidates = self._candidates()
        self._pursue(candidates)
        if not self._taken:
            return []
        self._white.learn_background()
        scores = self._refit()
        if self._gather_ring(scores) | self._pursue(self._candidates()):
            self._white.learn_background()
            scores = self._refit()
        if self._split_pair(scores):
            self._white.learn_background()
            scores = self._refit()
        fits = self._judged(scores)
        images = [image for _, image in self._taken]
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

    def _judged(self, scores: list[float]) -> list[Found]:
        """Describe what was taken. A doubtful packet is judged with all chance peaks back in the background,
        which would otherwise be too low."""
        while True:
            fits = [
                self._described(shape, score) for (shape, _), score in zip(self._taken, scores, strict=True)
            ]
            margins = np.array([self._limit - each.log_p for each in fits])
            if (margins > 0).all() or not ((margins > 0) & (margins < _SURE)).any():
                return fits
            self._restore(
                [image for (_, image), margin in zip(self._taken, margins, strict=True) if margin <= 0]
            )
            self._taken = list(compress(self._taken, margins > 0))
            self._white.learn_background()
            scores = self._refit()

    def _restore(self, images: list[Array]) -> None:
        if images:
            self._white.subtract(-np.sum(images, axis=0))

    def _candidates(self) -> list[Peak]:
        return peaks(self._white, self._space, self._limit + _PEAK_SLACK)

    def _pursue(self, candidates: list[Peak]) -> bool:
        """Whether it took any packet."""
        white, before, tries = self._white, len(self._taken), 0
        if not candidates:
            return False
        wavelets, is_due = _Wavelets(candidates), np.ones(len(candidates), bool)
        for index, peak in enumerate(candidates):
            # Fronts and spots are taken out too, but must not use up the packets' share.
            count = sum(each.crests >= _FEWEST_WAVELENGTHS for each, _ in self._taken)
            if count >= _MAX_PACKETS * self._effort or tries >= _MAX_TRIES * self._effort:
                break
            if not is_due[index]:
                continue
            tries += 1
            is_due &= wavelets.overlap(peak) <= 0.25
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
            # What owes its score to this packet needs no try. The next round finds whatever that hid.
            for own in (peak, replace(peak, frequency=shape.frequency, sigma_km=min(shape.sigmas_km))):
                is_due &= score * wavelets.overlap(own) ** 2 < _OWED * wavelets.scores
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
        if not self._take_ring(image, frequency, max(_RING_SHARE * totals.max(), 1.2 * weights[group].max())):
            white.subtract(image)
            return False
        self._taken = [each for index, each in enumerate(self._taken) if index not in group]
        return True

    def _split_pair(self, scores: list[float]) -> bool:
        """Whether two round packets took the place of a strong one and of the remainders that it left."""
        shapes, white = [shape for shape, _ in self._taken], self._white
        for index in np.argsort(scores)[::-1][:_MOST_SPLITS]:
            main, (_, image) = shapes[index], self._taken[index]
            if scores[index] < _DOMINANT_SCORE or main.is_plain:
                continue
            group = [index] + [
                other
                for other, (shape, own) in enumerate(self._taken)
                if other != index
                and main.is_like(shape)
                and np.abs(image * own).max() > 0.2 * np.abs(image).max() * np.abs(own).max()
            ]
            if max((scores[other] for other in group[1:]), default=0) < _DOMINANT_SCORE / 2:
                continue
            image = np.sum([self._taken[each][1] for each in group], axis=0)
            white.subtract(-image)
            if pair := split(white, [shapes[each] for each in group]):
                self._taken = [each for other, each in enumerate(self._taken) if other not in group]
                self._taken += map(self._subtracted, pair)
                return True
            white.subtract(image)
        return False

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
        image = shape.image(self._white.along_km, self._white.across_km)
        self._white.subtract(image)
        return shape, image

    def _described(self, shape: PacketShape, score: float) -> Found:
        """Where the map is rougher than its background says, as over clouds, a packet counts for less."""
        cutout = shape.cutout(self._white, all_directions=True)
        level, doubt = local_level(self._white, cutout, shape, subtracted=True)
        found = Found.of(shape, self._white, max(score, 0.0) / level)
        excess, spectrum_doubt = self._white.misfit(found.frequency, found.axis_sigmas_km)
        log_p = self._space.log_p(found.score / excess, 1 / found.wavelength_km, doubt + spectrum_doubt)
        return replace(found, log_p=log_p)

    def _is_wave(self, found: Found) -> bool:
        """Call it with all packets in the map. An edge or a spot is also strong at other wavelengths."""
        crests = found.extent_km[0] / FWHM_SIGMAS / found.wavelength_km
        in_band = self._space.lowest < 1 / found.wavelength_km < _BAND_EDGE * self._space.highest
        if not in_band or crests < _FEWEST_WAVELENGTHS:
            return False
        if abs(found.frequency[0]) * found.wavelength_km < _STREAK_RAD and self._is_cloud(found):
            return False
        if crests > _CLEARLY_PERIODIC:
            return True
        (_, own), (longer, longer_score), (shorter, shorter_score) = self._probed(found, 1.0, 0.5, 1.7)
        clear = max(0.25 * own, 5.0)
        return not (
            (abs(longer) > 0.8 and longer_score > clear) or (abs(shorter) > 0.4 and shorter_score > 2 * clear)
        )

    def _is_cloud(self, found: Found) -> bool:
        """A cloud that was left in the map is drawn out along the track, into streaks of every spacing.

        It also adds light, which a wave does not, so on a bright patch fainter streaks give it away.
        """
        own, *others = (score for _, score in self._probed(found, 1.0, 0.55, 1.5, 2.0))
        if sum(others) > max(_STREAK_SHARE * own, _STREAK_SCORE):
            return True
        white = self._white
        envelope = found.shape.envelope_and_phase(white.along_km[:, None], white.across_km)[0]
        if white.mean_under(envelope) < found.amplitude:
            return False
        # A short packet has some power of its own at these spacings.
        _, image = self._subtracted(found.shape)
        wider = sum(score for _, score in self._probed(found, 0.35, 0.45, 0.55, 0.67))
        self._restore([image])
        return wider > max(_BRIGHT_STREAK_SHARE * own, _BRIGHT_STREAK_SCORE)

    def _probed(self, found: Found, *factors: float) -> list[tuple[complex, float]]:
        """What the map holds under a packet's envelope, at these multiples of its wavenumber."""
        return [projection(each.cutout(self._white), each) for each in map(found.shape.retuned, factors)]

    def _peak_measured(self, found: Found) -> Found:
        """Call it with the packet's lesser parts in the map. A flat top is lower than the Gaussian's."""
        top = found.shape.narrowed(found.place_km, 6.0)
        excess, score = projection(top.cutout(self._white), top)
        clear = score * np.cos(np.angle(excess)) ** 2 > 4.5
        return replace(found, peak_ratio=float(np.clip(1 + excess.real, 0.6, 1.5))) if clear else found


class _Wavelets:
    """Many peaks as arrays."""

    def __init__(self, found: list[Peak]) -> None:
        self.scores, self._sigmas_km = np.array([(each.score, each.sigma_km) for each in found]).T
        self._places_km = np.array([each.place_km for each in found])
        self._frequencies = np.array([each.frequency for each in found])

    def overlap(self, other: Peak) -> Array:
        """The correlation of each with another wavelet."""
        a, b = self._sigmas_km, other.sigma_km
        detuned = np.minimum(*(((self._frequencies - s * other.frequency) ** 2).sum(axis=1) for s in (1, -1)))
        apart = ((self._places_km - other.place_km) ** 2).sum(axis=1) + detuned * (2 * np.pi * a * b) ** 2
        return np.asarray(2 * a * b / (a * a + b * b) * np.exp(-apart / (2 * (a * a + b * b))))
