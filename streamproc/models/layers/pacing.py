"""Long work beside the frames, which then need not wait for it."""

import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from streamproc.jit import thread_count

# A stage that has overrun is taken to need this share of its expected time still.
_LEAST_LEFT = 0.15


class Paced:
    """Runs steps on a thread of their own. With one thread, they run only while they are waited for.

    `stage` counts the parts of the work that are done, and `expected_s` is how long each part may take.
    """

    def __init__(
        self, steps: Iterator[None], stage: Callable[[], int] = int, expected_s: Sequence[float] = ()
    ) -> None:
        self._run, self._expected_s, self._waited_s = _Run(steps, stage), expected_s, 0.0
        self._thread = (
            threading.Thread(target=self._run.to_the_end, name="solve") if thread_count() > 1 else None
        )
        self._start_s = time.monotonic()
        # A model that is dropped in mid-pass takes its work with it.
        weakref.finalize(self, self._run.ended.set)
        if self._thread:
            self._thread.start()

    def wait(self, share: float) -> None:
        """Until the steps have had this share of the time that they still needed after the last wait."""
        run, now_s = self._run, self._elapsed_s()
        *_, began_s = begun = tuple(run.stages_begun_s)
        own_s, *later_s = self._expected_s[len(begun) - 1 :] or (0.0,)
        end_s = max(began_s + own_s, now_s + _LEAST_LEFT * own_s) + sum(later_s)
        until_s = self._waited_s + share * (end_s - self._waited_s)
        if self._thread:
            self._thread.join(max(until_s - now_s, 0) if own_s else 0)
        while own_s and not (self._thread or run.ended.is_set()) and run.busy_s < until_s:
            run.step()
        self._waited_s = self._elapsed_s()

    def finish(self) -> list[float]:
        """Wait for the last step, and return the seconds that each stage took. Their error is raised only
        here."""
        self._thread.join() if self._thread else self._run.to_the_end()
        if not self._run.ended.is_set():
            raise RuntimeError("the solve was left behind in the parent process")
        if self._run.error:
            raise self._run.error
        return [stop - start for start, stop in pairwise([*self._run.stages_begun_s, self._run.busy_s])]

    def cancel(self) -> None:
        self._run.ended.set()
        with suppress(Exception):
            self.finish()

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._start_s if self._thread else self._run.busy_s


class _Run:
    def __init__(self, steps: Iterator[None], stage: Callable[[], int]) -> None:
        self._steps, self._stage = steps, stage
        self.stages_begun_s = [0.0]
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
        self.stages_begun_s += [self.busy_s] * (self._stage() + 1 - len(self.stages_begun_s))

    def to_the_end(self) -> None:
        while not self.ended.is_set():
            self.step()
