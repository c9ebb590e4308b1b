"""Projectors against the formulas for a cube and a ball, by angle."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from streamproc.arrays import Array
from streamproc.config.section import Section
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import camera_from_wire
from streamproc.pipeline.backends import select_backend
from streamproc.projection.projector import make_projector
from streamproc.quality.estimate import Estimate
from streamproc.studies.shapes import chords_of_ball, chords_of_box, pixel_rays
from streamproc.studies.study import Result, Row, Study, Trial
from streamproc.wire.camera import PinholeCamera

_BALL_RADIUS = 0.9


class ProjectorOptions(Section):
    shape: Literal["cube", "ball"] = "cube"
    """What is projected."""
    voxels: int = Field(512, ge=4, le=2048)
    """A side of the volume."""
    pixels: int = Field(512, ge=4, le=8192)
    """A side of the image."""
    field_of_view_deg: float = Field(19.29, gt=0, lt=90)
    """The camera's field."""
    step_deg: float = Field(1.0, ge=0.1)
    """The angle between views."""
    last_deg: float = Field(180.0, ge=0, le=360)
    """The last angle."""


class ProjectorAccuracy(Study):
    """The grid is the cube from −1 to 1, whose corners just stay in the picture as the camera circles it.

    `error` is the mean absolute difference over the mean, among the pixels whose rays meet the shape.
    """

    Options = ProjectorOptions
    options: ProjectorOptions

    def trials(self) -> list[Trial]:
        return [Trial(self.config, self.options, 0)]

    @staticmethod
    def run(trial: Trial) -> Result:
        options: ProjectorOptions = trial.options
        count, size, half_angle = options.voxels, options.pixels, np.radians(options.field_of_view_deg / 2)
        grid = BoxGrid(np.full(3, -1.0), np.full(3, 2 / count), (count, count, count), 12**0.5)
        backend = select_backend(trial.config.solver)
        projector = make_projector(grid, backend, trial.config.solver)
        squares = (((np.arange(count) + 0.5) * 2 / count - 1) ** 2).astype(np.float32)
        volume = np.ones(grid.shape, np.float32)
        if options.shape == "ball":
            # A voxel on the surface holds about its share of the ball.
            depth = _BALL_RADIUS - np.sqrt(squares[:, None, None] + squares[:, None] + squares)
            volume = np.clip(0.5 + depth * (count / 2), 0, 1)
        volume = backend.upload(volume)
        focal, centre = size / 2 / np.tan(half_angle), (size - 1) / 2
        angles_deg, errors = np.arange(0, options.last_deg + 1e-9, options.step_deg), []
        for angle in np.radians(angles_deg):
            forward = np.array([np.sin(angle), 0, np.cos(angle)])
            camera = PinholeCamera(
                K=((focal, 0, centre), (0, focal, centre), (0, 0, 1)),
                R=np.array([np.cross([0, 1, 0], forward), [0, 1, 0], forward]).tolist(),
                position=(-forward * 2**0.5 / np.sin(half_angle)).tolist(),
            )
            rays = pixel_rays(camera, (size, size))
            true = (
                chords_of_box(*rays, 1.0) if options.shape == "cube" else chords_of_ball(*rays, _BALL_RADIUS)
            )[0]
            plan = projector.plan(camera_from_wire(camera, (size, size)))
            found = backend.download(projector.forward(volume, [plan])[0])
            errors.append(np.abs(found - true)[true > 0].sum() / true.sum())
        return {"angles_deg": angles_deg, "errors": errors}

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        pairs = zip(results[0]["angles_deg"], results[0]["errors"], strict=True)
        return [
            {"angle_deg": round(float(angle), 6), "error": Estimate(float(error))} for angle, error in pairs
        ]
