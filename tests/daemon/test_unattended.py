"""What befalls a daemon that is left alone, each with a real process."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

from station import (
    PATIENCE_S,
    TOY,
    Station,
    end,
    fetch,
    frame,
    nonzero,
    read_swath,
    toy_config,
    toy_total,
    until,
    whole_pass,
)
from streamproc.calibration.masters import Masters
from support import SMALL_AIRGLOW, free_endpoint, read_summary, run_pass, settings, simulated, streamproc
from toy_models import ROWS

pytestmark = pytest.mark.slow

PASS = whole_pass(30)


class Site(Station):
    """`faults` is where a test makes the files that `toy_models.has_fault` looks for."""

    def __init__(self, folder):
        super().__init__(folder / "out")
        self.faults, self.log_path = folder, folder / "log"

    def start(self, *overrides, **options):
        with self.log_path.open("w") as log:
            env = {"TOY_FAULTS": str(self.faults)}
            return self.start_process(*TOY, *ROWS, *overrides, stderr=log, env=env, **options)

    def log(self, event):
        lines = self.log_path.read_text().splitlines()
        return [
            entry
            for entry in (json.loads(each) for each in lines if each[0] == "{")
            if entry["event"] == event
        ]

    def health(self):
        code, body = fetch(self.log("ready")[0]["url"] + "healthz")
        return code, json.loads(body)["alarms"]

    def assert_as_if_undisturbed(self):
        until((self.out / "a" / "summary.json").exists)
        summary = read_summary(self.out / "a")
        assert (summary["complete"], nonzero(summary["counts"])) == (True, {"used": 30})
        assert sorted(path.name for path in self.out.iterdir()) == ["_recordings", "a"]
        run_pass(toy_config(*ROWS), PASS, self.faults / "whole")
        xarray.testing.assert_equal(read_swath(self.out / "a"), read_swath(self.faults / "whole" / "a"))


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def test_sigterm_and_a_restart_give_one_whole_pass(site):
    site.start("model.frame_s=0.05").send(*PASS[:20])
    site.listener.next("metrics", lambda metrics: metrics.seq == 8)
    site.wait_for_recording(PASS[19])
    assert site.kill(signal.SIGTERM) == 0
    assert read_summary(site.out / "a")["suspended"]
    site.start("model.frame_s=0.05").run(*PASS[20:])
    site.assert_as_if_undisturbed()


def test_a_stop_on_a_full_disk_says_what_is_unwritten_and_the_next_start_finishes_it(site):
    site.start().settle(*PASS[:10])
    (site.faults / "disk").touch()
    summary = site.run(*PASS[10:])
    assert (summary.complete, summary.unwritten) == (False, ("summary.json", "swath.nc", "volume.nc"))
    assert site.kill(signal.SIGTERM) == 1
    assert [entry["complete"] for entry in site.log("pass closed")] == [False]
    assert "a/swath.nc" in site.log_path.read_text().splitlines()[-1]
    (site.faults / "disk").unlink()
    site.start().assert_as_if_undisturbed()


def test_alarms_clear_when_space_returns_although_no_frame_comes(site):
    site.start("recording.min_free_mb=1")
    (site.faults / "disk").touch()
    site.run(*PASS)
    until(lambda: site.health()[1].keys() == {"products", "recording"})
    (site.faults / "disk").unlink()
    until(lambda: site.health() == (200, {}))
    site.assert_as_if_undisturbed()
    site.wait_for_recording(PASS[-1])


def test_a_device_that_fails_for_good_ends_the_process_and_costs_no_frame(site):
    site.start().settle(*PASS[:10])
    (site.faults / "device").touch()
    site.send(*PASS[10:20])
    assert site.process.wait(PATIENCE_S) == 1
    assert "the device is lost" in site.log_path.read_text().splitlines()[-1]
    assert [entry["alarm"] for entry in site.log("alarm raised")] == ["solver"]
    site.renew_sensor()
    (site.faults / "device").unlink()
    site.start().run(*PASS[20:])
    site.assert_as_if_undisturbed()


def test_daylight_and_frames_that_break_the_model_raise_an_alarm_and_end_nothing(site):
    site.start().settle(*PASS[:3])
    daylight = {"image": np.full((4, 4), 65535, np.uint16)}
    for first, fields, cause in (3, daylight, "saturated"), (20, {"meta": {"fail": 1.0}}, "ZeroDivision"):
        # Another sensor's good frames do not hide it.
        site.send(*(frame(seq, **fields) for seq in range(first, first + 16)), frame(first, sensor="other"))
        status = site.listener.next("status", lambda status: "last 16 " in status.causes.get("rejecting", ""))
        assert (status.last_rejected.sensor, status.last_rejected.seq) == ("cam", first + 15)
        code, alarms = site.health()
        assert code == 503 and cause in alarms["rejecting"] and cause in status.last_rejected.cause
        site.send(frame(first + 16))
        until(lambda: site.health() == (200, {}))
    (link,) = site.listener.next("status").links
    assert (link.endpoint, link.connected, link.sensors) == (site.sensor.endpoint, True, ("cam", "other"))
    site.sensor.close(0)
    assert site.listener.next("status", lambda status: not status.links[0].connected).disk.free_mb > 0


def test_a_sensor_that_reboots_to_1970_and_whose_frame_0_is_missed_is_followed(site):
    before = [frame(seq, time_ns=(1_700_000_000 + seq) * 10**9) for seq in range(20)]
    after = [frame(seq, position=(30.0 + seq, 0, -5)) for seq in range(1, 10)]
    summary = site.start("solver.method=toy_models:SteadySum").run(*before, *after, end(10))
    # One frame alone might be a glitch.
    assert (
        nonzero(summary.counts) == {"used": 28, "rejected": 1, "lost": 1} and toy_total(site.out / "a") == 28
    )


def test_a_second_daemon_is_refused_the_folder_even_if_neither_records(site, monkeypatch):
    site.start("recording.enabled=false")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=":")
    other = settings(*TOY, "recording.enabled=false", f"daemon.inputs=['{free_endpoint()}']")
    done = streamproc("run", "turntable", *other, "--publish", free_endpoint(), "--out", site.out)
    assert done.returncode == 2 and "another streamproc is writing" in done.stderr


def test_a_slow_copy_of_a_growing_swath_has_every_value_that_it_opened(site):
    site.start().settle(*PASS[:15])
    opened = read_swath(site.out / "a")
    slow_cp = "import sys; f = open(sys.argv[1], 'rb', 0); a = f.read(4096); print(flush=True); input(); "
    slow_cp += "open(sys.argv[2], 'wb').write(a + f.read())"
    command = [sys.executable, "-c", slow_cp, site.out / "a" / "swath.nc", site.faults / "swath.nc"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as copier:
        copier.stdout.readline()
        site.run(*PASS[15:])
        copier.communicate(b"\n")
    assert opened.sizes["along"] == 12
    xarray.testing.assert_equal(read_swath(site.faults), opened)


def test_reconstruct_needs_neither_the_config_nor_the_calibration_file_of_a_recording(site, tmp_path):
    flat = np.random.default_rng(0).uniform(0.8, 1.2, (32, 40)).astype("f4")
    Masters(flat=flat).save(tmp_path / "flat.nc")
    live = (
        *SMALL_AIRGLOW,
        "simulator.detector={pixels=32, raw=true, period_s=4.0}",
        "simulator.bands=['p12']",
        "solver.method=shift-and-add",
        "calibration={shape=[32, 40], active={rows=[0, 32], cols=[4, 36]}}",
        "calibration.masked=[{rows=[0, 32], cols=[0, 2]}]",
        f"calibration.file='{tmp_path / 'flat.nc'}'",
        "daemon={min_effort=1, max_wait_s=1000}",
    )
    scenario = simulated("airglow", *live)[1]
    assert site.start_process(*TOY[1:], *live, preset="airglow").run(*scenario.messages(20)).counts.used == 20
    assert site.kill(signal.SIGTERM) == 0
    Masters(flat=2 * flat).save(tmp_path / "flat.nc")
    done = streamproc("reconstruct", site.out / "_recordings", "--out", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    xarray.testing.assert_equal(
        *(read_swath(out / scenario.pass_id) for out in (site.out, tmp_path / "again"))
    )
