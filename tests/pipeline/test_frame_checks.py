"""Streams that look odd but are right must reach the model whole."""

import numpy as np
import pytest

from station import altered, frame, toy_config
from streamproc.wire.codec import decode
from streamproc.wire.inbound import INBOUND
from support import run_pass

COUNT = 40
NOISE = np.random.default_rng(0).normal(size=(COUNT, 8, 8))


def uniform_but(pixel):
    image = np.full((8, 8), 5.0)
    image[2, 3] = pixel
    return image


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return ((1.0, 0.0, 0.0), (0.0, cos, -sin), (0.0, sin, cos))


STREAMS = {
    "no clock": lambda _: {"time_ns": 0},
    "a coarse clock": lambda seq: {"time_ns": seq // 10 * 10**9},
    "a uniform scene with a masked pixel": lambda seq: {"image": uniform_but(np.nan if seq == 3 else 5)},
    "a uniform scene with a hot pixel": lambda seq: {"image": uniform_but(900 if seq == 3 else 5)},
    "a dark first frame": lambda seq: {"image": np.abs(NOISE[seq]) + 1e5 * (seq > 0)},
    "noise until the shutter opens": lambda seq: {"image": NOISE[seq] + 1e5 * (seq > 5)},
    "a photometer": lambda seq: {"image": np.full((1, 1), [0.0, 1, 1, 1e6][seq % 4])},
    "staring": lambda seq: {"R": turned(np.degrees(np.arctan((seq - 20) / 4)))},
    "looking fore and aft in turn": lambda seq: {"R": turned(30 * (-1) ** seq)},
    "hovering with a noisy fix": lambda seq: {"position": tuple((3.7e6 + 3 * NOISE[seq, 0, :3]).tolist())},
    "a long pause": lambda seq: {
        "time_ns": (seq + 500 * (seq > 9)) * 10**9,
        "position": (seq + 500.0 * (seq > 9), 0.0, -5.0),
    },
}


@pytest.mark.parametrize("stream", STREAMS)
def test_every_frame_is_used(stream):
    frames = [frame(seq, **STREAMS[stream](seq)) for seq in range(COUNT)]
    assert run_pass(toy_config("solver.method=toy_models:SteadySum"), frames)[-1].counts.used == COUNT


@pytest.mark.parametrize(
    ("meta", "kept"),
    [
        ({"operator": "night shift", "gain": 2, "a b": 1, "roi": [1, 2]}, {"gain": 2}),
        ("text", {}),
        (None, {}),
    ],
)
def test_a_senders_own_notes_in_meta_are_ignored(meta, kept):
    assert decode(altered(frame(0), meta=meta), INBOUND).meta == kept
