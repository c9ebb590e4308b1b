"""Which rows of a track the views in the window touch, and which views should leave it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from streamproc.projection.layer_fit.rectify import Patch


@dataclass(frozen=True)
class _Reach:
    """The rows that a view touches at any altitude, and the last that it sees of the layer."""

    first_row: int
    stop_row: int
    layer_stop_row: int
    eye_row: float


class TrackWindow:
    """Each band's views are counted from the oldest."""

    def __init__(self) -> None:
        self._bands: dict[str, list[_Reach]] = defaultdict(list)

    def count(self, band: str) -> int:
        return len(self._bands[band])

    def add(self, band: str, patch: Patch, first_row: int, stop_row: int) -> None:
        first_row, stop_row = min(first_row, patch.first_row), max(stop_row, patch.stop_row)
        self._bands[band].append(_Reach(first_row, stop_row, patch.stop_row, patch.eye_row))

    def rows(self) -> tuple[int, int]:
        """The first row that any ray touches, and one past the last."""
        reaches = [reach for band in self._bands.values() for reach in band]
        return min(reach.first_row for reach in reaches), max(reach.stop_row for reach in reaches)

    def travel_rows(self, band: str) -> float:
        """How far the camera moved from the band's oldest view to its newest."""
        return abs(self._bands[band][-1].eye_row - self._bands[band][0].eye_row)

    def thin(self, band: str) -> int:
        """Drop a view where they are closest together, which keeps the range of angles. Returns its index."""
        eyes = np.array([reach.eye_row for reach in self._bands[band]])
        index = int(np.abs(eyes[2:] - eyes[:-2]).argmin()) + 1 if len(eyes) > 2 else 0
        del self._bands[band][index]
        return index

    def expire(self, next_row: int) -> list[str]:
        """Drop each band's oldest view if it saw only rows before this one. Returns those bands."""
        bands = [band for band, own in self._bands.items() if own and own[0].layer_stop_row <= next_row]
        for band in bands:
            del self._bands[band][0]
        return bands
