"""Raw kernels, built for the host. Arguments are passed as CuPy documents: unchecked."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import ClassVar

import numpy as np

from hostcupy.arrays import ndarray
from hostcupy.memory import device

COMPILER = shlex.split(os.environ.get("CXX", "g++"))

_PYTHON_SCALARS = {bool: np.bool_, int: np.int64, float: np.float64}
_MAX_THREADS_PER_BLOCK = 1024


def build(code, options, folder):
    kernels = re.findall(r"^KERNEL (\w+)(.*?)^}", code, re.MULTILINE | re.DOTALL)
    exports = "".join(f"\nEXPORT({name}, {'__shared__' in body:d})" for name, body in kernels)
    header, library = Path(__file__).with_name("cuda_on_host.h"), Path(folder) / "kernels.so"
    flags = ["-O2", *options, "-shared", "-fPIC", "-fvisibility-inlines-hidden", "-Werror=double-promotion"]
    command = [*COMPILER, *flags, "-include", header, "-x", "c++", "-", "-o", library]
    subprocess.run(command, input=code + exports, text=True, check=True)
    return library


@cache
def _built(code, options):
    with tempfile.TemporaryDirectory() as folder:
        # It keeps the interpreter's lock, because the launch grid is in global variables.
        return ctypes.PyDLL(str(build(code, options, folder)))


class RawModule:
    def __init__(self, code=None, *, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self._library = _built(code, options)

    def get_function(self, name):
        return RawKernel(self._library[f"launch_{name}"])


class ThreadedModule:
    """A library built with `cuda_on_threads.h`. It notes which kernels have been launched."""

    launched: ClassVar[set[str]] = set()

    def __init__(self, library):
        self._teams = [ctypes.PyDLL(str(each)) for each in (library, shutil.copy(library, f"{library}.2"))]
        self._teams[1].set_first_block(1)

    def get_function(self, name):
        def launch(*arguments):
            self.launched.add(name)
            for team in self._teams:
                team[f"launch_{name}"](*arguments)
            for team in self._teams:
                team.join()
            return True

        return RawKernel(launch)


class RawKernel:
    def __init__(self, launch):
        self._launch = launch

    def __call__(self, grid, block, args):
        if not all(isinstance(each, tuple) for each in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        (blocks,), (threads,) = grid, block
        if blocks < 1 or not 1 <= threads <= _MAX_THREADS_PER_BLOCK:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        device.launch(blocks * threads)
        values = np.frombuffer(b"".join(_bytes(each).ljust(8, b"\xff") for each in args), np.uint64)
        addresses = values.ctypes.data + 8 * np.arange(len(args), dtype=np.uintp)
        if not self._launch(blocks, threads, ctypes.c_void_p(addresses.ctypes.data)):
            raise RuntimeError("only some of a block's threads reached a barrier")


def _bytes(argument):
    if isinstance(argument, ndarray):
        return np.uintp(argument._values.ctypes.data).tobytes()
    if type(argument) in _PYTHON_SCALARS:
        return _PYTHON_SCALARS[type(argument)](argument).tobytes()
    if isinstance(argument, np.generic):
        return argument.tobytes()
    raise TypeError(f"Unsupported type {type(argument)}")
