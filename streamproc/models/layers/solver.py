"""The most probable maps and pattern of one band, by preconditioned conjugate gradients.

It minimises Σ w · (sample − A·x)² + xᵀ·Q·x. The unknowns x are kept as cosine modes across the track and
Fourier modes along it, where the priors Q are diagonal. If every row had been seen alike, A would leave the
modes apart too, and the preconditioner is the exact inverse for that case. What it gets wrong are long waves
near ends, gaps and edges, which it would share out among the maps at random and mend only slowly. So the
solve goes in stages. The first takes the samples to be far noisier than they are, on a few wide columns,
which lets the priors share out the large scales. Each later one trusts the samples more, on finer columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streamproc.arrays import Array
from streamproc.models.layers.bins import COLUMN_BLOCK
from streamproc.models.layers.design import Design
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.equations import Modes, NormalEquations, mode_covariances
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.layer_fit.shift_sum import ShiftSum

_FEWEST_COLUMNS = 12
# The first stage takes the noise to be so strong that no mode's signal has more than this times its power.
_FIRST_RATIO = 10.0
_UNKNOWNS_PER_STEP = 2**20
_GROUP_RATIO = 1.25
_WIDEST_GROUP = 16


@lru_cache(64)
def groups(count: int) -> tuple[Array, Array]:
    """The first mode and the middle of each run of modes that are so alike that one can stand for all."""
    starts = [0]
    while (
        start := min(max(int(starts[-1] * _GROUP_RATIO), starts[-1] + 1), starts[-1] + _WIDEST_GROUP)
    ) < count:
        starts.append(start)
    both = np.array([starts, (np.array(starts) + np.append(starts[1:], count) - 1) // 2])
    both.flags.writeable = False
    return both[0], both[1]


@dataclass(frozen=True, eq=False)
class Prior:
    """`variance` is [mode across, map, mode along]. `pattern` is a precision, [group across, bin, bin]."""

    variance: Array
    pattern: Array


class Solver:
    """`gauge[group]` is the covariance of what is constant along the track: each map's mean and the pattern.

    These can stand in for one another exactly, so they are inverted together.
    """

    def __init__(self, design: Design, weight: Array, prior: Prior, backend: Backend) -> None:
        self._backend = backend
        (cols, maps, bins), length = design.operator.gains.shape, design.layout.length
        self.modes, self._operator = Modes(maps, length, bins), design.operator
        starts, middles = groups(cols)
        self._group = (np.searchsorted(starts, np.arange(cols), "right") - 1).astype(np.int64)
        self._precision = np.repeat(1 / prior.variance, 2, axis=2).reshape(cols, -1).astype(np.float32)
        self._pattern_precision = prior.pattern.astype(np.float32)

        plain, first, second = design.moments(weight.sum(axis=2))
        per_row = second / np.maximum(np.diff(design.operator.spans), 1)[..., None]
        self._curvature = design.curvature(per_row, np.arange(length // 2 + 1))
        self._sigma = np.sqrt(prior.variance[middles].transpose(0, 2, 1), dtype=float)
        self._joint = np.block(
            [[second.sum(axis=0) / length, first.T / length**0.5], [first / length**0.5, np.diag(plain)]]
        )
        self._joint_prior = np.zeros((len(middles), maps + bins, maps + bins))
        self._joint_prior[:, :maps, :maps] = np.eye(maps) / self._sigma[:, 0, :, None] ** 2
        self._joint_prior[:, maps:, maps:] = prior.pattern
        self._last_preconditioner: dict[tuple[int, float], tuple[Array, Array]] = {}
        # The largest ratio of signal to noise among the modes of the layer and the clouds.
        ratios = self._sigma[:, 1:, :2] ** 2 * np.einsum("kff->kf", self._curvature).real[1:, :2]
        self._first_trust = min(_FIRST_RATIO / max(ratios.max(), 1e-30), 1.0)

    @cached_property
    def gauge(self) -> Array:
        return np.linalg.inv(self._joint + self._joint_prior)

    def improve(
        self, x: Array, values: Array, weight: Array, stages: Sequence[tuple[int, float, int]]
    ) -> Iterator[None]:
        """Run each stage: (width, coolness, iterations).

        Columns are joined `width` at a time, which is a power of two. A `coolness` of 1 takes the samples to
        be so noisy that the priors decide, and 0 trusts them fully.
        """
        widths = [width for width, _, _ in stages]
        for stage in range(len(widths)):
            while widths[stage] > 1 and len(x) // widths[stage] < _FEWEST_COLUMNS:
                widths[stage] //= 2
        levels = _levels(values, weight, sorted(set(widths)))
        on_device = self._backend.upload(x)
        for width, (_, coolness, count) in zip(widths, stages, strict=True):
            yield from self._correct(
                on_device[: len(x) // width], *levels[width], self._first_trust**coolness, count
            )
        if on_device is not x:
            x[:] = self._backend.download(on_device)

    def _preconditioner(self, cols: int, trust: float) -> tuple[Array, Array]:
        """For the first modes across the track, with the priors' variances times `trust`."""
        if (cols, trust) not in self._last_preconditioner:
            count = self._group[cols - 1] + 1
            inverse = mode_covariances(self._sigma[:count] * trust**0.5, self._curvature)
            inverse[..., [0, -1]] = 0
            gauge = (
                self.gauge if trust == 1 else np.linalg.inv(self._joint + self._joint_prior[:count] / trust)
            )
            self._last_preconditioner = {(cols, trust): (inverse, gauge)}
        return self._last_preconditioner[cols, trust]

    def _correct(
        self, x: Array, weighted: Array, weight: Array, trust: float, iterations: int
    ) -> Iterator[None]:
        """Improve the first modes across the track, on as many columns."""
        modes, (gains, offsets, spans) = self.modes, self._operator
        width = len(gains) // len(x)
        operator = ShiftSum(gains.reshape(len(x), width, *gains.shape[1:]).mean(axis=1), offsets, spans)
        backend, cols = self._backend, len(x)
        priors = (self._group[:cols], self._precision[:cols], self._pattern_precision)
        inverse, gauge = self._preconditioner(cols, trust)
        system = backend.keep_equations(NormalEquations(modes, operator, weight, *priors, inverse, gauge))
        maps, pattern = map(backend.upload, shift_sum.adjoint(operator, weighted, modes.length))
        residual = system.data_term(x / np.float32(width**0.5), less=(maps, pattern))
        system.add_prior(residual, -(width**-0.5), x, -1 / trust)
        direction, preconditioned = (backend.xp.zeros(x.shape, "float32") for _ in range(2))
        previous, work = 0.0, 0
        for _ in range(iterations):
            system.precondition(residual, preconditioned)
            size = system.dot(residual, preconditioned)
            system.combine(direction, system.ratio(size, previous), preconditioned, 1.0)
            image = system.data_term(direction)
            system.add_prior(image, 1 / width, direction, 1 / trust)
            step = system.ratio(size, system.dot(direction, image))
            # A device is not waited for. Its spare iterations take steps of 0.
            if not backend.queues_work and not step:
                return
            system.combine(x, 1.0, direction, step)
            system.combine(residual, 1.0, image, -step)
            previous = size
            if (work := work + x.size) >= _UNKNOWNS_PER_STEP:
                work = 0
                yield


def _levels(values: Array, weight: Array, widths: Sequence[int]) -> dict[int, tuple[Array, Array]]:
    """For each of the rising widths, the sums over so many columns of weight × value and of the weight."""

    def empty(width: int) -> Array:
        return np.empty((len(values) // width, *values.shape[1:]), np.float32)

    levels = {width: (empty(width), weight if width == 1 else empty(width)) for width in widths}

    def work(cols: slice) -> None:
        finer, last = [values[cols] * weight[cols], weight[cols]], 1
        for width, wholes in levels.items():
            for which, whole in enumerate(wholes):
                if whole is not weight:
                    parts = finer[which].reshape(-1, width // last, *values.shape[1:])
                    finer[which] = parts.sum(axis=1, out=whole[cols.start // width : cols.stop // width])
            last = width

    # So few columns stay in the cache from one width to the next.
    in_pieces(work, len(values), COLUMN_BLOCK)
    return levels
