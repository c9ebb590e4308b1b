"""Feeding the solver's thread. A product is published only once it and the checkpoint have been written;
rolling results do not wait for the disk."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import filterfalse

from streamproc.config.root import Config
from streamproc.daemon.alarms import Alarms
from streamproc.daemon.queue import FrameQueue
from streamproc.daemon.recovery import Recovery
from streamproc.daemon.store import ProductStore
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.pipeline.engine import Engine, OutOfTime
from streamproc.storage.products import is_product
from streamproc.wire.base import Message, PassMessage

Step = Callable[[], list[PassMessage] | None]

_IDLE_POLL_S = 0.1


class SolverLoop:
    def __init__(self, config: Config, alarms: Alarms, publish: Callable[[Message], Awaitable[None]]) -> None:
        self.engine = Engine(config, progress=self._progress, unattended=True)
        self._store = ProductStore(config, alarms)
        self.writer = self._store.writer
        self._settings = config.daemon
        self._publish = publish
        self._queue = FrameQueue(config.daemon, self.engine.ledger)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="solver")
        self._recovery: Recovery | None = None
        self._deadline_s: float | None = None
        self._busy_since_s: float | None = None

    @property
    def silent_s(self) -> float:
        """How long the present step has gone without a sign of life."""
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def deliver(self, ticket: AdmittedFrame | None, size_bytes: int) -> None:
        if ticket:
            self._queue.put(ticket, size_bytes)
        self._queue.wake()

    def restore(self, recovery: Recovery) -> None:
        self._queue.catching_up = True
        recovery.restore(self.deliver)

    def stop(self) -> None:
        self._deadline_s = self._deadline_s or time.monotonic() + self._settings.stop_within_s
        self._queue.wake()

    async def work(self, recovery: Recovery | None, now_ns: Callable[[], int]) -> None:
        """Until `stop`."""
        if recovery and not await self._catch_up(recovery.earlier_frames()):
            return
        self._recovery = recovery
        ledger, refining = self.engine.ledger, False
        while self._deadline_s is None:
            ledger.expire(now_ns())
            if account := ledger.finished():
                start_s = time.monotonic()
                await self._do(partial(self.engine.finish, account))
                self._queue.excuse(time.monotonic() - start_s)
            elif taken := self._queue.take():
                await self._do(partial(self.engine.solve, *taken))
                refining = True
            elif refining:
                refining = await self._do(self.engine.refine)
            else:
                await self._queue.wait(_IDLE_POLL_S)
                if not (self._queue or ledger.finished()):
                    await self._do(lambda: None)

    async def wind_up(self) -> None:
        """Close every pass. A stop in the middle of catching up leaves them to the next start."""
        if not self._queue.catching_up:
            self._queue.drop_all()
            self.engine.ledger.seal_all()
            while account := self.engine.ledger.finished():
                await self._do(partial(self.engine.finish, account))
            if self._recovery:
                self._recovery.discard()

    def shut_down(self) -> None:
        self._thread.shutdown()

    async def _catch_up(self, frames: Iterator[tuple[AdmittedFrame, float]]) -> bool:
        def step() -> list[PassMessage] | None:
            earlier = next(frames, None)
            return self.engine.solve_again(*earlier) if earlier else None

        start_s = time.monotonic()
        while await self._do(step):
            if self._deadline_s is not None:
                return False
        self._queue.catching_up = False
        if self._queue:
            self._queue.excuse(time.monotonic() - start_s + self._settings.max_wait_s)
        return True

    async def _do(self, step: Step) -> bool:
        """False if the step had nothing to do."""
        on_thread = partial(asyncio.get_running_loop().run_in_executor, self._thread)
        results = await on_thread(self._compute, step)
        for result in filterfalse(is_product, results or ()):
            await self._publish(result)
        await on_thread(self._keep, results or [])
        for result in filter(is_product, results or ()):
            await self._publish(result)
        return results is not None

    def _compute(self, step: Step) -> list[PassMessage] | None:
        self._busy_since_s = time.monotonic()
        # The checkpoint names a folder before it has products, or a restart would move them aside.
        if self._store.claim(each.pass_id for each in self.engine.ledger.accounts()) and self._recovery:
            self._recovery.save()
        return step()

    def _keep(self, results: list[PassMessage]) -> None:
        wrote = self._store.keep(results)
        if self._recovery:
            self._recovery.save(only_if_due=not wrote)
        self._busy_since_s = None

    def _progress(self, _: str) -> None:
        self._busy_since_s = time.monotonic()
        if self._deadline_s is not None and self._busy_since_s > self._deadline_s:
            raise OutOfTime
