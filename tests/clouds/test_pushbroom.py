import numpy as np
import pytest
from pydantic import ValidationError
from scipy.spatial.transform import Rotation

from streamproc.geometry.camera import camera_from_wire
from streamproc.wire.camera import PushbroomCamera

K = ((100.0, 0.0, 4.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
DOWN = ((1.0, 0.0, 0.0), (0.0, -1.0, 0.0), (0.0, 0.0, -1.0))


def pushbroom(R=DOWN, motion=(0.0, -10.0, 0.0)):
    return camera_from_wire(PushbroomCamera(K=K, R=R, position=(0.0, 0.0, 1000.0), motion=motion), (12, 8))


def test_columns_are_in_perspective_and_rows_are_not():
    rows, cols = pushbroom().project(np.array([[20.0, -30, 0], [20, -30, 500], [20, -30, 1500]]))
    np.testing.assert_allclose(rows, [3, 3, np.nan])
    np.testing.assert_allclose(cols, [6, 8, np.nan])


def test_points_on_a_ray_land_on_its_pixel_after_cropping_and_binning():
    R = (Rotation.from_rotvec([0.7, 0.1, 0.3]).as_matrix() @ DOWN).tolist()
    camera = pushbroom(R, (2.0, -10.0, 1.0))
    origins, directions = camera.pixel_rays()
    points, pixels = origins + 700 * directions, np.indices(camera.shape)
    np.testing.assert_allclose(camera.project(points), pixels, atol=1e-9)
    cropped = camera.cropped(slice(2, 9), slice(2, 7))
    np.testing.assert_allclose(cropped.project(points), pixels - 2, atol=1e-9)
    np.testing.assert_allclose(camera.binned(2).project(points), (pixels - 0.5) / 2, atol=1e-9)


@pytest.mark.parametrize("motion", [(0.0, 0.0, 0.0), (5.0, 0.0, 1.0)])
def test_a_line_that_sweeps_nothing_is_refused(motion):
    with pytest.raises(ValidationError, match="motion must leave the plane"):
        pushbroom(motion=motion)
