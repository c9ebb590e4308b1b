"""A folder of numbered recordings, as the daemon and `record` write it."""

import re
import time
from pathlib import Path

from streamproc.config.recording import RecordingConfig
from streamproc.storage.atomic import require_free_space, sync_folder
from streamproc.storage.recording.scanner import scan
from streamproc.storage.recording.writer import Recorded, RecordingWriter

# The index of a file stays in memory until the file is finished.
_MAX_MESSAGES = 20_000


def numbered_files(folder: Path) -> list[tuple[int, Path]]:
    matches = ((re.fullmatch(r"([0-9]{6,})-.+\.mcap", path.name), path) for path in folder.glob("*.mcap"))
    return sorted((int(match[1]), path) for match, path in matches if match)


def files_since(folder: Path, first_number: int, since_ns: int) -> list[Path]:
    """The files that can hold a message which arrived at `since_ns` or later."""
    files: list[Path] = []
    for number, path in reversed(numbered_files(folder)):
        if number >= first_number:
            files.insert(0, path)
            first = next(scan(path, lambda _: None), None)
            if first is not None and first.arrived_ns <= since_ns:
                break
    return files


class RecordingSeries:
    """After an `OSError` the next write starts a new file."""

    def __init__(self, folder: Path, settings: RecordingConfig) -> None:
        self.next_number = max((number for number, _ in numbered_files(folder)), default=0) + 1
        self._folder = folder
        self._settings = settings
        self._writer: RecordingWriter | None = None
        self._unsynced_since_s: float | None = None

    def write(self, message: Recorded, label: str) -> None:
        """`label` ends the name of the file, if this message starts one."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            require_free_space(self._folder, self._settings.min_free_mb)
        except OSError:
            self.finish()
            raise
        writer = self._writer = self._writer or self._start(label)
        try:
            writer.write(message)
        except OSError:
            self._writer = None
            writer.abandon()
            raise
        self._unsynced_since_s = self._unsynced_since_s or time.monotonic()
        if writer.size_bytes >= self._settings.rotate_mb * 1e6 or writer.count >= _MAX_MESSAGES:
            self.finish()

    def sync_if_due(self) -> None:
        since_s = self._unsynced_since_s
        if self._writer and since_s and time.monotonic() - since_s >= self._settings.sync_s:
            self._unsynced_since_s = None
            self._writer.sync()

    def finish(self) -> None:
        writer, self._writer, self._unsynced_since_s = self._writer, None, None
        if writer:
            writer.close()

    def _start(self, label: str) -> RecordingWriter:
        self.next_number += 1
        writer = RecordingWriter(self._folder / f"{self.next_number - 1:06d}-{label}.mcap")
        sync_folder(self._folder)
        return writer
