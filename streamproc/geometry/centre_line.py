"""The centre line of a map that follows a ground track.

Rows must be laid hundreds of kilometres ahead of the camera, and the Earth's rotation bends a ground
track away from every great circle. So the line is steered, a row at a time, toward where the camera is
heading. A row never moves once laid.
"""

from collections import deque

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.earth import MEAN_RADIUS_M, unit
from streamproc.jit import helper, kernel

_STEERING_RAD = 200e3 / MEAN_RADIUS_M
# Four times the curvature of a low orbit's ground track; the fast projector takes rows as parallel.
_MAX_CURVATURE = MEAN_RADIUS_M / 15_000e3
_HISTORY_SPACING_RAD = 5e3 / MEAN_RADIUS_M
_HISTORY_POINTS = 64


class CentreLine:
    """Maps (row, column) to normals and back. Both count steps of `step_rad`; columns go to the right."""

    def __init__(self, up: Array, ahead: Array, step_rad: float, row: int = 0) -> None:
        self.step_rad = step_rad
        self.first_row = row
        ahead = unit(ahead - (ahead @ up) * up)
        # Up, ahead and right at each row.
        self.frames = np.array([[up, ahead, np.cross(ahead, up)]])
        self.history: deque[Array] = deque([up], maxlen=_HISTORY_POINTS)
        self.extend(row - 1, row + 1)

    @property
    def last_row(self) -> int:
        return self.first_row + len(self.frames) - 1

    def follow(self, up: Array) -> None:
        """Note where the camera is now, unless it has been there before."""
        if np.linalg.norm(up - np.array(self.history), axis=1).min() >= _HISTORY_SPACING_RAD:
            self.history.append(up)

    def extend(self, first_row: int, last_row: int) -> None:
        """Lay rows as far as these: straight on behind, steered ahead."""
        if first_row < self.first_row:
            behind = _frames(self.frames[0], -self.step_rad, np.zeros(self.first_row - first_row))[::-1]
            self.frames, self.first_row = np.concatenate([behind, self.frames]), first_row
        if last_row > self.last_row:
            turns = self._turns(last_row - self.last_row)
            self.frames = np.concatenate([self.frames, _frames(self.frames[-1], self.step_rad, turns)])

    def forget_before(self, row: int) -> None:
        gone = min(max(row - self.first_row, 0), len(self.frames) - 2)
        self.frames, self.first_row = self.frames[gone:], self.first_row + gone

    def up_at(self, rows: Array, cols: Array) -> Array:
        rows, cols = np.broadcast_arrays(np.asarray(rows, float) - self.first_row, np.asarray(cols, float))
        ups = np.zeros((rows.size, 3))
        _up_at(self.frames, self.step_rad, rows.flatten(), cols.flatten(), ups)
        return ups.reshape(*rows.shape, 3)

    def locate(self, up: Array) -> tuple[Array, Array]:
        """The row and column of normals. NaN stays NaN."""
        rows, cols = np.empty((2, up.size // 3))
        _locate(self.frames, self.step_rad, np.array(up, float).reshape(-1, 3), rows, cols, np.empty(3))
        return rows.reshape(up.shape[:-1]) + self.first_row, cols.reshape(up.shape[:-1])

    def _turns(self, count: int) -> Array:
        offset, slope, bend = self._course(*self.frames[-1])
        # Integrated in the plane tangent at the tip: a critically damped approach to the course.
        turns, lateral, heading = np.empty(count), 0.0, 0.0
        for index in range(count):
            x = index * self.step_rad
            miss, drift = offset + (slope + bend * x) * x - lateral, slope + 2 * bend * x - heading
            curvature = 2 * bend + miss / _STEERING_RAD**2 + 2 * drift / _STEERING_RAD
            turns[index] = min(max(curvature, -_MAX_CURVATURE), _MAX_CURVATURE) * self.step_rad
            heading += turns[index]
            lateral += heading * self.step_rad
        return turns

    def _course(self, up: Array, ahead: Array, right: Array) -> tuple[float, float, float]:
        """The camera's path as a parabola in the gnomonic plane at the tip, where great circles are lines."""
        points = np.array(self.history)
        x, y = (points @ ahead) / (points @ up), (points @ right) / (points @ up)
        span_m = np.ptp(x) * MEAN_RADIUS_M
        if len(x) < 3 or span_m < 20e3:
            return 0.0, 0.0, 0.0
        offset, slope, bend = np.append(np.polyfit(x, y, 2 if span_m > 200e3 else 1)[::-1], 0.0)[:3]
        return float(offset), float(slope), float(bend)


def _frames(frame: Array, step_rad: float, turns: Array) -> Array:
    """The frames that follow this one, each turned to the right and then moved one step."""
    c, s = np.cos(step_rad), np.sin(step_rad)
    advance, frames = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]), np.empty((len(turns), 3, 3))
    for index, (c, s) in enumerate(zip(np.cos(turns), np.sin(turns), strict=True)):
        frame = frames[index] = advance @ np.array([[1, 0, 0], [0, c, s], [0, -s, c]]) @ frame
    return frames


@helper
def _between(frames: Array, row: float, which: int, axis: int) -> float:
    below = min(int(row), len(frames) - 2)
    first = frames[below, which, axis]
    return float(first + (row - below) * (frames[below + 1, which, axis] - first))


@kernel
def _up_at(frames: Array, step_rad: float, rows: Array, cols: Array, ups: Array) -> None:
    """Past its ends the centre line goes on as a great circle."""
    for i in range(len(rows)):
        row = min(rows[i], len(frames) - 1) if rows[i] > 0 else 0.0
        beyond, aside = (rows[i] - row) * step_rad, cols[i] * step_rad
        level = np.cos(aside)
        shares = (level * np.cos(beyond), level * np.sin(beyond), np.sin(aside))
        for axis in range(3):
            for which in range(3):
                ups[i, axis] += shares[which] * _between(frames, row, which, axis)


@kernel
def _locate(frames: Array, step_rad: float, ups: Array, rows: Array, cols: Array, local: Array) -> None:
    for i in range(len(ups)):
        row = len(frames) / 2
        for _ in range(3):
            row = min(row, len(frames) - 1) if row > 0 else 0.0
            for which in range(3):
                local[which] = 0
                for axis in range(3):
                    local[which] += ups[i, axis] * _between(frames, row, which, axis)
            # After the first turn the angle is small, and two terms of its series are exact.
            slope = local[1] / local[0]
            is_small = local[0] > 0 and -1e-3 < slope < 1e-3
            row += (
                slope - slope * slope * slope / 3 if is_small else np.arctan2(local[1], local[0])
            ) / step_rad
        rows[i], cols[i] = row, np.arcsin(local[2]) / step_rad
