"""Where messages come in: each is stamped, counted and recorded before anything can drop it."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import structlog
import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from streamproc.config.root import Config
from streamproc.daemon.access import Access
from streamproc.daemon.queue import OVERHEAD_BYTES
from streamproc.daemon.recorder import Recorder
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.admission.pose_wait import AdmittedFrame
from streamproc.storage.recording.writer import Recorded
from streamproc.transport.sockets import keep_alive, subscribe
from streamproc.wire.base import wire_name
from streamproc.wire.codec import Part, named_pass
from streamproc.wire.outbound import Link

log = structlog.get_logger()

_BACKLOG_MESSAGES = 64
_RETRY_WAIT_MS = 500
_MIN_PART_BYTES = 4096
_SENSORS_SHOWN = 16
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class Inlet:
    """Stamps, admits and records messages. `deliver` gets the frames that each makes ready for the solver."""

    def __init__(
        self,
        config: Config,
        intake: Intake,
        recorder: Recorder | None,
        deliver: Callable[[list[AdmittedFrame]], None],
    ) -> None:
        self._config = config
        self._intake = intake
        self._recorder = recorder
        self._deliver = deliver
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._last_ns = 0
        self._inputs: list[Input] = []
        self._deferred: deque[Recorded] | None = None
        self._deferred_bytes = self.spilled_ns = 0
        self._deferred_passes: deque[str] = deque(maxlen=config.limits.open_passes)

    def now_ns(self) -> int:
        """Unix time that never steps back or repeats, whatever the system's clock does."""
        self._last_ns = max(self._epoch_ns + time.monotonic_ns(), self._last_ns + 1)
        return self._last_ns

    def defer(self, last_arrival_ns: int) -> None:
        """Until `go_live`, only record messages and hold the newest: those of an earlier run come first.

        `spilled_ns` is the arrival of the last that did not fit and must be read from the recording.
        """
        self._epoch_ns += max(last_arrival_ns + 1 - self.now_ns(), 0)
        self._deferred, self.spilled_ns = deque(), self.now_ns()

    def go_live(self) -> None:
        deferred, self._deferred = self._deferred, None
        while deferred:
            self._deliver(self._intake.receive(*deferred.popleft()))

    def connect(self, context: zmq.asyncio.Context, access: Access) -> list["Input"]:
        endpoints = dict.fromkeys(self._config.daemon.inputs)
        part_bytes = min(max(2e6 * self._config.limits.message_mb, _MIN_PART_BYTES), 2.0**62)
        new_socket = partial(_socket, context, access, int(part_bytes))
        self._inputs = [Input(new_socket, each, self) for each in endpoints]
        return self._inputs

    def describe_links(self) -> tuple[Link, ...]:
        return tuple(each.describe() for each in self._inputs)

    def accept(self, parts: Sequence[Part]) -> str | None:
        """Take in a message. Gives the name of its sensor, if it is a frame."""
        message = Recorded(parts, self.now_ns())
        if self._deferred is not None and self._recorder:
            self._hold(message, self._deferred, self._recorder)
            return None
        frames = self._intake.receive(*message)
        if self._recorder:
            passes = self._intake.ledger.open_passes()
            if passes and passes[-1].opened_ns == message.arrived_ns:
                self._recorder.rotate()
            self._recorder.put(message, passes[-1].pass_id if passes else "stray")
        self._deliver(frames)
        return self._intake.last_sensor

    def refuse(self, endpoint: str) -> None:
        cause = "a part is over twice limits.message_mb, or the sender broke ZeroMQ's protocol"
        self._intake.refuse(f"{endpoint}: {cause}", self.now_ns() if self._deferred is None else 0)

    def _hold(self, message: Recorded, deferred: deque[Recorded], recorder: Recorder) -> None:
        passes, pass_id = self._deferred_passes, wire_name(named_pass(message.parts) or "", "")
        if pass_id and pass_id not in passes:
            passes.append(pass_id)
            recorder.rotate()
        recorder.put(message, passes[-1] if passes else "stray")
        deferred.append(message)
        self._deferred_bytes += message.size_bytes + OVERHEAD_BYTES
        while len(deferred) > 1 and self._deferred_bytes > self._config.daemon.queue_mb * 1e6 / 2:
            self._deferred_bytes -= deferred[0].size_bytes + OVERHEAD_BYTES
            self.spilled_ns = deferred.popleft().arrived_ns


class Input:
    """One sensor's socket.

    ZeroMQ hangs up on a part that is too large before allocating it, but then never calls again, so a
    hang-up without a retry replaces the socket.
    """

    def __init__(self, new_socket: Callable[[], zmq.asyncio.Socket], endpoint: str, inlet: Inlet) -> None:
        self._new_socket = new_socket
        self._endpoint = endpoint
        self._inlet = inlet
        self._connected = False
        self._heard_s: float | None = None
        self._sensors: deque[str] = deque(maxlen=_SENSORS_SHOWN)
        self._open()

    def describe(self) -> Link:
        silent_s = None if self._heard_s is None else time.monotonic() - self._heard_s
        sensors = tuple(sorted(self._sensors))
        return Link(endpoint=self._endpoint, connected=self._connected, silent_s=silent_s, sensors=sensors)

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
            sensor = self._inlet.accept(
                [part.buffer for part in await self._socket.recv_multipart(copy=False)]
            )
            self._heard_s = time.monotonic()
            if sensor and sensor not in self._sensors:
                self._sensors.append(sensor)
            # A socket with messages waiting never yields by itself.
            await asyncio.sleep(0)

    async def _until_given_up(self) -> None:
        while True:
            event = parse_monitor_message(await self._monitor.recv_multipart())["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connected = True
                log.info("sensor connected", input=self._endpoint)
            elif event == zmq.EVENT_DISCONNECTED:
                connected, self._connected = self._connected, False
                retrying = await self._monitor.poll(_RETRY_WAIT_MS) or await self._monitor.poll(0)
                if not connected:
                    log.warning("handshake failed", input=self._endpoint, cause="wrong key or socket type")
                elif retrying:
                    log.info("sensor disconnected", input=self._endpoint)
                else:
                    self._inlet.refuse(self._endpoint)
                if not retrying:
                    return


def _socket(context: zmq.asyncio.Context, access: Access, part_bytes: int) -> zmq.asyncio.Socket:
    socket = keep_alive(context.socket(zmq.SUB))
    socket.rcvhwm, socket.maxmsgsize = _BACKLOG_MESSAGES, part_bytes
    access.guard(socket, "sensors")
    return socket
