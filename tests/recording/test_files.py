"""Rotation, retention, and a swath file that is whole at every instant."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray

from station import toy_config, toy_station, whole_pass
from streamproc.config.recording import RecordingConfig, RetentionConfig
from streamproc.storage import swath_file
from streamproc.storage.products import ProductWriter
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.storage.recording.series import RecordingSeries
from streamproc.storage.recording.writer import Recorded
from streamproc.storage.retention import prune_products, prune_recordings
from streamproc.wire.gridded import variable
from streamproc.wire.samples import sample_messages

SAMPLES = {message.kind: message for message in sample_messages()}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def age(path, days):
    os.utime(path, (time.time() - days * 86_400,) * 2)


def rows(block):
    data = np.full_like(SAMPLES["swath"].data, block)
    return SAMPLES["swath"].model_copy(update={"first_row": 2 * block, "data": data})


def blocks_in(path):
    return xarray.load_dataset(path)["radiance"][0, ::2, 0].to_numpy().tolist()


def test_the_daemon_starts_a_file_for_each_pass_and_numbers_on_after_a_restart(tmp_path):
    for passes in ("ab", "a"):
        with toy_station(tmp_path) as station:
            for name in passes:
                station.run(*whole_pass(2, name))
    files = recording_files(tmp_path / "_recordings")
    assert [path.name for path in files] == ["000001-a.mcap", "000002-b.mcap", "000003-a.mcap"]
    assert [len(Recording([path])) for path in files] == [2, 2, 2]
    assert names(tmp_path) == ["_recordings", "a", "a~1", "b"]


def test_files_rotate_by_size(tmp_path):
    series = RecordingSeries(tmp_path, RecordingConfig(rotate_mb=0.02, min_free_mb=0))
    messages = [Recorded([b"frame", np.random.default_rng(n).bytes(8000)], n) for n in range(7)]
    for message in messages:
        series.write(message, "a")
    series.finish()
    assert len(names(tmp_path)) == 3 and list(Recording(recording_files(tmp_path)).raw()) == messages


@pytest.mark.parametrize(
    ("limits", "needed_days", "left"),
    [
        ({}, None, [1, 2, 3, 4]),
        ({"recordings_gb": 2.5e-6}, None, [3, 4]),
        ({"recordings_days": 3.5}, None, [2, 3, 4]),
        ({"recordings_days": 0.1}, None, [4]),
        ({"recordings_days": 0.1}, 2.5, [3, 4]),
    ],
)
def test_retention_deletes_the_oldest_recordings_that_are_not_needed(tmp_path, limits, needed_days, left):
    for number, name in enumerate(["mine", *(f"00000{n}-a" for n in (1, 2, 3, 4))]):
        (path := tmp_path / f"{name}.mcap").write_bytes(bytes(1000))
        age(path, 5 - number)
    needed_ns = needed_days and time.time_ns() - int(needed_days * 86_400e9)
    prune_recordings(tmp_path, RetentionConfig(**limits), needed_ns)
    assert names(tmp_path) == [*(f"00000{number}-a.mcap" for number in left), "mine.mcap"]


def test_retention_touches_only_finished_passes(tmp_path):
    writer = ProductWriter(tmp_path, toy_config())
    for name in ("old", "old", "reopened", "recent"):
        writer.write(SAMPLES["summary"].model_copy(update={"pass_id": name}))
    shutil.copytree(tmp_path / "old", tmp_path / "my-copy")
    writer.claim("unfinished")
    for path in tmp_path.iterdir():
        age(path, 1 if path.name == "recent" else 9)
    prune_products(tmp_path, RetentionConfig(products_days=5), ["reopened"])
    assert names(tmp_path) == ["my-copy", "recent", "reopened", "unfinished"]


def test_an_append_that_dies_halfway_leaves_the_swath_whole(tmp_path, monkeypatch):
    def wreck(path, *_):
        path.write_bytes(b"half of a file")
        raise KeyboardInterrupt

    path = tmp_path / "swath.nc"
    for block in range(4):
        file = swath_file.SwathFile(path, toy_config()) if block in (0, 3) else file  # noqa: F821
        file.append(rows(block))
        if block == 2:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(swath_file, "append_swath", wreck)
                patch.setattr(file, "tidy", lambda: None)
                file.append(rows(3))
        assert blocks_in(path) == list(range(block + 1))


def test_a_reader_that_holds_the_swath_open_stops_no_append(tmp_path):
    writer, path = ProductWriter(tmp_path, toy_config()), tmp_path / "orbit-17" / "swath.nc"
    writer.write(rows(0))
    hold = "import sys, netCDF4; f = netCDF4.Dataset(sys.argv[1]); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=-1, stdout=-1) as reader:
        reader.stdout.readline()
        for block in range(1, 5):
            writer.write(rows(block))
        reader.communicate(b"\n")
    writer.write(SAMPLES["summary"])
    assert blocks_in(path) == [0, 1, 2, 3, 4] and names(path.parent) == ["summary.json", "swath.nc"]


@pytest.mark.parametrize("holder", ["an open file", "a hard link"])
def test_a_published_swath_never_changes_under_someone_who_copies_it(tmp_path, holder):
    writer, path = ProductWriter(tmp_path, toy_config()), tmp_path / "orbit-17" / "swath.nc"
    for block in range(3):
        writer.write(rows(block))
    before = path.read_bytes()
    with path.open("rb", buffering=0) as file:
        if holder == "a hard link":
            file.close()
            (tmp_path / "link").hardlink_to(path)
        for block in range(3, 6):
            writer.write(rows(block))
        assert ((tmp_path / "link").read_bytes() if file.closed else file.read()) == before
    assert blocks_in(path) == list(range(6))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells that a file is open nowhere")
def test_an_append_copies_no_swath_that_nobody_reads(tmp_path, monkeypatch):
    file = swath_file.SwathFile(tmp_path / "swath.nc", None)
    for block in range(5):
        file.append(rows(block))
        if block == 1:
            monkeypatch.delattr(shutil, "copyfile")
    assert blocks_in(tmp_path / "swath.nc") == list(range(5))


def test_a_swath_takes_in_variables_bands_and_flags_that_it_lacked(tmp_path):
    def with_variables(block, band, **variables):
        return rows(block).model_copy(update={"variables": variables, "labels": {"band": (band,)}})

    def flags(*masks):
        data, meanings = np.full((2, 3), masks[-1], "i2"), " ".join(f"bit_{each}" for each in masks)
        return variable("along across", data, None, "flags", flag_masks=list(masks), flag_meanings=meanings)

    file, level = (
        swath_file.SwathFile(tmp_path / "swath.nc", None),
        variable("along", np.ones(2), "1", "level"),
    )
    counts = variable("band along across", np.full((1, 2, 3), 7, "i2"), "1", "counts")
    file.append(with_variables(0, "p12", quality=flags(1)))
    file.append(with_variables(1, "p14", quality=flags(1, 512), level=level, counts=counts))
    file.append(with_variables(2, "p12", quality=flags(1, 512)))
    swath = xarray.load_dataset(tmp_path / "swath.nc").isel(along=[0, 2, 4], across=0)
    np.testing.assert_array_equal(swath["radiance"], [[0, np.nan, 2], [np.nan, 1, np.nan]])
    np.testing.assert_array_equal(swath["level"], [np.nan, 1, np.nan])
    np.testing.assert_array_equal(swath["counts"], [[0, 0, 0], [0, 7, 0]])
    assert swath["quality"].values.tolist() == [1, 512, 512] and list(swath["quality"].flag_masks) == [1, 512]


def test_a_pass_whose_swath_lacks_rows_is_not_called_complete(tmp_path):
    writer = ProductWriter(tmp_path, None)
    writer.write(rows(1))
    summary = writer.write(SAMPLES["summary"])
    assert (summary.complete, summary.unwritten) == (False, ("swath.nc",))


def test_a_detection_that_was_cut_short_is_taken_back(tmp_path):
    writer, path = ProductWriter(tmp_path, toy_config()), tmp_path / "orbit-17" / "detections.jsonl"
    writer.write(SAMPLES["detection"])
    line = path.read_text()
    path.write_text(line + line[:20])
    writer.write(SAMPLES["detection"])
    assert path.read_text() == line * 2
