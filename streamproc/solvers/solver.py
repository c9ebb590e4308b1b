"""What the solvers share: one step on a few views, driven by arriving frames or by cycles over a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence

from streamproc.arrays import Array
from streamproc.config.solver import SolverConfig
from streamproc.plugins import resolve
from streamproc.projection.projector import Projector
from streamproc.solvers.measurement import Fit, Measurement

SOLVERS = {
    "mlem": "streamproc.solvers.mlem:Mlem",
    "kaczmarz": "streamproc.solvers.kaczmarz:Kaczmarz",
    "mlem-tv": "streamproc.solvers.mlem_tv:MlemTv",
    "pcart": "streamproc.solvers.pcart:Pcart",
    "landweber": "streamproc.solvers.landweber:Landweber",
}

# A full step on a few views fits their noise and forgets the others.
STREAMING_RELAXATION = 0.5
_DEFAULT_ITERATIONS = 8
_GOLDEN_FRACTION = 0.6180339887498949
_VIEWS_PER_FIT = 16


class Solver(ABC):
    """Updates volumes in place, on the projector's device."""

    default_views_per_frame = 8
    multiplicative = False

    def __init__(self, projector: Projector, settings: SolverConfig) -> None:
        self.projector = projector
        self.settings = settings
        self.iterations = settings.iterations or _DEFAULT_ITERATIONS
        # Called before each projection, so that a long cycle can be watched and stopped.
        self.pulse: Callable[[], None] | None = None

    @abstractmethod
    def step(self, volume: Array, views: Sequence[Measurement], streaming: bool) -> None:
        """Move the volume toward these views."""

    def expect(self, view: Measurement) -> None:  # noqa: B027
        """This view will be part of a `solve`, so idle threads may begin on it."""

    def start(self, views: Sequence[Measurement], profile: Array | None = None) -> Array:
        """Uniform, or with the weight `profile` in each layer, and scaled to predict the data's total."""
        volume = self.projector.zeros()
        volume += 1 if profile is None else self.projector.backend.upload(profile)[:, None, None]
        sample = views[:: max(len(views) // 4, 1)]
        seen = predicted = 0.0
        for view, image in zip(sample, self.predict(volume, sample), strict=True):
            seen += float((abs(view.data) * (image > 0)).sum(dtype="float64"))
            predicted += float((image * view.mask).sum(dtype="float64"))
        volume *= seen / predicted if predicted > 0 else 0
        return volume

    def stream(self, volume: Array, window: Sequence[Measurement], tick: int, effort: float = 1.0) -> Fit:
        """The update for an arriving frame: the newest view, and older ones spread over the window.

        Revisiting matters: with the newest view alone, little depth is recovered. The choice turns
        with `tick`, so that every view gets its share. Returns how well the newest was predicted before.
        """
        wanted = self.settings.views_per_frame or self.default_views_per_frame
        older = min(max(round(wanted * effort), 1), len(window)) - 1
        phase = scattered(tick)
        chosen = [window[int((i + phase) * (len(window) - 1) / older)] for i in range(older)]
        return self._stream(volume, [*chosen, window[-1]])

    def _stream(self, volume: Array, views: Sequence[Measurement]) -> Fit:
        fit = self.fit(volume, views[-1:])
        self.step(volume, views, streaming=True)
        return fit

    def solve(self, volume: Array, views: Sequence[Measurement]) -> Iterator[Fit]:
        """Iterate over a whole set in ordered subsets. Yields the fit after each cycle."""
        subsets = min(self.settings.subsets, len(views))
        order = sorted(range(subsets), key=scattered)
        for _ in range(self.iterations):
            for index in order:
                self.step(volume, views[index::subsets], streaming=False)
            yield self.fit(volume, views)

    def predict(self, volume: Array, views: Sequence[Measurement]) -> list[Array]:
        if self.pulse:
            self.pulse()
        return self.projector.forward(volume, [view.plan for view in views])

    def fit(self, volume: Array, views: Sequence[Measurement]) -> Fit:
        batches = (views[start : start + _VIEWS_PER_FIT] for start in range(0, len(views), _VIEWS_PER_FIT))
        return self.fit_of(views, (image for batch in batches for image in self.predict(volume, batch)))

    def fit_of(self, views: Sequence[Measurement], predicted: Iterable[Array]) -> Fit:
        triples = ((view.data, image, view.mask) for view, image in zip(views, predicted, strict=True))
        return Fit.from_sums(self.projector.backend.residual_sums(triples))


def scattered(count: int) -> float:
    """A fraction from 0 to 1. Any run of counts spreads evenly over that range."""
    return count * _GOLDEN_FRACTION % 1


def solver_class(method: str) -> type[Solver]:
    return resolve("solver.method", method, SOLVERS, Solver)  # type: ignore[type-abstract]
