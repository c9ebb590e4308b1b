"""The emission model of one band: a pixel is the line integral of a transparent, glowing volume."""

from collections.abc import Mapping

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Pinhole
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.model import Progress
from streamproc.projection.backend import Backend
from streamproc.projection.projector import Grid, make_projector
from streamproc.solvers.measurement import Fit, Measurement
from streamproc.solvers.solver import solver_class
from streamproc.wire.gridded import Gridded, Variable, variable

log = structlog.get_logger()

_LARGE_BLOCK_BYTES = 30 * 2**20


class Emission:
    """A volume, the window of views that it is fitted to, and their solver."""

    def __init__(self, grid: Grid, config: Config, backend: Backend, profile: Array | None = None) -> None:
        self.projector = make_projector(grid, backend, config.solver)
        self.solver = solver_class(config.solver.method)(self.projector, config.solver)
        self.window: list[Measurement] = []
        self.volume: Array | None = None
        self._profile = profile
        self._updates = 0

    def add(self, view: View, valid: Array, effort: float | None) -> Fit:
        """Put a view in the window and, unless `effort` is None, update the volume."""
        newest = Measurement.of(self.projector, self.projector.plan(view.camera), view.radiance, valid)
        self.window.append(newest)
        if effort is None:
            self.solver.expect(newest)
            return Fit(0.0, 0.0)
        tick, self._updates = self._updates, self._updates + 1
        if self.volume is not None:
            fit = self.solver.stream(self.volume, self.window, tick, effort)
            # A multiplicative solver never leaves zero, which is where blank frames put it.
            if fit.rrse < 1 or self.volume.any():
                return fit
        self.volume = self.solver.start([newest], self._profile)
        self.solver.stream(self.volume, self.window, tick, effort)
        return Fit.of([(newest.data, 0 * newest.data, newest.mask)])

    def solve(self, progress: Progress, afresh: bool = True) -> list[Fit]:
        """Cycle over the whole window. If `progress` raises in a cycle, the rolling volume stays."""
        volume = self.volume
        if afresh or volume is None:
            volume = self.solver.start(self.window, self._profile)
        # glibc keeps twice as much freed memory as the largest block that it has unmapped. Until it has seen
        # a large one, it gives back each step's temporary images, and the next step faults them in again.
        np.empty(_LARGE_BLOCK_BYTES, np.uint8)
        cycles, words = list[Fit](), "cycle 1"
        self.solver.pulse = lambda: progress(words)
        try:
            for fit in self.solver.solve(volume, self.window):
                cycles.append(fit)
                progress(words := f"cycle {len(cycles)}: RRSE {fit.rrse:.4f}")
            self.volume = volume
            if self.solver.settings.deconvolution and not afresh:
                log.warning("no deconvolution: the pass had more views than window.views")
            elif self.solver.settings.deconvolution:
                from streamproc.solvers.deconvolution import deconvolve

                progress(words := "measuring the point spread")
                self.volume = deconvolve(self.solver, volume, self.window, self._profile)
        finally:
            self.solver.pulse = None
        return cycles


def volume_product(grid: Grid, bands: Mapping[str, Emission], max_voxels: int | None) -> Gridded | None:
    """The first band as `emission`. At full size, the others come along as `emission_BAND`."""
    stride = stride_for(grid.shape, max_voxels)
    variables: dict[str, Variable] = {}
    for band, emission in bands.items():
        if emission.volume is not None and not (variables and max_voxels):
            data = emission.projector.backend.download(thinned(emission.volume, stride).copy())
            name = f"emission_{band}" if variables else "emission"
            variables[name] = variable(
                grid.dims, data, f"{grid.length_unit}-1", "radiance per length", band=band
            )
    if not variables:
        return None
    return Gridded.of("emission", variables.pop("emission"), coords=grid.coords(stride), variables=variables)


def warm_up_emission(config: Config, backend: Backend) -> None:
    """Solve a tiny box, seen with large pixels, with small ones and from inside, which uses every kernel."""
    if config.solver.deconvolution and not config.solves_whole_set:
        raise InputError('solver.deconvolution needs a whole-set solve: set solver.schedule = "whole"')
    emission = Emission(BoxGrid(np.zeros(3), np.ones(3), (8, 8, 8), 14.0), config, backend)
    image = np.ones((8, 8), np.float32)
    for focal, height in ((30.0, -30), (120.0, -30), (120.0, 1)):
        K = np.array([[focal, 0, 4], [0, focal, 4], [0, 0, 1]])
        emission.add(
            View(Pinhole(K, np.eye(3), np.array([4.0, 4, height]), (8, 8)), image, image), image > 0, 1.0
        )
    assert emission.volume is not None
    if config.solves_whole_set:
        next(emission.solver.solve(emission.volume, emission.window))
