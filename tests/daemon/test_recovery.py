"""Crashes and stops. A copy of the output folder, taken while the daemon rests, is what a kill leaves."""

import json
import shutil
from itertools import chain

import numpy as np
import pytest
import xarray

from station import (
    TOY,
    Station,
    end,
    final_reports,
    frame,
    nonzero,
    read_swath,
    toy_config,
    toy_station,
    toy_total,
    until,
    whole_pass,
)
from streamproc.pipeline.admission.ledger import LedgerState
from streamproc.pipeline.pass_runner import PassRecord
from streamproc.storage import atomic
from streamproc.storage.checkpoint import Checkpoint, CheckpointFile
from streamproc.storage.recording.context import RecordingProcessor
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.storage.state import load_state
from support import SMALL_AIRGLOW, read_summary, run_pass, simulated
from toy_models import RELEASE, ROWS

SCRATCH = shutil.ignore_patterns(".*")
# The layer lies 6 km above the first guess, so a restart that forgets what was learnt shows.
TRACK = (
    *SMALL_AIRGLOW,
    "simulator.detector.pixels=48",
    "simulator.detector.period_s=4.0",
    "simulator.bands=['p12']",
    "simulator.layer_km=93",
    "volume.layers=16",
    "daemon.min_effort=1",
    "daemon.max_wait_s=1000",
    *TOY[1:],
)


def recorded_frames(out):
    return len(Recording(recording_files(out / "_recordings")))


def checkpoint_of(out):
    return CheckpointFile(out / "_recordings").load()


def crashed_after(tmp_path, messages):
    """The folder of a toy daemon that died once its checkpoint had all these frames."""
    with toy_station(tmp_path / "first") as station:
        station.send(*messages)
        until(
            lambda: (
                sum(len(each.views) for each in checkpoint_of(station.out).passes.values()) == len(messages)
            )
        )
        until(lambda: recorded_frames(station.out) == len(messages))
        return shutil.copytree(station.out, tmp_path / "crashed", ignore=SCRATCH)


def assert_same_pass(folder, expected):
    """Every cell within 0.3%, the same flags, and the same final reports."""
    swath, whole = read_swath(folder), read_swath(expected)
    for name in ("along", "lat", "lon", "time"):
        np.testing.assert_allclose(swath[name], whole[name], rtol=0, atol=1e-4)
    for name in ("views", "quality"):
        np.testing.assert_array_equal(swath[name], whole[name])
    np.testing.assert_allclose(swath["layer_altitude"], whole["layer_altitude"], rtol=0, atol=0.05)
    np.testing.assert_allclose(swath["radiance"], whole["radiance"], rtol=0.003)
    reports, wanted = final_reports(folder), final_reports(expected)
    assert len(wanted) >= 3 and [each["along_km"] for each in reports] == [
        each["along_km"] for each in wanted
    ]
    for report, other in zip(reports, wanted, strict=True):
        amplitudes = [[wave["amplitude"] for wave in each["waves"]] for each in (report, other)]
        np.testing.assert_allclose(*amplitudes, rtol=0.003)


@pytest.mark.parametrize("method", ["shift-and-add", pytest.param("layers", marks=pytest.mark.slow)])
def test_a_track_that_is_killed_and_then_stopped_equals_one_that_is_not(tmp_path, method):
    track = (*TRACK, f"solver.method={method}")
    config, scenario = simulated("airglow", *track)
    messages = list(scenario.messages(130))
    run_pass(config, messages, tmp_path / "whole")
    with Station(tmp_path / "live") as station:
        station.start_process(*track, preset="airglow").send(*messages[:90])
        station.listener.next("metrics", lambda metrics: metrics.seq == 80)
        station.wait_for_recording(messages[89])
        station.kill()
        (record,) = checkpoint_of(station.out).passes.values()
        assert record.swath_rows > 0 and len(record.views) < 70, "catching up must not need the whole pass"
        station.start_thread(*track, preset="airglow").settle(*messages[90:110])
        station.stop()
        station.renew_sensor()
        summary = station.start_thread(*track, preset="airglow").run(*messages[110:])

    assert (summary.complete, summary.resumes, nonzero(summary.counts)) == (True, 2, {"used": 130})
    assert sorted(path.name for path in station.out.iterdir()) == ["_recordings", scenario.pass_id]
    assert_same_pass(station.out / scenario.pass_id, tmp_path / "whole" / scenario.pass_id)
    if method == "layers":
        assert read_swath(station.out / scenario.pass_id)["layer_altitude"][-1] > 90, "nothing was learnt"


