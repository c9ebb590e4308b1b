"""The scene `diffuse-surface`: raw frames from a rotary stage, and scores against the true absorption."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.wire.inbound import Frame
from streamproc_sim.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc_sim.diffuse_surface.specimen import Specimen
from streamproc_sim.diffuse_surface.stage import Stage
from streamproc_sim.pictures import Panel, save_panels
from streamproc_sim.scenario import Scenario

_SENSOR = "camera"
_BANDS = ("silhouette", "reference", "target")
_VIEWS_PER_BACKGROUND = 8
_NOMINAL_ELECTRONS = 10_000
_TRUTH_SAMPLES = 8


class DiffuseSurface(Scenario):
    """A step is one frame. Each position of the stage gives three, and a background leads every eighth.

    The positions are evenly spaced, and visited in an order that spreads any run of them around the turn.
    """

    Settings = DiffuseSurfaceSettings

    def __init__(self, config: Config, seed: int) -> None:
        super().__init__(config, seed)
        views = self.settings.views
        self.default_steps = len(_BANDS) * views + math.ceil(views / _VIEWS_PER_BACKGROUND)
        self.specimen = Specimen.of(self.settings, np.random.default_rng(seed))
        self._stride = next(n for n in range(round(0.382 * views), views + 1) if math.gcd(n, views) == 1)
        self._last_lit: tuple[int, Array] | None = None

    def frames(self, step: int) -> list[Frame]:
        group, place = divmod(step, 1 + len(_BANDS) * _VIEWS_PER_BACKGROUND)
        later, shot = divmod(max(place - 1, 0), len(_BANDS))
        view, band = group * _VIEWS_PER_BACKGROUND + later, _BANDS[shot] if place else "background"
        stage = Stage(self.specimen, self.settings, 2 * np.pi * view * self._stride / self.settings.views)
        if lit := band in ("reference", "target"):
            if not self._last_lit or self._last_lit[0] != view:
                self._last_lit = view, stage.lit((self.seed, view, 1))
            image = self._last_lit[1][int(band == "target")]
        else:
            image = stage.silhouette() if place else stage.background()
        return [
            self.bench_frame(
                step,
                _SENSOR,
                band=band,
                camera=stage.camera,
                beam=stage.beam if lit else None,
                image=self._read_out(image * _NOMINAL_ELECTRONS, step),
            )
        ]

    def truth(self, xs: Array, ys: Array) -> tuple[Array, Array]:
        """For the voxels with these centres: the mean absorption, and the share that the object fills."""
        within = (np.arange(_TRUTH_SAMPLES) + 0.5) / _TRUTH_SAMPLES - 0.5
        x, y = ((axis[:, None] + within * np.ptp(axis) / max(len(axis) - 1, 1)).ravel() for axis in (xs, ys))
        absorption, fill = np.empty((2, len(ys), len(xs)))
        for row, heights in enumerate(y.reshape(len(ys), -1)):
            points = np.stack(np.meshgrid(x, heights), axis=-1).reshape(len(within), len(xs), -1, 2)
            points -= self.settings.offset
            absorption[row] = self.specimen.absorption(points).mean(axis=(0, 2))
            fill[row] = (self.specimen.clearance(points) > 0).mean(axis=(0, 2))
        return absorption, fill

    def score(self, folder: Path) -> dict[str, float | None]:
        if (layer := self._lit_layer(folder)) is None:
            return {"relative_error": None}
        truth, fill = self.truth(layer["x"], layer["y"])
        scores = compare(layer["absorption"], truth, fill) | {
            "back_projection_relative_error": compare(layer["back_projection"], truth, fill)[
                "relative_error"
            ],
            "hull_iou": float(np.minimum(layer["hull"], fill).sum() / np.maximum(layer["hull"], fill).sum()),
        }
        return {name: value if math.isfinite(value) else None for name, value in scores.items()}

    def draw(self, folder: Path, picture: Path) -> None:
        panels = [Panel("One raw frame of the target", self.frames(len(_BANDS))[0].image)]
        if (layer := self._lit_layer(folder)) is not None:
            truth, fill = self.truth(layer["x"], layer["y"])
            limits = (0.0, float(truth.max()) or 1.0)
            extent = (layer["x"][0], layer["x"][-1], layer["y"][0], layer["y"][-1])

            def section(title: str, image: Array, inside: Array) -> Panel:
                return Panel(title, np.where(inside > 0, image, np.nan), limits, extent, ("x", "y"))

            span = (layer["offset"][0], layer["offset"][-1], 0.0, float(np.pi))
            panels = [
                section("Truth", truth, fill),
                *panels,
                Panel("Aligned sinogram", layer["sinogram"], None, span, ("offset", "angle (rad)")),
                section("Back-projection", layer["back_projection"], layer["hull"]),
                section("ADMM", layer["absorption"], layer["hull"]),
            ]
        save_panels(panels, picture, 4.8)

    def _read_out(self, electrons: Array, step: int) -> Array:
        detector = self.config.calibration.detector(_SENSOR)
        full = min(detector.saturation_dn or np.inf, np.iinfo(np.uint16).max)
        electrons = np.clip(electrons, 0, 2 * full * detector.gain_e_per_dn)
        if self.settings.noise:
            random = np.random.default_rng([self.seed, step])
            electrons = random.poisson(electrons) + random.normal(0, detector.read_noise_e, electrons.shape)
        return np.clip(np.rint(electrons / detector.gain_e_per_dn + detector.bias_dn), 0, full).astype(
            np.uint16
        )

    def _lit_layer(self, folder: Path) -> dict[Any, Array] | None:
        """The variables of the beam's layer, or None if the pass was too short to give a volume."""
        import xarray

        if not (folder / "volume.nc").exists():
            return None
        volume = xarray.load_dataset(folder / "volume.nc")
        layer = volume.isel(z=int(volume["hull"].notnull().any(["y", "x"]).to_numpy().argmax()))
        return {name: each.to_numpy() for name, each in layer.variables.items()}


def compare(found: Array, truth: Array, fill: Array) -> dict[str, float]:
    """Scores of one layer. The correlation counts only voxels of the object."""
    size, inside = np.linalg.norm(truth), fill > 0
    with np.errstate(all="ignore"):
        return {
            "relative_error": float(np.linalg.norm(found - truth) / size),
            "rmse": float(np.sqrt(np.mean((found - truth) ** 2))),
            "max_error": float(np.abs(found - truth).max()),
            "correlation": float(np.corrcoef(found[inside], truth[inside])[0, 1]),
            "contrast": float((found * truth).sum() / size**2),
        }
