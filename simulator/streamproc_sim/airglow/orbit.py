"""Where the camera is and where it points, in Earth-fixed metres."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path

import erfa
import numpy as np
from scipy.spatial.transform import Rotation
from sgp4.api import SGP4_ERRORS, WGS72, Satrec
from sgp4.io import verify_checksum

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.textfile import read_text
from streamproc.wire.inbound import Pose, Quaternion, ReferenceFrame
from streamproc_sim.airglow.settings import OrbitSettings
from streamproc_sim.airglow.telemetry import Telemetry

# The body's x points ahead, y to the right and z down. The top of the image leads.
BODY_TO_CAMERA = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])

_WGS84 = 1
_DAY_S = 86400.0
_UNIX_EPOCH_JD = 2440587.5
_SGP4_EPOCH_JD = 2433281.5
_DEFAULT_EPOCH_JD = 2460400.5
_EARTH_MU_KM3_S2 = 398600.8
_MEAN_RADIUS_KM = 6371.0
# Within a few seconds since 2000, and precession hardly notices those.
_TT_MINUS_UTC_S = 69.184
# Poses keep their own beat: the first comes this share of their period before the first frame.
_POSE_LEAD = 0.7


def turn(angles_deg: Array | tuple[float, ...]) -> Array:
    """A camera turned by a rotation vector about its own axes has this matrix on the left of its R."""
    return np.asarray(Rotation.from_rotvec(np.array(angles_deg), degrees=True).as_matrix().T)


def normal(position_m: Array) -> Array:
    lon, lat, _ = erfa.gc2gd(_WGS84, position_m)
    return np.asarray(erfa.s2c(lon, lat))


class Orbit:
    """A table of telemetry, or SGP4 from an element set or from a near-circular orbit that the seed places.

    Times count from the start of the pass. UT1 is taken as UTC, and the pole does not move.
    """

    def __init__(self, settings: OrbitSettings, seed: int, layer_km: float) -> None:
        self._settings = settings
        self._telemetry = Telemetry(settings.telemetry, settings.start_s) if settings.telemetry else None
        self._satellite = _read_tle(settings.tle) if settings.tle else _circular(settings, seed)
        epoch_days = self._satellite.jdsatepoch - _UNIX_EPOCH_JD + self._satellite.jdsatepochF
        self.start_ns: int = round((epoch_days * _DAY_S + settings.start_s) * 1e3) * 10**6
        if self._telemetry:
            self.start_ns = self._telemetry.start_ns
        self._target_m = None
        if settings.stare_at_s is not None:
            lon, lat, _ = erfa.gc2gd(_WGS84, self.state(settings.stare_at_s)[0])
            self._target_m = erfa.gd2gc(_WGS84, lon, lat, layer_km * 1e3)

    def inertial_state_km(self, time_s: float) -> tuple[Array, Array]:
        """Position and velocity in TEME."""
        error, position, velocity = self._satellite.sgp4(*self._julian_date(time_s))
        if error:
            raise InputError(f"the orbit cannot be propagated: {SGP4_ERRORS[error]}")
        return np.array(position), np.array(velocity)

    def state(self, time_s: float) -> tuple[Array, Array]:
        """Position, and the direction of the inertial velocity, which the platform keeps its nose on."""
        if self._telemetry:
            to_fixed, (position_m, velocity, _) = self._to_fixed("j2000", time_s), self._telemetry.at(time_s)
        else:
            to_fixed, (position_km, velocity) = self._to_fixed("teme", time_s), self.inertial_state_km(time_s)
            position_m = position_km * 1e3
        return to_fixed @ position_m, to_fixed @ velocity / np.linalg.norm(velocity)

    def pose(self, time_s: float) -> tuple[Array, Array]:
        """R and position. The top of the image leads."""
        position_m, nose = self.state(time_s)
        if self._telemetry:
            body_to_fixed = self._to_fixed("j2000", time_s) @ self._telemetry.at(time_s)[2]
            return BODY_TO_CAMERA @ body_to_fixed.T, position_m
        forward = -normal(position_m) if self._target_m is None else self._target_m - position_m
        forward /= np.linalg.norm(forward)
        right = np.cross(forward, nose)
        right /= np.linalg.norm(right)
        return turn(self._settings.attitude_deg) @ np.array(
            [right, np.cross(forward, right), forward]
        ), position_m

    def broadcast(self, frame: ReferenceFrame, period_s: float) -> Iterator[Pose]:
        """The platform's poses, from before the first frame. Telemetry sends its own rows, gaps and all."""
        times_s = ((index - _POSE_LEAD) * period_s for index in count())
        if self._telemetry:
            rows_s = self._telemetry.times_s
            times_s = (float(each) for each in rows_s[max(np.searchsorted(rows_s, 0) - 1, 0) :])
        for time_s in times_s:
            (R, position_m), from_fixed = self.pose(time_s), self._to_fixed(frame, time_s).T
            x, y, z, w = Rotation.from_matrix(from_fixed @ R.T @ BODY_TO_CAMERA).as_quat().tolist()
            yield Pose(
                time_ns=self.start_ns + round(time_s * 1e9),
                frame=frame,
                position=(from_fixed @ position_m).tolist(),
                quaternion=Quaternion(w=w, x=x, y=y, z=z),
            )

    def _to_fixed(self, frame: ReferenceFrame, time_s: float) -> Array:
        """By the equinox, with the precession of 1976 and the nutation of 1980."""
        day, fraction = self._julian_date(time_s)
        if frame == "j2000":
            to_date = erfa.pnm80(day, fraction + _TT_MINUS_UTC_S / _DAY_S)
            return np.asarray(erfa.rz(erfa.gst94(day, fraction), to_date))
        return np.asarray(erfa.rz(erfa.gmst82(day, fraction) if frame == "teme" else 0.0, np.eye(3)))

    def _julian_date(self, time_s: float) -> tuple[float, float]:
        if self._telemetry:
            whole, rest_ns = divmod(self.start_ns, round(_DAY_S) * 10**9)
            return _UNIX_EPOCH_JD + whole, (rest_ns / 1e9 + time_s) / _DAY_S
        days = (self._settings.start_s + time_s) / _DAY_S
        return self._satellite.jdsatepoch, self._satellite.jdsatepochF + days


