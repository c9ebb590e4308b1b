"""Four telescopes on one platform, looking down through the airglow."""

import hashlib
import json
from collections.abc import Iterator, MutableMapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.jit import in_parts
from streamproc.wire.inbound import End, Frame, Pose
from streamproc_sim.airglow import marcher
from streamproc_sim.airglow.chart import Chart
from streamproc_sim.airglow.detector import Detector, blurred, signal_e_s, system_mtf
from streamproc_sim.airglow.faults import Faults
from streamproc_sim.airglow.orbit import Orbit, normal
from streamproc_sim.airglow.scene import Scene
from streamproc_sim.airglow.scoring import Comparison
from streamproc_sim.airglow.settings import AirglowSettings, FaultSettings
from streamproc_sim.airglow.telescopes import MOUNTS_DEG, Telescopes
from streamproc_sim.airglow.waves import TrueWave
from streamproc_sim.scenario import Scenario

LEVEL_KR = 11.0
"""The layer's mean column in files whose unit is the kilorayleigh."""

_KILORAYLEIGH = "1e13 m-2 s-1"
# A pinhole's rays meet the layer at places that are nearly linear in the pixel, and a fisheye's do not.
_LATTICE_NODES = {"pinhole": 33, "fisheye": 129}
_ALTITUDE_SAMPLES = 4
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

    def __init__(
        self, config: Config, seed: int, renderings: MutableMapping[str, Array] | None = None
    ) -> None:
        super().__init__(config, seed)
        settings = self.settings
        if settings.target != "sky":
            self.pass_id += f"-{settings.target}"
        self.default_steps = settings.steps
        self.endless = settings.orbit.telemetry is None
        self.pose_latency_s = settings.poses.latency_s
        self.frames_per_step = len(settings.bands)
        self.level_e_s = signal_e_s(settings.detector)
        self.orbit = Orbit(settings.orbit, seed, settings.layer_km)
        first, later = (normal(self.orbit.state(time_s)[0]) for time_s in (0.0, 10.0))
        self.chart = Chart(first, later - first, settings.layer_km)
        self.scene = Scene(settings, seed, self.chart.heading_rad)
        self.detectors: dict[str, Detector] = {
            band: Detector(settings.detector, [seed, 2, index])
            for index, band in enumerate(MOUNTS_DEG)
            if band in settings.bands
        }
        self._speed_km_s = float(self.chart.place(later)[0]) / 10
        self.telescopes = Telescopes(settings, seed, self.orbit)
        nodes = _LATTICE_NODES[settings.detector.lens]
        self._lattice = self.telescopes.lens.rays(min(nodes, max(settings.detector.pixels, 33)))
        self.faults: dict[str, Faults] = {
            band: Faults(settings.faults, seed, index, self._secant(band))
            for index, band in enumerate(MOUNTS_DEG)
            if band in settings.bands
        }
        self._renderings = renderings
        self._rendering_key = rendering_key(settings, seed)

    def frames(self, step: int) -> list[Frame]:
        return [self.frame(band, step) for band in self.detectors]

    def frame(self, band: str, step: int) -> Frame:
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
        return Frame(
            pass_id=self.pass_id,
            sensor=band,
            seq=step,
            time_ns=self.orbit.start_ns + round(time_s * 1e9),
            exposure_s=exposure_s,
            band=band,
            camera=self.telescopes.camera(band, step, image.shape),
            image=image,
            reset=reset,
            calibrated=not settings.raw,
        )

    def messages(self, steps: int | None) -> Iterator[Frame | Pose | End]:
        """A whole pass. Its poses, if it has a stream of them, come as late as they would."""
        settings = self.settings.poses
        if steps:
            # Telemetry that ends too soon is refused before anything is sent.
            self.orbit.state(
                (steps - 1) * self.settings.detector.period_s + self.settings.detector.exposure_s
            )
        poses = self.orbit.broadcast(settings.frame, settings.period_s) if settings.enabled else iter(())
        due, frame_ns, pose_ns = next(poses, None), 0, -1
        for message in super().messages(steps):
            if isinstance(message, Frame):
                frame_ns = message.time_ns
            while due and (
                due.time_ns + settings.latency_s * 1e9 <= frame_ns
                or (isinstance(message, End) and pose_ns <= frame_ns)
            ):
                yield due
                pose_ns, due = due.time_ns, next(poses, None)
            yield message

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
        return self.telescopes.error(band, step)

    def nadir_km(self, time_s: float) -> tuple[float, float]:
        """The point of the chart that lies under the platform."""
        x_km, y_km = self.chart.place(normal(self.orbit.state(time_s)[0]), self._speed_km_s * time_s)
        return float(x_km), float(y_km)

    def mtf(self, wavelength_km: float) -> float:
        detector = self.settings.detector
        pixel_km = (self.settings.orbit.altitude_km - self.settings.layer_km) / self.telescopes.lens.focal_px
        return system_mtf(detector, wavelength_km, pixel_km, self._speed_km_s * detector.exposure_s)

    def compare(self, folder: Path) -> Comparison:
        import xarray

        swath = xarray.load_dataset(folder / "swath.nc", decode_times=False)
        counts = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["counts"]
        steps = (counts["received"] + counts["lost"]) // self.frames_per_step
        level = LEVEL_KR if swath["radiance"].attrs.get("units") == _KILORAYLEIGH else self.level_e_s
        views = partial(self.telescopes.views, steps)
        return Comparison(swath, self.scene, self.chart, self.orbit.start_ns / 1e9, level, views)

    def score(self, folder: Path) -> dict[str, float | None]:
        scores = self.compare(folder).scores(self.settings.layer_km)
        return scores | {"system_mtf_30_km": self.mtf(30.0)}

    def draw(self, folder: Path, picture: Path) -> None:
        comparison = self.compare(folder)
        frame = self.frame(comparison.band, comparison.middle_step(self.settings.detector.period_s))
        comparison.draw(frame.image.astype(float) - (0 if frame.reset is None else frame.reset), picture)

    def _secant(self, band: str) -> Array:
        """The slant of each pixel's ray through the layer, in the first frame."""
        R, position_m = self.telescopes.reported(band, 0, 0.0)
        rays = self.telescopes.lens.rays(self.settings.detector.pixels) @ self.pointing_error(band, 0) @ R
        return np.asarray(1 / self.chart.pierce(position_m, rays, self.settings.layer_km, 0.0)[2])

    def _marched(self, band: str, step: int) -> Array:
        settings, size = self.settings, self.settings.detector.pixels
        middle_s, exposure_s = step * settings.detector.period_s, settings.detector.exposure_s
        local = self._lattice @ self.pointing_error(band, step)
        sigmas, weights = np.polynomial.hermite_e.hermegauss(_ALTITUDE_SAMPLES)
        offsets_km = sigmas * settings.layer_sigma_km
        ends = []
        for time_s in (middle_s - exposure_s / 2, middle_s + exposure_s / 2):
            R, position_m = self.telescopes.reported(band, step, time_s)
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


def rendering_key(settings: AirglowSettings, seed: int) -> str:
    """A digest of what the clean images depend on."""
    unused: dict[str, Any] = dict.fromkeys(("include", "steps", "faults", "bands"), True)
    unused["poses"] = {"period_s", "latency_s", "frame"}
    unused["detector"] = {"pixel_snr", "raw", "noise"}
    reference = settings.bands[0] if settings.pointing.misalignment_deg else None
    identity = (settings.model_dump_json(exclude=unused, exclude_defaults=True), reference, seed)
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
