"""A circular orbit with a platform that flies pitched and yawed, and astropy's account of where it is."""

from contextlib import contextmanager

import numpy as np
from scipy.spatial.transform import Rotation

START_NS = 1_632_963_200 * 10**9  # 2021-09-30T00:53:20Z
RADIUS_M = 6_798_000.0
RATE_RAD_S = (3.986004418e14 / RADIUS_M**3) ** 0.5
YAW_PITCH_ROLL_DEG = (4.0, -7.0, 1.0)
MOUNT = Rotation.from_euler("zx", [90, 3], degrees=True).as_matrix()


def flown(seconds):
    """Inertial position, velocity and the rotation of the body's axes into the inertial ones."""
    plane = Rotation.from_euler("ZXZ", [0.7, 0.9, 0.4 + RATE_RAD_S * seconds])
    out, ahead, normal = plane.as_matrix().T
    level = Rotation.from_matrix(np.column_stack([ahead, -normal, -out]))
    body = level * Rotation.from_euler("ZYX", YAW_PITCH_ROLL_DEG, degrees=True)
    return RADIUS_M * out, RADIUS_M * RATE_RAD_S * ahead, body


@contextmanager
def offline_astropy():
    from astropy.utils import iers

    # The table that comes with astropy, which has no predictions to go stale.
    with iers.conf.set_temp("auto_download", False), iers.earth_orientation_table.set(iers.IERS_B.open()):
        yield


def astropy_turn(frame, times_ns):
    """Matrices from `j2000` or `teme` to Earth-fixed axes, and the settings of that day."""
    from astropy import coordinates, units
    from astropy.time import Time
    from astropy.utils import iers

    with offline_astropy():
        whole_s, rest_ns = np.divmod(np.reshape(times_ns, (-1, 1)), 10**9)
        time = Time(whole_s, rest_ns / 1e9, format="unix")
        axes = coordinates.CartesianRepresentation(np.eye(3)[:, None] * np.ones(time.shape) * 7e6 * units.m)
        inertial = (coordinates.GCRS if frame == "j2000" else coordinates.TEME)(axes, obstime=time)
        turned = inertial.transform_to(coordinates.ITRS(obstime=time)).cartesian.xyz.to_value("m") / 7e6
        settings = {
            "ut1_minus_utc_s": float(time[0, 0].delta_ut1_utc),
            "polar_motion_arcsec": [float(each.value) for each in iers.IERS_B.open().pm_xy(time[0, 0])],
        }
    return np.moveaxis(turned, 0, 1), settings
