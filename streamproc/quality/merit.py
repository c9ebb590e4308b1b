"""Figures of merit for detection and for estimation.

Intervals come from resampling scenes. The draws depend only on how many there are, so figures that were
measured on the same scenes can be compared replicate by replicate.
"""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.quality.estimate import Estimate

_REPLICATES = 2000


def snr_t(absent: Array, present: Array, sets: int = 1) -> Estimate:
    """The difference of the means over the root of the mean variance. Entry i of both is scene i.

    The spread is that between `sets` equal shares of the scenes.
    """
    draws = _draws(len(absent))
    shares = zip(np.array_split(absent, sets), np.array_split(present, sets), strict=True)
    spread = float(np.std([_snr_t(*share) for share in shares], ddof=1)) if sets > 1 else np.nan
    return Estimate.of_bootstrap(
        float(_snr_t(absent, present)), _snr_t(absent[draws], present[draws]), spread
    )


def roc(absent: Array, present: Array) -> tuple[Array, Array]:
    """The shares of false and of true alarms as the threshold falls."""
    thresholds = np.append(np.inf, np.unique(np.concatenate([absent, present]))[::-1])
    false, true = (1 - np.searchsorted(np.sort(each), thresholds) / len(each) for each in (absent, present))
    return false, true


def auc(absent: Array, present: Array) -> Estimate:
    """The area under the ROC curve: the chance that a scene with the signal scores higher."""
    count = len(absent)
    wins = (1 + np.sign(present[:, None] - absent)) / 2
    weights = np.array([np.bincount(draw, minlength=count) for draw in _draws(count)]) / count
    estimate = Estimate.of_bootstrap(float(wins.mean()), ((weights @ wins) * weights).sum(axis=1))
    if estimate.value < 1:
        return estimate
    # Resampling shows no doubt where the classes do not overlap. Each scene is still one success.
    return Estimate(1.0, Estimate.of_share(count, count).low, 1.0)


def amplitude_reaching(
    goal: float, amplitudes: Sequence[float], detectabilities: Sequence[Estimate]
) -> Estimate:
    """Where SNR_t first reaches the goal, by linear interpolation from zero. Infinite if it never does."""
    order = np.argsort(amplitudes)
    at = np.append(0.0, np.asarray(amplitudes)[order])

    def crossing(values: Array) -> float:
        curve = np.append(0.0, values[order])
        above = int(np.argmax(curve >= goal))
        return (
            float(np.interp(goal, curve[above - 1 : above + 1], at[above - 1 : above + 1]))
            if above
            else np.inf
        )

    value = crossing(np.array([each.value for each in detectabilities]))
    if any(each.replicates is None for each in detectabilities):
        return Estimate(value)
    curves = np.array([each.replicates for each in detectabilities]).T
    return Estimate.of_bootstrap(value, np.array([crossing(curve) for curve in curves]))


def estimation_errors(estimates: Array, truths: Array | float) -> dict[str, Estimate]:
    """Bias, variance and the ensemble mean-square error, which is bias² + variance. One entry a scene."""
    errors = estimates - truths
    drawn = errors[_draws(len(errors))]
    return {
        "bias": Estimate.of_mean(errors),
        "variance": Estimate.of_bootstrap(float(errors.var()), drawn.var(axis=1)),
        "emse": Estimate.of_bootstrap(float((errors**2).mean()), (drawn**2).mean(axis=1)),
    }


def share_by_scene(events: Sequence[Array]) -> Estimate:
    """The share of true entries. Those of one scene are not independent, so whole scenes are resampled.

    The interval is never narrower than if they were independent.
    """
    hits, counts = np.array([(each.sum(), len(each)) for each in events]).T
    plain, draws = Estimate.of_share(int(hits.sum()), int(counts.sum())), _draws(len(events))
    with np.errstate(invalid="ignore"):
        drawn = Estimate.of_bootstrap(plain.value, hits[draws].sum(axis=1) / counts[draws].sum(axis=1))
    return Estimate(plain.value, float(np.fmin(plain.low, drawn.low)), float(np.fmax(plain.high, drawn.high)))


def _snr_t(absent: Array, present: Array) -> Array:
    variance = (absent.var(axis=-1, ddof=1) + present.var(axis=-1, ddof=1)) / 2
    with np.errstate(all="ignore"):
        return np.asarray((present.mean(axis=-1) - absent.mean(axis=-1)) / np.sqrt(variance))


def _draws(count: int) -> Array:
    return np.random.default_rng(count).integers(count, size=(_REPLICATES, count))
