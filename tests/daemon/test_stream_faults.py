"""Faulty streams over real sockets. The toy model's volume is the sum of the frames that reached it."""

import itertools

import numpy as np
import pytest
from structlog.testing import capture_logs

from station import EYE, altered, end, frame, nonzero, toy_station, toy_total, whole_pass
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import End
from support import read_summary

HOUR_NS = 3600 * 10**9
QUARTER_TURN = ((0.0, -1.0, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0))
_numbers = itertools.count()


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    with toy_station(tmp_path_factory.mktemp("out"), "solver.method=toy_models:SteadySum") as station:
        yield station


@pytest.fixture
def name():
    return f"pass-{next(_numbers)}"


@pytest.mark.parametrize(
    ("order", "sent", "counts"),
    [
        pytest.param([5, 6, 7], 8, {"used": 3, "lost": 5}, id="joining in mid-pass"),
        pytest.param([0, 1, 4, 5], 6, {"used": 4, "lost": 2}, id="a gap"),
        pytest.param([0, 1], 5, {"used": 2, "lost": 3}, id="a lost tail"),
        pytest.param([0, 0, 1, 2, 1, 2], 3, {"used": 3, "rejected": 3}, id="repeats"),
        pytest.param([1, 0, 2, 3, 4, 7, 5, 6], 8, {"used": 8}, id="reordering"),
    ],
)
def test_sequence_faults(station, name, order, sent, counts):
    summary = station.run(*(frame(seq, name, value=2.0**seq) for seq in order), end(sent, name))
    assert summary.complete
    assert nonzero(summary.counts) == counts
    assert toy_total(station.out / name) == sum(2**seq for seq in set(order))


def test_a_frame_that_comes_after_the_end_is_waited_for(station, name):
    assert nonzero(station.run(frame(0, name), end(2, name), frame(1, name)).counts) == {"used": 2}


def test_late_frames_of_an_earlier_pass_change_neither_pass(station, name):
    station.run(*whole_pass(3, name))
    late = [frame(1, name, value=100), frame(3, name, value=100), end(4, name)]
    first, *rest = whole_pass(2, f"{name}.next")
    summary = station.run(first, *late, *rest)
    assert (summary.pass_id, nonzero(summary.counts)) == (f"{name}.next", {"used": 2})
    assert (toy_total(station.out / name), toy_total(station.out / f"{name}.next")) == (3, 2)


def test_a_sensor_restarts_within_a_pass(station, name):
    again = [frame(seq, name, time_ns=(10 + seq) * 10**9, position=(10.0 + seq, 0, -5)) for seq in range(3)]
    summary = station.run(*whole_pass(5, name)[:-1], *again[:2], frame(4, name), again[2], end(3, name))
    assert nonzero(summary.counts) == {"used": 8, "rejected": 1}


def test_a_restarted_sensor_reuses_the_id_of_a_closed_pass(station, name):
    station.run(*whole_pass(3, name))
    station.run(*(frame(seq, name, value=10, time_ns=HOUR_NS + seq) for seq in range(2)), end(2, name))
    assert (toy_total(station.out / f"{name}~1"), toy_total(station.out / name)) == (3, 20)


def _camera(**fields):
    return {"camera": {"model": "pinhole", "K": EYE, "R": EYE, "position": [5, 0, -5]} | fields}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"time_ns": -HOUR_NS}, "clock has jumped"),
        ({"position": (5.0, 90.0, -5.0)}, "position has jumped"),
        ({"position": (1e300, 0.0, 0.0)}, "position has jumped"),
        ({"R": QUARTER_TURN}, "attitude has jumped"),
        ({"image": np.zeros((4, 4), np.float32)}, "all zero"),
        ({"image": np.full((4, 4), 65535, np.uint16)}, "saturated"),
        ({"image": np.full((4, 4), 65535, np.uint16), "calibrated": False}, "saturated"),
        ({"image": np.full((4, 4), 4095.0)}, "saturated"),
        ({"image": np.full((4, 4), np.nan)}, "not finite"),
        ({"image": 1e9 * (1 + np.eye(4))}, "as bright"),
        ({"image": 1 + np.eye(8)}, "shape changed"),
        ({"meta": {"fail": 1.0}}, "ZeroDivisionError"),
        (_camera(position=[np.nan, 0, 0]), "finite"),
        (_camera(K=[[np.inf, 0, 0], [0, 1, 0], [0, 0, 1]]), "finite"),
        (_camera(R=(2 * np.eye(3)).tolist()), "not a rotation"),
        (_camera(R=np.diag([1.0, 1, -1]).tolist()), "not a rotation"),
    ],
)
def test_a_bad_frame_stays_out_of_the_volume(station, name, fields, cause):
    messages = whole_pass(8, name)
    messages[5] = altered(messages[5], **fields) if "camera" in fields else frame(5, name, 50, **fields)
    with capture_logs() as log:
        summary = station.run(*messages)
    assert (summary.counts.used, summary.counts.rejected, summary.complete) == (7, 1, True)
    assert toy_total(station.out / name) == 7
    assert any(cause in entry.get("cause", "") for entry in log)


