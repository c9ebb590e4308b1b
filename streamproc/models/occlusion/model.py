"""Images of things that glow and block light: brightness and transmission in a fixed box."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Parallel
from streamproc.models.bands import band_of
from streamproc.models.model import Footprint, Model, Progress
from streamproc.models.occlusion.cells import pixel_rays
from streamproc.models.occlusion.estimate import Joint, MediumFit
from streamproc.models.occlusion.known import KnownTransmission, read_transmission
from streamproc.models.occlusion.products import COLOURS, middle_plane, volume_of_fit
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.surroundings import fills_the_frame, shells_around
from streamproc.models.occlusion.window import Bundle, RayWindow, identity_of
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

log = structlog.get_logger()

_FEWEST_RAYS = 2048
# While views still arrive, surfaces stay soft enough to move.
_ROLLING_FIRMNESS = 0.1
_LAST_PACE = 0.1
_IDLE_STEPS = 50


class Occlusion(Model):
    Settings = OcclusionSettings
    footprint = Footprint(volumes_per_band=7, scratch_volumes=14, bytes_per_window_pixel=40)

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.grid = BoxGrid.from_config(config.volume)
        path = self.settings.transmission_file
        self._known = None if path is None else read_transmission(path, self.grid.shape)
        self._may_surround = (
            path is None and min(self.grid.shape) > 1 and self.settings.surroundings is not False
        )
        if self.settings.surroundings and not self._may_surround:
            raise InputError("model.surroundings needs a volume of several layers, and no transmission_file")
        self._put_off = config.solves_whole_set and not rolling
        self._random = np.random.default_rng(0)
        self._window = RayWindow(None if self._put_off else config.window.views, self._random)
        self._left_out = RayWindow(None, self._random)
        self._numbers: dict[Hashable, int] = {}
        self._fit: MediumFit | None = None
        # How many more views show a scene than an object set apart.
        self._votes_for_scene = 0
        self._white = 0.0
        self._idle_steps = 0

    def warm_up(self) -> None:
        box = BoxGrid(np.zeros(3), np.ones(3), (1, 1, 1), 1.0)
        view = View(Parallel(np.eye(3), np.eye(3), np.full(3, 0.5), (1, 1)), np.ones((1, 1)), np.ones((1, 1)))
        bundle = Bundle(view, box, 1, False, self._random)
        bundle.add("default", view)
        self._window.add(bundle)
        self._step(Joint([box], OcclusionSettings()), 1.0, 1.0)

    def add(self, view: View, effort: float) -> Fit:
        band, settings = _band_of(view), self.settings
        camera = identity_of(view.camera)
        number = self._numbers.get(camera, len(self._numbers))
        window = self._left_out if number in settings.leave_out else self._window
        bundle = window.lacking(band, view.camera) or Bundle(
            view, self.grid, settings.rays_per_view, self._may_surround, self._random
        )
        bundle.add(band, view)
        window.add(bundle)
        if number <= max(settings.leave_out, default=-1):
            self._numbers[camera] = number
        self._white = max(self._white, float(view.radiance[view.valid].max()))
        fit = self._judge(self._fit, [bundle], [band])
        if window is self._left_out:
            return fit
        image = np.where(view.valid, view.radiance, np.nan)
        is_scene = not isinstance(view.camera, Parallel) and fills_the_frame([image], settings.background)
        self._votes_for_scene += 1 if is_scene else -1
        if not self._put_off:
            self._fit = self._fit or self._fresh_fit(coarse=False)
            for _ in range(math.ceil(effort * settings.steps_per_frame)):
                self._step(self._fit, 1.0, _ROLLING_FIRMNESS, newest=True)
            self._idle_steps = _IDLE_STEPS
        return fit

    def predict(self, view: View) -> Array:
        band, rays = _band_of(view), pixel_rays(self.grid, view.camera)[0]
        return (
            self._render(self._fit, rays, smooth=True).get(band, self._blank(rays)).reshape(view.camera.shape)
        )

    def refine(self) -> bool:
        if not self._idle_steps or self._fit is None:
            return False
        self._idle_steps -= 1
        self._step(self._fit, 1.0, _ROLLING_FIRMNESS)
        return True

    def finish(self, progress: Progress) -> None:
        if self._window.bundles and self.config.solves_whole_set:
            self._solve(progress)
        if self._fit is None:
            return
        self.findings["surroundings"] = self._fit.has_surroundings
        if missing := sorted(each for each in self.settings.leave_out if each >= len(self._numbers)):
            log.warning("model.leave_out names views that never came", views=missing)
        if self._left_out.bundles:
            fit = self._judge(self._fit, self._left_out.bundles, self._left_out.bands, smooth=True)
            self.findings["left_out_rrse"] = fit.rrse
            if fit.rmse and self._white > 0:
                self.findings["left_out_psnr_db"] = 20 * math.log10(self._white / fit.rmse)

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return (
            volume_of_fit(self._fit, max_voxels, shells=not max_voxels)
            if self._fit and self._fit.levels
            else None
        )

    def slice(self) -> Gridded | None:
        return (
            middle_plane(volume_of_fit(self._fit, None, shells=False))
            if self._fit and self._fit.levels
            else None
        )

    def _solve(self, progress: Progress) -> None:
        """From scratch, since the first few views of a stream leave matter where there is none."""
        window, fit = self._window, self._fresh_fit(coarse=True)
        window.recall()
        for last in fit.stages():
            steps = math.ceil(self.settings.steps * (fit.tuning.share_of_steps_at_full_size if last else 1))
            for step in range(steps):
                # Surfaces harden only once they are in place, and then the steps shrink to quiet the noise.
                share = (step + 1) / steps if last else 0.0
                self._step(fit, _LAST_PACE ** max(3 * share - 2, 0), min(max(2.5 * share - 1, 0), 1) ** 2)
                # Work that is cut short must leave a medium on the final grid.
                self._fit = fit if last else self._fit
                progress(f"cycle {len(self.cycles) + 1}: step {step + 1} of {steps}")
            self.cycles.append(self._judge(fit, window.bundles, window.bands))

    def _fresh_fit(self, coarse: bool) -> MediumFit:
        if self._known is not None:
            return KnownTransmission(self.grid, self._known, self.settings)
        surrounded = self._may_surround and (self.settings.surroundings or self._votes_for_scene > 0)
        return Joint([self.grid, *(shells_around(self.grid) if surrounded else ())], self.settings, coarse)

    def _step(self, fit: MediumFit, pace: float, firmness: float, newest: bool = False) -> None:
        count = max(
            round(fit.tuning.rays_per_voxel_of_a_side * math.prod(fit.cells.shape) ** (2 / 3)), _FEWEST_RAYS
        )
        fit.step(self._window.draw(count, fit.has_surroundings, newest), pace, firmness)

    def _judge(
        self, fit: MediumFit | None, bundles: Sequence[Bundle], bands: list[str], smooth: bool = False
    ) -> Fit:
        """Over the pixels that the bundles keep to judge by, as they were measured."""
        rays = [each.rays[each.fitted :] for each in bundles]
        seen, triples, first = self._render(fit, np.concatenate(rays), smooth), [], 0
        for bundle, own in zip(bundles, rays, strict=True):
            rows = slice(first, first := first + len(own))
            for band in (band for band in bands if band in bundle.values):
                values = bundle.values[band][bundle.fitted :]
                predicted = seen[band][rows] if band in seen else self._blank(own)
                triples.append((np.nan_to_num(values), predicted, np.isfinite(values)))
        return Fit.of(triples)

    @staticmethod
    def _render(fit: MediumFit | None, rays: Array, smooth: bool) -> dict[str, Array]:
        if fit is None or not fit.levels:
            return {}
        seen = fit.medium().render(rays, smooth and fit.jitters)
        return {
            band: level * column for (band, level), column in zip(fit.levels.items(), seen.T, strict=True)
        }

    def _blank(self, rays: Array) -> Array:
        return np.full(len(rays), self.settings.background, np.float32)


def _band_of(view: View) -> str:
    """The colours of a photograph count as bands."""
    colour = view.meta.get("colour")
    return COLOURS[int(colour)] if view.band is None and colour in (0, 1, 2) else band_of(view)
