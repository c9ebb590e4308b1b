"""Where messages come in: each is stamped, counted and recorded before anything can drop it."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial

import structlog
import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from streamproc.config.root import Config
from streamproc.daemon.access import Access
from streamproc.daemon.recorder import Recorder
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.storage.recording.writer import Recorded
from streamproc.transport.sockets import subscribe
from streamproc.wire.codec import Part

log = structlog.get_logger()

_BACKLOG_MESSAGES = 64
_RETRY_WAIT_MS = 500
_MIN_PART_BYTES = 4096
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class Inlet:
    """`deliver` gets each message's ticket, if it earned one, and its size in bytes."""

    def __init__(
        self,
        config: Config,
        intake: Intake,
        recorder: Recorder | None,
        deliver: Callable[[AdmittedFrame | None, int], None],
    ) -> None:
        self._config = config
        self._intake = intake
        self._recorder = recorder
        self._deliver = deliver
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._last_ns = 0

    def now_ns(self) -> int:
        """Unix time that never steps back or repeats, whatever the system's clock does."""
        self._last_ns = max(self._epoch_ns + time.monotonic_ns(), self._last_ns + 1)
        return self._last_ns

    def start_after(self, stamp_ns: int) -> None:
        self._epoch_ns += max(stamp_ns + 1 - self.now_ns(), 0)

    def connect(self, context: zmq.asyncio.Context, access: Access) -> list["Link"]:
        endpoints = dict.fromkeys(self._config.daemon.inputs)
        part_bytes = min(max(2e6 * self._config.limits.message_mb, _MIN_PART_BYTES), 2.0**62)
        return [Link(partial(_socket, context, access, int(part_bytes)), each, self) for each in endpoints]

    def accept(self, parts: Sequence[Part]) -> None:
        now_ns, size_bytes = self.now_ns(), sum(map(len, parts))
        ticket = self._intake.receive(parts, now_ns)
        if self._recorder:
            accounts = self._intake.ledger.accounts()
            if accounts and accounts[-1].opened_ns == now_ns:
                self._recorder.rotate()
            self._recorder.put(Recorded(parts, now_ns), accounts[-1].pass_id if accounts else "stray")
        self._deliver(ticket, size_bytes)

    def refuse(self, endpoint: str) -> None:
        self._intake.ledger.malformed(self.now_ns())
        cause = "a part is over twice limits.message_mb, or the sender broke ZeroMQ's protocol"
        log.warning("message rejected", input=endpoint, cause=cause)


class Link:
    """One sensor's socket. ZeroMQ hangs up on a part that is too large before allocating it, but then
    never calls again, so a hang-up without a retry replaces the socket."""

    def __init__(self, new_socket: Callable[[], zmq.asyncio.Socket], endpoint: str, inlet: Inlet) -> None:
        self._new_socket = new_socket
        self._endpoint = endpoint
        self._inlet = inlet
        self._open()

    async def listen(self) -> None:
        while True:
            async with asyncio.TaskGroup() as tasks:
                receiving = tasks.create_task(self._receive())
                await self._until_given_up()
                receiving.cancel()
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close(0)
            self._open()

    def _open(self) -> None:
        self._socket = self._new_socket()
        self._monitor = self._socket.get_monitor_socket(_EVENTS)
        subscribe(self._socket, self._endpoint)

    async def _receive(self) -> None:
        while True:
            self._inlet.accept([part.buffer for part in await self._socket.recv_multipart(copy=False)])
            # A socket with messages waiting never yields by itself.
            await asyncio.sleep(0)

    async def _until_given_up(self) -> None:
        connected = False
        while True:
            event = parse_monitor_message(await self._monitor.recv_multipart())["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                connected = True
                log.info("sensor connected", input=self._endpoint)
            elif event == zmq.EVENT_DISCONNECTED:
                retrying = await self._monitor.poll(_RETRY_WAIT_MS) or await self._monitor.poll(0)
                if not connected:
                    log.warning("handshake failed", input=self._endpoint, cause="wrong key or socket type")
                elif retrying:
                    log.info("sensor disconnected", input=self._endpoint)
                else:
                    self._inlet.refuse(self._endpoint)
                if not retrying:
                    return
                connected = False


def _socket(context: zmq.asyncio.Context, access: Access, part_bytes: int) -> zmq.asyncio.Socket:
    socket = context.socket(zmq.SUB)
    socket.rcvhwm, socket.maxmsgsize = _BACKLOG_MESSAGES, part_bytes
    # A subscriber never sends, so without probes it would wait for ever on a sensor that lost power.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 5
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 2, 5
    access.guard(socket, "sensors")
    return socket
