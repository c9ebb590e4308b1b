"""Landweber's iteration: gradient descent on the squared residual."""

from collections.abc import Sequence

from streamproc.arrays import Array
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.simultaneous import Simultaneous


class Landweber(Simultaneous):
    """x ← (1 − η)·x + λ·Aᵀ(y − A·x) / ‖A‖². The volume may go negative.

    A has no negative entry, so the largest entry of AᵀA·1 bounds ‖A‖² from above and no step diverges.
    """

    def _scale(self, views: Sequence[Measurement]) -> Array:
        lengths = self.predict(self.projector.zeros() + 1, views)
        masked = [image * view.mask for image, view in zip(lengths, views, strict=True)]
        bound: Array = self.projector.adjoint(masked, [view.plan for view in views]).max()
        scale: Array = (bound > 0) / (bound + (bound <= 0))
        return scale

    def _weights(self, views: Sequence[Measurement]) -> list[Array]:
        return [view.mask for view in views]
