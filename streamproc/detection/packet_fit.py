"""The shape of one wave packet, and its least-squares fit to a white map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.detection.gabor import Peak
from streamproc.detection.whitening import Cutout, WhiteMap

_COUNT = 11
# The parameters of a shape. The first seven make a round packet with straight crests.
_LOG, _SHIFT, _SIDESTEP, _ROUND, _PHASE, _WAVENUMBER, _ANGLE, _OVAL, _SHEAR, _CURVE, _CHIRP = range(_COUNT)
_PLAIN = tuple(range(7))
# Further parameters are freed only if they lower χ² by this much, which chance does once in a hundred times.
_EXTRAS = {(_OVAL, _SHEAR): 9.2, (_CURVE,): 6.6, (_CHIRP,): 6.6}
_WIDEST_KM, _NARROWEST_WAVELENGTHS = 2000.0, 0.3
_MEDIAN_EFFICIENCY, _QUIETEST = 0.7, 0.7
_EDGE_PATCHINESS, _EDGE_DOUBT = 0.1, 0.02
_FAINT, _NOTHING, _MOST_UNSEEN = 0.004, 1e-5, 3.0
# An envelope is outlined on one of so many rows and columns.
_STRIDE = 4
# No real packet is quite Gaussian, so the simpler pair may lose by this share of the score.
_SPLIT_SLACK = 0.01
_MAX_STEPS, _MAX_STAGES = 8, 8


@dataclass(frozen=True, eq=False)
class PacketShape:
    """Crests that are straight or concentric circles, under a Gaussian envelope that bends with them.

    Places are measured from `anchor_km`: `depth` across the crests, and `side` along them. The logarithm of
    the envelope is a quadratic in the two, and the phase is a quadratic in the depth.
    """

    anchor_km: Array
    parameters: Array
    free: tuple[int, ...] = _PLAIN

    @classmethod
    def of(cls, peak: Peak) -> Self:
        """With amplitude 1."""
        parameters = np.zeros(_COUNT)
        parameters[[_ROUND, _WAVENUMBER]] = peak.sigma_km**-2, 2 * np.pi * np.hypot(*peak.frequency)
        parameters[_ANGLE] = np.arctan2(peak.frequency[1], peak.frequency[0])
        return cls(peak.place_km, parameters)

    @classmethod
    def ring(cls, centre_km: Array, anchor_km: Array, frequency: float, sigma_km: float) -> Self:
        """Whole circles of amplitude 1, strongest at the anchor's distance."""
        outward, parameters = anchor_km - centre_km, np.zeros(_COUNT)
        parameters[[_WAVENUMBER, _ANGLE]] = 2 * np.pi * frequency, np.arctan2(outward[1], outward[0])
        parameters[[_ROUND, _OVAL, _CURVE]] = (
            (sigma_km**-2 + _WIDEST_KM**-2) / 2,
            (sigma_km**-2 - _WIDEST_KM**-2) / 2,
            1 / np.hypot(*outward),
        )
        return cls(anchor_km, parameters, (*_PLAIN, _OVAL, _SHEAR, _CURVE))

    @property
    def frequency(self) -> Array:
        """At the anchor, in cycles per km."""
        return np.asarray(self._normal * self.parameters[_WAVENUMBER] / (2 * np.pi))

    @property
    def centre_km(self) -> Array | None:
        """Of the crests' circles."""
        return self.anchor_km - self._normal / self.parameters[_CURVE] if self.parameters[_CURVE] else None

    @property
    def sigmas_km(self) -> tuple[float, float]:
        """The envelope's standard deviations on cuts across the crests and along them."""
        p = self.parameters
        return float((p[_ROUND] + p[_OVAL]) ** -0.5), float((p[_ROUND] - p[_OVAL]) ** -0.5)

    @property
    def crests(self) -> float:
        """The envelope's standard deviation across the crests, in wavelengths."""
        return float(self.sigmas_km[0] * np.hypot(*self.frequency))

    @property
    def is_plain(self) -> bool:
        """Whether it is round, with straight and even crests."""
        return self.free == _PLAIN

    def is_like(self, other: "PacketShape") -> bool:
        """Whether their wave vectors are nearly the same."""
        apart = min(np.hypot(*(self.frequency - sign * other.frequency)) for sign in (1, -1))
        return bool(apart < 0.3 * np.hypot(*self.frequency))

    def envelope_and_phase(self, along_km: Array, across_km: Array) -> tuple[Array, Array]:
        return self._envelope_and_phase(self._terms(along_km, across_km))

    def box(self, along_km: Array, across_km: Array) -> tuple[slice, slice]:
        """The rows and the columns of a grid beyond which there is nothing of the packet."""
        coarse = self.envelope_and_phase(along_km[::_STRIDE, None], across_km[::_STRIDE])[0]
        filled = coarse >= _NOTHING * coarse.max()
        rows, cols = (
            slice(max(_STRIDE * (each[0] - 1), 0), _STRIDE * (each[-1] + 1))
            for each in (np.flatnonzero(filled.any(axis=axis)) for axis in (1, 0))
        )
        return rows, cols

    def image(self, along_km: Array, across_km: Array) -> Array:
        """On the grid of these two axes."""
        rows, cols = self.box(along_km, across_km)
        envelope, phase = self.envelope_and_phase(along_km[rows, None], across_km[cols])
        image = np.zeros((len(along_km), len(across_km)), np.float32)
        image[rows, cols] = envelope * np.cos(phase)
        return image

    def frequency_at(self, place_km: Array) -> Array:
        depth, p = self._terms(place_km[:1], place_km[1:])[0][0], self.parameters
        normal = self._normal + p[_CURVE] * (place_km - self.anchor_km)
        return np.asarray(
            normal / (np.hypot(*normal) + 1e-9) * (p[_WAVENUMBER] + p[_CHIRP] * depth) / 2 / np.pi
        )

    def derivatives(self, along_km: Array, across_km: Array) -> Array:
        """Of the image by each parameter. Turning or bending the crests is taken to move only the phase."""
        terms = depth, side, chord_squared, bend = self._terms(along_km, across_km)
        envelope, phase = self._envelope_and_phase(terms)
        even, odd = envelope * np.cos(phase), -envelope * np.sin(phase)
        wavenumber, chirp = (float(self.parameters[each]) for each in (_WAVENUMBER, _CHIRP))
        squared, moved = depth**2, odd * (wavenumber + chirp * depth)
        sizes = (-even / 2 * (squared + sign * chord_squared) for sign in (1, -1))
        plain = [even, even * depth, even * side, next(sizes), odd, odd * depth, moved * side]
        return np.array([*plain, next(sizes), -even * depth * side, moved * bend, odd * squared / 2])

    def moved(self, which: list[int], step: Array) -> Self:
        """With these parameters changed, and the envelope kept a Gaussian of sensible widths."""
        p = self.parameters.copy()
        p[which] += step
        wavenumber = self.parameters[_WAVENUMBER]
        p[_WAVENUMBER] = np.clip(p[_WAVENUMBER], wavenumber / 1.3, wavenumber * 1.3)
        p[_CURVE] = np.clip(p[_CURVE], -wavenumber / 3, wavenumber / 3)
        spread, sharpest = (
            np.hypot(p[_OVAL], p[_SHEAR]),
            (wavenumber / 2 / np.pi / _NARROWEST_WAVELENGTHS) ** 2,
        )
        low, high = np.clip([p[_ROUND] - spread, p[_ROUND] + spread], _WIDEST_KM**-2, sharpest)
        p[_ROUND] = (low + high) / 2
        p[[_OVAL, _SHEAR]] *= (high - low) / 2 / (spread or 1)
        return replace(self, parameters=p)

    def times(self, factor: complex) -> Self:
        return self.moved([_LOG, _PHASE], np.array([np.log(abs(factor)), np.angle(factor)]))

    def retuned(self, factor: float) -> Self:
        """The same envelope on a multiple of the wavenumber."""
        p = self.parameters.copy()
        p[_WAVENUMBER] *= factor
        return replace(self, parameters=p)

    def narrowed(self, place_km: Array, power: float) -> Self:
        """The envelope raised to a power, and kept as it is at one place."""
        p, there = self.parameters.copy(), self.envelope_and_phase(place_km[:1], place_km[1:])[0][0]
        p[[_SHIFT, _SIDESTEP, _ROUND, _OVAL, _SHEAR]] *= power
        p[_LOG] += (power - 1) * (p[_LOG] - np.log(there))
        return replace(self, parameters=p)

    def cutout(self, white: WhiteMap, all_directions: bool = False) -> Cutout:
        """The part of the map, and of its spectrum, that the packet fills."""
        along, across = white.along_km[::_STRIDE], white.across_km[::_STRIDE]
        envelope = self.envelope_and_phase(along[:, None], across)[0]
        filled = envelope >= _FAINT * (envelope * white.seen[::_STRIDE, ::_STRIDE]).max()
        box_km = np.array([along[filled.any(axis=1)][[0, -1]], across[filled.any(axis=0)][[0, -1]]]).T
        radius = np.hypot(*self.frequency)
        bent = all_directions or self.parameters[_CURVE] or self.parameters[_CHIRP]
        highest = np.full(2, 1.1 * radius) if bent else np.abs(self.frequency)
        spread = max(0.6 / min(self.sigmas_km), 0.4 * radius)
        return white.cutout(box_km + np.array([[-3], [3]]) * white.cell_km, highest + spread)

    @property
    def _normal(self) -> Array:
        return np.array([np.cos(self.parameters[_ANGLE]), np.sin(self.parameters[_ANGLE])])

    def _terms(self, along_km: Array, across_km: Array) -> tuple[Array, Array, Array, Array]:
        """Depth; side and chord², which are R·sin and (2R·sin ½)² of the angle about the centre; and the
        depth's derivative by the curvature. All stay finite as the crests straighten."""
        (cos, sin), curve = self._normal.tolist(), float(self.parameters[_CURVE])
        x, y = (
            np.asarray(km - at, np.float32)
            for km, at in zip((along_km, across_km), self.anchor_km, strict=True)
        )
        ahead, aside = x * cos + y * sin, y * cos - x * sin
        if not curve:
            return ahead, aside, aside**2, aside**2 / 2
        outward, squared = 1 + curve * ahead, x**2 + y**2
        radius = np.sqrt(outward**2 + (curve * aside) ** 2) + 1e-4
        depth, side, cosine = (2 * ahead + curve * squared) / (1 + radius), aside / radius, outward / radius
        chord_squared = np.where(cosine > 0, 2 * side**2 / (1 + np.abs(cosine)), 2 * (1 - cosine) / curve**2)
        return depth, side, chord_squared, (squared - depth**2) / (2 * np.maximum(radius, 0.05))

    def _envelope_and_phase(self, terms: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        (depth, side, chord_squared, _), p = terms, self.parameters.tolist()
        across = depth * (p[_SHIFT] - (p[_ROUND] + p[_OVAL]) / 2 * depth - p[_SHEAR] * side)
        along = p[_SIDESTEP] * side - (p[_ROUND] - p[_OVAL]) / 2 * chord_squared
        phase = p[_PHASE] + depth * (p[_WAVENUMBER] + p[_CHIRP] / 2 * depth)
        return np.exp(np.clip(across + along + p[_LOG], -30, 15)), phase


def projection(cutout: Cutout, shape: PacketShape) -> tuple[complex, float]:
    """The complex multiple of a shape that fits what is left of the map best, and its score."""
    envelope, phase = shape.envelope_and_phase(cutout.along_km, cutout.across_km)
    pair = cutout.whitened(envelope * np.array([np.cos(phase), -np.sin(phase)])).reshape(2, -1).astype(float)
    pull = pair @ cutout.residual.ravel()
    amplitude = np.linalg.lstsq(pair @ pair.T, pull)[0]
    return complex(*amplitude), float(amplitude @ pull / 2)


def fitted(white: WhiteMap, shape: PacketShape, extras_above: float) -> tuple[PacketShape, float]:
    """The best shape near this one and its score: half of what it takes off χ², less the price of its extras.

    A packet whose score is below `extras_above` stays round and straight.
    """
    score = 0.0
    for _ in range(_MAX_STAGES):
        before = shape
        (shape,), score, curvature, pull = _descended(shape.cutout(white), [shape], white.cell_km)
        left = _gain(curvature, pull, [*shape.free])
        gains = {
            extra: _gain(curvature, pull, [*shape.free, *extra]) - left - price
            for extra, price in _EXTRAS.items()
            if extra[0] not in shape.free and score > extras_above
        }
        score -= sum(price / 2 for extra, price in _EXTRAS.items() if extra[0] in shape.free)
        if wanted := [
            each for extra, gain in gains.items() if gain > max(gains.values()) / 3 > 0 for each in extra
        ]:
            shape = replace(shape, free=(*shape.free, *wanted))
        elif np.divide(shape.sigmas_km, before.sigmas_km).max() < 1.25 or min(before.sigmas_km) > 300:
            break
    return shape, score


def local_level(white: WhiteMap, cutout: Cutout, shape: PacketShape, subtracted: bool) -> tuple[float, float]:
    """The background's power under a packet over that of the whole stretch, and its logarithm's variance.

    It is the median over all directions at about the packet's wavelength, which other waves hardly raise.
    The less patchy the stretch is, the more this is drawn toward 1.
    """
    radius = float(np.hypot(*shape.frequency))
    envelope, phase = shape.envelope_and_phase(cutout.along_km, cutout.across_km)
    residual = cutout.residual if subtracted else cutout.residual - cutout.whitened(envelope * np.cos(phase))
    window = envelope.astype(float) * (cutout.weight > 0)
    steps_km = [float(np.diff(km.ravel()[:2])[0]) for km in (cutout.along_km, cutout.across_km)]
    along, across = fft.fftfreq(len(window), steps_km[0]), fft.rfftfreq(window.shape[1], steps_km[1])
    band = np.abs(np.log((np.hypot(along[:, None], across) + 1e-9) / radius)) < 0.4
    if not (window.any() and band.any()):
        return 1.0, 0.0
    window /= window.max()
    level = np.median(np.abs(fft.rfft2(residual * window)[band]) ** 2) / (window**2).sum() / np.log(2)
    count = _MEDIAN_EFFICIENCY * band.sum() * (window**2).sum() ** 2 / (window**4).sum() / window.size
    # One spot in an even stretch is no patchiness, so a level far above 1 is believed regardless.
    surprise = max(level - 1 - 3 * count**-0.5, 0)
    # The spectrum was learnt mostly from the middle of the swath, and says less of its edges.
    unseen = (
        1 - (envelope.astype(float) ** 2 * (cutout.weight > 0)).sum() / (envelope.astype(float) ** 2).sum()
    )
    prior = 1 / (white.patchiness(radius) + surprise**2 + _EDGE_PATCHINESS * unseen + 1e-4)
    return max(float((prior + count * level) / (prior + count)), _QUIETEST), float(
        1 / (prior + count) + _EDGE_DOUBT * unseen
    )


def split(white: WhiteMap, pieces: Sequence[PacketShape]) -> list[PacketShape] | None:
    """Two round packets that fit better than these pieces, which must be in the map. Or None.

    Fitted one at a time, two neighbours with nearly one wave vector become a long packet and a remainder.
    """
    along, across, first = white.along_km[::2, None], white.across_km[::2], pieces[0]

    def wave(along_km: Array, across_km: Array) -> Array:
        parts = (
            (*each.envelope_and_phase(along_km, across_km), np.sign(each.frequency @ first.frequency))
            for each in pieces
        )
        return np.asarray(sum(envelope * np.exp(1j * sign * phase) for envelope, phase, sign in parts))

    energy = (np.abs(wave(along, across)) ** 2 * white.seen[::2, ::2]).ravel()
    places = np.reshape(np.broadcast_arrays(along, across), (2, -1))
    middle, (variances, axes) = (
        np.average(places, 1, energy),
        np.linalg.eigh(np.cov(places, aweights=energy, bias=True)),
    )
    pair, sigma_km = [], float(np.sqrt(2 * variances[0]))
    for sign in (1, -1):
        place = middle + sign * np.sqrt(variances[1] - variances[0]) * axes[:, 1]
        here, *beside = wave(place[0] + np.array([0, 1, 0]), place[1] + np.array([0, 0, 1]))
        pair.append(
            PacketShape.of(Peak(0, place, np.angle(beside / here) / (2 * np.pi), sigma_km)).times(here)
        )

    around = Peak(0, middle, first.frequency, float(np.sqrt(2 * variances[1])))
    cutout = PacketShape.of(around).cutout(white)
    old, new = (_descended(cutout, each, white.cell_km)[:2] for each in (pieces, pair))
    price = sum(price / 2 for extra, price in _EXTRAS.items() for each in pieces if extra[0] in each.free)
    return new[0] if new[1] > old[1] * (1 - _SPLIT_SLACK) - price else None


def _descended(
    cutout: Cutout, shapes: Sequence[PacketShape], cell_km: float
) -> tuple[list[PacketShape], float, Array, Array]:
    """Levenberg and Marquardt's method. Also returns JᵀJ and Jᵀr at the end, for all the parameters."""
    data, damping, places = cutout.residual.ravel(), 1e-3, (cutout.along_km, cutout.across_km)
    free = [index * _COUNT + own for index, shape in enumerate(shapes) for own in shape.free]
    starts = np.cumsum([len(shape.free) for shape in shapes])[:-1]

    def linearised(shapes: Sequence[PacketShape]) -> tuple[Array, Array, float]:
        columns = cutout.whitened(np.concatenate([shape.derivatives(*places) for shape in shapes]))
        columns = columns.reshape(len(columns), -1).astype(float)
        model = columns[_LOG::_COUNT].sum(axis=0)
        return columns @ columns.T, columns @ (data - model), score_of(model)

    def score_of(model: Array) -> float:
        return float(np.dot(model.astype(float), data - model / 2))

    def image_of(shape: PacketShape) -> Array | None:
        envelope, phase = shape.envelope_and_phase(*places)
        # A shape that is huge where nothing was seen fits only through the whitening filter's tails.
        is_hidden = (envelope * cutout.apron).max() > _MOST_UNSEEN * (envelope * (cutout.weight > 0)).max()
        # Nothing holds the wavelength of a packet that has faded away.
        has_diverged = not np.hypot(*shape.frequency) * cell_km <= 1
        return None if is_hidden or has_diverged else envelope * np.cos(phase)

    curvature, pull, score = linearised(shapes)
    for _ in range(_MAX_STEPS * len(shapes)):
        if _gain(curvature, pull, free) < 0.2 + 2e-4 * score:
            break
        for _ in range(4):
            steps = np.split(_solved(curvature, pull, free, damping), starts)
            trial = [shape.moved(list(shape.free), step) for shape, step in zip(shapes, steps, strict=True)]
            images = [image for image in map(image_of, trial) if image is not None]
            gained = (
                score_of(cutout.whitened(np.sum(images, axis=0)).ravel()) - score
                if len(images) == len(trial)
                else 0.0
            )
            damping = damping / 5 if gained > 0 else max(damping * 8, 0.1)
            if gained > 0:
                break
        else:
            break
        shapes = trial
        curvature, pull, score = linearised(shapes)
        if gained < 0.05 + 1e-4 * score:
            break
    return list(shapes), score, curvature, pull


def _solved(curvature: Array, pull: Array, which: list[int], damping: float) -> Array:
    damped = curvature[which][:, which]
    damped.flat[:: len(which) + 1] = damped.diagonal() * (1 + damping) + 1e-30
    return np.asarray(np.linalg.solve(damped, pull[which]))


def _gain(curvature: Array, pull: Array, which: list[int]) -> float:
    """What a Gauss-Newton step in these parameters would take off χ²."""
    return float(pull[which] @ _solved(curvature, pull, which, 1e-4))
