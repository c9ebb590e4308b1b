"""Recording on a thread of its own, so that a slow or full disk holds up nothing else."""

import fcntl
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from streamproc.config.root import Config
from streamproc.daemon.health import Alarms
from streamproc.daemon.queue import OVERHEAD_BYTES
from streamproc.errors import InputError, write_failure
from streamproc.storage.recording.series import RecordingSeries
from streamproc.storage.recording.writer import Recorded

_POLL_S = 0.1
_RETRY_S = 1.0


def recordings_folder(config: Config) -> Path:
    """The folder of the recordings and the checkpoint. No pass's name starts with an underscore."""
    return config.recording.dir or config.daemon.out / "_recordings"


class _Task(NamedTuple):
    run: Callable[[], None]
    size_bytes: int = 0
    is_message: bool = False


class Recorder:
    """Records messages in order. While the disk fails, up to `daemon.queue_mb` of them wait in memory.

    Entering it locks the folder against other recorders; leaving it writes what is still waiting.
    `attachments` go at the head of every file.
    """

    def __init__(
        self, folder: Path, config: Config, alarms: Alarms, attachments: Mapping[str, bytes]
    ) -> None:
        self.folder = folder
        self.recorded = self.unrecorded = 0
        self._config = config
        self._alarms = alarms
        self._attachments = attachments
        self._changed = threading.Condition()
        self._waiting: deque[_Task] = deque()
        self._waiting_bytes = self._last_lost_ns = 0
        self._closing = self._failing = False
        self._thread = threading.Thread(target=self._drain, name="recorder")

    def put(self, message: Recorded, label: str) -> None:
        size_bytes = message.size_bytes + OVERHEAD_BYTES
        if not self._add(_Task(partial(self._series.write, message, label), size_bytes, True)):
            self.unrecorded, self._last_lost_ns = self.unrecorded + 1, message.arrived_ns
            if not self._failing:
                self._alarms.sound("recording", "the disk cannot keep up")

    def attach(self, name: str, data: bytes) -> None:
        self._add(_Task(partial(self._series.attach, name, data), len(data) + OVERHEAD_BYTES))

    def carry(self, pose: Recorded) -> None:
        """Begin the next file with a pose that an earlier run recorded. Call it before any `put`."""
        self._series.carry(pose)

    def rotate(self) -> None:
        """Finish the file. The next message starts another."""
        self._add(_Task(self._series.finish, OVERHEAD_BYTES))

    def is_whole_since(self, arrived_ns: int) -> bool:
        """Whether every message since then is on the disk, or about to be."""
        return self._last_lost_ns < arrived_ns and not (self._failing and self._waiting)

    def __enter__(self) -> Self:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = (self.folder / ".lock").open("a")
        except OSError as error:
            raise InputError(f"cannot use {self.folder} for recordings: {write_failure(error)}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"another streamproc is recording in {self.folder}") from None
        self._series = RecordingSeries(self.folder, self._config.recording, self._attachments)
        self.first_number = self._series.next_number
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join()
        self.unrecorded += sum(task.is_message for task in self._waiting)
        self._lock.close()

    def _add(self, task: _Task) -> bool:
        with self._changed:
            if has_room := self._waiting_bytes <= self._config.daemon.queue_mb * 1e6:
                self._waiting.append(task)
                self._waiting_bytes += task.size_bytes
                self._changed.notify()
        return has_room

    def _drain(self) -> None:
        checked_s, closing = 0.0, False
        while not closing:
            with self._changed:
                if self._failing:
                    self._changed.wait_for(lambda: self._closing, _RETRY_S)
                else:
                    self._changed.wait_for(lambda: self._closing or self._waiting, _POLL_S)
                closing = self._closing
            try:
                self._write_waiting()
                self._series.finish() if closing else self._series.sync_if_due()
                # Without this, the alarm would neither come nor go while no sensor sends.
                if self._failing or time.monotonic() - checked_s >= _RETRY_S:
                    checked_s = time.monotonic()
                    self._series.check_space()
                    self._failing = False
                    self._alarms.clear("recording")
            except Exception as error:
                self._failing = True
                self._alarms.sound("recording", error)

    def _write_waiting(self) -> None:
        while self._waiting:
            task = self._waiting[0]
            task.run()
            self.recorded += task.is_message
            with self._changed:
                self._waiting.popleft()
                self._waiting_bytes -= task.size_bytes
            self._series.sync_if_due()
