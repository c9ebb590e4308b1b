"""A volume that slides in its buffer, against one that is cut from a long track."""

import numpy as np

from streamproc.models.emission.sliding import SlidingVolume
from streamproc.projection.cpu import CpuBackend


def test_rows_that_stay_keep_their_values_and_new_ones_get_the_profile(backend):
    chance, sliding = np.random.default_rng(0), SlidingVolume(backend)
    track = chance.random((3, 1000, 8), np.float32) + np.arange(3, dtype=np.float32)[:, None, None] * 10
    first, rows = 100, 20
    volume = backend.upload(track[:, first : first + rows].copy())
    moves = [(-3, 20), (9, 26), (0, 31), (5, 31), (-9, 31), (-4, 36), (40, 31), (3, 90), (2, 12)]
    for advance, new_rows in [(7, 20)] * 30 + moves:
        volume = sliding.moved(volume, advance, (3, new_rows, 8))
        held = np.arange(first + advance, first + advance + new_rows)
        stay, found = (held >= first) & (held < first + rows), backend.download(volume)
        np.testing.assert_array_equal(found[:, stay], track[:, held[stay]])
        assert (np.abs(found[:, ~stay] - np.array([0.5, 10.5, 20.5])[:, None, None]) < 0.5).all()
        volume[...] = backend.upload(track[:, held])
        first, rows = first + advance, new_rows


def test_a_short_move_leaves_the_rows_where_they_are_in_memory():
    sliding = SlidingVolume(CpuBackend())
    before = sliding.moved(np.ones((3, 20, 8), np.float32), 0, (3, 20, 8))
    after = sliding.moved(before, 7, (3, 20, 8))
    assert after[1, 0].ctypes.data == before[1, 7].ctypes.data
