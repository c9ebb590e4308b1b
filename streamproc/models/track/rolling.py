"""Maps that take in rows ahead and let go of rows behind."""

import numpy as np

from streamproc.arrays import Array


class RollingMaps:
    """A stack of maps, indexed [map, row, column], addressed by the pass's own row numbers."""

    def __init__(self, maps: int, cols: int, dtype: type = np.float32, fill: float = 0.0) -> None:
        self._fill = fill
        self.first_row = 0
        self.data: Array = np.zeros((maps, 0, cols), dtype)

    def move(self, first_row: int, rows: int) -> None:
        """Hold just these rows. New ones hold the fill value."""
        if (first_row, rows) != (self.first_row, self.data.shape[1]):
            self.data, self.first_row = self.read(first_row, first_row + rows), first_row

    def read(self, start: int, stop: int) -> Array:
        """A copy, with the fill value for rows that are not held."""
        out = np.empty((len(self.data), stop - start, self.data.shape[2]), self.data.dtype)
        low, high = max(start, self.first_row), min(stop, self.first_row + self.data.shape[1])
        if low < high:
            out[:, : low - start] = out[:, high - start :] = self._fill
            out[:, low - start : high - start] = self.view(low, high)
        else:
            out[:] = self._fill
        return out

    def view(self, start: int, stop: int) -> Array:
        """Rows that are held, to be changed in place."""
        return self.data[:, start - self.first_row : stop - self.first_row]
