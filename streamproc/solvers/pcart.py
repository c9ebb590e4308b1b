"""PCART, an algebraic reconstruction technique that is the additive twin of MLEM."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

from streamproc.arrays import Array
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.simultaneous import Simultaneous

_TINY = 1e-30


class Pcart(Simultaneous):
    """x ← x + λ·Aᵀ((y − A·x) / A·1) / Aᵀ1. The volume may go negative."""

    def _scale(self, views: Sequence[Measurement]) -> Array:
        sensitivity = self.projector.adjoint([view.mask for view in views], [view.plan for view in views])
        return self._reciprocal(sensitivity)

    def _weights(self, views: Sequence[Measurement]) -> list[Array]:
        if new := [view for view in views if view not in self._per_length]:
            for view, lengths in zip(new, self.predict(self.projector.zeros() + 1, new), strict=True):
                self._per_length[view] = view.mask * self._reciprocal(lengths)
        return [self._per_length[view] for view in views]

    @cached_property
    def _per_length(self) -> WeakKeyDictionary[Measurement, Array]:
        return WeakKeyDictionary()

    def _reciprocal(self, values: Array) -> Array:
        return (values > _TINY) / self.projector.backend.xp.maximum(values, _TINY)  # type: ignore[no-any-return]
