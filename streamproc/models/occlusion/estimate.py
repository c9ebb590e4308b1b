"""Transmission and brightness, fitted together to batches of rays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.occlusion.cells import Cells
from streamproc.models.occlusion.descent import Unknown, add_roughness
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.sweep import JITTER_VOXELS, Medium
from streamproc.models.occlusion.window import Batch

# Optical depths of one voxel side: as good as empty, and a transmission of 1e-9.
CLEAR, SOLID = 1e-5, -math.log(1e-9)
_FIRST_DEPTH_ACROSS = 1.0
# Shells start clearer, so that the box explains what it can.
_FIRST_DEPTH_IN_SHELLS = 0.1
_DEPTH_STRIDE = 0.15
_DEPTH_KNEE, _RADIANCE_KNEE = 0.5, 0.05
_BRIGHTNESS_PULL, _FEW_SOURCES = 400.0, 10.0
_COARSEST_SIDE = 24
_VOXELS_TO_PRUNE = 100_000


class Tuning(NamedTuple):
    """How a fit goes about its work. The smoothings and `compactness` multiply the settings."""

    first_radiance: float
    radiance_stride: float
    depth_smoothing: float
    radiance_smoothing: float
    compactness: float
    least_firmness: float
    # Dark haze before a brighter object fits as well as clear air, so what is thin thins by this much a step.
    clearing: float
    # Finer grids leave out matter that, if it filled the box, would have neither this depth nor this glow.
    thinnest: float
    faintest: float
    rays_per_voxel_of_a_side: float
    share_of_steps_at_full_size: float


# An object starts as a dim fog. A bright one is cleared so fast that faint objects go with it.
_FOR_OBJECTS = Tuning(0.3, 0.1, 1.0, 10.0, 1.0, 0.0, 0.02, 0.3, 0.03, 3.0, 1.0)
# A scene's detail is of low contrast, which penalties as strong as an object's would flatten.
_FOR_SCENES = Tuning(0.7, 0.03, 0.1, 0.5, 0.02, 0.1, 0.04, 4.0, math.inf, 1.2, 0.4)


class MediumFit(ABC):
    """One transmission, and a brightness for each band in `levels`, on `cells` that may get finer."""

    jitters = False

    def __init__(self, cells: Cells, settings: OcclusionSettings) -> None:
        self.cells, self.settings = cells, settings
        self.has_surroundings = len(cells.grids) > 1
        self.tuning = _FOR_SCENES if self.has_surroundings else _FOR_OBJECTS
        self.levels: dict[str, float] = {}
        self.backgrounds: dict[str, float] = {}

    @abstractmethod
    def medium(self) -> Medium:
        """In units of each band's level."""

    @abstractmethod
    def step(self, batch: Batch, pace: float, firmness: float) -> None:
        """`pace` scales the step and `firmness` the demand for compact light. Both go up to 1."""

    @abstractmethod
    def stages(self) -> Iterator[bool]:
        """Move through the grids of a solve from scratch, saying at each whether it is the last."""

    def _take_levels(self, batch: Batch) -> None:
        """Behind the surroundings lies what no view saw, for which the scene's mean is the best guess."""
        self.levels = batch.levels
        self.backgrounds = (
            batch.means if self.has_surroundings else dict.fromkeys(batch.levels, self.settings.background)
        )

    def _background(self) -> Array:
        return np.array([self.backgrounds[band] / level for band, level in self.levels.items()])

    def _misfit_weight(self, batch: Batch) -> float:
        """Penalties are sums over the voxels of a surface, so this keeps the balance on any grid."""
        return math.prod(self.cells.shape) / max(self.cells.shape) / (len(batch.values) * batch.power)


