"""Transmission and brightness, fitted together to batches of rays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from streamproc.arrays import Array
from streamproc.models.occlusion.descent import Unknown, roughness_gradient
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.sweep import Medium
from streamproc.models.occlusion.window import Batch

Shape = tuple[int, ...]

# Optical depths of one voxel side: as good as empty, and a transmission of 1e-9.
CLEAR, SOLID = 1e-5, -math.log(1e-9)
# A dim fog. A bright one is cleared so fast that faint objects go with it.
_FIRST_DEPTH_ACROSS, _FIRST_RADIANCE = 1.0, 0.3
_DEPTH_STRIDE, _RADIANCE_STRIDE = 0.15, 0.1
_DEPTH_KNEE, _RADIANCE_KNEE, _RADIANCE_SMOOTHING = 0.5, 0.05, 10.0
# Detail finer than a voxel would otherwise be imitated by bright voxels behind slits of dark ones.
_JITTER_VOXELS = 0.4
# Dark haze before a brighter object fits as well as clear air, so what is thin thins by this much a step.
_CLEARING = 0.02
_BRIGHTNESS_PULL, _FEW_SOURCES = 400.0, 10.0
_COARSEST_SIDE = 24


class Estimate(ABC):
    """One transmission, and a brightness for each band. `shape` is that of the grid it is on for now."""

    def __init__(self, shape: Shape, settings: OcclusionSettings) -> None:
        self.shape = self._final_shape = shape
        self.settings = settings
        self.levels: dict[str, float] = {}

    @abstractmethod
    def medium(self, band: str) -> Medium:
        """In units of the band's level."""

    @abstractmethod
    def step(self, band: str, batch: Batch, pace: float, firmness: float) -> None:
        """`pace` scales the step and `firmness` the demand for compact light. Both go up to 1."""

    @abstractmethod
    def stages(self) -> Iterator[bool]:
        """Move through the grids of a solve from scratch, saying at each whether it is the last."""

    def render(self, band: str, rays: Array) -> Array:
        if band not in self.levels:
            return np.full(len(rays), self.settings.background, np.float32)
        return self.levels[band] * self.medium(band).render(self._on_grid(rays))

    def _on_grid(self, rays: Array) -> Array:
        """Lengths, and with them optical depths, stay in sides of the final voxels."""
        scale = np.divide(self.shape, self._final_shape)
        return np.asarray(rays * np.array([*scale, *scale, 1], np.float32))

    def _misfit_weight(self, batch: Batch) -> float:
        """Penalties are sums over the voxels of a surface, so this keeps the balance on any grid."""
        return math.prod(self.shape) / max(self.shape) / (len(batch.values) * batch.power)


class Joint(Estimate):
    """The unknowns are log τ, in which empty space and solid matter are equally near, and the radiance c."""

    def __init__(self, shape: Shape, settings: OcclusionSettings) -> None:
        super().__init__(shape, settings)
        fog = np.full(shape, math.log(_FIRST_DEPTH_ACROSS / max(shape)), np.float32)
        self._log_depth = Unknown(fog, (math.log(CLEAR), math.log(SOLID)), _DEPTH_STRIDE)
        self._radiance: dict[str, Unknown] = {}
        self._random = np.random.default_rng(0)

    def medium(self, band: str) -> Medium:
        background = self.settings.background / self.levels[band]
        return Medium(np.exp(self._log_depth.values), self._radiance[band].values, background)

    def step(self, band: str, batch: Batch, pace: float, firmness: float) -> None:
        if band not in self._radiance:
            dim = np.full(self.shape, _FIRST_RADIANCE, np.float32)
            self._radiance[band] = Unknown(dim, (0, np.inf), _RADIANCE_STRIDE)
        self.levels[band] = batch.level
        medium, rays = self.medium(band), self._on_grid(batch.rays)
        jitter = np.tile(self._random.uniform(-_JITTER_VOXELS, _JITTER_VOXELS, (len(rays), 3)), 2)
        rays[:, :6] = np.clip(rays[:, :6] + jitter, 0, self.shape * 2)
        gradient = medium.gradient(rays, batch.values, firmness * self.settings.compactness)
        gradient *= self._misfit_weight(batch)
        coarseness = max(self._final_shape) / max(self.shape)
        add_pull(gradient, coarseness, medium, self.settings.pull)
        by_depth, by_radiance = gradient
        by_depth *= medium.depth
        if smoothing := self.settings.smoothing:
            by_depth += smoothing * roughness_gradient(self._log_depth.values, _DEPTH_KNEE)
            by_radiance += (
                smoothing * _RADIANCE_SMOOTHING * roughness_gradient(medium.radiance, _RADIANCE_KNEE)
            )
        if self.settings.pull:
            self._log_depth.values -= pace * _CLEARING / (1 + medium.depth * max(self._final_shape))
        self._log_depth.descend(by_depth, pace)
        self._radiance[band].descend(by_radiance, pace)

    def stages(self) -> Iterator[bool]:
        halvings = max(int(math.log2(max(self._final_shape) / _COARSEST_SIDE)), 1)
        for left in range(halvings, -1, -1):
            self.shape = tuple(-(-size // 2**left) for size in self._final_shape)
            self._log_depth = self._log_depth.resampled(self.shape)
            self._radiance = {band: each.resampled(self.shape) for band, each in self._radiance.items()}
            yield left == 0


def add_pull(gradient: Array, sides: float, medium: Medium, pull: float) -> None:
    """The pull toward empty space, for voxels that are `sides` across: ½·pull·(Σ(1 − a)² + w·S / (S₀ + S)).

    S is Σs². While it is small, as for a few point sources, the pull on it removes their ghosts. It levels
    off for a large surface, which it would only make translucent.
    """
    transmission = np.exp(-sides * medium.depth)
    opacity = 1 - transmission
    brightness, weight = opacity * medium.radiance, _BRIGHTNESS_PULL * opacity.size / max(opacity.shape)
    slope = _FEW_SOURCES / (_FEW_SOURCES + float(np.square(brightness).sum())) ** 2
    by_brightness = brightness * (pull * weight * slope)
    gradient[0] += sides * transmission * (pull * opacity + by_brightness * medium.radiance)
    gradient[1] += opacity * by_brightness
