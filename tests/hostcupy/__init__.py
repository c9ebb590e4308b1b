"""A stand-in for CuPy on machines with no GPU.

It holds only the calls that the project makes, and a test checks each against the real package. To use
another, read its page in CuPy's reference and add it here.
"""

from types import SimpleNamespace

import numpy as np

from hostcupy.arrays import computed, elementwise, ndarray, operand
from hostcupy.memory import device
from hostcupy.raw import RawKernel, RawModule

__all__ = ["RawKernel", "RawModule", "ndarray"]

cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=lambda: 1))


def get_default_memory_pool():
    return device.settled_pool()


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype is None or a.dtype == dtype else a.astype(dtype)
    uploaded = np.array(a, dtype)
    device.bytes_up += uploaded.nbytes
    return ndarray(uploaded)


def asnumpy(a):
    if not isinstance(a, ndarray):
        return np.asarray(a)
    device.download(operand(a).nbytes)
    return operand(a).copy()


def ascontiguousarray(a, dtype=None):
    values = np.ascontiguousarray(operand(a), dtype)
    return a if values is operand(a) else computed(values)


def empty(shape, dtype=float):
    """Memory from a pool holds anything. Here every bit is set, which is NaN as a float."""
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8).fill(0xFF)
    return ndarray(values)


def zeros(shape, dtype=float):
    return computed(np.zeros(shape, dtype))


def ones(shape, dtype=float):
    return computed(np.ones(shape, dtype))


def maximum(x1, x2, /):
    return elementwise(np.maximum)(x1, x2)


def minimum(x1, x2, /):
    return elementwise(np.minimum)(x1, x2)


def where(condition, x=None, y=None):
    return elementwise(np.where)(condition, x, y)


def stack(tup):
    return computed(np.stack([operand(each) for each in tup]))


def matmul(x1, x2, /):
    return elementwise(np.matmul)(x1, x2)


def _rfft(a, n=None, *, norm=None):
    return computed(np.fft.rfft(operand(a), n, norm=norm))


def _irfft(a, n=None, *, norm=None):
    return computed(np.fft.irfft(operand(a), n, norm=norm))


fft = SimpleNamespace(rfft=_rfft, irfft=_irfft)


def count_nonzero(a):
    return computed(np.count_nonzero(operand(a)), a)
