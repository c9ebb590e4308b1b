"""The priors of the maps: isotropic spectra that are learnt from the data, and the errors that they imply.

A spectrum is the logarithm of a power density, in km² for a scene of level 1, at wavelengths an octave apart.
There is one for the layer and one for each cloud map.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamproc.arrays import Array
from streamproc.models.layers.design import CLOUD, GLOW, LAYER, Design
from streamproc.models.layers.solver import groups
from streamproc.projection.layer_fit.equations import mode_covariances

_KNOTS_KM = 1280.0 / 2.0 ** np.arange(13)
_OUTER_SCALE_KM = 900.0
# The first guess: the RMS and the slope of the layer and of the clouds, and the share of the clouds' power
# that changes with the angle. What a later band adds to the first is this much weaker.
_LAYER_GUESS, _CLOUD_GUESS, _ANGULAR_SHARE, _FOLLOWER_SHARE = (0.1, 3.0), (0.2, 8 / 3), 2e-3, 0.1
# From one octave to the next, a spectrum is expected to leave its guess by this much.
_ROUGHNESS = 0.8
# Waves come in packets, which a spectrum of the whole window understates. So that they keep their amplitude,
# the layer is given at least this density down to this wavelength.
_WAVE_DENSITY_KM2, _WAVE_KM = 0.015, 20.0
# The layer's level and the two glows wander on scales that a window's spectrum cannot measure: over these
# distances, and with an RMS that is learnt between these bounds. They slope across a swath of this width
# by this share of their variance. The glows also flicker from frame to frame.
WANDER_KM, FIRST_WANDER_RMS = np.array([1000.0, 600.0, 600.0]), np.array([0.2, 0.002, 0.002])
_LEAST_WANDER_RMS, _MOST_WANDER_RMS = np.array([0.05, 0.001, 0.001]), 3.0
_WANDER_WIDTH_KM, _WANDER_SLOPE, _FLICKER_KM = 600.0, 0.06, 2e-4
# The shading explains the clouds' parallax at wavelengths over this, but for at least this share of its
# power.
_SHADED_KM, _LEAST_UNEXPLAINED = 30.0, 0.02
# Deblurring gives up on modes of which less than this reaches the samples.
_LEAST_RESPONSE = 0.03


def _power_law(rms: float, slope: float) -> Array:
    density_km2 = rms**2 * (slope - 2) / (2 * np.pi) * _OUTER_SCALE_KM**2
    return np.asarray(np.log(density_km2) - slope / 2 * np.log1p((_OUTER_SCALE_KM / _KNOTS_KM) ** 2))


def first_spectra(terms: int, follows: bool) -> Array:
    clouds = _power_law(*_CLOUD_GUESS)
    angular = [clouds + np.log(_ANGULAR_SHARE / n) for n in range(1, terms)]
    spectra = np.array([_power_law(*_LAYER_GUESS), clouds, *angular])
    return np.asarray(spectra + follows * np.log(_FOLLOWER_SHARE))


@dataclass(frozen=True)
class Blur:
    """In cells: a pixel's width, the smear of the exposure and the layer's standard deviation in height."""

    pixel: float
    smear: float
    thickness: float


@dataclass(frozen=True, eq=False)
class Spectra:
    """The spectra on some modes `across` and `along` the track. Arrays are [across, map, along].

    The maps that are solved for are blurred as the samples are. Spreading pixels over cells colours the
    noise, and dividing the priors by that colour lets the solver take it as white.
    """

    design: Design
    knots: Array
    wander_rms: Array
    unexplained: Array
    blur: Blur
    cloud_top_km: float
    below_sigma: float
    # The brightness that waves are a share of, against a dark night's. A later band adds no waves of its own.
    wave_level: float
    across: Array
    along: Array
    # For each mode across the track, what a later band's layer inherits of the first one's error in its mean.
    inherited: Array | None = None

    @cached_property
    def _cycles(self) -> tuple[Array, Array]:
        """For each cell, across and along."""
        layout = self.design.layout
        return self.across[:, None] / (2 * layout.cols), self.along[None, :] / layout.length

    @cached_property
    def colour(self) -> Array:
        y, x = self._cycles
        return np.asarray((2 + np.cos(2 * np.pi * x)) * (2 + np.cos(2 * np.pi * y)) / 9)

    @cached_property
    def response(self) -> Array:
        """How much of a mode of the layer, and of the clouds, reaches the samples."""
        (y, x), blur, design = self._cycles, self.blur, self.design
        layout, rate = design.layout, 2 * (np.pi * blur.thickness) ** 2
        common_y, common_x = (np.sinc(each) ** 2 * np.sinc(each * blur.pixel) for each in (y, x))
        deep_x = np.exp(-rate * (x[..., None] * layout.tan_along) ** 2) @ design.shares
        tangents = layout.tan_across[np.abs(layout.tan_across) <= max(np.abs(layout.tan_along).max(), 0.1)]
        deep_y = np.exp(-rate * y**2 * np.mean(tangents**2) if tangents.size else 0 * y)
        layer = (common_y * deep_y) * (common_x * deep_x * np.sinc(x * blur.smear))
        return np.stack([layer, common_y * (common_x * np.sinc(x * blur.smear))], axis=1)

    def _octaves(self, stretch: float) -> Array:
        y, x = self._cycles
        cycles_km = np.hypot(y / stretch, x, dtype=np.float32) / self.design.layout.cell_km
        return np.asarray(
            np.clip(np.log2(np.maximum(cycles_km * _KNOTS_KM[0], 1)), 0, len(_KNOTS_KM) - 1.001)
        )

    @cached_property
    def octaves(self) -> list[Array]:
        """Where each map's modes lie among the knots. A column of the clouds is wider than one of the
        layer."""
        clouds = self._octaves(self.design.layout.cloud_stretch)
        return [self._octaves(1.0), *[clouds] * (len(self.knots) - 1)]

    @cached_property
    def learnt(self) -> Array:
        """The variance that the knots give each mode, without the glow."""
        steps = np.arange(len(_KNOTS_KM) * 32) / 32
        tables = [np.exp(np.interp(steps, np.arange(len(own)), own)).astype(np.float32) for own in self.knots]
        density = [table[(at * 32 + 0.5).astype(int)] for table, at in zip(tables, self.octaves, strict=True)]
        return np.asarray(np.stack(density, axis=1) / np.float32(self.design.layout.cell_km**2))

    @cached_property
    def wave_floor(self) -> Array:
        density_km2 = (
            _WAVE_DENSITY_KM2 * np.minimum(_KNOTS_KM[0] / 2 ** self.octaves[LAYER] / _WAVE_KM, 1) ** 3
        )
        return np.asarray(self.wave_level**2 * density_km2 / self.design.layout.cell_km**2)

    @cached_property
    def seen_share(self) -> Array:
        """From a true map's variance to that of the map which is solved for."""
        share = (self.response**2 + _LEAST_RESPONSE**2) / self.colour[:, None]
        return np.asarray(share[:, [LAYER] + [CLOUD] * (len(self.knots) - 1)], np.float32)

    @cached_property
    def _wander_across(self) -> Array:
        layout = self.design.layout
        # A steady slope across the swath has modes that fall off like this.
        slope = _WANDER_SLOPE * min(layout.cols * layout.cell_km / _WANDER_WIDTH_KM, 2) ** 2
        shares = np.where(self.across > 0, slope / np.maximum(self.across, 1.0) ** 4, 1)
        return np.asarray(layout.cols * shares[:, None, None])

    @cached_property
    def wander(self) -> Array:
        """What it adds to the variance of the layer and of each glow."""
        rows = WANDER_KM[:, None] / self.design.layout.cell_km
        along = 4 * rows / (1 + (2 * np.pi * self._cycles[1] * rows) ** 2) ** 2
        return np.asarray(self._wander_across * (self.wander_rms[:, None] ** 2 * along))

    @cached_property
    def parallax(self) -> tuple[Array, Array]:
        """What the clouds' heights add to the later cloud maps, at large scales and at small ones.

        At large scales the shading accounts for all but the share that is `unexplained`.
        """
        power = self.learnt[:, CLOUD, None] * self._parallax_shares(self._cycles[1][0])
        large = np.exp(-((2 ** self.octaves[CLOUD] * _SHADED_KM / _KNOTS_KM[0]) ** 2), dtype=np.float32)[
            :, None
        ]
        return power * large * self.unexplained[:, None].astype(np.float32), power * (1 - large) ** 2

    @cached_property
    def variance(self) -> Array:
        layout = self.design.layout
        variance = self.learnt.copy()
        variance[:, LAYER] += self.wave_floor
        variance[:, CLOUD + 1 :] += np.add(*self.parallax)
        variance *= self.seen_share
        flicker = _FLICKER_KM / layout.cell_km * self._wander_across
        variance = np.concatenate([variance, self.wander[:, 1:] + flicker], axis=1, dtype="f4")
        variance[:, LAYER] += self.wander[:, 0]
        if self.inherited is not None:
            variance[:, LAYER, 0] += self.inherited[self.across]
        # Nothing is assumed of the layer's level.
        variance[0, [LAYER, CLOUD], 0] = layout.cols * layout.length * np.array([1, self.below_sigma**2])
        return np.asarray(variance)

    def _parallax_shares(self, cycles: Array) -> Array:
        """The power that tops anywhere up to `cloud_top_km` put in each later cloud map, over the first's."""
        design, heights_km = self.design, np.linspace(-0.4, 0.4, 9) * self.cloud_top_km
        turns = cycles[:, None, None] * heights_km[:, None] / design.layout.cell_km * design.layout.tan_along
        power = (np.abs(np.exp(2j * np.pi * turns) @ (design.basis * design.shares).T) ** 2).mean(axis=1)
        return np.asarray((power[:, 1:] / power[:, :1]).T, np.float32)

    def deblurring(self) -> Array:
        """What takes the solved layer's modes to those of the true one."""
        response = self.response[:, LAYER]
        return np.asarray(response / (response**2 + _LEAST_RESPONSE**2), np.float32)

    def posterior(self, second_moments: Array) -> Array:
        """The covariance, [across, along, map, map], that samples with these moments in every row would
        leave."""
        sigma = np.sqrt(self.variance.transpose(0, 2, 1), dtype=float)
        outer = sigma[..., None] * sigma[..., None, :]
        scaled = outer * self.design.curvature(second_moments, self.along)
        return np.asarray(outer * np.linalg.inv(scaled + np.eye(sigma.shape[2])))

    def resolved(self, second_moments: Array) -> Array:
        """The share of each mode's variance that such samples take away."""
        sigma = np.sqrt(self.variance.transpose(0, 2, 1), dtype=float)
        covariances = mode_covariances(sigma, self.design.curvature(second_moments, self.along))
        left = np.einsum("yffk->yfk", covariances).real.astype(float) / self.variance
        return np.asarray(np.clip(1 - left, 0, 1))

    def layer_variance(self, resolved: Array, constant: Array) -> float:
        """Of a cell, from grouped modes. `constant` is that of the modes which are constant along the
        track."""
        left, layout = 1 - resolved[:, LAYER], self.design.layout
        variance = (
            left * (self.learnt[:, LAYER] + self.wave_floor + self.wander[:, 0]) - left**2 * self.wave_floor
        )
        variance[:, 0] = np.maximum(variance[:, 0], constant / self.seen_share[:, LAYER, 0])
        return float((variance * group_counts(self)).sum() / (layout.cols * layout.length))


