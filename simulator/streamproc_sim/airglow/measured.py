"""A layer taken from a measured swath in a netCDF file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.errors import InputError

# The seed picks a stretch of this length, whose mean becomes 1, with a margin for the first and last frames.
_STRETCH_KM = 2000.0
_MARGIN_KM = 400.0
_LEVEL_SIGMA_KM = 100.0
_FEWEST_CELLS = 8
_KM_PER_UNIT = {"km": 1.0, "m": 1e-3}


class MeasuredLayer(NamedTuple):
    """`column` and its smooth `level` are indexed [along, across]. The pass starts `start_km` along them."""

    column: Array
    level: Array
    cell_km: tuple[float, float]
    start_km: float


def read_layer(path: Path, start_km: float | None, random: np.random.Generator) -> MeasuredLayer:
    """Read a swath, straighten it and scale it to a mean of 1, which keeps its contrast."""
    radiance, cell_km = _read(path)
    column = _straightened(radiance, path)
    length_km = len(column) * cell_km[0]
    if start_km is None:
        spare_km = length_km - _STRETCH_KM - 2 * _MARGIN_KM
        start_km = min(_MARGIN_KM, length_km / 4) + random.uniform(0, max(spare_km, 0))
    if start_km >= length_km - cell_km[0]:
        raise InputError(f"simulator.swath_start_km: {path} has only {length_km:.0f} km of data")
    mean = column[int(start_km / cell_km[0]) : int((start_km + _STRETCH_KM) / cell_km[0])].mean()
    # Three boxes are close to a Gaussian, and cost the same at any width.
    level, box = column, [2 * round(_LEVEL_SIGMA_KM / each) + 1 for each in cell_km]
    for _ in range(3):
        level = ndimage.uniform_filter(level, box)
    if level.min() <= 0:
        raise InputError(f"simulator.swath: the radiance in {path} must be positive, not a perturbation")
    return MeasuredLayer(column / mean, level / mean, cell_km, start_km)


def _read(path: Path) -> tuple[Array, tuple[float, float]]:
    import xarray

    try:
        with xarray.open_dataset(path, engine="netcdf4", decode_times=False) as file:
            if "radiance" not in file or not {"along", "across"} <= {*file["radiance"].dims} & {*file.coords}:
                raise InputError(f"simulator.swath: {path} has no radiance on coordinates along and across")
            radiance = file["radiance"].transpose(..., "along", "across")
            values = radiance[(0,) * (radiance.ndim - 2)].to_numpy().astype(np.float32)
            steps = [
                np.abs(np.diff(file[name])) * _KM_PER_UNIT.get(file[name].attrs.get("units", "km"), np.nan)
                for name in ("along", "across")
            ]
    except InputError:
        raise
    except (OSError, ValueError, IndexError, RuntimeError) as error:
        raise InputError(f"simulator.swath: cannot read {path}: {error}") from error
    if not all(len(each) and each[0] > 0 and np.allclose(each, each[0], rtol=0.01) for each in steps):
        raise InputError(f"simulator.swath: along and across in {path} must be evenly spaced, in km or m")
    return values, (float(steps[0].mean()), float(steps[1].mean()))


def _straightened(radiance: Array, path: Path) -> Array:
    """The band of data, which may wander across the file's grid, with its holes filled from nearby."""
    seen = np.isfinite(radiance)
    widths = seen.sum(axis=1)
    width = int(np.median(widths[widths > 0])) if widths.any() else 0
    full = np.flatnonzero(widths >= 0.95 * width)
    if min(width, len(full)) < _FEWEST_CELLS:
        raise InputError(f"simulator.swath: {path} has too few cells with a radiance")
    rows = np.arange(full[0], full[-1] + 1)
    middles = seen[full] @ np.arange(seen.shape[1]) / widths[full]
    first = ndimage.gaussian_filter1d(np.interp(rows, full, middles), 50, mode="nearest") - (width - 1) / 2
    nearest = ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True)
    filled = radiance[tuple(nearest)]
    shifted = [ndimage.shift(filled[row], -by, mode="nearest") for row, by in zip(rows, first, strict=True)]
    return np.array(shifted)[:, :width]
