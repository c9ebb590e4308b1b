"""Receiving what a daemon publishes."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq
import zmq.asyncio

from streamproc.errors import InputError
from streamproc.transport.keys import secure_client
from streamproc.transport.sockets import subscribe
from streamproc.wire.base import Result
from streamproc.wire.codec import decode
from streamproc.wire.outbound import OUTBOUND

# The standard logger, as the program around this one decides where warnings go.
log = logging.getLogger("streamproc")

_LONGEST_POLL_S = 3600.0


class Subscriber:
    """Yields a daemon's results to `for` or to `async for`. For one thread.

    It connects whenever the daemon is there, and again after a restart. `topics` are the kinds wanted, by
    default all. After `timeout_s` without one of them, receiving raises `TimeoutError`. A daemon that uses
    CurveZMQ needs `key`, your secret key file, and `daemon_key`, its public one.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        *,
        topics: Iterable[str] | None = None,
        timeout_s: float | None = None,
        key: str | Path | None = None,
        daemon_key: str | Path | None = None,
    ) -> None:
        wanted = tuple(OUTBOUND if topics is None else [topics] if isinstance(topics, str) else topics)
        if unknown := [topic for topic in wanted if topic not in OUTBOUND] or ([] if wanted else [""]):
            raise InputError(f"{unknown[0]!r} is not a topic; they are {', '.join(OUTBOUND)}")
        self.endpoint = endpoint
        self.timeout_s = timeout_s
        self._topics = {topic.encode() for topic in wanted}
        # The shared context is never ended, so a subscriber that is not closed cannot hold up an exit.
        socket = zmq.asyncio.Context.instance().socket(zmq.SUB)
        secure_client(socket, key, daemon_key)
        self._socket = subscribe(socket, endpoint, tuple(dict.fromkeys(wanted)))

    def receive(self) -> Result:
        """Wait for the next result."""
        waits_ms = self._waits_ms()
        while True:
            if self._blocking().poll(next(waits_ms)) and (result := self._take()):
                return result

    async def receive_async(self) -> Result:
        """Wait for the next result without blocking the event loop. Cancelling loses nothing."""
        waits_ms = self._waits_ms()
        while True:
            if await self._socket.poll(next(waits_ms)) and (result := self._take()):
                return result

    def close(self) -> None:
        self._socket.close()

    def _blocking(self) -> "zmq.Socket[bytes]":
        """The same socket, without its event loop."""
        if self._socket.closed:
            raise ValueError("the subscriber is closed")
        return zmq.Socket.shadow(self._socket.underlying)

    def _waits_ms(self) -> Iterator[int]:
        """How long each poll may take, until the time is up."""
        left_s = math.inf if self.timeout_s is None else max(self.timeout_s, 0)
        deadline_s = time.monotonic() + left_s
        while left_s >= 0:
            yield math.ceil(min(left_s, _LONGEST_POLL_S) * 1000)
            left_s = deadline_s - time.monotonic()
        raise TimeoutError(f"nothing came from {self.endpoint} within {self.timeout_s:g} s")

    def _take(self) -> Result | None:
        try:
            parts = self._blocking().recv_multipart(zmq.NOBLOCK, copy=False)
            # ZeroMQ matches prefixes, and a newer daemon may have a topic that begins like one of these.
            return (
                decode([part.buffer for part in parts], OUTBOUND) if parts[0].bytes in self._topics else None
            )
        except InputError as error:
            log.warning("skipped a message from %s: %s", self.endpoint, error)
        except zmq.Again:
            pass
        return None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Result:
        if self._socket.closed:
            raise StopIteration
        return self.receive()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Result:
        if self._socket.closed:
            raise StopAsyncIteration
        return await self.receive_async()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
