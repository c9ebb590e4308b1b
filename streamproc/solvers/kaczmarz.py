"""The frame-driven Kaczmarz method (Bellet 2019, equation 12)."""

import math
from collections.abc import Iterator, Sequence
from itertools import count

from streamproc.arrays import Array
from streamproc.solvers.conjugate_gradients import conjugate_gradients
from streamproc.solvers.measurement import Fit, Measurement
from streamproc.solvers.solver import Solver

_RELAXATION = 0.5


class Kaczmarz(Solver):
    """x ← x + ω·Aᵀ(A·Aᵀ + σI)⁻¹(y − A·x), one view at a time. The volume may go negative."""

    default_views_per_frame = 2

    def expect(self, view: Measurement) -> None:
        self.projector.expect_gram(view.plan)

    def start(self, views: Sequence[Measurement], profile: Array | None = None) -> Array:
        return self.projector.zeros() if profile is None else super().start(views, profile)

    def step(self, volume: Array, views: Sequence[Measurement], streaming: bool) -> None:
        for view in views:
            self._project(volume, view, may_wait=not (streaming and self.projector.backend.queues_work))

    def solve(self, volume: Array, views: Sequence[Measurement]) -> Iterator[Fit]:
        """Cycles in steps of `step` views, until one lowers the RMSE by `stop_decay` or less."""
        # A step that shares a factor with the number of views would never reach some of them.
        step = next(p for p in count(self.settings.step) if math.gcd(p, len(views)) == 1)
        order = [views[k * step % len(views)] for k in range(len(views))]
        blank = (0 * view.data for view in views)
        previous = self.fit(volume, views) if volume.any() else self.fit_of(views, blank)
        for _ in range(self.settings.max_cycles):
            self.step(volume, order, streaming=False)
            fit = self.fit(volume, views)
            yield fit
            if previous.rmse - fit.rmse <= self.settings.stop_decay * previous.rmse:
                return
            previous = fit

    def _project(self, volume: Array, view: Measurement, may_wait: bool) -> None:
        settings = self.settings
        sigma = settings.regularization * self.projector.grid.length_scale_squared
        gram = self.projector.gram(view.plan)
        residual = (view.data - self.predict(volume, [view])[0]) * view.mask
        dual = conjugate_gradients(
            lambda image: gram(image) * view.mask + sigma * image,
            residual,
            settings.inner_tolerance,
            settings.inner_iterations,
            may_wait,
        )
        self.projector.adjoint([(settings.relaxation or _RELAXATION) * dual], [view.plan], volume)
