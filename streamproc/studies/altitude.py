"""Altitude resolution: two bright boxes, one above the other, in the airglow scene."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat

from streamproc.arrays import Array
from streamproc.geometry import earth
from streamproc.studies.airglow import Scale, final_volume, rendered, with_scene
from streamproc.studies.plots import draw_image
from streamproc.studies.shapes import chords_of_box, pixel_rays
from streamproc.studies.study import Repeats, Result, Study, Trial
from streamproc.wire.inbound import Frame

_SAMPLES_PER_PIXEL = 3


class BoxesOptions(Scale, Repeats):
    """`brightness` is a box's vertical column over the layer's."""

    top_km: PositiveFloat = 92.0
    """The top of the upper box."""
    height_km: PositiveFloat = 12.0
    """The height of each box."""
    gap_km: PositiveFloat = 20.0
    """The gap between them."""
    width_km: PositiveFloat = 12.0
    """Their width."""
    brightness: PositiveFloat = 2.0
    """Their brightness, in columns of the layer."""


class AltitudeResolution(Study):
    """`dip` is 1 less the gap's emission over the fainter box's: 1 in truth, and 0 or less if they merge."""

    Options = BoxesOptions

    @staticmethod
    def run(trial: Trial) -> Result:
        options: BoxesOptions = trial.options
        config = with_scene(options.applied(trial.config), detector={"raw": False})
        scenario, messages = rendered(config, trial.seed, options.steps)
        middle_s = (options.steps - 1) / 2 * scenario.settings.detector.period_s
        position_m, nose = scenario.orbit.state(middle_s)
        up, altitude_m = earth.up_and_altitude_m(position_m)
        right = np.cross(nose, up) / np.linalg.norm(np.cross(nose, up))
        axes, ground_m = np.array([np.cross(up, right), right, up]), position_m - altitude_m * up
        half = np.array([options.width_km, options.width_km, options.height_km]) / 2
        upper_km = options.top_km - half[2]
        lower_km = upper_km - options.height_km - options.gap_km
        per_km = options.brightness * scenario.level_e_s / options.height_km

        def with_boxes(frame: Frame) -> Frame:
            origin_m, directions = pixel_rays(frame.camera, frame.image.shape, _SAMPLES_PER_PIXEL)
            origin_km, directions = axes @ (origin_m - ground_m) / 1e3, directions @ axes.T
            length_km = sum(
                chords_of_box(origin_km - (0, 0, km), directions, half) for km in (upper_km, lower_km)
            )
            return frame.model_copy(
                update={"image": frame.image + np.float32(per_km) * np.mean(length_km, axis=0)}
            )

        volume = final_volume(config, (with_boxes(m) if isinstance(m, Frame) else m for m in messages))
        coords = {name: each.data for name, each in volume.coords.items()}
        x_km, y_km = scenario.chart.place_degrees(coords["lat"], coords["lon"])
        x_km, y_km = (each - at for each, at in zip((x_km, y_km), scenario.nadir_km(middle_s), strict=True))
        core = np.maximum(np.abs(x_km), np.abs(y_km)) <= max(half[0] / 2, np.hypot(x_km, y_km).min())
        profile = volume.data[:, core].mean(axis=1) / per_km
        upper, gap, lower = np.interp(
            [upper_km, (upper_km + lower_km) / 2, lower_km], coords["altitude"], profile
        )
        col = np.hypot(x_km, y_km).min(axis=0).argmin()
        near = np.abs(x_km[:, col]) < config.volume.top_km / 2 + options.width_km
        return {
            "dip": 1 - gap / min(upper, lower),
            "upper_box": upper,
            "gap": gap,
            "lower_box": lower,
            "section": volume.data[:, near, col] / per_km,
            "extent": [*x_km[near, col][[0, -1]], 0.0, config.volume.top_km],
        }

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:
        first, labels = results[0], ("along (km)", "altitude (km)")
        draw_image(first["section"], tuple(first["extent"]), labels, stem.with_name(f"{stem.name}.png"))
