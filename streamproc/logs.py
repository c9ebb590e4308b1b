"""Logging: JSON lines on standard error, or readable lines on a terminal. Repeats are held back."""

import logging
import re
import sys
import time
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from threading import Lock

import structlog
from structlog.typing import EventDict

_BURST, _PERIOD_S = 5, 10.0
_MAX_KINDS = 64
# Numbers and quoted text differ between repeats of one fault.
_VARYING = re.compile(r"'.*'|\".*\"|[0-9]+")


@dataclass
class _Run:
    since_s: float
    shown: int = 0
    held_back: int = 0


class RateLimit:
    """A few warnings of one event and cause pass in each period. The next that passes counts the rest."""

    def __init__(self) -> None:
        self._runs: dict[tuple[str, str], _Run] = {}
        self._lock = Lock()

    def __call__(self, _: object, level: str, entry: EventDict) -> EventDict:
        if level in ("debug", "info"):
            return entry
        now_s, kind = time.monotonic(), (entry["event"], _VARYING.sub("", str(entry.get("cause", ""))))
        with self._lock:
            if kind not in self._runs and len(self._runs) >= _MAX_KINDS:
                self._runs = {key: run for key, run in self._runs.items() if now_s - run.since_s < _PERIOD_S}
                kind = kind if len(self._runs) < _MAX_KINDS else (entry["event"], "")
            run = self._runs.setdefault(kind, _Run(now_s))
            if now_s - run.since_s >= _PERIOD_S:
                entry = {**entry, "suppressed": run.held_back} if run.held_back else entry
                run = self._runs[kind] = _Run(now_s)
            if run.shown >= _BURST:
                run.held_back += 1
                raise structlog.DropEvent
            run.shown += 1
        return entry


class _StandardError:
    """A log on a full disk or a closed pipe must not stop the processing."""

    def info(self, line: str) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = warning = error = critical = exception = info


def configure_logging(level: int = logging.INFO, muted: Container[str] = ()) -> None:
    """Events that are named in `muted` are left out."""

    def mute(_: object, __: str, entry: EventDict) -> EventDict:
        if entry["event"] in muted:
            raise structlog.DropEvent
        return entry

    terminal = sys.stderr.isatty()
    renderer = (
        structlog.dev.ConsoleRenderer(repr_native_str=True)
        if terminal
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[
            mute,
            RateLimit(),
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _StandardError(),
    )
