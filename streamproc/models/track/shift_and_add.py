"""The baseline on a track: the weighted mean of all views, aligned at the reference altitude."""

import numpy as np

from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.models.model import Footprint, State
from streamproc.models.track.estimator import Estimator, FinalRows, Stretch
from streamproc.models.track.model import Track
from streamproc.models.track.rectify import Patch, rectify
from streamproc.models.track.rolling import RollingMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import BandMap
from streamproc.models.track.window import Placement
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit

_ROWS_PER_SWATH = 32
_PATIENCE_ROWS = 8
# Rows become final this many footprints behind the newest view.
_LAG_FOOTPRINTS = 0.5


class ViewMean(Estimator):
    """Running sums over the views that have seen each cell: their number, weights and weighted values."""

    def __init__(self, config: Config, settings: TrackSettings, backend: Backend, learnt: State) -> None:
        super().__init__(config, settings, backend, learnt)
        self.layer_km = config.volume.reference_km
        self._sums: dict[str, RollingMaps] = {}

    def update(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> Fit:
        patch = self._patch(view, placement, stretch)
        predicted = self.preview(placement.band, patch.first_row, patch.stop_row).radiance[:, patch.cols]
        self._add(patch, placement.band)
        return Fit.of([(patch.column, np.nan_to_num(predicted), (patch.weight > 0) & np.isfinite(predicted))])

    def add(self, view: View, placement: Placement, stretch: Stretch) -> None:
        """`update`, without finding how well the view was predicted."""
        self._add(self._patch(view, placement, stretch), placement.band)

    def final_row(self, newest: Placement, stretch: Stretch) -> int:
        lag_rows = _LAG_FOOTPRINTS * len(newest.rows)
        row = newest.rows.start - int(lag_rows)
        # The first rows have few views each, and wait until whole passages have been seen.
        has_settled = stretch.next_row > 0 or row >= lag_rows
        # Rows retire with the last band if it comes, so that writing them holds up no frame of the step.
        rows = _ROWS_PER_SWATH + _PATIENCE_ROWS * (newest.band != next(reversed(stretch.window.bands)))
        return row if has_settled and row >= stretch.next_row + rows else stretch.next_row

    def final_rows(self, stretch: Stretch, stop: int) -> FinalRows:
        start, grid, bands = stretch.next_row, stretch.grid, stretch.window.bands
        most_views = {
            band: float(
                self._sums[band].view(max(start, grid.first_row), grid.first_row + grid.rows)[0].max()
            )
            for band in bands
        }
        return FinalRows({band: self.preview(band, start, stop) for band in bands}, most_views)

    def preview(self, band: str, start: int, stop: int) -> BandMap:
        views, weight, weighted = self._sums[band].read(start, stop)
        weight[weight <= 0] = np.nan
        return BandMap(weighted / weight, 1 / weight, views)

    def _patch(self, view: View, placement: Placement, stretch: Stretch) -> Patch:
        """Move the sums onto the stretch's grid, and resample the view onto it."""
        grid, patch = stretch.grid, rectify(stretch.grid, view)
        self._sums.setdefault(placement.band, RollingMaps(3, grid.cols))
        for sums in self._sums.values():
            sums.move(grid.first_row, grid.rows)
        return patch

    def _add(self, patch: Patch, band: str) -> None:
        views, weight, weighted = self._sums[band].view(patch.first_row, patch.stop_row)[..., patch.cols]
        views += patch.weight > 0
        weight += patch.weight
        weighted += patch.weight * patch.column


class ShiftAndAdd(Track):
    estimator_class = ViewMean
    footprint = Footprint(volumes_per_band=0, scratch_volumes=2, bytes_per_window_pixel=0)
