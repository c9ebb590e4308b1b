"""Where results go out. A slow subscriber loses messages, and one that asks is brought up to date."""

import asyncio
import math
import time
from collections import Counter
from contextlib import suppress

import msgpack
import structlog
import zmq
import zmq.asyncio

from streamproc.config.publish import PublishConfig
from streamproc.daemon.access import Access
from streamproc.storage.history import ResultHistory
from streamproc.transport.sockets import bind, keep_alive
from streamproc.wire.base import Message
from streamproc.wire.catch_up import PREFIX, Page, Request
from streamproc.wire.codec import Part, encode
from streamproc.wire.outbound import OUTBOUND, Slice

log = structlog.get_logger()

_BACKLOG_MESSAGES = 256
_MAX_INCOMING_BYTES = 4096
# ZeroMQ sends a repeat to every subscriber, so only pictures are repeated, never events or large volumes.
_REPEATED = ("slice", "volume", "detection")
_MAX_REPEATED_BYTES = 16_000_000
_REST_S = 0.1
_MAX_REQUESTS = 64
# A request that finds nothing new is answered after this long, which shows that the link is alive.
_HOLD_S = 4.0
# At the exit, each answer is followed by a wait for the next request, up to a limit for them all.
_NEXT_REQUEST_S, _LAST_CALL_S = 2.0, 10.0
_EVERY_TOPIC = {topic[:1].encode() for topic in OUTBOUND}


class Outlet:
    """The daemon's publishing socket. `stalls` counts the times that a subscriber began to lose messages.

    It applies subscriptions itself, so that one to every topic does not take in the answers to others.
    """

    def __init__(
        self, context: zmq.asyncio.Context, endpoint: str, access: Access, history: ResultHistory | None
    ) -> None:
        socket = keep_alive(context.socket(zmq.XPUB))
        socket.sndhwm, socket.maxmsgsize = _BACKLOG_MESSAGES, _MAX_INCOMING_BYTES
        socket.setsockopt(zmq.XPUB_MANUAL, 1)
        access.guard(socket, "subscribers")
        self._socket = bind(socket, endpoint)
        self._history = history
        self._latest: dict[bytes, list[Part]] = {}
        self._serials: Counter[str] = Counter()
        self._to_repeat: set[bytes] = set()
        self._subscribed = asyncio.Event()
        self._requests: dict[bytes, asyncio.Task[None]] = {}
        # However many are catching up, they take at most one thread from the solver.
        self._reading = asyncio.Lock()
        self._served_s = -math.inf
        self.stalls = 0
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if access.exposes(self.endpoint):
            log.warning(
                "results are open to the network", publish=self.endpoint, cause="access.key is not set"
            )

    async def publish(self, message: Message) -> None:
        topic, packed, *buffers = parts = encode(message)
        if message.kind in _REPEATED and sum(map(len, parts)) <= _MAX_REPEATED_BYTES:
            self._latest[message.kind.encode()] = parts
        self._serials[message.kind] += 1
        fields = msgpack.unpackb(packed, strict_map_key=False) | {"serial": self._serials[message.kind]}
        await self._send([topic, msgpack.packb(fields), *buffers])

    async def serve(self) -> None:
        """Take subscriptions and requests, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._repeat_pictures())
            while True:
                message = await self._socket.recv()
                action, topic = message[:1], message[1:]
                if action in (b"\x00", b"\x01"):
                    for prefix in [topic] if topic else _EVERY_TOPIC:
                        self._socket.setsockopt(zmq.SUBSCRIBE if action[0] else zmq.UNSUBSCRIBE, prefix)
                if action == b"\x01" and not topic.startswith(PREFIX):
                    self._to_repeat |= {each for each in self._latest if each.startswith(topic)}
                    self._subscribed.set()
                elif (
                    action == b"\x01" and topic not in self._requests and len(self._requests) < _MAX_REQUESTS
                ):
                    self._requests[topic] = tasks.create_task(self._answer(topic))
                # A socket with messages waiting never yields by itself.
                await asyncio.sleep(0)

    async def let_requests_finish(self) -> None:
        """Before the daemon exits, give those who are catching up a moment to fetch the last results."""
        deadline_s = time.monotonic() + _LAST_CALL_S
        if self._requests:
            await asyncio.sleep(3 * _REST_S)
        while time.monotonic() < min(deadline_s, self._served_s + _NEXT_REQUEST_S):
            await asyncio.sleep(_REST_S)

    async def _repeat_pictures(self) -> None:
        while await self._subscribed.wait():
            self._subscribed.clear()
            topics, self._to_repeat = self._to_repeat, set()
            for parts in [parts for topic, parts in self._latest.items() if topic in topics]:
                await self._send(parts)
            await asyncio.sleep(_REST_S)

    async def _answer(self, topic: bytes) -> None:
        try:
            page = await self._next_page(Request.of(topic))
        except ValueError:
            page = Page(refusal="the request is malformed")
        except Exception as error:
            log.warning("cannot read the history of results", cause=str(error))
            await asyncio.sleep(_HOLD_S)
            page = Page()
        await self._send([topic, page.packed()])
        del self._requests[topic]
        if page.pieces:
            self._served_s = time.monotonic()

    async def _next_page(self, request: Request) -> Page:
        if self._history is None:
            return Page(refusal="this daemon keeps no history of results; see daemon.history_mb")
        deadline_s = time.monotonic() + _HOLD_S
        while True:
            committed = self._history.committed
            async with self._reading:
                page = await asyncio.to_thread(self._history.read, request)
            if page.pieces or page.refusal:
                return page
            while self._history.committed == committed:
                if time.monotonic() > deadline_s:
                    return page
                await asyncio.sleep(_REST_S)

    async def _send(self, parts: list[Part]) -> None:
        """Send to all who have room. Only by refusing to send does ZeroMQ tell that someone has none."""
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        with suppress(zmq.Again):
            await self._socket.send_multipart(parts, zmq.DONTWAIT, copy=False)
            return
        self.stalls += 1
        log.warning("a subscriber is losing messages", cause=f"it is {_BACKLOG_MESSAGES} behind")
        self._socket.setsockopt(zmq.XPUB_NODROP, 0)
        await self._socket.send_multipart(parts, zmq.DONTWAIT, copy=False)


def as_sent(message: Message, settings: PublishConfig) -> Message:
    """A slice with only the further variables that are wanted, or any other message as it is."""
    if not isinstance(message, Slice):
        return message
    wanted = {name: each for name, each in message.variables.items() if settings.sends(name)}
    return message.model_copy(update={"variables": wanted})
