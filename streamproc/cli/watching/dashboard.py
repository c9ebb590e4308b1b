"""The live view of `watch` on a terminal."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from rich.color import Color
from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.style import Style
from rich.table import Table
from rich.text import Text

from streamproc.cli.report import describe_counts, describe_summary
from streamproc.wire.base import PassMessage, Result
from streamproc.wire.detection import SIGNIFICANT, Detection
from streamproc.wire.outbound import Metrics, Slice, Status, Summary

_STALE_S = 5.0
_BARS = "▁▂▃▄▅▆▇█"
_TRACE_FRAMES = 48
_ROWS_OF_TEXT = 12


@contextmanager
def live_dashboard(endpoint: str) -> Iterator["Dashboard"]:
    dashboard = Dashboard(endpoint)
    with Live(dashboard, refresh_per_second=2):
        yield dashboard


class Dashboard:
    """Drawn by another thread, on its own clock, so that silence shows."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._newest: dict[str, Result] = {}
        self._frames: deque[Metrics] = deque(maxlen=_TRACE_FRAMES)
        self._heard_s = self._frame_s = time.monotonic()

    def observe(self, result: Result) -> None:
        self._newest[result.kind] = result
        self._heard_s = time.monotonic()
        if isinstance(result, Metrics):
            self._frames.append(result)
            self._frame_s = self._heard_s

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        newest, frames = dict(self._newest), list(self._frames)
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", no_wrap=True)
        for name, words in _rows(newest, frames):
            table.add_row(name, Text(_printable(words)))
        yield Text.assemble(self._lamp(newest.get("status")), "  ", _printable(self._endpoint))
        yield table
        picture = newest.get("slice")
        if (
            isinstance(picture, Slice)
            and console.color_system
            and not (console.no_color or options.ascii_only)
        ):
            yield _shaded(picture, options.max_width, 2 * max(console.height - _ROWS_OF_TEXT, 4))

    def _lamp(self, status: Result | None) -> tuple[str, str]:
        silent_s, frameless_s = time.monotonic() - self._heard_s, time.monotonic() - self._frame_s
        if not self._newest:
            return " WAITING for the daemon ", "reverse"
        if silent_s > _STALE_S:
            return f" SILENT for {silent_s:.0f} s ", "bold reverse red"
        if isinstance(status, Status) and not status.open_passes:
            return " IDLE ", "bold reverse blue"
        if self._frames and frameless_s > _STALE_S:
            return f" STALE: no frame for {frameless_s:.0f} s ", "bold reverse yellow"
        return " LIVE ", "bold reverse green"


def _rows(newest: dict[str, Result], frames: list[Metrics]) -> Iterator[tuple[str, str]]:
    if isinstance(status := newest.get("status"), Status):
        yield "daemon", f"{status.method} on the {status.backend}, up for {status.uptime_s:.0f} s"
        yield "counts", describe_counts(status.counts)
        if status.alarms:
            yield (
                "ALARMS",
                "; ".join(f"{name}: {status.causes.get(name, 'raised')}" for name in status.alarms),
            )
    if frames:
        last = frames[-1]
        own = [each.rrse for each in frames if each.sensor == last.sensor]
        yield "frame", f"pass {last.pass_id}, sensor {last.sensor}, seq {last.seq}"
        yield "RRSE", f"{last.rrse:<9.3f} {_trace(own)}"
        yield "latency", f"{f'{last.latency_s * 1e3:.0f} ms':9} {_trace([each.latency_s for each in frames])}"
    detection = newest.get("detection")
    if isinstance(detection, Detection) and _is_current(detection, frames):
        for wave in [each for each in detection.waves if each.p_value < SIGNIFICANT][:3]:
            shape = f"{wave.wavelength_km:.0f} km at {wave.azimuth_deg:.0f}°, {wave.amplitude:.1%}"
            yield "wave", f"{shape}, SNR {wave.snr:.1f}, at lat {wave.lat:.1f}, lon {wave.lon:.1f}"
    if isinstance(summary := newest.get("summary"), Summary):
        yield "closed", describe_summary(summary)


def _is_current(result: PassMessage, frames: list[Metrics]) -> bool:
    return not frames or result.pass_id == frames[-1].pass_id


def _printable(words: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in words)


def _trace(values: Sequence[float]) -> str:
    heights = np.nan_to_num(values, posinf=0).clip(0)
    return "".join(_BARS[round(level)] for level in (len(_BARS) - 1) * heights / (heights.max() or 1))


def _shaded(picture: Slice, most_columns: int, most_rows: int) -> Text:
    """Two cells a character, turned as on the page: a track runs to the right, and y runs up."""
    plane = np.atleast_2d(picture.data[(0,) * (picture.data.ndim - 2)]).astype(float)
    if "along" in picture.dims:
        plane = plane.T
    elif picture.dims and picture.dims[-1] in picture.coords:
        plane = plane[::-1]
    text = Text(no_wrap=True)
    if not np.isfinite(plane).any():
        return text
    scale = min(most_rows / plane.shape[0], most_columns / plane.shape[1])
    sizes = max(int(plane.shape[0] * scale) // 2 * 2, 2), max(int(plane.shape[1] * scale), 1)
    picks = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(plane.shape, sizes, strict=True)
    )
    low, high = np.percentile(plane[np.isfinite(plane)], (1, 99))
    levels = np.nan_to_num((plane[np.ix_(*picks)] - low) / (high - low or 1)).clip(0, 1)
    for upper, lower in zip(levels[::2], levels[1::2], strict=True):
        text.append("\n")
        for above, below in zip(upper, lower, strict=True):
            text.append("▀", Style.from_color(_glow(above), _glow(below)))
    return text


def _glow(level: float) -> Color:
    return Color.from_rgb(240 * level**2.5, 250 * level, 25 + 180 * level**0.8)
