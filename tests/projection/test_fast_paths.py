"""The fast projector's two variants: views on a rail, and sharpening."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from linear import Operator, assert_close, box, ring
from streamproc.geometry.camera import Parallel
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.shear_warp.rail import Rail
from support import look_at

GRID = box((-1, -0.8, -0.6), (1, 0.9, 0.7), (19, 13, 11))


def on_a_line(facing, along, count=24, wobble=0.0):
    """Cameras that look along one world axis and move along another."""
    height, ahead = np.eye(3)[[facing, along]]
    side = np.cross(height, ahead)
    places = [5 * height + (0.1 + wobble * step) * side + step * ahead for step in np.linspace(-2, 2, count)]
    return [look_at(place, place - height, 42.0, (17, 20), up=ahead) for place in places]


def check_against_single_views(operator, grid):
    random, A, download = np.random.default_rng(0), operator.projector, operator.backend.download
    volume, images = random.normal(size=grid.shape), random.normal(size=(len(operator.plans), 17, 20))
    pairs = list(zip(images, operator.plans, strict=True))
    forward = [download(A.forward(volume, [plan])[0]) for plan in operator.plans]
    back = sum(download(A.adjoint([image], [plan])) for image, plan in pairs)
    for _ in range(2):  # the second time from the rail that was kept
        assert_close(operator(volume), forward, 1e-4)
        assert_close(operator.T(images), back, 1e-4)
    terms = (operator(volume) * images).ravel()
    assert abs(terms.sum() - (volume * operator.T(images)).sum()) < 2e-5 * np.linalg.norm(terms)


@pytest.mark.parametrize(("facing", "along"), [(2, 0), (2, 1), (1, 0), (1, 2), (0, 1), (0, 2)])
def test_views_on_a_rail_equal_the_same_views_one_by_one(facing, along):
    operator = Operator(GRID, on_a_line(facing, along), CpuBackend(), "fast")
    assert Rail.of(operator.plans, np.moveaxis(np.empty(GRID.shape), 2 - facing, 0).shape, 0)
    check_against_single_views(operator, GRID)


def test_a_line_slightly_askew_is_not_taken_for_a_rail(backend):
    check_against_single_views(Operator(GRID, on_a_line(2, 0, wobble=0.01), backend, "fast"), GRID)


def test_a_kept_rail_is_not_used_for_other_views_or_another_grid():
    grid = replace(GRID)
    operator = Operator(grid, on_a_line(2, 1, count=26), CpuBackend(), "fast")
    check_against_single_views(operator, grid)
    operator.plans = [operator.plans[0], *operator.plans[:1:-1]]
    check_against_single_views(operator, grid)
    operator.projector.grid = grid = replace(GRID, shape=(11, 9, 19))
    check_against_single_views(operator, grid)


def test_sharpening_filters_the_plane_before_the_warp(backend):
    """With one voxel to a cell and to a pixel, the plane is the image."""
    grid, volume = box((0, 0, 0), (10, 9, 8), (10, 9, 8)), np.random.default_rng(0).normal(size=(8, 9, 10))
    camera = Parallel(np.eye(3), np.eye(3), np.array([0.5, 0.5, 0]), (9, 10))
    taps = np.array([-0.25, 1.5, -0.25])
    expected = ndimage.convolve(volume.sum(axis=0), np.outer(taps, taps), mode="constant")
    assert_close(
        Operator(grid, [camera], backend, "fast", sharpen=True, oversampling=1)(volume), expected, 1e-5
    )


@pytest.mark.parametrize("focal", [30.0, 150.0])
def test_sharpened_projector_keeps_its_adjoint_and_gram_operator(backend, focal):
    operator = Operator(GRID, ring(3, focal=focal, shape=(17, 20)), backend, "fast", method="kaczmarz")
    assert all(plan.warp.sharpness for plan in operator.plans)
    check_against_single_views(operator, GRID)
    image, A = np.random.default_rng(1).normal(size=(17, 20)), operator.projector
    for plan in operator.plans:
        through = A.forward(A.adjoint([image], [plan]), [plan])[0]
        assert_close(backend.download(A.gram(plan)(backend.upload(image))), backend.download(through), 2e-5)
