"""Five opaque balls that glow, or that hide point sources. In a volume of one layer they are discs."""

import json
from pathlib import Path

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.wire.camera import ParallelCamera, PinholeCamera
from streamproc.wire.inbound import Frame
from streamproc_sim.opaque.balls import lay_out
from streamproc_sim.opaque.scoring import score_sources, score_surfaces
from streamproc_sim.opaque.stage import Result, attitude, is_flat
from streamproc_sim.pictures import Panel, save_panels
from streamproc_sim.scenario import Scenario

_DISTANCE = 5.0
_HIGHEST_DEG = 50.0


class OcclusionSettings(Section):
    sources: int = Field(0, ge=0, le=40)
    """The number of point sources. With 0, the balls glow."""
    pixels: PositiveInt = 128
    """The pixels across the image."""
    noise: NonNegativeFloat = 0.01
    """The standard deviation of a pixel."""


class Occlusion(Scenario):
    """Everything lies within 0.9 of the origin. A pixel is the mean of the first hits of several rays."""

    Settings = OcclusionSettings

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__(config, seed)
        self.flat = is_flat(config)
        self.default_steps = 360 if self.flat else 60
        self.balls = lay_out(self.settings.sources, self.flat, np.random.default_rng(seed))

    def frames(self, step: int) -> list[Frame]:
        size, R = self.settings.pixels, self._attitude(step)
        position, middle = -_DISTANCE * R[2], (size - 1) / 2
        fine = 8 if self.flat else 3 if self.settings.sources else 2
        across = (np.arange(size * fine) + 0.5) / fine - size / 2
        camera: ParallelCamera | PinholeCamera
        if self.flat:
            K = ((size / 2, 0, middle), (0, 1, 0), (0, 0, 1))
            camera = ParallelCamera(K=K, R=R.tolist(), position=position.tolist())
            seen = self.balls.radiance(position + np.outer(across * 2 / size, R[0]), R[2])
            image = seen.reshape(1, size, fine).mean(axis=2)
        else:
            focal = size * _DISTANCE / 2
            K = ((focal, 0, middle), (0, focal, middle), (0, 0, 1))
            camera = PinholeCamera(K=K, R=R.tolist(), position=position.tolist())
            rays = across[None, :, None] * R[0] + across[:, None, None] * R[1] + focal * R[2]
            rays /= np.sqrt(np.add.outer(across**2, across**2) + focal**2)[..., None]
            image = self.balls.radiance(position, rays).reshape(size, fine, size, fine).mean(axis=(1, 3))
        image += np.random.default_rng([self.seed, step]).normal(0, self.settings.noise, image.shape)
        return [self.bench_frame(step, camera=camera, image=image.astype(np.float32), calibrated=True)]

    def score(self, folder: Path) -> dict[str, float | None]:
        steps = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["counts"]["received"]

        def visible(points: Array) -> Array:
            seen = np.zeros(len(points), bool)
            for R in map(self._attitude, range(min(steps, 360))):
                origins = (points if self.flat else np.zeros(3)) - _DISTANCE * R[2]
                seen |= self.balls.seen_from(points, origins)
            return seen

        scorer = score_sources if self.settings.sources else score_surfaces
        return scorer(self.balls, Result.load(folder), visible, self.flat)

    def draw(self, folder: Path, picture: Path) -> None:
        """Volumes are shown from above: the brightest and the most opaque voxel of each column."""
        result, balls = Result.load(folder), self.balls
        apart = np.linalg.norm(result.centres[0, ..., None, :2] - balls.centres[:, :2], axis=-1)
        covered = apart < np.maximum(balls.radii, result.sides.min() * 0.71)
        # Dark occluders are drawn in a faint shade, to show where they are.
        truth = (covered * np.maximum(balls.brightness, 0.15)).max(axis=-1)
        if self.flat:
            steps = sorted(range(360), key=lambda step: -np.arctan2(*self._attitude(step)[2, :2]))
            data = Panel(
                "Views around the circle",
                np.vstack([self.frames(step)[0].image for step in steps[::2]]).T,
                (0, 1),
            )
        else:
            data = Panel("One frame", self.frames(0)[0].image, (0, 1))
        brightest = float(result.brightness.max()) / 2 if self.settings.sources else 1.0
        panels = [
            Panel("Truth", truth, (0, 1), result.extent),
            data,
            Panel("Brightness", result.brightness.max(axis=0), (0, brightest), result.extent),
            Panel("Transmission", result.transmission.min(axis=0), (0, 1), result.extent),
        ]
        save_panels(panels, picture)

    def _attitude(self, step: int) -> Array:
        return attitude(step, 0 if self.flat else _HIGHEST_DEG)
