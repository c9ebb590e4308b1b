"""`simulate --record`, `replay`, `record` and `check`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import structlog
from typer.testing import CliRunner

from station import PATIENCE_S, toy_config
from streamproc.cli import sending
from streamproc.cli.main import app
from streamproc.daemon.listener import record_inputs
from streamproc.errors import InputError
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.storage.recording.writer import Recorded
from support import SMALL_TURNTABLE, free_endpoint, settings


def command(*words):
    before = structlog.get_config()
    try:
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    finally:
        structlog.configure(**before)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Six frames, 0.1 s apart."""
    path = tmp_path_factory.mktemp("simulated") / "new" / "a.mcap"
    command("simulate", "turntable", "--record", path, "--frames", 6, *settings(*SMALL_TURNTABLE))
    return path


@pytest.mark.parametrize(("start", "skipped"), [("0", 0), ("0.25", 3), ("1970-01-01T01:00:00.2+01:00", 2)])
def test_what_is_replayed_is_recorded_byte_for_byte(recording, tmp_path, start, skipped):
    endpoint = free_endpoint()
    listening = record_inputs(toy_config(f"daemon.inputs=['{endpoint}']"), tmp_path, True, asyncio.Event())
    with ThreadPoolExecutor(1) as pool:
        recorder = pool.submit(asyncio.run, asyncio.wait_for(listening, PATIENCE_S))
        command("replay", recording, "--publish", endpoint, "--speed", 0, "--from", start)
    assert recorder.result().recorded == 7 - skipped
    sent, heard = (
        [each.parts for each in Recording(recording_files(p)).raw()] for p in (recording, tmp_path)
    )
    assert heard == sent[skipped:]


@pytest.mark.parametrize(("speed", "due_s"), [(1, [1, 1, 4]), (4, [0.25, 0.25, 1]), (0, [])])
def test_the_pace_is_the_recorded_one_over_the_speed(monkeypatch, speed, due_s):
    slept, publisher = [], SimpleNamespace(endpoint="", wait_for_subscriber=bool, send_parts=len)
    monkeypatch.setattr(sending, "time", SimpleNamespace(monotonic=lambda: 0, sleep=slept.append))
    sending.send_paced([Recorded([], seconds * 10**9) for seconds in (50, 51, 2, 5)], publisher, speed)
    assert slept == due_s


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate turntable --record FILE", "never overwritten"),
        ("replay FILE --from 99", "no messages from 99"),
        ("replay FILE --from noon", "takes seconds"),
        ("replay FILE --from 00:02:00", "no date"),
        ("replay FILE --key FILE", "give both"),
        ("check turntable --set daemon.publish=host:5556", "no endpoint"),
        ("check turntable --set model.sigma=1", "unknown key"),
        ("check turntable --set volume.voxel=1e-5", "volume_mb"),
        ("check turntable --image 5000 5000", "image_pixels"),
    ],
)
def test_mistakes_are_named(recording, words, cause):
    with pytest.raises(InputError, match=cause):
        command(*(recording if word == "FILE" else word for word in words.split()))


def test_check_gives_data_rates_and_the_disks_life():
    # 40³ voxels of 32 bits, once in 16 frames of half a second.
    text = command("check", "turntable", "--period", 0.5, "--set", "volume.shape=[40,40,40]")
    assert "volume: 256.0 kbit/s" in text and "lasts for" in text


def test_check_estimates_memory():
    # 500³ voxels of 4 bytes, for two bands and three scratch volumes.
    assert "volumes: 2500 MB" in command(
        "check", "turntable", "--bands", 2, "--set", "volume.shape=[500,500,500]"
    )
