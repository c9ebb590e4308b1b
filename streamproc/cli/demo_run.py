"""A simulated sensor and a daemon in one process, joined by loopback sockets."""

import asyncio
import math
import os
import sys
import threading
import time
import webbrowser
from collections.abc import Iterable
from pathlib import Path

from streamproc.cli.options import progress_bar, with_daemon_settings
from streamproc.config.access import AccessConfig
from streamproc.config.recording import RecordingConfig
from streamproc.config.root import Config
from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.service import Daemon
from streamproc.transport.publisher import Publisher
from streamproc.wire.base import Message
from streamproc.wire.camera import MountedCamera
from streamproc.wire.inbound import End, Frame, Pose
from streamproc.wire.outbound import Metrics, Summary
from streamproc_sim.scenario import Scenario

_ANY_PORT = "tcp://127.0.0.1:*"
_FRAMES_IN_FLIGHT = 4
_POLL_S = 0.005
_BROWSER_START_S = 10.0
_SHORTEST_WATCHED_PASS_S = 20.0


def has_desktop() -> bool:
    """Without one, `webbrowser` may start a text browser in this very terminal."""
    screen = sys.platform in ("darwin", "win32") or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    return bool(screen) and sys.stdout.isatty()


async def stream_pass(config: Config, scenario: Scenario, steps: int, out: Path, browser: bool) -> Summary:
    """Send one pass as fast as the daemon takes it, so that nothing is dropped."""
    summaries, frames = list[Summary](), steps * scenario.frames_per_step
    with Publisher(_ANY_PORT) as publisher, progress_bar() as progress:
        task = progress.add_task("compiling kernels", total=frames)
        daemon = Daemon(_for_demo(config, publisher.endpoint, out), once=True)
        sensor = _Sensor(publisher, daemon)

        def observe(message: Message) -> None:
            if isinstance(message, Metrics):
                progress.update(task, advance=1, description="frames")
            elif isinstance(message, Summary):
                summaries.append(message)

        daemon.observers.append(observe)
        sending = asyncio.create_task(
            asyncio.to_thread(sensor.run, scenario.messages(steps), frames, browser)
        )
        sending.add_done_callback(
            lambda done: daemon.stop() if done.cancelled() or done.exception() else None
        )
        try:
            await daemon.run()
        finally:
            sensor.over.set()
            await sending
    return summaries[0]


def _for_demo(config: Config, sensor_endpoint: str, out: Path) -> Config:
    """Nothing hurries, nothing is recorded or locked, and the page's port is only a preference."""
    config = with_daemon_settings(config, inputs=(sensor_endpoint,), publish=_ANY_PORT, out=out)
    patient = dict.fromkeys(("max_wait_s", "pass_timeout_s", "pose_wait_s"), math.inf)
    patient |= {"min_effort": 1.0, "health": False}
    return config.model_copy(
        update={
            "daemon": config.daemon.model_copy(update=patient),
            "recording": RecordingConfig(enabled=False),
            "access": AccessConfig(),
            "viewer": ViewerConfig.model_construct(set(), **dict(config.viewer)),
        }
    )


class _Sensor:
    """Runs on its own thread until it has sent everything or `over` is set."""

    def __init__(self, publisher: Publisher, daemon: Daemon) -> None:
        self.over = threading.Event()
        self._publisher = publisher
        self._daemon = daemon

    def run(self, messages: Iterable[Frame | Pose | End], frames: int, browser: bool) -> None:
        while not (self._publisher.wait_for_subscriber(_POLL_S) and self._daemon.ready.is_set()):
            if self.over.wait(_POLL_S):
                return
        if self._daemon.viewer and self._daemon.url:
            self._invite(self._daemon.url, browser)
        room, due_s = min(_FRAMES_IN_FLIGHT, self._daemon.config.daemon.queue_frames), 0.0
        sent, without_pose_ns = 0, list[int]()
        for message in messages:
            if isinstance(message, Pose):
                without_pose_ns = [time_ns for time_ns in without_pose_ns if time_ns > message.time_ns]
                self._publisher.send(message)
                continue
            # A frame whose pose is yet to be sent cannot settle, so it takes no room.
            while sent - len(without_pose_ns) - self._settled() >= room or time.monotonic() < due_s:
                if self.over.wait(_POLL_S):
                    return
            if self.over.is_set():
                return
            self._publisher.send(message)
            sent += 1
            if isinstance(message, Frame) and isinstance(message.camera, MountedCamera):
                without_pose_ns.append(message.time_ns)
            due_s = time.monotonic() + self._watched() * min(_SHORTEST_WATCHED_PASS_S / frames, 1.0)

    def _invite(self, url: str, browser: bool) -> None:
        print(f"live page: {url}", flush=True)
        if browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
            deadline_s = time.monotonic() + _BROWSER_START_S
            while not self._watched() and time.monotonic() < deadline_s and not self.over.wait(_POLL_S):
                pass

    def _watched(self) -> bool:
        return self._daemon.viewer is not None and self._daemon.viewer.watched

    def _settled(self) -> int:
        counts = self._daemon.engine.ledger.totals()
        return counts.received - counts.queued
