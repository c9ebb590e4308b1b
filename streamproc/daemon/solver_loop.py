"""Feeding the solver's thread.

A final result is published only once it and the checkpoint have been written, or have failed to be. Rolling
results do not wait for the disk.
"""

import asyncio
import gc
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count, filterfalse
from typing import TypeVar

import structlog

from streamproc.config.root import Config
from streamproc.daemon.allocator import release_freed_memory
from streamproc.daemon.health import Alarms
from streamproc.daemon.inlet import Inlet
from streamproc.daemon.queue import FrameQueue
from streamproc.daemon.recovery import Recovery
from streamproc.daemon.store import ProductStore
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.pipeline.admission.pose_wait import AdmittedFrame
from streamproc.pipeline.engine import Engine, OutOfTime, log_closed
from streamproc.storage.recording.writer import Recorded
from streamproc.wire.base import Message, PassMessage
from streamproc.wire.catch_up import is_final
from streamproc.wire.outbound import Summary

log = structlog.get_logger()

SolverStep = Callable[[], list[PassMessage] | None]
Value = TypeVar("Value")

_IDLE_POLL_S = 0.1
_SELF_TESTS, _SELF_TEST_PAUSE_S = 4, 0.5
# A stream of frames that make the model fail must not keep the solver busy with testing itself.
_TRUST_S = 2.0
# A solver that is slower than its sensors would never catch up without dropping frames.
_PATIENT_ROUNDS = 3


