"""The square of the layer that an observer is shown: the middle of a short pass."""

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.studies.airglow import final_volume, rendered
from streamproc.studies.study import Result
from streamproc.wire.outbound import Volume
from streamproc_sim.airglow.scenario import Airglow

_SHARE_OF_FOOTPRINT = 0.9
_PIXELS_PER_TRUE_CELL = 1.2


def layer_image(config: Config, seed: int, steps: int, perfect: bool) -> Result:
    """The volume's slice through the layer, or the true layer if `perfect`, relative to its mean.

    `plane` is the wave's phase in cycles: its step from row to row and from column to column, and its mean.
    """
    scenario, messages = rendered(config, seed, 0 if perfect else steps)
    settings, detector = scenario.settings, scenario.settings.detector
    height_km = settings.orbit.altitude_km - settings.layer_km
    footprint_km = 2 * height_km * np.tan(np.radians(detector.field_of_view_deg / 2))
    middle_km = scenario.nadir_km((steps - 1) / 2 * detector.period_s)
    if perfect:
        cell_km = _PIXELS_PER_TRUE_CELL * footprint_km / detector.pixels
        offsets_km = _offsets(footprint_km, cell_km) * cell_km
        x_km, y_km = np.meshgrid(middle_km[0] + offsets_km, middle_km[1] + offsets_km, indexing="ij")
        image = scenario.scene.column(settings.bands[0], x_km, y_km, 0.0)
    else:
        volume = final_volume(config, messages)
        cell_km = float(np.diff(volume.coords["across"].data[:2])[0])
        image, x_km, y_km = _square(volume, scenario, middle_km, _offsets(footprint_km, cell_km))
    result: Result = {"image": (image / image.mean()).astype(np.float32), "cell_km": cell_km}
    for per_x, per_y, _, phase, _ in scenario.scene.wave_table:
        cycles = per_x * x_km + per_y * y_km + phase
        result["plane"] = [np.diff(cycles, axis=0).mean(), np.diff(cycles, axis=1).mean(), cycles.mean()]
    return result


def _offsets(footprint_km: float, cell_km: float) -> Array:
    half = round(_SHARE_OF_FOOTPRINT * footprint_km / 2 / cell_km)
    return np.arange(-half, half)


def _square(
    volume: Volume, scenario: Airglow, middle_km: tuple[float, float], offsets: Array
) -> tuple[Array, Array, Array]:
    x_km, y_km = scenario.chart.place_degrees(volume.coords["lat"].data, volume.coords["lon"].data)
    middle = np.unravel_index(np.hypot(x_km - middle_km[0], y_km - middle_km[1]).argmin(), x_km.shape)
    cells = np.ix_(*(np.clip(at + offsets, 0, size - 1) for at, size in zip(middle, x_km.shape, strict=True)))
    altitudes_km = volume.coords["altitude"].data
    weights = [np.interp(scenario.settings.layer_km, altitudes_km, one) for one in np.eye(len(altitudes_km))]
    return np.tensordot(weights, volume.data, 1)[cells], x_km[cells], y_km[cells]
