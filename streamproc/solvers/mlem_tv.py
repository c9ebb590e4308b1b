"""MLEM with a total-variation penalty."""

from collections.abc import Sequence

from streamproc.arrays import Array
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.mlem import Mlem

# Differences below this share of the mean voxel are penalised as squares, which keeps the gradient finite.
_SMOOTHING = 0.05


class MlemTv(Mlem):
    """The penalty is Σ (|∇x|² + ε²)^(p/2) with x in units of its mean, applied one step late.

    Its gradient divides where it is positive and adds where it is negative, so no voxel goes below zero.
    """

    def _step(
        self, volume: Array, views: Sequence[Measurement], excess: list[Array], relaxation: float
    ) -> None:
        back = self.projector.adjoint(excess, [view.plan for view in views])
        self._multiply(volume, back, self._sensitivity(views), relaxation)

    def _multiply(self, volume: Array, excess: Array, sensitivity: Array, relaxation: float) -> None:
        # The means stay on the device. Where they are 0, so is the penalty.
        xp = self.projector.backend.xp
        level = (volume.sum(dtype="float64") / volume.size).astype("float32")
        usual = (sensitivity.sum(dtype="float64") / xp.maximum(xp.count_nonzero(sensitivity), 1)).astype(
            "float32"
        )
        push = variation_gradient(volume / (level + (level == 0)), self.settings.tv_exponent, _SMOOTHING)
        # Where few rays pass, the penalty fades with them instead of taking over.
        push *= xp.minimum(sensitivity, usual)
        push *= self.settings.tv_weight
        excess, sensitivity = excess - push, sensitivity + xp.maximum(push, 0)
        super()._multiply(volume, excess, sensitivity, relaxation)


def variation_gradient(volume: Array, exponent: float, smoothing: float) -> Array:
    """The gradient of Σ (|∇x|² + smoothing²)^(exponent/2), with forward differences."""
    sides = [
        ((slice(None),) * axis + (slice(-1),), (slice(None),) * axis + (slice(1, None),)) for axis in range(3)
    ]
    differences = [volume[ahead] - volume[here] for here, ahead in sides]
    weight = 0 * volume + smoothing**2
    for (here, _), difference in zip(sides, differences, strict=True):
        weight[here] += difference * difference
    weight **= exponent / 2 - 1
    gradient = 0 * volume
    for (here, ahead), difference in zip(sides, differences, strict=True):
        difference *= weight[here]
        gradient[here] -= difference
        gradient[ahead] += difference
    gradient *= exponent
    return gradient
