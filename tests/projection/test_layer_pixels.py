"""The layer model's kernels between pixels and cells, against their formulas."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from linear import assert_close
from streamproc import jit
from streamproc.projection.layer_fit.pixels import (
    Pixels,
    empty_sums,
    gather,
    places_of_pixels,
    scatter,
)

BINS, ROWS, COLS = 19, 30, 28


def scene(shape, cells_per_pixel, is_rolled):
    """A bent lattice that reaches beyond the cells and the bins and has a hole, and pixels with gaps."""
    random = np.random.default_rng(0)
    down, right = np.meshgrid(np.linspace(-1, 1, 5), np.linspace(-1, 1, 6), indexing="ij")
    y, x = down * shape[0] * cells_per_pixel / 2, right * shape[1] * cells_per_pixel / 2
    y, x, along = (x, y, right) if is_rolled else (y, x, down)
    nodes = [13.1 + y + 0.1 * x, 15.2 + x + 0.3 * down**2, 9.03 + 11 * along, 0.9 - 0.1 * right**2]
    nodes = np.stack(nodes, axis=-1, dtype="f4")
    nodes[1, 4] = np.nan
    radiance, gain, offset = random.uniform(0.5, 2, (3, *shape)).astype("f4")
    codes = random.integers(0, 5, shape, np.uint8)
    return nodes, Pixels(radiance, codes, np.arange(5, dtype="f4") + 1, gain, offset, 0.3)


def scattered(places, pixels):
    sums, places = np.zeros((BINS, ROWS, COLS + 1, 4)), places.astype(float)
    down, right = np.diff(places[:2], axis=1), np.diff(places[:2], axis=2)
    down, right = np.append(down, -down[:, -1:], 1), np.append(right, right[..., -1:], 2)
    for i, j in zip(*np.nonzero(pixels.codes * np.isfinite(down[0] + right[0])), strict=True):
        (*place, angle, cos), steps = places[:, i, j], np.array([down[:, i, j], right[:, i, j]])
        factor, parts = pixels.gain[i, j] * cos, int(np.abs(steps).max() / 1.4) + 1
        weight = 1 / (pixels.variances[pixels.codes[i, j]] * factor**2 + pixels.least_variance)
        column = factor * (pixels.radiance[i, j] - pixels.offset[i, j])
        adds = np.array([weight * column, weight, abs(np.linalg.det(steps)), weight * cos]) / parts**2
        for shares in product((np.arange(parts) + 0.5) / parts - 0.5, repeat=2):
            (top, left), (y, x) = np.divmod(place + shares @ steps, 1)
            if 0 <= top < ROWS - 1 and 0 <= left < COLS:
                own = sums[int(np.clip(np.rint(angle), 0, BINS - 1)), int(top) :, int(left) :]
                own[:2, :2] += np.outer([1 - y, y], [1 - x, x])[..., None] * adds
    return sums


@pytest.mark.parametrize(
    ("shape", "cells_per_pixel", "is_rolled"),
    [((37, 43), 0.8, False), ((24, 32), 0.9, True), ((11, 5), 2.9, False)],
)
def test_each_pixel_is_added_to_the_cells_around_it_in_its_bin(shape, cells_per_pixel, is_rolled):
    nodes, pixels = scene(shape, cells_per_pixel, is_rolled)
    expected = scattered(places_of_pixels(nodes, *shape), pixels)
    for lines in (shape[0], len(nodes)):
        sums = empty_sums(BINS, ROWS, COLS)
        scatter(places_of_pixels(nodes, lines, shape[1]), pixels, sums)
        assert_close(sums, expected, 1e-4)


def test_the_sums_do_not_depend_on_the_number_of_threads(monkeypatch):
    (nodes, pixels), sums = scene((37, 43), 0.8, False), [empty_sums(BINS, ROWS, COLS) for _ in range(2)]
    for count, own in zip((1, 3), sums, strict=True):
        monkeypatch.setattr(jit, "thread_count", lambda count=count: count)
        scatter(places_of_pixels(nodes, 37, 43), pixels, own)
    assert sums[0].any() and np.array_equal(*sums)


def test_places_are_interpolated_and_fields_are_read_at_them():
    random, nodes = np.random.default_rng(0), scene((37, 43), 0.8, False)[0]
    places, at = places_of_pixels(nodes, 37, 43), np.mgrid[0:4:37j, 0:5:43j]
    seen = np.isfinite(places[0])
    assert np.array_equal(~seen, (np.abs(at - np.array([1, 4])[:, None, None]) < 1).all(axis=0))
    for own, known in zip(places, np.nan_to_num(nodes).transpose(2, 0, 1), strict=True):
        assert_close(own[seen], ndimage.map_coordinates(known, at, order=1)[seen], 1e-5)

    fields, gains = random.random((COLS, 3, ROWS), "f"), random.random((COLS, 3, BINS), "f")
    offsets, slopes = random.integers(0, 5, (3, BINS)), np.array([0, 2, 1], "f4")
    (row, col, angle, _), expected = places[:, seen], np.zeros(seen.shape)
    nearest, left = np.rint(angle).clip(0, BINS - 1).astype(int), col.clip(0, COLS - 2).astype(int)
    for term in range(2):
        shifted = row + offsets[term, nearest] + slopes[term] * (angle - nearest)
        values = ndimage.map_coordinates(fields[:, term], [col, shifted], order=1, mode="nearest")
        expected[seen] += gains[left, term, nearest] * values
    assert_close(gather(places, fields, gains, offsets, slopes, 2), expected, 2e-3)
