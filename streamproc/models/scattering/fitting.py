"""Least squares on the pixels, by L-BFGS-B over hidden fields whose mixtures are the states."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from streamproc.arrays import Array
from streamproc.jit import map_threads
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.roughness import Roughness
from streamproc.models.scattering.scene import Scene
from streamproc.models.scattering.sighting import Sighting
from streamproc.solvers.measurement import Fit

_LINE_SEARCH_STEPS = 4
_FIRST_STEP_PER_KM = 5.0
_ROUGHNESS_PER_VIEW = 1.6e-6


class Snapshot:
    """Views that see one and the same cloud under one sun."""

    def __init__(self, scene: Scene, sightings: Sequence[Sighting], previous: Lighting | None = None) -> None:
        self.lighting = scene.lighting(sightings[0].sun, previous)
        self.sights = [scene.sight(self.lighting, each) for each in sightings]
        self.data = [each.reflectivity.flat[s.pixels] for each, s in zip(sightings, self.sights, strict=True)]
        self.predicted: list[Array] = []

    def evaluate(self, extinction: Array, threaded: bool) -> tuple[float, Array]:
        """Half the sum of the squared errors in reflectivity, and its gradient."""
        cloud, scale = LitCloud(self.lighting, extinction, threaded), np.pi / self.lighting.sky.sun[2]
        renderings = [cloud.render(sight) for sight in self.sights]
        self.predicted = [scale * each.radiance for each in renderings]
        errors = [predicted - data for predicted, data in zip(self.predicted, self.data, strict=True)]
        cost = sum(float(each @ each) for each in errors) / 2
        return cost, cloud.gradient(renderings, [scale * each for each in errors])


def fit_of(snapshots: Sequence[Snapshot]) -> Fit:
    """As last evaluated, over the pixels that see the support."""
    return Fit.of(
        (data, predicted, np.ones_like(data))
        for each in snapshots
        for data, predicted in zip(each.data, each.predicted, strict=True)
    )


class Problem:
    """Snapshot s sees the extinction `mixing[s] @ hidden + rest[s]`, so that the gradient by a hidden field
    is the snapshots' gradients, mixed with the same weights."""

    def __init__(
        self, scene: Scene, snapshots: Sequence[Snapshot], mixing: Array, rest: Array | float = 0.0
    ) -> None:
        self._scene, self._snapshots, self._mixing, self._rest = scene, snapshots, mixing, rest
        self._roughness = Roughness(scene.domain)

    def evaluate(self, hidden: Array) -> tuple[float, Array]:
        snapshots, smoothness = self._snapshots, self._scene.world.settings.smoothness
        states = self._mixing @ hidden + self._rest

        def one(index: int) -> tuple[float, Array]:
            cost, gradient = snapshots[index].evaluate(states[index], threaded=len(snapshots) == 1)
            penalty, by_penalty = self._roughness.evaluate(states[index])
            weight = smoothness * _ROUGHNESS_PER_VIEW * len(snapshots[index].sights)
            return cost + weight * penalty, gradient + weight * by_penalty

        costs, gradients = zip(*map_threads(one, range(len(snapshots))), strict=True)
        return sum(costs), self._mixing.T @ np.array(gradients)

    def solve(self, hidden: Array, iterations: int, report: Callable[[Fit], None] = lambda _: None) -> Array:
        """The hidden fields after this many iterations, or fewer if no step lowers the cost."""
        first = [self.evaluate(hidden)]
        # Within bounds, L-BFGS-B's first step is the gradient itself, so the cost's scale sets its size.
        scale = _FIRST_STEP_PER_KM / (np.abs(first[0][1]).max() or 1)

        def objective(flat: Array) -> tuple[float, Array]:
            cost, gradient = first.pop() if first else self.evaluate(flat.reshape(hidden.shape))
            return scale * cost, scale * gradient.ravel()

        def observe(intermediate_result: OptimizeResult) -> None:
            report(fit_of(self._snapshots))

        result = minimize(
            objective,
            hidden.astype(float).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, self._scene.world.settings.max_extinction_per_km),
            callback=observe,
            options={"maxiter": iterations, "maxls": _LINE_SEARCH_STEPS, "ftol": 0, "gtol": 0},
        )
        return np.asarray(result.x.reshape(hidden.shape))
