"""The baseline on a track: the weighted mean of all views, aligned at the reference altitude."""

import numpy as np

from streamproc.calibration.view import View
from streamproc.models.model import Footprint
from streamproc.models.track.model import TrackedModel
from streamproc.models.track.swath import BandMap
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded


class ShiftAndAdd(TrackedModel):
    footprint = Footprint(volumes_per_band=0, scratch_volumes=2, bytes_per_window_pixel=0)

    @property
    def layer_km(self) -> float:
        return self.config.volume.reference_km

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return self._volume_of_layer(max_voxels)

    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        predicted = self.coverage[band].mean(patch.first_row, patch.stop_row)[0][:, patch.cols]
        return Fit.of([(patch.column, np.nan_to_num(predicted), (patch.weight > 0) & np.isfinite(predicted))])

    def _band_map(self, band: str, start: int, stop: int) -> BandMap:
        coverage = self.coverage[band]
        return BandMap(*coverage.mean(start, stop), coverage.views(start, stop))
