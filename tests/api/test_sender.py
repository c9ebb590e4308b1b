"""The sender, read with nothing but pyzmq and msgpack."""

import time
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from streamproc import InputError, Sender
from support import free_endpoint

CAMERA = {"K": np.diag([2, 2, 1]), "R": np.eye(3, dtype=np.float32), "position": (np.float32(0.5), 0, 0)}
IMAGE = np.arange(6, dtype="<u2").reshape(2, 3)


@contextmanager
def listening():
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.reconnect_ivl = 5
        socket.subscribe("")
        socket.connect(endpoint)

        def receive(wait_ms=60_000):
            if not socket.poll(wait_ms):
                return {}
            _, packed, *buffers = socket.recv_multipart()
            return msgpack.unpackb(packed) | {"buffers": buffers}

        yield endpoint, receive


def test_frames_are_numbered_by_sensor_and_pass_and_each_pass_ends():
    with listening() as (endpoint, receive):
        with Sender(endpoint, pass_id="one") as sender:
            for sensor in "aba":
                sender.send(IMAGE, CAMERA, exposure_s=1, sensor=sensor)
            sender.end_pass("two")
            sender.send(IMAGE, CAMERA, exposure_s=1, sensor="a")
        seen = [
            (m["pass_id"], m.get("frames") or (m["sensor"], m["seq"])) for m in (receive() for _ in range(6))
        ]
    one = [("a", 0), ("b", 0), ("a", 1), {"a": 2, "b": 1}]
    assert seen == [*(("one", each) for each in one), ("two", ("a", 0)), ("two", {"a": 1})]


def test_a_frame_arrives_as_it_was_when_sent():
    with listening() as (endpoint, receive), Sender(endpoint) as sender:
        buffer, before_ns = np.full((400, 400), 7, "<u2"), time.time_ns()
        sender.send(buffer, CAMERA, exposure_s=2, band="p12", reset=buffer, sun=np.array([0, 0, 1]))
        buffer[:] = 0
        frame = receive()
    assert frame["buffers"] == [b"\x07\x00" * 160_000] * 2
    assert frame["camera"]["model"] == "pinhole" and frame["camera"]["position"] == [0.5, 0, 0]
    assert (frame["band"], frame["sun"], frame["calibrated"]) == ("p12", [0, 0, 1], False)
    assert before_ns <= frame["time_ns"] + 10**9 <= time.time_ns()


def test_masked_pixels_travel_as_nan():
    with listening() as (endpoint, receive), Sender(endpoint) as sender:
        sender.send(np.ma.masked_equal([[1, 2]], 2), CAMERA, exposure_s=1)
        frame = receive()
    np.testing.assert_array_equal(np.frombuffer(frame["buffers"][0], frame["image"]["dtype"]), [1, np.nan])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"image": np.zeros((2, 3, 3))}, "rows and columns"),
        ({"image": [[1], [2, 3]]}, "rectangular"),
        ({"camera": CAMERA | {"R": 2 * np.eye(3)}}, "not a rotation"),
        ({"camera": CAMERA | {"distorsion": [0] * 5}}, "'distorsion' is not a field"),
        ({"exposure_s": np.nan}, "exposure_s"),
        ({"time_ns": 1.5e9}, "time_ns"),
        ({"sensor": "../a"}, "sensor"),
        ({"bnad": "q"}, "'bnad' is not an optional field"),
        ({"seq": 5}, "'seq' is not an optional field"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause_and_leaves_no_gap(change, cause):
    good = {"image": IMAGE, "camera": CAMERA, "exposure_s": 1}
    with listening() as (endpoint, receive), Sender(endpoint) as sender:
        with pytest.raises(InputError, match=cause):
            sender.send(**good | change)
        sender.send(**good)
        assert receive()["seq"] == 0


@pytest.mark.parametrize(
    ("failure", "wait_ms", "follows"), [(KeyboardInterrupt, 60_000, "end"), (OSError, 200, None)]
)
def test_an_error_leaves_the_pass_open_but_ctrl_c_ends_it(failure, wait_ms, follows):
    with listening() as (endpoint, receive):
        with pytest.raises(failure), Sender(endpoint) as sender:
            sender.send(IMAGE, CAMERA, exposure_s=1)
            raise failure
        assert receive()["kind"] == "frame"
        assert receive(wait_ms).get("kind") == follows


def test_without_a_daemon_it_says_so_and_frees_the_endpoint():
    endpoint = free_endpoint()
    with pytest.raises(TimeoutError, match=f"--input {endpoint}"):
        Sender(endpoint, wait_s=0.01)
    with Sender(endpoint, wait_s=0) as sender:
        for _ in range(100):
            sender.send(IMAGE, CAMERA, exposure_s=1)
