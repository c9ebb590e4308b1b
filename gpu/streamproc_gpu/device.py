"""Opening the GPU, and saying why when that fails."""

import ctypes
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from streamproc.errors import InputError
from streamproc.projection.backend import Backend
from streamproc_gpu.backend import GpuBackend

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_MAX_REASON_CHARACTERS = 400


class GpuUnavailableError(Exception):
    """The text is the reason, on one line."""


def has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def open_gpu() -> Backend:
    """A back end whose kernels are compiled and have given a right answer."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
        raise GpuUnavailableError('CuPy is not installed; use pip install ".[cuda12]" or ".[cuda13]"')
    # Importing CuPy is slow, and a machine with no driver need not wait for it.
    if not has_driver():
        raise GpuUnavailableError(f"the NVIDIA driver ({_DRIVER}) is not installed")
    with failures_named("importing CuPy"):
        cupy = importlib.import_module("cupy")
    with failures_named("looking for a CUDA device"):
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise LookupError("there is none")
    with failures_named("compiling the CUDA kernels"):
        backend = GpuBackend(cupy)
    with failures_named("trying the GPU"):
        _try_out(backend)
    return backend


@contextmanager
def failures_named(doing: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a broken installation can raise anything
        reason = " ".join((str(error) or type(error).__name__).split())[:_MAX_REASON_CHARACTERS]
        raise GpuUnavailableError(f"{doing} failed: {reason}") from error


def _try_out(backend: Backend) -> None:
    """CuPy compiles its own kernels on first use and needs CUDA's headers for them, so run both kinds."""
    values = backend.upload(np.array([1, 2, 3]))
    backend.scale_by_ratio(values, values * values, 2 * values, 2.0)
    if (total := float(values.sum())) != 20:
        raise ArithmeticError(f"a sum that should be 20 came out as {total}")
    # The layer model needs cuFFT and cuBLAS, which are loaded only now.
    xp, ones = backend.xp, backend.upload(np.ones((2, 2)))
    if (total := float(xp.fft.irfft(xp.fft.rfft(xp.matmul(ones, ones))).sum())) != 8:
        raise ArithmeticError(f"a transform that should sum to 8 came out as {total}")
