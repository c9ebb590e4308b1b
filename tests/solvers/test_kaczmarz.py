"""The frame-driven Kaczmarz method against its formula with dense matrices."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg

from linear import Operator, assert_close, dense, small_problem
from streamproc.solvers.conjugate_gradients import conjugate_gradients

CONVERGED = {"inner_iterations": 200, "inner_tolerance": 1e-6}


class Problem:
    """Noisy data of a signed volume, with a tenth of the pixels masked and holding NaN."""

    def __init__(self, backend, volume, projector, unit=1.0, **settings):
        (grid, cameras), random = small_problem(volume), np.random.default_rng(0)
        self.backend, operator = backend, Operator(grid, cameras, backend, projector, **settings)
        self.solver = operator.solver("kaczmarz")
        valid = random.random((len(cameras), *cameras[0].shape)) > 0.1
        self.used = valid.reshape(len(cameras), -1)
        self.A = dense(volume, projector) * self.used[..., None]
        clean = self.A @ random.normal(0.3, 1, self.A.shape[-1])
        self.y = unit * (clean + random.normal(0, 0.2 * clean.std(), clean.shape)) * self.used
        self.views = operator.views(np.where(valid, self.y.reshape(valid.shape), np.nan), valid)
        self.volume, self.x = self.solver.start(self.views), np.zeros(self.A.shape[-1])
        # Diagonal times voxel side for the box, and depth times cell side for the track.
        scale = np.linalg.norm([2, 1.8, 1.6]) * np.cbrt(2 * 1.8 * 1.6 / 576) if volume == "box" else 128 * 30
        self.sigma = settings.get("regularization", 2.0) * scale
        self.relaxation = settings.get("relaxation", 0.5)

    def follow(self, order, solve=np.linalg.solve):
        """x ← x + ω·Aᵀ(A·Aᵀ + σI)⁻¹(y − A·x) for these views. Returns the RMSE."""
        for A, y in zip(self.A[order], self.y[order], strict=True):
            self.x += self.relaxation * A.T @ solve(A @ A.T + self.sigma * np.eye(len(A)), y - A @ self.x)
        return np.sqrt(np.mean((self.A @ self.x - self.y)[self.used] ** 2))

    def check(self):
        assert_close(self.backend.download(self.volume), self.x, 2e-4)


@pytest.fixture(params=["box-exact", "box-fast", "track-exact", "track-fast"])
def problem(request, backend):
    return lambda **settings: Problem(backend, *request.param.split("-"), **settings)


@pytest.mark.parametrize(
    ("settings", "order"),
    [
        ({"step": 1, "relaxation": 1.3, "regularization": 0.5}, [0, 1, 2, 3, 4, 5]),
        ({"step": 3}, [0, 5, 4, 3, 2, 1]),  # steps of 3 and 4 would never reach some of six views
    ],
)
def test_cycles_and_their_fits_follow_the_formula(problem, settings, order):
    p = problem(**settings, **CONVERGED, max_cycles=2, stop_decay=0)
    fits = list(p.solver.solve(p.volume, p.views))
    assert len(fits) == 2
    for fit in fits:
        rmse = p.follow(order)
        assert (fit.rmse, fit.rrse) == pytest.approx((rmse, rmse / p.y[p.used].std()), rel=1e-3)
    p.check()


def test_stops_after_the_first_cycle_that_gains_too_little(problem):
    p = problem(**CONVERGED, step=1, stop_decay=0.2, max_cycles=20)
    rmse = [p.follow([]), p.follow(range(6))]
    while rmse[-1] < 0.8 * rmse[-2]:
        rmse.append(p.follow(range(6)))
    assert 1 < len(list(p.solver.solve(p.volume, p.views))) == len(rmse) - 1 < 20


def test_inner_iterations_are_conjugate_gradients_from_zero(problem):
    p = problem(inner_iterations=2, inner_tolerance=1e-9, regularization=0.01)
    p.solver.step(p.volume, p.views[:2], streaming=False)
    p.follow([0, 1], lambda matrix, right: cg(matrix, right, maxiter=2, rtol=0)[0])
    p.check()


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_arriving_frames_revisit_one_older_view_in_any_unit(problem, unit):
    p = problem(**CONVERGED, unit=unit)
    for tick in range(4):
        p.solver.stream(p.volume, p.views[: tick + 1], tick)
    p.follow([0, 0, 1, 0, 2, 2, 3])
    p.check()


def test_blank_views_change_nothing(problem):
    p = problem(unit=0.0)
    assert [fit.rmse for fit in p.solver.solve(p.volume, p.views)] == [0]
    assert not p.backend.download(p.volume).any()


def test_conjugate_gradients_end_after_one_step_for_each_distinct_eigenvalue(backend):
    diagonal, calls = backend.upload(np.resize([1.0, 4, 9], 30)), []

    def apply(vector):
        calls.append(None)
        return diagonal * vector

    solution = conjugate_gradients(apply, backend.upload(np.arange(30.0)), 1e-5, 30)
    assert len(calls) == 3
    assert_close(backend.download(solution), np.arange(30) / np.resize([1, 4, 9], 30), 1e-5)
