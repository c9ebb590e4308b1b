"""MLEM against its formula with dense matrices."""

import numpy as np
import pytest

from linear import Operator, assert_close, dense, small_problem


class Problem:
    """Noiseless positive data of a random volume, with a tenth of the pixels masked and holding NaN."""

    def __init__(self, backend, volume, projector, **settings):
        (self.grid, cameras), random = small_problem(volume), np.random.default_rng(0)
        self.backend, self.operator = backend, Operator(self.grid, cameras, backend, projector, **settings)
        self.solver = self.operator.solver("mlem")
        self.valid = random.random((len(cameras), *cameras[0].shape)) > 0.1
        self.A = dense(volume, projector) * self.valid.reshape(len(cameras), -1, 1)
        self.truth = random.uniform(0.5, 2, self.A.shape[-1])
        self.y = self.A @ self.truth

    def views(self, y):
        return self.operator.views(np.where(self.valid, y.reshape(self.valid.shape), np.nan), self.valid)

    def on_device(self, x):
        return self.backend.upload(x.reshape(self.grid.shape).copy())

    def solved(self, x, y):
        volume = self.on_device(x)
        fits = list(self.solver.solve(volume, self.views(y)))
        return self.backend.download(volume).ravel(), fits

    def update(self, x, y, chosen=slice(None), relaxation=1.0):
        """x · Aᵀ((y + s) / (A·x + s)) / Aᵀ1, where s lifts each view's lowest value to zero."""
        A, y = self.A[chosen], y[chosen]
        shift = np.maximum(-y.min(axis=1, keepdims=True), 0)
        ratio = np.divide(y + shift, A @ x + shift, out=np.zeros_like(y), where=A.any(axis=-1))
        back, sensitivity = np.einsum("vpn,vp->n", A, ratio), A.sum(axis=(0, 1))
        return x * (
            1 + relaxation * (np.divide(back, sensitivity, np.ones_like(x), where=sensitivity > 0) - 1)
        )


@pytest.fixture(params=["box-exact", "box-fast", "track-exact", "track-fast"])
def problem(request, backend):
    return lambda **settings: Problem(backend, *request.param.split("-"), **settings)


def test_iterations_and_their_fits_follow_the_formula(problem):
    p = problem(iterations=3)
    x = np.ones_like(p.truth)
    solved, fits = p.solved(x, p.y)
    assert len(fits) == 3
    for fit in fits:
        x = p.update(x, p.y)
        used = p.valid.reshape(p.y.shape)
        rmse = np.sqrt(np.mean((p.A @ x - p.y)[used] ** 2))
        assert (fit.rmse, fit.rrse) == pytest.approx((rmse, rmse / p.y[used].std()), rel=1e-3)
    assert_close(solved, x, 1e-4)
    assert (p.A @ solved).sum() == pytest.approx(p.y.sum(), rel=1e-5)


def test_warm_start_goes_on_where_it_stopped_and_the_truth_stays(problem):
    p, ones = problem(iterations=2), np.ones_like(problem().truth)
    assert_close(p.solved(p.solved(ones, p.y)[0], p.y)[0], problem(iterations=4).solved(ones, p.y)[0], 1e-5)
    assert_close(p.solved(p.truth, p.y)[0], p.truth, 1e-5)


@pytest.mark.parametrize(("subsets", "order"), [(3, [0, 2, 1]), (99, [0, 5, 2, 4, 1, 3])])
def test_ordered_subsets(problem, subsets, order):
    p = problem(iterations=2, subsets=subsets)
    x = ones = np.ones_like(p.truth)
    for first in 2 * order:
        x = p.update(x, p.y, slice(first, None, len(order)))
    assert_close(p.solved(ones, p.y)[0], x, 1e-4)


@pytest.mark.parametrize(
    ("settings", "tick", "effort", "chosen"),
    [
        ({}, 0, 1.0, [0, 1, 2, 3, 4, 5]),
        ({"views_per_frame": 3}, 0, 1.0, [0, 2, 5]),
        ({"views_per_frame": 3, "relaxation": 0.8}, 1, 1.0, [1, 4, 5]),
        ({"views_per_frame": 3}, 7, 0.1, [5]),
    ],
)
def test_arriving_frame_is_a_relaxed_step_on_a_spread_of_views(problem, settings, tick, effort, chosen):
    p = problem(**settings)
    x = np.linspace(1, 2, len(p.truth))
    volume = p.on_device(x)
    p.solver.stream(volume, p.views(p.y), tick, effort)
    assert_close(p.backend.download(volume), p.update(x, p.y, chosen, settings.get("relaxation", 0.5)), 1e-4)


def test_prior_sets_the_start_and_keeps_empty_layers_empty(problem):
    p = problem(iterations=3)
    profile = np.resize([0.0, 1, 3, 0.5], p.grid.shape[0])
    truth = 7 * np.broadcast_to(profile[:, None, None], p.grid.shape).ravel()
    start = p.backend.download(p.solver.start(p.views(p.A @ truth), profile)).ravel()
    assert_close(start, truth, 1e-5)
    solved = p.solved(start, p.y)[0]
    assert not solved[truth == 0].any()
    assert solved[truth > 0].min() > 0


def test_negative_pixels_are_shifted_and_not_clipped(problem):
    p = problem(iterations=2)
    y = p.y + np.random.default_rng(1).normal(0, p.y.mean(), p.y.shape) * p.valid.reshape(p.y.shape)
    ones = np.ones_like(p.truth)
    assert_close(p.solved(ones, y)[0], p.update(p.update(ones, y), y), 1e-4)


def test_noise_twice_the_signal_leaves_the_level_unbiased(problem):
    """Each view comes twice, with opposite noise, so any change of level is bias. Clipping adds 40%."""
    p = problem(iterations=25)
    noise = np.random.default_rng(2).normal(size=p.y.shape) * 2 * p.y
    views = p.views(p.y + noise) + p.views(p.y - noise)
    volume = p.solver.start(views)
    list(p.solver.solve(volume, views))
    solved = p.backend.download(volume).ravel()
    assert np.maximum([p.y + noise, p.y - noise], 0).sum() / 2 > 1.3 * p.y.sum()
    assert (p.A @ solved).sum() == pytest.approx(p.y.sum(), rel=0.03)
    assert solved.min() >= 0


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_unit_of_radiance_does_not_matter(problem, unit):
    p = problem(iterations=2)
    ones = np.ones_like(p.truth)
    assert_close(p.solved(ones * unit, p.y * unit)[0], unit * p.solved(ones, p.y)[0].astype(float), 1e-4)


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_blank_and_wholly_negative_views_stay_finite(problem, level):
    p = problem(iterations=3)
    solved, fits = p.solved(p.truth, np.full_like(p.y, level))
    assert np.isfinite([*solved, fits[-1].rrse]).all()
    assert (p.A @ solved).max() < 1e-3 * p.y.max()
