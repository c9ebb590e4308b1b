"""4D scattering tomography: one state of the cloud for each sample time, in a window that slides."""

import math
from collections import Counter

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.geometry.box import BoxGrid
from streamproc.models.model import Model, Progress
from streamproc.models.scattering import figures, products
from streamproc.models.scattering.estimate import CloudEstimate
from streamproc.models.scattering.settings import ScatteringSettings
from streamproc.models.scattering.sighting import Sighting
from streamproc.models.scattering.warm_up import compile_kernels
from streamproc.models.scattering.world import World
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

log = structlog.get_logger()

_ITERATIONS = 20
_STATES_PER_UPDATE = 2
_ITERATIONS_PER_REFINEMENT = 4


class Scattering(Model):
    Settings = ScatteringSettings

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        self.world = World(BoxGrid.from_config(config.volume), self.settings)
        self.estimate = CloudEstimate(self.world, config.window)
        self._iterations = config.solver.iterations or _ITERATIONS
        self._idle_iterations = 0
        self._views_of: Counter[str] = Counter()
        self._finished = False

    def warm_up(self) -> None:
        compile_kernels(self.world)

    def add(self, view: View, effort: float) -> Fit:
        estimate = self.estimate
        number = self._views_of[view.sensor]
        left_out = (
            f"{view.sensor}:{number}" if number in self.settings.leave_out.get(view.sensor, ()) else None
        )
        sighting = Sighting.of(self.world, view, estimate.timeline.seconds(view.time_ns), left_out)
        updates = self.rolling or not self.config.solves_whole_set
        fit = estimate.fit(sighting) if updates else Fit(0.0, 0.0)
        estimate.add(view, sighting)
        self._views_of[view.sensor] += 1
        if updates and not left_out:
            iterations = math.ceil(effort * self.settings.iterations_per_view)
            estimate.improve(estimate.timeline.nearest(sighting.time_s, _STATES_PER_UPDATE), iterations)
            self._idle_iterations = self._iterations
        return fit

    def refine(self) -> bool:
        if self._idle_iterations <= 0:
            return False
        iterations = min(_ITERATIONS_PER_REFINEMENT, self._idle_iterations)
        self.estimate.improve(self.estimate.timeline.states, iterations)
        self._idle_iterations -= iterations
        return True

    def finish(self, progress: Progress) -> None:
        estimate, self._finished = self.estimate, True
        if not estimate.timeline.states:
            return

        for sensor, numbers in self.settings.leave_out.items():
            if missing := [number for number in numbers if number >= self._views_of[sensor]]:
                log.warning("model.leave_out names views that never came", sensor=sensor, views=missing)

        def report(fit: Fit) -> None:
            self.cycles.append(fit)
            progress(f"iteration {len(self.cycles)}: RRSE {fit.rrse:.4f}")

        if self.config.solves_whole_set:
            estimate.solve(self.settings.static_iterations, self._iterations, report)
        if not estimate.scene.domain.cells:
            log.warning(
                "no cloud in the box", perhaps="the box, model.solar_irradiance or cloud_contrast is wrong"
            )
        self.findings = figures.findings(estimate)

    def predict(self, view: View) -> Array:
        sighting = Sighting.of(self.world, view, self.estimate.timeline.seconds(view.time_ns))
        return np.asarray(
            self.estimate.predict(sighting) * self.settings.solar_irradiance * sighting.sun[2] / np.pi
        )

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        return products.volume(self.estimate, self._shown_s(), max_voxels) if self._views_of else None

    def slice(self) -> Gridded | None:
        return products.section(self.estimate, self._shown_s()) if self._views_of else None

    def _shown_s(self) -> float:
        """The newest state while the pass goes on; then the middle one, which has views on both sides."""
        states = self.estimate.timeline.states
        return states[len(states) // 2 if self._finished else -1].time_s
