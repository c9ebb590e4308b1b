"""The daemon. The event loop decodes, counts and moves messages; one thread computes and another records."""

import asyncio
import shutil
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import structlog
import zmq.asyncio

from streamproc.config.root import Config
from streamproc.daemon.access import Access
from streamproc.daemon.allocator import keep_releasing_memory
from streamproc.daemon.health import Alarms, Health, notify_systemd
from streamproc.daemon.inlet import Inlet
from streamproc.daemon.outlet import Outlet, as_sent
from streamproc.daemon.recorder import Recorder, recordings_folder
from streamproc.daemon.recovery import Recovery
from streamproc.daemon.solver_loop import SolverLoop
from streamproc.daemon.store import ProductStore
from streamproc.daemon.web.server import is_loopback, serving
from streamproc.daemon.web.viewer import Viewer
from streamproc.errors import RunError
from streamproc.models.model import State
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.storage.atomic import locked_folder
from streamproc.storage.recording.context import config_attachments, self_calibration_attachment
from streamproc.storage.retention import prune_products, prune_recordings
from streamproc.transport.sockets import check_endpoint
from streamproc.version import __version__
from streamproc.wire.base import Message
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Disk, Rejection, Status, Summary

log = structlog.get_logger()

_STATUS_PERIOD_S = 1.0
_RETENTION_PERIOD_S = 10.0
_MAX_CAUSE_CHARACTERS = 300


