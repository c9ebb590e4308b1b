"""A folder of numbered recordings, as the daemon and `record` write it."""

import re
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack

from streamproc.config.recording import RecordingConfig
from streamproc.errors import InputError
from streamproc.storage.atomic import require_free_space, sync_folder
from streamproc.storage.recording.scanner import scan
from streamproc.storage.recording.writer import EARLIER_POSES, Recorded, RecordingWriter
from streamproc.wire.codec import decode
from streamproc.wire.inbound import Pose

# The index of a file stays in memory until the file is finished.
_MAX_MESSAGES = 20_000
_CARRIED_POSES = 20_000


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
    """Writes files that can each be read alone: they begin with `attachments` and with the latest poses.

    After an `OSError` the next write starts a new file.
    """

    def __init__(
        self, folder: Path, settings: RecordingConfig, attachments: Mapping[str, bytes] | None = None
    ) -> None:
        self.next_number = max((number for number, _ in numbered_files(folder)), default=0) + 1
        self._folder = folder
        self._settings = settings
        self._writer: RecordingWriter | None = None
        self._unsynced_since_s: float | None = None
        self._head = dict(attachments or {})
        self._unattached: dict[str, bytes] = {}
        self._poses: deque[tuple[bytes, int]] = deque(maxlen=_CARRIED_POSES)

    def check_space(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        require_free_space(self._folder, self._settings.min_free_mb)

    def carry(self, message: Recorded) -> None:
        """Put a message at the head of the next file, if it is a valid pose."""
        if message.is_pose:
            with suppress(InputError):
                decode(message.parts, {"pose": Pose})
                self._poses.append((msgpack.packb(list(message.parts)), message.arrived_ns))

    def attach(self, name: str, data: bytes) -> None:
        """Add to the open file, or else to the next."""
        if self._writer is None:
            self._unattached[name] = data
        else:
            with self._abandoning(self._writer):
                self._writer.attach(name, data)

    def write(self, message: Recorded, label: str) -> None:
        """Record a message. `label` ends the name of the file, if this message starts one."""
        if self._is_full:
            self.finish()
        try:
            self.check_space()
        except OSError:
            self.finish()
            raise
        writer = self._writer = self._writer or self._start(label)
        with self._abandoning(writer):
            writer.write(message)
        self._unattached = {}
        self.carry(message)
        self._unsynced_since_s = self._unsynced_since_s or time.monotonic()

    @property
    def _is_full(self) -> bool:
        writer, most_bytes = self._writer, self._settings.rotate_mb * 1e6
        return writer is not None and (writer.size_bytes >= most_bytes or writer.count >= _MAX_MESSAGES)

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
        poses = {EARLIER_POSES: msgpack.packb(list(self._poses))} if self._poses else {}
        self.next_number += 1
        path = self._folder / f"{self.next_number - 1:06d}-{label}.mcap"
        writer = RecordingWriter(path, self._head | poses | self._unattached)
        sync_folder(self._folder)
        return writer

    @contextmanager
    def _abandoning(self, writer: RecordingWriter) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._writer = None
            writer.abandon()
            raise