def test_self_calibration_goes_from_pass_to_pass_across_stops_and_into_the_recording(tmp_path):
    passes = [whole_pass(9, name) for name in "abc"]
    with Station(tmp_path / "live") as station:
        for messages in (passes[0], passes[1][:7], passes[1][7:] + passes[2]):
            station.start_thread(*TOY, *ROWS).settle(*messages)
            station.stop()
            station.renew_sensor()
    run_pass(toy_config(*ROWS), chain(*passes), tmp_path / "whole")
    for number, name in enumerate("abc"):
        swath = read_swath(station.out / name)
        # The first pixel is 1, and each pass adds 100 to the next.
        assert swath["radiance"][0, 0, 0] == 1 + 100 * number
        xarray.testing.assert_equal(swath, read_swath(tmp_path / "whole" / name))
        assert load_state(station.out / name / "self_calibration.npz")["offsets"]["cam"][0] == 100 * (
            number + 1
        )

    recording = Recording(recording_files(station.out / "_recordings")[-1:])
    for calibration, offset in ((), 200), (["calibration.gain_e_per_dn=2"], 0):
        processor = RecordingProcessor(toy_config(*ROWS, *calibration), recording)
        results = [result for each in recording.raw() for result in processor.process_parts(*each)]
        assert next(each for each in results if each.kind == "swath").data[0, 0, 0] == 1 + offset


def test_rows_whose_views_a_restart_cannot_find_are_flagged(tmp_path):
    with Station(tmp_path) as station:
        station.start_thread(*TOY, *ROWS).settle(*whole_pass(7)[:-1])
        station.stop()
        station.renew_sensor()
        recording_files(tmp_path / "_recordings")[0].unlink()
        summary = station.start_thread(*TOY, *ROWS).run(*whole_pass(20)[7:])
    assert nonzero(summary.counts) == {"used": 17, "dropped": 3}
    assert read_swath(tmp_path / "a")["quality"][:, 0].values.tolist() == [0] * 4 + [2] * 4 + [0] * 9
    assert read_swath(tmp_path / "a~1").sizes["along"] == 7, "what cannot be computed again must be kept"


def test_a_backlog_and_live_frames_far_beyond_the_queues_size_are_all_solved_in_order(tmp_path):
    messages, roomy = whole_pass(120), ("daemon.max_wait_s=1000", "model.frame_s=0.005")
    with toy_station(tmp_path / "first", *ROWS, *roomy) as station:
        RELEASE.clear()
        station.callback(RELEASE.set)
        station.send(frame(0, meta={"hold": 1.0}), *messages[1:60])
        station.wait_for_recording(messages[59])
        out = shutil.copytree(station.out, tmp_path / "crashed", ignore=SCRATCH)
    RELEASE.clear()
    # The queue has room for 24 of these frames.
    with toy_station(out, *ROWS, *roomy, "daemon.queue_mb=0.1") as station:
        station.callback(RELEASE.set)
        for start in range(60, 121, 10):
            station.send(*messages[start : start + 10])
            station.wait_for_recording(messages[start : start + 10][-1])
        RELEASE.set()
        assert nonzero(station.listener.next("summary").counts) == {"used": 120}
    run_pass(toy_config(*ROWS), messages, tmp_path / "whole")
    xarray.testing.assert_equal(read_swath(out / "a"), read_swath(tmp_path / "whole" / "a"))


def test_a_stop_in_the_middle_of_catching_up_loses_nothing(tmp_path):
    slow = (*TOY, *ROWS, "model.frame_s=0.05", "daemon.max_wait_s=1000", "daemon.min_effort=1")
    with Station(tmp_path) as station:
        station.start_thread(*slow).send(*whole_pass(16))
        station.wait_for_recording(end(16))
        for _ in range(2):
            used = station.daemon.engine.ledger.totals().used
            until(lambda: station.daemon.engine.ledger.totals().used >= min(used + 2, 16))  # noqa: B023
            station.stop()
            station.renew_sensor()
            station.start_thread(*slow, listen=False)
        until(lambda: (tmp_path / "a" / "summary.json").exists() and read_summary(tmp_path / "a")["complete"])
    assert nonzero(read_summary(tmp_path / "a")["counts"]) == {"used": 16}