class SolverLoop:
    """Runs the engine's steps on one thread, and writes and publishes their results.

    `fault` says why it gave up, if it did.
    """

    def __init__(
        self,
        config: Config,
        store: ProductStore,
        alarms: Alarms,
        publish: Callable[[Message], Awaitable[None]],
    ) -> None:
        self.engine = Engine(config, progress=self._progress, unattended=True)
        # What the compiler leaves behind would stay resident, and its collection would stall a frame.
        gc.collect()
        self.fault: str | None = None
        self._store = store
        self._settings = config.daemon
        self._alarms = alarms
        self._publish = publish
        self._queue = FrameQueue(config.daemon, self.engine.intake)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="solver")
        self._recovery: Recovery | None = None
        self._deadline_s: float | None = None
        self._busy_since_s: float | None = None
        self._tested_s = -math.inf
        self._may_suspend = True
        self._out_of_time = False
        # The checkpoint stays as it is while the models are rebuilt, and once a pass has been suspended.
        self._rebuilding = self._suspended = False

    @property
    def silent_s(self) -> float:
        """How long the present step has gone without a sign of life."""
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def deliver(self, frames: list[AdmittedFrame]) -> None:
        for admitted in frames:
            self._queue.put(admitted)
        self._queue.wake()

    def restore(self, recovery: Recovery, inlet: Inlet) -> None:
        """Go on from the checkpoint, if there is one. Call it before the inlet connects."""
        self._recovery = recovery
        if recovery.restore():
            self._rebuilding = self._queue.catching_up = True
            inlet.defer(recovery.last_arrival_ns)

    def stop(self, suspend: bool) -> None:
        """Make `work` return. Without `suspend`, the open passes are then closed for good."""
        if self._deadline_s is None:
            self._deadline_s, self._may_suspend = time.monotonic() + self._settings.stop_within_s, suspend
        self._queue.wake()

    async def work(self, inlet: Inlet) -> None:
        """Solve frames and close passes until `stop`."""
        if self._recovery and self._rebuilding:
            await self._catch_up(self._recovery, inlet)
        ledger, refining = self.engine.ledger, False
        while self._deadline_s is None:
            self.engine.intake.expire(inlet.now_ns())
            if await self._advance():
                refining = True
            elif refining:
                refining = await self._do(self.engine.refine)
            else:
                await self._queue.wait(_IDLE_POLL_S)
                if not (self._queue or ledger.finished()):
                    await self._do(lambda: None)

    async def wind_up(self) -> None:
        """Give every pass its files. One that can go on at the next start gets them only until then."""
        ledger, store, recovery = self.engine.ledger, self._store, self._recovery
        if self._rebuilding or (self.fault and recovery):
            return
        while not self._suspended and (key := ledger.finished()):
            await self._finish(key)
        await self._on_thread(partial(store.keep, [], retry_now=True))
        await self._on_thread(partial(self._checkpoint, force=True))
        if recovery and not store.is_level:
            return
        has_more = ledger.open_passes() or self.engine.intake.has_poses or self._queue.catching_up
        if has_more and self._can_suspend():
            self._suspended = True
        self._queue.drop_all()
        self.engine.intake.close()
        while key := ledger.finished():
            await self._finish(key)
        if recovery and store.is_level and not (self._suspended or self.fault):
            recovery.discard()

    def shut_down(self) -> None:
        self._thread.shutdown()

    def _can_suspend(self) -> bool:
        return self._may_suspend and self._recovery is not None and self._recovery.can_resume

    async def _advance(self) -> bool:
        """Close a pass or solve a frame. False if there is neither."""
        if key := self.engine.ledger.finished():
            start_s = time.monotonic()
            await self._finish(key)
            self._queue.excuse(time.monotonic() - start_s)
        elif taken := self._queue.take():
            await self._do(partial(self.engine.solve, *taken))
        else:
            return False
        return True

    async def _catch_up(self, recovery: Recovery, inlet: Inlet) -> None:
        """Rebuild the models, solve what the last run left, and then what has come meanwhile."""
        start_s, read_ns, steps = time.monotonic(), inlet.spilled_ns, recovery.rebuilding_steps()
        while await self._do(lambda: next(steps, lambda: None)()):
            if self._deadline_s is not None:
                return
        self._rebuilding = False
        await self._replay(recovery.backlog(), patiently=True)
        if self._deadline_s is None:
            self.engine.intake.end_replay(read_ns)
        for number in count():
            if self._deadline_s is not None:
                return
            if inlet.spilled_ns == read_ns:
                break
            first_ns, read_ns = read_ns + 1, inlet.spilled_ns
            await self._replay(recovery.recorded(first_ns, read_ns), patiently=number < _PATIENT_ROUNDS)
        inlet.go_live()
        self._queue.catching_up = False
        if self._queue:
            self._queue.excuse(time.monotonic() - start_s + self._settings.max_wait_s)

    async def _replay(self, messages: Iterator[Recorded], patiently: bool) -> None:
        """Admit recorded messages: `patiently` at the solver's pace, or else at once, as far as they fit."""

        def read() -> list[Recorded]:
            batch = []
            for message in messages:
                batch.append(message)
                if not message.is_pose:
                    break
            return batch

        while self._deadline_s is None and (batch := await self._on_thread(read)):
            for message in batch:
                self.deliver(self.engine.intake.replay(*message))
            while patiently and self._deadline_s is None and await self._advance():
                pass

    async def _finish(self, key: PassKey) -> None:
        self._out_of_time = False
        results = await self._compute(partial(self.engine.finish, key))
        # The checkpoint still has the pass open, so a final solve that a stop cut short can be done again.
        self._suspended = self._suspended or (self._out_of_time and self._can_suspend())
        # The model is gone, and its memory makes room for writing the volume.
        await self._on_thread(release_freed_memory)
        if not self._suspended:
            return await self._keep(results or [])
        # Of two passes with one id, only the earlier has a folder.
        if key.pass_id in self._store.writer.open_passes:
            await self._on_thread(partial(self._store.keep_for_now, key.pass_id, results or []))
        log.info("pass suspended", pass_id=key.pass_id)

    async def _do(self, step: SolverStep) -> bool:
        """Run a step and deal with its results. False if it had nothing to do."""
        results = await self._compute(step)
        await self._keep(results or [])
        return results is not None

    async def _compute(self, step: SolverStep) -> list[PassMessage] | None:
        def compute() -> list[PassMessage] | None:
            self._busy_since_s = time.monotonic()
            # The checkpoint names a folder before it has products, or a restart would move them aside.
            if not self._suspended:
                self._store.claim(each.pass_id for each in self.engine.ledger.open_passes())
            if self._store.has_news:
                self._checkpoint()
            return step()

        faults = self.engine.failures + self.engine.divergences
        results = await self._on_thread(compute)
        if self.engine.failures + self.engine.divergences > faults:
            await self._test_solver()
        return results

    async def _keep(self, results: list[PassMessage]) -> None:
        def keep() -> list[PassMessage]:
            finals = self._store.keep(results)
            self._checkpoint()
            self._busy_since_s = None
            return finals

        # What a broken solver gave is left to the next start to compute again.
        if self.fault and self._recovery:
            return
        for result in filterfalse(is_final, results):
            await self._publish(result)
        for result in await self._on_thread(keep):
            if isinstance(result, Summary):
                log_closed(result)
            await self._publish(result)

    def _checkpoint(self, force: bool = False) -> None:
        """Save where the daemon stands, unless results are unwritten: a restart must compute those again."""
        store, recovery = self._store, self._recovery
        if self._rebuilding or self._suspended or self.fault or (recovery and not store.is_level):
            return
        is_urgent = force or (store.has_news and "checkpoint" not in self._alarms.active())
        if recovery is None or recovery.save(only_if_due=not is_urgent, stopping=force):
            store.commit()

    async def _test_solver(self) -> None:
        """After a failure, tell a bad frame from a solver that only a restart cures."""
        if self.fault or time.monotonic() - self._tested_s < _TRUST_S:
            return
        for _ in range(_SELF_TESTS):
            if (cause := await self._on_thread(self.engine.self_test)) is None:
                self._tested_s = time.monotonic()
                return self._alarms.clear("solver")
            self._alarms.sound("solver", cause)
            await asyncio.sleep(_SELF_TEST_PAUSE_S)
        self.fault = f"the solver fails on work that it could do before: {cause}"
        self.stop(suspend=True)

    def _on_thread(self, work: Callable[[], Value]) -> Awaitable[Value]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _progress(self, _: str) -> None:
        self._busy_since_s = time.monotonic()
        if self._deadline_s is not None and self._busy_since_s > self._deadline_s:
            self._out_of_time = True
            raise OutOfTime
