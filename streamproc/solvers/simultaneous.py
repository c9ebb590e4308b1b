"""What PCART and Landweber share: adding the back projection of all residuals at once."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

from streamproc.arrays import Array
from streamproc.solvers.measurement import Fit, Measurement
from streamproc.solvers.solver import STREAMING_RELAXATION, Solver


class Simultaneous(Solver):
    """x ← (1 − η)·x + λ · scale · Aᵀ(weights · (y − A·x)), where η is `solver.damping`."""

    @abstractmethod
    def _scale(self, views: Sequence[Measurement]) -> Array: ...

    @abstractmethod
    def _weights(self, views: Sequence[Measurement]) -> list[Array]: ...

    def step(self, volume: Array, views: Sequence[Measurement], streaming: bool) -> None:
        relaxation = self.settings.relaxation or (STREAMING_RELAXATION if streaming else 1.0)
        self._update(volume, views, self.predict(volume, views), relaxation * self._scale(views))

    def solve(self, volume: Array, views: Sequence[Measurement]) -> Iterator[Fit]:
        if self.settings.subsets > 1:
            yield from super().solve(volume, views)
            return
        scale, predicted = (self.settings.relaxation or 1.0) * self._scale(views), self.predict(volume, views)
        for _ in range(self.iterations):
            self._update(volume, views, predicted, scale)
            predicted = self.predict(volume, views)
            yield self.fit_of(views, predicted)

    def _update(
        self, volume: Array, views: Sequence[Measurement], predicted: Sequence[Array], scale: Array
    ) -> None:
        triples = zip(views, predicted, self._weights(views), strict=True)
        residuals = [(view.data - image) * weight for view, image, weight in triples]
        change = self.projector.adjoint(residuals, [view.plan for view in views])
        change *= scale
        if self.settings.damping:
            volume *= 1 - self.settings.damping
        volume += change
