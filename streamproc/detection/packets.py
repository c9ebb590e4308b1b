"""The packets of one map, each reported once although the stretches that are searched overlap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.config.detection import DetectionConfig
from streamproc.detection.found import Found
from streamproc.detection.packet_search import PacketSearch, search_space
from streamproc.detection.rows import Rows
from streamproc.detection.spectrum import curvature
from streamproc.detection.stretch import Stretch, stretch_of
from streamproc.detection.vertical import Assumptions, Structure, structure
from streamproc.detection.views import AngleRows, visibility
from streamproc.detection.whitening import WhiteMap
from streamproc.models.track.swath import Quality
from streamproc.wire.detection import Packet

UNTRUSTED = ~int(Quality.NO_BACKGROUND | Quality.NO_TEMPERATURE | Quality.TRACK_RESTART)
"""The flags of cells in which no packet is looked for."""

_CELLS_PER_WAVELENGTH = 2.9
# A packet in this last share of a window waits for the next, which sees all of it.
_LEFT_FOR_NEXT = 0.25
_PLACE_ERROR_KM = 30.0
# With this score a packet will be found again by the next search.
_SAFE_SCORE = 60.0
# A packet that is listed late must have this share of the usual p-value, so that false alarms hardly rise.
_LATE_SHARE = 0.1


@dataclass(frozen=True)
class Blur:
    """An even smear along the track, and a round Gaussian blur."""

    smear_km: float = 0.0
    sigma_km: float = 0.0

    def gain(self, frequency: Array) -> float:
        blurred = np.exp(-2 * (np.pi * self.sigma_km) ** 2 * (frequency @ frequency))
        return float(np.sinc(frequency[0] * self.smear_km) * blurred)


@dataclass(frozen=True)
class Evidence:
    """What is known beside the map. `blur` is the views', and `deblurred` says that the map is free of it."""

    blur: Blur | None = None
    deblurred: bool = False
    angles: Sequence[AngleRows] = ()
    assumptions: Assumptions | None = None


class PacketList:
    """Give it overlapping windows in order.

    `searches` counts those that could be searched. `rings_km` has the wavelengths of the last one's rings.
    """

    def __init__(self, settings: DetectionConfig) -> None:
        self.searches = 0
        self.rings_km: list[float] = []
        self._settings = settings
        self._count = 0
        self._done_km: float | None = None
        self._recent: list[tuple[int, Found]] = []

    def report(self, rows: Rows, last: bool, evidence: Evidence) -> tuple[Packet, ...]:
        """The packets that are due, strongest first. After the `last` window a new track may begin."""
        settings, (start_km, end_km) = self._settings, rows.along_km[[0, -1]].tolist()
        since_km = start_km if self._done_km is None else self._done_km
        until_km = end_km if last else end_km - _LEFT_FOR_NEXT * (end_km - start_km)
        rows, self.rings_km, packets = rows.without(UNTRUSTED), [], []
        stretch = stretch_of(rows, settings.shortest_packet_km / _CELLS_PER_WAVELENGTH, np.inf)
        if stretch and (
            space := search_space(stretch, settings, (until_km + end_km) / 2 - since_km + _PLACE_ERROR_KM)
        ):
            self.searches += 1
            earlier = [found for _, found in self._recent]
            every = PacketSearch(WhiteMap(stretch, space.highest), space, settings.packet_p_value).run()
            for found in every:
                if found.centre_km is not None:
                    self.rings_km.append(found.wavelength_km)
                (first_km, last_km), place_km = found.span_km, found.place_km[0]
                can_wait = place_km > until_km and first_km > (start_km + end_km) / 2 - _PLACE_ERROR_KM
                # The next search has another background, and might lose a weak packet that is all here.
                can_wait &= found.score > _SAFE_SCORE or last_km > end_km - _PLACE_ERROR_KM
                # The peak of a broad packet is uncertain, and that of rings may lie anywhere around them.
                latest_km = place_km + (last_km - first_km) / 4 if found.centre_km is None else last_km
                had_its_turn = latest_km < since_km - _PLACE_ERROR_KM
                # A clear packet that lies wholly here is listed late, if the last search missed it.
                had_its_turn &= not (
                    found.log_p < np.log(_LATE_SHARE * settings.packet_p_value)
                    and first_km > start_km + _PLACE_ERROR_KM
                    and not any(each.continues(found) or each.explains(found) for each in earlier)
                )
                if not (can_wait and not last) and not had_its_turn and not any(map(found.repeats, earlier)):
                    packets.append(self._listed(found, every, stretch, rows, evidence))
        self._done_km = None if last else until_km
        self._recent = [each for each in self._recent if not last and each[1].span_km[1] > start_km]
        return tuple(packets)

    def snapshot(self) -> dict[str, Any]:
        recent = [[chain, found.to_fields()] for chain, found in self._recent]
        return {"count": self._count, "done_km": self._done_km, "recent": recent}

    def restore(self, fields: Mapping[str, Any]) -> None:
        self._count, self._done_km = fields["count"], fields["done_km"]
        self._recent = [(chain, Found.from_fields(each)) for chain, each in fields["recent"]]

    def _listed(
        self, found: Found, every: Sequence[Found], stretch: Stretch, rows: Rows, evidence: Evidence
    ) -> Packet:
        self._count += 1
        chain = next((chain for chain, other in self._recent if found.continues(other)), self._count)
        self._recent.append((chain, found))
        place, frequency, gain = found.place_km, found.frequency, float(stretch.gain(found.frequency))
        amplitude = found.amplitude * found.peak_ratio / gain
        wavelength_km, azimuth_deg = stretch.on_globe(place, frequency)
        along_km, across_km = stretch.axes_km()
        wave = found.shape.image(along_km, across_km) + 1j * found.shape.times(-1j).image(along_km, across_km)
        wave /= found.amplitude

        fields: dict[str, Any] = {"lat": None, "lon": None} | _place(stretch, place, "")
        if found.centre_km is not None:
            fields |= _place(stretch, found.centre_km, "centre_")
        if (amplitude_k := _amplitude_in(stretch.temperature_k, wave)) is not None:
            fields["amplitude_k"] = amplitude_k * found.peak_ratio / gain
        if evidence.blur and (kept := 1.0 if evidence.deblurred else evidence.blur.gain(frequency)) > 0.2:
            fields["corrected_amplitude"] = amplitude / kept
        vertical = _structure(found, every, wave, stretch, rows, evidence)
        fields |= vertical.fields
        if vertical.sense:
            fields["heading_deg"] = (azimuth_deg + 90 - 90 * vertical.sense) % 360
        elif "phase_speed_m_s" in fields and azimuth_deg >= 180:
            speeds = [f"phase_speed_{end}m_s" for end in ("low_", "", "high_")]
            fields |= dict(zip(speeds, [-fields[name] for name in reversed(speeds)], strict=True))
        return Packet(
            number=self._count,
            chain=chain,
            wavelength_km=wavelength_km,
            azimuth_deg=azimuth_deg % 180,
            track_angle_deg=float(np.degrees(np.arctan2(frequency[1], frequency[0])) % 180),
            amplitude=amplitude,
            size_km=found.size_km,
            length_km=found.extent_km[0],
            width_km=found.extent_km[1],
            peak_seen=found.peak_seen,
            snr=(2 * found.score) ** 0.5,
            p_value=float(-np.expm1(-np.exp(found.log_p))),
            **fields,
        )


