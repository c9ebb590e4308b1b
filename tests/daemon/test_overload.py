"""Overload, stalled subscribers, a full disk and stopping."""

import json
import resource
import signal
import subprocess
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from station import (
    PATIENCE_S,
    TOY,
    Station,
    end,
    frame,
    nonzero,
    toy_config,
    toy_station,
    toy_total,
    until,
    whole_pass,
)
from streamproc.daemon import queue
from streamproc.pipeline.admission.intake import Intake
from streamproc.storage import atomic
from streamproc.storage.recording.reader import Recording, recording_files
from support import read_summary


class Rig:
    """A queue and its ledger, on a clock that only the test moves."""

    def __init__(self, monkeypatch, *overrides):
        config = toy_config(*overrides)
        self.now_s, self.intake = 0.0, Intake(config)
        self.ledger = self.intake.ledger
        monkeypatch.setattr(queue, "time", SimpleNamespace(monotonic=lambda: self.now_s))
        self.queue = queue.FrameQueue(config.daemon, self.intake)

    def put(self, message):
        (admitted,) = self.intake.admit(message)
        object.__setattr__(admitted, "admitted_s", self.now_s)
        self.queue.put(admitted)


def test_at_ten_times_the_rate_effort_falls_first_and_results_stay_fresh(monkeypatch):
    rig = Rig(monkeypatch, "daemon.queue_frames=100000", "daemon.min_effort=0.5")
    sent, steps = 0, []
    while rig.now_s < 30:
        while sent * 0.01 <= rig.now_s:
            rig.put(frame(sent))
            sent += 1
        admitted, effort = rig.queue.take()
        steps.append((effort, rig.ledger.totals().dropped, rig.now_s - admitted.admitted_s))
        rig.now_s += 0.1 * effort
    efforts, dropped, waits_s = np.transpose(steps)
    assert efforts[0] == 1 and efforts[dropped == 0][-1] == 0.5
    assert dropped[-1] > 1800 and waits_s.max() <= 5


@pytest.mark.parametrize("limit", ["daemon.queue_frames=3", "daemon.queue_mb=3.5"])
def test_a_full_queue_drops_the_oldest(monkeypatch, limit):
    rig = Rig(monkeypatch, limit)
    for seq in range(10):
        rig.put(frame(seq, image=np.ones((1000, 1000), np.uint8)))
    assert [rig.queue.take()[0].frame.seq for _ in range(3)] == [7, 8, 9]
    assert rig.queue.take() is None and rig.ledger.totals().dropped == 7


def test_drops_in_step_with_the_sensors_starve_none(monkeypatch):
    rig, served = Rig(monkeypatch, "daemon.queue_frames=16"), Counter()
    for seq in range(200):
        for sensor in "wxyz":
            rig.put(frame(seq, sensor=sensor))
        served[rig.queue.take()[0].frame.sensor] += 1
    assert min(served[sensor] for sensor in "wxyz") >= 45


def test_a_burst_that_has_ended_whole_is_finished_in_full(monkeypatch):
    rig = Rig(monkeypatch)
    for seq in range(200):
        rig.put(frame(seq))
    rig.ledger.announce(end(200))
    rig.now_s = 1000
    assert [rig.queue.take()[1] for _ in range(200)] == [1] * 200


def test_a_flood_is_recorded_whole_counted_and_leaves_the_newest_frames(tmp_path):
    with toy_station(tmp_path, "model.frame_s=0.2", "daemon.queue_frames=8") as station:
        counts = nonzero(station.run(*whole_pass(400)).counts)
        assert counts.keys() == {"used", "dropped"} and sum(counts.values()) == 400
        metrics = station.listener.of("metrics")
        assert len(metrics) == counts["used"] == toy_total(tmp_path / "a")
        assert metrics[-1].seq == 399 and min(each.effort for each in metrics) == 0.125
    assert read_summary(tmp_path / "a")["hurried"] == sum(each.effort < 1 for each in metrics)
    assert len(Recording(recording_files(tmp_path / "_recordings"))) == 400


