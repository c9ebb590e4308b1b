"""Recordings, checked against the MCAP library's own reader and writer, and under damage."""

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from streamproc.errors import InputError
from streamproc.storage.recording import writer
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.storage.recording.writer import Recorded, RecordingWriter

MESSAGES = [
    Recorded([topic, np.random.default_rng(n).bytes(40), bytes(1000)], 100 * (n + 1))
    for n, topic in enumerate([b"frame", b"frame", b"\xff", b"frame", b"end"])
]


@pytest.fixture
def path(tmp_path):
    with RecordingWriter(tmp_path / "a.mcap") as file:
        for message in MESSAGES:
            file.write(message)
    return file.path


def read(path, since_ns=0):
    recording = Recording([path])
    return list(recording.raw(since_ns)), recording.losses


def chunk_spans(path):
    with path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    return [(each.chunk_start_offset, each.chunk_start_offset + each.chunk_length) for each in chunks]


def test_the_library_reads_it_with_checksums_on(path):
    with path.open("rb") as file:
        entries = list(make_reader(file, validate_crcs=True).iter_messages())
    assert [(msgpack.unpackb(each.data), each.log_time) for _, _, each in entries] == MESSAGES
    assert [channel.topic for _, channel, _ in entries] == ["frame", "frame", "other", "frame", "end"]
    assert path.stat().st_size < 5000
    assert (read(path), read(path, 300), len(Recording([path]))) == ((MESSAGES, []), (MESSAGES[2:], []), 3)


@pytest.mark.parametrize(
    "options", [{}, {"use_chunking": False}, *({"compression": each} for each in CompressionType)]
)
def test_a_file_that_another_tool_has_repacked_reads_the_same(tmp_path, options):
    other = Writer(str(tmp_path / "b"), **options)
    other.start()
    channel = other.register_channel("frame", "msgpack", 0)
    for parts, arrived_ns in MESSAGES:
        other.add_message(channel, arrived_ns, msgpack.packb(parts), arrived_ns)
    other.finish()
    assert read(*recording_files(tmp_path / "b")) == (MESSAGES, [])


def test_a_cut_anywhere_yields_every_whole_message_and_says_so(path):
    whole, spans = path.read_bytes(), chunk_spans(path)
    for size in {*range(0, spans[-1][1], 7), *(stop - less for _, stop in spans for less in (0, 1))}:
        path.write_bytes(whole[:size])
        messages, (loss,) = read(path)
        assert messages == MESSAGES[: sum(stop <= size for _, stop in spans)]
        assert f"cut off after {len(messages)} message" in loss


def test_damage_anywhere_costs_only_the_messages_it_touches(path):
    whole, spans, random = path.read_bytes(), chunk_spans(path), np.random.default_rng(0)
    for start in range(spans[-1][1]):
        stop = start + random.choice([1, 1, 4, 60])
        path.write_bytes(whole[:start] + random.bytes(stop - start) + whole[stop:])
        messages, losses = read(path)
        untouched = [each for each, (a, b) in zip(MESSAGES, spans, strict=True) if stop <= a or b <= start]
        assert all(each in messages for each in untouched), start
        assert messages == [each for each in MESSAGES if each in messages], start
        assert messages == MESSAGES or losses, start


def test_the_loss_is_counted(path):
    whole, spans = path.read_bytes(), chunk_spans(path)
    path.write_bytes(whole[: spans[1][0] + 60] + whole[spans[2][1] - 5 :])
    messages, (loss,) = read(path)
    assert messages == [MESSAGES[0], *MESSAGES[3:]] and "2 message(s) lost" in loss


def test_nothing_is_overwritten(path):
    with pytest.raises(FileExistsError):
        RecordingWriter(path)
    assert read(path) == (MESSAGES, [])


def test_other_files_are_refused_by_name(tmp_path, monkeypatch):
    (tmp_path / "text.mcap").write_text("no recording at all")
    other = Writer(str(tmp_path / "ros.mcap"))
    other.start()
    other.add_message(other.register_channel("/imu", "cdr", 0), 0, b"x", 0)
    other.finish()
    monkeypatch.setattr(writer, "FORMAT_VERSION", 2)
    RecordingWriter(tmp_path / "newer.mcap").close()
    for name, cause in (("text", "not an MCAP file"), ("ros", "'cdr' messages"), ("newer", "upgrade")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / f"{name}.mcap")
