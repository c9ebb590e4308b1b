"""A volume that slides in its buffer, against one that is cut from a long track."""

import numpy as np

from streamproc.models.emission.sliding import SlidingVolume


def test_rows_that_stay_keep_their_values_and_new_ones_get_the_profile(backend):
    chance, sliding = np.random.default_rng(0), SlidingVolume(backend)
    track = chance.random((3, 1000, 8), np.float32) + np.arange(3, dtype=np.float32)[:, None, None] * 10
    first, rows = 100, 20
    volume = backend.upload(track[:, first : first + rows].copy())
    for advance, new_rows in [(7, 20)] * 30 + [(-3, 20), (0, 31), (5, 31), (-9, 31), (40, 31), (2, 12)]:
        volume = sliding.moved(volume, advance, (3, new_rows, 8))
        held = np.arange(first + advance, first + advance + new_rows)
        stay, found = (held >= first) & (held < first + rows), backend.download(volume)
        np.testing.assert_array_equal(found[:, stay], track[:, held[stay]])
        assert (np.abs(found[:, ~stay] - np.array([0.5, 10.5, 20.5])[:, None, None]) < 0.5).all()
        volume[...] = backend.upload(track[:, held])
        first, rows = first + advance, new_rows
