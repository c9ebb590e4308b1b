"""The layer model's own transforms against SciPy's."""

import numpy as np
import pytest
from scipy import fft

from streamproc.projection.layer_fit.transforms import along_rows, cosine, down_columns, fourier


@pytest.mark.parametrize(("length", "rows"), [(2, 1), (6, 7), (50, 16), (62, 9), (256, 15), (540, 35)])
def test_fourier_transforms_of_lines_that_lie_end_to_end(length, rows):
    maps = np.random.default_rng(length).normal(size=(rows, 3, length)).astype(np.float32)
    modes, back = (
        np.full((rows, 3 * (length + 2) + 2), 7, np.float32),
        np.empty((rows, 3 * length), np.float32),
    )
    along_rows(fourier(length, False), maps.reshape(rows, -1), modes, 3)
    expected = fft.rfft(maps.astype(float), norm="ortho").reshape(rows, -1)
    np.testing.assert_allclose(modes.view(np.complex64)[:, :-1], expected, atol=3e-6)
    assert (modes[:, -2:] == 7).all()
    # Like `irfft`, the inverse ignores the imaginary parts of the two real modes.
    modes[:, 1] = modes[:, length + 1] = 5
    along_rows(fourier(length, True), modes, back, 3)
    np.testing.assert_allclose(back, maps.reshape(rows, -1), atol=3e-6)


@pytest.mark.parametrize("length", [1, 2, 13, 15, 60, 77, 176, 240])
@pytest.mark.parametrize(("inverse", "transform"), [(False, fft.dct), (True, fft.idct)])
def test_cosine_transforms_of_some_columns_in_place(length, inverse, transform):
    matrix = np.random.default_rng(length).normal(size=(length, 50)).astype(np.float32)
    expected = matrix.astype(float)
    expected[:, 3:46] = transform(expected[:, 3:46], axis=0, norm="ortho")
    down_columns(cosine(length, inverse), matrix, matrix, slice(3, 46))
    np.testing.assert_allclose(matrix, expected, atol=3e-6)
