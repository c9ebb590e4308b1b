"""A platform in orbit: its frames of reference, and the slips that turn its camera away from the Earth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import erfa
import numpy as np

from streamproc.arrays import Array
from streamproc.config.telemetry import TelemetryConfig
from streamproc.errors import InputError
from streamproc.geometry import earth

INERTIAL = ("j2000", "teme")
EARTH_SPIN_RAD_S = 7.292115e-5
GM_M3_S2 = 3.986004418e14

_UNIX_EPOCH_JD = 2440587.5
_DAY_NS = 86_400 * 10**9
# TT only times the precession, which moves a pole by 0.03 mm a second. So leap seconds do not matter.
_TT_MINUS_UTC_S = 69.184
LOOKS_DOWN_DEG = 25.0
"""A camera nearer to the nadir than this needs no explanation."""
LIMB_DEG = 65.0
"""The Earth's limb is 70° from the nadir in low orbit, and what lies near it is too oblique to use."""
SAME_PLACE_M = 1e3
"""Position fixes may be this far apart at one moment."""

_EXPLAINED_DEG = 15.0
_J2 = 1.08263e-3
_ORBITAL_SPEED_M_S = 2500.0
_MAX_SPEED_M_S = 15e3
_MAX_TURN_DEG = 45.0
# A path between two samples is a polynomial in the share of the time, which obeys gravity at these shares.
_SHARES = np.linspace(0, 1, 5)
_POWERS = np.arange(len(_SHARES))
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_SHARES, increasing=True)) / ((_POWERS + 1) * (_POWERS + 2))[:, None]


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


def frozen_axes(frame: str, after_s: Array, now_ns: int, settings: TelemetryConfig) -> Array:
    """From `frame`, `after_s` later, to the inertial axes that the Earth-fixed ones pass through now."""
    if frame == "ecef":
        return np.asarray(erfa.rz(-EARTH_SPIN_RAD_S * after_s, np.eye(3)))
    return np.broadcast_to(to_earth_fixed(frame, now_ns, settings), (*after_s.shape, 3, 3))


def frozen_states(frame: str, states: Array, after_s: Array, now_ns: int, settings: TelemetryConfig) -> Array:
    """Rows of position and velocity, as positions and inertial velocities in `frozen_axes`."""
    positions, velocities = states[:, :3], states[:, 3:]
    if frame == "ecef":
        velocities = velocities + erfa.pxp([0, 0, EARTH_SPIN_RAD_S], positions)
    return np.asarray(erfa.rxp(frozen_axes(frame, after_s, now_ns, settings), [positions, velocities]))


def is_falling(ends: Array, span_s: float) -> bool:
    """Whether only something in orbit goes from one position to the other in this time."""
    above = np.linalg.norm(ends, axis=1).min() > earth.POLAR_RADIUS_M
    return bool(above and math.dist(*ends) > _ORBITAL_SPEED_M_S * span_s)


def position_between(ends: Array, velocities: Array, after_s: Array) -> tuple[Array, Array]:
    """Position and velocity now, from two inertial samples that are `after_s` later. Velocities may be NaN.

    In orbit, gravity gives the bend. Velocities count only if they lead from one position to the other.
    """
    span_s, chord = after_s[1] - after_s[0], ends[1] - ends[0]
    share, length_m = -after_s[0] / span_s, float(np.linalg.norm(chord))
    if length_m > _MAX_SPEED_M_S * span_s + SAME_PLACE_M:
        raise InputError(f"the poses around the frame jump by {length_m / 1e3:.0f} km in {span_s:.2g} s")
    miss_m, given = np.linalg.norm(span_s * velocities.mean(axis=0) - chord), [1 - share, share] @ velocities
    if not is_falling(ends, span_s):
        bend = span_s / 2 * (velocities[0] - velocities[1]) if miss_m < 0.05 * length_m else np.zeros(3)
        return ends[0] + share * chord + share * (1 - share) * bend, (chord + (1 - 2 * share) * bend) / span_s
    shares, bends = _SHARES[:, None], np.zeros((len(_SHARES), 3))
    for _ in range(2 + int(span_s // 100)):
        pulls = span_s**2 * _TO_POLYNOMIAL @ _gravity(ends[0] + shares * chord + bends)
        bends = (shares ** (_POWERS + 2) - shares) @ pulls
    position = ends[0] + share * chord + (share ** (_POWERS + 2) - share) @ pulls
    velocity = (chord + ((_POWERS + 2) * share ** (_POWERS + 1) - 1) @ pulls) / span_s
    # Noise in two close positions turns the way between them.
    return position, given if np.linalg.norm(given - velocity) < 50 and span_s <= 60 else velocity


def attitude_between(ends: Array, after_s: Array) -> Array:
    """The attitude now, turning steadily and the short way round between two that are `after_s` later."""
    turn, span_s = erfa.rm2v(ends[0].T @ ends[1]), after_s[1] - after_s[0]
    # ERFA gives no axis for exactly half a turn, so the angle comes from the trace.
    if (
        turn_deg := math.degrees(math.acos(np.clip((np.sum(ends[0] * ends[1]) - 1) / 2, -1, 1)))
    ) > _MAX_TURN_DEG:
        raise InputError(f"the poses around the frame turn by {turn_deg:.0f}° in {span_s:.2g} s")
    return np.asarray(ends[0] @ erfa.rv2m(-after_s[0] / span_s * turn))


def _gravity(positions: Array) -> Array:
    """With the Earth's flattening, which moves the middle of a four-minute step by up to 100 m."""
    squares = earth.dot(positions, positions)[:, None]
    flattening = (
        1.5 * _J2 * earth.EQUATORIAL_RADIUS_M**2 / squares * ([1, 1, 3] - 5 * positions[:, 2:] ** 2 / squares)
    )
    return np.asarray(-GM_M3_S2 * positions * (1 + flattening) / squares**1.5)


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
    sights = {name: meant @ mount[2] for name, meant in misread_attitudes(attitudes)}
    sights["transposed mount"] = attitudes @ mount[:, 2]
    turn = to_earth_fixed("j2000", times_ns, TelemetryConfig())
    if frame == "ecef":
        sights["inertial attitude"] = turn @ attitudes @ mount[2]
    elif frame in INERTIAL:
        sights["earth-fixed attitude"] = turn.mT @ attitudes @ mount[2]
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