def _place(stretch: Stretch, place_km: Array, prefix: str) -> dict[str, float]:
    values = (*place_km.tolist(), *stretch.degrees(place_km))
    named = zip(("along_km", "across_km", "lat", "lon"), values, strict=True)
    return {prefix + name: value for name, value in named if np.isfinite(value)}


def _amplitude_in(image: Array, wave: Array) -> float | None:
    """Of a complex wave in another map, at any phase. None if that map lacks most of it."""
    curved, template = curvature(image), curvature(wave)
    known, energy = np.isfinite(curved), np.abs(template) ** 2
    if not energy[known].sum() > 0.4 * energy.sum():
        return None
    return float(2 * abs(np.vdot(template[known], curved[known])) / energy[known].sum())


def _structure(
    found: Found, every: Sequence[Found], wave: Array, stretch: Stretch, rows: Rows, evidence: Evidence
) -> Structure:
    if not (evidence.angles and evidence.blur and evidence.assumptions):
        return Structure({})
    first_row, cell_km = int(rows.along_km[0] // rows.cell_km), rows.cell_km
    seen = visibility(
        found, evidence.angles, cell_km, rows.first_across_km, np.isfinite(rows.radiance), first_row
    )
    # The views were spread bilinearly over the cells, and their columns were then paired.
    kept = np.prod(np.sinc(found.frequency * cell_km) ** 2) * np.cos(np.pi * found.frequency[1] * cell_km)
    if seen is None or (kept := kept * evidence.blur.gain(found.frequency)) < 0.2:
        return Structure({})
    relative, weight = stretch.relative
    level = np.average(np.nan_to_num(stretch.radiance), weights=np.abs(wave) ** 2 * (weight > 0))
    scale, pairs = found.peak_ratio / (kept * level), (weight[1:] > 0) & (weight[:-1] > 0)
    own, whole = (
        (np.diff(each, axis=0)[pairs] ** 2).sum() for each in (found.amplitude * wave.real, relative)
    )
    seen = replace(seen, amplitude=seen.amplitude * scale, variance=seen.variance * scale**2)
    # A neighbour of nearly the same frequency leans its own way, and counts as background.
    along_km, across_km = stretch.axes_km()
    box, energy = found.shape.box(along_km, across_km), np.vdot(wave, wave).real * found.amplitude
    images = (each.shape.image(along_km[box[0]], across_km[box[1]]) for each in every if each is not found)
    leaks = [2 * abs(np.vdot(wave[box], image)) / energy for image in images]
    score = 1 / (1 / found.score + float(np.sum(np.square(leaks))))
    in_map = found.amplitude * found.peak_ratio / float(stretch.gain(found.frequency))
    return structure(
        seen, 2 * np.pi * found.frequency, in_map, score, min(own / whole, 1), evidence.assumptions
    )