def test_a_stop_whose_checkpoint_cannot_be_used_leaves_the_pass_as_far_as_it_came(tmp_path):
    with toy_station(tmp_path, *ROWS) as station:
        station.settle(*whole_pass(7)[:-1])
    with toy_station(tmp_path, *ROWS, "model.frame_s=0.001"):
        assert read_swath(tmp_path / "a").sizes["along"] == 7 and read_summary(tmp_path / "a")["suspended"]


def test_a_checkpoint_writes_an_array_once_and_is_whole_wherever_a_save_dies(tmp_path, monkeypatch):
    def checkpoint(*arrays):
        passes = {1: PassRecord(bookmark={"deep": [{"arrays": list(arrays)}], "level": np.nan})}
        return Checkpoint(settings={}, first_recording=1, ledger=LedgerState(), passes=passes, folders=[])

    def stored():
        bookmark = CheckpointFile(tmp_path).load().passes[1].bookmark
        assert np.isnan(bookmark["level"])
        return [each.tolist() for each in bookmark["deep"][0]["arrays"]]

    file, kept, put_in_place = CheckpointFile(tmp_path), np.arange(2), atomic.put_in_place
    file.save(checkpoint(kept))
    (archive,) = tmp_path.glob("*.npz")
    file.save(checkpoint(kept))
    assert list(tmp_path.glob("*.npz")) == [archive]
    for suffix in (".npz", ".json"):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(
                atomic, "put_in_place", lambda a, b, s=suffix: 1 / (b.suffix != s) and put_in_place(a, b)
            )
            file.save(checkpoint(np.ones(1)))
        assert stored() == [[0, 1]]
    file.save(checkpoint(np.ones(1)))
    assert stored() == [[1]] and len(list(tmp_path.glob("*.npz"))) == 1


def test_a_model_without_a_bookmark_gets_all_its_views_again(tmp_path):
    out = crashed_after(tmp_path, [frame(seq, value=2.0**seq) for seq in range(4)])
    with toy_station(out) as station:
        summary = station.run(frame(3), frame(6, value=64), end(7))
    assert nonzero(summary.counts) == {"used": 5, "rejected": 1, "lost": 2}
    assert toy_total(out / "a") == 15 + 64
    assert not (out / "_recordings" / "checkpoint.json").exists()


def test_frames_that_were_recorded_but_not_yet_solved_are_solved(tmp_path):
    with toy_station(tmp_path / "first") as station:
        RELEASE.clear()
        station.callback(RELEASE.set)
        station.send(frame(0, meta={"hold": 1.0}), *whole_pass(9)[1:])
        until(lambda: len(list(Recording(recording_files(station.out / "_recordings")).raw())) == 10)
        out = shutil.copytree(station.out, tmp_path / "crashed", ignore=SCRATCH)
    with toy_station(out):
        until((out / "a" / "summary.json").exists)
    assert toy_total(out / "a") == 9


def test_a_recording_that_lost_its_end_in_a_power_cut_still_resumes(tmp_path):
    out = crashed_after(tmp_path, whole_pass(4)[:-1])
    (path,) = recording_files(out / "_recordings")
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.rindex(b"\x04\x00\x00\x00zstd") + 20])
    with toy_station(out) as station:
        assert nonzero(station.run(frame(4), end(5)).counts) == {"used": 4, "dropped": 1}
    assert toy_total(out / "a") == 4


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text[:50],
        lambda text: json.dumps(json.loads(text) | {"format_version": 2}),
        lambda text: json.dumps(json.loads(text) | {"attempts": 10}),
        lambda text: json.dumps(json.loads(text) | {"settings": {}}),
        lambda text: json.dumps(json.loads(text) | {"folders": ["../elsewhere"]}),
    ],
    ids=["damaged", "newer", "crash loop", "other settings", "a path"],
)
def test_an_unusable_checkpoint_is_set_aside(tmp_path, change):
    folder = tmp_path / "_recordings"
    with toy_station(tmp_path):
        text = change((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(text)
    with toy_station(tmp_path) as station:
        assert station.run(*whole_pass(2)).complete
    assert (folder / "checkpoint-unused.json").read_text() == text
