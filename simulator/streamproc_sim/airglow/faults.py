"""What an imperfect instrument and unwanted light do to a rendered image.

Places in the field run from −1 to 1, rightwards and downwards. Brightness is relative to the layer.
"""

from functools import cached_property

import numpy as np

from streamproc.arrays import Array
from streamproc_sim.airglow.settings import FaultSettings, Passing

# Of the smooth patterns, in half widths of the field.
_CORRELATION_LENGTH = 0.3
_PATTERN_TERMS = 64
_MEAN_HIT = 5.0
_ARRAY_EDGE = 0.02
_ARRAY_PANEL = 0.17
_ARRAY_SWING_RAD = 0.5
_GLINTS = 8
_GLINT_RADIUS = 0.04


class Faults:
    """The faults of one telescope. All telescopes see the same array, stray light and twilight."""

    def __init__(self, settings: FaultSettings, seed: int, telescope: int, secant: Array) -> None:
        """`secant` is each pixel's slant through the layer."""
        self._settings, self._seed, self._telescope = settings, seed, telescope
        size = len(secant)
        self._right = ((2 * np.arange(size) + 1) / size - 1).astype(np.float32)
        self._down = self._right[:, None]
        middle = slice((size - 1) // 2, size // 2 + 1)
        self._slant = np.nan_to_num(secant / secant[middle, middle].mean(), nan=1.0).astype(np.float32)
        shared = np.random.default_rng([seed, 4])
        self._array_rad = np.pi / 4 + np.pi / 2 * shared.integers(4) + shared.uniform(-0.3, 0.3)
        self._glare_rad, self._stray_rad = shared.uniform(0, 2 * np.pi, 2)
        self._stray_miss = shared.uniform(-0.5, 0.5)
        self._sun_rad = -np.pi / 2 + shared.uniform(-1, 1)
        self._glints = shared.uniform((0.03, -0.7, 5, 0), (0.7, 0.7, 40, 2 * np.pi), (_GLINTS, 4))

    @cached_property
    def response(self) -> Array:
        """The factor on each pixel's light. Apart from single pixels and lines, it is 1 in the middle."""
        settings, random = self._settings, np.random.default_rng([self._seed, 5, self._telescope])
        flat = 1 + self._pattern(random, settings.flat_smooth, settings.flat_pixels, settings.flat_lines)
        vignetting = 1 - settings.vignetting * (self._right**2 + self._down**2) / 2
        return np.asarray(flat * vignetting / (self._slant if settings.slant_removed else 1), np.float32)

    @cached_property
    def offset(self) -> Array:
        """What is added to each pixel, in equal parts smooth, by pixel, by row and by column."""
        part = self._settings.offset / 2
        return self._pattern(np.random.default_rng([self._seed, 6, self._telescope]), part, part, part)

    def applied(self, light: Array, step: int, time_s: float) -> Array:
        """The light as the faulty instrument takes it in."""
        settings, random = self._settings, np.random.default_rng([self._seed, 7, self._telescope, step])
        light = light + self._twilight(time_s)
        if (array := self._array(time_s)) is not None:
            light += array[0] * (array[1] - light)
        light += self._glare(time_s) + self._stray_light(time_s)
        light = light * self.response * (1 + settings.flicker * random.standard_normal()) + self.offset
        hit = random.choice(light.size, random.binomial(light.size, settings.hits), replace=False)
        light.flat[hit] += random.exponential(_MEAN_HIT, len(hit))
        return np.asarray(light)

    def blocked(self, time_s: float) -> Array:
        """The share of each pixel that the solar array hides."""
        array = self._array(time_s)
        return np.zeros_like(self._slant) if array is None else array[0]

    def _pattern(self, random: np.random.Generator, smooth: float, pixels: float, lines: float) -> Array:
        """Random parts with these standard deviations. The smooth one is 0 in the middle."""
        size = len(self._right)
        per_down, per_right = random.normal(0, 1 / _CORRELATION_LENGTH, (2, _PATTERN_TERMS))
        terms = np.exp(2j * np.pi * random.random(_PATTERN_TERMS))
        field = ((terms * np.exp(1j * self._down * per_down)) @ np.exp(1j * self._down * per_right).T).real
        rows, cols = random.standard_normal((2, size))
        pattern = smooth * (field - terms.sum().real) / field.std() + lines * (rows[:, None] + cols)
        return np.asarray(pattern + pixels * random.standard_normal((size, size)), np.float32)

    def _towards(self, angle_rad: float) -> Array:
        return self._right * float(np.cos(angle_rad)) + self._down * float(np.sin(angle_rad))

    def _blob(self, place: complex, radius: float) -> Array:
        down, right = (self._down - float(place.imag)) / radius, (self._right - float(place.real)) / radius
        # Tails that underflow would be slow to compute with.
        return np.asarray(np.exp(-np.minimum(down**2, 50) / 2) * np.exp(-np.minimum(right**2, 50) / 2))

    def _twilight(self, time_s: float) -> Array | float:
        """Sunlit air, brighter towards the sun and along slanted rays."""
        twilight = self._settings.twilight
        if not twilight.brightness:
            return 0.0
        level = twilight.brightness * float(np.exp(min(time_s - twilight.peak_s, 0) / twilight.rise_s))
        slant = 1 + twilight.slanted * (self._slant - 1)
        return np.asarray(level * slant * np.exp(twilight.gradient * self._towards(self._sun_rad)))

    def _array(self, time_s: float) -> tuple[Array, Array] | None:
        """The hidden share and the array's own light. It swings in over a corner and out again."""
        array = self._settings.array
        if not array.cover or (progress := _progress(array, time_s)) is None:
            return None
        angle_rad = self._array_rad + _ARRAY_SWING_RAD * (progress - 0.5)
        outwards = self._towards(angle_rad)
        edge = float(np.quantile(outwards, 1 - array.cover * np.sin(np.pi * progress)))
        depth = outwards - edge
        own = array.brightness * (1 + 0.5 * np.cos(2 * np.pi / _ARRAY_PANEL * depth))
        for inside, aside, period_s, phase in self._glints if array.glint else ():
            flash = float(max(np.sin(2 * np.pi * time_s / period_s + phase), 0) ** 4)
            place = (edge + inside + 1j * aside) * np.exp(1j * angle_rad)
            own += array.glint * flash * self._blob(place, _GLINT_RADIUS)
        return np.clip(0.5 + depth / _ARRAY_EDGE, 0, 1), own

    def _glare(self, time_s: float) -> Array | float:
        """A glow that swells and fades at one edge of the field."""
        glare = self._settings.glare
        if not glare.brightness or (progress := _progress(glare, time_s)) is None:
            return 0.0
        swell = float(np.sin(np.pi * progress) ** 2)
        return glare.brightness * swell * self._blob(np.exp(1j * self._glare_rad), glare.radius)

    def _stray_light(self, time_s: float) -> Array | float:
        """A patch that crosses the field."""
        stray = self._settings.stray_light
        if not stray.brightness or (progress := _progress(stray, time_s)) is None:
            return 0.0
        way = (2 * progress - 1) * (2**0.5 + 3 * stray.radius)
        place = (way + 1j * self._stray_miss) * np.exp(1j * self._stray_rad)
        return stray.brightness * self._blob(place, stray.radius)


def _progress(event: Passing, time_s: float) -> float | None:
    """From 0 to 1 while the event lasts."""
    since_s = time_s - event.start_s
    if event.every_s and since_s > 0:
        since_s %= event.every_s
    return since_s / event.duration_s if 0 < since_s < event.duration_s else None
