"""Sending a stream as a sensor would, for `simulate` and `replay`."""

import sys
import time
from collections.abc import Iterable

from streamproc.cli.options import progress_bar
from streamproc.daemon.sender import Publisher
from streamproc.wire.inbound import End, Frame


def send_paced(messages: Iterable[Frame | End], total: int | None, endpoint: str, speed: float) -> None:
    """Wait for a subscriber, then send at `speed` times the frames' own pace; 0 is as fast as possible."""
    with Publisher(endpoint) as publisher:
        print(f"waiting for a subscriber on {publisher.endpoint}", file=sys.stderr)
        publisher.wait_for_subscriber()
        with progress_bar() as progress:
            task, start_s, first_ns = progress.add_task("frames sent", total=total), time.monotonic(), None
            for message in messages:
                if isinstance(message, Frame):
                    first_ns = message.time_ns if first_ns is None else first_ns
                    if speed:
                        time.sleep(
                            max(start_s + (message.time_ns - first_ns) / 1e9 / speed - time.monotonic(), 0)
                        )
                    progress.advance(task)
                publisher.send(message)
