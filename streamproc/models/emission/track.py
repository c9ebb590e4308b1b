"""Emission in a full volume that follows the ground track."""

from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.lattice import Lattice
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import in_order
from streamproc.models.emission.band import Emission, volume_product, warm_up_emission
from streamproc.models.emission.sliding import SlidingVolume
from streamproc.models.model import Progress, State
from streamproc.models.track.estimator import Estimator, FinalRows, Stretch
from streamproc.models.track.model import Track
from streamproc.models.track.products import layer_profile
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.shift_and_add import ViewMean
from streamproc.models.track.swath import BandMap
from streamproc.models.track.window import Placement
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

# The altitude prior: the light from below, and from everywhere else, as shares of the layer's column.
_BELOW_SHARE = 0.3
_ELSEWHERE_SHARE = 0.01


class VolumeEstimator(Estimator):
    """A volume for each band. The mean of the views says which cells were seen, and how noisily."""

    resumes_exactly = False

    def __init__(self, config: Config, settings: TrackSettings, backend: Backend, learnt: State) -> None:
        super().__init__(config, settings, backend, learnt)
        self._mean = ViewMean(config, settings, backend, learnt)
        self._bands: dict[str, Emission] = {}
        self._sliding: dict[str, SlidingVolume] = {}
        # The number of each view in each band's window.
        self._numbers: dict[str, list[int]] = {}
        # The rows that were last previewed and their sums, until a volume changes.
        self._columns: tuple[tuple[int, int], dict[str, Array]] | None = None

    def update(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> Fit:
        band, grid, self._columns = placement.band, stretch.grid, None
        self._follow(stretch)
        if band not in self._bands:
            emission = Emission(grid, self.config, self.backend, self._prior(grid))
            self._bands = in_order(self._bands | {band: emission})
            self._sliding[band], self._numbers[band] = SlidingVolume(self.backend), []
        postponed = self.config.solves_whole_set and not stretch.rolling
        fit = self._bands[band].add(view, view.valid & _inside(grid, view), None if postponed else effort)
        self._numbers[band].append(placement.number)
        self._mean.add(view, placement, stretch)
        return fit

    def final_row(self, newest: Placement, stretch: Stretch) -> int:
        return self._mean.final_row(newest, stretch)

    def settle(self, stretch: Stretch, progress: Progress) -> list[Fit]:
        if not self.config.solves_whole_set:
            return []
        self._columns = None
        # The solve replaces the volumes, whose buffers should go with them.
        self._sliding = {band: SlidingVolume(self.backend) for band in self._bands}
        return [each.solve(progress) for each in self._bands.values()][0]  # noqa: RUF015

    def final_rows(self, stretch: Stretch, stop: int) -> FinalRows:
        bands = {band: self.preview(band, stretch.next_row, stop) for band in self._bands}
        return replace(self._mean.final_rows(stretch, stop), bands=bands)

    def preview(self, band: str, start: int, stop: int) -> BandMap:
        """The layer is all that lies above half its altitude: a limited angle smears it that far."""
        mean = self._mean.preview(band, start, stop)
        if self._bands[band].volume is None:
            return replace(mean, radiance=mean.radiance * np.nan)
        if self._columns is None or self._columns[0] != (start, stop):
            self._columns = (start, stop), self._summed(start, stop)
        below, above = np.where(np.isnan(mean.radiance), np.nan, self._columns[1][band])
        return replace(mean, radiance=above, reflected=below)

    def volume(self, stretch: Stretch, max_voxels: int | None) -> Gridded | None:
        return volume_product(stretch.grid, self._bands, max_voxels)

    def _summed(self, start: int, stop: int) -> dict[str, Array]:
        """The columns below and above the split, of all bands at once so that a device is waited for once."""
        volumes = {band: each.volume for band, each in self._bands.items() if each.volume is not None}
        grid = self._bands[next(iter(volumes))].projector.grid
        assert isinstance(grid, TrackGrid)
        split, rows = (
            round(self.layer_km / 2 / grid.layer_km),
            slice(start - grid.first_row, stop - grid.first_row),
        )
        parts = [part[:, rows] for volume in volumes.values() for part in (volume[:split], volume[split:])]
        sums = self.backend.xp.empty((len(parts), *parts[0].shape[1:]), "float32")

        def add_up(index: int) -> None:
            sums[index] = parts[index].sum(axis=0)

        self.backend.for_each(add_up, range(len(parts)))
        columns = self.backend.download(sums) * grid.layer_km
        return {band: columns[2 * index : 2 * index + 2] for index, band in enumerate(volumes)}

    def _follow(self, stretch: Stretch) -> None:
        """Let go of the views that have left the window, and slide the volumes onto the stretch's grid."""
        for band, emission in self._bands.items():
            held, numbers = {each.number for each in stretch.window.bands[band]}, self._numbers[band]
            for index in reversed([index for index, number in enumerate(numbers) if number not in held]):
                del emission.window[index], numbers[index]
            old, emission.projector.grid = emission.projector.grid, stretch.grid
            if old is not stretch.grid and emission.volume is not None:
                advance_rows = stretch.grid.first_row - old.first_row
                emission.volume = self._sliding[band].moved(emission.volume, advance_rows, stretch.grid.shape)

    def _prior(self, grid: TrackGrid) -> Array | None:
        if not self.config.solver.altitude_prior:
            return None
        below = grid.altitudes_km < max(self.settings.cloud_top_km, grid.layer_km)
        layer = layer_profile(grid, self.layer_km, self.settings)
        return np.asarray(layer + _BELOW_SHARE * below / below.sum() + _ELSEWHERE_SHARE / len(below))


def _inside(grid: TrackGrid, view: View) -> Array:
    """The pixels whose rays reach the ground without leaving through a side."""
    ground, top = (grid.lattice_crossing(view.camera, km).cols for km in (0, grid.settings.top_km))
    within = (np.minimum(ground, top) >= 0) & (np.maximum(ground, top) <= grid.cols)
    return Lattice(view.camera.shape).all_around(within)


class TrackEmission(Track):
    estimator_class = VolumeEstimator
    runs_on_gpu = True

    def warm_up(self) -> None:
        warm_up_emission(self.config, self.backend)
        super().warm_up()
