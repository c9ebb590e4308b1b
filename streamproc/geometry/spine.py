"""The centre line of a map that follows a ground track.

Rows must be laid hundreds of kilometres ahead of the camera, and the Earth's rotation bends a ground
track away from every great circle. So the line is steered, a row at a time, toward where the camera is
heading. A row never moves once laid.
"""

from collections import deque

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.earth import MEAN_RADIUS_M, dot, unit

_STEERING_RAD = 200e3 / MEAN_RADIUS_M
# Four times the curvature of a low orbit's ground track; the fast projector takes rows as parallel.
_MAX_CURVATURE = MEAN_RADIUS_M / 15_000e3
_HISTORY_SPACING_RAD = 5e3 / MEAN_RADIUS_M
_HISTORY_POINTS = 64


class Spine:
    """Maps (row, column) to normals and back. Both count steps of `step_rad`; columns go to the right."""

    def __init__(self, up: Array, ahead: Array, step_rad: float, row: int = 0) -> None:
        self.step_rad = step_rad
        self.first_row = row
        self.ups = up[None].copy()
        self.aheads = unit(ahead - (ahead @ up) * up)[None]
        self.history: deque[Array] = deque([up], maxlen=_HISTORY_POINTS)
        self.extend(row - 1, row + 1)

    @property
    def last_row(self) -> int:
        return self.first_row + len(self.ups) - 1

    def follow(self, up: Array) -> None:
        """Note where the camera is now."""
        if np.linalg.norm(up - self.history[-1]) >= _HISTORY_SPACING_RAD:
            self.history.append(up)

    def extend(self, first_row: int, last_row: int) -> None:
        """Lay rows as far as these: straight on behind, steered ahead."""
        if first_row < self.first_row:
            ups, aheads = self._frames(np.arange(first_row, self.first_row, dtype=float))
            self.ups, self.aheads = np.concatenate([ups, self.ups]), np.concatenate([aheads, self.aheads])
            self.first_row = first_row
        if last_row > self.last_row:
            ups, aheads = self._steered(last_row - self.last_row)
            self.ups, self.aheads = np.concatenate([self.ups, ups]), np.concatenate([self.aheads, aheads])

    def forget_before(self, row: int) -> None:
        gone = min(max(row - self.first_row, 0), len(self.ups) - 2)
        self.ups, self.aheads, self.first_row = self.ups[gone:], self.aheads[gone:], self.first_row + gone

    def up_at(self, rows: Array, cols: Array) -> Array:
        ups, aheads = self._frames(np.asarray(rows, float))
        angle = (np.asarray(cols) * self.step_rad)[..., None]
        return np.asarray(np.cos(angle) * ups + np.sin(angle) * np.cross(aheads, ups))

    def locate(self, up: Array) -> tuple[Array, Array]:
        """The row and column of normals. NaN stays NaN."""
        middle = len(self.ups) // 2
        turn = np.arctan2(up @ self.aheads[middle], up @ self.ups[middle])
        rows = np.nan_to_num(turn) / self.step_rad + self.first_row + middle
        for _ in range(2):
            ups, aheads = self._frames(rows)
            rows = rows + np.nan_to_num(np.arctan2(dot(up, aheads), dot(up, ups))) / self.step_rad
        cols = np.arcsin(np.clip(dot(up, np.cross(aheads, ups)), -1, 1)) / self.step_rad
        return np.where(np.isnan(cols), np.nan, rows), cols

    def _frames(self, rows: Array) -> tuple[Array, Array]:
        """Up and ahead on the centre line, which goes on as a great circle past its ends."""
        last = len(self.ups) - 1
        place = np.clip(rows - self.first_row, 0, last)
        below = place.astype(int)
        above, share = np.minimum(below + 1, last), (place - below)[..., None]
        ups = self.ups[below] + share * (self.ups[above] - self.ups[below])
        aheads = self.aheads[below] + share * (self.aheads[above] - self.aheads[below])
        beyond = ((rows - self.first_row - place) * self.step_rad)[..., None]
        if not beyond.any():
            return ups, aheads
        return np.cos(beyond) * ups + np.sin(beyond) * aheads, np.cos(beyond) * aheads - np.sin(beyond) * ups

    def _steered(self, count: int) -> tuple[Array, Array]:
        up, ahead = self.ups[-1], self.aheads[-1]
        right = np.cross(ahead, up)
        offset, slope, bend = self._course(up, ahead, right)
        # Integrated in the plane tangent at the tip: a critically damped approach to the course.
        turns, lateral, heading = np.empty(count), 0.0, 0.0
        for index in range(count):
            x = index * self.step_rad
            miss, drift = offset + (slope + bend * x) * x - lateral, slope + 2 * bend * x - heading
            curvature = 2 * bend + miss / _STEERING_RAD**2 + 2 * drift / _STEERING_RAD
            turns[index] = min(max(curvature, -_MAX_CURVATURE), _MAX_CURVATURE) * self.step_rad
            heading += turns[index]
            lateral += heading * self.step_rad
        frame, frames = np.array([up, ahead, right]), np.empty((count, 3, 3))
        c, s = np.cos(self.step_rad), np.sin(self.step_rad)
        advance = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
        for index, (c, s) in enumerate(zip(np.cos(turns), np.sin(turns), strict=True)):
            frame = frames[index] = advance @ np.array([[1, 0, 0], [0, c, s], [0, -s, c]]) @ frame
        ups = unit(frames[:, 0])
        return ups, unit(frames[:, 1] - dot(frames[:, 1], ups)[:, None] * ups)

    def _course(self, up: Array, ahead: Array, right: Array) -> tuple[float, float, float]:
        """The camera's path as a parabola in the gnomonic plane at the tip, where great circles are lines."""
        points = np.array(self.history)
        x, y = (points @ ahead) / (points @ up), (points @ right) / (points @ up)
        span_m = np.ptp(x) * MEAN_RADIUS_M
        if len(x) < 3 or span_m < 20e3:
            return 0.0, 0.0, 0.0
        offset, slope, bend = np.append(np.polyfit(x, y, 2 if span_m > 200e3 else 1)[::-1], 0.0)[:3]
        return float(offset), float(slope), float(bend)
