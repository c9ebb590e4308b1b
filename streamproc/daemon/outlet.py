"""Where results go out. A slow subscriber loses messages, and a new one is brought up to date."""

import asyncio

import structlog
import zmq
import zmq.asyncio

from streamproc.daemon.access import Access
from streamproc.transport.sockets import bind
from streamproc.wire.base import Message
from streamproc.wire.codec import Part, encode

log = structlog.get_logger()

_BACKLOG_MESSAGES = 256
_MAX_INCOMING_BYTES = 4096
# ZeroMQ sends a repeat to every subscriber, so only pictures are repeated, never events or large volumes.
_REPEATED = ("slice", "volume", "detection")
_MAX_REPEATED_BYTES = 16_000_000
_REST_S = 0.1


class Outlet:
    def __init__(self, context: zmq.asyncio.Context, endpoint: str, access: Access) -> None:
        socket = context.socket(zmq.XPUB)
        socket.sndhwm, socket.maxmsgsize = _BACKLOG_MESSAGES, _MAX_INCOMING_BYTES
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        access.guard(socket, "subscribers")
        self._socket = bind(socket, endpoint)
        self._latest: dict[bytes, list[Part]] = {}
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if access.exposes(self.endpoint):
            log.warning(
                "results are open to the network", publish=self.endpoint, cause="access.key is not set"
            )

    async def publish(self, message: Message) -> None:
        parts = encode(message)
        if message.kind in _REPEATED and sum(map(len, parts)) <= _MAX_REPEATED_BYTES:
            self._latest[message.kind.encode()] = parts
        await self._socket.send_multipart(parts, copy=False)

    async def greet(self) -> None:
        """Repeat the latest message of each topic that somebody subscribes to."""
        while True:
            requests = [await self._socket.recv()]
            while len(requests) < _BACKLOG_MESSAGES and await self._socket.poll(0):
                requests.append(await self._socket.recv())
            prefixes = tuple(request[1:] for request in requests if request[:1] == b"\x01")
            for parts in [parts for topic, parts in self._latest.items() if topic.startswith(prefixes)]:
                await self._socket.send_multipart(parts, copy=False)
            await asyncio.sleep(_REST_S)
