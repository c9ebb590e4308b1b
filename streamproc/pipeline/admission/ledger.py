"""What became of every message, and which passes are open. The daemon's threads share one ledger.

It decides from the messages and their times of arrival alone, however far behind the solver is, so a
recording gives the decisions of the live run again.
"""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Annotated, Literal

import structlog
from pydantic import Field

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.pipeline.admission.pass_state import Closed, PassKey, PassState, Sequence
from streamproc.wire.inbound import End, Frame
from streamproc.wire.outbound import Counts

log = structlog.get_logger()

Outcome = Literal["used", "dropped", "rejected"]

_REMEMBERED_PASSES = 256
_MAX_UNWRITTEN_PASSES = 64
_QUIET_GAPS = 3
_MAX_COUNT = 2**63 - 1


@dataclass
class LedgerState:
    """All that a checkpoint keeps of the ledger. `last_ns` is when the latest message arrived.
    `unclaimed` counts malformed messages while no pass was open, and the last of them named `unread_pass`."""

    last_ns: int = 0
    newest_pass_ns: int = 0
    passes: Annotated[list[PassState], Field(alias="accounts")] = field(default_factory=list)
    closed: dict[str, Closed] = field(default_factory=dict)
    unclaimed: int = 0
    unread_pass: str | None = None


