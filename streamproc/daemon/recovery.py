"""Keeping a checkpoint, and after a crash or a stop catching up from it and the daemon's own recordings."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile

import structlog

from streamproc.daemon.health import Alarms
from streamproc.daemon.recorder import Recorder
from streamproc.daemon.store import ProductStore
from streamproc.errors import InputError
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.pipeline.engine import Engine
from streamproc.storage.checkpoint import Checkpoint, CheckpointFile, result_settings
from streamproc.storage.recording.reader import Recording
from streamproc.storage.recording.series import files_since
from streamproc.storage.recording.writer import Recorded
from streamproc.wire.base import PassMessage

log = structlog.get_logger()

_PERIOD_S = 1.0
_MAX_ATTEMPTS = 10
# A pass that was closed this long after the last checkpoint was not closed by the stop or the crash.
_STALE_S = 120.0
_END_OF_TIME_NS = 2**63


class Recovery:
    """Saves and restores the checkpoint, and reads what came after it.

    `needed_since_ns` is the arrival of the oldest message that a restart would read, and `last_arrival_ns`
    that of the last message of the run before.
    """

    def __init__(self, engine: Engine, store: ProductStore, recorder: Recorder, alarms: Alarms) -> None:
        self.needed_since_ns: int | None = None
        self.last_arrival_ns = 0
        self._engine = engine
        self._store = store
        self._recorder = recorder
        self._alarms = alarms
        self._file = CheckpointFile(recorder.folder)
        self._first_recording = recorder.first_number
        self._settings = result_settings(engine.config)
        self._attempts = self._used_at_start = self._backlog_ns = 0
        self._saved: tuple[float, object] = 0.0, None
        self._views: dict[int, tuple[PassKey, float]] = {}

    @property
    def has_checkpoint(self) -> bool:
        return self._file.path.exists()

    @property
    def can_resume(self) -> bool:
        """Whether the next start would find the checkpoint and every message that it needs."""
        return self._saved[1] is not None and self._recorder.is_whole_since(self.needed_since_ns or 1)

    def restore(self) -> bool:
        """Put back the ledger and the products' folders. True if there was a checkpoint to go on from."""
        checkpoint = self._load()
        self._store.open(checkpoint.history_place if checkpoint else None)
        if checkpoint is None:
            self.save()
            return False
        saved_s = self._file.path.stat().st_mtime
        self._first_recording, state = checkpoint.first_recording, checkpoint.ledger
        self._engine.intake.restore(state)
        self._used_at_start = (totals := self._engine.ledger.totals()).used
        self._attempts = checkpoint.attempts = checkpoint.attempts + 1
        if self._write(checkpoint):
            self._saved = 0.0, totals
        waiting = (stamp for each in state.passes for stamp in each.waiting)
        self._backlog_ns = min(waiting, default=state.last_ns + 1)
        self.last_arrival_ns = state.last_ns
        for message in self._read(state.last_ns, last_file_only=True):
            self.last_arrival_ns = max(self.last_arrival_ns, message.arrived_ns)
            self._recorder.carry(message)
        for key in (each.key for each in state.passes):
            if record := checkpoint.passes.get(key.opened_ns):
                self._engine.resume(key, record)
                self._views |= {stamp: (key, effort) for stamp, effort in record.views}
        self._reopen_folders(checkpoint, saved_s)
        if state.passes:
            log.info("resuming", passes=[each.pass_id for each in state.passes], views=len(self._views))
        return True

    def backlog(self) -> Iterator[Recorded]:
        """What the last run recorded and, as far as the checkpoint knows, did not solve."""
        return takewhile(lambda each: each.arrived_ns <= self.last_arrival_ns, self._read(self._backlog_ns))

    def recorded(self, first_ns: int, last_ns: int) -> Iterator[Recorded]:
        until_last = takewhile(lambda each: each.arrived_ns <= last_ns, self._read(first_ns))
        return (each for each in until_last if each.arrived_ns >= first_ns)

    def rebuilding_steps(self) -> Iterator[Callable[[], list[PassMessage]]]:
        """Steps that give the models the frames that they need again, each with the effort that it had."""
        views, self._views = self._views, {}
        passes = {stamp: key for stamp, (key, _) in views.items()}
        for admitted in self._engine.intake.used_before(passes, self._read(min(views))) if views else ():
            effort = views.pop(admitted.arrived_ns)[1]
            # Rows may become final on the way, so a gap is made known as soon as it shows.
            self._note_missing(views, [stamp for stamp in views if stamp < admitted.arrived_ns])
            yield partial(self._engine.solve_again, admitted, effort)
        self._note_missing(views, list(views))

    def save(self, only_if_due: bool = False, stopping: bool = False) -> bool:
        """Write the checkpoint, between steps of the solver and on its thread. True if it was written."""
        totals, (saved_s, saved) = self._engine.ledger.totals(), self._saved
        if only_if_due and (time.monotonic() - saved_s < _PERIOD_S or totals == saved):
            return False
        # A frame that kills the process would do so after every restart, before any other is used.
        if totals.used > self._used_at_start or stopping:
            self._attempts = 0
        self._saved, history = (time.monotonic(), None), self._store.history
        try:
            checkpoint = Checkpoint(
                settings=self._settings,
                first_recording=self._first_recording,
                attempts=self._attempts,
                ledger=self._engine.ledger.snapshot(),
                passes=self._engine.snapshot(),
                folders=list(self._store.writer.open_passes),
                detection_bytes=self._store.writer.detection_bytes(),
                history_place=history.newest if history else None,
            )
        except Exception as error:
            self._alarms.sound("checkpoint", repr(error))
            return False
        if written := self._write(checkpoint):
            self._saved = self._saved[0], totals
        return written

    def discard(self) -> None:
        """Delete the checkpoint, as there is nothing to resume."""
        self._file.delete()

    def _write(self, checkpoint: Checkpoint) -> bool:
        try:
            self._file.save(checkpoint)
        except (OSError, ValueError, TypeError) as error:
            self._alarms.sound("checkpoint", error)
            return False
        self._alarms.clear("checkpoint")
        views = (record.views[0][0] for record in checkpoint.passes.values() if record.views)
        waiting = (stamp for each in checkpoint.ledger.passes for stamp in each.waiting)
        self.needed_since_ns = min((*views, *waiting), default=checkpoint.ledger.last_ns or None)
        return True

    def _load(self) -> Checkpoint | None:
        if not self._file.path.exists():
            return None
        try:
            checkpoint = self._file.load()
            if checkpoint.settings != self._settings:
                raise InputError("the configuration has changed")
            if checkpoint.attempts >= _MAX_ATTEMPTS:
                raise InputError(f"{checkpoint.attempts} restarts in a row died while catching up")
        except InputError as error:
            log.error("checkpoint set aside", cause=str(error))
            self._file.set_aside()
            return None
        return checkpoint

    def _reopen_folders(self, checkpoint: Checkpoint, saved_s: float) -> None:
        """Products that the recordings may not give again are kept aside."""
        needed_ns = min(self._views, default=_END_OF_TIME_NS)
        reaches_back = not self._views or any(
            m.arrived_ns == needed_ns for m in self.recorded(needed_ns, needed_ns)
        )
        for pass_id in checkpoint.folders:
            keep_after_s = saved_s + _STALE_S if reaches_back else 0.0
            try:
                self._store.writer.reopen(pass_id, checkpoint.detection_bytes.get(pass_id), keep_after_s)
            except OSError as error:
                log.error("cannot take back later products", pass_id=pass_id, cause=str(error))

    def _note_missing(self, views: dict[int, tuple[PassKey, float]], stamps: list[int]) -> None:
        missing: dict[PassKey, list[int]] = {}
        for stamp in stamps:
            missing.setdefault(views.pop(stamp)[0], []).append(stamp)
        for key, own in missing.items():
            cause = f"{len(own)} frame(s) are not in the recordings"
            log.warning("catching up is incomplete", pass_id=key.pass_id, cause=cause)
            self._engine.note_missing(key, own)

    def _read(self, since_ns: int, last_file_only: bool = False) -> Iterator[Recorded]:
        try:
            files = files_since(
                self._recorder.folder, self._first_recording, _END_OF_TIME_NS if last_file_only else since_ns
            )
            yield from Recording(files).raw(since_ns)
        except InputError as error:
            log.error("cannot catch up", cause=str(error))
