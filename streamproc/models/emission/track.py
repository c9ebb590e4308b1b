"""Emission in a full volume that follows the ground track."""

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.lattice import Lattice
from streamproc.models.bands import in_order
from streamproc.models.emission.band import Emission, volume_product, warm_up_emission
from streamproc.models.emission.sliding import SlidingVolume
from streamproc.models.model import Progress
from streamproc.models.track.model import TrackedModel
from streamproc.models.track.products import layer_profile
from streamproc.models.track.swath import BandMap
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

# The altitude prior: the light from below, and from everywhere else, as shares of the layer's column.
_BELOW_SHARE = 0.3
_ELSEWHERE_SHARE = 0.01


class TrackEmission(TrackedModel):
    runs_on_gpu = True

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.keeps_all_rows = config.solves_whole_set
        self._bands: dict[str, Emission] = {}
        self._sliding: dict[str, SlidingVolume] = {}

    def warm_up(self) -> None:
        warm_up_emission(self.config, self.backend)
        super().warm_up()

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return volume_product(self.grid, self._bands, max_voxels) if self._bands else None

    def _opened(self) -> None:
        self._bands, self._sliding = {}, {}

    def _forget(self, band: str, index: int) -> None:
        del self._bands[band].window[index]

    def _moved(self, old_first_row: int) -> None:
        for band, emission in self._bands.items():
            if emission.volume is not None:
                advance_rows = self.grid.first_row - old_first_row
                emission.volume = self._sliding[band].moved(emission.volume, advance_rows, self.grid.shape)

    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        if band not in self._bands:
            emission = Emission(self.grid, self.config, self.backend, self._prior())
            self._bands = in_order(self._bands | {band: emission})
            self._sliding[band] = SlidingVolume(self.backend)
        postponed = self.keeps_all_rows and not self.rolling
        return self._bands[band].add(view, view.valid & self._inside(view), None if postponed else effort)

    def _settle(self, progress: Progress) -> None:
        if self.keeps_all_rows:
            # The solve replaces the volumes, whose buffers should go with them.
            self._sliding = {band: SlidingVolume(self.backend) for band in self._bands}
            self.cycles = [each.solve(progress) for each in self._bands.values()][0]  # noqa: RUF015

    def _band_map(self, band: str, start: int, stop: int) -> BandMap:
        """The layer is all that lies above half its altitude: a limited angle smears it that far."""
        coverage, grid = self.coverage[band], self.grid
        mean, variance = coverage.mean(start, stop)
        volume = self._bands[band].volume if band in self._bands else None
        if volume is None:
            return BandMap(mean * np.nan, variance, coverage.views(start, stop))
        rows = volume[:, start - grid.first_row : stop - grid.first_row]
        split = round(self.layer_km / 2 / grid.layer_km)
        above, below = (
            np.where(np.isnan(mean), mean, self.backend.download(part.sum(axis=0)) * grid.layer_km)
            for part in (rows[split:], rows[:split])
        )
        return BandMap(above, variance, coverage.views(start, stop), below)

    def _inside(self, view: View) -> Array:
        """The pixels whose rays reach the ground without leaving through a side."""
        ground, top = (
            self.grid.lattice_crossing(view.camera, km).cols for km in (0, self.grid.settings.top_km)
        )
        within = (np.minimum(ground, top) >= 0) & (np.maximum(ground, top) <= self.grid.cols)
        return Lattice(view.camera.shape).all_around(within)

    def _prior(self) -> Array | None:
        if not self.config.solver.altitude_prior:
            return None
        below = self.grid.altitudes_km < max(self.settings.cloud_top_km, self.grid.layer_km)
        layer = layer_profile(self.grid, self.layer_km, self.settings)
        return np.asarray(layer + _BELOW_SHARE * below / below.sum() + _ELSEWHERE_SHARE / len(below))
