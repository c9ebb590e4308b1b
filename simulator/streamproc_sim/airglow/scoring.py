"""A swath beside the scene that it was made from."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage, signal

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
_CLOUD_SIGMA_KM = 5.0
# A cell with no other flags than these two claims that it can be trusted.
_NO_BACKGROUND, _NO_TEMPERATURE = 4, 8
# The true views are counted in one of this many rows and columns.
_VIEW_STRIDE = 3


class Comparison:
    """The truth is sampled at the latitude, longitude and time that the swath itself states.

    `scored` holds the cells that the swath says it saw well, and `unflagged` those that it says can be
    trusted. `true_views` counts how often latitudes and longitudes were in the field.
    """

    def __init__(
        self,
        swath: "xarray.Dataset",
        scene: Scene,
        chart: Chart,
        start_s: float,
        level: float,
        true_views: Callable[[Array, Array], Array],
    ) -> None:
        self.swath, self._scene, self._true_views = swath, scene, true_views
        names = [str(name) for name in swath["band"].to_numpy()]
        self.band = "p12" if "p12" in names else names[0]
        self.x_km, self.y_km = chart.place_degrees(swath["lat"].to_numpy(), swath["lon"].to_numpy())
        self.time_s = np.nan_to_num(swath["time"].to_numpy() - start_s)[:, None]
        self.found = swath["radiance"].sel(band=self.band).to_numpy().astype(float)
        quality = swath["quality"].to_numpy().astype(int)
        self.unflagged = np.isfinite(self.found) & (quality & ~(_NO_BACKGROUND | _NO_TEMPERATURE) == 0)
        unsubtracted = (quality & _NO_BACKGROUND > 0) | (self.band == "background")
        continuum = scene.layer(self.band).continuum * unsubtracted
        self.truth = level * (scene.column(self.band, self.x_km, self.y_km, self.time_s) + continuum)
        views = np.nan_to_num(swath["views"].sel(band=self.band).to_numpy())
        self.scored = np.isfinite(self.found) & (views >= _WELL_SEEN * views.max())
        self.cell_km = float(swath["across"][1] - swath["across"][0])

    def band_passed(self, image: Array, cells: Array | None = None) -> Array:
        """The cells, by default the scored ones, after a Gaussian of σ 5 km minus one of σ 60 km."""
        cells = self.scored if cells is None else cells
        fine, coarse = (self._smoothed(image, sigma_km, cells) for sigma_km in _PASS_BAND_SIGMAS_KM)
        return np.asarray((fine - coarse)[cells])

    def correlation(self, cells: Array | None = None) -> float:
        found, truth = self.band_passed(self.found, cells), self.band_passed(self.truth, cells)
        return float(np.corrcoef(found, truth)[0, 1])

    def trust_scores(self) -> dict[str, float]:
        """How much of what the camera saw well is scored or flagged, and how honest the rest is.

        The views are the simulator's, so a cell that the swath masks or leaves empty counts as flagged.
        """
        sparse = np.s_[::_VIEW_STRIDE, ::_VIEW_STRIDE]
        views = self._true_views(*(self.swath[name].to_numpy()[sparse] for name in ("lat", "lon")))
        well_seen = views >= _WELL_SEEN * views.max()
        scores = {
            "scored_share": float(self.scored[sparse][well_seen].mean()),
            "flagged_share": float(1 - self.unflagged[sparse][well_seen].mean()),
        }
        if (trusted := self.scored & self.unflagged).any():
            stated = self.swath["radiance_uncertainty"].sel(band=self.band).to_numpy()
            scores |= {
                "unflagged_correlation": self.correlation(trusted),
                "unflagged_mean_radiance_error": self._mean_error(trusted),
                "radiance_error_over_stated": _over_stated(self.found - self.truth, stated, self.unflagged),
            }
        return scores

    def cloud_scores(self) -> dict[str, float]:
        """The stated cloud tops against the true ones after a Gaussian of σ 5 km."""
        if "cloud_top_altitude" not in self.swath:
            return {}
        true_km = self._scene.cloud_top_km(self.x_km, self.y_km)
        smooth_km = ndimage.gaussian_filter(true_km, _CLOUD_SIGMA_KM / self.cell_km)
        error_km = (self.swath["cloud_top_altitude"].to_numpy() - smooth_km)[self.scored]
        measured = np.isfinite(error_km)
        scores = {"cloud_top_share": float(measured.mean())}
        if measured.any():
            scores["cloud_top_bias_km"] = float(error_km[measured].mean())
            scores["cloud_top_rms_km"] = float(np.sqrt(np.mean(error_km[measured] ** 2)))
        return scores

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
        excess = np.where(
            self.scored, self.found - self._smoothed(self.found, 4 * spots[0, 2], self.scored), 0
        )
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
        stated_k = self.swath["temperature_uncertainty"].to_numpy()
        return {
            "temperature_bias_k": float(error_k[good].mean()),
            "temperature_rms_10_km_k": float(np.sqrt(np.mean(blocks**2))),
            "temperature_error_over_uncertainty": float(np.sqrt(np.mean((error_k / stated_k)[good] ** 2))),
            "temperature_error_over_stated": _over_stated(error_k, stated_k, self.unflagged),
        }

    def scores(self, layer_km: float) -> dict[str, float | None]:
        found, truth = self.found[self.scored], self.truth[self.scored]
        with np.errstate(all="ignore"):
            scores = {
                "correlation": self.correlation(),
                "relative_error": float(np.linalg.norm(found - truth) / np.linalg.norm(truth)),
                "mean_radiance_error": self._mean_error(self.scored),
                "wave_gain": self.wave_gain(),
                "spot_error_km": self.spot_error_km(),
                "layer_altitude_error_km": float(self.swath["layer_altitude"][-1]) - layer_km,
            }
            scores |= self.trust_scores() | self.temperature_scores() | self.cloud_scores()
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
            Panel("One frame", frame),
            Panel("Reconstruction (e⁻/s)", self.found[crop], (low + shift, high + shift), extent, labels),
        ]
        save_panels(panels, picture, height_in=9.0)

    def _mean_error(self, cells: Array) -> float:
        return float(self.found[cells].mean() / self.truth[cells].mean() - 1)

    def _smoothed(self, image: Array, sigma_km: float, cells: Array) -> Array:
        sigma = sigma_km / self.cell_km
        bell = signal.windows.gaussian(2 * int(4 * sigma + 0.5) + 1, sigma)
        both = np.array([np.where(cells, image, 0), cells])
        total, weight = signal.fftconvolve(both, np.outer(bell, bell)[None], "same", axes=(1, 2))
        return np.asarray(total / np.maximum(weight, 1e-6))


def _over_stated(error: Array, stated: Array, cells: Array) -> float:
    """The RMS error, less one level for all the cells, over the RMS stated uncertainty."""
    cells = cells & np.isfinite(error)
    return float(error[cells].std() / np.sqrt(np.mean(stated[cells] ** 2))) if cells.any() else np.nan