@pytest.mark.parametrize(
    "change",
    [
        lambda seq: {"time_ns": seq * 10**9 - HOUR_NS},
        lambda seq: {"position": (float(seq), 500.0, -5.0)},
        lambda _: {"R": QUARTER_TURN},
    ],
    ids=["clock", "position", "attitude"],
)
def test_a_jump_that_lasts_costs_one_frame(station, name, change):
    frames = (frame(seq, name, **change(seq) if seq >= 5 else {}) for seq in range(12))
    assert nonzero(station.run(*frames, end(12, name)).counts) == {"used": 11, "rejected": 1}


def test_another_image_size_with_its_own_camera_is_used(station, name):
    camera = PinholeCamera(K=((2, 0, 0), (0, 2, 0), (0, 0, 1)), R=EYE, position=(1, 0, -5))
    summary = station.run(frame(0, name), frame(1, name, image=1 + np.eye(8), camera=camera), end(2, name))
    assert nonzero(summary.counts) == {"used": 2}


def test_big_endian_arrays_read_as_their_values(station, name):
    values = 258 + np.arange(16).reshape(4, 4)
    raw = {"image": (values + 1000).astype(">u2"), "reset": np.full((4, 4), 1000, ">u2"), "calibrated": False}
    frames = [frame(0, name, image=values.astype(">f8")), frame(1, name, image=values.astype(">i4"))]
    station.run(*frames, frame(2, name, **raw), end(3, name))
    assert toy_total(station.out / name) == 3 * 258


@pytest.mark.parametrize("factor", [1e30, 0.0], ids=["huge", "nan"])
def test_a_diverging_solver_is_reset(station, name, factor):
    messages = whole_pass(6, name)
    messages[2] = frame(2, name, meta={"diverge": factor})
    summary = station.run(*messages)
    assert (summary.resets, summary.counts.used) == (1, 6)
    assert toy_total(station.out / name) == 3


def test_a_volume_that_ends_diverged_is_not_written(station, name):
    assert not station.run(frame(0, name, meta={"diverge": 0.0}), end(1, name)).complete
    assert not (station.out / name / "volume.nc").exists()


def test_a_model_that_keeps_failing_is_replaced(station, name):
    failing = [frame(seq, name, meta={"fail": 1.0}) for seq in (1, 2, 3)]
    summary = station.run(frame(0, name, value=9), *failing, frame(4, name), end(5, name))
    assert (summary.resets, toy_total(station.out / name)) == (1, 1)


def test_a_pass_that_just_stops_closes_as_incomplete_and_may_go_on(tmp_path):
    with toy_station(tmp_path, "daemon.pass_timeout_s=0.5") as station:
        assert not station.run(frame(0)).complete
        assert read_summary(tmp_path / "a")["complete"] is False
        summary = station.run(frame(0), frame(2, value=5), End(pass_id="a"))
        assert nonzero(summary.counts) == {"used": 1, "lost": 1}
        assert (toy_total(tmp_path / "a~1"), toy_total(tmp_path / "a")) == (1, 5)


def test_no_exception_in_a_model_stops_the_daemon(tmp_path):
    with toy_station(tmp_path, "solver.method=toy_models:Broken") as station:
        for name in "ab":
            summary = station.run(*whole_pass(5, name))
            assert (summary.complete, nonzero(summary.counts)) == (False, {"used": 5})
