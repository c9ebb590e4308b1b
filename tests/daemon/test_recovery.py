"""Crashes. A copy of the output folder, taken while the daemon rests, is what a kill would have left."""

import json
import shutil

import numpy as np
import pytest
import xarray

from station import TOY, Station, end, frame, nonzero, toy_station, toy_total, until, whole_pass
from streamproc.storage.checkpoint import CheckpointFile
from streamproc.storage.recording.reader import Recording, recording_files
from support import SMALL_AIRGLOW, run_pass, simulated
from toy_models import RELEASE

SCRATCH = shutil.ignore_patterns(".*")
TRACK = (
    *SMALL_AIRGLOW,
    "simulator.detector.pixels=32",
    "simulator.detector.period_s=4.0",
    "simulator.bands=['p12']",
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


def test_a_track_goes_on_after_kill_9_without_a_hole_or_a_repeat(tmp_path):
    config, scenario = simulated("airglow", *TRACK)
    messages = list(scenario.messages(130))
    run_pass(config, messages, tmp_path / "whole")
    with Station(tmp_path / "live") as station:
        station.start_process(*TRACK, preset="airglow").send(*messages[:100])
        station.listener.next("metrics", lambda metrics: metrics.seq == 90)
        until(lambda: recorded_frames(station.out) == 100)
        station.kill()
        (record,) = checkpoint_of(station.out).passes.values()
        assert record.swath_rows > 0 and len(record.views) < 60, "catching up must not need the whole pass"
        summary = station.start_thread(*TRACK, preset="airglow").run(*messages[100:])

    assert (summary.complete, summary.resumes, nonzero(summary.counts)) == (True, 1, {"used": 130})
    assert sorted(path.name for path in station.out.iterdir()) == ["_recordings", scenario.pass_id]
    live, whole = (
        xarray.load_dataset(tmp_path / name / scenario.pass_id / "swath.nc", decode_times=False)
        for name in ("live", "whole")
    )
    for name in ("along", "lat", "lon", "time"):
        np.testing.assert_allclose(live[name], whole[name], rtol=0, atol=1e-4)
    np.testing.assert_array_equal(live["views"], whole["views"])
    np.testing.assert_array_equal(live["radiance"].isnull(), whole["radiance"].isnull())
    assert (live["radiance"] - whole["radiance"]).std() < 0.25 * whole["radiance"].std()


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
