"""The drift of the whole cloud, from where its centre of mass appears in each view."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera
from streamproc.models.scattering.sighting import Sighting
from streamproc.models.scattering.world import World

_REMEMBERED_VIEWS = 1024
# The spread of tan(zenith) that no wind could mimic, above which views give the height by themselves.
_STEREO_PARALLAX = 0.2
_MIN_CLIMB = 0.1
_MIN_VIEWS_TO_DOUBT = 6
_OUTLIER_MEDIANS = 4


@dataclass(frozen=True, eq=False)
class Drift:
    """`wind` is (x, y) in world units a second. `cloud_z` is where the cloud was taken to be, and why."""

    wind: Array
    cloud_z: float
    height_from: str

    def registered(self, sighting: Sighting) -> Camera:
        """The camera in the frame that moves with the cloud and is the world's at time 0."""
        moved = np.r_[self.wind * sighting.time_s, 0]
        return replace(sighting.camera, position=sighting.camera.position - moved)


class WindGauge:
    """To one moving camera, a higher cloud and a stronger wind look the same, so the height comes first."""

    def __init__(self, world: World) -> None:
        self._world = world
        # Rows of the time, where the centre's ray meets the ground's plane, and its run per unit of height.
        self._rays: deque[Array] = deque(maxlen=_REMEMBERED_VIEWS)
        self._shadow_heights: deque[float] = deque(maxlen=_REMEMBERED_VIEWS)

    def add(self, sighting: Sighting, time_s: float) -> None:
        if sighting.centre_ray is None or abs(sighting.centre_ray[1][2]) < _MIN_CLIMB:
            return
        origin, direction = sighting.centre_ray
        run = direction[:2] / direction[2]
        foot = origin[:2] - run * (origin[2] - self._world.settings.ground_z)
        self._rays.append(np.r_[time_s, foot, run])
        apart = sighting.sun[:2] / sighting.sun[2] - run
        if sighting.shadow is not None and np.linalg.norm(apart) > _STEREO_PARALLAX:
            self._shadow_heights.append(float((foot - sighting.shadow[:2]) @ apart / (apart @ apart)))

    def drift(self) -> Drift:
        """A centre far off the track is dropped: something else was taken for the cloud."""
        rays = np.reshape(self._rays, (-1, 5))
        while True:
            drift, misses = self._fit(rays)
            if len(rays) < _MIN_VIEWS_TO_DOUBT or misses.max() <= _OUTLIER_MEDIANS * np.median(misses):
                return drift
            rays = np.delete(rays, misses.argmax(), axis=0)

    def _fit(self, rays: Array) -> tuple[Drift, Array]:
        settings, grid = self._world.settings, self._world.grid
        times, feet, runs = np.split(rays, [1, 3], axis=1)
        foot_speed, foot_rest = _line(times, feet)
        run_speed, run_rest = _line(times, runs)
        parallax = float(np.sum(run_rest**2))
        if settings.cloud_z is not None:
            height, source = settings.cloud_z - settings.ground_z, "given"
        elif parallax > len(times) * _STEREO_PARALLAX**2:
            height, source = -float(np.sum(foot_rest * run_rest)) / parallax, "stereo"
        elif self._shadow_heights:
            height, source = float(np.median(self._shadow_heights)), "shadow"
        else:
            height, source = float(grid.lower[2] + grid.upper[2]) / 2 - settings.ground_z, "box"
        wind = foot_speed + height * run_speed if settings.wind is None else np.array(settings.wind)
        misses = np.linalg.norm(foot_rest + height * run_rest, axis=1)
        return Drift(wind, height + settings.ground_z, source), misses


def _line(times: Array, values: Array) -> tuple[Array, Array]:
    """The slope of a straight line in time, and what it leaves unexplained."""
    if not len(times):
        return np.zeros(2), values
    lags, changes = times - times.mean(), values - values.mean(axis=0)
    slope = (lags * changes).sum(axis=0) / (np.sum(lags**2) if np.ptp(times) else np.inf)
    return slope, changes - lags * slope
