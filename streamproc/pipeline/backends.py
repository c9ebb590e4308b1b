"""Choosing a back end."""

import time
from collections.abc import Callable

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.solver import SolverConfig
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Pinhole
from streamproc.projection.backend import Backend
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.layer_fit.equations import Modes, NormalEquations
from streamproc.projection.layer_fit.shift_sum import ShiftSum
from streamproc.projection.projector import make_projector
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.solver import SOLVERS, solver_class

log = structlog.get_logger()

TRIAL_PIXELS = 256
_TRIAL_VIEWS = 8
_TRIAL_BANDS, _TRIAL_MAPS, _TRIAL_BINS, _TRIAL_ITERATIONS = 4, 5, 24, 4
_TRIALS = 3


def select_backend(settings: SolverConfig, runs_on_gpu: bool = True) -> Backend:
    """`auto` takes the GPU if it works, the method runs there, and it is the faster in a short trial."""
    if settings.backend == "cpu":
        return CpuBackend()
    from streamproc_gpu import device

    try:
        if not runs_on_gpu:
            raise device.GpuUnavailableError(f"the method {settings.method} runs only on the CPU")
        gpu = device.open_gpu()
        if settings.backend == "gpu":
            return gpu
        with device.failures_named("timing the GPU"):
            gpu_ms = 1e3 * update_seconds(gpu, settings)
            gpu.release_unused()
    except device.GpuUnavailableError as error:
        if settings.backend == "gpu":
            raise InputError(f"cannot use the GPU: {error}") from error
        # Beside a driver, somebody expects the GPU to be used.
        report = log.warning if runs_on_gpu and device.has_driver() else log.info
        report("computing on the CPU", reason=str(error))
        return CpuBackend()
    cpu_ms = 1e3 * update_seconds(CpuBackend(), settings)
    if gpu_ms <= cpu_ms:
        return gpu
    log.warning(
        "computing on the CPU", reason=f"a trial took {cpu_ms:.1f} ms there and {gpu_ms:.1f} ms on the GPU"
    )
    return CpuBackend()


def update_seconds(backend: Backend, settings: SolverConfig) -> float:
    """The least time for a piece of the method's work. MLEM stands in for a model of one's own."""
    if settings.method == "layers":
        work = _layer_iterations(backend)
    else:
        work = _streaming_update(backend, settings if settings.method in SOLVERS else SolverConfig())
    times_s = []
    # The first one compiles.
    for tick in range(1 + _TRIALS):
        start_s = time.perf_counter()
        work(tick)
        times_s.append(time.perf_counter() - start_s)
    return min(times_s)


def _streaming_update(backend: Backend, settings: SolverConfig) -> Callable[[int], None]:
    """For a camera that flies over a slab."""
    side = TRIAL_PIXELS
    grid = BoxGrid(np.array([-side / 2, -side / 2, 0]), np.ones(3), (side // 4, side, side), 1.5 * side)
    projector, image = make_projector(grid, backend, settings), np.ones((side, side), np.float32)
    K = np.array([[side, 0, side / 2], [0, side, side / 2], [0, 0, 1]])
    places = np.linspace((0, -side / 4, -side), (0, side / 4, -side), _TRIAL_VIEWS)
    plans = [projector.plan(Pinhole(K, np.eye(3), place, (side, side))) for place in places]
    views = [Measurement.of(projector, plan, image, image > 0) for plan in plans]
    solver = solver_class(settings.method)(projector, settings)
    volume = solver.start(views)

    def update(tick: int) -> None:
        solver.stream(volume, views, tick)
        backend.download(volume[0, 0])

    return update


def _layer_iterations(backend: Backend) -> Callable[[int], None]:
    """The operations of a few steps of conjugate gradients in each band, with their transfers."""
    cols, rows, maps, bins = TRIAL_PIXELS // 2, TRIAL_PIXELS, _TRIAL_MAPS, _TRIAL_BINS
    modes = Modes(maps, 2 * rows, bins)

    def ones(*shape: int) -> Array:
        return np.ones(shape, np.float32)

    operator = ShiftSum(ones(cols, maps, bins), np.zeros((maps, bins), int), np.array([[0, rows]] * bins))
    priors = np.zeros(cols, int), ones(cols, modes.split), ones(1, bins, bins)
    preconditioner = ones(1, maps, maps, modes.length + 2).view(np.complex64), np.eye(maps + bins)[None]
    equations = NormalEquations(modes, operator, ones(cols, bins, rows), *priors, *preconditioner)

    def solve(_: int) -> None:
        system, x = backend.keep_equations(equations), backend.upload(modes.zeros(cols) + 1)
        direction, total = 0 * x, 0 * x
        for _ in range(_TRIAL_ITERATIONS):
            system.precondition(x, direction)
            image = system.data_term(direction)
            system.add_prior(image, 1.0, direction, 1.0)
            system.combine(total, 1.0, image, system.ratio(system.dot(x, x), system.dot(x, direction)))
        backend.download(total)

    return lambda _: backend.for_each(solve, range(_TRIAL_BANDS))
