"""The layer model on a track."""

import math
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.models.bands import BACKGROUND, in_order
from streamproc.models.layers import learning
from streamproc.models.layers.band import Band
from streamproc.models.layers.placing import Placing
from streamproc.models.layers.window import Atmosphere
from streamproc.models.model import Progress
from streamproc.models.swath import BandMap
from streamproc.models.tracked import TrackedModel
from streamproc.projection.backend import Backend
from streamproc.projection.rectify import Patch
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

_SIGMAS_PER_FWHM = 2.3548
# Every strip is solved this many times while the camera moves one footprint.
_SWEEPS_PER_FOOTPRINT = 4.5
_STRIPS_AT_ONCE = 2
_FINAL_SWEEPS = 2
_MAX_LEARNING_SWEEPS = 10
_SETTLED_KM = 0.1
_SETTLED_LAW = 0.01


class Layers(TrackedModel):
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
        self._bands: dict[str, Band] = {}
        self._due: dict[str, list[int]] = {}
        self._newest: dict[str, Patch] = {}

    @property
    def layer_km(self) -> float:
        return self.atmosphere.layer_km

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return self._volume_of_layer(max_voxels)

    def _opened(self) -> None:
        self._bands, self._due, self._newest = {}, {}, {}

    def _moved(self, old_first_row: int) -> None:
        for band in self._bands.values():
            band.move()

    def _forget(self, band: str, index: int) -> None:
        self._bands[band].window.forget(index)

    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        if band not in self._bands:
            self._bands = in_order(
                self._bands | {band: Band(self.grid, self.settings.sheets, learning.first_levels(patch))}
            )
        own = self._bands[band]
        advance_rows = abs(patch.eye_row - self._newest.get(band, patch).eye_row)
        self._newest[band] = patch
        own.window.add(patch, view.time_ns / 1e9, view.exposure_s * self.settings.smear)
        fit = Fit.of([(patch.column, own.predict(patch, self.atmosphere), patch.weight > 0)])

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
        for name, band in self._bands.items():
            for sweep in range(_MAX_LEARNING_SWEEPS if band.window else 0):
                progress(f"settling {name}")
                before = self.atmosphere
                band.solve(band.window.strips(), self.next_row, before)
                moved_km, moved_law = self._learn(name)
                if sweep + 1 >= _FINAL_SWEEPS and moved_km < _SETTLED_KM and moved_law < _SETTLED_LAW:
                    self.atmosphere = before
                    break
        self.findings |= {"layer_altitude_km": self.layer_km, "lambertian": self.atmosphere.lambertian}

    def _learn(self, name: str) -> tuple[float, float]:
        """Update a band's levels and, from the first band, the atmosphere. Returns how far that moved."""
        band, before = self._bands[name], self.atmosphere
        band.levels = learning.levels(band, self.coverage[name], before.lambertian, self._newest[name])
        band.guides = self._guides(name)
        taught, band.teaches = band.teaches, band is next(b for b in self._bands.values() if b.window)
        if taught and band.teaches:
            layer_km, lambertian = before.layer_km, before.lambertian
            if self.settings.estimate_layer_km:
                lowest_km = 2 * self.settings.cloud_top_km
                layer_km = min(
                    max(layer_km + learning.altitude_step_km(band, before, self.next_row), lowest_km),
                    self.grid.settings.top_km,
                )
            if self.settings.lambertian is None:
                lambertian = min(max(lambertian + learning.lambertian_step(band), 0.0), 1.0)
            self.atmosphere = replace(before, layer_km=layer_km, lambertian=lambertian)
        return abs(self.layer_km - before.layer_km), abs(self.atmosphere.lambertian - before.lambertian)

    def _guides(self, name: str) -> list[tuple[Band, float, float]]:
        import os

        guides, own = [], self._bands[name]
        if name != BACKGROUND and BACKGROUND in self._bands and "b" in os.environ.get("G", ""):
            guides.append((self._bands[BACKGROUND], 0.0, self.settings.background_scale.get(name, 1.0)))
        if name in ("p12", "p14") and "q" in self._bands and "q" in os.environ.get("G", ""):
            guides.append((self._bands["q"], own.levels.layer / self._bands["q"].levels.layer, 0.0))
        return guides

    def _band_map(self, band: str, start: int, stop: int) -> BandMap:
        coverage = self.coverage[band]
        if band not in self._bands:
            return BandMap(*coverage.mean(start, stop), coverage.views(start, stop))
        return self._placing(band, start, stop).band_map()

    def _radiance(self, band: str, start: int, stop: int) -> Array:
        return (
            self._placing(band, start, stop).radiance()
            if band in self._bands
            else super()._radiance(band, start, stop)
        )

    def _placing(self, band: str, start: int, stop: int) -> Placing:
        return Placing(
            self._bands[band], self.coverage[band], self.atmosphere, self.settings.destripe_km, start, stop
        )
