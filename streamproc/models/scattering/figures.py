"""The figures that tell how far a 4D result can be trusted."""

from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.models.scattering.estimate import CloudEstimate

_POWER_SHARE = 0.95
_MIN_SPECTRUM_STATES = 4
_FREQUENCIES = 512


def angular_rate(directions: Array, times_s: Array, sigma_s: float) -> float | None:
    """ρ = 2·Θ·σ / (π·Δt), with Θ the widest angle between views that span Δt. None where it is infinite."""
    span_s = float(np.ptp(times_s)) if len(times_s) else 0.0
    if span_s == 0 or sigma_s == np.inf:
        return None
    return float(
        2 * np.arccos(np.clip((directions @ directions.T).min(), -1, 1)) * sigma_s / (np.pi * span_s)
    )


def cutoff_hz(series: Array, times_s: Array) -> float | None:
    """The frequency below which 95% of the power of the voxels' changes lies. None if nothing changes."""
    if len(times_s) < _MIN_SPECTRUM_STATES:
        return None
    changes = series.reshape(len(times_s), -1) - series.reshape(len(times_s), -1).mean(axis=0, dtype=float)
    if np.abs(changes).max() <= 1e-5 * np.abs(series).max():
        return None
    step_s = float(np.median(np.diff(times_s)))
    taper = np.sin(np.pi * (times_s - times_s[0] + step_s) / (np.ptp(times_s) + 2 * step_s)) ** 2
    frequencies = np.linspace(0, 0.5 / step_s, _FREQUENCIES)
    waves = taper * np.exp(2j * np.pi * np.outer(frequencies, times_s))
    power = np.cumsum(((waves @ (changes @ changes.T)) * waves.conj()).real.sum(axis=1))
    return float(frequencies[np.argmax(power >= _POWER_SHARE * power[-1])])


def findings(estimate: CloudEstimate) -> dict[str, Any]:
    """For the pass's summary."""
    scene, timeline, grid = estimate.scene, estimate.timeline, estimate.world.grid
    series = np.array([estimate.extinction(time_s) for time_s in timeline.times_s])
    directions, times_s = [], []
    for state in timeline.states:
        for each in state.views:
            pixel = scene.drift.registered(each).project((grid.lower + grid.upper)[None] / 2)
            if not each.left_out and np.isfinite(pixel).all():
                directions.append(each.camera.rays(*pixel)[1][0])
                times_s.append(state.time_s)
    figures: dict[str, Any] = {
        "states": len(timeline.states),
        "support_cells": scene.domain.cells,
        "surface_albedo": scene.albedo,
        "wind": scene.drift.wind.tolist(),
        "cloud_z": scene.drift.cloud_z,
        "cloud_z_from": scene.drift.height_from,
        "angular_rate": angular_rate(np.array(directions), np.array(times_s), estimate.sigma_s),
        "cutoff_hz": cutoff_hz(series, timeline.times_s),
        "max_cell_optical_depth": float(series.max() * grid.voxel.max() * estimate.world.km_per_unit),
    }
    errors = {
        each.left_out: float(np.sum(((each.reflectivity - estimate.predict(each)) * each.valid) ** 2)) / 2
        for each in timeline.views
        if each.left_out
    }
    figures["left_out_squared_error"] = errors or None
    figures["unconverged_solves"] = estimate.world.convergence.failures
    return {name: value for name, value in figures.items() if value is not None}
