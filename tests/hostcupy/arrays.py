"""Device arrays that NumPy computes, and that refuse whatever CuPy's refuse."""

import operator
from types import SimpleNamespace

import numpy as np

from hostcupy.memory import device

_SCALARS = (bool, int, float, np.bool_, np.number)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, allocation=None):
        self._values = np.asarray(values)
        self._allocation = allocation or device.allocate(self._values.nbytes)

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    ndim = property(lambda self: self._values.ndim)
    flags = property(lambda self: self._values.flags)
    T = property(lambda self: self._derived(self._values.T))

    def _derived(self, values):
        """A view shares the allocation. Reductions give arrays of no dimensions, never scalars."""
        return (
            ndarray(values, self._allocation)
            if np.may_share_memory(values, self._values)
            else computed(values)
        )

    def _scalar(self):
        if self.ndim:
            raise TypeError("only an array of no dimensions converts to a scalar")
        device.download(self._values.nbytes)
        return self._values.item()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    def __float__(self):
        return float(self._scalar())

    def __int__(self):
        return int(self._scalar())

    def __bool__(self):
        return bool(self._scalar())

    def __getitem__(self, key):
        return self._derived(self._values[_index(key)])

    def __setitem__(self, key, value):
        self._values[_index(key)] = operand(value)
        device.launch(self._values[_index(key)].size)

    def astype(self, dtype):
        return computed(self._values.astype(dtype), self)

    def copy(self):
        return computed(self._values.copy(), self)

    def fill(self, value):
        self._values.fill(operand(value))
        device.launch(self.size)

    def reshape(self, *shape):
        return self._derived(self._values.reshape(*shape))

    def view(self, dtype):
        return self._derived(self._values.view(dtype))

    def transpose(self, *axes):
        return self._derived(self._values.transpose(*axes))

    def sum(self, axis=None, dtype=None):
        return computed(self._values.sum(axis, dtype), self)

    def mean(self, axis=None, dtype=None, *, keepdims=False):
        return computed(self._values.mean(axis, dtype, keepdims=keepdims), self)

    def max(self):
        return computed(self._values.max(), self)

    def any(self):
        return computed(self._values.any(), self)


def computed(values, source=None):
    """The result of one of CuPy's own kernels, taken to have a thread for each value read or made."""
    device.launch(np.size(values) if source is None else source.size)
    return ndarray(values)


def operand(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, _SCALARS):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def elementwise(function):
    """A device raises no floating-point warnings, and CuPy's results are in C order."""

    def on_device(*operands):
        with np.errstate(all="ignore"):
            return computed(np.asarray(function(*map(operand, operands)), order="C"))

    return on_device


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, np.ndarray | list) for part in parts):
        raise TypeError("an index on the host would be uploaded on every use")
    return tuple(part._values if isinstance(part, ndarray) else part for part in parts)


def _in_place(function):
    def on_device(self, other):
        with np.errstate(all="ignore"):
            function(self._values, operand(other))
        device.launch(self.size)
        return self

    return on_device


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", elementwise(_function))
    setattr(ndarray, f"__r{_name}__", elementwise(lambda a, b, function=_function: function(b, a)))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", elementwise(getattr(operator, _name)))
