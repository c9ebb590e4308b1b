"""Four telescopes on one platform, looking down through the airglow."""

import hashlib
import json
from collections.abc import MutableMapping
from functools import partial
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.jit import in_parts
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import Frame
from streamproc_sim.airglow import marcher
from streamproc_sim.airglow.chart import Chart
from streamproc_sim.airglow.detector import Detector, blurred, signal_e_s, system_mtf
from streamproc_sim.airglow.faults import Faults
from streamproc_sim.airglow.orbit import Orbit, normal, turn
from streamproc_sim.airglow.scene import Scene
from streamproc_sim.airglow.scoring import Comparison
from streamproc_sim.airglow.settings import AirglowSettings, FaultSettings
from streamproc_sim.airglow.waves import TrueWave
from streamproc_sim.scenario import Scenario

_MOUNTS_DEG = {
    "p12": (0, 0, 0),
    "p14": (0.2, -0.1, 0.3),
    "q": (-0.15, 0.2, -0.2),
    "background": (0.1, 0.15, 0.1),
}
_LATTICE_NODES = 33
_ALTITUDE_SAMPLES = 4
# The yaw error swings once an orbit.
_YAW_PERIOD_S = 5560.0
_WGS84 = 1
_COUNTED_VIEWS = 100
_LAMP_E = 30_000.0
# Darks and flats must not share their noise with the sky.
_NOISE_STEPS = {"sky": 0, "dark": 2**40, "flat": 2**41}