class Daemon:
    """Serves from `run` until `stop`. Creating one checks the configuration and compiles the kernels.

    `observers` are called on the event loop with every message that is published.
    """

    def __init__(self, config: Config, once: bool = False) -> None:
        for endpoint in (*config.daemon.inputs, config.daemon.publish):
            check_endpoint(endpoint)
        self.config = config
        self.ready = asyncio.Event()
        self.endpoint = config.daemon.publish
        self.url: str | None = None
        self.viewer: Viewer | None = None
        if config.viewer.enabled:
            self.viewer = Viewer(config, lambda: self.engine.latest, once, self._rejected_frame)
        self._once = once
        self._access = Access(config.access)
        self._alarms = Alarms()
        self._store = ProductStore(config, self._alarms, _state_folder(config, once))
        self._solver = SolverLoop(config, self._store, self._alarms, self._publish)
        self.engine = self._solver.engine
        self._recorder: Recorder | None = None
        self._recovery: Recovery | None = None
        self._inlet: Inlet | None = None
        self._health = Health(self._status, self._tallies)
        self.observers: list[Callable[[Message], None]] = [self._health.observe]
        self._start_s = time.monotonic()

    def stop(self, suspend: bool = True) -> None:
        """Write the files of the open passes and return from `run`. The next start goes on with them."""
        notify_systemd("STOPPING=1")
        self._solver.stop(suspend)

    async def run(self) -> None:
        """Raises `RunError` if the solver fails for good, or if results are left unwritten."""
        config, solver = self.config, self._solver
        async with AsyncExitStack() as stack:
            context = zmq.asyncio.Context()
            stack.callback(context.destroy)
            stack.enter_context(self._access.enforced(context))
            self._outlet = Outlet(context, self.endpoint, self._access, self._store.history)
            self.endpoint = self._outlet.endpoint
            stack.enter_context(locked_folder(config.daemon.out))
            await self._serve_http(stack)
            self._open_storage(stack)
            inlet = self._inlet = Inlet(config, self.engine.intake, self._recorder, solver.deliver)
            solver.restore(self._recovery, inlet) if self._recovery else self._store.open(None)
            links = inlet.connect(context, self._access)

            log.info("ready", inputs=config.daemon.inputs, publish=self.endpoint, url=self.url)
            notify_systemd("READY=1")
            self.ready.set()
            async with asyncio.TaskGroup() as tasks:
                chores = self._outlet.serve, self._beat, self._prune, keep_releasing_memory
                background = [tasks.create_task(each()) for each in chores]
                listening = [tasks.create_task(link.listen()) for link in links]
                await solver.work(inlet)
                for task in listening:
                    task.cancel()
                await solver.wind_up()
                await self._outlet.let_requests_finish()
                for task in background:
                    task.cancel()
            await self._publish(self._status())
        if problems := self._problems():
            log.error("stopped with a fault", cause="; ".join(problems))
            raise RunError("; ".join(problems))

    def _open_storage(self, stack: AsyncExitStack) -> None:
        """Start recording, and take up the last run's self-calibration."""
        config, store = self.config, self._store
        self.engine.self_calibration = store.self_calibration()
        if store.history:
            stack.callback(store.history.close)
        if config.recording.enabled:
            recorder = Recorder(recordings_folder(config), config, self._alarms, config_attachments(config))
            self._recorder = stack.enter_context(recorder)

            def record_start(key: PassKey, state: State | None) -> State | None:
                recorder.attach(*self_calibration_attachment(key, state, store.calibration_digest))
                return state

            self.engine.start_from = record_start
            self._recovery = Recovery(self.engine, store, recorder, self._alarms)
        stack.callback(self._solver.shut_down)

    async def _serve_http(self, stack: AsyncExitStack) -> None:
        routes = self._health.routes() if self.config.daemon.health else []
        if viewer := self.viewer:
            self.observers.append(viewer.board.observe)
            routes += viewer.routes()
        if routes:
            self.url = await stack.enter_async_context(serving(self.config.viewer, routes))
        if viewer:
            stack.push_async_callback(viewer.let_page_catch_up)
            if self.config.access.key and not is_loopback(self.config.viewer.host):
                log.warning("the page is open to the network", cause="keys do not guard viewer.host")

    async def _beat(self) -> None:
        self._start_s = time.monotonic()
        while True:
            if (silent_s := self._solver.silent_s) > self.config.daemon.stall_s:
                self._alarms.sound("stalled", f"the solver has been on one step for {silent_s:.0f} s")
            else:
                self._alarms.clear("stalled")
                notify_systemd("WATCHDOG=1")
            await self._publish(self._status())
            await asyncio.sleep(_STATUS_PERIOD_S - (time.monotonic() - self._start_s) % _STATUS_PERIOD_S)

    async def _prune(self) -> None:
        """Apply `[retention]` now and then."""
        config, retention = self.config, self.config.retention

        def prune() -> None:
            if self._recovery:
                prune_recordings(recordings_folder(config), retention, self._recovery.needed_since_ns)
            prune_products(
                config.daemon.out, retention, [k.pass_id for k in self.engine.ledger.open_passes()]
            )

        while retention.model_fields_set:
            try:
                await asyncio.to_thread(prune)
            except OSError as error:
                self._alarms.sound("retention", error)
            else:
                self._alarms.clear("retention")
            await asyncio.sleep(_RETENTION_PERIOD_S)

    def _status(self) -> Status:
        cause = self.engine.intake.persistent_rejection()
        self._alarms.sound("rejecting", cause) if cause else self._alarms.clear("rejecting")
        causes = {name: cause[:_MAX_CAUSE_CHARACTERS] for name, cause in self._alarms.active().items()}
        return Status(
            counts=self.engine.ledger.totals(),
            backend=self.engine.backend.name,
            method=self.config.solver.method,
            version=__version__,
            uptime_s=time.monotonic() - self._start_s,
            open_passes=tuple(key.pass_id for key in self.engine.ledger.open_passes()),
            alarms=tuple(causes),
            causes=causes,
            disk=self._disk(),
            links=self._inlet.describe_links() if self._inlet else (),
            last_rejected=self._last_rejected(),
        )

    def _disk(self) -> Disk | None:
        folders = [self.config.daemon.out, *([self._recorder.folder] if self._recorder else [])]
        with suppress(OSError):
            usage = min(map(shutil.disk_usage, folders), key=lambda each: each.free)
            return Disk(free_mb=round(usage.free / 1e6), total_mb=round(usage.total / 1e6))
        return None

    def _rejected_frame(self) -> Frame | None:
        return last.frame if (last := self.engine.intake.last_rejected) else None

    def _last_rejected(self) -> Rejection | None:
        if (last := self.engine.intake.last_rejected) is None:
            return None
        frame, age_s = last.frame, time.monotonic() - last.rejected_s
        which = {"pass_id": frame.pass_id, "sensor": frame.sensor, "seq": frame.seq} if frame else {}
        return Rejection(cause=last.cause[:_MAX_CAUSE_CHARACTERS], age_s=age_s, **which)

    def _tallies(self) -> dict[str, tuple[str, int]]:
        tallies = {
            "failures": ("Unexpected exceptions in processing", self.engine.failures),
            "subscriber_stalls": ("Times that a subscriber began to lose messages", self._outlet.stalls),
        }
        if self._recorder:
            tallies["recorded"] = "Messages written to a recording", self._recorder.recorded
            tallies["unrecorded"] = "Messages that could not be recorded", self._recorder.unrecorded
        return tallies

    def _problems(self) -> list[str]:
        """What an operator must be told as the daemon exits."""
        problems, store = [self._solver.fault] if self._solver.fault else [], self._store
        unwritten = {f"{name}/{file}" for name, files in store.unwritten().items() for file in files}
        if (files := sorted(unwritten.union(store.given_up))) or not store.is_level:
            listed, cause = ", ".join(files or ["the history of results"]), store.last_fault
            problems.append(f"unwritten in {self.config.daemon.out}: {listed} ({cause})")
        if problems and self._recovery and self._recovery.has_checkpoint:
            problems.append("the next start goes on from the recording")
        if self._recorder and (count := self._recorder.unrecorded):
            log.error("messages not recorded", count=count)
            problems += [f"{count} messages were not recorded"] * bool(problems)
        return problems

    async def _publish(self, message: Message) -> None:
        try:
            await self._outlet.publish(as_sent(message, self.config.publish))
            for observer in self.observers:
                observer(message)
        except Exception as error:
            log.exception("publishing failed", kind=message.kind, cause=repr(error)[:300])
        if isinstance(message, Summary):
            others = self.engine.ledger.open_passes()
            if self._recorder and not others:
                self._recorder.rotate()
            # What an earlier run left unfinished is not the pass that this one was started for.
            if self._once and not (message.resumes and not message.complete and others):
                self.stop(suspend=False)


def _state_folder(config: Config, once: bool) -> Path | None:
    """Where the history and the self-calibration are kept. One pass without a recording keeps neither."""
    if config.recording.enabled:
        return recordings_folder(config)
    return None if once else config.daemon.out / "_state"
