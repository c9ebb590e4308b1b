"""Asking a daemon for the final results since a place in its stream.

A request is a subscription, and its answer has the whole request as its topic. So catching up needs no port
or key of its own, and ZeroMQ repeats a request by itself when it connects again.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import msgpack
import zstandard
from pydantic import Field, TypeAdapter

from streamproc.errors import InputError
from streamproc.wire.base import Count, Record, Result
from streamproc.wire.codec import Part, decode, encode
from streamproc.wire.outbound import OUTBOUND, Volume

PREFIX = b"~"
FINAL_TOPICS = ("swath", "quicklook", "detection", "volume", "summary")
_BIN_32 = b"\xc6"  # msgpack's mark for bytes with a length of 32 bits
MAX_PAGE_BYTES = 2**20


def is_final(result: Result) -> bool:
    """Whether a result stands in the files of its pass, and so in the daemon's history."""
    return result.final if isinstance(result, Volume) else result.kind in FINAL_TOPICS


class Request(NamedTuple):
    """Up to `max_bytes` of the results after the place `since`, less `offset` bytes of that at the next."""

    token: str
    since: Count
    offset: Count
    max_bytes: Annotated[int, Field(gt=0)]
    topics: tuple[str, ...]

    @property
    def topic(self) -> bytes:
        words = self.token, self.since, self.offset, self.max_bytes, *self.topics, ";"
        return PREFIX + " ".join(map(str, words)).encode()

    @classmethod
    def of(cls, topic: bytes) -> Self:
        """Raises `ValueError` for a topic that is no request."""
        token, since, offset, max_bytes, *topics, _ = topic[len(PREFIX) :].decode().split(" ")
        known = tuple(each for each in FINAL_TOPICS if each in topics)
        return cls(*_REQUEST.validate_python((token, int(since), int(offset), int(max_bytes), known)))


_REQUEST = TypeAdapter(Request)


class Piece(Record):
    """Bytes from `start` on of the packed result at `place`, which has `size` in all."""

    place: Count
    start: Count
    size: Count
    data: bytes


class Page(Record):
    """The answer to a request. Results up to the place `deleted` are kept no more."""

    pieces: tuple[Piece, ...] = ()
    deleted: Count = 0
    refusal: str | None = None

    def packed(self) -> bytes:
        return bytes(msgpack.packb(self.model_dump(exclude_none=True)))

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Self:
        try:
            return cls.model_validate(msgpack.unpackb(parts[1]))
        except (ValueError, IndexError) as error:
            raise InputError(f"not a page of results: {str(error)[:100]}") from None


def pack_result(result: Result) -> bytes:
    """A zstd frame of the msgpack array of its parts. A large volume is compressed without being copied."""
    parts = encode(result)
    pieces: list[Part] = [msgpack.Packer().pack_array_header(len(parts))]
    for part in parts:
        pieces += [_BIN_32 + len(part).to_bytes(4, "big"), part]
    compressor = zstandard.ZstdCompressor(write_checksum=True).compressobj(sum(map(len, pieces)))
    return b"".join([*map(compressor.compress, pieces), compressor.flush()])


def unpack_result(packed: bytes | bytearray) -> Result:
    try:
        parts = msgpack.unpackb(zstandard.ZstdDecompressor().decompress(packed))
        # Arrays are writable, like those that come live.
        return decode([memoryview(bytearray(part)) for part in parts], OUTBOUND)
    except (ValueError, TypeError, zstandard.ZstdError) as error:
        raise InputError(f"a result of the history is damaged: {error}") from None
