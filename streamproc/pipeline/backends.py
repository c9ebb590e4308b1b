"""Choosing a back end."""

import structlog

from streamproc.config.solver import SolverConfig
from streamproc.errors import InputError
from streamproc.projection.backend import Backend
from streamproc.projection.cpu import CpuBackend

log = structlog.get_logger()


def select_backend(settings: SolverConfig, runs_on_gpu: bool = True) -> Backend:
    """`auto` takes the GPU if it works and the method runs there."""
    if settings.backend == "cpu":
        return CpuBackend()
    from streamproc_gpu.device import GpuUnavailableError, open_gpu

    try:
        if not runs_on_gpu:
            raise GpuUnavailableError(f"the method {settings.method} runs only on the CPU")
        return open_gpu()
    except GpuUnavailableError as error:
        if settings.backend == "gpu":
            raise InputError(f"cannot use the GPU: {error}") from error
        log.info("computing on the CPU", reason=str(error))
        return CpuBackend()