class Joint(MediumFit):
    """The unknowns are log τ, in which empty space and solid matter are equally near, and the radiance c."""

    jitters = True

    def __init__(self, grids: Sequence[BoxGrid], settings: OcclusionSettings, coarse: bool = False) -> None:
        self._across = max(grids[0].shape)
        self._halvings = max(int(math.log2(self._across / _COARSEST_SIDE)), 1) * coarse
        super().__init__(Cells.filling(grids, self._halvings), settings)
        fog = np.full(self.cells.count, _FIRST_DEPTH_IN_SHELLS)
        fog[: math.prod(self.cells.shape)] = _FIRST_DEPTH_ACROSS
        self._log_depth = Unknown(
            np.log(fog / self._across), (math.log(CLEAR), math.log(SOLID)), _DEPTH_STRIDE
        )
        self._radiances: list[Unknown] = []
        self._random = np.random.default_rng(0)

    def medium(self) -> Medium:
        radiances = [each.values for each in self._radiances]
        return Medium(self.cells, np.exp(self._log_depth.values), radiances, self._background())

    def step(self, batch: Batch, pace: float, firmness: float) -> None:
        cells, settings, tuning, bands = self.cells, self.settings, self.tuning, len(batch.levels)
        while len(self._radiances) < bands:
            even = np.full(cells.count, tuning.first_radiance, np.float32)
            self._radiances.append(Unknown(even, (0, np.inf), tuning.radiance_stride))
        self._take_levels(batch)
        depth, radiances = np.exp(self._log_depth.values), [each.values for each in self._radiances]
        coarseness, background = self._across / max(cells.shape), self._background()
        compactness = bands * settings.compactness * tuning.compactness * max(firmness, tuning.least_firmness)
        if self.has_surroundings:
            # Against a background that keeps changing, only what is opaque fits.
            background = self._random.uniform(0, 2, batch.values.shape) * background
            compactness /= coarseness
        # Detail finer than a voxel would otherwise be imitated by bright voxels behind slits of dark ones.
        jitter = self._random.uniform(-JITTER_VOXELS, JITTER_VOXELS, (len(batch.rays), 3))
        medium = Medium(cells, depth, radiances, background)
        gradient = medium.gradient(batch.rays, batch.values, compactness, jitter, self.has_surroundings)
        gradient *= self._misfit_weight(batch)
        if not self.has_surroundings:
            add_pull(gradient, cells.shape, coarseness, depth, radiances, settings.pull)
        gradient[0] *= depth
        if smoothing := settings.smoothing:
            weight = bands * smoothing * tuning.depth_smoothing
            add_roughness(gradient[0], self._log_depth.values, cells.neighbours, weight, _DEPTH_KNEE)
            weight = smoothing * tuning.radiance_smoothing
            for row, radiance in zip(gradient[1:], radiances, strict=True):
                add_roughness(row, radiance, cells.neighbours, weight, _RADIANCE_KNEE)
        if settings.pull:
            self._log_depth.values -= pace * tuning.clearing / (1 + depth * self._across)
        for unknown, row in zip([self._log_depth, *self._radiances], gradient, strict=True):
            unknown.descend(row, pace)

    def stages(self) -> Iterator[bool]:
        for left in range(self._halvings - 1, -1, -1):
            yield False
            coarse, wanted = self.cells, None
            if math.prod(coarse.grids[0].shape) > _VOXELS_TO_PRUNE * 8**left:
                depth = np.exp(self._log_depth.values) * self._across
                glow = depth * np.max([each.values for each in self._radiances], axis=0)
                wanted = (depth > self.tuning.thinnest) | (glow > self.tuning.faintest)
            self.cells = fine = coarse.refined(left, wanted)
            self._log_depth = self._log_depth.restarted(
                fine.interpolated(coarse, self._log_depth.values, math.log(CLEAR))
            )
            self._radiances = [
                each.restarted(fine.interpolated(coarse, each.values, self.tuning.first_radiance))
                for each in self._radiances
            ]
        yield True


def add_pull(
    gradient: Array,
    shape: tuple[int, ...],
    sides: float,
    depth: Array,
    radiances: Sequence[Array],
    pull: float,
) -> None:
    """The pull toward empty space, for voxels that are `sides` across, in a box of this shape. In each band
    it is ½·pull·(Σ(1 − a)² + w·S / (S₀ + S)).

    S is Σs². While it is small, as for a few point sources, the pull on it removes their ghosts. It levels
    off for a large surface, which it would only make translucent.
    """
    transmission = np.exp(-sides * depth)
    opacity, weight = 1 - transmission, _BRIGHTNESS_PULL * math.prod(shape) / max(shape)
    for row, radiance in zip(gradient[1:], radiances, strict=True):
        brightness = opacity * radiance
        slope = _FEW_SOURCES / (_FEW_SOURCES + float(brightness @ brightness)) ** 2
        by_brightness = brightness * (pull * weight * slope)
        gradient[0] += sides * transmission * (pull * opacity + by_brightness * radiance)
        row += opacity * by_brightness
