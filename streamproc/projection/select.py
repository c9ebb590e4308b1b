"""Choosing a back end."""

from streamproc.errors import InputError
from streamproc.projection.backend import Backend
from streamproc.projection.cpu import CpuBackend


def select_backend(name: str) -> Backend:
    if name == "gpu":
        raise InputError("solver.backend: this build has no GPU back end")
    return CpuBackend()
