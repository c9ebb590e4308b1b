"""How much the daemon will publish and write, worked out from its configuration."""

import math
import shutil
from pathlib import Path

from streamproc.config.root import Config
from streamproc.daemon.recorder import recordings_folder
from streamproc.pipeline.memory import box_voxels

# A camera in low orbit that looks down with a field of 72°, unless the configuration gives the cells.
_SPEED_KM_S, _FIELD_KM = 7.3, 490.0
_COLS_PER_PIXEL, _OPEN_ROWS_PER_PIXEL = 1.2, 2.2
# What `benchmarks/rates.py` measures: bytes for each message, or for each cell and for each of its bands.
_STATUS_BYTES, _METRICS_BYTES, _DETECTION_BYTES = 350, 180, 1500
_SWATH_BYTES, _QUICKLOOK_BYTES = (33, 10), (0.6, 0.35)
# A slice always has a radiance, a latitude and a longitude.
_SLICE_BYTES, _BAND_BYTES = 20, 4
_FURTHER_BANDS = ("p14", "q", "background")
_VARIABLE_BYTES = {
    "views": 2,
    "quality": 2,
    "radiance_uncertainty": 4,
    "temperature": 4,
    "temperature_uncertainty": 4,
    "cloud_reflectance": 4,
    "cloud_top_altitude": 4,
}
# Two reads of 16 bits whose noise hardly compresses, or else single precision.
_RAW_BYTES, _CALIBRATED_BYTES = 2.8, 3.6
# A volume is thinned by a whole factor, so it falls short of the limit.
_THINNED = 0.6
_DAY_S = 86_400


def detector_pixels(config: Config) -> tuple[int, ...] | None:
    """The shape of a raw frame's active pixels, if `[calibration]` gives it."""
    active = config.calibration.active
    return tuple(each.stop - each.start for each in active.slices) if active else config.calibration.shape


def data_rates(config: Config, image: tuple[int, int], bands: int, period_s: float) -> dict[str, float]:
    """Bytes a second on each topic and, as `recording` and `products`, to the disk, while frames come.

    `image` is the shape of a frame's active pixels, and each band sends a frame every `period_s`.
    """
    volume, cadence, detector = config.volume, config.publish, config.calibration
    # A frame of another size than the detector's can only be a calibrated one.
    raw_shape = detector.shape if image == detector_pixels(config) else None

    def each(steps: int, size_bytes: float) -> float:
        return size_bytes / (steps * period_s) if steps else 0.0

    rates = {"status": float(_STATUS_BYTES), "metrics": each(1, bands * _METRICS_BYTES)}
    if volume.kind == "track":
        cell_km = volume.voxel / 1e3 if volume.voxel else 1.2 * _FIELD_KM / image[1]
        field_cells = 1.2 * _FIELD_KM / cell_km
        cols = volume.width_km / cell_km if volume.width_km else _COLS_PER_PIXEL * field_cells
        cells, cells_s = cols * _OPEN_ROWS_PER_PIXEL * field_cells, cols * _SPEED_KM_S / cell_km
        voxels = cells * volume.layers
        cell_bytes = _SLICE_BYTES + sum(size for name, size in _VARIABLE_BYTES.items() if cadence.sends(name))
        cell_bytes += _BAND_BYTES * sum(
            cadence.sends(f"radiance_{band}") for band in _FURTHER_BANDS[: bands - 1]
        )
        rates["slice"] = each(cadence.slice_every, cells * cell_bytes)
        rates["swath"] = cells_s * (_SWATH_BYTES[0] + bands * _SWATH_BYTES[1])
        rates["quicklook"] = cells_s * (_QUICKLOOK_BYTES[0] + bands * _QUICKLOOK_BYTES[1])
        rates["detection"] = each(config.detection.every, _DETECTION_BYTES)
    else:
        voxels = box_voxels(volume)
        rates["slice"] = each(cadence.slice_every, 4 * voxels ** (2 / 3))
    sent_voxels = voxels if voxels <= cadence.volume_max_voxels else _THINNED * cadence.volume_max_voxels
    rates["volume"] = each(cadence.volume_every, 4 * sent_voxels)
    frame_bytes = math.prod(raw_shape) * _RAW_BYTES if raw_shape else math.prod(image) * _CALIBRATED_BYTES
    rates["recording"] = each(1, bands * frame_bytes) * config.recording.enabled
    rates["products"] = rates.get("swath", 0.0) + rates.get("detection", 0.0)
    return rates


def disk_life_s(config: Config, rates: dict[str, float]) -> dict[Path, float]:
    """For a folder on each disk, how many seconds of frames it has room for. Infinite if retention copes."""
    retention, disks = config.retention, dict[int, tuple[Path, list[tuple[float, float]]]]()
    history_bytes = config.daemon.history_mb * 1e6
    for folder, rate, gb, days in (
        (config.daemon.out, rates["products"], retention.products_gb, retention.products_days),
        (recordings_folder(config), rates["recording"], retention.recordings_gb, retention.recordings_days),
        (recordings_folder(config), rates["products"] * bool(history_bytes), history_bytes / 1e9, None),
    ):
        existing = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
        most_bytes = min((gb or math.inf) * 1e9, rate * days * _DAY_S if days else math.inf)
        if rate:
            disks.setdefault(existing.stat().st_dev, (existing, []))[1].append((most_bytes / rate, rate))
    reserve_bytes = config.recording.min_free_mb * 1e6 * config.recording.enabled
    return {
        folder: _time_to_fill_s(shutil.disk_usage(folder).free - reserve_bytes, sorted(writers))
        for folder, writers in disks.values()
    }


def describe_rates(config: Config, image: tuple[int, int], bands: int, period_s: float) -> list[str]:
    """Lines for `streamproc check`."""
    rates = data_rates(config, image, bands, period_s)
    on_disk = {name: rates[name] for name in ("recording", "products")}
    lines = [f"data rates for a frame of each band every {period_s:g} s, roughly:"]
    lines += [f"  {name}: {rate / 125:,.1f} kbit/s" for name, rate in rates.items() if name not in on_disk]
    lines += [f"  {name}: {rate * _DAY_S / 1e9:,.1f} GB a day" for name, rate in on_disk.items() if rate]
    for folder, life_s in disk_life_s(config, rates).items():
        life = f"{life_s / _DAY_S:,.1f} days" if life_s > 2 * _DAY_S else f"{life_s / 3600:.1f} hours"
        verdict = (
            "has room for all that [retention] keeps" if life_s == math.inf else f"lasts for {life} of frames"
        )
        lines.append(f"the disk of {folder} {verdict}")
    return lines


def _time_to_fill_s(room_bytes: float, writers: list[tuple[float, float]]) -> float:
    """Each writer is the time after which its files grow no more, and its rate. The soonest is first."""
    for index, (until_s, rate) in enumerate(writers):
        if (full_s := room_bytes / sum(each for _, each in writers[index:])) <= until_s:
            return max(full_s, 0.0)
        room_bytes -= rate * until_s
    return math.inf
