"""The back ends that the operator and solver tests run on."""

import shutil
import sys
from functools import cache

import pytest

import hostcupy
from hostcupy.raw import COMPILER
from streamproc.pipeline import backends
from streamproc.projection.cpu import CpuBackend
from streamproc_gpu import device
from streamproc_gpu.backend import GpuBackend


@cache
def _real_gpu():
    """The back end, or why there is none."""
    try:
        return device.open_gpu()
    except device.GpuUnavailableError as error:
        return str(error)


@cache
def _on_host():
    if not shutil.which(COMPILER[0]):
        pytest.skip(f"running the CUDA kernels on the host needs {COMPILER[0]}")
    return GpuBackend(hostcupy)


def _names(*others):
    """With a driver, a GPU that cannot be opened shows as skipped tests that give the reason."""
    return [*others, "cuda on host", *(["gpu"] if device.has_driver() else [])]


def _open(name):
    if name == "gpu":
        return pytest.skip(_real_gpu()) if isinstance(_real_gpu(), str) else _real_gpu()
    return CpuBackend() if name == "cpu" else _on_host()


@pytest.fixture(params=_names("cpu"))
def backend(request):
    return _open(request.param)


@pytest.fixture(params=_names())
def cuda(request):
    """A back end that runs the CUDA kernels, which `solver.backend = "gpu"` selects as well."""
    if request.param != "gpu":
        request.getfixturevalue("stand_in")
    return _open(request.param)


@pytest.fixture
def stand_in(monkeypatch):
    """The stand-in installed as CuPy. Gives its device, with nothing counted yet."""
    _on_host()
    monkeypatch.setitem(sys.modules, "cupy", hostcupy)
    monkeypatch.setattr(device, "has_driver", lambda: True)
    monkeypatch.setattr(backends, "TRIAL_PIXELS", 32)
    hostcupy.device.reset()
    return hostcupy.device