class Airglow(Scenario):
    """Radiance is in electrons per second, and `level_e_s` is the layer's mean column in `p12`.

    Clean images are kept in `renderings`, if given. Scenes that differ only in `faults` and in the
    detector's noise then share them.
    """

    Settings = AirglowSettings
    settings: AirglowSettings
    endless = True

    def __init__(
        self, config: Config, seed: int, renderings: MutableMapping[str, Array] | None = None
    ) -> None:
        super().__init__(config, seed)
        settings = self.settings
        if settings.target != "sky":
            self.pass_id += f"-{settings.target}"
        self.default_steps = settings.steps
        self.frames_per_step = len(settings.bands)
        self.level_e_s = signal_e_s(settings.detector)
        self.orbit = Orbit(settings.orbit, seed, settings.layer_km)
        first, later = (normal(self.orbit.state(time_s)[0]) for time_s in (0.0, 10.0))
        self.chart = Chart(first, later - first, settings.layer_km)
        self.scene = Scene(settings, seed, self.chart.heading_rad)
        self.detectors: dict[str, Detector] = {
            band: Detector(settings.detector, [seed, 2, index])
            for index, band in enumerate(_MOUNTS_DEG)
            if band in settings.bands
        }
        self._speed_km_s = float(self.chart.place(later)[0]) / 10
        self._focal_px = (
            settings.detector.pixels / 2 / np.tan(np.radians(settings.detector.field_of_view_deg / 2))
        )
        self._lattice = self._rays(_LATTICE_NODES)
        self.faults = {
            band: Faults(settings.faults, seed, index, self._secant(band))
            for index, band in enumerate(_MOUNTS_DEG)
            if band in settings.bands
        }
        self._renderings = renderings
        self._rendering_key = rendering_key(settings, seed)

    def frames(self, step: int) -> list[Frame]:
        return [self._frame(band, step) for band in self.detectors]

    def render(self, band: str, step: int) -> Array:
        """Radiance on the active pixels, without noise or `faults`."""
        if self._renderings is None:
            return self.level_e_s * self._marched(band, step)
        if (key := f"{self._rendering_key}/{band}/{step}") not in self._renderings:
            self._renderings[key] = self._marched(band, step)
        return self.level_e_s * self._renderings[key]

    def true_waves(self) -> list[TrueWave]:
        return self.scene.waves.truth(self.chart)

    def pointing_error(self, band: str, step: int) -> Array:
        """The matrix that takes the R that a frame reports to the true one."""
        pointing, time_s = self.settings.pointing, step * self.settings.detector.period_s
        drift_min = _YAW_PERIOD_S / 60 / (2 * np.pi) * np.sin(2 * np.pi * time_s / _YAW_PERIOD_S)
        shared_deg = np.random.default_rng([self.seed, 8, step]).normal(0, pointing.jitter_deg, 3)
        shared_deg[2] += pointing.yaw_deg + pointing.yaw_drift_deg_min * drift_min
        random = np.random.default_rng([self.seed, 9, list(_MOUNTS_DEG).index(band)])
        tilt_rad, twist = random.uniform(0, 2 * np.pi), random.choice([-1, 1])
        own_deg = pointing.misalignment_deg * np.array([np.cos(tilt_rad), np.sin(tilt_rad), twist])
        mount = turn(_MOUNTS_DEG[band])
        own = turn(self.settings.orbit.boresight_error_deg) @ turn(own_deg * (band != self.settings.bands[0]))
        return np.asarray(own @ mount @ turn(shared_deg) @ mount.T)

    def nadir_km(self, time_s: float) -> tuple[float, float]:
        """The point of the chart that lies under the platform."""
        x_km, y_km = self.chart.place(normal(self.orbit.state(time_s)[0]), self._speed_km_s * time_s)
        return float(x_km), float(y_km)

    def mtf(self, wavelength_km: float) -> float:
        detector = self.settings.detector
        pixel_km = (self.settings.orbit.altitude_km - self.settings.layer_km) / self._focal_px
        return system_mtf(detector, wavelength_km, pixel_km, self._speed_km_s * detector.exposure_s)

    def compare(self, folder: Path) -> Comparison:
        import xarray

        swath = xarray.load_dataset(folder / "swath.nc", decode_times=False)
        counts = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["counts"]
        steps = (counts["received"] + counts["lost"]) // self.frames_per_step
        views = partial(self._views, steps=steps)
        return Comparison(swath, self.scene, self.chart, self.orbit.start_ns / 1e9, self.level_e_s, views)

    def score(self, folder: Path) -> dict[str, float | None]:
        scores = self.compare(folder).scores(self.settings.layer_km)
        return scores | {"system_mtf_30_km": self.mtf(30.0)}

    def draw(self, folder: Path, picture: Path) -> None:
        comparison = self.compare(folder)
        frame = self._frame(comparison.band, comparison.middle_step(self.settings.detector.period_s))
        comparison.draw(frame.image.astype(float) - (0 if frame.reset is None else frame.reset), picture)

    def _pose(self, band: str, step: int, time_s: float) -> tuple[Array, Array]:
        """The pose that the platform reports, jitter and the telescope's mount included."""
        R, position_m = self.orbit.pose(time_s)
        jitter_deg = np.random.default_rng([self.seed, 3, step]).normal(0, self.settings.orbit.jitter_deg, 3)
        return turn(_MOUNTS_DEG[band]) @ turn(jitter_deg) @ R, position_m

    def _rays(self, count: int) -> Array:
        """Unit vectors in the camera's axes, on a lattice from the first active pixel to the last."""
        reach = (self.settings.detector.pixels - 1) / 2 / self._focal_px
        y, x = np.meshgrid(*[np.linspace(-reach, reach, count)] * 2, indexing="ij")
        return np.asarray(np.stack([x, y, np.ones_like(x)], axis=-1) / np.sqrt(1 + x * x + y * y)[..., None])

    def _secant(self, band: str) -> Array:
        """The slant of each pixel's ray through the layer, in the first frame."""
        R, position_m = self._pose(band, 0, 0.0)
        rays = self._rays(self.settings.detector.pixels) @ self.pointing_error(band, 0) @ R
        return np.asarray(1 / self.chart.pierce(position_m, rays, self.settings.layer_km, 0.0)[2])

    def _views(self, lat: Array, lon: Array, steps: int) -> Array:
        """How often places in the layer are in the field, among frames spread evenly over the pass."""
        detector, band = self.settings.detector, self.settings.bands[0]
        places_m = erfa.gd2gc(_WGS84, np.radians(lon), np.radians(lat), self.settings.layer_km * 1e3)
        up, views = erfa.s2c(np.radians(lon), np.radians(lat)), np.zeros(lat.shape)
        for step in range(0, steps, max(min(steps // _COUNTED_VIEWS, 3), 1)):
            R, position_m = self._pose(band, step, step * detector.period_s)
            near = up @ normal(position_m) > 0.98
            x, y, z = self.pointing_error(band, step) @ R @ (places_m[near] - position_m).T
            views[near] += np.maximum(abs(x), abs(y)) * self._focal_px < z * detector.pixels / 2
        return views

    def _marched(self, band: str, step: int) -> Array:
        settings, size = self.settings, self.settings.detector.pixels
        middle_s, exposure_s = step * settings.detector.period_s, settings.detector.exposure_s
        local = self._lattice @ self.pointing_error(band, step)
        sigmas, weights = np.polynomial.hermite_e.hermegauss(_ALTITUDE_SAMPLES)
        offsets_km = sigmas * settings.layer_sigma_km
        ends = []
        for time_s in (middle_s - exposure_s / 2, middle_s + exposure_s / 2):
            R, position_m = self._pose(band, step, time_s)
            directions = local @ R
            ground, clouds, low, high = (
                self.chart.pierce(position_m, directions, altitude_km, self._speed_km_s * time_s)
                for altitude_km in (0, marcher.TOP_OF_CLOUDS_KM, *(settings.layer_km + offsets_km[[1, -2]]))
            )
            shares = (offsets_km - offsets_km[1]) / (offsets_km[-2] - offsets_km[1])
            ends.append(np.array([ground, clouds, *(low + share * (high - low) for share in shares)]))
        phases = (np.arange(settings.time_samples) + 0.5) / settings.time_samples
        nodes = np.array([ends[0] + phase * (ends[1] - ends[0]) for phase in phases])
        # Past the limb the cosine stays NaN, and those pixels end up dark.
        nodes[:, :, :2] = np.nan_to_num(nodes[:, :, :2])
        image = np.empty((size, size), np.float32)
        scene = (self.scene.layer(band), self.scene.surface(band))
        in_parts(
            marcher.march,
            *scene,
            nodes,
            weights / weights.sum(),
            float(np.ptp(offsets_km)),
            middle_s + (phases - 0.5) * exposure_s,
            image,
        )
        return blurred(np.nan_to_num(image), settings.detector)

    def _frame(self, band: str, step: int) -> Frame:
        settings, detector = self.settings.detector, self.detectors[band]
        time_s, exposure_s, target = step * settings.period_s, settings.exposure_s, self.settings.target
        if target == "sky":
            light_e_s = self.render(band, step)
            if self.settings.faults != FaultSettings():
                light_e_s = self.level_e_s * self.faults[band].applied(
                    light_e_s / self.level_e_s, step, time_s
                )
        else:
            light_e_s = np.full((settings.pixels,) * 2, _LAMP_E / exposure_s * (target == "flat"))
            exposure_s *= step % 3 if target == "dark" else 1
        if settings.raw:
            image, reset = detector.read(light_e_s, time_s, exposure_s, step + _NOISE_STEPS[target])
        else:
            image, reset = detector.radiance(light_e_s, step), None
            if (saturation := self.settings.faults.saturation) is not None:
                image = np.minimum(image, saturation * self.level_e_s)
        R, position_m = self._pose(band, step, time_s)
        centre_row, centre_col = ((size - 1) / 2 for size in image.shape)
        K = ((self._focal_px, 0, centre_col), (0, self._focal_px, centre_row), (0, 0, 1))
        return Frame(
            pass_id=self.pass_id,
            sensor=band,
            seq=step,
            time_ns=self.orbit.start_ns + round(time_s * 1e9),
            exposure_s=exposure_s,
            band=band,
            camera=PinholeCamera(K=K, R=R.tolist(), position=position_m.tolist()),
            image=image,
            reset=reset,
            calibrated=not settings.raw,
        )


def rendering_key(settings: AirglowSettings, seed: int) -> str:
    """A digest of what the clean images depend on."""
    unused: dict[str, Any] = dict.fromkeys(("include", "steps", "faults", "bands"), True)
    unused["detector"] = {"pixel_snr", "raw", "noise"}
    reference = settings.bands[0] if settings.pointing.misalignment_deg else None
    identity = (settings.model_dump_json(exclude=unused, exclude_defaults=True), reference, seed)
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
