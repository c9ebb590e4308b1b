"""Compiling the CUDA kernels, and launching them with checked arguments.

CuPy hands a raw kernel whatever it is given: a view loses its strides, float64 is read as float32, and a
Python number arrives as eight bytes. So every argument is matched here to the kernel's own declaration.
"""

import operator
import re
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from streamproc.errors import InputError

OPTIONS = ("--std=c++17",)

_THREADS_PER_BLOCK = 128
_TYPES: dict[str, np.dtype[Any]] = {
    "int": np.dtype("int32"),
    "float": np.dtype("float32"),
    "Word": np.dtype("int64"),
}
_MAX_ELEMENTS = 2**31 - 1


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    is_array: bool
    is_written: bool


def source() -> str:
    paths = (path for path in (files(__package__) / "kernels").iterdir() if path.name.endswith(".cu"))
    ordered = sorted(paths, key=lambda path: (path.name != "common.cu", path.name))
    return "".join(f'#line 1 "{path.name}"\n{path.read_text("ascii")}' for path in ordered)


def declarations(code: str) -> dict[str, list[Parameter]]:
    kernels = re.findall(r"^KERNEL (\w+)\(([^)]*)\)", code, re.MULTILINE)
    return {name: [_parameter(each) for each in listed.split(",")] for name, listed in kernels}


def _parameter(declaration: str) -> Parameter:
    *qualifiers, kind, name = declaration.split()
    is_array = kind.endswith("*")
    return Parameter(name, _TYPES[kind.rstrip("*")], is_array, is_array and "const" not in qualifiers)


class Launcher:
    """`launch(name, count, *arguments)` runs a kernel on `count` threads of the current stream."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        code = source()
        module = cupy.RawModule(code=code, options=OPTIONS)
        self._kernels = {name: (module.get_function(name), each) for name, each in declarations(code).items()}

    def __call__(self, name: str, count: int, *arguments: Any) -> None:
        self._launch(name, -(-count // _THREADS_PER_BLOCK), _THREADS_PER_BLOCK, (count, *arguments))

    def in_blocks(self, name: str, count: int, threads: int, *arguments: Any) -> None:
        """Run a kernel whose threads cooperate, on `count` blocks."""
        self._launch(name, count, threads, (count, *arguments))

    def _launch(self, name: str, blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
        kernel, parameters = self._kernels[name]
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        checked = tuple(self._checked(name, *pair) for pair in zip(parameters, arguments, strict=True))
        if blocks:  # CUDA refuses an empty grid
            kernel((int(blocks),), (threads,), checked)

    def _checked(self, kernel: str, parameter: Parameter, value: Any) -> Any:
        if not parameter.is_array:
            return parameter.dtype.type(
                operator.index(value) if parameter.dtype.kind == "i" else float(value)
            )
        if not isinstance(value, self._cupy.ndarray):
            raise TypeError(f"{kernel}: {parameter.name} must be on the device")
        if value.size > _MAX_ELEMENTS:
            raise InputError(
                f"{value.size:,} values in one array exceed the GPU kernels' limit of {_MAX_ELEMENTS:,}; "
                'use a coarser volume or solver.backend = "cpu"'
            )
        if value.dtype == parameter.dtype and value.flags.c_contiguous:
            return value
        if parameter.is_written:
            raise TypeError(
                f"{kernel}: {parameter.name} is written to, so it must be C-contiguous {parameter.dtype}"
            )
        return self._cupy.ascontiguousarray(value, parameter.dtype)
