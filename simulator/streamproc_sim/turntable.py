"""Glowing ellipsoids on a turntable, rendered from their exact chords."""

from pathlib import Path

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt
from scipy.spatial.transform import Rotation

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import Frame
from streamproc_sim.pictures import Panel, save_panels
from streamproc_sim.scenario import Scenario

_DISTANCE = 5.0
_INCLUSIONS = 6
_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))


class TurntableSettings(Section):
    pixels: PositiveInt = 128
    """A side of the image."""
    noise: NonNegativeFloat = 0.01
    """The standard deviation of a pixel. The brightest are about 1.5."""
    elevation_deg: float = 10.0
    """The camera's elevation."""


class Turntable(Scenario):
    """The object fits in the cube from −1 to 1 and turns about z by the golden angle, so any run of
    frames is spread around it."""

    Settings = TurntableSettings
    default_steps = 48

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__(config, seed)
        random = np.random.default_rng(seed)
        # Each is (centre, the matrix that takes it to the unit ball, emission).
        self._ellipsoids = [(np.zeros(3), np.diag(1 / np.array([0.85, 0.7, 0.8])), 0.4)]
        for _ in range(_INCLUSIONS):
            to_ball = Rotation.random(None, random).as_matrix() / random.uniform(0.1, 0.28, (3, 1))
            self._ellipsoids.append(
                (random.uniform(-1, 1, 3) * [0.45, 0.35, 0.15], to_ball, random.uniform(0.4, 1))
            )

    def emission(self, points: Array) -> Array:
        inside = (
            value * (np.linalg.norm((points - at) @ to_ball.T, axis=-1) < 1)
            for at, to_ball, value in self._ellipsoids
        )
        return np.asarray(sum(inside))

    def frames(self, step: int) -> list[Frame]:
        size, turn, tilt = (
            self.settings.pixels,
            step * _GOLDEN_ANGLE_RAD,
            np.radians(self.settings.elevation_deg),
        )
        forward = -np.array([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)])
        right = np.array([-np.sin(turn), np.cos(turn), 0.0])
        R, position, focal = (
            np.array([right, np.cross(forward, right), forward]),
            -_DISTANCE * forward,
            2.2 * size,
        )
        y, x = (np.indices((size, size)) - (size - 1) / 2) / focal
        directions = np.stack([x, y, np.ones_like(x)], axis=-1) @ R / np.sqrt(x * x + y * y + 1)[..., None]
        image = np.random.default_rng([self.seed, step]).normal(0, self.settings.noise, (size, size))
        for centre, to_ball, value in self._ellipsoids:
            start, along = to_ball @ (position - centre), directions @ to_ball.T
            a, b = (along * along).sum(axis=-1), along @ start
            image += value * 2 * np.sqrt(np.maximum(b * b - a * (start @ start - 1), 0)) / a
        K = ((focal, 0, (size - 1) / 2), (0, focal, (size - 1) / 2), (0, 0, 1))
        return [
            self.bench_frame(
                step,
                camera=PinholeCamera(K=K, R=R.tolist(), position=position.tolist()),
                image=image.astype(np.float32),
                calibrated=True,
            )
        ]

    def score(self, folder: Path) -> dict[str, float | None]:
        found, truth = self._volumes(folder)
        return {
            "relative_error": float(np.linalg.norm(found - truth) / np.linalg.norm(truth)),
            "correlation": float(np.corrcoef(found.ravel(), truth.ravel())[0, 1]),
        }

    def draw(self, folder: Path, picture: Path) -> None:
        found, truth = (volume[len(volume) // 2] for volume in self._volumes(folder))
        limits = (0.0, float(truth.max()))
        frame = Panel("One frame", self.frames(0)[0].image)
        save_panels(
            [Panel("Truth, middle slice", truth, limits), frame, Panel("Reconstruction", found, limits)],
            picture,
        )

    def _volumes(self, folder: Path) -> tuple[Array, Array]:
        """The reconstruction, and the truth averaged over eight points in each of its voxels."""
        import xarray

        volume = xarray.load_dataset(folder / "volume.nc")
        axes = [volume[name].to_numpy() for name in "zyx"]
        centres = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1)
        sides = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes[::-1]])
        offsets = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 2 * sides
        return volume["emission"].to_numpy(), np.mean(
            [self.emission(centres + each) for each in offsets], axis=0
        )
