"""A simulated sensor and a daemon in one process, joined by loopback sockets."""

import asyncio
import math
import threading
import time
from pathlib import Path

from streamproc.cli.options import progress_bar, with_daemon_settings
from streamproc.config.recording import RecordingConfig
from streamproc.config.root import Config
from streamproc.daemon.sender import Publisher
from streamproc.daemon.service import Daemon
from streamproc.wire.base import Message
from streamproc.wire.outbound import Metrics, Summary
from streamproc_sim.scenario import Scenario

_ANY_PORT = "tcp://127.0.0.1:*"
_FRAMES_IN_FLIGHT = 4
_POLL_S = 0.005


async def stream_pass(config: Config, scenario: Scenario, steps: int, out: Path) -> Summary:
    """Send one pass as fast as the daemon takes it, so that nothing is dropped."""
    summaries, over = list[Summary](), threading.Event()
    with Publisher(_ANY_PORT) as sensor, progress_bar() as progress:
        task = progress.add_task("compiling kernels", total=steps * scenario.frames_per_step)
        config = with_daemon_settings(config, inputs=(sensor.endpoint,), publish=_ANY_PORT, out=out)
        config = with_daemon_settings(
            config, max_wait_s=math.inf, pass_timeout_s=math.inf, min_effort=1.0, health=False
        )
        daemon = Daemon(config.model_copy(update={"recording": RecordingConfig(enabled=False)}), once=True)

        def observe(message: Message) -> None:
            if isinstance(message, Metrics):
                progress.update(task, advance=1, description="frames")
            elif isinstance(message, Summary):
                summaries.append(message)

        def settled() -> int:
            counts = daemon.processor.ledger.totals()
            return counts.received - counts.queued

        def send() -> None:
            while not sensor.wait_for_subscriber(_POLL_S) and not over.is_set():
                pass
            for sent, message in enumerate(scenario.messages(steps)):
                while (
                    sent - settled() >= min(_FRAMES_IN_FLIGHT, config.daemon.queue_frames)
                    and not over.is_set()
                ):
                    time.sleep(_POLL_S)
                if over.is_set():
                    return
                sensor.send(message)

        daemon.observers.append(observe)
        sending = asyncio.create_task(asyncio.to_thread(send))
        sending.add_done_callback(
            lambda done: daemon.stop() if done.cancelled() or done.exception() else None
        )
        try:
            await daemon.run()
        finally:
            over.set()
            await sending
    return summaries[0]
