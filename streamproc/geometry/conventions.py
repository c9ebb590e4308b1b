"""The ways in which files write a pose, and telling which one was meant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry import orbit
from streamproc.geometry.camera import Camera

_OPENGL_AXES = np.diag([1.0, -1.0, -1.0])
_CONVINCING_SHARE = 0.9


@dataclass(frozen=True)
class Convention:
    """How to read a matrix and a vector. The defaults are those of the wire.

    The vector is the camera's position or, with `translation`, the last column of the matrix's transform.
    """

    axes: str = "opencv"
    rotation: str = "world-to-camera"
    translation: bool = False
    scale: float = 1.0

    def pose(self, matrix: Array, vector: Array) -> tuple[Array, Array]:
        """R and position as on the wire."""
        R = matrix if self.rotation == "world-to-camera" else matrix.T
        position = -R.T @ vector if self._is_in_camera_axes else vector
        return _OPENGL_AXES @ R if self.axes == "opengl" else R, position * self.scale

    def written(self, R: Array, position: Array) -> tuple[Array, Array]:
        """The inverse of `pose`."""
        R, position = _OPENGL_AXES @ R if self.axes == "opengl" else R, position / self.scale
        vector = -R @ position if self._is_in_camera_axes else position
        return R if self.rotation == "world-to-camera" else R.T, vector

    @property
    def _is_in_camera_axes(self) -> bool:
        return self.translation and self.rotation == "world-to-camera"


def likely_mix_up(
    cameras: Sequence[Camera], used: Convention, share_seeing: Callable[[Sequence[Camera]], float]
) -> list[tuple[str, str]]:
    """The fewest changes of convention under which nearly all cameras see: each in words, and its remedy."""
    sample = cameras[:: len(cameras) // 32 + 1]
    poses = [used.written(camera.R, camera.position) for camera in sample]
    choices = product(
        ("opencv", "opengl"),
        ("world-to-camera", "camera-to-world"),
        (False, True),
        (used.scale * factor for factor in (1, 1e-3, 1e3, 1e-2, 1e2)),
    )
    others = [other for choice in choices if (other := Convention(*choice)) != used]
    # Another unit can move any camera to where it sees something, so that is the last explanation.
    for other in sorted(others, key=lambda other: (other.scale != used.scale, len(_changes(used, other)))):
        moved = [other.pose(*pose) for pose in poses]
        trial = [replace(camera, R=R, position=at) for camera, (R, at) in zip(sample, moved, strict=True)]
        if share_seeing(trial) >= _CONVINCING_SHARE:
            return _changes(used, other)
    return []


def likely_mix_up_in_orbit(cameras: Sequence[Camera], used: Convention) -> list[tuple[str, str]]:
    """The changes of convention that best turn cameras in orbit to the Earth, if any do."""
    poses = [used.written(camera.R, camera.position) for camera in cameras[:: len(cameras) // 64 + 1]]
    matrices, vectors = (np.array(each) for each in zip(*poses, strict=True))
    readings = {name: each for name, each in orbit.misread_attitudes(matrices) if "inverse" not in name}
    trials = []
    for (order, read), axes, rotation in product(
        ({"": matrices} | readings).items(), ("opencv", "opengl"), ("world-to-camera", "camera-to-world")
    ):
        other = replace(used, axes=axes, rotation=rotation)
        Rs, positions = (np.array(each) for each in zip(*map(other.pose, read, vectors), strict=True))
        changes = _changes(used, other)
        if order:
            remedy = (
                f"name the columns by qw, qx, qy, qz, or --set source.quaternion={order} for numbered ones"
            )
            changes.append((f"the quaternions have their {order.replace('-', ' ')}", remedy))
        # Over a short arc several readings may look down, and then the simplest is the likeliest.
        if changes and (angle_deg := orbit.off_nadir_deg(positions, Rs[:, 2])) < orbit.LOOKS_DOWN_DEG:
            trials.append((angle_deg + 5 * len(changes), changes))
    return min(trials, default=(0, []))[1]


def _changes(used: Convention, other: Convention) -> list[tuple[str, str]]:
    changes = []
    if other.axes != used.axes:
        axes = "OpenGL's (y up, z backward)" if other.axes == "opengl" else "OpenCV's (y down, z forward)"
        changes.append((f"the camera axes are {axes}", f"--set source.axes={other.axes}"))
    if other.rotation != used.rotation:
        changes.append((f"the rotations are {other.rotation}", f"--set source.rotation={other.rotation}"))
    if other.translation and not used.translation:
        changes.append(("the positions are the t of R·X + t", "name the columns tx, ty, tz"))
    if used.translation and not other.translation:
        changes.append(("the translations are camera positions", "give them as columns x, y, z"))
    if other.scale != used.scale:
        changes.append(("the positions are in another unit", f"--set source.scale={other.scale:g}"))
    return changes
