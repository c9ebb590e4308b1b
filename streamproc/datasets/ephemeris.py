"""A platform's positions and attitudes as files list them, and its pose at any moment between."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.config.telemetry import TelemetryConfig
from streamproc.errors import InputError
from streamproc.geometry import earth, orbit
from streamproc.textfile.time_scales import unix_ns

# Gravity carries an orbit across this to within tens of metres.
_LONGEST_FALL_S = 600.0
_GAP_STEPS = 2.5
_ENU_TO_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])


@dataclass(frozen=True, eq=False)
class Series:
    """Samples at rising TAI: positions and velocities, or matrices from the body's axes to `frame`."""

    path: Path
    frame: str
    times_ns: Array
    values: Array
    first_ns: int
    last_ns: int
    step_s: float

    @classmethod
    def of(
        cls, path: Path, frame: str, times_ns: Array, values: Array, usable_ns: tuple[int, int] | None = None
    ) -> Self:
        """Of samples with the same time, the first is kept."""
        times_ns, kept = np.unique(times_ns, return_index=True)
        first_ns, last_ns = int(times_ns[0]), int(times_ns[-1])
        if usable_ns:
            first_ns, last_ns = max(first_ns, usable_ns[0]), min(last_ns, usable_ns[1])
        step_s = float(np.median(np.diff(times_ns))) / 1e9 if len(kept) > 1 else 0.0
        return cls(path, frame, times_ns, values[kept], first_ns, last_ns, step_s)

    @property
    def is_attitude(self) -> bool:
        return self.values.ndim == 3

    def around(self, tai_ns: int, max_gap_s: float) -> tuple[Array, Array] | None:
        """Two neighbouring samples that enclose a moment, and how many seconds after it they are."""
        if not self.first_ns <= tai_ns <= self.last_ns:
            return None
        for side in ("left", "right"):
            if 0 < (at := int(np.searchsorted(self.times_ns, tai_ns, side))) < len(self.times_ns):
                values, after_s = (
                    self.values[at - 1 : at + 1],
                    (self.times_ns[at - 1 : at + 1] - tai_ns) / 1e9,
                )
                falls = not self.is_attitude and orbit.is_falling(values[:, :3], np.ptp(after_s))
                limit_s = max(max_gap_s, _LONGEST_FALL_S if falls else _GAP_STEPS * self.step_s)
                if np.ptp(after_s) <= limit_s:
                    return values, after_s
        return None


@dataclass(frozen=True, eq=False)
class PlatformPose:
    """`attitude` takes the body's axes to those of `frame`, and `axes` takes those to Earth-fixed ones."""

    position: Array
    attitude: Array
    frame: str
    axes: Array


def pose_at(series: Sequence[Series], tai_ns: int, settings: TelemetryConfig) -> PlatformPose:
    """From the first series that cover the moment. Raises `InputError` with the cause if none does."""
    now_ns = unix_ns(tai_ns, "tai")
    frame, states, after_s = _covering([each for each in series if not each.is_attitude], tai_ns, settings)
    ends, velocities = orbit.frozen_states(frame, states, after_s, now_ns, settings)
    position, velocity = orbit.position_between(ends, velocities, after_s)
    frame, attitudes, after_s = _covering([each for each in series if each.is_attitude], tai_ns, settings)
    if frame == "lvlh":
        axes = orbit.local_vertical_axes(position, velocity)
    elif frame in ("enu", "ned"):
        axes = local_axes(frame, earth.up_and_altitude_m(position)[0]).T
    else:
        axes = orbit.to_earth_fixed(frame, now_ns, settings)
        attitudes = axes.T @ orbit.frozen_axes(frame, after_s, now_ns, settings) @ attitudes
    return PlatformPose(position, orbit.attitude_between(attitudes, after_s), frame, axes)


def local_axes(frame: str, up: Array) -> Array:
    """As rows: east, north and up for `enu`, or north, east and down for `ned`."""
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    axes = np.array([east, np.cross(up, east), up])
    return _ENU_TO_NED @ axes if frame == "ned" else axes


def _covering(series: Sequence[Series], tai_ns: int, settings: TelemetryConfig) -> tuple[str, Array, Array]:
    for each in series:
        if found := each.around(tai_ns, settings.max_gap_s):
            return each.frame, *found
    nearest = min(series, key=lambda each: max(each.first_ns - tai_ns, tai_ns - each.last_ns))
    what = f"the {'attitudes' if nearest.is_attitude else 'positions'} in {nearest.path}"
    if nearest.first_ns < tai_ns < nearest.last_ns:
        raise InputError(f"{_utc(tai_ns)} is in a gap of {what}, longer than telemetry.max_gap_s")
    raise InputError(f"{_utc(tai_ns)} is outside {what}: {_utc(nearest.first_ns)} to {_utc(nearest.last_ns)}")


def _utc(tai_ns: int) -> str:
    return f"{datetime.fromtimestamp(unix_ns(tai_ns, 'tai') // 10**9, UTC):%Y-%m-%dT%H:%M:%SZ}"
