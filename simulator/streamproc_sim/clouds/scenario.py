"""The clouds scene: who looks when, what their sensors read, and how close a result is."""

from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.wire.inbound import Frame
from streamproc_sim.clouds import platforms
from streamproc_sim.clouds.cumulus import Cumulus
from streamproc_sim.clouds.renderer import Renderer
from streamproc_sim.clouds.scoring import Comparison
from streamproc_sim.clouds.settings import CloudsSettings
from streamproc_sim.scenario import Scenario

FULL_WELL_E, READ_NOISE_E, LEVELS = 200_000, 20, 2**9
FULL_WELL_RADIANCE, EXPOSURE_S = 0.25, 0.01
_MAX_CELLS = 3 * 10**7
_MIDDLE_STEP = platforms.OVERPASS_STEPS // 2

# A study shows one scene to many settings, and rendering it costs as much as a reconstruction.
_RENDERED: dict[tuple[object, ...], list[Frame]] = {}
_REMEMBERED_STEPS = 256


class Clouds(Scenario):
    """At the first frame the cloud fills the volume's box. After an overpass, the next one begins."""

    Settings = CloudsSettings

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__(config, seed)
        volume, setup = config.volume, self.settings.setup
        if volume.lower is None or volume.upper is None or volume.length_unit != "m" or volume.lower[2] < 0:
            raise InputError("the clouds scene needs volume.lower and volume.upper, in metres above the sea")
        self._lower, self._extent = np.array(volume.lower), np.subtract(volume.upper, volume.lower)
        if np.prod(self._extent / self.settings.cell_m) > _MAX_CELLS:
            raise InputError(f"simulator.cell_m is too small: the box would have over {_MAX_CELLS} cells")
        self.cumulus = Cumulus(self._extent, self.settings, seed)
        self.default_steps = {"C": len(platforms.SCAN_ANGLES_RAD), "baseline": 1}.get(
            setup, platforms.OVERPASS_STEPS
        )
        self.frames_per_step = {"A": 3, "B": 2, "C": 1, "baseline": 3 * platforms.OVERPASS_STEPS}[setup]
        zenith, azimuth = np.radians([self.settings.sun_zenith_deg, self.settings.sun_azimuth_deg])
        self._sun = np.r_[np.sin(zenith) * np.array([np.sin(azimuth), np.cos(azimuth)]), np.cos(zenith)]

    def frames(self, step: int) -> list[Frame]:
        key = (self.settings, *self._lower, *self._extent, self.seed, self.pass_id, step)
        frames = _RENDERED.get(key) or self._render(step)
        if len(_RENDERED) >= _REMEMBERED_STEPS:
            _RENDERED.clear()
        _RENDERED[key] = frames
        return frames

    def truth(self, time_s: float) -> tuple[Array, Array]:
        """The extinction, and the lower corner of its box. The baseline sees the cloud of A's middle step."""
        age_s = time_s + (self.settings.setup == "baseline") * _MIDDLE_STEP * self.settings.interval_s
        return self.cumulus.extinction(age_s), self._lower + time_s * np.r_[self.settings.wind, 0]

    def score(self, folder: Path) -> dict[str, float | None]:
        return Comparison(folder, self.truth, self.cumulus.cell).scores()

    def draw(self, folder: Path, picture: Path) -> None:
        Comparison(folder, self.truth, self.cumulus.cell).draw(self.frames(0)[0].image, picture)

    def _render(self, step: int) -> list[Frame]:
        settings, time_s = self.settings, step * self.settings.interval_s
        extinction, lower = self.truth(time_s)
        renderer = Renderer(
            extinction, lower, self.cumulus.cell, self._sun, settings.atmosphere, settings.surface_albedo
        )
        frames = []
        for index, (sensor, shot) in enumerate(self._shots(step, lower).items()):
            radiance = renderer.image(shot.corners, settings.paths_per_pixel, [self.seed, 1, step, index])
            image, variance = read_out(radiance, np.random.default_rng([self.seed, 2, step, index]))
            frame = Frame(
                pass_id=self.pass_id,
                sensor=sensor,
                seq=step,
                time_ns=round(time_s * 1e9),
                exposure_s=EXPOSURE_S,
                camera=shot.camera,
                image=image,
                calibrated=True,
                variance=variance,
                sun=self._sun.tolist(),
            )
            frames.append(frame)
        return frames

    def _shots(self, step: int, lower: Array) -> dict[str, platforms.Shot]:
        setup, pixel_m = self.settings.setup, self.settings.pixel_m
        target, box = lower + self._extent / 2, lower + self._extent * np.indices((2, 2, 2)).reshape(3, -1).T
        if setup == "C":
            # One camera cannot tell height from wind, so it takes in the shadow too.
            framed = np.concatenate([box, box - box[:, 2:] * self._sun / self._sun[2]])
            angle = platforms.SCAN_ANGLES_RAD[step % self.default_steps]
            return {"aircraft": platforms.aircraft(angle, target, framed, pixel_m)}
        satellites, baseline = 2 if setup == "B" else 3, setup == "baseline"
        return {
            f"satellite-{which + 1}" + f".{place}" * baseline: platforms.satellite(
                which, satellites, (place - _MIDDLE_STEP) * self.settings.interval_s, target, box, pixel_m
            )
            for place in (range(platforms.OVERPASS_STEPS) if baseline else [step % platforms.OVERPASS_STEPS])
            for which in range(satellites)
        }


def read_out(radiance: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """The radiance after photon noise, read noise and nine bits, and its variance. Saturation is NaN."""
    radiance_per_e, level_e = FULL_WELL_RADIANCE / FULL_WELL_E, FULL_WELL_E / LEVELS
    electrons = random.poisson(radiance / radiance_per_e) + random.normal(0, READ_NOISE_E, radiance.shape)
    levels = np.maximum(np.rint(electrons / level_e), 0)
    variance_e2 = levels * level_e + READ_NOISE_E**2 + level_e**2 / 12
    image = np.where(levels < LEVELS - 1, levels * level_e * radiance_per_e, np.nan)
    return image.astype(np.float32), (variance_e2 * radiance_per_e**2).astype(np.float32)
