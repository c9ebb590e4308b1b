"""Reading one MCAP file from front to back, stepping over damage. The library's readers stop at it."""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.stream_reader import breakup_chunk
from mcap.writer import MCAP0_MAGIC

from streamproc.errors import InputError
from streamproc.storage.recording.writer import (
    EARLIER_POSES,
    FORMAT_VERSION,
    MAX_POSE_BYTES,
    METADATA_NAME,
    Recorded,
)

_HEAD = struct.Struct("<BQ")
_MAX_RECORD_BYTES = 2**31 - 1
_SEARCH_BYTES = 2**20
# The name of the compression stands at a fixed place in a chunk, which shows where the next one starts.
_CHUNK_MARK, _MARK_OFFSET = b"\x04\x00\x00\x00zstd", 37
_DAMAGE = (ValueError, OverflowError, RuntimeError, struct.error, zstandard.ZstdError, McapError)
_READERS: dict[int, Callable[[ReadDataStream], Any]] = {
    Opcode.HEADER: records.Header.read,
    Opcode.SCHEMA: records.Schema.read,
    Opcode.CHANNEL: records.Channel.read,
    Opcode.CHUNK: records.Chunk.read,
    Opcode.MESSAGE_INDEX: records.MessageIndex.read,
    Opcode.ATTACHMENT: records.Attachment.read,
    Opcode.METADATA: records.Metadata.read,
    Opcode.DATA_END: records.DataEnd.read,
}


def is_mcap(path: Path) -> bool:
    if path.suffix.lower() == ".mcap":
        return True
    with path.open("rb") as file:
        return file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC


def scan(path: Path, report: Callable[[str], None], since_ns: int = 0) -> Iterator[Recorded]:
    """Every whole message that arrived at `since_ns` or later, and every pose. `report` is told of losses."""
    try:
        with path.open("rb") as file:
            yield from _scan(file, path, report, since_ns)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def attachments(
    path: Path, prefixes: tuple[str, ...], *, head_only: bool = False, names_only: bool = False
) -> Iterator[tuple[str, bytes]]:
    """The name and the contents of each whole attachment whose name begins so. Messages are stepped over."""
    try:
        with path.open("rb") as file:
            size, position = path.stat().st_size, len(MCAP0_MAGIC)
            while position + _HEAD.size <= size:
                file.seek(position)
                opcode, length = _HEAD.unpack(file.read(_HEAD.size))
                if opcode == Opcode.DATA_END or (head_only and opcode == Opcode.CHUNK):
                    return
                if opcode not in _READERS or length > size - file.tell():
                    position = _next_chunk(file, position + 1, size)
                    continue
                if opcode == Opcode.ATTACHMENT:
                    with suppress(*_DAMAGE):
                        record = _read_record(file, position, size)[0]
                        if record.name.startswith(prefixes):
                            yield record.name, b"" if names_only else _unpacked(record.data)
                position += _HEAD.size + length
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def earlier_poses(path: Path) -> list[Recorded]:
    """The poses that came before the file began."""
    for _, data in attachments(path, (EARLIER_POSES,), head_only=True):
        with suppress(*_DAMAGE, TypeError):
            return [Recorded(_parts(parts), int(arrived_ns)) for parts, arrived_ns in msgpack.unpackb(data)]
    return []


def _unpacked(data: bytes) -> bytes:
    if zstandard.frame_content_size(data) > _MAX_RECORD_BYTES:
        raise ValueError("the attachment's size is wrong")
    return zstandard.ZstdDecompressor().decompress(data)


def _scan(file: BinaryIO, path: Path, report: Callable[[str], None], since_ns: int) -> Iterator[Recorded]:
    size, start = path.stat().st_size, file.read(len(MCAP0_MAGIC))
    position, damaged_from, next_number = len(MCAP0_MAGIC), None, 0
    if not MCAP0_MAGIC.startswith(start):
        damaged_from, position = 0, _next_chunk(file, 0, size)
        if position == size:
            raise InputError(f"{path} is not a recording: it is not an MCAP file")
    while position < size:
        try:
            record, length = _read_record(file, position, size)
            _check_ours(record, path)
            messages = _messages(record, since_ns, path)
            whole = [Recorded(_parts(each.data), each.log_time) for each in messages]
        except InputError:
            raise
        except _DAMAGE:
            damaged_from = position if damaged_from is None else damaged_from
            position = _next_chunk(file, position + 1, size)
            continue
        if damaged_from is not None:
            lost = f": {messages[0].sequence - next_number} message(s) lost" if messages else ""
            report(f"bytes {damaged_from} to {position} are damaged{'' if since_ns else lost}")
        if isinstance(record, records.DataEnd):
            return
        position, damaged_from = position + length, None
        next_number = messages[-1].sequence + 1 if messages else next_number
        yield from (each for each in whole if each.arrived_ns >= since_ns or each.is_pose)
    rest = "" if damaged_from is None else f"; its last {size - damaged_from} bytes hold no whole message"
    report(f"cut off{'' if since_ns else f' after {next_number} message(s)'}{rest}")


def _read_record(file: BinaryIO, position: int, size: int) -> tuple[Any, int]:
    """Lengths carry no checksum, so a record is believed only if its fields fill it exactly."""
    file.seek(position)
    opcode, length = _HEAD.unpack(file.read(_HEAD.size))
    if opcode not in (*_READERS, Opcode.MESSAGE) or length > min(size - file.tell(), _MAX_RECORD_BYTES):
        raise ValueError("not a record")
    stream = ReadDataStream(BytesIO(file.read(length)))
    record = records.Message.read(stream, length) if opcode == Opcode.MESSAGE else _READERS[opcode](stream)
    if stream.count != length:
        raise ValueError("the record's length is wrong")
    return record, _HEAD.size + length


def _check_ours(record: Any, path: Path) -> None:
    if isinstance(record, records.Metadata) and record.name == METADATA_NAME:
        version = int(record.metadata.get("format_version", ""))
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}: upgrade streamproc")
    if isinstance(record, records.Channel) and record.message_encoding != "msgpack":
        raise InputError(f"{path} holds {record.message_encoding[:20]!r} messages, not streamproc's")


def _messages(record: Any, since_ns: int, path: Path) -> list[records.Message]:
    if not isinstance(record, records.Chunk):
        return [record] if isinstance(record, records.Message) else []
    is_early = record.message_start_time <= record.message_end_time < since_ns
    if is_early and record.uncompressed_size > 2 * MAX_POSE_BYTES:
        return []
    stated = zstandard.frame_content_size(record.data) if record.compression == "zstd" else -1
    if record.uncompressed_size > _MAX_RECORD_BYTES or stated not in (-1, record.uncompressed_size):
        raise ValueError("the chunk's size is wrong")
    inside = breakup_chunk(record, validate_crc=True)
    for each in inside:
        _check_ours(each, path)
    return [each for each in inside if isinstance(each, records.Message)]


def _parts(data: bytes) -> list[bytes]:
    parts = msgpack.unpackb(data)
    if not isinstance(parts, list) or not parts or not all(isinstance(part, bytes) for part in parts):
        raise ValueError("not a multipart message")
    return parts


def _next_chunk(file: BinaryIO, start: int, size: int) -> int:
    for offset in range(start + _MARK_OFFSET, size, _SEARCH_BYTES):
        file.seek(offset)
        if (found := file.read(_SEARCH_BYTES + len(_CHUNK_MARK)).find(_CHUNK_MARK)) >= 0:
            return offset + found - _MARK_OFFSET
    return size
