"""The daemon's ordinary work, its limits and how it is watched."""

import asyncio
import json
import socket

import numpy as np
import pytest
import xarray
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from station import (
    PATIENCE_S,
    TOY,
    Listener,
    Station,
    altered,
    end,
    fetch,
    frame,
    nonzero,
    toy_config,
    toy_station,
    toy_total,
    until,
    whole_pass,
)
from streamproc.cli.batch import Job, run_here
from streamproc.config.load import load_config
from streamproc.daemon.service import Daemon
from streamproc.errors import InputError
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.transport.publisher import Publisher
from streamproc.wire.inbound import End
from support import SMALL_TURNTABLE, free_endpoint, read_summary, simulated, started
from toy_models import RELEASE


def test_a_live_run_with_faults_equals_reconstruct_of_its_recording(tmp_path):
    overrides = (
        *SMALL_TURNTABLE,
        *TOY[1:],
        "solver.schedule=stream",
        "daemon.min_effort=1",
        "daemon.max_wait_s=1000",
    )
    config, scenario = simulated("turntable", *overrides)
    messages = list(scenario.messages(20))
    messages[3:5] = [messages[4], [b"junk"], messages[3], messages[1]]
    with Station(tmp_path / "live") as station:
        summary = station.start_thread(*overrides, preset="turntable").run(*messages)
        assert {each.kind for each in station.listener.heard} >= {"status", "metrics", "slice", "volume"}
        assert [each.seq for each in station.listener.of("metrics")] == [0, 1, 2, 4, 3, *range(5, 20)]
    assert nonzero(summary.counts) == {"used": 20, "rejected": 2}
    live = station.out / scenario.pass_id
    assert read_summary(live)["counts"] == dict(summary.counts)
    assert scenario.score(live)["correlation"] > 0.9
    for name in ("once", "again"):
        recording = Recording(recording_files(station.out / "_recordings"))
        assert run_here(Job(recording, config), tmp_path / name)[0].counts == summary.counts
        volumes = [xarray.load_dataset(each / "volume.nc") for each in (live, tmp_path / name / live.name)]
        xarray.testing.assert_equal(*volumes)


def test_sensors_on_several_inputs_share_a_pass(tmp_path):
    with Station(tmp_path) as station, Publisher("tcp://127.0.0.1:*") as other:
        station.overrides.append(f"daemon.inputs=['{station.sensor.endpoint}', '{other.endpoint}']")
        station.start_thread(*TOY, "daemon.straggler_wait_s=1000")
        assert other.wait_for_subscriber(PATIENCE_S)
        other.send(frame(0, sensor="other", value=10))
        station.listener.next("metrics")
        station.send(*whole_pass(2))
        station.listener.next("metrics", lambda metrics: metrics.seq == 1)
        other.send(frame(1, sensor="other", value=10))
        other.send(End(pass_id="a", frames={"other": 2}))
        assert nonzero(station.listener.next("summary").counts) == {"used": 4}
    assert toy_total(tmp_path / "a") == 22


def test_a_sensor_that_goes_away_is_found_again_and_nothing_is_counted_for_it(tmp_path):
    with toy_station(tmp_path) as station:
        station.send(frame(0))
        station.listener.next("metrics")
        station.sensor.close()
        station.listener.next("status")
        station.sensor = Publisher(station.sensor.endpoint)
        assert station.sensor.wait_for_subscriber(PATIENCE_S)
        assert nonzero(station.run(frame(1), end(2)).counts) == {"used": 2}


def test_a_late_subscriber_gets_the_pictures_but_no_old_summary(tmp_path):
    with toy_station(tmp_path) as station:
        station.run(*whole_pass(3))
        late = Listener(station.endpoint)
        station.callback(late.close)
        assert late.next("volume").data.item() == 3
        late.next("status")
        assert late.of("slice") and not late.of("summary")


def test_a_slice_is_sent_with_the_chosen_variables_while_the_page_gets_them_all(tmp_path):
    chosen = "solver.method=toy_models:Layered", "publish.slice_variables=['views', 'radiance_*']"
    with toy_station(tmp_path, *chosen, "viewer.enabled=true") as station:
        station.run(*whole_pass(3))
        assert set(station.listener.of("slice")[-1].variables) == {"views", "radiance_q", "radiance_p14"}
        assert "temperature" in station.daemon.viewer.board.pictures["slice"][1].newest.variables


