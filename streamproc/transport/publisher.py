"""The sensor's side of the wire."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import zmq

from streamproc.transport.keys import secure_client
from streamproc.transport.sockets import bind
from streamproc.wire.codec import Part, encode
from streamproc.wire.inbound import End, Frame, Pose

_BACKLOG_MESSAGES = 32


class Publisher:
    """Binds an endpoint and sends messages without loss: it blocks while a subscriber is behind."""

    def __init__(
        self, endpoint: str, key: str | Path | None = None, daemon_key: str | Path | None = None
    ) -> None:
        self._context = zmq.Context()
        socket = self._context.socket(zmq.XPUB)
        socket.sndhwm = _BACKLOG_MESSAGES
        socket.setsockopt(zmq.XPUB_NODROP, 1)
        secure_client(socket, key, daemon_key)
        self._socket = bind(socket, endpoint)
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """Messages sent before anyone has subscribed go nowhere."""
        return bool(self._socket.poll(None if timeout_s is None else round(timeout_s * 1000)))

    def send(self, message: Frame | Pose | End) -> None:
        self.send_parts(encode(message))

    def send_parts(self, parts: Sequence[Part]) -> None:
        self._socket.send_multipart(parts)

    def close(self, flush_s: float = 60.0) -> None:
        self._context.destroy(linger=round(flush_s * 1000))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.close() if failure is None else self.close(flush_s=0)
