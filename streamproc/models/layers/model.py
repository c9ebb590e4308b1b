"""The layer model on a track."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.models.bands import in_order
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.layers.band import Band
from streamproc.models.layers.learning import Filter, altitude_step_km, lambertian_step
from streamproc.models.layers.levels import first_levels, learnt_levels
from streamproc.models.layers.placing import Placing
from streamproc.models.layers.stripes import without_stripes
from streamproc.models.layers.window import Atmosphere
from streamproc.models.model import Footprint, Progress
from streamproc.models.track.model import TrackedModel
from streamproc.models.track.swath import ENOUGH_PARALLAX, BandMap
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

_SIGMAS_PER_FWHM = 2.3548
# Every strip is solved this many times while the camera moves one footprint.
_SWEEPS_PER_FOOTPRINT = 4.5
_STRIPS_AT_ONCE = 2
_MAX_LEARNING_SWEEPS = 10
_SETTLED_KM = 0.4
_SETTLED_LAW = 0.02
_LEAST_PARALLAX = 0.03


class Layers(TrackedModel):
    runs_on_gpu = False
    footprint = Footprint(volumes_per_band=0, scratch_volumes=2, bytes_per_window_pixel=6)

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        settings = self.settings
        self.keeps_all_rows = config.solves_whole_set
        self.atmosphere = Atmosphere(
            settings.layer_km or config.volume.reference_km,
            settings.layer_fwhm_km / _SIGMAS_PER_FWHM,
            tuple((np.arange(settings.sheets) + 0.25) * settings.cloud_top_km / settings.sheets),
            1.0 if settings.lambertian is None else settings.lambertian,
        )
        self._altitude = Filter(5.0**2, 0.4, 8.0, (2 * settings.cloud_top_km, config.volume.top_km))
        self._law = Filter(0.3**2, 0.08, 1.0, (0.0, 1.0))
        self._bands: dict[str, Band] = {}
        self._due: dict[str, list[int]] = {}
        self._newest: dict[str, Patch] = {}
        self._views: Counter[str] = Counter()

    @property
    def layer_km(self) -> float:
        return self.atmosphere.layer_km

    def warm_up(self) -> None:
        super().warm_up()
        without_stripes(np.ones((2, 2)), 1.0, 4.0)

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        """The layer times its profile, and each sheet in the cells at its altitude."""
        volume, grid = self._volume_of_layer(max_voxels), self.grid if self.coverage else None
        if volume and grid and self._is_separated(name := volume.attrs["band"]):
            stride = stride_for(grid.shape, max_voxels)
            sheets = self._placing(name, grid.first_row, grid.first_row + grid.rows).sheets()
            for height_km, sheet in zip(self.atmosphere.sheets_km, sheets, strict=True):
                index = min(int(height_km / grid.layer_km / stride), len(volume.data) - 1)
                volume.data[index] += np.nan_to_num(thinned(sheet, stride)) / (grid.layer_km * stride)
        return volume

    def _opened(self) -> None:
        self._bands, self._due, self._newest = {}, {}, {}
        self._first_row = self.next_row

    def _moved(self, old_first_row: int) -> None:
        for band in self._bands.values():
            band.move()

    def _forget(self, band: str, index: int) -> None:
        self._bands[band].window.forget(index)

    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        if band not in self._bands:
            self._bands = in_order(
                self._bands | {band: Band(self.grid, self.backend, self.settings.sheets, first_levels(patch))}
            )
        own = self._bands[band]
        advance_rows = abs(patch.eye_row - self._newest.get(band, patch).eye_row)
        self._newest[band] = patch
        own.window.add(patch, view.time_ns / 1e9, view.exposure_s * self.settings.smear)
        fit = Fit.of([(patch.column, own.predict(patch, self.atmosphere), patch.weight > 0)])

        # Only the first band has to learn the atmosphere. The others take turns, at half its rate.
        rank = list(self._bands).index(band)
        self._views[band] += 1
        if rank and not own.teaches and (rank + self._views[band]) % 2:
            return fit
        if not self._due.get(band):
            self._learn(band)
            self._due[band] = list(own.window.strips())
        share = min(_SWEEPS_PER_FOOTPRINT * advance_rows / len(patch.column), 1) * effort
        count = max(math.ceil(share * len(own.window.strips()) / _STRIPS_AT_ONCE - 0.1), 1) * _STRIPS_AT_ONCE
        strips, self._due[band] = self._due[band][:count], self._due[band][count:]
        own.solve(strips, self.next_row, self.atmosphere)
        return fit

    def _before_retiring(self, stop: int) -> None:
        """Under light effort some strips may not have been solved since these rows were last seen."""
        for band in self._bands.values():
            if band.window:
                needed = min(stop, band.window.views["first_row"][-1])
                stale = [s for s in band.window.strips() if band.fitted_rows[0, s] < needed]
                band.solve(stale, self.next_row, self.atmosphere)

    def _settle(self, progress: Progress) -> None:
        """A stretch too short to have retired rows has not learnt its levels and atmosphere yet."""
        names = [name for name, band in self._bands.items() if band.window]
        for name in names if self.next_row == self._first_row else ():
            for sweep in range(_MAX_LEARNING_SWEEPS if name == names[0] else 1):
                progress(f"settling {name}")
                self._bands[name].solve(self._bands[name].window.strips(), self.next_row, self.atmosphere)
                self._learn(name)
                if sweep > 0 and not self.is_learning:
                    break
        for name in names:
            progress(f"finishing {name}")
            self._bands[name].solve(self._bands[name].window.strips(), self.next_row, self.atmosphere)
        self.findings |= {"layer_altitude_km": self.layer_km, "lambertian": self.atmosphere.lambertian}

    def _learn(self, name: str) -> None:
        """Update a band's levels and, from the first band, the atmosphere."""
        band, now = self._bands[name], self.atmosphere
        band.levels = learnt_levels(band, self.coverage[name], now.lambertian, self._newest[name])
        taught = band.teaches and self.parallax >= ENOUGH_PARALLAX
        band.teaches = band is next(b for b in self._bands.values() if b.window)
        if taught and band.teaches and self.settings.estimate_layer_km:
            layer_km = self._altitude.updated(now.layer_km, altitude_step_km(band, now, self.next_row))
            self.atmosphere = replace(self.atmosphere, layer_km=layer_km)
        if taught and band.teaches and self.settings.lambertian is None:
            lambertian = self._law.updated(now.lambertian, lambertian_step(band, now))
            self.atmosphere = replace(self.atmosphere, lambertian=lambertian)
        if band.teaches:
            moved_km, moved_law = self.layer_km - now.layer_km, self.atmosphere.lambertian - now.lambertian
            self.is_learning = abs(moved_km) > _SETTLED_KM or abs(moved_law) > _SETTLED_LAW

    def _is_separated(self, band: str) -> bool:
        """Without parallax the priors alone would share out the light, so the map is the views' mean."""
        return band in self._bands and self.parallax >= _LEAST_PARALLAX

    def _band_map(self, band: str, start: int, stop: int) -> BandMap:
        coverage = self.coverage[band]
        if not self._is_separated(band):
            return BandMap(*coverage.mean(start, stop), coverage.views(start, stop))
        return self._placing(band, start, stop).band_map()

    def _radiance(self, band: str, start: int, stop: int) -> Array:
        if not self._is_separated(band):
            return super()._radiance(band, start, stop)
        return self._placing(band, start, stop).radiance()

    def _placing(self, band: str, start: int, stop: int) -> Placing:
        return Placing(
            self._bands[band], self.coverage[band], self.atmosphere, self.settings.destripe_km, start, stop
        )
