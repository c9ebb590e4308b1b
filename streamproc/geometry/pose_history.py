"""A platform's recent poses, and from them the camera of a frame that gives only its mount."""

import math
from array import array
from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from typing import Any, get_args

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.telemetry import TelemetryConfig
from streamproc.errors import InputError
from streamproc.geometry import earth, orbit
from streamproc.geometry.camera import camera_from_wire
from streamproc.wire.camera import MountedCamera
from streamproc.wire.inbound import Frame, Pose, ReferenceFrame

log = structlog.get_logger()

_FRAMES = get_args(ReferenceFrame)
_MAX_POSES = 20_000
# A pose is not expected after those that were taken this much later.
_OVERTAKEN_NS = 10 * 10**9


class PoseHistory:
    """Poses may come in any order and repeat. The last 20,000 to arrive are kept.

    With `looks_down`, as on a track, a camera that is turned from the Earth is refused with the likely cause.
    """

    def __init__(self, settings: TelemetryConfig, looks_down: bool = True) -> None:
        self._settings, self._looks_down = settings, looks_down
        self._times_ns: list[int] = []
        # In order of arrival: the frame's index, position, quaternion (scalar last) and any velocity.
        self._poses: dict[int, array[float]] = {}
        self._warned: set[str] = set()

    def __len__(self) -> int:
        return len(self._poses)

    def add(self, pose: Pose) -> None:
        """A pose replaces one with the same time."""
        q = pose.quaternion
        self._keep(
            pose.time_ns,
            [_FRAMES.index(pose.frame), *pose.position, q.x, q.y, q.z, q.w, *(pose.velocity or ())],
        )

    def place(self, frame: Frame) -> Frame | None:
        """The frame with a whole camera, or None while a pose for it may yet come.

        Raises `InputError` with the cause if none will. A frame that needs no pose is given back as it is.
        """
        if not isinstance(frame.camera, MountedCamera):
            return frame
        time_ns, at = frame.time_ns, bisect_left(self._times_ns, frame.time_ns)
        around = self._around(time_ns)
        exact = around == [time_ns]
        if not exact and (len(around) < 2 or around[1] - around[0] > self._settings.max_gap_s * 1e9):
            if self._has_passed(time_ns):
                raise InputError(self.why_not(time_ns))
            return None
        position, attitude = self._interpolated(around, time_ns)
        camera = frame.camera.posed(np.array(frame.camera.mount) @ attitude.T, position)
        posed = frame.model_copy(update={"camera": camera})
        if self._looks_down:
            self._check_aim(posed, np.array(frame.camera.mount), position, attitude, at)
        return posed

    def why_not(self, time_ns: int) -> str:
        """The cause with which to reject a frame of this time, when its wait has run out."""
        around, limit_s = self._around(time_ns), self._settings.max_gap_s
        if not around:
            cause = "a camera with a mount needs pose messages, and none has come"
        elif len(around) == 2:
            gap_s = (around[1] - around[0]) / 1e9
            cause = f"the poses around it are {gap_s:.1f} s apart, above telemetry.max_gap_s = {limit_s:g}"
        else:
            late_s = (time_ns - around[0]) / 1e9
            cause = (
                f"the last is {late_s:.1f} s before it. The poses have stopped, come too late"
                if late_s > 0
                else f"the first is {-late_s:.1f} s after it. The poses began later"
            ) + " or are on another clock (calibration.clock_offset_s)"
        return f"no pose for the frame's time: {cause}"

    def state(self) -> list[list[Any]]:
        """The poses as JSON, in order of arrival."""
        return [[time_ns, *row] for time_ns, row in self._poses.items()]

    def restore(self, state: Iterable[Sequence[Any]]) -> None:
        for time_ns, *row in state:
            self._keep(time_ns, row)

    def _keep(self, time_ns: int, row: Sequence[float]) -> None:
        old = self._poses.pop(time_ns, None)
        if old is None:
            insort(self._times_ns, time_ns)
        elif old[0] == row[0] and math.dist(old[1:4], row[1:4]) > orbit.SAME_PLACE_M:
            # Another flight over the same times, as when a simulator starts again: the rest is stale too.
            self._poses = {each: kept for each, kept in self._poses.items() if each < time_ns}
            self._times_ns = [*sorted(self._poses), time_ns]
        self._poses[time_ns] = array("d", row)
        if len(self._poses) > _MAX_POSES:
            del self._poses[oldest := next(iter(self._poses))]
            del self._times_ns[bisect_left(self._times_ns, oldest)]

    def _around(self, time_ns: int) -> list[int]:
        """The time of the pose at this moment, or of those next to it."""
        at = bisect_left(self._times_ns, time_ns)
        return [time_ns] if time_ns in self._poses else self._times_ns[max(at - 1, 0) : at + 1]

    def _has_passed(self, time_ns: int) -> bool:
        """Whether the poses have gone well beyond this time. One with a wild time does not show that."""
        later = bisect_left(self._times_ns, time_ns + _OVERTAKEN_NS)
        return later < len(self) and self._times_ns[later] - time_ns < 4 * _OVERTAKEN_NS

    def _interpolated(self, around: Sequence[int], now_ns: int) -> tuple[Array, Array]:
        """Earth-fixed position and attitude. The poses may be in different frames."""
        after_s, states, attitudes = np.array([(each - now_ns) / 1e9 for each in around]), [], []
        for pose_ns, own_s in zip(around, after_s[:, None], strict=True):
            row = np.array([*self._poses[pose_ns], np.nan, np.nan, np.nan])
            frame, state = _FRAMES[int(row[0])], np.r_[row[1:4], row[8:11]][None]
            states.append(orbit.frozen_states(frame, state, own_s, now_ns, self._settings))
            axes = orbit.frozen_axes(frame, own_s, now_ns, self._settings)[0]
            attitudes.append(axes @ _attitudes(row[4:8]))
        ends, velocities = np.concatenate(states, axis=1)
        if len(around) == 1:
            return ends[0], attitudes[0]
        position = orbit.position_between(ends, velocities, after_s)[0]
        return position, orbit.attitude_between(np.array(attitudes), after_s)

    def _check_aim(self, frame: Frame, mount: Array, position: Array, attitude: Array, at: int) -> None:
        if np.linalg.norm(position) < 0.99 * earth.POLAR_RADIUS_M:
            hint = ". Probably it is kilometres, not metres" if orbit.are_kilometres(position) else ""
            raise InputError(f"the pose's position is inside the Earth{hint}")
        angle_deg = orbit.off_nadir_deg(position, attitude @ mount[2])
        if angle_deg <= orbit.LOOKS_DOWN_DEG:
            return
        rows, cols = frame.image.shape
        corners = np.meshgrid(np.linspace(0, rows - 1, 5), np.linspace(0, cols - 1, 5))
        sights = camera_from_wire(frame.camera, (rows, cols)).rays(*corners)[1]
        is_blind = not (-sights @ earth.unit(position) > math.cos(math.radians(orbit.LIMB_DEG))).any()
        if frame.sensor in self._warned and not is_blind:
            return
        slip = self._likely_slip(mount, at)
        if is_blind:
            advice = "Check camera.mount, and that the quaternion turns the body's axes into its frame"
            raise InputError(
                f"the camera looks {angle_deg:.0f}° from the nadir, past the Earth. "
                + (f"Probably {slip.cause}" if slip else advice)
            )
        if len(self._warned) < 64:
            self._warned.add(frame.sensor)
            likely = {"unless_meant": slip.cause} if slip else {}
            log.warning(
                "the camera looks far from the nadir", sensor=frame.sensor, degrees=round(angle_deg), **likely
            )

    def _likely_slip(self, mount: Array, at: int) -> orbit.Slip | None:
        times_ns = self._times_ns[at::-40][:16]
        rows = np.array([self._poses[each][:8] for each in times_ns])
        alike = rows[:, 0] == rows[0, 0]
        frame, rows = _FRAMES[int(rows[0, 0])], rows[alike]
        attitudes = _attitudes(rows[:, 4:])
        return orbit.likely_slip(frame, np.array(times_ns)[alike], rows[:, 1:4], attitudes, mount)


def _attitudes(quaternions: Array) -> Array:
    """Matrices from x, y, z and w. Importing this part of SciPy takes a tenth of a start, so it waits."""
    from scipy.spatial.transform import Rotation

    return np.asarray(Rotation.from_quat(quaternions).as_matrix())