class Ledger:
    """Counts messages, and opens and seals passes. Others know a pass only by its `PassKey`."""

    def __init__(self, config: Config) -> None:
        self._timing, self._limits = config.daemon, config.limits
        self._inputs = len(set(config.daemon.inputs))
        self._lock = Lock()
        self._state = LedgerState()
        self._past: Counter[str] = Counter()
        self._interrupted: set[PassKey] = set()

    def arrive(self, frame: Frame, now_ns: int = 0) -> tuple[PassKey, int]:
        """Count a frame as queued, and give its pass and its time of arrival, which no other has.

        A frame that is rejected is counted too, and raises `InputError` with the cause.
        """
        with self._lock:
            after_silence = now_ns - self._state.last_ns > self._timing.straggler_wait_s * 1e9
            now_ns, current = self._advance(now_ns), None
            self._seal_if_begun_anew(frame)
            try:
                current = self._taking(frame.pass_id) or self._open(frame, now_ns, after_silence)
                restarted = current.take(frame, now_ns, self._limits)
            except InputError:
                current.count("rejected") if current else self._past.update(rejected=1)
                raise
            self._seal_if_over(current)
        if restarted:
            log.warning("sensor restarted", pass_id=frame.pass_id, sensor=frame.sensor, seq=frame.seq)
        return current.key, now_ns

    def announce(self, end: End, now_ns: int = 0) -> None:
        with self._lock:
            now_ns, state = self._advance(now_ns), self._state
            # A pass none of whose frames could be read still gets its summary.
            unread = end.pass_id == state.unread_pass and end.pass_id not in state.closed
            if unread and not self._is_backed_up():
                self._begin(end.pass_id, now_ns, {})
            if current := self._taking(end.pass_id):
                current.ended, current.active_ns = True, now_ns
                for sensor, count in end.frames.items():
                    if sensor in current.sensors or len(current.sensors) < self._limits.sensors:
                        current.sensors.setdefault(sensor, Sequence()).announce(count)
                self._seal_if_over(current)

    def malformed(self, now_ns: int = 0, pass_id: str | None = None) -> None:
        """Count a message that could not be read, toward the newest open pass or else the next."""
        with self._lock:
            self._advance(now_ns)
            if unsealed := self._unsealed():
                unsealed[-1].count("rejected")
            else:
                self._state.unclaimed += 1
                self._state.unread_pass = pass_id or self._state.unread_pass

    def settle(self, key: PassKey, arrived_ns: int, outcome: Outcome) -> None:
        """Count what became of a queued frame."""
        with self._lock:
            current = self._find(key)
            current.waiting.remove(arrived_ns)
            current.count(outcome)

    def recount_as_dropped(self, key: PassKey, frames: int) -> None:
        """Take back the use of frames that a restart could not give to the model again."""
        with self._lock:
            current = self._find(key)
            current.count("used", -frames)
            current.count("dropped", frames)

    def expire(self, now_ns: int) -> None:
        """Seal passes that have gone quiet. Only a live clock times a pass out: a recording's pause may
        be one in which nobody listened."""
        with self._lock:
            self._seal_superseded(now_ns)
            for current in self._unsealed():
                if now_ns - current.active_ns > self._timing.pass_timeout_s * 1e9:
                    self._seal(current, timed_out=not current.ended)

    def seal_all(self) -> None:
        with self._lock:
            for current in self._unsealed():
                self._seal(current)

    def finished(self) -> PassKey | None:
        """A pass that is ready to close."""
        with self._lock:
            return next((each.key for each in self._state.passes if each.sealed and not each.waiting), None)

    def close(self, key: PassKey) -> tuple[Counts, bool]:
        """Forget a finished pass, and give its counts and whether its `end` came."""
        with self._lock:
            self._state.passes.remove(closing := self._find(key))
            self._past += closing.totals()
            return _counts(closing.totals()), closing.ended

    def open_passes(self) -> tuple[PassKey, ...]:
        with self._lock:
            return tuple(each.key for each in self._state.passes)

    def has_ended_whole(self, key: PassKey) -> bool:
        """Whether the pass's `end` has come and none of its frames was dropped."""
        with self._lock:
            current = self._find(key)
            return current.ended and not current.counts.get("dropped")

    def totals(self) -> Counts:
        with self._lock:
            past = self._past + Counter(rejected=self._state.unclaimed)
            return _counts(sum((each.totals() for each in self._state.passes), past))

    def snapshot(self) -> LedgerState:
        with self._lock:
            state = self._state
            return replace(state, passes=deepcopy(state.passes), closed=dict(state.closed))

    def restore(self, state: LedgerState) -> None:
        with self._lock:
            self._state = deepcopy(state)

    def excuse_silence(self, now_ns: int) -> None:
        """Take the time until now as one in which nobody listened, so that no pass has been quiet."""
        with self._lock:
            for current in self._unsealed():
                current.active_ns = now_ns
                self._interrupted.add(current.key)

    def _advance(self, now_ns: int) -> int:
        """No two messages share a time of arrival."""
        self._state.last_ns = max(now_ns, self._state.last_ns + 1)
        self._seal_superseded(self._state.last_ns)
        return self._state.last_ns

    def _find(self, key: PassKey) -> PassState:
        return next(each for each in self._state.passes if each.key == key)

    def _unsealed(self) -> list[PassState]:
        return [each for each in self._state.passes if not each.sealed]

    def _taking(self, pass_id: str) -> PassState | None:
        return next((each for each in self._unsealed() if each.pass_id == pass_id), None)

    def _open(self, frame: Frame, now_ns: int, after_silence: bool) -> PassState:
        state, earlier = self._state, self._state.closed.get(frame.pass_id)
        sensors = earlier.reopen(frame, idle=after_silence and not self._unsealed()) if earlier else {}
        if self._is_backed_up():
            raise InputError(f"{len(state.passes)} passes are still waiting for the solver")
        if len(unsealed := self._unsealed()) >= self._limits.open_passes:
            over = [each for each in unsealed if each.ended]
            if not over and not (unsealed[1:] and unsealed[0].is_overtaken_by(unsealed[1:])):
                raise InputError(f"limits.open_passes = {len(unsealed)} passes are open already")
            self._seal((over or unsealed)[0])
        return self._begin(frame.pass_id, now_ns, sensors)

    def _is_backed_up(self) -> bool:
        return len(self._state.passes) >= self._limits.open_passes + _MAX_UNWRITTEN_PASSES

    def _begin(self, pass_id: str, now_ns: int, sensors: dict[str, Sequence]) -> PassState:
        state = self._state
        for closed in state.closed.values():
            closed.timed_out, closed.first_times = False, {}
        state.closed.pop(pass_id, None)
        current = PassState(pass_id, now_ns, now_ns, counts={"rejected": state.unclaimed}, sensors=sensors)
        state.passes.append(current)
        state.unclaimed, state.unread_pass, state.newest_pass_ns = 0, None, now_ns
        return current

    def _seal_if_begun_anew(self, frame: Frame) -> None:
        """While the daemon was down, a simulator or a replay may have begun another pass of this id."""
        if (current := self._taking(frame.pass_id)) and current.key in self._interrupted:
            self._interrupted.remove(current.key)
            if current.is_begun_anew_by(frame):
                current.sealed = True

    def _seal_if_over(self, current: PassState) -> None:
        """With fewer sensors than inputs, one that has yet to be heard gets the time of a straggler."""
        all_heard = len(current.sensors) >= self._inputs
        if current.ended and all_heard and all(sequence.is_over for sequence in current.sensors.values()):
            self._seal(current)

    def _seal_superseded(self, now_ns: int) -> None:
        """After its `end`, or once a newer pass has begun, a pass waits only briefly for stragglers."""
        for current in self._unsealed():
            wait_ns = max(self._timing.straggler_wait_s * 1e9, _QUIET_GAPS * current.gap_ns)
            # A pass that went on for long after another began has not been replaced by it.
            replaced = self._state.newest_pass_ns > max(current.opened_ns, current.active_ns - wait_ns)
            ended = current.ended and not (self._inputs > 1 and current.awaits_an_end)
            if (ended or replaced) and now_ns - current.active_ns > wait_ns:
                self._seal(current)

    def _seal(self, current: PassState, timed_out: bool = False) -> None:
        current.sealed, closed = True, self._state.closed
        closed[current.pass_id] = Closed.of(current, timed_out)
        if len(closed) > _REMEMBERED_PASSES:
            del closed[next(iter(closed))]


def _counts(totals: Counter[str]) -> Counts:
    received = sum(totals[outcome] for outcome in ("used", "dropped", "rejected", "queued"))
    return Counts(**{**totals, "received": received, "lost": min(totals["lost"], _MAX_COUNT)})
