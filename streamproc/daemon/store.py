"""The daemon's products on disk. A disk that fails raises an alarm, and the processing goes on."""

import sqlite3
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import structlog

from streamproc.config.root import Config
from streamproc.daemon.health import Alarms
from streamproc.errors import InputError
from streamproc.models.model import State
from streamproc.storage.atomic import require_free_space
from streamproc.storage.history import ResultHistory
from streamproc.storage.products import ProductWriter, array_bytes, file_of
from streamproc.storage.recording.context import calibration_digest
from streamproc.storage.state import load_state, save_state
from streamproc.wire.base import PassMessage
from streamproc.wire.catch_up import is_final
from streamproc.wire.outbound import Summary, Swath
from streamproc.wire.quicklook import Quicklook

log = structlog.get_logger()

_MAX_HELD_RESULTS = 4096
_NAMES_TO_REPORT = 16
_RETRY_S = 1.0
_ROOM_MB = 8.0
# The netCDF library reports a failed write as a RuntimeError.
_DISK_FAULTS = (OSError, RuntimeError, sqlite3.Error)


class ProductStore:
    """Writes final results to the files of their pass, and then to the history that subscribers ask.

    While the disk fails it holds them in memory, up to `daemon.queue_mb`, and tries again. The history and
    the latest self-calibration are in `state_folder`; without one, nothing is kept from run to run.
    `has_news` says that the files have changed since `commit`, and `given_up` names those that lost results.
    """

    def __init__(self, config: Config, alarms: Alarms, state_folder: Path | None) -> None:
        self.writer = ProductWriter(config.daemon.out, config)
        self.calibration_digest = calibration_digest(config)
        self.history = None
        if state_folder and config.daemon.history_mb:
            self.history = ResultHistory(state_folder / "history.sqlite", config.daemon.history_mb)
        self.has_news = False
        self.last_fault = ""
        self.given_up: deque[str] = deque(maxlen=_NAMES_TO_REPORT)
        self._learnt_path = state_folder and state_folder / "self_calibration.npz"
        self._max_bytes = config.daemon.queue_mb * 1e6
        self._alarms = alarms
        self._for_files: list[PassMessage] = []
        self._for_history: list[PassMessage] = []
        self._lost: dict[str, set[str]] = {}
        self._failed_s: float | None = None

    @property
    def is_level(self) -> bool:
        """Whether no result waits for the disk."""
        return not (self._for_files or self._for_history)

    def open(self, history_place: int | None) -> None:
        """Take up the history of an earlier run, as far as a checkpoint knew it."""
        if self.history:
            try:
                self.history.open(history_place)
            except _DISK_FAULTS as error:
                self._fail(error)

    def self_calibration(self) -> State | None:
        """What the last pass of an earlier run learnt, if that had the same calibration."""
        if self._learnt_path and self._learnt_path.exists():
            try:
                saved = load_state(self._learnt_path)
                return saved.get("state") if saved.get("calibration") == self.calibration_digest else None
            except InputError as error:
                log.warning("self-calibration starts afresh", cause=str(error))
        return None

    def claim(self, pass_ids: Iterable[str]) -> None:
        """Make folders for these passes. A failure shows when a product is written."""
        for pass_id in set(pass_ids) - set(self.writer.open_passes):
            with suppress(OSError):
                self.writer.claim(pass_id)
                self.has_news = True

    def keep(self, results: Iterable[PassMessage], retry_now: bool = False) -> list[PassMessage]:
        """Write the final ones among the results, and give them as they are to be published."""
        finals: list[PassMessage] = []
        for result in filter(is_final, results):
            finals += [result, *_quicklook(result)]
        self._for_files += finals
        is_due = self._failed_s is not None and (retry_now or time.monotonic() - self._failed_s >= _RETRY_S)
        written = self._flush() if finals or is_due else {}
        unwritten = self.unwritten()
        return [
            written.get(id(each)) or each.lacking(unwritten.get(each.pass_id, set()))
            if isinstance(each, Summary)
            else each
            for each in finals
        ]

    def keep_for_now(self, pass_id: str, results: Iterable[PassMessage]) -> None:
        """Write the last results of a pass that the next start will take up again. Nobody is told of them."""
        try:
            self.writer.suspend(pass_id)
            for result in results:
                if isinstance(result, Summary):
                    result = result.model_copy(update={"complete": False, "suspended": True})
                self.writer.write(result)
        except _DISK_FAULTS as error:
            self._fail(error)
            self.given_up.append(f"{pass_id}/summary.json")

    def commit(self) -> None:
        """Serve the results so far to those who catch up: no restart will take them back."""
        self.has_news = False
        if self.history:
            self.history.commit()

    def unwritten(self) -> dict[str, set[str]]:
        """By pass, the files that lack results."""
        files = {pass_id: set(names) for pass_id, names in self._lost.items()}
        for result in self._for_files:
            if not isinstance(result, Quicklook):
                files.setdefault(result.pass_id, set()).add(file_of(result))
        return files

    def _flush(self) -> dict[int, PassMessage]:
        """Write what waits. Gives the results as they were written, by the id of each."""
        waiting, self._for_files, written = self._for_files, [], {}
        self._failed_s, blocked = None, set[str]()
        held_bytes = sum(map(array_bytes, waiting))
        for done, result in enumerate(waiting):
            try:
                if result.pass_id not in blocked:
                    written[id(result)] = self._write(result)
            except Exception as error:
                self._fail(error)
                if isinstance(error, _DISK_FAULTS) and self._can_hold(len(waiting) - done, held_bytes):
                    blocked.add(result.pass_id)
                else:
                    self._give_up(result, error)
            if result.pass_id in blocked:
                self._for_files.append(result)
            else:
                held_bytes -= array_bytes(result)
                self._for_history += [written.get(id(result), result)] if self.history else []
                self.has_news = True
        self._flush_history()
        if self._failed_s is None:
            try:
                require_free_space(self.writer.out, _ROOM_MB)
                self._alarms.clear("products")
            except OSError as error:
                self._fail(error)
        return written

    def _write(self, result: PassMessage) -> PassMessage:
        if isinstance(result, Quicklook):
            return result
        if not isinstance(result, Summary):
            return self.writer.write(result)
        if self._learnt_path and result.self_calibration is not None:
            self._learnt_path.parent.mkdir(parents=True, exist_ok=True)
            saved = {"calibration": self.calibration_digest, "state": result.self_calibration}
            save_state(self._learnt_path, saved)
        written = self.writer.write(result.lacking(self._lost.get(result.pass_id, set())))
        self._lost.pop(result.pass_id, None)
        return written

    def _flush_history(self) -> None:
        if self.history and (waiting := self._for_history):
            try:
                self.history.append(waiting)
                self._for_history = []
            except Exception as error:
                self._fail(error)
                if not self._can_hold(len(waiting), sum(map(array_bytes, waiting))):
                    log.error("results lost to those who catch up", count=len(waiting), cause=str(error))
                    self._for_history = []
                    self.history.note_lost(waiting)

    def _can_hold(self, results: int, size_bytes: int) -> bool:
        return results <= _MAX_HELD_RESULTS and size_bytes <= self._max_bytes

    def _fail(self, error: Exception) -> None:
        self._failed_s, self.last_fault = time.monotonic(), str(error)
        self._alarms.sound("products", error)

    def _give_up(self, result: PassMessage, error: Exception) -> None:
        log.error("product lost", pass_id=result.pass_id, kind=result.kind, cause=str(error))
        if (name := f"{result.pass_id}/{file_of(result)}") not in self.given_up:
            self.given_up.append(name)
        self._lost.setdefault(result.pass_id, set()).add(file_of(result))
        if isinstance(result, Summary):
            del self._lost[result.pass_id]
            with suppress(OSError):
                self.writer.release(result.pass_id)


def _quicklook(result: PassMessage) -> list[PassMessage]:
    try:
        return [Quicklook.of(result, result.pass_id, result.first_row)] if isinstance(result, Swath) else []
    except Exception as error:  # a model from outside may give rows of any form
        log.warning("no quicklook", pass_id=result.pass_id, cause=repr(error)[:300])
        return []
