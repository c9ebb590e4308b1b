"""A measured figure with its 95% confidence interval."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from streamproc.arrays import Array

_TAIL = 0.025


@dataclass(frozen=True)
class Estimate:
    """`spread` is the standard deviation between repeats. What is not known is NaN."""

    value: float
    low: float = np.nan
    high: float = np.nan
    spread: float = np.nan
    replicates: Array | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of_mean(cls, values: ArrayLike) -> Self:
        """Student's interval."""
        samples = np.asarray(values, float).ravel()
        mean = float(samples.mean())
        if len(samples) < 2:
            return cls(mean)
        spread = float(samples.std(ddof=1))
        half = float(special.stdtrit(len(samples) - 1, 1 - _TAIL)) * spread / len(samples) ** 0.5
        return cls(mean, mean - half, mean + half, spread)

    @classmethod
    def of_share(cls, hits: int, count: int) -> Self:
        """Clopper and Pearson's interval."""
        if count == 0:
            return cls(np.nan)
        low = special.betaincinv(hits, count - hits + 1, _TAIL) if hits else 0.0
        high = special.betaincinv(hits + 1, count - hits, 1 - _TAIL) if hits < count else 1.0
        return cls(hits / count, float(low), float(high))

    @classmethod
    def of_bootstrap(cls, value: float, replicates: Array, spread: float = np.nan) -> Self:
        """The percentile interval."""
        known = replicates[~np.isnan(replicates)]
        if len(known) < len(replicates) / 2:
            return cls(float(value), spread=spread)
        low, high = np.quantile(known, [_TAIL, 1 - _TAIL], method="nearest")
        return cls(float(value), float(low), float(high), spread, replicates)

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio. It has an interval if both were bootstrapped over the same cases."""
        with np.errstate(all="ignore"):
            value = float(np.divide(self.value, other.value))
            if self.replicates is None or other.replicates is None:
                return Estimate(value)
            return Estimate.of_bootstrap(value, self.replicates / other.replicates)

    def __str__(self) -> str:
        interval = "" if np.isnan(self.low) else f" [{self.low:.3g}, {self.high:.3g}]"
        return f"{self.value:.4g}{interval}"
