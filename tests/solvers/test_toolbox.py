"""PCART, Landweber, penalised MLEM and deconvolution."""

import numpy as np
import pytest
from scipy import ndimage

from linear import Operator, assert_close, box, dense, ring, small_problem, voxel_centres
from streamproc.errors import InputError
from streamproc.projection.cpu import CpuBackend
from streamproc.solvers.deconvolution import deconvolve, sharpened
from streamproc.solvers.mlem_tv import variation_gradient
from support import SMALL_AIRGLOW, SMALL_TURNTABLE, run_pass, simulated


def solved(operator, method, images):
    solver, views = operator.solver(method), operator.views(images)
    volume = solver.start(views)
    fits = list(solver.solve(volume, views))
    return operator.backend.download(volume), fits


def blocks(**settings):
    grid = box((-1, -1, -1), (1, 1, 1), (20, 20, 20))
    places = voxel_centres(grid)
    truth = (
        0.3
        + 1.0 * (np.abs(places - 0.2).max(axis=-1) < 0.4)
        + 2.0 * (np.abs(places + 0.5).max(axis=-1) < 0.2)
    )
    return Operator(grid, ring(12, focal=50.0, shape=(36, 36)), CpuBackend(), "fast", **settings), truth


@pytest.mark.parametrize("volume", ["box", "track"])
@pytest.mark.parametrize("method", ["pcart", "landweber"])
def test_iterations_follow_the_formulas(backend, volume, method):
    (grid, cameras), random = small_problem(volume), np.random.default_rng(0)
    operator = Operator(grid, cameras, backend, "exact", iterations=3, relaxation=0.8, damping=0.01)
    images = operator(random.uniform(0, 1, grid.shape))
    valid = random.random(images.shape) > 0.1
    A, y = dense(volume, "exact").reshape(images.size, -1)[valid.ravel()], images[valid]
    solver, views = operator.solver(method), operator.views(images, valid)
    found = solver.start(views)
    x = backend.download(found).ravel().astype(float)
    list(solver.solve(found, views))
    bound = (A.T @ A.sum(axis=1)).max()
    assert bound >= np.linalg.norm(A, 2) ** 2
    for _ in range(3):
        if method == "pcart":
            x = 0.99 * x + 0.8 * A.T @ ((y - A @ x) / (A.sum(axis=1) + 1e-20)) / (A.sum(axis=0) + 1e-20)
        else:
            x = 0.99 * x + 0.8 * A.T @ (y - A @ x) / bound
    assert_close(backend.download(found), x, 1e-4)


@pytest.mark.parametrize("exponent", [1.0, 0.9])
def test_the_penalty_s_gradient_matches_finite_differences(exponent):
    def penalty(x):
        squares = sum(np.diff(x, axis=axis, append=np.take(x, [-1], axis)) ** 2 for axis in range(3))
        return ((squares + 0.05**2) ** (exponent / 2)).sum()

    x, nudges = np.random.default_rng(0).random((3, 4, 5)), 1e-6 * np.eye(60).reshape(60, 3, 4, 5)
    expected = [(penalty(x + nudge) - penalty(x - nudge)) / 2e-6 for nudge in nudges]
    assert_close(variation_gradient(x, exponent, 0.05), expected, 1e-6)


@pytest.mark.parametrize("exponent", [1.0, 0.9])
def test_the_penalty_lowers_the_error_on_noisy_blocks(exponent):
    operator, truth = blocks(iterations=30, tv_exponent=exponent)
    images = np.random.default_rng(0).poisson(30 * operator(truth)) / 30
    plain, penalised = (np.linalg.norm(solved(operator, m, images)[0] - truth) for m in ("mlem", "mlem-tv"))
    assert penalised < 0.8 * plain


def test_the_strongest_penalty_keeps_voxels_positive_in_any_unit(backend):
    grid, cameras = small_problem("track")
    operator = Operator(grid, cameras, backend, "fast", tv_weight=0.2, tv_exponent=0.5)
    images = operator(np.random.default_rng(0).exponential(size=grid.shape) ** 3)
    volume = solved(operator, "mlem-tv", images)[0]
    assert volume.min() > 0
    assert_close(solved(operator, "mlem-tv", images * 1024)[0], volume * 1024, 1e-3)


def test_each_tile_is_sharpened_with_its_own_spread():
    truth, points = np.ones((3, 3, 64)), np.zeros((3, 3, 64))
    truth[1, 1, [8, 12, 52, 56]], points[1, 1, [16, 48]] = 5, 1

    def spread(x):
        narrow, wide = (ndimage.gaussian_filter1d(x, sigma) for sigma in (0.6, 0.9))
        return np.where(np.arange(64) < 32, narrow, wide)

    found = sharpened(spread(truth), spread(points), [np.array([1]), np.array([1]), np.array([16, 48])], 1e-6)
    assert_close(found, truth, 0.01)


@pytest.mark.parametrize("method", ["mlem", "landweber"])
def test_deconvolution_brings_few_iterations_closer_to_the_truth(method):
    operator, truth = blocks(iterations=4, deconvolution=0.05)
    images = operator(truth)
    before = solved(operator, method, images)[0]
    after = deconvolve(operator.solver(method), before, operator.views(images), None)
    assert np.linalg.norm(after - truth) < 0.85 * np.linalg.norm(before - truth)


def test_deconvolution_is_refused_where_it_would_do_nothing():
    config, _ = simulated("airglow", *SMALL_AIRGLOW, "solver.method=mlem", "solver.deconvolution=0.05")
    with pytest.raises(InputError, match="whole"):
        run_pass(config, [])


@pytest.mark.parametrize(
    "overrides",
    [
        ["solver.method=pcart"],
        ["solver.method=landweber"],
        ["solver.method=mlem-tv", "solver.tv_exponent=0.9"],
        ["solver.method=mlem", "solver.projector=sphere"],
        ["solver.method=pcart", "solver.subsets=4", "solver.deconvolution=0.1"],
    ],
)
def test_the_toolbox_works_frame_by_frame_and_on_the_whole_set(overrides, tmp_path):
    config, scenario = simulated("turntable", *SMALL_TURNTABLE, *overrides)
    results = run_pass(config, scenario.messages(16), tmp_path)
    assert [each.rrse for each in results if each.kind == "metrics"][-1] < 0.5
    assert scenario.score(tmp_path / scenario.pass_id)["correlation"] > 0.8


@pytest.mark.parametrize("method", ["pcart", "landweber", "mlem-tv"])
def test_a_start_by_altitude_keeps_the_light_in_the_layer(method):
    shares = []
    for prior in ("false", "true"):
        overrides = [f"solver.method={method}", f"solver.altitude_prior={prior}", "volume.layers=16"]
        config, scenario = simulated("airglow", *SMALL_AIRGLOW, *overrides, "simulator.bands=['p12']")
        volume = next(r for r in run_pass(config, scenario.messages(4)) if r.kind == "volume" and r.final)
        profile = volume.data.sum(axis=(1, 2))
        shares.append(profile[abs(volume.coords["altitude"].data - 87) < 12].sum() / profile.sum())
    assert shares[0] < 0.3 < 0.6 < shares[1]
