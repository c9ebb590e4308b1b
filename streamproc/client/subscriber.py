"""Receiving what a daemon publishes."""

import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import msgpack
import zmq
import zmq.asyncio

from streamproc.errors import InputError
from streamproc.transport.keys import secure_client
from streamproc.transport.sockets import keep_alive, subscribe
from streamproc.wire.base import Result
from streamproc.wire.catch_up import FINAL_TOPICS, MAX_PAGE_BYTES, Page, Request, is_final, unpack_result
from streamproc.wire.codec import Part, decode
from streamproc.wire.outbound import OUTBOUND

# The standard logger, as the program around this one decides where warnings go.
log = logging.getLogger("streamproc")

USUAL_TOPICS = tuple(topic for topic in OUTBOUND if topic != "quicklook")

_POLL_S = 0.5
# After this much silence the heartbeat is asked for, and after so much more the connection is given up.
_QUIET_S, _PATIENCE_S, _LONGEST_PATIENCE_S = 5.0, 6.0, 300.0
_HANDSHAKE_MS = 10_000
_ASK_AGAIN_S = 60.0
# A page of results is sized to take from one to three seconds on the link.
_MIN_PAGE_BYTES, _QUICK_PAGE_S, _SLOW_PAGE_S = 8192, 1.0, 3.0


