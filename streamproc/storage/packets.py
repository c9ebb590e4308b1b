"""Wave packets as a table, and drawn on the map that they were found in."""

import csv
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps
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
_ROWS_PER_STRIP, _MOST_STRIPS = 1100, 16
_KEY = (
    "Black to white is +/-{}, and flagged cells are blue. Outlines are at half the peak, ticks lie one "
    "wavelength apart along the crests, and a cross is the centre of rings."
)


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
    picture = Picture(radiance, quality, origin_km, cell_km)
    with replacing(folder / "packets.png") as scratch:
        title = f"{folder.name}: radiance in {bands[index]}"
        picture.drawn(list(packets.values()), title).save(scratch, compress_level=3)


def write_table(path: Path, packets: Sequence[Packet]) -> None:
    """A row for each packet and a column for each field. What was not measured is empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(Packet.model_fields)
        for packet in sorted(packets, key=lambda each: each.number):
            table.writerow(f"{value:.6g}" if isinstance(value, float) else value for _, value in packet)


@dataclass(frozen=True, eq=False)
class Picture:
    """A map, drawn in strips with `along` to the right. `across` runs down, or up with `across_up`."""

    radiance: Array
    quality: Array
    origin_km: tuple[float, float]
    cell_km: float
    is_anomaly: bool = False
    across_up: bool = False

    def drawn(self, packets: Sequence[Packet], title: str) -> Image.Image:
        """The map's detail, with each packet's outline, crests and figures."""
        longest_km = 2 * min(packets, key=lambda each: each.p_value).wavelength_km if packets else 0
        detail = self._detail(max(_DETAIL_KM, longest_km))
        seen, trusted = np.isfinite(detail), self.quality.astype(int) & UNTRUSTED == 0
        judged = detail[seen & trusted] if (seen & trusted).any() else detail[seen]
        limit = float(np.percentile(np.abs(judged), 98.5)) if judged.size else 0.0
        grey = np.nan_to_num(np.clip(127.5 + 127.5 * detail / (limit or 1), 0, 255))[..., None]
        rgb = np.where(seen[..., None], grey * np.where(trusted[..., None], 1, _FLAGGED), _PAPER)
        strips = list(self._strips(rgb.astype(np.uint8), seen, packets))

        heights = [_MARGIN_PX + 2 * _LINE_PX] + [strip.height + _LINE_PX + 6 for _, strip in strips]
        tops = np.cumsum(heights).tolist()
        page = Image.new("RGB", (_WIDTH_PX + 2 * _MARGIN_PX, tops[-1] + _MARGIN_PX), _PAPER)
        pen, font = ImageDraw.Draw(page), ImageFont.load_default(15)
        pen.text((_MARGIN_PX, _MARGIN_PX), f"{' '.join(title.split())}: {len(packets)} packet(s)", _INK, font)
        pen.text((_MARGIN_PX, _MARGIN_PX + _LINE_PX), _KEY.format(self._amplitude(limit)), _INK, font)
        for (caption, strip), top in zip(strips, tops, strict=False):
            pen.text((_MARGIN_PX, top + 3), caption, _INK, font)
            page.paste(strip, (_MARGIN_PX, top + _LINE_PX))
        return page

    def _detail(self, longest_km: float) -> Array:
        seen, size = np.isfinite(self.radiance), max(round(longest_km / self.cell_km / 2), 3)
        total, weight = (
            ndimage.uniform_filter(ndimage.uniform_filter(each, size, mode="constant"), size, mode="constant")
            for each in (np.where(seen, self.radiance, 0).astype(np.float32), seen.astype(np.float32))
        )
        with np.errstate(all="ignore"):
            level = total / weight
            return np.asarray((self.radiance - level) / (1 if self.is_anomaly else np.abs(level)), np.float32)

    def _amplitude(self, value: float) -> str:
        return f"{value:.3g}" if self.is_anomaly else f"{value:.1%}"

    def _strips(
        self, rgb: Array, seen: Array, packets: Sequence[Packet]
    ) -> Iterator[tuple[str, Image.Image]]:
        if not len(used := np.flatnonzero(seen.any(axis=1))):
            return
        length = int(np.ptp(used)) + 1
        rows = math.ceil(length / min(math.ceil(length / _ROWS_PER_STRIP), _MOST_STRIPS))
        zoom = min(_WIDTH_PX / rows, _MAX_HEIGHT_PX / seen.sum(axis=1).max())
        for first in range(used[0], used[-1] + 1, rows):
            if not len(cols := np.flatnonzero(seen[first : first + rows].any(axis=0))):
                continue
            strip = Image.fromarray(rgb[first : first + rows, cols[0] : cols[-1] + 1].swapaxes(0, 1))
            strip = strip.resize(
                [max(round(side * zoom), 1) for side in strip.size], Image.Resampling.BICUBIC
            )
            corner_km = complex(*self.origin_km) + complex(first - 0.5, cols[0] - 0.5) * self.cell_km
            yield (
                f"along {round(corner_km.real)} to {round(corner_km.real + rows * self.cell_km)} km",
                self._marked(strip, packets, corner_km, zoom / self.cell_km),
            )

    def _marked(
        self, strip: Image.Image, packets: Sequence[Packet], corner_km: complex, px_per_km: float
    ) -> Image.Image:
        strip = ImageOps.flip(strip) if self.across_up else strip
        pen, font, taken = ImageDraw.Draw(strip), ImageFont.load_default(14), list[tuple[float, float]]()

        def pixels(places_km: Array) -> list[tuple[float, float]]:
            points = (places_km - corner_km) * px_per_km
            down = strip.height - points.imag if self.across_up else points.imag
            return list(zip(points.real.tolist(), down.tolist(), strict=True))

        for packet in packets:
            for places_km, width in _lines(packet, 1 / px_per_km):
                pen.line(pixels(places_km), _MARK, width)
        for packet in packets:
            ((x, y),) = pixels(np.array([complex(packet.along_km, packet.across_km)]))
            if not 0 <= x < strip.width:
                continue
            label = f"{packet.number}: {packet.wavelength_km:.0f} km, {self._amplitude(packet.amplitude)}"
            if packet.vertical_wavelength_km is not None:
                label += f", vertical {packet.vertical_wavelength_km:.0f} km"
            # Below the crests if there is room, and otherwise at the nearest free height.
            half, clear = font.getlength(label) / 2, 22 + packet.wavelength_km * px_per_km / 2
            x = min(max(x, half), strip.width - half)
            heights = [y + sign * (clear + 16 * step) for step in range(6) for sign in (1, -1)]
            inside = [each for each in heights if 8 < each < strip.height - 8] or [y]
            free = (h for h in inside if all(abs(h - v) >= 15 or abs(x - u) > 2 * half for u, v in taken))
            taken.append((x, next(free, inside[0])))
            pen.text(taken[-1], label, _MARK, font, "mm", stroke_width=2, stroke_fill=_PAPER)
        return strip


def _lines(packet: Packet, pixel_km: float) -> Iterator[tuple[Array, int]]:
    """A packet's marks and their widths. Places are complex numbers: along + i·across."""
    place, normal = (
        complex(packet.along_km, packet.across_km),
        np.exp(1j * np.radians(packet.track_angle_deg)),
    )
    turn = np.linspace(0, 2 * np.pi, 97)
    depth, side = packet.length_km / 2 * np.cos(turn), packet.width_km / 2 * np.sin(turn)
    if packet.centre_along_km is None or packet.centre_across_km is None:
        yield place + normal * (depth + 1j * side), 1
    else:
        centre = complex(packet.centre_along_km, packet.centre_across_km)
        radius_km = abs(place - centre) or pixel_km
        yield (
            centre + (place - centre) * np.maximum(1 + depth / radius_km, 0) * np.exp(1j * side / radius_km),
            1,
        )
        for arm in (1, 1j):
            yield centre + arm * np.array([-8, 8]) * pixel_km, 2
    for crest in (-0.5, 0.5):
        yield place + normal * (crest * packet.wavelength_km + np.array([-10j, 10j]) * pixel_km), 2
