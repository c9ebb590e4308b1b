"""Maximum-likelihood expectation maximisation, in ordered subsets."""

from collections.abc import Iterator, Sequence

from streamproc.arrays import Array
from streamproc.solvers.measurement import Fit, Measurement
from streamproc.solvers.solver import STREAMING_RELAXATION, Solver

_TINY = 1e-30
_MAX_RATIO = 1e6


class Mlem(Solver):
    """x ← x · Aᵀ((y + s) / (A·x + s)) / Aᵀ1.

    Read noise makes faint pixels negative, and clipping them would bias the volume upward. The shift s
    lifts each view just clear of zero instead (shifted Poisson), which leaves the fixed point at A·x = y.
    """

    multiplicative = True

    def step(self, volume: Array, views: Sequence[Measurement], streaming: bool) -> None:
        self._step(
            volume, views, self._excess(views, self.predict(volume, views)), self._relaxation(streaming)
        )

    def _stream(self, volume: Array, views: Sequence[Measurement]) -> Fit:
        """The step's own prediction gives the fit, which saves a pass over the volume."""
        predicted = self.predict(volume, views)
        fit = self.fit_of(views[-1:], predicted[-1:])
        self._step(volume, views, self._excess(views, predicted), self._relaxation(streaming=True))
        return fit

    def _relaxation(self, streaming: bool) -> float:
        return min(self.settings.relaxation or STREAMING_RELAXATION, 1.0) if streaming else 1.0

    def solve(self, volume: Array, views: Sequence[Measurement]) -> Iterator[Fit]:
        if self.settings.subsets > 1:
            yield from super().solve(volume, views)
            return
        # With one subset the sensitivity never changes, and a cycle's fit is the next one's prediction.
        sensitivity, predicted = self._sensitivity(views), self.predict(volume, views)
        back = self.projector.zeros()
        for _ in range(self.iterations):
            back.fill(0)
            self.projector.adjoint(self._excess(views, predicted), [view.plan for view in views], back)
            self._multiply(volume, back, sensitivity, 1.0)
            predicted = self.predict(volume, views)
            yield self.fit_of(views, predicted)

    def _sensitivity(self, views: Sequence[Measurement]) -> Array:
        return self.projector.adjoint([view.mask for view in views], [view.plan for view in views])

    def _excess(self, views: Sequence[Measurement], predicted: Sequence[Array]) -> list[Array]:
        """The ratio of data to prediction, less 1, in place of `predicted`."""
        backend = self.projector.backend

        def divide(index: int) -> None:
            view = views[index]
            backend.ratio_excess(predicted[index], view.data, view.mask, _TINY - view.lowest, _MAX_RATIO)

        backend.for_each(divide, range(len(views)))
        return list(predicted)

    def _step(
        self, volume: Array, views: Sequence[Measurement], excess: list[Array], relaxation: float
    ) -> None:
        masks, plans = [view.mask for view in views], [view.plan for view in views]
        self.projector.rescale(volume, excess, masks, plans, relaxation)

    def _multiply(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        self.projector.backend.scale_by_ratio(volume, excess, sensitivity, relaxation)
