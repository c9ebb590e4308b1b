"""An opaque body inside a single pixel, glowing or lit by a sun that changes from view to view."""

from pathlib import Path

import numpy as np
from pydantic import Field, NonNegativeFloat

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.wire.camera import ParallelCamera
from streamproc.wire.inbound import Frame
from streamproc_sim.opaque.bodies import Body, ShapeName, make_body
from streamproc_sim.opaque.stage import Result, attitude, is_flat
from streamproc_sim.pictures import Panel, save_panels
from streamproc_sim.scenario import Scenario

_RAYS = 4096
_GOLDEN_FRACTION = 0.6180339887498949
_DISTANCE = 2.0
# The pixel covers −1 to 1 both ways, which is all that a body can reach.
_K = ((0.5, 0, 0), (0, 0.5, 0), (0, 0, 1))
_OFF_THE_SURFACE = 1e-6


class LightcurveSettings(Section):
    shape: ShapeName = "rock"
    """The body. In space, the square, disc and cross are a cube, a ball and three bars."""
    max_phase_deg: float | None = Field(None, ge=0, le=150)
    """The largest angle between sun and observer: by default 60 in space, and no sun in the plane."""
    lambert: float = Field(0.15, ge=0, le=1)
    """The share of Lambert's law in reflected light."""
    noise: NonNegativeFloat = 0.01
    """The standard deviation, relative to the value."""


class Lightcurve(Scenario):
    """A body in the plane glows unless it is given a phase angle. One in space is sunlit."""

    Settings = LightcurveSettings

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__(config, seed)
        self.flat = is_flat(config)
        self.default_steps = 360 if self.flat else 720
        self.body = make_body(self.settings.shape, self.flat, np.random.default_rng(seed))
        phase_deg = self.settings.max_phase_deg
        self._max_phase_deg = 60.0 if phase_deg is None and not self.flat else phase_deg

    def frames(self, step: int) -> list[Frame]:
        random, R = np.random.default_rng([self.seed, step]), attitude(step, 0 if self.flat else 90)
        sun = None
        if self._max_phase_deg is not None:
            phase = np.radians(random.uniform(-1, 1) * self._max_phase_deg)
            clock = 0 if self.flat else random.uniform(0, np.pi)
            sun = np.array([np.sin(phase) * np.cos(clock), np.sin(phase) * np.sin(clock), -np.cos(phase)]) @ R
        value = self.mean_radiance(R, sun) * random.normal(1, self.settings.noise)
        camera = ParallelCamera(K=_K, R=R.tolist(), position=(0, 0, 0))
        image, toward_sun = np.full((1, 1), value, np.float32), None if sun is None else sun.tolist()
        return [
            self.bench_frame(step, "photometer", camera=camera, image=image, calibrated=True, sun=toward_sun)
        ]

    def mean_radiance(self, R: Array, sun: Array | None) -> float:
        """Over a lattice of rays in the pixel, each with a second ray toward the sun for shadows."""
        index = np.arange(_RAYS)
        x, y = 2 * (index + 0.5) / _RAYS - 1, (2 * (index * _GOLDEN_FRACTION % 1) - 1) * (not self.flat)
        origins = np.stack([x, y, np.full(_RAYS, -_DISTANCE)], axis=1) @ R
        distance, normals = self.body.first_hit(origins, R[2])
        hit = np.isfinite(distance)
        if sun is None:
            return float(hit.mean())
        points, normals = origins[hit] + distance[hit, None] * R[2], normals[hit]
        in_light = np.isinf(self.body.first_hit(points + _OFF_THE_SURFACE * normals, sun)[0])
        incidence, emergence = np.maximum(normals @ sun, 0) * in_light, -normals @ R[2]
        lommel_seeliger = 2 * incidence / (incidence + emergence)
        share = self.settings.lambert
        return float((share * incidence + (1 - share) * lommel_seeliger).sum() / _RAYS)

    def score(self, folder: Path) -> dict[str, float | None]:
        result = Result.load(folder)
        found = result.transmission < 0.5
        truth, hull = (self._aligned(body, result) for body in (self.body, self.body.hull()))
        return {
            "relative_error": float((found ^ truth).sum() / truth.sum()),
            "iou": _overlap(found, truth),
            "iou_with_hull": _overlap(found, hull),
        }

    def draw(self, folder: Path, picture: Path) -> None:
        result = Result.load(folder)
        truth, middle = self._aligned(self.body, result), len(result.brightness) // 2
        turns = sorted((attitude(step, 0) for step in range(360)), key=lambda R: np.arctan2(*R[2, 1::-1]))
        curve = np.array([self.mean_radiance(R, None) for R in turns[::2]])
        under = np.linspace(0, 1.2 * curve.max(), len(curve))[:, None] < curve
        panels = [
            Panel("Truth, middle slice", truth[middle], (0, 1), result.extent),
            Panel("Light over one turn", under, (0, 1), (0, 1, 0, 1.2), ("turns", "share of the maximum")),
            Panel("Reconstruction", 1 - result.transmission[middle], (0, 1), result.extent),
        ]
        save_panels(panels, picture)

    def _aligned(self, body: Body, result: Result) -> Array:
        """The body's voxels, after the shift that brings the centroids together and, where no sun tells
        the two apart, the reflection through a point if that fits better."""
        found, centres = result.transmission < 0.5, result.centres * [1, 1, not self.flat]
        offsets = centres - (centres[found].mean(axis=0) if found.any() else 0)
        centroid = centres[body.contains(centres)].mean(axis=0)
        signs = (1,) if self._max_phase_deg else (1, -1)
        placed = (body.contains(centroid + sign * offsets) for sign in signs)
        return max(placed, key=lambda truth: _overlap(found, truth))


def _overlap(a: Array, b: Array) -> float:
    return float((a & b).sum() / max((a | b).sum(), 1))