def test_a_stalled_subscriber_holds_up_nobody(tmp_path):
    with toy_station(tmp_path, "solver.method=toy_models:Wide", "publish.slice_every=1") as station:
        stalled = station.enter_context(zmq.Context.instance().socket(zmq.SUB))
        stalled.rcvhwm, stalled.linger = 1, 0
        stalled.subscribe("")
        stalled.connect(station.endpoint)
        assert stalled.poll(PATIENCE_S * 1000)
        for seq in range(300):
            station.send(frame(seq))
            station.listener.next("slice")
        assert nonzero(station.run(end(300)).counts) == {"used": 300}


def test_sigterm_cuts_a_long_solve_short_and_finishes_the_files(tmp_path):
    with Station(tmp_path) as station:
        slow = ("model.finish_s=10000", "model.frame_s=0.1", "daemon.stop_within_s=0.1")
        station.start_process(*TOY, *slow, stderr=subprocess.PIPE).send(*whole_pass(200)[:-1])
        station.listener.next("status", lambda status: status.counts.received == 200 and status.counts.used)
        station.process.send_signal(signal.SIGTERM)
        log = [json.loads(line) for line in station.process.stderr]
        assert station.process.wait(PATIENCE_S) == 0
    summary = read_summary(tmp_path / "a")
    counts = nonzero(summary["counts"])
    assert (
        summary["suspended"] and not summary["complete"] and counts["used"] + counts.get("dropped", 0) == 200
    )
    assert toy_total(tmp_path / "a") == counts["used"]
    recording = Recording(recording_files(tmp_path / "_recordings"))
    assert (len(list(recording)), recording.losses) == (200, [])
    assert {"ready", "frame dropped", "pass suspended"} <= {line["event"] for line in log}


def test_a_full_disk_raises_alarms_and_what_was_held_is_written_later(tmp_path, monkeypatch):
    disk = SimpleNamespace(free=0, total=10**9)
    monkeypatch.setattr(atomic.shutil, "disk_usage", lambda _: disk)
    with toy_station(tmp_path, "recording.min_free_mb=100") as station:
        assert nonzero(station.run(*whole_pass(3)).counts) == {"used": 3}
        station.listener.next("status", lambda status: status.alarms == ("products", "recording"))
        assert not list((tmp_path / "a").iterdir()) and not recording_files(tmp_path / "_recordings")
        disk.free = 10**9
        until((tmp_path / "a" / "summary.json").exists)
        assert toy_total(tmp_path / "a") == 3
        for seq in range(PATIENCE_S):
            station.send(frame(seq, "b"))
            if not station.listener.next("status").alarms:
                break
    assert len(Recording(recording_files(tmp_path / "_recordings"))) > 0


def test_writes_that_the_system_refuses_do_not_stop_the_processing(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    with Station(tmp_path / "out") as station, (tmp_path / "log").open("w") as log:
        station.start_process(*TOY, stderr=log, preexec_fn=limit_files, env={"PYTHONDONTWRITEBYTECODE": "1"})
        for name in "ab":
            assert nonzero(station.run(*whole_pass(3, name)).counts) == {"used": 3}
        station.listener.next(
            "status", lambda status: status.alarms == ("checkpoint", "products", "recording")
        )


@pytest.mark.parametrize(("frame_s", "keeps_all"), [(0.002, True), (0.1, False)])
def test_a_long_burst_is_kept_whole_if_the_solver_clears_it_in_time(monkeypatch, frame_s, keeps_all):
    rig, used = Rig(monkeypatch), 0
    for seq in range(600):
        rig.put(frame(seq))
    rig.ledger.announce(end(600))
    while rig.queue.take():
        used, rig.now_s = used + 1, rig.now_s + frame_s
    assert (used == 600) == keeps_all and rig.now_s < 6
