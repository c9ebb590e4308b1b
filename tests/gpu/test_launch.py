"""The launcher converts or refuses whatever a raw kernel would misread."""

import numpy as np
import pytest

import hostcupy
from streamproc.errors import InputError
from streamproc_gpu.launch import OPTIONS, Launcher, source

EXCESS = np.arange(12, dtype=np.float32).reshape(3, 4)
EXPECTED = 1 + 2 * EXCESS

# Each gives the excess and the relaxation.
AWKWARD = {
    "Python float": lambda xp: (xp.asarray(EXCESS), 2.0),
    "Python int": lambda xp: (xp.asarray(EXCESS), 2),
    "float64 scalar": lambda xp: (xp.asarray(EXCESS), np.float64(2)),
    "float64 array": lambda xp: (xp.asarray(EXCESS, "float64"), np.float32(2)),
    "transposed": lambda xp: (xp.asarray(EXCESS.T.copy()).T, np.float32(2)),
    "strided": lambda xp: (xp.asarray(np.repeat(EXCESS, 2, axis=1))[:, ::2], np.float32(2)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_arguments_give_the_right_answer(cuda, name):
    (excess, relaxation), volume = AWKWARD[name](cuda.xp), cuda.xp.ones((3, 4), "float32")
    cuda.scale_by_ratio(volume, excess, volume.copy(), relaxation)
    np.testing.assert_array_equal(cuda.download(volume), EXPECTED)


@pytest.mark.parametrize("name", AWKWARD)
def test_without_the_launcher_they_are_silently_misread(cuda, name):
    (excess, relaxation), volume = AWKWARD[name](cuda.xp), cuda.xp.ones((3, 4), "float32")
    kernel = cuda.xp.RawModule(code=source(), options=OPTIONS).get_function("scale_by_ratio")
    kernel((1,), (32,), (np.int32(12), volume, excess, volume.copy(), relaxation))
    assert not np.array_equal(cuda.download(volume), EXPECTED)


def test_what_cannot_be_converted_is_refused(cuda):
    launch, good = Launcher(cuda.xp), cuda.xp.ones((4, 4), "float32")
    for arguments, cause in [
        ((16, good.T, good, good, 1), "volume is written to"),
        ((16, good.astype("float64"), good, good, 1), "volume is written to"),
        ((16, good, np.ones((4, 4), np.float32), good, 1), "excess must be on the device"),
        ((16, good, good, good), "takes 5 arguments, not 4"),
        ((15.5, good, good, good, 1), "cannot be interpreted as an integer"),
    ]:
        with pytest.raises(TypeError, match=cause):
            launch("scale_by_ratio", *arguments)
    assert (cuda.download(good) == 1).all()


@pytest.mark.parametrize("count", [0, 1, 127, 128, 129])
def test_exactly_count_threads_do_work(cuda, count):
    volume = cuda.xp.ones(300, "float32")
    Launcher(cuda.xp)("scale_by_ratio", count, volume, volume.copy(), volume.copy(), 1)
    np.testing.assert_array_equal(cuda.download(volume), 1 + (np.arange(300) < count))


def test_an_array_too_large_to_index_is_refused(stand_in):
    small, huge = hostcupy.ones(1, "float32"), hostcupy.ndarray(np.broadcast_to(np.float32(0), 2**31))
    with pytest.raises(InputError, match="2,147,483,648 values"):
        Launcher(hostcupy)("scale_by_ratio", 1, small, huge, small, 1)
