"""The layer model's operator, priors and preconditioner on each back end, against their formulas."""

import numpy as np
import pytest
from scipy import fft

from equations import BINS, COLS, LENGTH, MAPS, ROWS, apply_all, random_equations
from linear import assert_close
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.equations import mode_covariances

SYSTEM, X = random_equations()
MODES, (GAINS, OFFSETS, SPANS) = SYSTEM.modes, SYSTEM.operator
SEEN = (SPANS[:, :1] <= np.arange(ROWS)) & (np.arange(ROWS) < SPANS[:, 1:])
# [map, bin, row of the samples, row of the map]
SHIFTS = (np.arange(ROWS)[:, None] + OFFSETS[..., None, None] == np.arange(LENGTH)) * SEEN[..., None]


def predicted(maps, pattern):
    return np.einsum("cfb,fbrl,cfl->cbr", GAINS, SHIFTS, maps) + pattern[..., None] * SEEN


def spread(samples):
    return np.einsum("cfb,fbrl,cbr->cfl", GAINS, SHIFTS, samples), (samples * SEEN).sum(axis=2)


def test_the_shifted_sum_and_its_transpose():
    (maps, pattern), samples = MODES.synthesised(X), SYSTEM.weight
    residual = shift_sum.residual(SYSTEM.operator, maps, pattern, samples)
    assert_close(residual, samples * SEEN - predicted(maps, pattern), 1e-5)
    for ours, expected in zip(
        shift_sum.adjoint(SYSTEM.operator, samples, LENGTH), spread(samples), strict=True
    ):
        assert_close(ours, expected, 1e-5)


def test_data_term_prior_and_preconditioner(backend):
    data_term, with_prior, preconditioned = apply_all(backend, SYSTEM, X)
    assert_close(data_term, MODES.analysed(*spread(SYSTEM.weight * predicted(*MODES.synthesised(X)))), 1e-5)

    pattern = np.einsum("cij,cj->ci", SYSTEM.pattern_precision[SYSTEM.group], MODES.of_pattern(X))
    pull = np.hstack([SYSTEM.precision * X[:, : MODES.split], pattern, np.zeros((COLS, BINS % 2))])
    assert_close(with_prior, 2 * X + 3 * pull, 1e-5)

    expected = MODES.zeros(COLS)
    MODES.of_maps(expected)[:] = np.einsum("cfgk,cgk->cfk", SYSTEM.inverse[SYSTEM.group], MODES.of_maps(X))
    constants = np.hstack([MODES.of_maps(X)[..., 0].real, MODES.of_pattern(X)])
    constants = np.einsum("cij,cj->ci", SYSTEM.gauge[SYSTEM.group], constants)
    MODES.of_maps(expected)[..., 0].real, MODES.of_pattern(expected)[:] = np.hsplit(constants, [MAPS])
    assert_close(preconditioned, expected, 1e-5)


def test_the_product_of_modes_is_that_of_maps_and_steps_need_positive_numbers(backend):
    x = X.copy()
    MODES.of_maps(x)[..., -1] = 0  # the shortest wave is never solved for
    system = backend.keep_equations(SYSTEM)
    size = system.dot(backend.upload(x), backend.upload(x))
    assert float(size) == pytest.approx(sum((each**2).sum() for each in MODES.synthesised(x)), rel=1e-5)
    pairs = ((size, 4 * size), (size, 0.0), (-size, size), (0 * size, 0 * size))
    assert [float(system.ratio(*pair)) for pair in pairs] == [0.25, 0, 0, 0]


@pytest.mark.parametrize("cols", [14, 140])
def test_modes_are_scipys_for_few_columns_and_for_many(cols):
    maps, pattern = (
        np.random.default_rng(0).random(shape, "f") for shape in ((cols, MAPS, LENGTH), (cols, BINS))
    )
    x = MODES.analysed(maps, pattern)
    assert_close(MODES.of_maps(x), fft.dct(fft.rfft(maps, norm="ortho"), axis=0, norm="ortho"), 1e-5)
    assert_close(MODES.synthesised(x)[0], maps, 1e-5)


def test_covariances_are_lapacks_with_priors_of_any_strength():
    random = np.random.default_rng(0)
    root, sigma = random.normal(size=(37, 6, 8)).view(complex), 10 ** random.uniform(-4, 2, (3, 37, 6))
    curvature = root @ root.conj().transpose(0, 2, 1)
    outer = sigma[..., None] * sigma[:, :, None]
    ours = mode_covariances(sigma, curvature).transpose(0, 3, 1, 2)
    assert_close(ours / outer, np.linalg.inv(outer * curvature + np.eye(6)), 1e-6)
