"""The sinogram, ADMM and filtered back-projection."""

import numpy as np
import pytest
from scipy.optimize import minimize

from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.admm import Admm
from streamproc.models.diffuse_surface.back_projection import filtered_back_projection
from streamproc.models.diffuse_surface.chords import chord_matrix
from streamproc.models.diffuse_surface.paths import Paths
from streamproc.models.diffuse_surface.sinogram import Cells, Sinogram

GRID = BoxGrid(np.array([-1.0, -1, -0.1]), np.array([2 / 64, 2 / 64, 0.2]), (1, 64, 64), 2.8)


def paths(entry, exits, target, reference, variance=1e-8):
    spread = np.full(len(exits), variance)
    return Paths(np.array(entry), np.array(exits), (np.array(target), spread), (np.array(reference), spread))


def test_a_path_lands_in_its_cell_whichever_way_it_runs():
    cells = Cells.of(GRID, 4)
    level = paths([-1, 0.25, 0], [[1, 0.25, 0]], [3 * np.exp(-0.5)], [3.0])
    back = paths([1, 0.25, 0], [[-1, 0.25, 0]], [np.exp(-0.5)], [1.0])
    rising = paths([-0.5, -0.6, 0], [[-0.5, 0.6, 0.5]], [np.exp(-1.3)], [1.0])
    unlit = paths([0, -1, 0], [[0, 1, 0]], [1e-4], [2e-4])
    sinogram = Sinogram.align(cells, [level, back, rising, unlit])
    rows, cols = np.nonzero(sinogram.observed)
    np.testing.assert_allclose(np.degrees(cells.angles_rad[rows]), [0, 90])
    np.testing.assert_allclose(cells.offsets[cols], [-0.5, 0.25])
    np.testing.assert_allclose(sinogram.absorbance[rows, cols], [1.2, 0.5])


def test_dark_noisy_pixels_do_not_bias_the_absorbance():
    target = np.random.default_rng(0).normal(1, 1, 20_000)
    noisy = paths([-1, 0, 0], [[1, 0, 0]] * len(target), target, np.full(len(target), 100.0), 1.0)
    sinogram = Sinogram.align(Cells.of(GRID, 4), [noisy])
    assert sinogram.absorbance[sinogram.observed] == pytest.approx([np.log(100)], abs=0.025)
    assert sinogram.variance[sinogram.observed] == pytest.approx([1 / len(target)], rel=0.06)


def test_back_projection_recovers_a_disc_across_gaps_between_views():
    cells = Cells.of(GRID, 90)
    angle, offset = np.meshgrid(cells.angles_rad, cells.offsets, indexing="ij")
    across = offset - 0.3 * np.cos(angle) + 0.2 * np.sin(angle)
    absorbance = 1.5 * 2 * np.sqrt(np.maximum(0.4**2 - across**2, 0))
    absorbance[1::2] = np.nan
    axis = np.linspace(-0.7, 0.7, 40)
    image = filtered_back_projection(Sinogram(cells, absorbance, absorbance, angle, offset), axis, axis)
    radius = np.hypot(axis - 0.3, axis[:, None] + 0.2)
    np.testing.assert_allclose(image[radius < 0.33], 1.5, atol=0.03)
    assert np.abs(image[radius > 0.47]).mean() < 0.03


@pytest.fixture(scope="module")
def problem():
    random = np.random.default_rng(3)
    grid = BoxGrid(np.zeros(3), np.array([0.5, 0.5, 1]), (1, 6, 7), 1.0)
    matrix = chord_matrix(grid, *random.uniform(0, [3.5, 3], (2, 70, 2)))
    truth = np.zeros((6, 7))
    truth[1:4, 2:6], truth[4, 1] = 1.0, 2.0
    sigma = random.uniform(0.02, 0.1, 70)
    data = matrix @ truth.ravel() + random.normal(0, sigma)
    data[np.argmax(data)] *= 0.1  # contradicts the others, so that the upper bound binds
    return matrix, data, sigma**2


def test_admm_finds_the_minimum_that_a_general_optimiser_finds(problem):
    matrix, data, variance = problem
    solver = Admm(matrix, data, variance, np.ones((6, 7), bool), 0.3)
    solver.iterate(1500)
    lengths = matrix.toarray().astype(float)
    with np.errstate(divide="ignore"):
        bound = (np.maximum(data + 4 * np.sqrt(variance), 1e-30)[:, None] / lengths).min(axis=0)

    def cost(x):
        image = np.pad(x.reshape(6, 7), (0, 1), mode="edge")
        steps = (image[1:, :-1] - image[:-1, :-1]) ** 2 + (image[:-1, 1:] - image[:-1, :-1]) ** 2
        return ((lengths @ x - data) ** 2 / variance).sum() / 2 + solver.tv_weight * np.sqrt(
            steps + 1e-7
        ).sum()

    options = {"maxfun": 10**5, "ftol": 1e-11}
    best = minimize(cost, np.zeros(42), method="L-BFGS-B", bounds=[(0, b) for b in bound], options=options)
    assert np.isclose(best.x, bound).any() and (best.x == 0).any()
    assert cost(solver.image.ravel()) == pytest.approx(best.fun, rel=1e-3)
    np.testing.assert_allclose(solver.image.ravel(), best.x, atol=0.01)


@pytest.mark.parametrize("metres", [1e-6, 1e4])
def test_admm_does_not_depend_on_the_unit_of_length(problem, metres):
    matrix, data, variance = problem
    solvers = [Admm(matrix * scale, data, variance, np.ones((6, 7), bool), 1.0) for scale in (1.0, metres)]
    for solver in solvers:
        solver.iterate(30)
    np.testing.assert_allclose(solvers[1].image * metres, solvers[0].image, atol=1e-3)
