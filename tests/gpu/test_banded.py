"""The banded solver, whose threads cooperate, against LAPACK."""

import numpy as np
import pytest
from scipy.linalg import solveh_banded

import hostcupy
from linear import assert_close
from streamproc_gpu import launch
from streamproc_gpu.banded import solve_banded


def solved(xp, size, width):
    """Our solutions of three systems, and LAPACK's."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(3, size, width)) * (random.random((3, size, width)) > 0.3)
    matrix[..., 0] = 4 * np.sqrt(width)
    sides = random.normal(size=(3, 2, size))
    ours = solve_banded(xp, launch.Launcher(xp), xp.asarray(matrix, "float32"), xp.asarray(sides, "float32"))
    pairs = zip(matrix[..., :size], sides, strict=True)
    return xp.asnumpy(ours), np.array([solveh_banded(a.T, b.T, lower=True).T for a, b in pairs])


@pytest.mark.parametrize(("size", "width"), [(1, 1), (5, 12), (70, 3), (70, 34), (150, 140)])
def test_solutions_are_lapacks(cuda, size, width):
    assert_close(*solved(cuda.xp, size, width), 1e-5)


def test_a_singular_system_stays_finite(cuda):
    matrix, sides = cuda.xp.ones((1, 4, 4), "float32"), cuda.xp.ones((1, 2, 4), "float32")
    solutions = cuda.download(solve_banded(cuda.xp, launch.Launcher(cuda.xp), matrix, sides))
    np.testing.assert_allclose(solutions.sum(axis=-1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("barrier", [1, 2, 3])  # the first guards only the floor of the pivots
def test_the_host_run_notices_a_missing_barrier(stand_in, monkeypatch, barrier):
    pieces = launch.source().split("__syncthreads();")
    assert len(pieces) == 5
    pieces[barrier : barrier + 2] = [pieces[barrier] + pieces[barrier + 1]]
    monkeypatch.setattr(launch, "source", lambda: "__syncthreads();".join(pieces))
    assert not np.allclose(*solved(hostcupy, 70, 34), atol=1e-4)
