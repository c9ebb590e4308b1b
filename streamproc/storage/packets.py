"""Wave packets as a table, and drawn on the map that they were found in."""

import csv
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from pydantic import ValidationError
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.detection.packets import UNTRUSTED
from streamproc.storage.atomic import replacing
from streamproc.wire.detection import Detection, Packet

_WIDTH_PX, _MAX_HEIGHT_PX, _MARGIN_PX, _LINE_PX = 1600, 900, 12, 22
_PAPER, _INK, _MARK, _FLAGGED = (24, 26, 32), (225, 228, 235), (255, 214, 64), (0.55, 0.6, 0.95)
# The picture leaves out what is longer than about this, or than twice the strongest packet's wavelength.
_DETAIL_KM = 120.0
_MOST_STRIPS = 16


def write_pass_packets(folder: Path) -> None:
    """`packets.csv` and `packets.png` from the pass's `detections.jsonl` and `swath.nc`, if it has both."""
    if not ((folder / "detections.jsonl").exists() and (folder / "swath.nc").exists()):
        return
    packets, band = dict[int, Packet](), None
    for line in (folder / "detections.jsonl").read_bytes().splitlines():
        # A crash may have cut the last line short.
        with suppress(ValidationError):
            if (report := Detection.model_validate_json(line)).final:
                packets |= {packet.number: packet for packet in report.packets}
                band = band or report.band
    with replacing(folder / "packets.csv") as scratch:
        write_table(scratch, list(packets.values()))
    with netCDF4.Dataset(folder / "swath.nc") as file:
        file.set_auto_mask(False)
        bands = list(file["band"][:])
        index = bands.index(band) if band in bands else 0
        radiance, quality, across_km = file["radiance"][index], file["quality"][:], file["across"][:]
        origin_km, cell_km = (file["along"][0], across_km[0]), across_km[1] - across_km[0]
    title = f"{folder.name}: radiance in {bands[index]}"
    with replacing(folder / "packets.png") as scratch:
        picture = drawn(radiance, quality, origin_km, cell_km, list(packets.values()), title)
        picture.save(scratch, compress_level=3)


