"""The rolling volume of one band."""

import numpy as np

from streamproc.calibration.view import View
from streamproc.config.load import load_config
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Pinhole
from streamproc.models.emission.band import Emission
from streamproc.projection.cpu import CpuBackend


def test_mlem_leaves_zero_with_the_first_lit_frame():
    grid = BoxGrid(np.zeros(3), np.ones(3), (8, 8, 8), 14.0)
    emission = Emission(grid, load_config(None, ["solver.method=mlem"]), CpuBackend())
    K, image = np.array([[3e3, 0, 3.5], [0, 3e3, 3.5], [0, 0, 1]]), np.ones((8, 8), np.float32)
    camera = Pinhole(K, np.eye(3), np.array([4.0, 4.0, -3e3]), (8, 8))
    emission.add(View(camera, 0 * image, image), image > 0, 1.0)
    assert not emission.volume.any()
    del emission.window[0]
    emission.add(View(camera, 16 * image, image), image > 0, 1.0)
    np.testing.assert_allclose(emission.volume[:, 2:6, 2:6], 16 / 8, rtol=0.01)
