"""For `check --source`: where a source's first frames were taken, and where they look."""

from datetime import UTC, datetime
from itertools import islice

import numpy as np

from streamproc.config.root import Config
from streamproc.datasets.sources import DataSet
from streamproc.errors import InputError
from streamproc.geometry import earth, orbit
from streamproc.geometry.camera import Camera, camera_from_wire
from streamproc.geometry.conventions import Convention, likely_mix_up_in_orbit
from streamproc.geometry.pose_history import PoseHistory
from streamproc.wire.camera import MountedCamera
from streamproc.wire.inbound import Frame, Pose

_FRAMES = 40
_MESSAGES = 10_000


def describe_source(data_set: DataSet, config: Config) -> list[str]:
    """Raises `InputError`, with the likely cause, if the first frames have no camera that can be used."""
    cameras, time_ns, causes = _first_cameras(data_set, config)
    if not cameras:
        raise InputError(causes[-1] if causes else "the source holds no frames")
    start = datetime.fromtimestamp(time_ns // 10**9, UTC)
    rows, cols = cameras[0].shape
    lines = [f"the source starts at {start:%Y-%m-%dT%H:%M:%SZ}, with {rows} × {cols} pixels"]
    if causes:
        lines.append(f"{len(causes)} of its first frames cannot be used: {causes[0]}")
    if config.volume.kind != "track":
        return lines
    positions, sights = (
        np.array([each.position for each in cameras]),
        np.array([each.R[2] for each in cameras]),
    )
    up, altitude_m = earth.up_and_altitude_m(positions[0])
    if altitude_m < config.volume.top_km * 1e3:
        hint = (
            "Probably positions are kilometres, not"
            if orbit.are_kilometres(positions)
            else "Positions must be"
        )
        raise InputError(
            f"the camera is at {altitude_m / 1e3:.0f} km, below the volume's top. {hint} Earth-fixed metres"
        )
    (lat, lon), angle_deg = earth.degrees_from_up(up), orbit.off_nadir_deg(positions, sights)
    lines.append(
        f"the camera is {altitude_m / 1e3:.0f} km above latitude {lat:.2f}, longitude {lon:.2f}, "
        f"and looks {angle_deg:.1f}° from the nadir"
    )
    if angle_deg > orbit.LOOKS_DOWN_DEG:
        slips = " and ".join(cause for cause, _ in likely_mix_up_in_orbit(cameras, Convention()))
        if angle_deg > 90:
            raise InputError(f"{lines[-1]}. {f'Probably {slips}' if slips else 'Check its rotation'}")
        lines += [f"unless that is meant, probably {slips}"] if slips else []
    return lines


def _first_cameras(data_set: DataSet, config: Config) -> tuple[list[Camera], int, list[str]]:
    """The cameras, the time of the first, and the cause for each frame that has none."""
    poses, frames = PoseHistory(config.telemetry, config.volume.kind == "track"), list[Frame]()
    later = 0
    for message in islice(data_set, _MESSAGES):
        if isinstance(message, Pose):
            poses.add(message)
        elif isinstance(message, Frame) and len(frames) < _FRAMES:
            frames.append(message)
        elif isinstance(message, Frame):
            # Poses come after their frames, so read on for them.
            later += 1
            if later > 10 * _FRAMES or not isinstance(message.camera, MountedCamera):
                break
    cameras, times_ns, causes = [], [], []
    for frame in frames:
        offset_ns = round(config.calibration.detector(frame.sensor).clock_offset_s * 1e9)
        time_ns = frame.time_ns + offset_ns
        try:
            if (placed := poses.place(frame.model_copy(update={"time_ns": time_ns}))) is None:
                raise InputError(poses.why_not(time_ns))
            cameras.append(camera_from_wire(placed.camera, (frame.image.shape[0], frame.image.shape[1])))
            times_ns.append(time_ns)
        except InputError as error:
            causes.append(str(error))
    return cameras, min(times_ns, default=0), causes
