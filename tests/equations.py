"""Small normal equations of the layer model, with random coefficients."""

import numpy as np

from streamproc.projection.layer_fit.equations import Modes, NormalEquations
from streamproc.projection.layer_fit.shift_sum import ShiftSum

COLS, MAPS, BINS, ROWS, LENGTH = 5, 3, 7, 90, 112


def random_equations():
    """The equations, and a vector of unknowns. Spans are empty, short and long, and reach both ends."""
    random, modes = np.random.default_rng(0), Modes(MAPS, LENGTH, BINS)

    def draw(*shape):
        return random.normal(size=shape).astype(np.float32)

    offsets = random.integers(0, LENGTH - ROWS + 1, (MAPS, BINS))
    offsets[:2, 0] = 0, LENGTH - ROWS
    offsets[2] = offsets[1]
    spans = np.array([[0, ROWS], [3, 3], [5, 8], [0, 33], [17, ROWS], [9, 73], [ROWS - 1, ROWS]])
    system = NormalEquations(
        modes,
        ShiftSum(draw(COLS, MAPS, BINS), offsets, spans),
        draw(COLS, BINS, ROWS),
        np.array([0, 1, 1, 2, 2]),
        draw(COLS, modes.split),
        draw(3, BINS, BINS),
        draw(3, MAPS, MAPS, LENGTH + 2).view(np.complex64),
        draw(3, MAPS + BINS, MAPS + BINS).astype(float),
    )
    return system, modes.analysed(draw(COLS, MAPS, LENGTH), draw(COLS, BINS))


def apply_all(backend, system, x):
    """AᵀWA·x, 2·x + 3·Q·x and the preconditioner times x, on the host."""
    system, x = backend.keep_equations(system), backend.upload(x)
    with_prior, preconditioned = x.copy(), 0 * x
    system.add_prior(with_prior, 2.0, x, 3.0)
    system.precondition(x, preconditioned)
    return [backend.download(each) for each in (system.data_term(x), with_prior, preconditioned)]