def test_limits_refuse_with_their_names_and_the_link_survives(tmp_path):
    limits = "limits={message_mb=0.01, image_pixels=100, sensors=2, bands=1, open_passes=1}"
    with toy_station(tmp_path, limits) as station, capture_logs() as log:
        station.send(
            frame(0),
            frame(0, sensor="b", image=np.eye(50, dtype="f4")),
            frame(0, sensor="b", image=np.eye(11)),
        )
        station.send(frame(0, sensor="c"), frame(1, sensor="b", band="red"), frame(0, "other"))
        station.send(altered(frame(1), pass_id="../escape"), frame(1, image=np.eye(100)))
        station.listener.next("status", lambda status: status.counts.rejected == 7)
        until(lambda: sum(entry["event"] == "sensor connected" for entry in log))
        for seq in range(1, PATIENCE_S):
            station.send(frame(seq))
            if station.listener.next("status").counts.used > 1:
                break
        assert station.daemon.engine.ledger.totals().used > 1
    causes = " ".join(entry.get("cause", "") for entry in log)
    for name in ("message_mb = 0.01", "image_pixels", "sensors", "bands", "open_passes"):
        assert f"limits.{name}" in causes
    assert "twice limits.message_mb" in causes
    assert sorted(path.name for path in tmp_path.iterdir()) == ["_recordings", "a"]


def test_health_and_metrics_are_served_without_the_page(tmp_path):
    with toy_station(tmp_path) as station:
        station.run([b"junk"], *whole_pass(3, "senders-text"))
        url = station.daemon.url
        assert url.startswith("http://127.0.0.1:") and fetch(url)[0] == 404
        code, body = fetch(url + "healthz")
        assert (code, json.loads(body)["status"]) == (200, "ok")
        text = fetch(url + "metrics")[1]
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["streamproc_received_total",] == 4
    assert samples["streamproc_settled_total", "used"] == samples["streamproc_latency_seconds_count",] == 3
    assert samples["streamproc_passes_total", "true"] == 1
    assert "senders-text" not in text


def test_a_stuck_solver_fails_health_and_the_watchdog_while_status_beats(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        monkeypatch.chdir(tmp_path)
        systemd.bind("notify")
        systemd.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        with toy_station(tmp_path / "out", "daemon.stall_s=0.3") as station:
            assert [systemd.recv(64), systemd.recv(64)] == [b"READY=1", b"WATCHDOG=1"]
            RELEASE.clear()
            station.send(frame(0, meta={"hold": 1.0}))
            try:
                station.listener.next("status", lambda status: status.alarms == ("stalled",))
                systemd.setblocking(False)
                with pytest.raises(BlockingIOError):
                    while True:
                        systemd.recv(64)
                station.listener.next("status")
                with pytest.raises(BlockingIOError):
                    systemd.recv(64)
                assert fetch(station.daemon.url + "healthz")[0] == 503
            finally:
                RELEASE.set()
            station.listener.next("status", lambda status: not status.alarms)


def test_two_daemons_cannot_share_a_folder_or_an_endpoint(tmp_path):
    with toy_station(tmp_path) as station:
        for endpoint, cause in ((free_endpoint(), "another streamproc"), (station.endpoint, "in use")):
            with pytest.raises(InputError, match=cause):
                asyncio.run(Daemon(toy_config(*station.overrides, f"daemon.publish={endpoint}")).run())


def test_everything_binds_to_loopback_by_default():
    config = load_config("airglow")
    assert config.daemon.publish.startswith("tcp://127.0.0.1:") and config.viewer.host == "127.0.0.1"


@pytest.mark.slow
def test_the_dinosaur_replayed_into_a_running_daemon(tmp_path, data):
    (tmp_path / "dino.toml").write_text(
        "[volume]\nlower = [-0.061897, -0.018874, -0.057845]\nupper = [0.010897, 0.068227, 0.015495]\n"
        'voxel = 0.002\n[solver]\nmethod = "kaczmarz"\nprojector = "exact"\nrelaxation = 0.5\n'
        "[viewer]\nport = 0\n"
    )
    sensor, source = free_endpoint(), data / "middlebury" / "dinoSparseRing"
    flags = ("--input", sensor, "--publish", free_endpoint(), "--out", tmp_path, "--once")
    with (
        started("run", tmp_path / "dino.toml", *flags) as daemon,
        started("replay", source, "--publish", sensor, "--speed", 0) as replay,
    ):
        assert (daemon.wait(900), replay.wait(900)) == (0, 0)
    summary = read_summary(tmp_path / "dinoSparseRing")
    assert summary["complete"] and nonzero(summary["counts"]) == {"used": 16}
    # The published fit at this size, after two cycles.
    assert [cycle["rrse"] for cycle in summary["cycles"]][1:] == pytest.approx([0.4692], abs=0.002)
