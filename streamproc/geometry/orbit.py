"""A platform in orbit: its frames of reference, and the slips that turn its camera away from the Earth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import erfa
import numpy as np

from streamproc.arrays import Array
from streamproc.config.telemetry import TelemetryConfig
from streamproc.geometry import earth

EARTH_SPIN_RAD_S = 7.292115e-5
GM_M3_S2 = 3.986004418e14

_UNIX_EPOCH_JD = 2440587.5
_DAY_NS = 86_400 * 10**9
# TT only times the precession, which moves a pole by 0.03 mm a second. So leap seconds do not matter.
_TT_MINUS_UTC_S = 69.184
LOOKS_DOWN_DEG = 25.0
"""A camera nearer to the nadir than this needs no explanation."""
_EXPLAINED_DEG = 15.0


def to_earth_fixed(frame: str, time_ns: int | Array, settings: TelemetryConfig) -> Array:
    """The matrix that takes vectors from `j2000`, `teme` or `ecef` to Earth-fixed axes, at each Unix time."""
    days, rest_ns = np.divmod(time_ns, _DAY_NS)
    if frame == "ecef":
        return np.broadcast_to(np.eye(3), (*days.shape, 3, 3))
    day, part = days + _UNIX_EPOCH_JD, rest_ns / _DAY_NS
    ut1, pole = (
        part + settings.ut1_minus_utc_s / erfa.DAYSEC,
        np.multiply(settings.polar_motion_arcsec, erfa.DAS2R),
    )
    if frame == "teme":
        return np.asarray(erfa.c2tcio(np.eye(3), erfa.gmst82(day, ut1), erfa.pom00(*pole, 0.0)))
    return np.asarray(erfa.c2t00b(day, part + _TT_MINUS_UTC_S / erfa.DAYSEC, day, ut1, *pole))


def local_vertical_axes(position: Array, velocity: Array) -> Array:
    """As columns: x ahead, y against the orbit's normal, z to the Earth's centre. `velocity` is inertial."""
    z, y = -earth.unit(position), earth.unit(np.cross(velocity, position))
    return np.stack([np.cross(y, z), y, z], axis=-1)


def spin_velocity(position: Array) -> Array:
    """What the Earth's rotation adds to an Earth-fixed velocity to make it inertial."""
    return np.asarray(np.cross([0, 0, EARTH_SPIN_RAD_S], position))


def off_nadir_deg(positions: Array, sights: Array) -> float:
    """The angle from the Earth's centre that nine in ten of the sights keep within."""
    cosines = np.sort(-earth.dot(earth.unit(positions), earth.unit(sights)), axis=None)
    return math.degrees(math.acos(np.clip(cosines[len(cosines) // 10], -1, 1)))


def are_kilometres(positions: Array) -> bool:
    """Whether positions that lie deep inside the Earth would be above it, out to 50,000 km, if they were."""
    radii = np.linalg.norm(positions, axis=-1)
    return bool(((radii > earth.POLAR_RADIUS_M / 1e3) & (radii < 5e4)).all())


def misread_attitudes(attitudes: Array) -> Iterator[tuple[str, Array]]:
    """For each way of misreading a quaternion, its name and the matrices that were meant."""
    from scipy.spatial.transform import Rotation

    yield "inverse", attitudes.mT
    read = Rotation.from_matrix(attitudes).as_quat()
    for name, shift in (("scalar-last", 1), ("scalar-first", -1)):
        meant = Rotation.from_quat(np.roll(read, shift, axis=-1)).as_matrix()
        yield name, meant
        yield f"inverse {name}", meant.mT


@dataclass(frozen=True)
class Slip:
    """A way in which poses are often misread: `name` for programs, `cause` in words."""

    name: str
    cause: str


_CAUSES = {
    "inverse": "the quaternion is the inverse: it must turn the body's axes into the frame of the position",
    "scalar-last": "the quaternion has its scalar last but was read with it first",
    "scalar-first": "the quaternion has its scalar first but was read with it last",
    "inverse scalar-last": "the quaternion is the inverse, and has its scalar last, not first",
    "inverse scalar-first": "the quaternion is the inverse, and has its scalar first, not last",
    "transposed mount": "the mount is transposed: its rows must be the camera's axes in the body's",
    "local-vertical": "the attitude is against the local-vertical frame, not the frame of the position",
    "inertial attitude": "the attitude is inertial but the position is Earth-fixed",
    "earth-fixed attitude": "the attitude is Earth-fixed but the position is inertial",
}


def likely_slip(frame: str, times_ns: Array, positions: Array, attitudes: Array, mount: Array) -> Slip | None:
    """Why a camera that should look down does not. `attitudes` turn the body's axes into `frame`.

    Poses from further round the orbit tell the causes apart better than one does.
    """
    if are_kilometres(positions):
        return Slip("kilometres", "the positions are kilometres, not metres")
    if not off_nadir_deg(positions, attitudes @ mount[2]) > LOOKS_DOWN_DEG:
        return None
    turn = to_earth_fixed("j2000", times_ns, TelemetryConfig())
    other_frame = ("inertial attitude", turn) if frame == "ecef" else ("earth-fixed attitude", turn.mT)
    sights = {name: meant @ mount[2] for name, meant in misread_attitudes(attitudes)}
    sights["transposed mount"] = attitudes @ mount[:, 2]
    sights[other_frame[0]] = other_frame[1] @ attitudes @ mount[2]
    angles = {name: off_nadir_deg(positions, each) for name, each in sights.items()}
    angles["local-vertical"] = off_nadir_deg(np.array([0, 0, -1.0]), attitudes @ mount[2])
    slips = [(angle, Slip(name, _CAUSES[name])) for name, angle in angles.items()]
    for axis, sign in np.ndindex(3, 2):
        angle = off_nadir_deg(positions, (-1) ** sign * attitudes[..., axis])
        cause = (
            "the mount is wrong: its last row is the line of sight in the body's axes, "
            f"and the body's {'+-'[sign]}{'xyz'[axis]} looks down"
        )
        # A transposed mount that looks along the same axis is the more exact explanation.
        slips.append((angle + 3 * (angles["transposed mount"] < _EXPLAINED_DEG), Slip("mount", cause)))
    angle, slip = min(slips, key=lambda each: each[0])
    return slip if angle < _EXPLAINED_DEG else None
