"""Recordings as a source of messages."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import structlog

from streamproc.errors import InputError
from streamproc.storage.recording.scanner import earlier_poses, is_mcap, scan
from streamproc.storage.recording.writer import Recorded
from streamproc.wire.codec import decode
from streamproc.wire.inbound import INBOUND, End, Frame, Pose

log = structlog.get_logger()


def recording_files(path: Path) -> list[Path]:
    """The recording at `path`, or those in a folder in the order they were made. Empty if there are none."""
    if not path.is_dir():
        return [path] if path.is_file() and is_mcap(path) else []
    files = (each for each in path.iterdir() if each.suffix.lower() == ".mcap" and each.name[0] != ".")
    return sorted(files, key=lambda each: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), each.name))


class Recording:
    """Files that are read one after another as one stream. `losses` says what could not be read."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = list(files)
        self.losses: list[str] = []

    def raw(self, since_ns: int = 0) -> Iterator[Recorded]:
        """Every whole message as it arrived, malformed ones included. Before `since_ns`, only the poses.

        Poses that a file carries from before its beginning come with the time of its first message.
        """
        last_ns = -1
        for path in self.files:
            carried = [each for each in earlier_poses(path) if each.arrived_ns > last_ns]
            for message in scan(path, partial(self._note_loss, path), since_ns):
                yield from (Recorded(each.parts, message.arrived_ns) for each in carried)
                carried, last_ns = [], message.arrived_ns
                yield message

    def __bool__(self) -> bool:
        return bool(self.files)

    def __len__(self) -> int:
        """The number of frames, which takes reading the files."""
        return sum(each.parts[0] == b"frame" for path in self.files for each in scan(path, lambda _: None))

    def __iter__(self) -> Iterator[Frame | Pose | End]:
        for recorded in self.raw():
            try:
                yield decode(recorded.parts, INBOUND)
            except InputError as error:
                log.warning("message rejected", cause=str(error))

    def _note_loss(self, path: Path, loss: str) -> None:
        if (line := f"{path}: {loss}") not in self.losses:
            self.losses.append(line)
            log.warning("recording damaged", file=str(path), cause=loss)
