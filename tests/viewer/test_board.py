import json

import aiohttp
import numpy as np
import pytest

from showing import boxed, frame_and_view, metrics, status, summary
from streamproc.config.root import Config
from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web import viewer as viewer_module
from streamproc.daemon.web.board import Board
from streamproc.daemon.web.pictures import packed
from streamproc.daemon.web.server import serving
from streamproc.daemon.web.viewer import Viewer
from streamproc.wire.gridded import variable
from streamproc.wire.outbound import Slice


def unpacked(body):
    length = int.from_bytes(body[:4], "little")
    about = json.loads(body[4 : 4 + length])
    return about, np.frombuffer(body, "<f4", offset=4 + length).reshape(about["shape"])


def test_the_stream_goes_through_its_states():
    now_s = 0
    board = Board(Config(), lambda: None, lambda: now_s)
    steps = [
        (0, status(open_passes=()), "waiting"),
        (1, metrics(), "live"),
        (5.9, status(), "live"),
        (6.1, status(), "stale"),
        (7, metrics(), "live"),
        (20, status(open_passes=()), "solving"),
        (21, summary(), "complete"),
        (22, metrics("next"), "live"),
        (90, summary("next", complete=False), "incomplete"),
        (91, metrics("next"), "live"),
    ]
    for now_s, message, expected in steps:
        board.observe(message)
        assert board.state()["stream"] == expected, now_s


def test_a_pass_that_closes_late_does_not_take_the_page_back():
    board = Board(Config(), lambda: None)
    for message in (metrics("old"), boxed([[1]], "old"), metrics("new"), boxed([[2]], "old"), summary("old")):
        board.observe(message)
    state = board.state()
    assert (state["pass_id"], state["stream"], state["pictures"]) == ("new", "live", {})


def test_memory_is_bounded_however_many_sensors_and_frames_come():
    frames = (frame_and_view([[1]], f"sensor-{seq}") for seq in range(500))
    board = Board(Config(), lambda: next(frames))
    for seq in range(500):
        board.observe(metrics(seq=seq))
    assert board.state()["sensors"] == [f"sensor-{seq}" for seq in range(492, 500)]
    assert (len(board.pictures), len(board.state()["history"])) == (16, 400)


async def test_nothing_is_copied_or_packed_until_a_page_asks(monkeypatch):
    calls, volume = [], boxed(np.ones((2, 2, 2)))
    monkeypatch.setattr(viewer_module, "packed", lambda shown: calls.append(shown) or b"")
    viewer = Viewer(Config(), lambda: None)
    async with serving(ViewerConfig(port=0), viewer.routes()) as url:
        viewer.board.observe(volume)
        assert not calls and not viewer.watched
        async with aiohttp.request("GET", f"{url}page/data/volume"):
            assert calls[0].data is volume.data


@pytest.mark.parametrize("path", ["page/viewer.py", "page/..%2Fviewer.py", "page/data/raw/nobody"])
async def test_only_the_page_and_its_data_are_served(path):
    async with (
        serving(ViewerConfig(port=0), Viewer(Config(), lambda: None).routes()) as url,
        aiohttp.request("GET", url + path) as response,
    ):
        assert response.status == 404


def test_a_large_volume_is_thinned_with_its_coordinates_and_keeps_its_layers():
    data = np.broadcast_to(np.arange(700, dtype=np.float32), (16, 400, 700))
    about, values = unpacked(packed(boxed(data)))
    assert values.size <= 2_000_000 and len(values) == 16
    assert values[3, 5].tolist() == about["axes"][2]["values"]


def test_a_map_loses_its_unseen_margins():
    about, values = unpacked(packed(boxed(np.pad([[1.0, 2.0]], 2, constant_values=np.nan))))
    assert values.tolist() == [[1, 2]]
    assert [axis["values"] for axis in about["axes"]] == [[2], [2, 3]]


def test_of_several_bands_the_first_is_shown_and_named():
    main = variable("band y x", np.arange(8, dtype=">i2").reshape(2, 2, 2), None, "albedo")
    about, values = unpacked(packed(Slice.of("a", main, pass_id="p", labels={"band": ("red", "blue")})))
    assert (about["note"], values.tolist()) == ("albedo · band red", [[0, 1], [2, 3]])


def test_masked_pixels_are_blank_in_the_calibrated_frame():
    about, values = unpacked(packed(frame_and_view([[1, np.inf], [3, 4]])[1]))
    np.testing.assert_array_equal(values, [[1, np.nan], [3, 4]])
    assert about["note"] == "25.0% masked"