def group_of(count: int) -> Array:
    """The group that each of so many modes lies in."""
    return np.asarray(np.searchsorted(groups(count)[0], np.arange(count), "right") - 1)


def group_counts(spectra: Spectra) -> Array:
    """How many real modes each of the grouped modes stands for. The level is not among them."""
    layout = spectra.design.layout
    across, along = (np.diff(groups(size)[0], append=size) for size in (layout.cols, layout.length // 2 + 1))
    counts = across[:, None] * np.where(np.arange(len(along)), 2.0 * along, 1)
    counts[0, 0] = 0
    return np.asarray(counts)


def group_means(values: Array) -> Array:
    """Of an array [across, map, along], over each group of modes."""
    for axis in (0, 2):
        starts = groups(values.shape[axis])[0]
        counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (2 - axis))
        values = np.add.reduceat(values, starts, axis) / counts
    return values


def bounded_wander(rms: Array, leads: bool) -> Array:
    """A later band's layer wanders mostly with the first one's."""
    return np.asarray(
        np.clip(rms, _LEAST_WANDER_RMS * [1 if leads else _FOLLOWER_SHARE, 1, 1], _MOST_WANDER_RMS)
    )


def relearnt_unexplained(grouped: Spectra, resolved: Array, power: Array, area: float) -> Array:
    """By MacKay's update."""
    later = np.s_[:, CLOUD + 1 : len(grouped.knots)]
    shares = group_counts(grouped)[:, None] * area * grouped.parallax[0] * grouped.seen_share[later]
    # The many short waves would have all the say, and it is the long ones that can pass for the layer.
    shares = shares / grouped.variance[later] / np.maximum(2 ** grouped.octaves[CLOUD] / 8, 1)[:, None] ** 2
    found, expected = ((shares * each[later]).sum(axis=(0, 2)) + 1 for each in (power, resolved))
    return np.asarray(np.clip(grouped.unexplained * found / expected, _LEAST_UNEXPLAINED, 2))


def relearnt(grouped: Spectra, resolved: Array, power: Array, area: float, rate: float) -> Array:
    """Knots one step nearer to the maximum of the marginal likelihood.

    `power` is the mean square of the solved modes over their priors, in the share `area` of the maps that was
    well seen. With the right spectra it equals `resolved`.
    """
    knots, counts = grouped.knots.copy(), group_counts(grouped) * area / 2
    # Taking out the mean along the well seen rows has emptied about this many modes.
    counts *= np.minimum(grouped.along * area**0.5, 1) ** 2
    scale = grouped.seen_share / grouped.variance[:, :GLOW]
    slopes = np.diff(np.eye(len(_KNOTS_KM)), axis=0)
    smoothing = slopes.T @ slopes / _ROUGHNESS**2
    for index, old in enumerate(grouped.knots):
        share, known = grouped.learnt[:, index] * scale[:, index], resolved[:, index]
        expected = known - (index == LAYER) * known**2 * grouped.wave_floor * scale[:, index]
        hats = np.maximum(1 - np.abs(grouped.octaves[index][..., None] - np.arange(len(old))), 0)
        excess = np.einsum("yx,yxk->k", counts * share * (power[:, index] / grouped.colour - expected), hats)
        information = np.einsum("yx,yxk->k", counts * (share * known) ** 2, hats) + 1e-9
        target = old + np.log(np.clip(1 + excess / information, 0.15, 15))
        guess = knots[CLOUD] if index > CLOUD else _power_law(*(_CLOUD_GUESS if index else _LAYER_GUESS))
        # What the data say nothing of stays nearly where it is, and follows its neighbours.
        weight = np.diag(np.minimum(information, 100))
        pull = weight @ (target - guess) + 0.05 * (old - guess)
        new = guess + np.linalg.solve(weight + 0.05 * np.eye(len(old)) + smoothing, pull)
        knots[index] = np.clip(old + rate * (new - old), guess - 14, guess + 9)
    return knots
