"""Keeping a checkpoint, and after a crash catching up from it and the daemon's own recordings."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import structlog

from streamproc.daemon.alarms import Alarms
from streamproc.daemon.recorder import Recorder
from streamproc.errors import InputError
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.pipeline.engine import Engine
from streamproc.storage.checkpoint import Checkpoint, result_settings
from streamproc.storage.products import ProductWriter
from streamproc.storage.recording.reader import Recording
from streamproc.storage.recording.series import files_since
from streamproc.storage.recording.writer import Recorded
from streamproc.wire.codec import decode
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

_PERIOD_S = 1.0
_MAX_ATTEMPTS = 10
_FRAME = {"frame": Frame}


class Recovery:
    def __init__(self, engine: Engine, writer: ProductWriter, recorder: Recorder, alarms: Alarms) -> None:
        self.needed_since_ns: int | None = None
        self._engine = engine
        self._writer = writer
        self._alarms = alarms
        self._folder = recorder.folder
        self._path = recorder.folder / "checkpoint.json"
        self._first_recording = recorder.first_number
        self._settings = result_settings(engine.config)
        self._attempts = self._used_at_start = 0
        self._saved: tuple[float, object] = 0.0, None
        self._views: dict[int, float] = {}

    def restore(self, enqueue: Callable[[AdmittedFrame | None, int], None]) -> None:
        """Put back the ledger and the frames that had not been solved."""
        if (checkpoint := self._load()) is None:
            return self.save()
        self._attempts = checkpoint.attempts = checkpoint.attempts + 1
        self._write(checkpoint)
        self._first_recording, books = checkpoint.first_recording, checkpoint.books
        self._engine.ledger.restore(books)
        for pass_id in checkpoint.folders:
            self._writer.adopt(pass_id)
        for account in books.accounts:
            if record := checkpoint.passes.get(account.opened_ns):
                self._engine.resume(account, record)
                self._views.update(record.views)
        unsolved = {stamp: account for account in books.accounts for stamp in account.waiting}
        counted_ns = books.last_ns
        for parts, stamp in self._read(min(unsolved, default=counted_ns + 1)):
            if stamp in unsolved:
                enqueue(
                    AdmittedFrame(decode(parts, _FRAME), unsolved.pop(stamp), stamp), sum(map(len, parts))
                )
            elif stamp > counted_ns:
                enqueue(self._engine.intake.receive(parts, stamp), sum(map(len, parts)))
        for stamp, account in unsolved.items():
            self._engine.ledger.settle(account, stamp, "dropped")
        self._used_at_start = self._engine.ledger.totals().used
        log.info("resuming", passes=[each.pass_id for each in books.accounts], views=len(self._views))

    def earlier_frames(self) -> Iterator[tuple[AdmittedFrame, float]]:
        """The frames that the models need again, each with the effort that it had."""
        views, self._views = self._views, {}
        accounts = self._engine.ledger.accounts()
        last_ns = max(views, default=0)
        for parts, stamp in self._read(min(views)) if views else ():
            if stamp in views:
                frame = decode(parts, _FRAME)
                account = next(each for each in accounts if each.pass_id == frame.pass_id)
                yield AdmittedFrame(frame, account, stamp), views.pop(stamp)
            if stamp >= last_ns:
                break
        if views:
            log.warning("catching up is incomplete", cause=f"{len(views)} frame(s) are not in the recordings")

    def save(self, only_if_due: bool = False) -> None:
        """Call it between steps of the solver, on its thread."""
        ledger, (saved_s, saved) = self._engine.ledger, self._saved
        if only_if_due and (time.monotonic() - saved_s < _PERIOD_S or ledger.totals() == saved):
            return
        self._saved = time.monotonic(), ledger.totals()
        # A frame that kills the process would do so after every restart, before any other is used.
        if ledger.totals().used > self._used_at_start:
            self._attempts = 0
        try:
            checkpoint = Checkpoint(
                settings=self._settings,
                first_recording=self._first_recording,
                attempts=self._attempts,
                books=ledger.snapshot(),
                passes=self._engine.snapshot(),
                folders=list(self._writer.writing),
            )
        except Exception as error:
            return self._alarms.sound("checkpoint", repr(error))
        self._write(checkpoint)

    def discard(self) -> None:
        """After a clean stop there is nothing to resume."""
        with suppress(OSError):
            self._path.unlink()

    def _write(self, checkpoint: Checkpoint) -> None:
        views = (record.views[0][0] for record in checkpoint.passes.values() if record.views)
        waiting = (stamp for account in checkpoint.books.accounts for stamp in account.waiting)
        self.needed_since_ns = min((*views, *waiting), default=checkpoint.books.last_ns or None)
        try:
            checkpoint.save(self._path)
        except (OSError, ValueError) as error:
            self._alarms.sound("checkpoint", error)
        else:
            self._alarms.clear("checkpoint")

    def _load(self) -> Checkpoint | None:
        if not self._path.exists():
            return None
        try:
            checkpoint = Checkpoint.load(self._path)
            if checkpoint.settings != self._settings:
                raise InputError("the configuration has changed")
            if checkpoint.attempts >= _MAX_ATTEMPTS:
                raise InputError(f"{checkpoint.attempts} restarts in a row died while catching up")
        except InputError as error:
            log.error("checkpoint set aside", cause=str(error))
            with suppress(OSError):
                self._path.replace(self._path.with_name("checkpoint-unused.json"))
            return None
        return checkpoint

    def _read(self, since_ns: int) -> Iterator[Recorded]:
        try:
            yield from Recording(files_since(self._folder, self._first_recording, since_ns)).raw(since_ns)
        except InputError as error:
            log.error("cannot catch up", cause=str(error))
