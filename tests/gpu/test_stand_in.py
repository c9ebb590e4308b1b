"""The stand-in accepts no call that the real CuPy would refuse, and keeps its books right."""

import inspect
import operator
import re
from contextlib import suppress

import numpy as np
import pytest

import hostcupy
from hostcupy.memory import Pool


def public(owner):
    return [name for name in vars(owner) if not name.startswith("_")]


FUNCTIONS = [
    name for name in public(hostcupy) if getattr(vars(hostcupy)[name], "__module__", "") == "hostcupy"
]
METHODS = [f"ndarray.{name}" for name in public(hostcupy.ndarray) if callable(vars(hostcupy.ndarray)[name])]
RAW = [
    "fft.rfft",
    "fft.irfft",
    "RawModule",
    "RawModule.get_function",
    "RawKernel.__call__",
    "cuda.runtime.getDeviceCount",
]


def parameter_names(function):
    """In order. Compiled functions and wrappers state their signature in their docstring."""
    with suppress(ValueError):
        if (names := list(inspect.signature(function).parameters))[:1] != ["args"]:
            return names
    listed = re.search(r"\((.*)\)", function.__doc__.strip().splitlines()[0])[1]
    return re.findall(r"(\w+)(?:=[^,]*)?(?:,|$)", listed)


@pytest.fixture(scope="module")
def cupy():
    return pytest.importorskip(
        "cupy", reason='needs CuPy, which installs without a GPU: pip install ".[cuda13]"'
    )


@pytest.mark.parametrize("name", FUNCTIONS + METHODS + RAW)
def test_signature_is_part_of_cupys(cupy, name):
    real = parameter_names(operator.attrgetter(name)(cupy))
    for place, own in enumerate(inspect.signature(operator.attrgetter(name)(hostcupy)).parameters.values()):
        assert own.name in real if own.kind == own.KEYWORD_ONLY else own.name == real[place]


def test_every_attribute_and_operator_of_arrays_is_cupys(cupy):
    assert set(vars(hostcupy.ndarray)) - set(dir(cupy.ndarray)) <= {"_derived", "_scalar", *vars(Pool)}


def test_the_pool_can_be_emptied_without_arguments(cupy):
    assert cupy.get_default_memory_pool().free_all_blocks.__doc__.startswith(
        "MemoryPool.free_all_blocks(self, stream=None)"
    )


def test_host_and_device_arrays_do_not_mix(cuda):
    device, host = cuda.xp.ones(3), np.ones(3)
    for mistake in (
        lambda: device + host,
        lambda: host * device,
        lambda: np.asarray(device),
        lambda: cuda.xp.maximum(device, [1, 2, 3]),
    ):
        with pytest.raises(TypeError):
            mistake()
    assert isinstance(device.sum(), cuda.xp.ndarray)


def test_pool_splits_and_merges():
    pool = Pool()
    pool.give_back(*pool.take(2000))
    pieces = [pool.take(500), pool.take(1000), pool.take(1)]
    assert (pool.allocations, pool.total_bytes, pool.used_bytes) == (1, 2048, 2048)
    pool.give_back(*pieces[0])
    pool.give_back(*pieces[2])
    pool.take(1024)  # 1024 bytes are free, but not side by side
    pool.give_back(*pieces[1])
    pool.take(2048)
    assert (pool.allocations, pool.total_bytes) == (2, 3072)
