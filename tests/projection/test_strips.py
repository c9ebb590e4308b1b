"""A step of the layer model against the same least-squares problem written out in dense matrices."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from linear import assert_close
from streamproc.projection.layer_fit.strip import (
    MODEL_ERROR,
    NOISE_STRIDE,
    OUTLIER_SIGMAS,
    Prior,
    Sight,
    white_noise,
)
from streamproc.projection.layer_fit.strip_kernels import solve_strip
from streamproc.projection.layer_fit.strip_residuals import strip_moments

NODES, ROWS, LANES, SCALE, NOISE_OFFSET = 24, 48, 8, 50.0, 65_000


class Problem:
    """Unknowns are in plain order here: the layer's rows, then each sheet's nodes."""

    def __init__(self, sheets, frozen_rows=0):
        random = np.random.default_rng(sheets)
        # The first and the last view run off the ends, and the samples lie out of order in their pool.
        self.spans = np.array([[110, 0, 25], [0, 6, 30], [40, 11, 31], [75, 20, 28]])
        self.eyes = np.array([[row, -9.0, 0.04, 0.05, 0.2] for row in (10.3, 20.6, 27.1, 36.9)])
        self.drops = np.array([-0.7, *np.linspace(9.1, 6.3, sheets)])
        values, weights = random.normal(1.3, 0.1, (135, LANES)), random.uniform(100, 400, (135, LANES))
        values[random.random(values.shape) < 0.03] += 5
        weights[random.random(values.shape) < 0.1] = 0
        self.samples = np.hstack([values * SCALE, weights / SCALE**2])
        mean = np.array([1.0, 1.0, *[0.3 / sheets] * sheets], np.float32)
        self.prior = Prior(mean, SCALE, 0.2, 0.9, 0.1, 0.7, frozen_rows)
        self.estimate = (mean[:, None] + random.normal(0, 0.03, (NODES, len(mean), LANES))).astype(np.float32)

    def sight(self):
        return Sight(self.samples.astype(np.float32), self.spans, self.eyes, self.drops, 0.8, 0.6)

    def plain(self, unknowns):
        return np.concatenate([unknowns[:, :2].ravel(), unknowns[:, 2:].T.ravel()])

    def equations(self, lane):
        """For each sample: its row of A, residual, weight, white noise, and two (place, t) of the moments."""
        x = self.plain(self.estimate[..., lane])
        for view, ((at, first_row, count), eye) in enumerate(zip(self.spans, self.eyes, strict=True)):
            eye_row, eye_col, per_cell, curvature, smear = eye
            for index, row in enumerate(range(first_row, first_row + count)):
                along, across, middle = per_cell * np.array(
                    [row + 0.5 - eye_row, lane + 0.5 - eye_col, 4 - eye_col]
                )
                tangent = along * (1 + curvature / 2 * (along**2 + middle**2))
                place, *below = row + self.drops * tangent
                if not (2 <= place < ROWS - 3 and all(0 <= each < ROWS - 2 for each in below)):
                    continue
                a = np.clip((smear + (0.8 * tangent) ** 2 - place % 1 * (1 - place % 1)) / 4, 0, 0.3)
                layer = tent(place, ROWS)
                for _ in range(2):
                    layer = np.convolve(layer, [a, 1 - 2 * a, a], "same")
                flat = along**2 + across**2
                slant = (1 + flat * (1 + curvature * flat)) ** -0.5 - 1
                A = np.concatenate([layer, *((1 + 0.6 * slant) * tent(each / 2, NODES) for each in below)])
                value, weight = self.samples[at + index, [lane, LANES + lane]] * [1 / SCALE, SCALE**2]
                residual, weight = value - A @ x, weight / (1 + weight * MODEL_ERROR**2)
                weight = min(weight, (OUTLIER_SIGMAS / residual) ** 2)
                noise = white_noise()[(NOISE_OFFSET + view * NOISE_STRIDE + index) % len(white_noise()), lane]
                places = (round(place), tangent), (int(below[len(below) // 2] / 2) * 2, slant)
                yield A, residual, weight, noise, places

    def step(self, lane):
        A, residual, weight, noise = map(np.array, list(zip(*self.equations(lane), strict=True))[:4])
        precision = np.zeros((A.shape[1], A.shape[1]))
        precision[:ROWS, :ROWS] = np.linalg.inv(0.2**2 * toeplitz(0.9 ** np.arange(ROWS)))
        of_sheet = np.linalg.inv(0.1**2 * toeplitz(0.7 ** np.arange(NODES)))
        precision[ROWS:, ROWS:] = np.kron(np.eye(len(self.drops) - 1), of_sheet)
        pull = A.T @ (weight * residual) - precision @ self.plain(self.estimate[..., lane] - self.prior.mean)
        sides, free = (
            np.column_stack([pull, A.T @ (weight**0.5 * noise)]),
            slice(self.prior.frozen_rows, None),
        )
        solved = np.zeros_like(sides)
        solved[free] = np.linalg.solve((A.T * weight @ A + precision)[free, free], sides[free])
        return solved.T


def tent(place, size):
    return np.maximum(1 - np.abs(np.arange(size) - place), 0)


@pytest.mark.parametrize(("sheets", "frozen_rows"), [(1, 0), (3, 9), (4, 0)])
def test_step_solves_the_normal_equations(sheets, frozen_rows):
    p = Problem(sheets, frozen_rows)
    step = solve_strip(p.sight(), p.prior, p.estimate, NOISE_OFFSET)
    for lane in (0, 5, 7):
        for ours, expected in zip(step, p.step(lane), strict=True):
            assert_close(p.plain(ours[..., lane]), expected, 2e-4)


@pytest.mark.parametrize("sheets", [1, 4])
def test_moments_are_sums_over_the_samples(sheets):
    p, expected = Problem(sheets), np.zeros((ROWS, 2, 5))
    for _, r, w, _, places in p.equations(lane=2):
        for which, (row, t) in enumerate(places):
            expected[row, which] += [w, w * t, w * t * t, w * r, w * r * t]
    moments = strip_moments(p.sight(), SCALE, p.estimate)[..., 2]
    for ours, each in zip(moments.T, expected.reshape(ROWS, 10).T, strict=True):
        assert_close(ours, each, 1e-4)
