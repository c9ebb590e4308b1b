"""Sending and recording a stream as a sensor would, for `simulate` and `replay`."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamproc.cli.options import progress_bar
from streamproc.config.root import Config
from streamproc.errors import InputError, write_failure
from streamproc.storage.recording.context import config_attachments
from streamproc.storage.recording.writer import Recorded, RecordingWriter
from streamproc.transport.publisher import Publisher
from streamproc.wire.codec import encode
from streamproc.wire.inbound import End, Frame, Pose


def as_recorded(messages: Iterable[Frame | Pose | End], pose_latency_s: float = 0.0) -> Iterator[Recorded]:
    """The messages as if each frame had arrived at its own time, and each pose this much later."""
    now_ns = 0
    for message in messages:
        if not isinstance(message, End):
            now_ns = max(now_ns, message.time_ns + round(pose_latency_s * 1e9) * isinstance(message, Pose))
        yield Recorded(encode(message), now_ns)


def with_progress(messages: Iterable[Recorded], total: int | None) -> Iterator[Recorded]:
    with progress_bar() as progress:
        task = progress.add_task("frames", total=total)
        for message in messages:
            yield message
            progress.advance(task, message.parts[0] == b"frame")


def recorded_to(path: Path, messages: Iterable[Recorded], config: Config) -> Iterator[Recorded]:
    """Pass the messages on, writing each to a new file that also holds the settings."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with RecordingWriter(path, config_attachments(config)) as writer:
            for message in messages:
                writer.write(message)
                yield message
    except OSError as error:
        raise InputError(f"cannot write {path}: {write_failure(error)}") from error


def send_paced(
    messages: Iterable[Recorded], publisher: Publisher, speed: float, longest_wait_s: float = math.inf
) -> None:
    """Wait for a subscriber, then send at `speed` times the recorded pace; 0 is as fast as possible."""
    print(f"waiting for a subscriber on {publisher.endpoint}", file=sys.stderr)
    publisher.wait_for_subscriber()
    due_s, last_ns = time.monotonic(), None
    for parts, arrived_ns in messages:
        if speed and last_ns is not None:
            due_s += min(max(arrived_ns - last_ns, 0) / 1e9, longest_wait_s) / speed
            time.sleep(max(due_s - time.monotonic(), 0))
        last_ns = arrived_ns
        publisher.send_parts(parts)