class Subscriber:
    """Yields a daemon's results to `for` or to `async for`. For one thread.

    It connects whenever the daemon is there, and again after a restart or a dead link. `topics` are the kinds
    wanted, by default all but `quicklook`. After `timeout_s` without one of them, receiving raises
    `TimeoutError`. A daemon that uses CurveZMQ needs `key`, your secret key file, and `daemon_key`, its
    public one.

    With `since`, every final result after that place in the daemon's stream comes exactly once and in order;
    0 is the beginning. `place` is then that of the last one returned: keep it, to go on from there later.
    `missed` counts the other results that were lost, and `gaps` the times that the daemon no longer had the
    final ones that were due.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        *,
        topics: Iterable[str] | None = None,
        timeout_s: float | None = None,
        key: str | Path | None = None,
        daemon_key: str | Path | None = None,
        since: int | None = None,
    ) -> None:
        wanted = tuple(USUAL_TOPICS if topics is None else [topics] if isinstance(topics, str) else topics)
        if unknown := [topic for topic in wanted if topic not in OUTBOUND] or ([] if wanted else [""]):
            raise InputError(f"{unknown[0]!r} is not a topic; they are {', '.join(OUTBOUND)}")
        if since is not None and not (isinstance(since, int) and 0 <= since < 2**63):
            raise InputError(f"since must be 0 or the place of an earlier result, not {since!r}")
        self.endpoint = endpoint
        self.timeout_s = timeout_s
        self.place = since
        self.missed = self.gaps = 0
        final = tuple(topic for topic in FINAL_TOPICS if topic in wanted and since is not None)
        self._catch_up = _CatchUp(since or 0, final) if final else None
        self._live = {topic for topic in wanted if topic not in final or topic == "volume"}
        self._serials: dict[str, int] = {}
        self._keys = key, daemon_key
        self._patience_s = _PATIENCE_S
        self._connect()

    def receive(self) -> Result:
        """Wait for the next result."""
        waits_ms = self._waits_ms()
        while not (result := self._caught_up() or self._take(self._blocking().poll(next(waits_ms)))):
            pass
        return result

    async def receive_async(self) -> Result:
        """Wait for the next result without blocking the event loop. Cancelling loses nothing."""
        waits_ms = self._waits_ms()
        while not (result := self._caught_up() or self._take(await self._socket.poll(next(waits_ms)))):
            pass
        return result

    def close(self) -> None:
        self._socket.close()

    def _connect(self) -> None:
        # The shared context is never ended, so a subscriber that is not closed cannot hold up an exit.
        socket = keep_alive(zmq.asyncio.Context.instance().socket(zmq.SUB))
        socket.handshake_ivl = _HANDSHAKE_MS
        secure_client(socket, *self._keys)
        self._socket = subscribe(socket, self.endpoint, tuple(sorted(self._live)))
        self._heard_s = time.monotonic()
        self._probed_s: float | None = None
        if self._catch_up:
            self._catch_up.ask(self._socket)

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
            yield math.ceil(min(left_s, _POLL_S) * 1000)
            left_s = deadline_s - time.monotonic()
        raise TimeoutError(f"nothing came from {self.endpoint} within {self.timeout_s:g} s")

    def _caught_up(self) -> Result | None:
        while self._catch_up and self._catch_up.ready:
            self.place, packed = self._catch_up.ready.popleft()
            try:
                return unpack_result(packed)
            except InputError as error:
                self.gaps += 1
                log.warning("skipped a message from %s: %s", self.endpoint, error)
        return None

    def _take(self, has_message: object) -> Result | None:
        if not has_message:
            self._mind_silence()
            return None
        try:
            parts = [part.buffer for part in self._blocking().recv_multipart(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return None
        self._note_life()
        if self._catch_up and parts[0] == self._catch_up.topic:
            self.gaps += self._catch_up.take(parts, self._socket)
            return None
        # ZeroMQ matches prefixes, and a newer daemon may have a topic that begins like one of these.
        if bytes(parts[0][:64]).decode("ascii", "replace") not in self._live:
            return None
        try:
            result = decode(parts, OUTBOUND)
        except InputError as error:
            log.warning("skipped a message from %s: %s", self.endpoint, error)
            return None
        self._count_missed(result.kind, msgpack.unpackb(parts[1], strict_map_key=False).get("serial"))
        return None if self._catch_up and is_final(result) else result

    def _count_missed(self, topic: str, serial: object) -> None:
        if isinstance(serial, int):
            if (missed := serial - self._serials.get(topic, serial) - 1) > 0:
                self.missed += missed
                log.warning("missed %d %s message(s) from %s", missed, topic, self.endpoint)
            self._serials[topic] = serial

    def _note_life(self) -> None:
        now_s = time.monotonic()
        if self._probed_s is not None:
            self._socket.unsubscribe("status")
        # On a slow link, one large message can keep the line silent for long.
        self._patience_s = max(min(self._patience_s, 2 * (now_s - self._heard_s)), _PATIENCE_S)
        self._heard_s, self._probed_s = now_s, None

    def _mind_silence(self) -> None:
        """Connect anew if not even the heartbeat comes. TCP does not notice a dead host behind a tunnel."""
        now_s = time.monotonic()
        if self._probed_s is None and now_s - self._heard_s > _QUIET_S:
            self._socket.subscribe("status")
            self._probed_s = now_s
        elif self._probed_s is not None and now_s - self._probed_s > self._patience_s:
            self._patience_s = min(2 * self._patience_s, _LONGEST_PATIENCE_S)
            self._socket.close()
            self._connect()
        elif self._catch_up and self._probed_s is None and now_s - self._catch_up.asked_s > _ASK_AGAIN_S:
            self._socket.unsubscribe(self._catch_up.topic)
            self._catch_up.ask(self._socket)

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


class _CatchUp:
    """Asks for one page of final results after another. `ready` holds the whole ones, with their places."""

    def __init__(self, since: int, topics: tuple[str, ...]) -> None:
        self.ready: deque[tuple[int, bytearray]] = deque()
        self._since, self._topics = since, topics
        self._partial = bytearray()
        self._page_bytes = _MIN_PAGE_BYTES
        self._deleted = 0

    def ask(self, socket: zmq.asyncio.Socket) -> None:
        request = Request(
            secrets.token_hex(8), self._since, len(self._partial), self._page_bytes, self._topics
        )
        self.topic, self.asked_s = request.topic, time.monotonic()
        socket.subscribe(self.topic)

    def take(self, parts: Sequence[Part], socket: zmq.asyncio.Socket) -> bool:
        """Take in an answer and ask for more. True if results that were due have been deleted."""
        page, took_s = Page.of(parts), time.monotonic() - self.asked_s
        if page.refusal:
            raise InputError(f"cannot catch up: {page.refusal}")
        if has_gap := 0 < self._since < page.deleted > self._deleted:
            log.warning("the daemon no longer has all results from place %d to %d", self._since, page.deleted)
        self._deleted = page.deleted
        for piece in page.pieces:
            self._partial = self._partial if piece.start else bytearray()
            self._partial += piece.data
            self._since = piece.place - 1
            if len(self._partial) >= piece.size:
                self.ready.append((piece.place, self._partial))
                self._since, self._partial = piece.place, bytearray()
        if sum(len(piece.data) for piece in page.pieces) == self._page_bytes:
            factor = 2 if took_s < _QUICK_PAGE_S else 1 if took_s < _SLOW_PAGE_S else 0.5
            self._page_bytes = min(max(int(factor * self._page_bytes), _MIN_PAGE_BYTES), MAX_PAGE_BYTES)
        socket.unsubscribe(self.topic)
        self.ask(socket)
        return has_gap
