"""Running sums over the views that have seen each cell of one band's map."""

import numpy as np

from streamproc.arrays import Array
from streamproc.models.track.rolling import RollingMaps
from streamproc.projection.layer_fit.rectify import Patch


class Coverage:
    def __init__(self, cols: int) -> None:
        self._cells = RollingMaps(3, cols)
        self._rows = RollingMaps(2, 1, np.float64)

    def move(self, first_row: int, rows: int) -> None:
        self._cells.move(first_row, rows)
        self._rows.move(first_row, rows)

    def add(self, patch: Patch, time_s: float) -> None:
        views, weight, weighted = self._cells.view(patch.first_row, patch.stop_row)[..., patch.cols]
        views += patch.weight > 0
        weight += patch.weight
        weighted += patch.weight * patch.column
        self._rows.view(patch.first_row, patch.stop_row)[...] += np.array([1, time_s])[:, None, None]

    def views(self, start: int, stop: int) -> Array:
        return np.asarray(self._cells.read(start, stop)[0])

    def mean(self, start: int, stop: int) -> tuple[Array, Array]:
        """The weighted mean of the views, which is shift-and-add, and its variance. NaN if unseen."""
        _, weight, weighted = self._cells.read(start, stop)
        weight[weight <= 0] = np.nan
        return weighted / weight, 1 / weight

    def times(self, start: int, stop: int) -> Array:
        """For each row, the number of views and the sum of their times."""
        return self._rows.read(start, stop)[..., 0]
