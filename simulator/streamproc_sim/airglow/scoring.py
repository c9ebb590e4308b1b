"""A swath beside the scene that it was made from."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc_sim.airglow.chart import Chart
from streamproc_sim.airglow.scene import Scene
from streamproc_sim.pictures import Panel, save_panels, value_range

if TYPE_CHECKING:
    import xarray

_PASS_BAND_SIGMAS_KM = (5.0, 60.0)
# Cells count when they have this share of the views of the best-seen cell.
_WELL_SEEN = 0.6
_TEMPERATURE_BLOCK_KM = 10.0


class Comparison:
    """The truth is sampled at the latitude, longitude and time that the swath itself states."""

    def __init__(
        self, swath: "xarray.Dataset", scene: Scene, chart: Chart, start_s: float, level: float
    ) -> None:
        self.swath, self._scene = swath, scene
        names = [str(name) for name in swath["band"].to_numpy()]
        self.band = "p12" if "p12" in names else names[0]
        self.x_km, self.y_km = chart.place_degrees(swath["lat"].to_numpy(), swath["lon"].to_numpy())
        self.time_s = np.nan_to_num(swath["time"].to_numpy() - start_s)[:, None]
        self.found = swath["radiance"].sel(band=self.band).to_numpy().astype(float)
        self.truth = level * scene.column(self.band, self.x_km, self.y_km, self.time_s)
        views = np.nan_to_num(swath["views"].sel(band=self.band).to_numpy())
        self.scored = np.isfinite(self.found) & (views >= _WELL_SEEN * views.max())
        self.cell_km = float(swath["across"][1] - swath["across"][0])

    def band_passed(self, image: Array) -> Array:
        """The scored cells after a Gaussian of σ 5 km minus one of σ 60 km."""
        fine, coarse = (self._smoothed(image, sigma_km) for sigma_km in _PASS_BAND_SIGMAS_KM)
        return np.asarray((fine - coarse)[self.scored])

    def correlation(self) -> float:
        return float(np.corrcoef(self.band_passed(self.found), self.band_passed(self.truth))[0, 1])

    def wave_gain(self) -> float:
        """The first wave's amplitude in the swath over that in the truth, each from the same linear fit."""
        if not len(self._scene.wave_table) or not self._scene.wave_table[0, 4]:
            return np.nan
        per_x, per_y, per_s = self._scene.wave_table[0, :3]
        phase = 2 * np.pi * (per_x * self.x_km + per_y * self.y_km - per_s * self.time_s)[self.scored]
        terms = np.stack([np.cos(phase), np.sin(phase), np.ones_like(phase)], axis=1)
        fitted = np.linalg.lstsq(terms, np.stack([self.found[self.scored], self.truth[self.scored]], axis=1))[
            0
        ]
        found, truth = np.hypot(fitted[0], fitted[1])
        return float(found / truth)

    def spot_error_km(self) -> float:
        """From the first spot's true place to the centroid of the brightest patch in the swath."""
        if not len(spots := self._scene.layer(self.band).spots):
            return np.nan
        excess = np.where(self.scored, self.found - self._smoothed(self.found, 4 * spots[0, 2]), 0)
        patches = ndimage.label(excess > excess.max() / 4)[0]
        weight = (excess - excess.max() / 4) * (patches == patches.flat[excess.argmax()])
        x_km, y_km = (np.average(each, weights=weight) for each in (self.x_km, self.y_km))
        return float(np.hypot(x_km - spots[0, 0], y_km - spots[0, 1]))

    def temperature_scores(self) -> dict[str, float]:
        error_k = self.swath["temperature"].to_numpy() - self._scene.temperature_k(
            self.x_km, self.y_km, self.time_s
        )
        good = self.scored & np.isfinite(error_k)
        if not good.any():
            return {}
        side = max(round(_TEMPERATURE_BLOCK_KM / self.cell_km), 1)
        blocks = ndimage.uniform_filter(np.where(good, error_k, 0), side)[ndimage.minimum_filter(good, side)]
        stated_k = self.swath["temperature_uncertainty"].to_numpy()[good]
        return {
            "temperature_bias_k": float(error_k[good].mean()),
            "temperature_rms_10_km_k": float(np.sqrt(np.mean(blocks**2))),
            "temperature_error_over_uncertainty": float(np.sqrt(np.mean((error_k[good] / stated_k) ** 2))),
        }

    def scores(self, layer_km: float) -> dict[str, float | None]:
        found, truth = self.found[self.scored], self.truth[self.scored]
        with np.errstate(all="ignore"):
            scores = {
                "correlation": self.correlation(),
                "relative_error": float(np.linalg.norm(found - truth) / np.linalg.norm(truth)),
                "wave_gain": self.wave_gain(),
                "spot_error_km": self.spot_error_km(),
                "layer_altitude_error_km": float(self.swath["layer_altitude"][-1]) - layer_km,
            } | self.temperature_scores()
        return {name: value for name, value in scores.items() if np.isfinite(value)}

    def middle_step(self, period_s: float) -> int:
        return round(float(np.median(self.time_s)) / period_s)

    def draw(self, frame: Array, picture: Path) -> None:
        seen = np.isfinite(self.found)
        rows, cols = (np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0))
        crop = np.s_[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
        along, across = self.swath["along"].to_numpy()[rows], self.swath["across"].to_numpy()[cols]
        extent, labels = (across[0], across[-1], along[0], along[-1]), ("across (km)", "along (km)")
        low, high = value_range(self.truth[self.scored])
        shift = float(np.median((self.found - self.truth)[self.scored]))
        panels = [
            Panel(
                f"Truth ({self.band}, e⁻/s)",
                np.where(seen, self.truth, np.nan)[crop],
                (low, high),
                extent,
                labels,
            ),
            Panel("One raw frame (signal − reset)", frame),
            Panel("Reconstruction (e⁻/s)", self.found[crop], (low + shift, high + shift), extent, labels),
        ]
        save_panels(panels, picture, height_in=9.0)

    def _smoothed(self, image: Array, sigma_km: float) -> Array:
        def blur(values: Array) -> Array:
            return np.asarray(ndimage.gaussian_filter(values, sigma_km / self.cell_km, mode="constant"))

        return np.asarray(blur(np.where(self.scored, image, 0)) / np.maximum(blur(self.scored * 1.0), 1e-12))
