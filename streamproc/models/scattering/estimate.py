"""The evolving cloud: a hidden field for each state, whose Gaussian mixtures in time are the extinction."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.solver import WindowConfig
from streamproc.models.scattering.fitting import Problem, Snapshot
from streamproc.models.scattering.lighting import Lighting
from streamproc.models.scattering.scene import Scene
from streamproc.models.scattering.sighting import Sighting
from streamproc.models.scattering.wind import WindGauge
from streamproc.models.scattering.world import World
from streamproc.models.timeline import State, Timeline, time_weights
from streamproc.solvers.measurement import Fit

_SIGMA_S = 15.0
_START_PER_KM = 1.0
# A static cloud's views share a solve while the sun stays in one cell of a lattice this fine: about 1°.
_SAME_SUN = 0.02


class CloudEstimate:
    """Fields are in km⁻¹, in the frame that drifts with the cloud."""

    def __init__(self, world: World, window: WindowConfig) -> None:
        self.world = world
        self.timeline: Timeline[Sighting] = Timeline(window)
        self.sigma_s = window.sigma_s or _SIGMA_S
        self._gauge = WindGauge(world)
        self._scene: Scene | None = None
        self._lightings: dict[State[Sighting], Lighting] = {}

    @property
    def scene(self) -> Scene:
        if self._scene is None:
            self._scene = Scene(self.world, _fitted(self.timeline.states), self._gauge.drift())
        return self._scene

    def add(self, view: View, sighting: Sighting) -> None:
        """A new state starts as the cloud that the others expect at its time."""
        timeline = self.timeline
        expected = (
            self._mixed(sighting.time_s) if timeline.states else np.full(self.world.grid.shape, _START_PER_KM)
        )
        state = timeline.add(view, sighting)
        if state.volume is None:
            state.volume = expected.astype(np.float32)
        if not sighting.left_out:
            self._gauge.add(sighting, state.time_s)
        self._lightings = {each: light for each, light in self._lightings.items() if each in timeline.states}
        self._scene = None

    def extinction(self, time_s: float) -> Array:
        return np.asarray(self._mixed(time_s) * self.scene.domain.support, np.float32)

    def predict(self, sighting: Sighting) -> Array:
        if not self.timeline.states:
            return sighting.clear_sky
        return self.scene.predict(
            self.extinction(sighting.time_s), sighting, self._lighting_near(sighting.time_s)
        )

    def fit(self, sighting: Sighting) -> Fit:
        return Fit.of([(sighting.reflectivity, self.predict(sighting), sighting.valid)])

    def solve(self, static_iterations: int, iterations: int, report: Callable[[Fit], None]) -> None:
        """Fit the window afresh. The static solution comes first, as it needs one solve for all the views."""
        states, self._lightings = self.timeline.states, {}
        before = [state.volume for state in states]
        for state in states:
            state.volume = np.full(self.world.grid.shape, _START_PER_KM, np.float32)
        try:
            self._improve_static(states, static_iterations, report)
            self.improve(states, iterations, report)
        except BaseException:
            # An interrupted pass is still written, and the rolling estimate is better than half a solve.
            for state, volume in zip(states, before, strict=True):
                state.volume = volume
            raise

    def improve(
        self,
        states: Sequence[State[Sighting]],
        iterations: int,
        report: Callable[[Fit], None] = lambda _: None,
    ) -> None:
        """Fit the hidden fields of these states to their views. The others are held."""
        if self.sigma_s == np.inf:
            self._improve_static(states, iterations, report)
            return
        scene, seen = self.scene, [state for state in states if _fitted([state])]
        if not scene.domain.cells or not seen:
            return
        snapshots = [Snapshot(scene, _fitted([each]), self._lighting_near(each.time_s)) for each in seen]
        support, timeline = scene.domain.support, self.timeline
        weights = time_weights(np.array([each.time_s for each in seen]), timeline.times_s, self.sigma_s)
        hidden, free = self._hidden()[:, support], np.array([each in states for each in timeline.states])
        problem = Problem(scene, snapshots, weights[:, free], weights[:, ~free] @ hidden[~free])
        hidden[free] = problem.solve(hidden[free], iterations, report)
        self._keep(hidden)
        self._lightings |= {state: each.lighting for state, each in zip(seen, snapshots, strict=True)}

    def _improve_static(
        self, states: Sequence[State[Sighting]], iterations: int, report: Callable[[Fit], None]
    ) -> None:
        scene, sightings = self.scene, _fitted(states)
        if not scene.domain.cells or not sightings or not iterations:
            return
        groups = groupby(sightings, lambda each: np.rint((each.sun - sightings[0].sun) / _SAME_SUN).tolist())
        snapshots = [
            Snapshot(scene, list(group), self._lighting_near(states[0].time_s)) for _, group in groups
        ]
        start = self._hidden()[:, scene.domain.support].mean(axis=0, keepdims=True)
        found = Problem(scene, snapshots, np.ones((len(snapshots), 1))).solve(start, iterations, report)
        self._keep(np.repeat(found, len(self.timeline.states), axis=0))
        self._lightings = {states[0]: snapshots[0].lighting}

    def _hidden(self) -> Array:
        return np.array([state.volume for state in self.timeline.states])

    def _keep(self, hidden: Array) -> None:
        for state, values in zip(self.timeline.states, hidden, strict=True):
            state.volume = np.zeros(self.world.grid.shape, np.float32)
            state.volume[self.scene.domain.support] = values

    def _mixed(self, time_s: float) -> Array:
        weights = time_weights(np.array([time_s]), self.timeline.times_s, self.sigma_s)[0]
        return np.tensordot(weights, self._hidden(), 1)

    def _lighting_near(self, time_s: float) -> Lighting | None:
        nearest = min(self._lightings, key=lambda state: abs(state.time_s - time_s), default=None)
        return None if nearest is None else self._lightings[nearest]


def _fitted(states: Sequence[State[Sighting]]) -> list[Sighting]:
    return [view for state in states for view in state.views if not view.left_out]
