"""The daemon. The event loop only moves messages; one worker thread computes and writes."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import structlog
import zmq
import zmq.asyncio

from streamproc.config.root import Config
from streamproc.daemon.queue import FrameQueue
from streamproc.daemon.sockets import bind, subscribe
from streamproc.errors import InputError
from streamproc.pipeline.processor import Processor
from streamproc.storage.products import ProductWriter
from streamproc.version import __version__
from streamproc.wire.base import Message, PassMessage
from streamproc.wire.codec import decode, encode
from streamproc.wire.inbound import INBOUND, End, Frame
from streamproc.wire.outbound import Status, Summary

log = structlog.get_logger()

_STATUS_PERIOD_S = 1.0
_IDLE_POLL_S = 0.1
_SUBSCRIBER_BACKLOG_MESSAGES = 1000


class Daemon:
    """Creating one checks the configuration and compiles the kernels. `run` serves until `stop`.

    `observers` are called on the event loop with every message that is published.
    """

    def __init__(self, config: Config, once: bool = False) -> None:
        self.config = config
        self.processor = Processor(config)
        self.observers: list[Callable[[Message], None]] = []
        self.ready = asyncio.Event()
        self.endpoint = config.daemon.publish
        self._once = once
        self._writer = ProductWriter(config.daemon.out, config)
        self._queue = FrameQueue(config.daemon.queue_frames)
        self._stopping = asyncio.Event()
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="solver")

    def stop(self) -> None:
        """Drop what is queued, close the open passes, write their files and return from `run`."""
        self._stopping.set()

    async def run(self) -> None:
        context = zmq.asyncio.Context()
        try:
            self._publisher = context.socket(zmq.PUB)
            self._publisher.sndhwm = _SUBSCRIBER_BACKLOG_MESSAGES
            self.endpoint = bind(self._publisher, self.endpoint).getsockopt_string(zmq.LAST_ENDPOINT)
            inputs = [subscribe(context.socket(zmq.SUB), each) for each in self.config.daemon.inputs]
            log.info("ready", inputs=self.config.daemon.inputs, publish=self.endpoint)
            self.ready.set()
            async with asyncio.TaskGroup() as tasks:
                heartbeat = tasks.create_task(self._beat())
                receivers = [tasks.create_task(self._receive(socket)) for socket in inputs]
                await self._work()
                for receiver in receivers:
                    receiver.cancel()
                for message in self._queue.drain():
                    self._dropped(message)
                await self._compute(self.processor.close)
                heartbeat.cancel()
        finally:
            self._worker.shutdown()
            context.destroy()

    async def _receive(self, socket: zmq.asyncio.Socket) -> None:
        while True:
            parts = await socket.recv_multipart(copy=False)
            try:
                message = decode([part.buffer for part in parts], INBOUND)
            except InputError as error:
                self.processor.ledger.malformed()
                log.warning("message rejected", cause=str(error))
            else:
                if self.processor.admit(message) and (dropped := self._queue.put(message)):
                    self._dropped(dropped)
            # A socket with messages waiting never yields by itself.
            await asyncio.sleep(0)

    def _dropped(self, message: Frame | End) -> None:
        if isinstance(message, Frame):
            self.processor.ledger.settle(message, "dropped")
            log.warning("frame dropped", pass_id=message.pass_id, sensor=message.sensor, seq=message.seq)

    async def _work(self) -> None:
        refining = False
        while not self._stopping.is_set():
            if arrival := await self._queue.get(0 if refining else _IDLE_POLL_S):
                await self._compute(partial(self.processor.handle, arrival.message, arrival.arrived_s))
            else:
                refining = await self._compute(self.processor.refine)
            await self._compute(self.processor.expire)

    async def _compute(self, step: Callable[[], list[PassMessage] | None]) -> bool:
        """Run a step and write its products on the worker, then publish. False if it had nothing to do."""

        def compute_and_write() -> list[PassMessage] | None:
            results = step()
            for result in results or ():
                self._writer.write(result)
            return results

        results = await asyncio.get_running_loop().run_in_executor(self._worker, compute_and_write)
        for result in results or ():
            await self._publish(result)
            if self._once and isinstance(result, Summary):
                self.stop()
        return results is not None

    async def _beat(self) -> None:
        start_s, ledger = time.monotonic(), self.processor.ledger
        while True:
            uptime_s = time.monotonic() - start_s
            status = Status(
                counts=ledger.totals(),
                backend=self.processor.backend.name,
                method=self.config.solver.method,
                version=__version__,
                uptime_s=uptime_s,
                open_passes=ledger.open_passes(),
            )
            await self._publish(status)
            await asyncio.sleep(_STATUS_PERIOD_S - uptime_s % _STATUS_PERIOD_S)

    async def _publish(self, message: Message) -> None:
        await self._publisher.send_multipart(encode(message), copy=False)
        for observer in self.observers:
            observer(message)
