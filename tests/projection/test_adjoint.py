"""Back projection is the exact transpose of projection, whatever the geometry and the arrays' layout."""

from dataclasses import replace

import numpy as np
import pytest

from linear import Operator, assert_close, box, dense, orbit, ring, small_problem, track
from streamproc.geometry.camera import Parallel
from support import look_at

pytestmark = pytest.mark.parametrize("projector", ["exact", "fast"])

BOX = box((-1, -0.8, -0.6), (1, 0.9, 0.7), (19, 13, 22))


def on_track(cameras, **volume):
    return track(cameras, layers=6, **volume), cameras


GEOMETRIES = {
    "more views than a sweep": lambda: (BOX, ring(27, focal=30.0, shape=(13, 15))),
    "pixels finer than voxels": lambda: (BOX, ring(3, focal=400.0, shape=(70, 75))),
    "pixels coarser than voxels": lambda: (BOX, ring(3, focal=9.0, shape=(6, 5))),
    "one row of pixels": lambda: (BOX, ring(3, shape=(1, 40))),
    "one column of pixels": lambda: (BOX, ring(3, shape=(40, 1))),
    "distorted": lambda: (BOX, ring(3, distortion=(-0.3, 0.1, 0.01, -0.02, 0))),
    "lens that folds over": lambda: (BOX, ring(3, distortion=(-2.0, 0, 0, 0, 0))),
    "close, inside and half off": lambda: (
        BOX,
        [look_at(eye, (0, 0.7, 0), 40.0) for eye in [(1.8, 0, 0), (0.2, -0.4, 0.1), (0, -0.5, 4)]],
    ),
    "parallel": lambda: (BOX, [Parallel(c.K, c.R, c.position, c.shape) for c in ring(3, focal=14.0)]),
    "thin box": lambda: (replace(BOX, shape=(1, 13, 19)), ring(3)),
    "track": lambda: on_track(orbit(10)),
    "track, tilted past the zenith limit": lambda: on_track(orbit(2, tilt=45), voxel=25e3),
    "track narrower than the view": lambda: on_track(orbit(2), width_km=100),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_adjoint_identity_with_signed_data(backend, projector, name):
    (grid, cameras), random = GEOMETRIES[name](), np.random.default_rng(0)
    operator = Operator(grid, cameras, backend, projector)
    volume = random.normal(size=grid.shape)
    images = random.normal(size=(len(cameras), *cameras[0].shape))
    forward, back = (operator(volume) * images).ravel(), (volume * operator.T(images)).ravel()
    # Signed terms cancel, so the sum is about as large as their norm and one wrong weight shows.
    assert np.linalg.norm(forward) > 0
    assert abs(forward.sum() - back.sum()) < 2e-5 * np.linalg.norm(forward)


@pytest.mark.parametrize("volume", ["box", "track"])
def test_both_directions_are_one_matrix(backend, projector, volume):
    (grid, cameras), matrix = small_problem(volume), dense(volume, projector)
    operator, random = Operator(grid, cameras, backend, projector), np.random.default_rng(1)
    x, y = random.normal(size=grid.shape), random.normal(size=(len(cameras), *cameras[0].shape))
    assert matrix.min() >= 0
    assert_close(operator(x), matrix @ x.ravel(), 1e-5)
    assert_close(operator.T(y), y.ravel() @ np.concatenate(matrix), 1e-5)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_gram_operator_equals_going_through_the_volume(backend, projector, name):
    grid, cameras = GEOMETRIES[name]()
    operator = Operator(grid, cameras[:3], backend, projector)
    if name.startswith("track"):
        operator.projector.grid = replace(grid, first_row=grid.first_row + 9)
    image, A = np.random.default_rng(2).normal(size=cameras[0].shape), operator.projector
    direct = [backend.download(A.gram(plan)(backend.upload(image))) for plan in operator.plans]
    through = [backend.download(A.forward(A.adjoint([image], [plan]), [plan])[0]) for plan in operator.plans]
    assert_close(direct, through, 2e-5)


LAYOUTS = {
    "float64": lambda xp, a: xp.asarray(a, "float64"),
    "integers": lambda xp, a: xp.asarray(a, "int16"),
    "transposed": lambda xp, a: xp.asarray(a.T.copy()).T,
    "strided": lambda xp, a: xp.asarray(np.repeat(a, 2, axis=-1))[..., ::2],
    "reversed": lambda xp, a: xp.asarray(a[::-1].copy())[::-1],
    "part of a larger array": lambda xp, a: xp.asarray(np.concatenate([a + 1, a]))[len(a) :],
    "big-endian on the host": lambda xp, a: a.astype(">f4"),
    "read-only on the host": lambda xp, a: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_and_type_of_input(backend, projector, layout):
    (grid, cameras), matrix, random = small_problem("box"), dense("box", projector), np.random.default_rng(3)
    operator = Operator(grid, cameras, backend, projector)
    x, y = (random.integers(-9, 9, shape).astype(np.float32) for shape in (grid.shape, (6, 11, 12)))
    assert_close(operator(LAYOUTS[layout](backend.xp, x)), matrix @ x.ravel(), 1e-5)
    back = operator.T([LAYOUTS[layout](backend.xp, image) for image in y])
    assert_close(back, y.ravel() @ np.concatenate(matrix), 1e-5)


def test_adjoint_adds_to_out_and_refuses_what_it_would_misread(backend, projector):
    operator, xp = Operator(BOX, ring(3), backend, projector), backend.xp
    images, A = np.ones((3, 32, 32)), operator.projector
    out = xp.ones(BOX.shape, "float32")
    assert A.adjoint(images, operator.plans, out) is out
    assert_close(backend.download(out), 1 + operator.T(images), 1e-6)
    for wrong in (xp.ones(BOX.shape, "float64"), xp.ones(BOX.shape[::-1], "float32").T, out[1:]):
        with pytest.raises(ValueError, match="C-contiguous float32"):
            A.adjoint(images, operator.plans, wrong)
    with pytest.raises(ValueError, match="shape"):
        A.adjoint(images[:, 1:], operator.plans)
    with pytest.raises(ValueError, match="shape"):
        A.forward(out[1:], operator.plans)
