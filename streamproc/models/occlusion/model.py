"""Images of things that glow and block light: brightness and transmission in a fixed box."""

import math
from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.box import BoxGrid
from streamproc.models.bands import band_of, in_order
from streamproc.models.model import Footprint, Model, Progress
from streamproc.models.occlusion.estimate import Estimate, Joint
from streamproc.models.occlusion.known import KnownTransmission, read_transmission
from streamproc.models.occlusion.products import middle_plane, volume_of
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.sweep import Medium
from streamproc.models.occlusion.window import Bundle, Window, pixel_rays
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

_RAYS_PER_VOXEL_OF_A_SIDE, _FEWEST_RAYS = 3, 2048
# While views still arrive, surfaces stay soft enough to move.
_ROLLING_FIRMNESS = 0.1
_LAST_PACE = 0.1
_IDLE_STEPS = 50


class Occlusion(Model):
    Settings = OcclusionSettings
    footprint = Footprint(volumes_per_band=2, scratch_volumes=13, bytes_per_window_pixel=40)

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.grid = BoxGrid.from_config(config.volume)
        path = self.settings.transmission_file
        self._known = None if path is None else read_transmission(path, self.grid.shape)
        self._estimate = self._fresh_estimate()
        self._windows: dict[str, Window] = {}
        self._random = np.random.default_rng(0)
        self._idle_steps = 0

    def warm_up(self) -> None:
        ones = np.ones((1, 1, 1), np.float32)
        Medium(ones, ones).gradient(np.ones((1, 7), np.float32), np.ones(1, np.float32))

    def add(self, view: View, effort: float) -> Fit:
        band, put_off = band_of(view), self.config.solves_whole_set and not self.rolling
        bundle = Bundle.of(view, self.grid, self.settings.rays_per_view, self._random)
        if band not in self._windows:
            window = Window(None if put_off else self.config.window.views, self._random)
            self._windows = in_order(self._windows | {band: window})
        self._windows[band].add(bundle)
        fit = _fit(self._estimate, band, [bundle])
        if not put_off:
            for _ in range(math.ceil(effort * self.settings.steps_per_frame)):
                self._step(self._estimate, band, 1.0, _ROLLING_FIRMNESS, newest=True)
            self._idle_steps = _IDLE_STEPS
        return fit

    def predict(self, view: View) -> Array:
        rays = pixel_rays(self.grid, view.camera)
        return self._estimate.render(band_of(view), rays).reshape(view.camera.shape)

    def refine(self) -> bool:
        if not self._idle_steps:
            return False
        self._idle_steps -= 1
        for band in self._windows:
            self._step(self._estimate, band, 1.0, _ROLLING_FIRMNESS)
        return True

    def finish(self, progress: Progress) -> None:
        """From scratch, since the first few views of a stream leave matter where there is none."""
        if not (self._windows and self.config.solves_whole_set):
            return
        for window in self._windows.values():
            window.recall()
        estimate, steps = self._fresh_estimate(), self.settings.steps
        first, window = next(iter(self._windows.items()))
        for last in estimate.stages():
            # Work that is cut short must leave an estimate on the final grid.
            self._estimate = estimate if last else self._estimate
            for step in range(steps):
                # Surfaces harden only once they are in place, and then the steps shrink to quiet the noise.
                share = (step + 1) / steps if last else 0.0
                pace, firmness = _LAST_PACE ** max(3 * share - 2, 0), min(max(2.5 * share - 1, 0), 1) ** 2
                for band in self._windows:
                    self._step(estimate, band, pace, firmness)
                progress(f"cycle {len(self.cycles) + 1}: step {step + 1} of {steps}")
            self.cycles.append(_fit(estimate, first, window.bundles))

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        if not (levels := in_order(self._estimate.levels)):
            return None
        media = {band: self._estimate.medium(band) for band in levels}
        depth = next(iter(media.values())).depth
        opacity = -np.expm1(-depth)
        bands = {band: levels[band] * opacity * medium.radiance for band, medium in media.items()}
        return volume_of(self.grid, np.exp(-depth), bands, max_voxels)

    def slice(self) -> Gridded | None:
        return middle_plane(self.volume())

    def _fresh_estimate(self) -> Estimate:
        if self._known is None:
            return Joint(self.grid.shape, self.settings)
        return KnownTransmission(self._known, self.settings)

    def _step(
        self, estimate: Estimate, band: str, pace: float, firmness: float, newest: bool = False
    ) -> None:
        count = max(round(_RAYS_PER_VOXEL_OF_A_SIDE * math.prod(estimate.shape) ** (2 / 3)), _FEWEST_RAYS)
        estimate.step(band, self._windows[band].draw(count, newest), pace, firmness)


def _fit(estimate: Estimate, band: str, bundles: Sequence[Bundle]) -> Fit:
    values = np.concatenate([each.checked.values for each in bundles])
    predicted = estimate.render(band, np.concatenate([each.checked.rays for each in bundles]))
    return Fit.of([(values, predicted, np.ones_like(values))])
