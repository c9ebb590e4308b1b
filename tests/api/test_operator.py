"""The public operator gives line integrals, and the manual's solver finds a known object with it."""

import re
from pathlib import Path

import numpy as np
import pytest

from linear import assert_close
from streamproc import InputError, load_config, operator

CONFIG = load_config("turntable", ["volume.shape=[8, 10, 12]"])
ABOVE = {
    "model": "parallel",
    "K": [[4, 0, 3.5], [0, 5, 4.5], [0, 0, 1]],
    "R": np.eye(3),
    "position": [0, 0, 0],
}


@pytest.mark.parametrize("projector", ["fast", "exact"])
def test_rays_along_z_sum_the_slices_and_the_transpose_repeats_the_image(projector):
    config = load_config("turntable", ["volume.shape=[8, 10, 12]", f"solver.projector={projector}"])
    A, random = operator(config, [ABOVE], (10, 8)), np.random.default_rng(0)
    assert (A.domain_shape, A.range_shape) == (A.T.range_shape, A.T.domain_shape) == ((12, 10, 8), (1, 10, 8))
    x, y = random.normal(size=A.domain_shape), random.normal(size=A.range_shape)
    assert_close(A(x), x.sum(axis=0) * 2 / 12, 1e-5)
    assert_close(A.T(y), y.repeat(12, axis=0) * 2 / 12, 1e-5)
    assert np.array_equal(A.T.T(x), A(x))


def test_the_solver_in_the_manual_recovers_the_ball():
    pages = "".join(each.read_text("utf-8") for each in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    (code,) = (each for each in re.findall(r"```python\n(.*?)```", pages, re.S) if "A.T(" in each)
    exec(code, names := {})
    radii = np.linalg.norm((np.indices(names["x"].shape) + 0.5) / 16 - 1, axis=0)
    assert names["x"][radii < 0.4].mean() == pytest.approx(1, abs=0.03)
    assert names["x"][radii > 0.6].mean() < 0.001


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: operator(load_config("airglow"), [ABOVE], (10, 8)), "box"),
        (lambda: operator(CONFIG, [], (10, 8)), "at least one camera"),
        (lambda: operator(CONFIG, ABOVE, (10, 8)), "must be a map"),
        (lambda: operator(CONFIG, [ABOVE, ABOVE | {"R": 2 * np.eye(3)}], (10, 8)), r"cameras\.1.*rotation"),
        (lambda: operator(CONFIG, [ABOVE], (10, 0)), "image_shape"),
        (lambda: operator(CONFIG, [ABOVE], 10), "image_shape"),
        (lambda: operator(CONFIG, [ABOVE], (10, 8))(np.ones((8, 10, 12))), r"shape \(12, 10, 8\)"),
        (lambda: operator(CONFIG, [ABOVE], (10, 8)).T(np.ones((1, 10, 8), complex)), "real numbers"),
        (lambda: operator(CONFIG, [ABOVE], (10, 8)).T(np.full((1, 10, 8), np.nan)), "NaN"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
