"""Emission in a fixed box."""

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.conventions import Convention, likely_mix_up
from streamproc.geometry.framing import sees
from streamproc.models.bands import band_of, in_order
from streamproc.models.emission.band import Emission, volume_product, warm_up_emission
from streamproc.models.model import Model, Progress
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, variable

log = structlog.get_logger()


class BoxEmission(Model):
    runs_on_gpu = True

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.grid = BoxGrid.from_config(config.volume)
        self._bands: dict[str, Emission] = {}
        self._overflowed: set[str] = set()

    def warm_up(self) -> None:
        warm_up_emission(self.config, self.backend)

    def add(self, view: View, effort: float) -> Fit:
        if not sees(view.camera, self.grid):
            self._note_blind(view)
        band = band_of(view)
        if band not in self._bands:
            self._bands = in_order(self._bands | {band: Emission(self.grid, self.config, self.backend)})
        emission = self._bands[band]
        if self.config.solves_whole_set and not self.rolling:
            return emission.add(view, view.valid, None)
        if len(emission.window) >= self.config.window.views:
            del emission.window[0]
            self._overflowed.add(band)
        return emission.add(view, view.valid, effort)

    def finish(self, progress: Progress) -> None:
        if self.config.solves_whole_set:
            # Views that have left the window live on only in the rolling volume, so that is kept.
            fits = [each.solve(progress, band not in self._overflowed) for band, each in self._bands.items()]
            self.cycles = fits[0] if fits else []

    def predict(self, view: View) -> Array:
        emission = self._bands.get(band_of(view))
        if emission is None or emission.volume is None:
            return np.zeros_like(view.radiance)
        projector = emission.projector
        return self.backend.download(projector.forward(emission.volume, [projector.plan(view.camera)])[0])

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return volume_product(self.grid, self._bands, max_voxels)

    def slice(self) -> Gridded | None:
        """The plane through the middle of z."""
        volume = next((each.volume for each in self._bands.values() if each.volume is not None), None)
        if volume is None:
            return None
        middle = len(volume) // 2
        coords = self.grid.plane_coords("z", middle)
        data, units = self.backend.download(volume[middle].copy()), f"{self.grid.length_unit}-1"
        return Gridded.of("emission", variable("y x", data, units, "radiance per length"), coords=coords)

    def _note_blind(self, view: View) -> None:
        """Files are checked as a whole before they are solved, so only a live pass warns, and once."""
        self.findings["views_off_volume"] = count = self.findings.get("views_off_volume", 0) + 1
        if count == 1 and self.rolling:
            changes = likely_mix_up([view.camera], Convention(), lambda trial: sees(trial[0], self.grid))
            perhaps = " and ".join(cause for cause, _ in changes) or "the box is elsewhere"
            log.warning("a camera does not see the volume", sensor=view.sensor, perhaps=perhaps)
