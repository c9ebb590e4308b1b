"""What became of every message, and which passes are open. The daemon's threads share one ledger.

It decides from the messages and their times of arrival alone, however far behind the solver is, so a
recording gives the decisions of the live run again.
"""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Literal

import structlog

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.pipeline.admission.pass_state import AdmittedFrame, Closed, PassState
from streamproc.pipeline.admission.sequence import Sequence
from streamproc.wire.inbound import End, Frame
from streamproc.wire.outbound import Counts

log = structlog.get_logger()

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
    accounts: list[PassState] = field(default_factory=list)
    closed: dict[str, Closed] = field(default_factory=dict)
    unclaimed: int = 0
    unread_pass: str | None = None


class Ledger:
    def __init__(self, config: Config) -> None:
        self._timing, self._limits = config.daemon, config.limits
        self._inputs = len(set(config.daemon.inputs))
        self._lock = Lock()
        self._books = LedgerState()
        self._past: Counter[str] = Counter()

    def arrive(self, frame: Frame, now_ns: int = 0) -> AdmittedFrame:
        """Count a frame as queued; or as rejected, raising `InputError` with the cause."""
        with self._lock:
            after_silence = now_ns - self._books.last_ns > self._timing.straggler_wait_s * 1e9
            now_ns, account = self._advance(now_ns), None
            try:
                account = self._taking(frame.pass_id) or self._open(frame, now_ns, after_silence)
                restarted = account.take(frame, now_ns, self._limits)
            except InputError:
                account.count("rejected") if account else self._past.update(rejected=1)
                raise
            ticket = AdmittedFrame(frame, account, now_ns)
            self._seal_if_over(account)
        if restarted:
            log.warning("sensor restarted", pass_id=frame.pass_id, sensor=frame.sensor, seq=frame.seq)
        return ticket

    def announce(self, end: End, now_ns: int = 0) -> None:
        with self._lock:
            now_ns, books = self._advance(now_ns), self._books
            # A pass none of whose frames could be read still gets its summary.
            unread = end.pass_id == books.unread_pass and end.pass_id not in books.closed
            if unread and not self._is_backed_up():
                self._begin(end.pass_id, now_ns, {})
            if account := self._taking(end.pass_id):
                account.ended, account.active_ns = True, now_ns
                for sensor, count in end.frames.items():
                    if sensor in account.sensors or len(account.sensors) < self._limits.sensors:
                        account.sensors.setdefault(sensor, Sequence()).announce(count)
                self._seal_if_over(account)

    def malformed(self, now_ns: int = 0, pass_id: str | None = None) -> None:
        """A message that could not be read. It counts toward the newest open pass, or else the next."""
        with self._lock:
            self._advance(now_ns)
            if unsealed := self._unsealed():
                unsealed[-1].count("rejected")
            else:
                self._books.unclaimed += 1
                self._books.unread_pass = pass_id or self._books.unread_pass

    def settle(
        self, account: PassState, arrived_ns: int, outcome: Literal["used", "dropped", "rejected"]
    ) -> None:
        """A queued frame has left the queue."""
        with self._lock:
            account.waiting.remove(arrived_ns)
            account.count(outcome)

    def expire(self, now_ns: int) -> None:
        """Seal passes that have gone quiet. Only a live clock times a pass out: a recording's pause may
        be one in which nobody listened."""
        with self._lock:
            self._seal_superseded(now_ns)
            for account in self._unsealed():
                if now_ns - account.active_ns > self._timing.pass_timeout_s * 1e9:
                    self._seal(account, timed_out=not account.ended)

    def seal_all(self) -> None:
        with self._lock:
            for account in self._unsealed():
                self._seal(account)

    def finished(self) -> PassState | None:
        """A pass that is ready to close."""
        with self._lock:
            return next((each for each in self._books.accounts if each.sealed and not each.waiting), None)

    def close(self, account: PassState) -> Counts:
        with self._lock:
            self._books.accounts.remove(account)
            self._past += account.totals()
            return _counts(account.totals())

    def accounts(self) -> tuple[PassState, ...]:
        with self._lock:
            return tuple(self._books.accounts)

    def totals(self) -> Counts:
        with self._lock:
            past = self._past + Counter(rejected=self._books.unclaimed)
            return _counts(sum((account.totals() for account in self._books.accounts), past))

    def snapshot(self) -> LedgerState:
        with self._lock:
            books = self._books
            return replace(books, accounts=deepcopy(books.accounts), closed=dict(books.closed))

    def restore(self, books: LedgerState) -> None:
        with self._lock:
            self._books = books

    def excuse_silence(self, now_ns: int) -> None:
        """Nobody listened until now, so no pass has been quiet."""
        with self._lock:
            for account in self._unsealed():
                account.active_ns = now_ns

    def _advance(self, now_ns: int) -> int:
        """No two messages share a time of arrival."""
        self._books.last_ns = max(now_ns, self._books.last_ns + 1)
        self._seal_superseded(self._books.last_ns)
        return self._books.last_ns

    def _unsealed(self) -> list[PassState]:
        return [account for account in self._books.accounts if not account.sealed]

    def _taking(self, pass_id: str) -> PassState | None:
        return next((account for account in self._unsealed() if account.pass_id == pass_id), None)

    def _open(self, frame: Frame, now_ns: int, after_silence: bool) -> PassState:
        books, earlier = self._books, self._books.closed.get(frame.pass_id)
        sensors = earlier.reopen(frame, idle=after_silence and not self._unsealed()) if earlier else {}
        if self._is_backed_up():
            raise InputError(f"{len(books.accounts)} passes are still waiting for the solver")
        if len(unsealed := self._unsealed()) >= self._limits.open_passes:
            over = [account for account in unsealed if account.ended]
            if not over and not (unsealed[1:] and unsealed[0].is_overtaken_by(unsealed[1:])):
                raise InputError(f"limits.open_passes = {len(unsealed)} passes are open already")
            self._seal((over or unsealed)[0])
        return self._begin(frame.pass_id, now_ns, sensors)

    def _is_backed_up(self) -> bool:
        return len(self._books.accounts) >= self._limits.open_passes + _MAX_UNWRITTEN_PASSES

    def _begin(self, pass_id: str, now_ns: int, sensors: dict[str, Sequence]) -> PassState:
        books = self._books
        for closed in books.closed.values():
            closed.timed_out = False
        books.closed.pop(pass_id, None)
        account = PassState(pass_id, now_ns, now_ns, counts={"rejected": books.unclaimed}, sensors=sensors)
        books.accounts.append(account)
        books.unclaimed, books.unread_pass, books.newest_pass_ns = 0, None, now_ns
        return account

    def _seal_if_over(self, account: PassState) -> None:
        """With fewer sensors than inputs, one that has yet to be heard gets the time of a straggler."""
        all_heard = len(account.sensors) >= self._inputs
        if account.ended and all_heard and all(sequence.is_over for sequence in account.sensors.values()):
            self._seal(account)

    def _seal_superseded(self, now_ns: int) -> None:
        """After its `end`, or once a newer pass has begun, a pass waits only briefly for stragglers."""
        for account in self._unsealed():
            wait_ns = max(self._timing.straggler_wait_s * 1e9, _QUIET_GAPS * account.gap_ns)
            # A pass that went on for long after another began has not been replaced by it.
            replaced = self._books.newest_pass_ns > max(account.opened_ns, account.active_ns - wait_ns)
            ended = account.ended and not (self._inputs > 1 and account.awaits_an_end)
            if (ended or replaced) and now_ns - account.active_ns > wait_ns:
                self._seal(account)

    def _seal(self, account: PassState, timed_out: bool = False) -> None:
        account.sealed, closed = True, self._books.closed
        closed[account.pass_id] = Closed.of(account, timed_out)
        if len(closed) > _REMEMBERED_PASSES:
            del closed[next(iter(closed))]


def _counts(totals: Counter[str]) -> Counts:
    received = sum(totals[outcome] for outcome in ("used", "dropped", "rejected", "queued"))
    return Counts(**{**totals, "received": received, "lost": min(totals["lost"], _MAX_COUNT)})
