"""Long work beside the frames, which then need not wait for it."""

import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import suppress

from streamproc.jit import thread_count


class Paced:
    """Runs steps on a thread of their own. With one thread, they run only while they are waited for."""

    def __init__(self, steps: Iterator[None]) -> None:
        self._run = _Run(steps)
        self._thread = (
            threading.Thread(target=self._run.to_the_end, name="solve") if thread_count() > 1 else None
        )
        self._start_s = time.monotonic()
        # A model that is dropped in mid-pass takes its work with it.
        weakref.finalize(self, self._run.ended.set)
        if self._thread:
            self._thread.start()

    def wait(self, until_s: float) -> None:
        """Until the steps have had so many seconds in all, or have ended."""
        if self._thread:
            self._thread.join(max(until_s - (time.monotonic() - self._start_s), 0))
        while not (self._thread or self._run.ended.is_set()) and self._run.busy_s < until_s:
            self._run.step()

    def finish(self) -> float:
        """Wait for the last step, and return the seconds that they took. Their error is raised only here."""
        self._thread.join() if self._thread else self._run.to_the_end()
        if not self._run.ended.is_set():
            raise RuntimeError("the solve was left behind in the parent process")
        if self._run.error:
            raise self._run.error
        return self._run.busy_s

    def cancel(self) -> None:
        self._run.ended.set()
        with suppress(Exception):
            self.finish()


class _Run:
    def __init__(self, steps: Iterator[None]) -> None:
        self._steps = steps
        self.ended = threading.Event()
        self.busy_s = 0.0
        self.error: BaseException | None = None

    def step(self) -> None:
        start_s = time.monotonic()
        try:
            next(self._steps)
        except StopIteration:
            self.ended.set()
        except BaseException as error:
            self.error = error
            self.ended.set()
            if not isinstance(error, Exception):
                # The steps are broken off, and must not seem to have ended if the caller goes on.
                self.error = RuntimeError("the solve was interrupted")
                raise
        self.busy_s += time.monotonic() - start_s

    def to_the_end(self) -> None:
        while not self.ended.is_set():
            self.step()
