"""Emission in a full volume that follows the ground track."""

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.lattice import Lattice
from streamproc.models.bands import in_order
from streamproc.models.emission.band import Emission, volume_product, warm_up_emission
from streamproc.models.model import Progress
from streamproc.models.track.model import TrackedModel
from streamproc.models.track.products import layer_profile
from streamproc.models.track.swath import BandMap
from streamproc.projection.backend import Backend
from streamproc.projection.rectify import Patch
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

    def warm_up(self) -> None:
        warm_up_emission(self.config, self.backend)
        super().warm_up()

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return volume_product(self.grid, self._bands, max_voxels) if self._bands else None

    def _opened(self) -> None:
        self._bands = {}

    def _forget(self, band: str, index: int) -> None:
        del self._bands[band].window[index]

    def _moved(self, old_first_row: int) -> None:
        """Keep the rows that stay. New ones start from the mean profile, which is a warm start."""
        for emission in self._bands.values():
            if emission.volume is not None:
                emission.volume = self._shifted(emission.volume, old_first_row - self.grid.first_row)

    def _shifted(self, old: Array, shift: int) -> Array:
        """In place where it can be: fresh pages cost more than the copy."""
        new, (_, rows, cols) = old, self.grid.shape
        if old.shape != self.grid.shape:
            self.backend.release_unused()
            new = self.backend.xp.empty(self.grid.shape, "float32")
        profile = old[:, ::4, cols // 4 : cols - cols // 4 : 4].mean(axis=(1, 2), keepdims=True)
        low = min(max(shift, 0), rows)
        high = max(min(shift + old.shape[1], rows), low)

        def move(layer: int) -> None:
            new[layer, low:high] = old[layer, low - shift : high - shift].copy()

        self.backend.for_each(move, range(len(old)))
        new[:, :low] = new[:, high:] = profile
        return new

    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        if band not in self._bands:
            emission = Emission(self.grid, self.config, self.backend, self._prior())
            self._bands = in_order(self._bands | {band: emission})
        postponed = self.keeps_all_rows and not self.rolling
        return self._bands[band].add(view, view.valid & self._inside(view), None if postponed else effort)

    def _settle(self, progress: Progress) -> None:
        if self.keeps_all_rows:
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
