"""Frames that give only their mount. The toy platform flies along x at one unit a second."""

import numpy as np
import pytest
import xarray
from structlog.testing import capture_logs

from station import EYE, PATIENCE_S, TOY, Station, end, frame, nonzero, read_swath, toy_config, toy_station
from streamproc import Pose, Processor, Sender
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.codec import encode
from support import run_pass
from toy_models import ROWS

S = 10**9
MOUNTED = {"model": "pinhole", "K": EYE, "mount": EYE}
UNTURNED = {"w": 1.0, "x": 0.0, "y": 0.0, "z": 0.0}


def pose(time_s):
    return Pose(time_ns=round(time_s * S), frame="ecef", position=(time_s, 0.0, -5.0), quaternion=UNTURNED)


def stream(frames, name="a", start_s=0, late_s=1.5, last_pose_s=np.inf, clock_s=0):
    """Times of arrival and messages: a frame each second, and poses half way between that come late."""
    times_s = start_s + np.arange(frames)
    timed = [
        (t, frame(seq, name, time_ns=int(t + clock_s) * S, camera=MOUNTED)) for seq, t in enumerate(times_s)
    ]
    timed += [(times_s[-1] + 0.1, end(frames, name))]
    timed += [
        (t + late_s + 0.01, pose(float(t))) for t in start_s + np.arange(-0.5, frames) if t < last_pose_s
    ]
    return [(round((1000 + t) * S), message) for t, message in sorted(timed, key=lambda each: each[0])]


def rows(results):
    return np.concatenate([each.data[0] for each in results if each.kind == "swath"])


def expected(frames, start_s=0):
    """The rows of frames that carry their own camera."""
    posed = [frame(seq, position=(float(start_s + seq), 0.0, -5.0)) for seq in range(frames)]
    return rows(run_pass(toy_config(*ROWS), posed))


def process(timed, clocked, *overrides):
    processor = Processor(toy_config(*ROWS, *overrides))
    steps = [processor.process_parts(encode(m), t) if clocked else processor.process(m) for t, m in timed]
    return [result for step in steps for result in step], processor.close()


@pytest.mark.parametrize("clocked", [True, False], ids=["process_parts", "process"])
def test_frames_wait_for_late_poses_which_are_not_counted(clocked):
    results, rest = process(stream(12), clocked)
    assert results[-1].complete and nonzero(results[-1].counts) == {"used": 12} and not rest
    np.testing.assert_allclose(rows(results), expected(12), atol=1e-3)


@pytest.mark.parametrize("clocked", [True, False], ids=["process_parts", "process"])
def test_when_the_poses_stop_a_frame_waits_a_bounded_time_and_is_rejected_with_the_cause(clocked):
    timed = stream(30, last_pose_s=5)
    with capture_logs() as log:
        processor = Processor(toy_config("daemon.pose_wait_s=3.5"))
        for arrived_ns, message in timed[:-1]:
            processor.process_parts(encode(message), arrived_ns * clocked)
        assert [entry["seq"] for entry in log if entry["event"] == "frame rejected"] == list(range(5, 26))
        assert nonzero(processor.close()[-1].counts) == {"used": 5, "rejected": 25}
    assert all("poses have stopped" in entry["cause"] for entry in log if entry["event"] == "frame rejected")


def test_frames_that_wait_take_no_more_room_than_the_queue():
    with capture_logs() as log:
        processor = Processor(toy_config("daemon.queue_frames=3"))
        for seq in range(10):
            processor.process(frame(seq, time_ns=0, camera=MOUNTED))
    assert [entry["seq"] for entry in log if entry["event"] == "frame rejected"] == list(range(7))


def test_a_sensors_clock_offset_is_added_to_its_times():
    results, _ = process(stream(8, clock_s=18), True, "calibration.sensors.cam.clock_offset_s=-18")
    assert [each.time_ns for each in results if each.kind == "metrics"] == [seq * S for seq in range(8)]
    np.testing.assert_allclose(rows(results), expected(8), atol=1e-3)


def test_poses_survive_restarts_and_a_passs_own_file_can_be_reconstructed_alone(tmp_path):
    # The poses are early, so those of the first frames come before the pass begins, in another run.
    messages = [message for _, message in stream(14, late_s=-3.0)]
    late = [message for _, message in stream(9, "b", start_s=20)]
    with Station(tmp_path) as station:
        for part in (messages[:3], messages[3:18], messages[18:] + late[:10]):
            station.start_thread(*TOY, *ROWS).send(*part)
            station.wait_for_recording(part[-1])
            station.stop()
            station.renew_sensor()
        station.start_thread(*TOY, *ROWS).send(*late[10:])
        summary = station.listener.next("summary", lambda summary: summary.pass_id == "b")
    assert nonzero(summary.counts) == {"used": 9}
    np.testing.assert_allclose(read_swath(tmp_path / "a")["radiance"][0], expected(14), atol=1e-3)
    np.testing.assert_allclose(read_swath(tmp_path / "b")["radiance"][0] - 100, expected(9, 20), atol=1e-3)

    own = [path for path in recording_files(tmp_path / "_recordings") if path.name.endswith("-a.mcap")]
    run_pass(toy_config(*ROWS), Recording(own), tmp_path / "again")
    xarray.testing.assert_equal(read_swath(tmp_path / "again" / "a"), read_swath(tmp_path / "a"))


def test_a_sender_sends_poses_and_the_live_clock_ends_a_wait(tmp_path):
    with toy_station(tmp_path, *ROWS, "daemon.pose_wait_s=0.2") as station:
        station.sensor.close(0)
        with Sender(station.sensor.endpoint, pass_id="a", wait_s=PATIENCE_S) as sender:
            for time_s in (0, 2):
                sender.send_pose(
                    np.array([time_s, 0, -5]), UNTURNED, frame="ecef", time_ns=np.int64(time_s * S)
                )
            for time_s in (1, 3):
                camera = {"K": np.eye(3), "mount": np.eye(3)}
                sender.send(frame(0).image, camera, exposure_s=1, time_ns=time_s * S, calibrated=True)
        assert nonzero(station.listener.next("summary").counts) == {"used": 1, "rejected": 1}
    np.testing.assert_allclose(read_swath(tmp_path / "a")["radiance"][0], expected(1, 1), atol=1e-3)
