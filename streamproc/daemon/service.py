"""The daemon. The event loop only moves messages; one thread computes and another records."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack

import structlog
import zmq.asyncio

from streamproc.config.root import Config
from streamproc.daemon.access import Access
from streamproc.daemon.alarms import Alarms
from streamproc.daemon.health import Health
from streamproc.daemon.housekeeping import keep_house
from streamproc.daemon.inlet import Inlet
from streamproc.daemon.outlet import Outlet
from streamproc.daemon.recorder import Recorder, recordings_folder
from streamproc.daemon.recovery import Recovery
from streamproc.daemon.solver_loop import SolverLoop
from streamproc.daemon.systemd import notify
from streamproc.daemon.web.server import serving
from streamproc.daemon.web.viewer import Viewer
from streamproc.transport.sockets import check_endpoint
from streamproc.version import __version__
from streamproc.wire.base import Message
from streamproc.wire.outbound import Status, Summary

log = structlog.get_logger()

_STATUS_PERIOD_S = 1.0


class Daemon:
    """Creating one checks the configuration and compiles the kernels. `run` serves until `stop`.

    `observers` are called on the event loop with every message that is published.
    """

    def __init__(self, config: Config, once: bool = False) -> None:
        for endpoint in (*config.daemon.inputs, config.daemon.publish):
            check_endpoint(endpoint)
        self.config = config
        self.ready = asyncio.Event()
        self.endpoint = config.daemon.publish
        self.url: str | None = None
        self.viewer = Viewer(config, lambda: self.engine.latest, once) if config.viewer.enabled else None
        self._once = once
        self._access = Access(config.access)
        self._alarms = Alarms()
        self._solving = SolverLoop(config, self._alarms, self._publish)
        self.engine = self._solving.engine
        self._recorder: Recorder | None = None
        self._health = Health(self._status, self._alarms, self._tallies)
        self.observers: list[Callable[[Message], None]] = [self._health.observe]
        self._start_s = time.monotonic()

    def stop(self) -> None:
        """Drop what is queued, close the open passes, write their files and return from `run`."""
        notify("STOPPING=1")
        self._solving.stop()

    async def run(self) -> None:
        config, solving, recovery = self.config, self._solving, None
        async with AsyncExitStack() as stack:
            context = zmq.asyncio.Context()
            stack.callback(context.destroy)
            stack.enter_context(self._access.enforced(context))
            self._outlet = Outlet(context, self.endpoint, self._access)
            self.endpoint = self._outlet.endpoint
            await self._serve_http(stack)
            if config.recording.enabled:
                self._recorder = stack.enter_context(
                    Recorder(recordings_folder(config), config, self._alarms)
                )
                recovery = Recovery(self.engine, solving.writer, self._recorder, self._alarms)
            stack.callback(solving.shut_down)
            inlet = Inlet(config, self.engine.intake, self._recorder, solving.deliver)
            links = inlet.connect(context, self._access)
            if recovery:
                solving.restore(recovery)
                inlet.start_after(self.engine.ledger.snapshot().last_ns)
                self.engine.ledger.excuse_silence(inlet.now_ns())

            log.info("ready", inputs=config.daemon.inputs, publish=self.endpoint, url=self.url)
            notify("READY=1")
            self.ready.set()
            async with asyncio.TaskGroup() as tasks:
                house = keep_house(config, self.engine.ledger, recovery, self._alarms)
                chores = [tasks.create_task(each) for each in (self._beat(), self._outlet.greet(), house)]
                listening = [tasks.create_task(link.listen()) for link in links]
                await solving.work(recovery, inlet.now_ns)
                for task in listening:
                    task.cancel()
                await solving.wind_up()
                for task in chores:
                    task.cancel()
            await self._publish(self._status())

    async def _serve_http(self, stack: AsyncExitStack) -> None:
        routes = self._health.routes() if self.config.daemon.health else []
        if viewer := self.viewer:
            self.observers.append(viewer.board.observe)
            routes += viewer.routes()
        if routes:
            self.url = await stack.enter_async_context(serving(self.config.viewer, routes))
        if viewer:
            stack.push_async_callback(viewer.let_page_catch_up)

    async def _beat(self) -> None:
        self._start_s = time.monotonic()
        while True:
            if (silent_s := self._solving.silent_s) > self.config.daemon.stall_s:
                self._alarms.sound("stalled", f"the solver has been on one step for {silent_s:.0f} s")
            else:
                self._alarms.clear("stalled")
                notify("WATCHDOG=1")
            await self._publish(self._status())
            await asyncio.sleep(_STATUS_PERIOD_S - (time.monotonic() - self._start_s) % _STATUS_PERIOD_S)

    def _status(self) -> Status:
        return Status(
            counts=self.engine.ledger.totals(),
            backend=self.engine.backend.name,
            method=self.config.solver.method,
            version=__version__,
            uptime_s=time.monotonic() - self._start_s,
            open_passes=tuple(account.pass_id for account in self.engine.ledger.accounts()),
            alarms=tuple(self._alarms.active()),
        )

    def _tallies(self) -> dict[str, tuple[str, int]]:
        tallies = {"failures": ("Unexpected exceptions in processing", self.engine.failures)}
        if self._recorder:
            tallies["recorded"] = "Messages written to a recording", self._recorder.recorded
            tallies["unrecorded"] = "Messages that could not be recorded", self._recorder.unrecorded
        return tallies

    async def _publish(self, message: Message) -> None:
        try:
            await self._outlet.publish(message)
            for observer in self.observers:
                observer(message)
        except Exception as error:
            log.exception("publishing failed", kind=message.kind, cause=repr(error)[:300])
        if isinstance(message, Summary):
            if self._recorder and not self.engine.ledger.accounts():
                self._recorder.rotate()
            if self._once:
                self.stop()
