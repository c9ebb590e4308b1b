"""The lens that the telescopes share, and where each is said to point and really points."""

import erfa
import numpy as np
from numpy.polynomial import Polynomial

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.wire.camera import FisheyeCamera, MountedCamera, PinholeCamera
from streamproc_sim.airglow.orbit import BODY_TO_CAMERA, Orbit, normal, turn
from streamproc_sim.airglow.settings import AirglowSettings, DetectorSettings

MOUNTS_DEG = {
    "p12": (0, 0, 0),
    "p14": (0.2, -0.1, 0.3),
    "q": (-0.15, 0.2, -0.2),
    "background": (0.1, 0.15, 0.1),
}
# The yaw error swings once an orbit.
_YAW_PERIOD_S = 5560.0
_WGS84 = 1
# A view counts up to 70° from the zenith. In low orbit such places lie within 25° of the nadir.
_VIEW_COSINE, _NEAR_COSINE = 0.34, 0.9


class Lens:
    """A pinhole, or OpenCV's fisheye. The field of view is that across the middle of the active square."""

    def __init__(self, settings: DetectorSettings) -> None:
        self._pixels, self._is_fisheye = settings.pixels, settings.lens == "fisheye"
        k1, k2, k3, k4 = settings.distortion or (0, 0, 0, 0)
        self._fisheye = Polynomial([0, 1, 0, k1, 0, k2, 0, k3, 0, k4])
        half_rad = np.radians(settings.field_of_view_deg / 2)
        self.focal_px = float(settings.pixels / 2 / self._radius(half_rad))
        angles = np.linspace(0, np.pi / 2, 2000)
        self._angles_rad = angles[np.logical_and.accumulate(self._fisheye.deriv()(angles) > 0)]
        if self._angles_rad[-1] < half_rad:
            raise InputError("simulator.detector.distortion folds the image over within the field of view")

    def rays(self, count: int) -> Array:
        """Unit vectors in the camera's axes, on a lattice from the first active pixel to the last."""
        reach = (self._pixels - 1) / 2 / self.focal_px
        y, x = np.meshgrid(*[np.linspace(-reach, reach, count)] * 2, indexing="ij")
        radius = np.maximum(np.hypot(x, y), 1e-12)
        if self._is_fisheye:
            angle = np.interp(radius, self._fisheye(self._angles_rad), self._angles_rad, right=np.nan)
        else:
            angle = np.arctan(radius)
        return np.stack([x / radius * np.sin(angle), y / radius * np.sin(angle), np.cos(angle)], axis=-1)

    def pixel(self, ways: Array) -> Array:
        """The row and column that see vectors in the camera's axes. NaN outside the active square."""
        x, y, z = np.moveaxis(ways, -1, 0)
        aside = np.maximum(np.hypot(x, y), 1e-12)
        angle = np.arctan2(aside, z)
        offsets = self.focal_px * self._radius(angle) / aside * np.array([y, x])
        inside = (angle < self._angles_rad[-1]) & (np.abs(offsets).max(axis=0) < self._pixels / 2)
        return np.where(inside, offsets + (self._pixels - 1) / 2, np.nan)

    def _radius(self, angle_rad: Array) -> Array:
        return np.asarray(self._fisheye(angle_rad) if self._is_fisheye else np.tan(angle_rad))


class Telescopes:
    """One telescope for each band, on the platform that flies `orbit`."""

    def __init__(self, settings: AirglowSettings, seed: int, orbit: Orbit) -> None:
        self._settings, self._seed, self._orbit = settings, seed, orbit
        self.lens = Lens(settings.detector)

    def reported(self, band: str, step: int, time_s: float) -> tuple[Array, Array]:
        """The R and position that the platform states, its jitter and the telescope's mount included."""
        R, position_m = self._orbit.pose(time_s)
        # Telemetry at its own rate cannot report a jitter that is new in every frame.
        if not (self._settings.poses.enabled or self._settings.orbit.telemetry):
            random = np.random.default_rng([self._seed, 3, step])
            R = turn(random.normal(0, self._settings.orbit.jitter_deg, 3)) @ R
        return turn(MOUNTS_DEG[band]) @ R, position_m

    def error(self, band: str, step: int) -> Array:
        """The matrix that takes the reported R to the true one."""
        settings, pointing = self._settings, self._settings.pointing
        turn_rad = 2 * np.pi * step * settings.detector.period_s / _YAW_PERIOD_S
        drift_deg = pointing.yaw_drift_deg_min * _YAW_PERIOD_S / 60 / (2 * np.pi) * np.sin(turn_rad)
        shared_deg = np.random.default_rng([self._seed, 8, step]).normal(0, pointing.jitter_deg, 3)
        shared_deg[2] += pointing.yaw_deg + drift_deg
        random = np.random.default_rng([self._seed, 9, list(MOUNTS_DEG).index(band)])
        tilt_rad, twist = random.uniform(0, 2 * np.pi), random.choice([-1, 1])
        own_deg = pointing.misalignment_deg * np.array([np.cos(tilt_rad), np.sin(tilt_rad), twist])
        own = turn(settings.orbit.boresight_error_deg) @ turn(own_deg * (band != settings.bands[0]))
        mount = turn(MOUNTS_DEG[band])
        return np.asarray(own @ mount @ turn(shared_deg) @ mount.T)

    def camera(
        self, band: str, step: int, shape: tuple[int, ...]
    ) -> PinholeCamera | FisheyeCamera | MountedCamera:
        """What a frame of this shape says of its camera."""
        detector, focal_px = self._settings.detector, self.lens.focal_px
        K = ((focal_px, 0, (shape[1] - 1) / 2), (0, focal_px, (shape[0] - 1) / 2), (0, 0, 1))
        if self._settings.poses.enabled:
            mount = turn(MOUNTS_DEG[band]) @ BODY_TO_CAMERA
            return MountedCamera(
                model=detector.lens, K=K, mount=mount.tolist(), distortion=detector.distortion
            )
        R, position_m = self.reported(band, step, step * detector.period_s)
        if detector.lens == "fisheye":
            return FisheyeCamera(
                K=K, R=R.tolist(), position=position_m.tolist(), distortion=detector.distortion
            )
        return PinholeCamera(K=K, R=R.tolist(), position=position_m.tolist())

    def views(self, steps: int, lat: Array, lon: Array) -> Array:
        """How often the first telescope truly sees places in the layer."""
        settings, band = self._settings, self._settings.bands[0]
        places_m = erfa.gd2gc(_WGS84, np.radians(lon), np.radians(lat), settings.layer_km * 1e3)
        up, views = erfa.s2c(np.radians(lon), np.radians(lat)), np.zeros(lat.shape)
        stride = max(int(4 / settings.detector.period_s), 1)
        for step in range(0, steps, stride):
            R, position_m = self.reported(band, step, step * settings.detector.period_s)
            seen = up @ normal(position_m) > _NEAR_COSINE
            ways = places_m[seen] - position_m
            steep = -(ways * up[seen]).sum(axis=-1) > _VIEW_COSINE * np.linalg.norm(ways, axis=-1)
            seen[seen] = steep
            views[seen] += stride * np.isfinite(
                self.lens.pixel(ways[steep] @ (self.error(band, step) @ R).T)[0]
            )
        return views
