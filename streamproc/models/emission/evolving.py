"""Emission in a box that changes while it is seen: a volume for each sample time."""

import math

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.emission.band import warm_up_emission
from streamproc.models.model import Model, Progress
from streamproc.models.timeline import State, Timeline
from streamproc.projection.backend import Backend
from streamproc.projection.projector import make_projector
from streamproc.solvers.measurement import Fit, Measurement
from streamproc.solvers.solver import scattered, solver_class
from streamproc.wire.gridded import Gridded, Variable, variable

_NEGLIGIBLE_WEIGHT = 1e-3


class EvolvingEmission(Model):
    """Any linear solver steps one state toward its own views, and every other state takes the share
    exp(−Δt² / 2σ²) of that step. With σ = ∞ they all stay equal: the static solution in ordered subsets."""

    runs_on_gpu = True

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        if config.volume.kind != "box":
            raise InputError('window.sigma_s needs volume.kind = "box"')
        self.grid = BoxGrid.from_config(config.volume)
        self._projector = make_projector(self.grid, backend, config.solver)
        self._solver = solver_class(config.solver.method)(self._projector, config.solver)
        self._timeline: Timeline[Measurement] = Timeline(config.window)
        self._sigma_s = config.window.sigma_s or math.inf
        self._updates = 0

    def warm_up(self) -> None:
        warm_up_emission(self.config, self.backend)

    def add(self, view: View, effort: float) -> Fit:
        timeline, solver = self._timeline, self._solver
        newest = Measurement.of(self._projector, self._projector.plan(view.camera), view.radiance, view.valid)
        before = self._volume_at(timeline.seconds(view.time_ns))
        fit = solver.fit(before, [newest])
        state = timeline.add(view, newest)
        # A multiplicative solver never leaves zero, which is where blank frames put it.
        if not before.any():
            for each in timeline.states:
                each.volume = solver.start([newest])
        elif state.volume is None:
            state.volume = before.copy()
        if self.rolling or not self.config.solves_whole_set:
            wanted = effort * (self.config.solver.views_per_frame or solver.default_views_per_frame)
            while (wanted := wanted - 1) >= 1:
                self._updates += 1
                older = timeline.states[int(scattered(self._updates) * len(timeline.states))]
                self._step(older, [older.views[self._updates % len(older.views)]], streaming=True)
            self._step(state, [newest], streaming=True)
        return fit

    def finish(self, progress: Progress) -> None:
        states = self._timeline.states
        if not self.config.solves_whole_set or not states:
            return
        if not self._timeline.has_slid:
            start = self._solver.start(self._timeline.views)
            for state in states:
                state.volume = start.copy()
        order = sorted(range(len(states)), key=scattered)
        for _ in range(self._solver.iterations):
            for index in order:
                self._step(states[index], states[index].views, streaming=False)
            fit = Fit.of(
                (view.data, image, view.mask)
                for state in states
                for view, image in zip(
                    state.views, self._solver.predict(_of(state), state.views), strict=True
                )
            )
            self.cycles.append(fit)
            progress(f"cycle {len(self.cycles)}: RRSE {fit.rrse:.4f}")

    def predict(self, view: View) -> Array:
        volume = self._volume_at(self._timeline.seconds(view.time_ns))
        return self.backend.download(self._projector.forward(volume, [self._projector.plan(view.camera)])[0])

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        """The newest state. At full size, every state comes along."""
        if not (states := self._timeline.states):
            return None
        stride = stride_for(self.grid.shape, max_voxels)
        coords, variables = self.grid.coords(stride), {}
        if not max_voxels:
            coords["time"] = self._timeline.coordinate()
            series = self.backend.xp.stack([_of(state) for state in states])
            variables["emission_series"] = self._emission("time z y x", series)
        newest = self._emission("z y x", thinned(_of(states[-1]), stride))
        return Gridded.of("emission", newest, coords=coords, variables=variables)

    def slice(self) -> Gridded | None:
        if not self._timeline.states:
            return None
        middle = self.grid.shape[0] // 2
        plane = self._emission("y x", _of(self._timeline.states[-1])[middle])
        return Gridded.of("emission", plane, coords=self.grid.plane_coords("z", middle))

    def _emission(self, dims: str, data: Array) -> Variable:
        units = f"{self.grid.length_unit}-1"
        return variable(dims, self.backend.download(data.copy()), units, "radiance per length")

    def _volume_at(self, time_s: float) -> Array:
        nearest = self._timeline.nearest(time_s)
        return _of(nearest[0]) if nearest else self._projector.zeros()

    def _step(self, state: State[Measurement], views: list[Measurement], streaming: bool) -> None:
        before, after, xp = _of(state).copy(), _of(state), self.backend.xp
        self._solver.step(after, views, streaming)
        if self._solver.multiplicative:
            change = xp.where(before > 0, after / xp.where(before > 0, before, 1), 1)
        else:
            change = after - before
        shares = np.exp(-(((self._timeline.times_s - state.time_s) / self._sigma_s) ** 2) / 2)
        for other, share in zip(self._timeline.states, shares.tolist(), strict=True):
            if other is not state and share > _NEGLIGIBLE_WEIGHT:
                volume = _of(other)
                volume[:] = volume * change**share if self._solver.multiplicative else volume + share * change


def _of(state: State[Measurement]) -> Array:
    assert state.volume is not None
    return state.volume