def write_table(path: Path, packets: Sequence[Packet]) -> None:
    """A row for each packet and a column for each field. What was not measured is empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(Packet.model_fields)
        for packet in sorted(packets, key=lambda each: each.number):
            table.writerow(f"{value:.6g}" if isinstance(value, float) else value for _, value in packet)


def drawn(
    radiance: Array,
    quality: Array,
    origin_km: tuple[float, float],
    cell_km: float,
    packets: Sequence[Packet],
    title: str,
    is_anomaly: bool = False,
) -> Image.Image:
    """The map's detail in strips that run from left to right, with each packet's outline and crests."""
    longest_km = 2 * min(packets, key=lambda each: each.p_value).wavelength_km if packets else 0
    detail = _detail(radiance, max(_DETAIL_KM, longest_km) / cell_km, is_anomaly)
    seen, trusted = np.isfinite(detail), quality.astype(int) & UNTRUSTED == 0
    judged = detail[seen & trusted] if (seen & trusted).any() else detail[seen]
    limit = float(np.percentile(np.abs(judged), 98.5)) if judged.size else 0.0
    grey = np.nan_to_num(np.clip(127.5 + 127.5 * detail / (limit or 1), 0, 255))[..., None]
    rgb = np.where(seen[..., None], grey * np.where(trusted[..., None], 1, _FLAGGED), _PAPER).astype(np.uint8)

    used = np.flatnonzero(seen.any(axis=1)) if seen.any() else np.arange(len(seen))
    start, length = int(used[0]), int(np.ptp(used)) + 1
    count = min(-(-length // 1100), _MOST_STRIPS)
    rows, strips = -(-length // count), []
    zoom = min(_WIDTH_PX / rows, _MAX_HEIGHT_PX / max(seen.sum(axis=1).max(), 1))
    for first in range(start, start + length, rows):
        if len(cols := np.flatnonzero(seen[first : first + rows].any(axis=0))):
            strip = Image.fromarray(rgb[first : first + rows, cols[0] : cols[-1] + 1].swapaxes(0, 1))
            strip = strip.resize(
                [max(round(side * zoom), 1) for side in strip.size], Image.Resampling.BICUBIC
            )
            corner_km = complex(*origin_km) + complex(first - 0.5, cols[0] - 0.5) * cell_km
            for packet in packets:
                _mark(ImageDraw.Draw(strip), packet, corner_km, zoom / cell_km, is_anomaly)
            strips.append((f"along {corner_km.real:.0f} to {corner_km.real + rows * cell_km:.0f} km", strip))

    tops = np.cumsum(
        [_MARGIN_PX + 2 * _LINE_PX] + [strip.height + _LINE_PX + 6 for _, strip in strips]
    ).tolist()
    page = Image.new("RGB", (_WIDTH_PX + 2 * _MARGIN_PX, tops[-1] + _MARGIN_PX), _PAPER)
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(15)
    pen.text((_MARGIN_PX, _MARGIN_PX), f"{' '.join(title.split())}: {len(packets)} packet(s)", _INK, font)
    key = (
        f"Black to white is +/-{_amplitude(limit, is_anomaly)}, and flagged cells are blue. "
        "Outlines are at half the peak, "
        "ticks lie one wavelength apart along the crests, and a cross is the centre of rings."
    )
    pen.text((_MARGIN_PX, _MARGIN_PX + _LINE_PX), key, _INK, font)
    for (caption, strip), top in zip(strips, tops, strict=False):
        pen.text((_MARGIN_PX, top + 3), caption, _INK, font)
        page.paste(strip, (_MARGIN_PX, top + _LINE_PX))
    return page


def _detail(radiance: Array, cells: float, is_anomaly: bool) -> Array:
    seen, size = np.isfinite(radiance), max(round(cells / 2), 3)
    total, weight = (
        ndimage.uniform_filter(ndimage.uniform_filter(each, size, mode="constant"), size, mode="constant")
        for each in (np.where(seen, radiance, 0).astype(np.float32), seen.astype(np.float32))
    )
    with np.errstate(all="ignore"):
        level = total / weight
        return np.asarray((radiance - level) / (1 if is_anomaly else np.abs(level)), np.float32)


def _amplitude(value: float, is_anomaly: bool) -> str:
    return f"{value:.3g}" if is_anomaly else f"{value:.1%}"


def _mark(
    pen: ImageDraw.ImageDraw, packet: Packet, corner_km: complex, px_per_km: float, is_anomaly: bool
) -> None:
    """Places are complex numbers: along + i·across."""

    def line(places_km: Array | Sequence[complex], width: int) -> None:
        points = (np.asarray(places_km) - corner_km) * px_per_km
        pen.line(list(zip(points.real.tolist(), points.imag.tolist(), strict=True)), _MARK, width)

    place, normal = (
        complex(packet.along_km, packet.across_km),
        np.exp(1j * np.radians(packet.track_angle_deg)),
    )
    turn = np.linspace(0, 2 * np.pi, 97)
    depth, side = packet.length_km / 2 * np.cos(turn), packet.width_km / 2 * np.sin(turn)
    if packet.centre_along_km is None or packet.centre_across_km is None:
        line(place + normal * (depth + 1j * side), 1)
    else:
        centre = complex(packet.centre_along_km, packet.centre_across_km)
        radius_km = abs(place - centre)
        line(
            centre + (place - centre) * np.maximum(1 + depth / radius_km, 0) * np.exp(1j * side / radius_km),
            1,
        )
        for arm in (1, 1j):
            line(centre + arm * np.array([-8, 8]) / px_per_km, 2)
    for crest in (-0.5, 0.5):
        line(place + normal * (crest * packet.wavelength_km + np.array([-10j, 10j]) / px_per_km), 2)
    label = f"{packet.number}: {packet.wavelength_km:.0f} km, {_amplitude(packet.amplitude, is_anomaly)}"
    if packet.vertical_wavelength_km is not None:
        label += f"\nvertical {packet.vertical_wavelength_km:.0f} km"
    at, font = (
        (place - corner_km) * px_per_km + 1j * (14 + packet.wavelength_km * px_per_km / 2),
        ImageFont.load_default(14),
    )
    if 0 <= at.real < pen.im.size[0]:
        x, y = np.clip(
            [at.real, at.imag], [60, 0], np.maximum(np.subtract(pen.im.size, [60, 32]), [60, 0])
        ).tolist()
        pen.text((x, y), label, _MARK, font, "ma", align="center", stroke_width=2, stroke_fill=_PAPER)
