"""Writing one recording."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import msgpack
import zstandard
from mcap.writer import Writer

from streamproc.version import __version__
from streamproc.wire.codec import Part
from streamproc.wire.inbound import INBOUND

FORMAT_VERSION = 1
METADATA_NAME = "streamproc"
# The attachment with the poses that came before the file began.
EARLIER_POSES = "poses.msgpack"
MAX_POSE_BYTES = 8192


class Recorded(NamedTuple):
    """A multipart message as it arrived, and when, in Unix time."""

    parts: Sequence[Part]
    arrived_ns: int

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self.parts))

    @property
    def is_pose(self) -> bool:
        return self.parts[0] == b"pose" and self.size_bytes <= MAX_POSE_BYTES


class RecordingWriter:
    """Writes a new MCAP file that begins with `attachments`. Raises `FileExistsError` rather than overwrite.

    Each message is a msgpack array of its parts, alone in a compressed and checksummed chunk, so that damage
    costs only the messages that it touches.
    """

    def __init__(self, path: Path, attachments: Mapping[str, bytes] | None = None) -> None:
        self.path = path
        self.count = 0
        self._file = path.open("xb")
        self._mcap = Writer(self._file, chunk_size=1, enable_data_crcs=True)
        try:
            self._mcap.start(library=f"streamproc {__version__}")
            self._mcap.add_metadata(METADATA_NAME, {"format_version": str(FORMAT_VERSION)})
            for name, data in (attachments or {}).items():
                self.attach(name, data)
        except OSError:
            self.abandon()
            raise
        self._head_bytes = self._file.tell()
        self._channels = {
            topic.encode(): self._mcap.register_channel(topic, "msgpack", 0) for topic in (*INBOUND, "other")
        }

    @property
    def size_bytes(self) -> int:
        """The size of what follows the attachments at the head."""
        return self._file.tell() - self._head_bytes

    def attach(self, name: str, data: bytes) -> None:
        packed = zstandard.ZstdCompressor(write_checksum=True).compress(data)
        self._mcap.add_attachment(0, 0, name, "application/zstd", packed)
        self._file.flush()

    def write(self, message: Recorded) -> None:
        """Write a message so that it survives the death of the process."""
        channel = self._channels.get(bytes(message.parts[0][:16]), self._channels[b"other"])
        data = msgpack.packb(list(message.parts))
        self._mcap.add_message(channel, message.arrived_ns, data, message.arrived_ns, self.count % 2**32)
        self._file.flush()
        self.count += 1

    def sync(self) -> None:
        """Make what was written survive a power cut."""
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            self._mcap.finish()  # type: ignore[no-untyped-call]
            self.sync()

    def abandon(self) -> None:
        """After a failed write: let go of the file without adding its index."""
        with suppress(OSError):
            self._file.close()
        if not self.count:
            self.path.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, failure: object, __: object) -> None:
        self.abandon() if isinstance(failure, OSError) else self.close()