def _circular(settings: OrbitSettings, seed: int) -> Satrec:
    node_deg, past_node_deg = np.random.default_rng([seed, 0]).uniform(0, 360, 2)
    node_deg = node_deg if settings.node_lon_deg is None else settings.node_lon_deg
    past_node_deg = past_node_deg if settings.past_node_deg is None else settings.past_node_deg
    node_rad = np.radians(node_deg) + erfa.gmst82(_DEFAULT_EPOCH_JD, 0.0)
    motion_rad_min = 60 * np.sqrt(_EARTH_MU_KM3_S2 / (_MEAN_RADIUS_KM + settings.altitude_km) ** 3)
    inclination_rad, anomaly_rad = np.radians([settings.inclination_deg, past_node_deg])
    satellite = Satrec()
    no_drag, eccentricity = (0.0, 0.0, 0.0), 5e-4
    elements = (eccentricity, 0.0, inclination_rad, anomaly_rad, motion_rad_min, node_rad % (2 * np.pi))
    satellite.sgp4init(WGS72, "i", 1, _DEFAULT_EPOCH_JD - _SGP4_EPOCH_JD, *no_drag, *elements)
    return satellite


def _read_tle(path: Path) -> Satrec:
    lines = [line.strip() for line in read_text(path).splitlines()]
    pair = [next((line for line in lines if line.startswith(number)), "") for number in ("1 ", "2 ")]
    if min(map(len, pair)) < 68:
        raise InputError(f"{path} has no element set: two lines of 69 characters that begin with 1 and 2")
    try:
        verify_checksum(*pair)
    except ValueError:
        raise InputError(f"{path}: the element set fails its checksum") from None
    return Satrec.twoline2rv(*pair)
