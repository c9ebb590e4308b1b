"""Recording on a thread of its own, so that a slow or full disk holds up nothing else."""

import fcntl
import queue
import threading
import time
from pathlib import Path
from typing import Self

from streamproc.config.root import Config
from streamproc.daemon.alarms import Alarms
from streamproc.daemon.queue import OVERHEAD_BYTES
from streamproc.errors import InputError, write_failure
from streamproc.storage.recording.series import RecordingSeries
from streamproc.storage.recording.writer import Recorded

_POLL_S = 0.1
_RETRY_S = 2.0


def recordings_folder(config: Config) -> Path:
    """No pass's name starts with an underscore."""
    return config.recording.dir or config.daemon.out / "_recordings"


class Recorder:
    """Entering it locks the folder against other recorders; leaving it writes what is still waiting."""

    def __init__(self, folder: Path, config: Config, alarms: Alarms) -> None:
        self.folder = folder
        self.recorded = 0
        self._config = config
        self._alarms = alarms
        self._waiting: queue.SimpleQueue[tuple[Recorded, str] | None] = queue.SimpleQueue()
        self._closing = False
        self._thread = threading.Thread(target=self._drain, name="recorder")
        # Each of these has one thread that changes it.
        self._put_bytes = self._taken_bytes = self._overflowed = self._failed = 0
        self._retry_at_s = 0.0

    @property
    def unrecorded(self) -> int:
        return self._overflowed + self._failed

    def put(self, message: Recorded, label: str) -> None:
        if self._put_bytes - self._taken_bytes > self._config.daemon.queue_mb * 1e6:
            self._overflowed += 1
            self._alarms.sound("recording", "the disk cannot keep up")
        else:
            self._put_bytes += _size_bytes(message)
            self._waiting.put((message, label))

    def rotate(self) -> None:
        """Finish the file. The next message starts another."""
        self._waiting.put(None)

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
        self._series = RecordingSeries(self.folder, self._config.recording)
        self.first_number = self._series.next_number
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.rotate()
        self._closing = True
        self._thread.join()
        self._lock.close()

    def _drain(self) -> None:
        while not (self._closing and self._waiting.empty()):
            try:
                self._series.sync_if_due()
                entry = self._waiting.get(timeout=_POLL_S)
                self._write(*entry) if entry else self._series.finish()
            except queue.Empty:
                pass
            except Exception as error:
                self._retry_at_s = time.monotonic() + _RETRY_S
                self._alarms.sound("recording", error)

    def _write(self, message: Recorded, label: str) -> None:
        self._taken_bytes += _size_bytes(message)
        written = False
        try:
            if time.monotonic() >= self._retry_at_s:
                self._series.write(message, label)
                written = True
        finally:
            self.recorded, self._failed = self.recorded + written, self._failed + (not written)
        if written and self._waiting.empty():
            self._alarms.clear("recording")


def _size_bytes(message: Recorded) -> int:
    return sum(map(len, message.parts)) + OVERHEAD_BYTES
