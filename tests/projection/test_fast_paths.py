"""The ways of the fast projector: shared columns, sharpening, sampled rays and thinned rays."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from linear import Operator, assert_close, box, orbit, pixel_directions, ring, track
from streamproc import jit
from streamproc.geometry.camera import Parallel
from streamproc.geometry.rays import Rays
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.rays.sampled import SampledRays
from streamproc.projection.rays.thinned import ThinnedRays
from support import look_at

GRID = box((-1, -0.8, -0.6), (1, 0.9, 0.7), (19, 13, 11))


def on_a_line(facing, along, count=24, wobble=0.0):
    """Cameras that look along one world axis and move along another."""
    height, ahead = np.eye(3)[[facing, along]]
    side = np.cross(height, ahead)
    places = [5 * height + (0.1 + wobble * step) * side + step * ahead for step in np.linspace(-2, 2, count)]
    return [look_at(place, place - height, 42.0, (17, 20), up=ahead) for place in places]


def bundles(operator):
    return len({id(plan.col_edges) for plan in operator.plans})


def check_against_single_views(operator):
    random, A, download = np.random.default_rng(0), operator.projector, operator.backend.download
    volume = random.normal(size=A.grid.shape)
    images = random.normal(size=(len(operator.plans), *operator.plans[0].shape))
    pairs = list(zip(images, operator.plans, strict=True))
    assert_close(operator(volume), [download(A.forward(volume, [plan])[0]) for plan in operator.plans], 1e-4)
    assert_close(operator.T(images), sum(download(A.adjoint([y], [plan])) for y, plan in pairs), 1e-4)
    terms = (operator(volume) * images).ravel()
    assert abs(terms.sum() - (volume * operator.T(images)).sum()) < 2e-5 * np.linalg.norm(terms)


def check_gram(operator):
    A, backend = operator.projector, operator.backend
    image = np.random.default_rng(1).normal(size=operator.plans[0].shape)
    for plan in operator.plans * 2:  # the second time from what was kept
        through = A.forward(A.adjoint([image], [plan]), [plan])[0]
        assert_close(backend.download(A.gram(plan)(backend.upload(image))), backend.download(through), 2e-5)


@pytest.mark.parametrize(("facing", "along"), [(2, 0), (2, 1), (1, 0), (1, 2), (0, 1), (0, 2)])
def test_views_from_a_line_along_any_axis_share_their_columns_and_lose_nothing(facing, along):
    cameras = on_a_line(facing, along, count=7)
    operator = Operator(GRID, cameras, CpuBackend(), "fast")
    assert bundles(operator) <= 2, "only the first view cannot know which way the camera moves"
    volume = np.random.default_rng(0).normal(size=GRID.shape)
    assert_close(
        operator(volume), [Operator(GRID, [each], CpuBackend(), "fast")(volume) for each in cameras], 1e-4
    )
    check_against_single_views(operator)


def test_more_views_than_one_sweep_holds_in_several_bundles(backend):
    operator = Operator(GRID, on_a_line(2, 1, count=70, wobble=0.2), backend, "fast")
    check_against_single_views(operator)


def largest_displacement(grid, cameras):
    """The number of bundles, and how many voxels sharing moves any place that a pixel sees in the volume."""

    def columns_seen(fan):
        cells = np.arange(fan.col_edges.shape[1]) - 0.5
        return np.array(
            [np.interp(fan.warp.nodes[1], cells, edges, np.nan, np.nan) for edges in fan.col_edges]
        )

    shared = Operator(grid, cameras, CpuBackend(), "fast")
    alone = np.array(
        [columns_seen(Operator(grid, [each], CpuBackend(), "fast").plans[0]) for each in cameras]
    )
    moved = abs([columns_seen(plan) for plan in shared.plans] - alone)
    return bundles(shared), moved[(alone > 1) & (alone < grid.shape[2] - 1)].max()


def test_an_unsteady_line_is_served_within_an_eighth_of_a_voxel():
    grid = replace(GRID, shape=(11, 26, 38), voxel=GRID.voxel / [2, 2, 1])
    count, most = largest_displacement(grid, on_a_line(2, 1, wobble=0.05))
    assert 1 < count <= 6
    assert 0.03 < most < 0.125


def test_a_climbing_orbit_is_served_within_a_quarter_of_a_voxel():
    cameras = [
        replace(c, position=c.position * (1 + 2e-4 * i))
        for i, c in enumerate(orbit(12, shape=(64, 64), focal=50.0))
    ]
    count, most = largest_displacement(track(cameras, layers=8), cameras)
    assert count <= 3
    assert 0.03 < most < 0.25


def test_sharpening_filters_the_plane_before_the_warp(backend):
    """With one voxel to a cell and to a pixel, the plane is the image."""
    grid, volume = box((0, 0, 0), (10, 9, 8), (10, 9, 8)), np.random.default_rng(0).normal(size=(8, 9, 10))
    camera = Parallel(np.eye(3), np.eye(3), np.array([0.5, 0.5, 0]), (9, 10))
    taps = np.array([-0.25, 1.5, -0.25])
    expected = ndimage.convolve(volume.sum(axis=0), np.outer(taps, taps), mode="constant")
    assert_close(
        Operator(grid, [camera], backend, "fast", sharpen=True, oversampling=1)(volume), expected, 1e-5
    )


@pytest.mark.parametrize(("focal", "oversampling"), [(30.0, 3.5), (150.0, None)])
def test_sharpened_projector_keeps_its_adjoint_and_gram_operator(backend, focal, oversampling):
    cameras = ring(3, focal=focal, shape=(17, 20))
    operator = Operator(GRID, cameras, backend, "fast", method="kaczmarz", oversampling=oversampling)
    assert all(plan.warp.sharpness for plan in operator.plans)
    check_against_single_views(operator)
    check_gram(operator)


SPARSE = {
    "pixels like voxels": ring(6, focal=45.0, shape=(37, 41)),
    "pixels of three voxels": ring(3, focal=14.0, shape=(9, 7)),
    "a small box in a large image": ring(3, distance=25.0, focal=290.0, shape=(150, 170)),
    "one row of pixels": ring(3, focal=45.0, shape=(1, 40)),
    "distorted": ring(3, focal=50.0, shape=(33, 35), distortion=(-0.3, 0.1, 0.01, -0.02, 0)),
    "parallel": [Parallel(c.K, c.R, c.position, c.shape) for c in ring(3, focal=10.0)],
}


@pytest.mark.parametrize("name", SPARSE)
def test_sampled_rays_keep_their_adjoint_and_gram_operator(backend, name):
    operator = Operator(GRID, SPARSE[name], backend, "fast", method="kaczmarz")
    assert any(isinstance(plan, SampledRays) for plan in operator.plans)
    check_against_single_views(operator)
    check_gram(operator)


@pytest.mark.parametrize(
    "camera", ring(3, focal=70.0, shape=(64, 70)) + SPARSE["a small box in a large image"][:1]
)
def test_sampled_rays_take_the_voxels_at_the_quarters_of_each_slice(backend, camera):
    operator = Operator(GRID, [camera], backend, "fast", method="kaczmarz")
    axis, volume = operator.plans[0].axes[0], np.random.default_rng(0).random(GRID.shape)
    start, steps = GRID.to_index(camera.position), (pixel_directions(camera) / GRID.voxel)[..., ::-1]
    distances = (np.arange(0.25, GRID.shape[axis], 0.5)[:, None, None] - start[axis]) / steps[..., axis]
    places = np.moveaxis(start + distances[..., None] * steps, -1, 0)
    samples = ndimage.map_coordinates(volume, places - 0.5, order=0, mode="grid-constant")
    expected, image = samples.sum(axis=0) / 2 / abs(steps[..., axis]), operator(volume)[0]
    errors = abs(image - expected)[(expected > 0) | (image > 0)] / expected.max()
    # Interpolating from the lattice moves a few samples that lie very near a face across it.
    assert np.median(errors) < 2e-4 and np.mean(errors > 1e-3) < 0.15 and errors.max() < 0.12


def test_no_two_sampled_rays_beyond_their_reach_share_a_voxel():
    random, checked = np.random.default_rng(0), 0
    for _ in range(100):
        side, distance = random.normal(size=3), 2.5 * 8 ** random.random()
        eye, focal = distance * side / np.linalg.norm(side), distance * random.uniform(4, 17)
        camera = look_at(eye, random.normal(0, 0.3, 3), focal, (30, 35), up=random.normal(size=3))
        (rays,) = Operator(GRID, [camera], CpuBackend(), "fast", method="kaczmarz").plans
        if isinstance(rays, SampledRays):
            wider = replace(rays, reach=(rays.reach[0] + 1, rays.reach[1] + 1))
            is_shared = CpuBackend().count_shared(wider, GRID.shape).any(axis=(1, 2))
            assert (abs(wider.taps[is_shared]) <= rays.reach).all()
            checked += 1
    assert checked > 50


@pytest.mark.parametrize("camera", ring(4, focal=130.0, shape=(64, 70)))
def test_sampled_rays_add_to_a_voxel_in_one_order_on_any_number_of_threads(monkeypatch, camera):
    grid = replace(GRID, shape=(22, 26, 38), voxel=GRID.voxel / 2)
    operator = Operator(grid, [camera], CpuBackend(), "fast", method="kaczmarz")
    assert min(operator.plans[0].reach) > 0 and min(operator.plans[0].gain.shape) > 32
    images, volumes = np.random.default_rng(0).normal(size=(1, 64, 70)), []
    for threads in (1, 2, 3, 29):
        monkeypatch.setattr(jit, "thread_count", lambda threads=threads: threads)
        volumes.append(operator.T(images))
    np.testing.assert_array_equal(volumes[1:], [volumes[0]] * 3)


def test_a_stencil_that_was_begun_early_is_right_and_goes_with_its_view(monkeypatch):
    monkeypatch.setattr(jit, "thread_count", lambda: 2)
    operator = Operator(GRID, SPARSE["pixels like voxels"], CpuBackend(), "fast", method="kaczmarz")
    for plan in operator.plans:
        operator.projector.expect_gram(plan)
    check_gram(operator)
    last = weakref.ref(operator.plans.pop())
    del plan
    assert last() is None


INSIDE = [look_at((0.3, -0.2, 0.1), aim, 130.0, (120, 150)) for aim in ((-1, 0.4, 0), (0.4, 1, -0.7))]


def test_thinned_rays_are_as_close_to_exact_ones_as_a_fan_is_and_converge_on_them(backend):
    def error(cameras, **settings):
        """On white noise, which is the worst case, as a share of the images' contrast."""
        volume = np.random.default_rng(0).normal(size=GRID.shape)
        fast, exact = (
            Operator(GRID, cameras, backend, name, **settings)(volume) for name in ("fast", "exact")
        )
        return np.linalg.norm(fast - exact) / np.linalg.norm(exact)

    operator = Operator(GRID, INSIDE, backend, "fast")
    assert all(np.prod(plan.rays.shape) < 120 * 150 / 8 for plan in operator.plans)
    assert error(INSIDE) < error(ring(3, focal=300.0, shape=(60, 75)))
    assert 0 < error(INSIDE, oversampling=6) < error(INSIDE) / 2
    check_against_single_views(operator)


def test_rays_are_not_thinned_beside_pixels_that_have_none():
    cameras = [INSIDE[0], replace(INSIDE[0], distortion=(-2.0, 0, 0, 0, 0))]
    assert [type(plan) for plan in Operator(GRID, cameras, CpuBackend(), "fast").plans] == [ThinnedRays, Rays]


@pytest.mark.parametrize("method", ["mlem", "kaczmarz"])
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch, method):
    cameras = [
        *on_a_line(2, 1, count=5),
        *ring(3, shape=(17, 20)),
        look_at((0.3, 0, 0), (0, 1, 0), 9.0, (17, 20)),
    ]
    operator, random = Operator(GRID, cameras, CpuBackend(), "fast", method=method), np.random.default_rng(0)
    volume, images, results = random.random(GRID.shape), random.random((9, 17, 20)), []
    for threads in (1, 3, 29):
        monkeypatch.setattr(jit, "thread_count", lambda threads=threads: threads)
        results.append(np.concatenate([operator(volume).ravel(), operator.T(images).ravel()]))
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-5, atol=1e-6)
