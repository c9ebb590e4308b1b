"""Alarms, `/healthz`, Prometheus `/metrics` and systemd's watchdog."""

import os
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import structlog
from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamproc.wire.base import Message
from streamproc.wire.outbound import Metrics, Status, Summary

log = structlog.get_logger()

_ALARMS = ("checkpoint", "products", "recording", "rejecting", "retention", "solver", "stalled")
_LATENCY_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


def notify_systemd(state: str) -> None:
    """Tell systemd that the daemon is ready, alive or stopping. Outside systemd this does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


class Alarms:
    """Conditions that need an operator, each with its cause. Any thread may raise and clear them."""

    def __init__(self) -> None:
        self._causes: dict[str, str] = {}

    def active(self) -> dict[str, str]:
        return dict(sorted(self._causes.copy().items()))

    def sound(self, name: str, cause: object) -> None:
        if name not in self._causes:
            log.error("alarm raised", alarm=name, cause=str(cause))
        self._causes[name] = str(cause)

    def clear(self, name: str) -> None:
        if self._causes.pop(name, None) is not None:
            log.info("alarm cleared", alarm=name)


class Health(Collector):
    """Serves `/healthz` and `/metrics`. No label holds a sender's text, so their number is fixed.

    `tallies` gives further counters by name, each with its description.
    """

    def __init__(
        self,
        status: Callable[[], Status],
        tallies: Callable[[], Mapping[str, tuple[str, int]]],
    ) -> None:
        self._status = status
        self._tallies = tallies
        self._registry = registry = CollectorRegistry()
        self._latency = Histogram(
            "streamproc_latency_seconds",
            "From arrival to result",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        self._effort = Gauge("streamproc_effort", "Share of full effort on the last frame", registry=registry)
        self._rrse = Gauge("streamproc_rrse", "RRSE of the last frame's prediction", registry=registry)
        self._last_frame = Gauge("streamproc_last_frame_seconds", "Unix time of its use", registry=registry)
        self._passes = Counter("streamproc_passes", "Passes closed", ["complete"], registry=registry)
        self._resets = Counter("streamproc_resets", "Model resets in closed passes", registry=registry)
        ProcessCollector(registry=registry)
        registry.register(self)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/healthz", self._healthz), web.get("/metrics", self._metrics)]

    def observe(self, message: Message) -> None:
        if isinstance(message, Metrics):
            self._latency.observe(message.latency_s)
            self._effort.set(message.effort)
            self._rrse.set(message.rrse)
            self._last_frame.set_to_current_time()
        elif isinstance(message, Summary):
            self._passes.labels(str(message.complete).lower()).inc()
            self._resets.inc(message.resets)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        counts = status.counts
        yield CounterMetricFamily("streamproc_received", "Messages but valid control ones", counts.received)
        outcomes = CounterMetricFamily("streamproc_settled", "Messages by outcome", labels=["outcome"])
        for outcome in ("used", "dropped", "rejected"):
            outcomes.add_metric([outcome], getattr(counts, outcome))
        yield outcomes
        yield GaugeMetricFamily("streamproc_queued", "Frames that wait or are being solved", counts.queued)
        yield GaugeMetricFamily("streamproc_lost", "Sequence numbers that have not arrived", counts.lost)
        yield GaugeMetricFamily("streamproc_open_passes", "Passes open", len(status.open_passes))
        alarms = GaugeMetricFamily("streamproc_alarm", "1 while the alarm is raised", labels=["name"])
        for name in _ALARMS:
            alarms.add_metric([name], name in status.alarms)
        yield alarms
        for name, (description, count) in self._tallies().items():
            yield CounterMetricFamily(f"streamproc_{name}", description, count)

    async def _healthz(self, _: web.Request) -> web.Response:
        status = self._status()
        alarms = status.causes
        body = {
            "status": "alarm" if alarms else "ok",
            "alarms": alarms,
            "counts": dict(status.counts),
        }
        return web.json_response(body, status=503 if alarms else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )
